"""A report's contents, and the folder that they are written to."""

from __future__ import annotations

import base64
import math
import os
import re
import signal
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from importlib import resources
from pathlib import Path

from hepposition import io
from hepposition.common.ragged import Hist
from hepposition.common.table import Table, with_error
from hepposition.detector import Setup
from hepposition.errors import InputError
from hepposition.findings import Finding
from hepposition.io.files import Name, Names, is_url
from hepposition.report.plot import Plot, figure_of
from hepposition.version import __version__

PAGE, PLOTS, HISTOGRAMS = FILES = "index.html", "plots.pdf", "histograms.root"
# The folder in which each plot stands alone.
ALONE = "plots"
KIND = "report"
FORMAT_VERSION = 1
# So many letters of a table fit across 390 pixels.
_PHONE_LETTERS = 44
_PLOT_FILE = r"[a-z0-9-]+\.(?:pdf|png)"
_LINK = re.compile(rf'<a download href="({ALONE}/{_PLOT_FILE})"')


@dataclass(frozen=True)
class Headline:
    """A figure that opens a report: what it is, its value, and what to know about that."""

    label: str
    value: str
    notes: Sequence[str] = ()

    @classmethod
    def of(
        cls,
        label: str,
        value: float,
        error: float,
        systematic: float | None,
        *notes: str,
        kind: str = "statistical",
    ) -> Headline:
        """Return a width in µm with its whole uncertainty, whose parts are the first note.

        `kind` says what `error` is.
        """
        parts = f"The uncertainty is {kind}."
        whole = with_error(value, math.hypot(error, systematic or 0), "µm")
        if systematic:
            digits = len(whole.partition(" ")[0].partition(".")[2])
            parts = f"± {error:.{digits}f} {kind}, ± {systematic:.{digits}f} systematic."
        return cls(label, whole, (parts, *notes))


@dataclass(frozen=True)
class PageSection:
    """Text, then plots, then tables."""

    title: str
    text: str = ""
    tables: Sequence[Table] = ()
    plots: Sequence[Plot] = ()


@dataclass(frozen=True, kw_only=True)
class Page:
    """A report. It opens with its `headlines`, of which the first is the main one."""

    title: str
    origin: str
    headlines: Sequence[Headline]
    findings: Sequence[Finding]
    sections: Sequence[PageSection]
    setup: Setup
    setup_text: str
    histograms: Mapping[str, Hist] = field(default_factory=dict)

    @property
    def plots(self) -> list[Plot]:
        """Those of all sections."""
        return [plot for section in self.sections for plot in section.plots]


class Files(dict[str, Path]):
    """Temporary files by their names in a folder. A name that is new gets one too."""

    def __init__(self, reserve: Callable[[str], Path]) -> None:
        super().__init__()
        self._reserve = reserve

    def __missing__(self, name: str) -> Path:
        return self.setdefault(name, self._reserve(name))


@contextmanager
def reserved(
    folder: Name | None,
    names: Sequence[str] = FILES,
    *,
    overwrite: bool,
    inputs: Names = (),
    fit_core: bool = False,
) -> Iterator[Files]:
    """Give temporary files by name, which move into `folder`, if any, when the block succeeds.

    What cannot be written is refused on entry, before any work is done. An interrupted report is
    whole or absent. The plots of a report that is replaced go with it, so that none is taken for
    the new run's.
    """
    if folder is None and fit_core:
        raise InputError("A fit to the core is drawn in a report's plots. Add --report DIR.")
    if folder is not None and (is_url(str(folder)) or not str(folder)):
        raise InputError(f"'{folder}': a report goes to a local folder. Give its path.")
    place = Path(folder or "")
    with ExitStack() as stack:
        files = Files(
            lambda name: stack.enter_context(
                io.atomic(place / name, overwrite=overwrite, inputs=inputs)
            )
        )
        for name in () if folder is None else names:
            files[name]
        if files and not overwrite:
            _refuse_earlier_plots(place.expanduser() / ALONE)
        earlier = _linked_plots(place.expanduser()) if files else []
        yield files
        with _signals_deferred():
            _move_all(stack, files, place.expanduser())
            for name in set(earlier).difference(files):
                with suppress(OSError):
                    (place.expanduser() / name).unlink()


