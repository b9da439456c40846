"""Runs that have a file for each plane: which files belong together, and to which plane."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path, PurePath

from hepposition.detector import Setup
from hepposition.detector.setup import sensitive
from hepposition.errors import InputError

_BEFORE_PLANE = re.compile(r"(dut|plane|tel|telescope|layer|sensor|det|module)[-_ ]?$", re.I)


def runs_of(files: Sequence[str], setup: Setup) -> list[list[str]]:
    """Return each run's files, in the order of the planes that give hits."""
    planes = len(sensitive(setup))
    if len(files) == planes:
        return [_in_order(files, setup)]
    ways = _ways_to_group(files, planes)
    if len(ways) == 1:
        return [_in_order(run, setup) for run in ways[0]]
    raise InputError(
        f"{files[0]}: this file holds one plane, or [input] does not tell its planes apart. The "
        f"set-up has {planes} planes, and {len(files)} such file(s) are given. Set input.plane, "
        "or give one file for each plane, in their order. The files of several runs must differ "
        "in one number for the plane, as in run7_plane2.h5."
    )


def count_siblings(file: str) -> int:
    """Return how many files, this one included, differ from it in a plane's number alone."""
    path = Path(file)
    for number in re.finditer(r"\d+", path.name):
        if _BEFORE_PLANE.search(before := path.name[: number.start()]):
            pattern = rf"{re.escape(before)}\d+{re.escape(path.name[number.end() :])}"
            return sum(bool(re.fullmatch(pattern, other.name)) for other in path.parent.iterdir())
    return 1


def _ways_to_group(files: Sequence[str], planes: int) -> list[list[list[str]]]:
    """Return the groupings in which each run's names differ in one number alone."""
    pieces = {file: re.split(r"(\d+)", file) for file in files}
    ways = []
    named = []
    for back in range(2, min(map(len, pieces.values())), 2):
        runs: dict[tuple[str, ...], list[str]] = {}
        for file, own in pieces.items():
            runs.setdefault((*own[:-back], *own[1 - back :]), []).append(file)
        if all(len(run) == planes for run in runs.values()):
            ways.append(list(runs.values()))
            named += ways[-1:] if _BEFORE_PLANE.search(pieces[files[0]][-back - 1]) else []
    return named or ways


def _in_order(files: Sequence[str], setup: Setup) -> list[str]:
    """Return a run's files by the planes' names if they have them, or else as given."""
    matches = []
    for plane in sorted(sensitive(setup)):
        word = rf"(?<![a-z\d]){re.escape(setup.planes[plane].name or '/')}(?![a-z\d])"
        matches.append([file for file in files if re.search(word, PurePath(file).stem, re.I)])
    if sorted(matches) == [[file] for file in sorted(files)]:
        return [file for (file,) in matches]
    if list(files) != sorted(files):
        return list(files)
    # A glob puts plane 10 before plane 2.
    return sorted(files, key=lambda file: re.sub(r"\d+", lambda n: n[0].zfill(20), file))
