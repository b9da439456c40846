"""A new input format needs a reader and a line in the registry, and nothing else."""

import awkward as ak
import numpy as np
import pytest

import hepposition as hp
from hepposition.errors import InputError
from hepposition.events import HIT_TYPES, Events
from hepposition.io import registry
from hepposition.io.parts import Part
from hepposition.io.reader import FileDescription, Reader

SIGNATURE = b"\x93RAW\0\0\0\1"
SLOTS = 60
# An event is a record of fixed length: the number of hits, and room for `SLOTS` of them.
EVENT = np.dtype([("count", "<u2"), ("hits", list(HIT_TYPES.items()), SLOTS)])


class RawReader(Reader):
    name = "raw"

    def recognises(self, file):
        return file.head.startswith(SIGNATURE)

    def records(self, file):
        return np.memmap(file.name, EVENT, "r", offset=len(SIGNATURE))

    def plan(self, file, setup, size):
        events = len(self.records(file))
        step = size or 700
        ranges = [(start, min(start + step, events)) for start in range(0, events, step)]
        return [
            Part(file.name, self.name, stop - start, ((start, stop),)) for start, stop in ranges
        ]

    def read(self, file, part, setup, *, truth):
        records = np.array(self.records(file)[slice(*part.ranges[0])])
        hits = records["hits"][np.arange(SLOTS) < records["count"][:, None]]
        columns = {key: hits[key].copy() for key in HIT_TYPES}
        return Events(ak.unflatten(ak.zip(columns), records["count"].astype(np.int64)))

    def describe(self, file):
        return FileDescription(self.name, "Raw hits.", len(self.records(file)))


@pytest.fixture(scope="module")
def run(master, tmp_path_factory):
    """One simulated run as an ntuple and as a raw file, and its hits."""
    folder = tmp_path_factory.mktemp("raw")
    hp.jobs.simulate(master, 2000, folder / "run.root", seed=2)
    hits = hp.read(folder / "run.root").hits
    records = np.zeros(len(hits), EVENT)
    records["count"] = ak.num(hits)
    is_filled = np.arange(SLOTS) < records["count"][:, None]
    for key in HIT_TYPES:
        records["hits"][key][is_filled] = ak.flatten(hits[key])
    (folder / "run.dat").write_bytes(SIGNATURE + records.tobytes())
    return folder / "run.root", folder / "run.dat", hits


def test_a_binary_format_is_added_through_the_registry_alone(run, master, finds, monkeypatch):
    ntuple, raw, hits = run
    with pytest.raises(InputError, match=r"run\.dat: this is neither"):
        hp.read(raw, master)
    monkeypatch.setattr(registry, "READERS", [RawReader(), *registry.READERS])

    assert ak.array_equal(hp.read(raw, master).hits, hits)
    inspection = hp.jobs.inspect(raw)
    assert (inspection.format, inspection.entries) == ("raw", 2000)
    from_raw, from_ntuple = (hp.jobs.resolution(file, master) for file in (raw, ntuple))
    assert from_raw.reduced_rms == pytest.approx(from_ntuple.reduced_rms, rel=1e-9)
    copy = hp.jobs.convert(raw, raw.with_name("copy.root"), master)
    assert ak.array_equal(hp.read(copy.output).hits, hits)
    with finds("input-keys-unused"):
        hp.read(raw, master.replace({"input.keep": "charge > 100"}))


def test_each_reader_has_a_name_of_its_own():
    assert len({reader.name for reader in registry.READERS}) == len(registry.READERS)