def _refuse_earlier_plots(folder: Path) -> None:
    """Refuse a folder with plots of a report, each of which is both a PDF and a PNG file.

    Which of them would be replaced is known only at the end. A user's other files may stay.
    """
    for file in sorted(folder.glob("*.pdf")):
        if re.fullmatch(_PLOT_FILE, file.name) and file.with_suffix(".png").exists():
            raise InputError(
                f"{file}: this file exists, and the report's plots go into its folder. Give "
                "another folder, or add --overwrite (overwrite=True)."
            )


def _move_all(stack: ExitStack, files: Files, folder: Path) -> None:
    """Give the files their names by closing the stack. If one fails, remove those that are new."""
    new = {
        folder / name: temporary.stat()
        for name, temporary in files.items()
        if temporary.exists() and not (folder / name).exists()
    }
    try:
        stack.close()
    except BaseException:
        for target, written in new.items():
            with suppress(OSError):
                if os.path.samestat(target.stat(), written):
                    target.unlink()
        raise


@contextmanager
def _signals_deferred() -> Iterator[None]:
    """Let Ctrl-C and a request to terminate take effect only after the block."""
    arrived: list[int] = []
    # Only the main thread is interrupted, and a handler from outside Python cannot be put back.
    is_main = threading.current_thread() is threading.main_thread()
    handlers = {
        number: signal.signal(number, lambda which, _: arrived.append(which))
        for number in (signal.SIGINT, signal.SIGTERM)
        if is_main and signal.getsignal(number) is not None
    }
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        for which in arrived[:1]:
            signal.raise_signal(which)


def _linked_plots(folder: Path) -> list[str]:
    """Return the files of single plots that the page in this folder, if any, was written with."""
    page = folder / PAGE
    return _LINK.findall(page.read_text("utf-8", "replace")) if page.is_file() else []


def _is_figure(cell: str) -> bool:
    """Tell whether a cell is a number with its uncertainty, which stays on one line."""
    return bool(re.fullmatch(r"[-+−±\d. ]+\S*", cell))


def _is_wide(table: Table) -> bool:
    """Tell whether a table with a header is too wide for a phone, wherever its lines break."""

    def unbroken(cell: str) -> int:
        return len(cell) if _is_figure(cell) else max(map(len, cell.split()), default=0)

    columns = zip(table.header, *table.rows, strict=False)
    return sum(max(map(unbroken, column)) + 1 for column in columns) > _PHONE_LETTERS


def write(page: Page, inputs: Sequence[str], files: Files) -> None:
    """Fill the files that `reserved` gave, and add those of each plot."""
    import jinja2

    beside, images = [name for name in files if name != PAGE], _draw(page.plots, files)
    source = (resources.files(__package__) / "page.html").read_text("utf-8")
    template = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    template.tests |= {"wide": _is_wide, "figure": _is_figure}
    text = template.from_string(source).render(
        page=page, inputs=inputs, images=images, version=__version__, files=beside, alone=ALONE
    )
    # A file's name can hold bytes that are no text.
    files[PAGE].write_text(text, "utf-8", errors="replace")
    if HISTOGRAMS in files:
        objects: dict[str, Hist | str] = {"setup": page.setup.to_toml(), "origin": page.origin}
        objects |= page.histograms
        io.write_objects(files[HISTOGRAMS], objects, kind=KIND, version=FORMAT_VERSION)


def _draw(plots: Sequence[Plot], files: Files) -> dict[str, str]:
    """Build each plot once, and save it alone and as a page. Return the PNGs in base 64."""
    from matplotlib.backends.backend_pdf import PdfPages

    from hepposition.plotting.figures import own_style

    paths = [[files[f"{ALONE}/{plot.name}.{kind}"] for kind in ("png", "pdf")] for plot in plots]
    images = {}
    with own_style(), PdfPages(files[PLOTS]) as pages:
        for plot, (png, pdf) in zip(plots, paths, strict=True):
            figure = figure_of(plot)
            figure.savefig(png, format="png")
            figure.savefig(pdf, format="pdf")
            pages.savefig(figure)
            images[plot.name] = base64.b64encode(png.read_bytes()).decode()
    return images
