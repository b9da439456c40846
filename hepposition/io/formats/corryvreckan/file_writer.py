"""The objects of Corryvreckan's FileWriter, and of Allpix Squared's CorryvreckanWriter."""

from __future__ import annotations

import dataclasses
from collections.abc import Collection, Sequence

from hepposition.common.ragged import Array
from hepposition.detector import Setup
from hepposition.detector.setup import plane_label, sensitive
from hepposition.detector.source import InputSection
from hepposition.errors import InputError
from hepposition.events import Events
from hepposition.findings import record
from hepposition.io import findings as kinds
from hepposition.io.checks import check_unread_detectors
from hepposition.io.formats.tabular import (
    TabularReader,
)
from hepposition.io.guess import SetupGuess
from hepposition.io.nested import Nested
from hepposition.io.parts import Part
from hepposition.io.reader import InputFile
from hepposition.io.records import first_triggers
from hepposition.io.root.file import RootFile
from hepposition.io.root.streamed import LayoutError
from hepposition.io.root.vectors import read_vectors
from hepposition.io.table import SAMPLE_ENTRIES, ColumnTable, NamedTables
from hepposition.io.tables.mappings import with_user_keys
from hepposition.io.tables.reader import TableReader

USER_KEYS = ("plane_values", "charge", "keep", "tables")
TREE = "Pixel"
_CLASS = "corryvreckan::Pixel"
_MEMBERS = dict.fromkeys(("m_column", "m_row", "m_raw"), "int32_t")
_MEMBERS |= dict.fromkeys(("m_charge", "m_timestamp"), "double")
_TRIGGERS = "trigger_list_.first"
# Parts are sized in hits. A pixel object of some 70 bytes counts as several.
_BYTES_PER_HIT = 16


class FileWriterReader(TabularReader):
    """Reads the Pixel objects of each detector."""

    name = "corryvreckan"
    advice = (
        "Objects of Corryvreckan's FileWriter. Give its geometry file as --setup, or complete the "
        "set-up below."
    )

    def recognises(self, file: InputFile) -> bool:
        """Return whether the file has trees of Corryvreckan's objects."""
        if not file.is_root:
            return False
        names = [name for name in (TREE, "Cluster", "Track") if name in file.root.trees]
        types = (kind for name in names for kind in file.root.tree(name).types().values())
        return any("corryvreckan::" in kind for kind in types)

    def input_section(self, file: InputFile, setup: Setup) -> InputSection:
        """Return the keys that read each plane from the table of its detector."""
        chosen = _chosen(file.root, setup, detectors(file.root))
        keys = {"tree": tuple(chosen), "col": "m_column", "row": "m_row", "charge": "m_charge"}
        return with_user_keys(keys, setup, USER_KEYS)

    def used_keys(self, file: InputFile, setup: Setup) -> set[str]:
        """Return the keys that apply to any table, and the one that chooses the detectors."""
        return super().used_keys(file, setup) | {"plane_values"}

    def table_reader(self, file: InputFile, setup: Setup) -> TableReader:
        """Return the reader of a table for each detector."""
        tables = NamedTables(file.name, detectors(file.root))
        return TableReader(tables, setup, self.input_section(file, setup))

    def plan(self, file: InputFile, setup: Setup, size: int | None) -> list[Part]:
        """Compare the file's detectors with the set-up, and return the parts."""
        root = file.root
        present = list(detectors(root))
        chosen = _chosen(root, setup, present)
        record(*check_unread_detectors(root.name, present, chosen))
        for plane in (plane for plane in sensitive(setup) if not chosen[plane]):
            text = (
                f"{root.name}: {plane_label(setup, plane)} has no pixels in this file, which has "
                f"those of {', '.join(present)}. Check the plane's name."
            )
            record(kinds.PLANE_NOT_IN_FILE(text, plane=plane))
        return super().plan(file, setup, size)

    def read(self, file: InputFile, part: Part, setup: Setup, *, truth: bool) -> Events:
        """Read a part's hits, with the first trigger number of each event."""
        events = super().read(file, part, setup, truth=truth)
        return dataclasses.replace(events, trigger=_trigger(file.root, *part.ranges[0]))

    def guess(self, file: InputFile) -> SetupGuess:
        """Return a plane for each detector."""
        tables = detectors(file.root)
        return SetupGuess(list(tables.values()), ("m_column", "m_row"), list(tables))


def detectors(root: RootFile) -> dict[str, ColumnTable]:
    """Return the pixels of each detector as a table."""
    if TREE not in root.trees:
        raise InputError(
            f"{root.name}: this file of Corryvreckan has no Pixel objects, only "
            f"{', '.join(root.trees)}. Write it again with Pixel among FileWriter's `include`."
        )
    types = root.tree(TREE).types()
    return {name: _Pixels(root, name) for name, kind in types.items() if _CLASS in kind}


class _Pixels(ColumnTable):
    """One detector's pixels, with a column for each member of the class."""

    table_word = "detector"
    column_word = "member"

    def __init__(self, root: RootFile, detector: str) -> None:
        self._root = root
        self._branch = root.tree(TREE).branches[detector]
        super().__init__(root.name, detector, root.tree(TREE).entries, _MEMBERS)

    def density(self, name: str) -> float:
        return float(self._branch.uncompressed_bytes / max(self.entries, 1) / _BYTES_PER_HIT)

    def _read_all(
        self, names: Sequence[str], start: int, stop: int, text: Collection[str]
    ) -> dict[str, Nested]:
        try:
            if self._branch.num_entries != self.entries:
                raise LayoutError("they are not filled in every event")
            offsets, pixels = read_vectors(self._root, self._branch, _CLASS, start, stop)
            return {name: Nested(pixels[name], (offsets,)) for name in names}
        except LayoutError as error:
            raise InputError(
                f"{self.file}: cannot decode the pixels of {self.name}: {error}. If the file is "
                "whole, write the hits as a plain tree, and describe it in [input]."
            ) from None


def _chosen(root: RootFile, setup: Setup, present: Collection[str]) -> list[str]:
    """Return each plane's detector, or "". The file's order is alphabetical, and so no guide."""
    wanted = setup.input.plane_values or [plane.name or "" for plane in setup.planes]
    known = {name.casefold(): name for name in present} | {name: name for name in present}
    chosen = [known.get(str(name)) or known.get(str(name).casefold(), "") for name in wanted]
    if len(present) == len(chosen) == 1:
        return list(present)
    if not any(chosen) or len(chosen) != len(setup.planes):
        raise InputError(
            f"{root.name}: planes take the detectors of their name, and the file has "
            f"{', '.join(present)}. Give Corryvreckan's geometry as --setup, name each of "
            "[[planes]], or list a detector for each in input.plane_values."
        )
    return chosen


def _trigger(root: RootFile, start: int, stop: int) -> Array | None:
    if "Event" not in root.trees or (tree := root.tree("Event")).lacks([_TRIGGERS]):
        return None
    if tree.entries != root.tree(TREE).entries:
        return None
    if not len(tree.read(_TRIGGERS, 0, min(tree.entries, SAMPLE_ENTRIES)).values):
        return None
    return first_triggers(tree.read(_TRIGGERS, start, stop))
