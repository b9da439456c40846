from pathlib import Path

import numpy as np
import pytest

from hepposition import io
from hepposition.errors import InputError

DATA = Path(__file__).parents[1] / "data"


def test_charge_res(master, finds, write_trees, tmp_path):
    branches = {"dx3tree": [0.004, np.nan, -0.001], "nrowBtree": [2.0, 1, 3], "evt": [5, 6, 9]}
    branches |= {f"clq{p}iiitree": [10.0 + i, 0, 20] for i, p in enumerate("ABC")}
    path = write_trees(tmp_path / "a.root", {"charge_res": branches})
    with finds("residuals-undefined"):
        (chunk,) = io.read_charge_res(path)
    assert {key: values.tolist() for key, values in chunk.items()} == {
        "residual": [-4, 1],
        "charge": [[10_000, 11_000, 12_000], [20_000] * 3],
        "size": [2, 3],
        "event": [5, 9],
    }
    assert io.is_charge_res(path)
    assert not io.is_charge_res(DATA / "allpix.root")
    with pytest.raises(InputError, match="`resolution` and `compare` only"):
        io.plan(path, master)
