"""The HDF5 hit tables of SiLab Bonn: a file for each plane, or pymosa's one for all planes."""

from __future__ import annotations

import numpy as np

from hepposition.detector import Setup
from hepposition.detector.source import InputSection
from hepposition.findings import Finding
from hepposition.io import findings as kinds
from hepposition.io.files import cached_per_file
from hepposition.io.formats import general
from hepposition.io.formats.hdf5 import Hdf5Reader, open_tables
from hepposition.io.formats.tabular import COMPLETE_THE_SETUP, is_described
from hepposition.io.guess import MOST_PLANES, SetupGuess, sampled_numbers
from hepposition.io.parts import PART_HITS
from hepposition.io.plane_files import count_siblings
from hepposition.io.reader import InputFile
from hepposition.io.table import ColumnTable
from hepposition.io.tables.mappings import sensor_numbers, with_user_keys

TABLE = "Hits"
_KEYS = {"tree": TABLE, "event": ("event_number",)}
_MIMOSA26 = {"pitch_x": 18.4, "pitch_y": 18.4, "columns": 1152, "rows": 576}
# Of pymosa's status bits, these mark a wrong trigger number, no trigger, a protocol error and an
# overflowing row. The others only mark that a counter has wrapped.
PYMOSA_ERRORS = 0x01 | 0x02 | 0x10 | 0x80


class _HitTableReader(Hdf5Reader):
    """What both layouts share: the table `Hits`, which is recognised by its `columns`."""

    columns: tuple[str, ...]

    def hits(self, file: InputFile) -> ColumnTable:
        return self.tables(file).tree(TABLE)

    def recognises(self, file: InputFile) -> bool:
        has_table = super().recognises(file) and TABLE in self.tables(file).trees
        return has_table and not self.hits(file).lacks(self.columns)

    def accepts(self, file: InputFile, setup: Setup) -> bool:
        tables = self.tables(file)
        return not is_described(tables, setup, general.with_default_tree(setup.input, tables))

    def guess_planes(self, file: InputFile, count: int) -> SetupGuess:
        planes = [None] * min(count, MOST_PLANES)
        return SetupGuess([self.hits(file)], ("column", "row"), planes, first_index=1)


class SilabReader(_HitTableReader):
    """Reads the hits of one plane, as beam_telescope_analysis writes them."""

    name = "silab"
    advice = f"SiLab's hits of one plane. Commands take a file for each plane. {COMPLETE_THE_SETUP}"
    columns: tuple[str, ...] = ("event_number", "frame", "column", "row", "charge")
    counts_from_zero = True

    def recognises(self, file: InputFile) -> bool:
        """Return whether the file has the table, with no column for the plane."""
        return super().recognises(file) and self.hits(file).find("plane") is None

    def input_section(self, file: InputFile, setup: Setup) -> InputSection:
        """Return the keys for pixels that are counted from 1."""
        keys = _KEYS | {"col": "column - 1", "row": "row - 1", "charge": self.charge(file)}
        return with_user_keys(keys, setup, general.USER_KEYS)

    def charge(self, file: InputFile) -> str:
        """Return the expression for a hit's weight."""
        # A whole number is a code from 0, such as FE-I4's time over threshold, and 0 is a hit too.
        return "charge + 1" if _has_whole_charges(file.name) else "charge"

    def check(self, file: InputFile, setup: Setup) -> list[Finding]:
        """Return no finding, since the meaning of each column is known."""
        return []

    def guess(self, file: InputFile) -> SetupGuess:
        """Count the planes by the files beside this one."""
        return self.guess_planes(file, count_siblings(file.name))


@cached_per_file
def _has_whole_charges(file: str) -> bool:
    """Return whether the charges are whole numbers, whichever type stores them."""
    table = open_tables(file).tree(TABLE)
    is_integer = table.read("charge", 0, 0).values.dtype.kind in "iu"
    return is_integer or not (sampled_numbers(table, "charge") % 1).any()


class PybarReader(SilabReader):
    """Reads the hits of one FE-I4, as pyBAR's interpreter writes them."""

    name = "pybar"
    advice = f"pyBAR's hits of one plane. Commands take a file for each plane. {COMPLETE_THE_SETUP}"
    columns = ("event_number", "relative_BCID", "column", "row", "tot")

    def charge(self, file: InputFile) -> str:
        """Return the time over threshold. Its code starts at 0, and 14 marks the smallest hits."""
        return "where(tot == 14, 1, tot + 1)"


class PymosaReader(_HitTableReader):
    """Reads the hits of all Mimosa26 planes, as pymosa writes them."""

    name = "pymosa"
    advice = f"Mimosa26 hits of pymosa, which have no geometry. {COMPLETE_THE_SETUP}"
    columns = ("plane", "event_number", "column", "row", "event_status")

    def input_section(self, file: InputFile, setup: Setup) -> InputSection:
        """Return the keys for planes that are counted from 1."""
        planes = {"plane": "plane", "plane_values": sensor_numbers(setup, 1)}
        keys = _KEYS | planes | {"col": "column", "row": "row"}
        return with_user_keys(keys, setup, general.USER_KEYS)

    def check(self, file: InputFile, setup: Setup) -> list[Finding]:
        """Return a finding if hits are marked with a read-out error, and no cut is set."""
        if self.input_section(file, setup).keep:
            return []
        table = self.hits(file)
        marked = 0
        for start in range(0, table.entries, PART_HITS):
            status = table.read("event_status", start, min(start + PART_HITS, table.entries)).values
            marked += int(np.count_nonzero(status.astype(np.int64) & PYMOSA_ERRORS))
        text = (
            f"{file.name}: {marked} of {table.entries} hits have an error bit in event_status, and "
            f'are kept. To drop them, set input.keep = "(event_status & {PYMOSA_ERRORS:#x}) == 0".'
        )
        return [kinds.READOUT_ERRORS(text, hits=marked)] if marked else []

    def guess(self, file: InputFile) -> SetupGuess:
        """Count the planes in a sample of the hits. The sensor is known."""
        guess = self.guess_planes(
            file, int(sampled_numbers(self.hits(file), "plane").max(initial=1))
        )
        guess.known_sections = {"sensor": _MIMOSA26, "readout": {"binary": True}}
        return guess
