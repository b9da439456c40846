from contextlib import contextmanager

import awkward as ak
import pytest
import uproot

from hepposition import io
from hepposition.detector import Setup
from hepposition.events import concatenate
from hepposition.findings import collect


@pytest.fixture(scope="session")
def master():
    return Setup.load("3master")


@pytest.fixture(scope="session")
def read():
    """All events of the files."""

    def read(files, setup, size=None):
        parts = io.plan(files, setup, size=size)
        return concatenate((io.read_part(part, setup) for part in parts), len(parts))

    return read


@pytest.fixture(scope="session")
def listed():
    """Each event's records as sorted tuples."""
    return lambda array: [sorted(tuple(r.values()) for r in event) for event in array.tolist()]


@pytest.fixture(scope="session")
def write_trees():
    """Writes `{tree: {branch: values}}` with uproot, in baskets of `basket` entries."""

    def write(path, trees, *, basket=10**9, rntuple=False):
        with path.open("w+b") as stream, uproot.recreate(stream) as file:
            for name, branches in trees.items():
                arrays = {key: ak.Array(values) for key, values in branches.items()}
                make = file.mkrntuple if rntuple else file.mktree
                tree = make(name, {key: array.type.content for key, array in arrays.items()})
                for start in range(0, len(next(iter(arrays.values()))), basket):
                    tree.extend({k: array[start : start + basket] for k, array in arrays.items()})
        return path

    return write


@pytest.fixture
def rce(write_trees, tmp_path):
    trees = {
        f"Plane{p}/Hits": {"PixX": [[p], [], [7], [8]], "PixY": [[1], [], [2], [3]]}
        | {"Value": [[0.0], [], [4.0], [5.0]]}
        for p in range(4)
    }
    return write_trees(tmp_path / "rce.root", trees | {"Event": {"Invalid": [False, False, True]}})


@pytest.fixture(scope="session")
def finds():
    """A block that must give findings of exactly these codes. It yields the findings."""

    @contextmanager
    def finds(*codes):
        with collect(mute=True) as findings:
            yield findings
        assert sorted(finding.code for finding in findings) == sorted(codes)

    return finds
