"""Findings: coded statements of what changed a result, or limits how far it can be trusted.

Each package declares its kinds in its own `findings.py`. A check returns findings, and the step
that runs it records them. They gather in the open `collect` blocks, from which results take them.
Only the outermost block, that of a public function or a command, issues Python warnings.
"""

from __future__ import annotations

import functools
import inspect
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal, ParamSpec, TypeVar

from hepposition.errors import AnalysisWarning

Severity = Literal["note", "warning"]
Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")

_PACKAGE = str(Path(__file__).parent)


@dataclass(frozen=True)
class Finding:
    """Something that changed a result, or limits how far it can be trusted.

    Attributes
    ----------
    code
        The kind, such as `hot-pixels`. Codes are stable, and docs/findings.md explains each.
    severity
        `note` if the fault was handled and the result stands, `warning` if the result may be off.
    text
        The same in plain sentences, with what to do. Its wording may change.
    plane
        The index in `[[planes]]`, if the finding is about one plane.
    figures
        The numbers behind the text by name, in the package's units.

    Examples
    --------
    >>> finding = Finding("hot-pixels", "note", "Masked 1 hot pixel.", 2, {"pixels": 1})
    >>> finding.code, finding.plane, finding.figures["pixels"]
    ('hot-pixels', 2, 1)
    """

    code: str
    severity: Severity
    text: str
    plane: int | None = None
    figures: Mapping[str, Any] = field(default_factory=dict, compare=False)

    def to_dict(self) -> dict[str, Any]:
        """Return the finding as `--json` prints it.

        Returns
        -------
        dict
            The attributes by name. The figures are in the package's units.

        Examples
        --------
        >>> finding = Finding("few-triplets", "warning", "Only 90.", figures={"triplets": 90})
        >>> finding.to_dict()["figures"]
        {'triplets': 90}
        """
        return vars(self) | {"figures": dict(self.figures)}


@dataclass(frozen=True)
class Kind:
    """A kind of finding, with the `meaning` and `advice` that docs/findings.md shows."""

    code: str
    severity: Severity
    meaning: str
    advice: str

    def __call__(self, text: str, *, plane: int | None = None, **figures: Any) -> Finding:
        """Return a finding of this kind. NumPy's numbers become Python's, which JSON takes."""
        plain = {k: v.tolist() if hasattr(v, "tolist") else v for k, v in figures.items()}
        return Finding(self.code, self.severity, text, None if plane is None else int(plane), plain)


def prefixed(prefix: str, finding: Finding) -> Finding:
    """Return the finding with words before its text that say where it arose."""
    return replace(finding, text=f"{prefix}{finding.text}")


def distinct(*groups: Iterable[Finding]) -> tuple[Finding, ...]:
    """Return the findings of these groups in order, each once."""
    return tuple(dict.fromkeys(finding for group in groups for finding in group))


_open: ContextVar[tuple[list[Finding], ...]] = ContextVar("open_collectors", default=())


def record(*findings: Finding) -> None:
    """Add findings to the open `collect` blocks. Outside any, warn of them at once."""
    if not _open.get():
        _warn_of(findings)
    for gathered in _open.get():
        gathered += [finding for finding in distinct(findings) if finding not in gathered]


@contextmanager
def collect(*, mute: bool = False, keep_on_error: bool = False) -> Iterator[list[Finding]]:
    """Gather the findings that the block records. With `mute` they go nowhere else.

    The outermost block warns of its findings when it ends, also if it ends in an error, which
    they often explain. For the same reason a muted block can `keep_on_error`: its findings are
    then recorded after all if it ends in an error.
    """
    gathered: list[Finding] = []
    outer = _open.get()
    token = _open.set((gathered,) if mute else (*outer, gathered))
    has_failed = True
    try:
        yield gathered
        has_failed = False
    finally:
        _open.reset(token)
        if not (mute or outer):
            _warn_of(gathered)
        elif mute and keep_on_error and has_failed:
            record(*gathered)


def warns(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """Make a public function warn of its findings, each once, when it returns."""

    @functools.wraps(function)
    def collecting(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Returned:
        with collect():
            return function(*args, **kwargs)

    return collecting


def _warn_of(findings: Iterable[Finding]) -> None:
    for finding in findings:
        warning = AnalysisWarning(finding.text)
        warning.finding = finding
        warnings.warn(warning, stacklevel=_callers_level())


def _callers_level() -> int:
    """Return the `stacklevel` of the first frame outside the package: the user's own line."""

    frame, level = inspect.currentframe(), 0
    while frame and frame.f_code.co_filename.startswith(
        (_PACKAGE, contextmanager.__code__.co_filename)
    ):
        frame, level = frame.f_back, level + 1
    return level
