"""The tree of Corryvreckan's TreeWriterDUT: its tracks at one DUT, and their clusters' pixels."""

from __future__ import annotations

import dataclasses

from hepposition.detector import Setup
from hepposition.detector.source import InputSection
from hepposition.errors import InputError
from hepposition.events import Events
from hepposition.io.formats.tabular import (
    TabularReader,
)
from hepposition.io.guess import SetupGuess
from hepposition.io.parts import Part
from hepposition.io.reader import InputFile
from hepposition.io.records import Records, first_triggers
from hepposition.io.root.file import RootFile
from hepposition.io.tables.mappings import only_dut, with_user_keys

USER_KEYS = (
    "plane",
    "charge",
    "keep",
    "tables",
    "unit",
    "track_x_err",
    "track_y_err",
    "track_keep",
)
_INTERCEPT = "intercepts.fCoordinates.f"
_BRANCHES = ("EventID", "pixelX", "pixelY", "pixelToT", f"{_INTERCEPT}X", f"{_INTERCEPT}Y")
_MM = 1000


def tree_of(root: RootFile) -> str | None:
    """Return the name of the writer's tree, which is `tree` unless the user chose another."""
    return next((name for name in root.trees if not root.tree(name).lacks(_BRANCHES)), None)


class TreeWriterDutReader(TabularReader):
    """Reads the pixels of one DUT, and the intercepts of Corryvreckan's tracks with it."""

    name = "treewriterdut"
    advice = (
        "Corryvreckan's TreeWriterDUT: tracks at one DUT, with their pixels. Give its geometry "
        "file as --setup, or complete the set-up below."
    )

    def recognises(self, file: InputFile) -> bool:
        """Return whether the file has such a tree."""
        return file.is_root and tree_of(file.root) is not None

    def input_section(self, file: InputFile, setup: Setup) -> InputSection:
        """Return the keys that read the pixels, and the intercepts in mm."""
        keys = {"tree": tree_of(file.root), "col": "pixelX", "row": "pixelY", "charge": "pixelToT"}
        source = with_user_keys(keys | {"matched_only": True}, setup, USER_KEYS)
        if source.plane is None and only_dut(setup) is None:
            raise InputError(
                f"{file.name}: TreeWriterDUT writes one sensor, and the set-up does not say which "
                f'of its {len(setup.planes)} planes. Give that plane alone role = "dut", or set '
                "input.plane to its index."
            )
        tracks = {f"track_{a}": f"{_INTERCEPT}{a.upper()} * {_MM / source.unit!r}" for a in "xy"}
        return source.model_copy(update=tracks | {"track_plane": source.plane})

    def read(self, file: InputFile, part: Part, setup: Setup, *, truth: bool) -> Events:
        """Read a part. A cluster is written once for each of its tracks, and read once."""
        events = super().read(file, part, setup, truth=truth)
        hits = Records.of(events.hits).distinct(("col", "row")).array()
        tree = file.root.tree(tree_of(file.root) or "")
        trigger = first_triggers(tree.read("EventID", *part.ranges[0]))
        return dataclasses.replace(events, hits=hits, trigger=trigger)

    def guess(self, file: InputFile) -> SetupGuess:
        """Return the one plane."""
        return SetupGuess([file.root.tree(tree_of(file.root) or "")], ("pixelX", "pixelY"), [None])
