"""The list of all input formats, and the choice of a file's reader."""

from __future__ import annotations

from hepposition.detector import Setup
from hepposition.errors import InputError
from hepposition.io.formats import allpix, charge_res, general, hdf5, parquet, rce, roi, silab
from hepposition.io.formats.corryvreckan import file_writer, tree_writer_dut
from hepposition.io.formats.delimited import table as delimited
from hepposition.io.formats.eudaq import reader as eudaq
from hepposition.io.formats.ntuple import reader as ntuple
from hepposition.io.reader import InputFile, Reader

# The first reader that recognises a file reads it. So a special layout stands before the general
# reader of its container, and text, which has no signature, stands last.
READERS: list[Reader] = [
    ntuple.NtupleReader(),
    rce.RceReader(),
    allpix.AllpixReader(),
    charge_res.ChargeResReader(),
    file_writer.FileWriterReader(),
    tree_writer_dut.TreeWriterDutReader(),
    general.AnyTreeReader(),
    parquet.ParquetReader(),
    silab.PymosaReader(),
    silab.SilabReader(),
    silab.PybarReader(),
    hdf5.Hdf5Reader(),
    eudaq.EudaqReader(),
    roi.RoiReader(),
    delimited.TextTableReader(),
]

_PACKED = {
    b"\x1f\x8b": "compressed with gzip. Unpack it",
    b"BZh": "compressed with bzip2. Unpack it",
    b"\xfd7zXZ": "compressed with xz. Unpack it",
    b"\x28\xb5\x2f\xfd": "compressed with zstd. Unpack it",
    b"PK\x03\x04": "a zip archive or a spreadsheet. Unpack it, or save it as CSV",
}


def reader_of(file: InputFile, setup: Setup | None = None) -> Reader:
    """Return the first reader that recognises a file and, if a set-up is given, accepts it."""
    for signature, what in _PACKED.items():
        if file.head.startswith(signature):
            raise InputError(f"{file.name}: this file is {what}.")
    for reader in READERS:
        if reader.recognises(file) and (setup is None or reader.accepts(file, setup)):
            return reader
    raise InputError(
        f"{file.name}: this is neither a ROOT file nor ROI text, which has events after a line "
        "START, nor Parquet, HDF5, EUDAQ2, or a text table with a header that names its columns. "
        "Check the name, and give a text table such a line."
    )


def reader_named(name: str) -> Reader:
    """Return the reader that planned a part, from the part's `format`."""
    return {reader.name: reader for reader in READERS}[name]
