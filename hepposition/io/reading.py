"""Recognise each file's format, and hand the file to its reader."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from types import ModuleType

from hepposition.detector import Setup
from hepposition.errors import InputError
from hepposition.events import Events
from hepposition.findings import record
from hepposition.io import findings as kinds
from hepposition.io.files import Name, Names, expand, locate
from hepposition.io.formats import allpix, charge_res, rce, roi
from hepposition.io.formats.ntuple import reader as ntuple
from hepposition.io.parts import Part
from hepposition.io.root.file import RootFile, is_root, opened
from hepposition.io.tables import reader as general
from hepposition.io.tables.streams import describes_trees

# The ROOT formats that are recognised by their contents.
_KNOWN: dict[str, ModuleType] = {
    "ntuple": ntuple,
    "rce": rce,
    "allpix": allpix,
    "charge_res": charge_res,
}


def recognise(root: RootFile) -> str | None:
    """Return the name of a file's format, if it is one that needs no `[input]`."""
    if ntuple.is_ours(root):
        return "ntuple"
    return next((name for name, module in _KNOWN.items() if module.recognises(root)), None)


def require_roi(file: str) -> None:
    """Refuse a file that is no ROOT file, unless it is ROI text."""
    if not roi.recognises(file):
        raise InputError(
            f"{file}: this is neither a ROOT file nor ROI text, which has events after a line "
            "START. Check the name, and unpack the file if it is compressed."
        )


def plan(files: Names, setup: Setup, *, size: int | None = None) -> list[Part]:
    """Check each file, and split the input in order into parts.

    Parameters
    ----------
    files
        Paths, globs or URLs. Any or all of a run's ROI text files stand for that run, once.
    setup
        Its `[input]` describes the files that are not recognised by their contents.
    size
        Entries in a part. By default a part has about 100 000 events or a million hits,
        whichever is less. The events do not depend on it.
    """
    if size is not None and size < 1:
        raise InputError(f"A part needs at least one entry, not {size}.")
    parts: list[Part] = []
    runs: set[Path] = set()
    for file in map(locate, expand(files)):
        if is_root(file):
            with opened(file) as root:
                parts += _reader_for(root, setup).plan(root, setup, size)
            continue
        require_roi(file)
        if (run := roi.files_of(file, setup)[0].resolve()) not in runs:
            runs.add(run)
            parts += roi.plan(file, setup, size)
    return parts


def _reader_for(root: RootFile, setup: Setup) -> ModuleType:
    known = recognise(root)
    is_described = describes_trees(setup.input) and not ntuple.is_ours(root)
    if is_described and (known is None or general.applies(root, setup)):
        return general
    if known is None:
        raise InputError(
            f"{root.name}: this format is not recognised, and the set-up has no input.col. The "
            f"file has {', '.join(root.trees[:50]) or 'no tree'}. `hepposition inspect` prints "
            "a set-up to start from."
        )
    _warn_of_unused_keys(root, setup, known)
    return _KNOWN[known]


def _warn_of_unused_keys(root: RootFile, setup: Setup, known: str) -> None:
    """Say so if a recognised file is not read as `[input]` asks."""
    given = setup.input.model_dump(exclude_defaults=True, exclude={"roi"})
    if ntuple.is_ours(root):
        # Our files come from a source that [input] describes, and it has been applied to them.
        carried = ntuple.stored_setup(root)
        if describes_trees(setup.input) or (carried and carried.input == setup.input):
            return
    used = rce.OPEN_KEYS if known == "rce" and not describes_trees(setup.input) else ()
    if unused := [f"input.{key}" for key in given if key not in used]:
        text = (
            f"{root.name}: the file is read in the format '{known}', without {', '.join(unused)}. "
            "For [input] to apply, it must name a tree and a position branch that the file has: "
            "check their spelling."
        )
        record(kinds.INPUT_KEYS_UNUSED(text, keys=unused))


def read_part(part: Part, setup: Setup, *, truth: bool = True, results: bool = False) -> Events:
    """Return the events of one part, with their truth if the file has it and `truth` is set.

    With `results`, an ntuple of ours also gives the clusters and tracks that a job stored.
    """
    if part.format == "roi":
        return roi.read(part, setup)
    with opened(part.file) as root:
        events: Events = _KNOWN.get(part.format, general).read(root, part, setup, truth)
        if results and part.format == "ntuple":
            return ntuple.with_results(root, part, setup, events)
    return events


def stored_setup(file: Name, *, fitted: bool = True) -> Setup | None:
    """Return the set-up that a file carries: ours, or the geometry of Allpix Squared.

    Without `fitted` it is the set-up that was given to the job that wrote the file.
    """
    if not is_root(name := locate(file)):
        require_roi(name)
        return None
    with opened(name) as root:
        if recognise(root) == "allpix":
            return allpix.stored_setup(root)
        return ntuple.stored_setup(root, fitted=fitted)


def is_simulated(file: Name) -> bool:
    """Return whether a file says that it was simulated, here or by Allpix Squared."""
    if not is_root(name := locate(file)):
        return False
    with opened(name) as root:
        known = recognise(root)
        return known == "allpix" or (known == "ntuple" and ntuple.is_simulated(root))


def stored_seed(files: Sequence[str]) -> int | None:
    """Return the seed of an input that is one simulated ntuple of ours."""
    if len(files) != 1 or not is_root(name := locate(files[0])):
        return None
    with opened(name) as root:
        seed = root.header("seed") or ""
    return int(seed) if seed.isdecimal() else None
