"""The RCE ntuple of Proteus, Judith and Allpix Squared: a tree `Plane<n>/Hits` for each plane."""

from __future__ import annotations

import dataclasses
import re
from collections import Counter

import numpy as np

from hepposition.detector import Setup
from hepposition.detector.setup import sensitive
from hepposition.detector.source import InputSection
from hepposition.errors import InputError
from hepposition.events import Events
from hepposition.findings import record
from hepposition.io import findings as kinds
from hepposition.io.formats.tabular import (
    COMPLETE_THE_SETUP,
    TabularReader,
)
from hepposition.io.guess import SetupGuess
from hepposition.io.parts import Part
from hepposition.io.reader import InputFile
from hepposition.io.records import NO_TRIGGER, Records
from hepposition.io.root.file import RootFile
from hepposition.io.tables.mappings import TRACK_KEYS, sensor_numbers, with_user_keys

_KEYS = {"tree": "Plane{plane}/Hits", "col": "PixX", "row": "PixY", "charge": "Value"}
# The keys of an [input] without `col` that apply to this format.
USER_KEYS = ("plane_values", "charge", "keep", "tables", "unit", *TRACK_KEYS)
# A code that starts at 0 shows within so many events.
_SAMPLE_ENTRIES = 2000


class RceReader(TabularReader):
    """Reads the hits of each plane, and the trigger numbers and validity of the events."""

    name = "rce"
    advice = f"An RCE ntuple, which has no geometry. {COMPLETE_THE_SETUP}"

    def recognises(self, file: InputFile) -> bool:
        """Return whether the file has planes of hits."""
        return file.is_root and bool(_planes_of(file.root))

    def input_section(self, file: InputFile, setup: Setup) -> InputSection:
        """Return the keys that read the planes in the order of their numbers."""
        return with_user_keys(_KEYS | {"plane_values": sensor_numbers(setup, 0)}, setup, USER_KEYS)

    def plan(self, file: InputFile, setup: Setup, size: int | None) -> list[Part]:
        """Compare the file's planes with the set-up, and return the parts."""
        root = file.root
        source = self.input_section(file, setup)
        present = [str(plane) for plane in _planes_of(root)]
        wanted = [str(v) for i, v in enumerate(source.plane_values or ()) if i in sensitive(setup)]
        if missing := [plane for plane in wanted if plane not in present]:
            raise InputError(
                f"{root.name}: the set-up needs Plane{missing[0]}, but the file has the planes "
                f"{', '.join(present)}. Give one of [[planes]] for each, or set input.plane_values."
            )
        if not setup.input.plane_values and len(present) > len(wanted):
            text = (
                f"{root.name}: the file has {len(present)} planes and the set-up {len(wanted)}, so "
                "the first are read. Choose others with input.plane_values."
            )
            record(kinds.PLANES_NOT_READ(text, detectors=present[len(wanted) :]))
        parts = super().plan(file, setup, size)
        is_analogue = any(not setup.readout_of(plane).binary for plane in range(len(setup.planes)))
        if source.charge == _KEYS["charge"] and is_analogue and _has_zero_values(root):
            text = (
                f"{root.name}: some hits have a Value of 0, which gives them no weight. If it is a "
                'code that starts at 0, set input.charge = "Value + 1"; if binary, readout.binary.'
            )
            record(kinds.CHARGE_CODE_FROM_ZERO(text))
        return parts

    def read(self, file: InputFile, part: Part, setup: Setup, *, truth: bool) -> Events:
        """Read a part. The tree `Event` gives trigger numbers. An invalid event is left empty."""
        root = file.root
        events = super().read(file, part, setup, truth=truth)
        if "Event" not in root.trees:
            return events
        tree = root.tree("Event")
        start, stop = (min(entry, tree.entries) for entry in part.ranges[0])
        if not tree.lacks(["FrameNumber"]):
            trigger = np.full(len(events), NO_TRIGGER)
            trigger[: stop - start] = tree.read("FrameNumber", start, stop).values
            events = dataclasses.replace(events, trigger=trigger)
        valid = np.ones(len(events), bool)
        if not tree.lacks(["Invalid"]):
            valid[: stop - start] = tree.read("Invalid", start, stop).values == 0
        if valid.all():
            return events
        arrays = {name: getattr(events, name) for name in ("hits", "crossings")}
        held = {name: Records.of(array) for name, array in arrays.items() if array is not None}
        emptied = {name: each.select(valid[each.event()]).array() for name, each in held.items()}
        dropped = Counter(events.dropped) + Counter({"events marked invalid": int((~valid).sum())})
        return dataclasses.replace(events, **emptied, dropped=dict(dropped))

    def guess(self, file: InputFile) -> SetupGuess:
        """Return the file's planes, and a charge that gives every hit a weight."""
        planes = _planes_of(file.root)
        trees = [file.root.tree(f"Plane{plane}/Hits") for plane in planes]
        guess = SetupGuess(trees, ("PixX", "PixY"), [None] * len(planes))
        if _has_zero_values(file.root):
            guess.source["charge"] = "Value + 1"
        if planes != list(range(len(planes))):
            guess.source["plane_values"] = planes
        return guess


def _planes_of(root: RootFile) -> list[int]:
    """Return the numbers of the planes that the file has."""
    matches = (re.fullmatch(r"Plane(\d+)/Hits", name) for name in root.trees)
    return sorted(int(match[1]) for match in matches if match)


def _has_zero_values(root: RootFile) -> bool:
    """Return whether a `Value` of 0 occurs among the first hits of a plane."""
    trees = (root.tree(f"Plane{plane}/Hits") for plane in _planes_of(root))
    return any(
        (tree.read("Value", 0, min(tree.entries, _SAMPLE_ENTRIES)).values == 0).any()
        for tree in trees
        if not tree.lacks(["Value"])
    )
