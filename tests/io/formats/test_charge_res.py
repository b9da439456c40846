from pathlib import Path

import numpy as np
import pytest
from handmade import by_code

import hepposition as hp
from hepposition import io
from hepposition.errors import InputError
from hepposition.findings import collect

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


def test_a_square_pixel_has_its_size_across(master, write_trees, tmp_path):
    """At 45°, tracks cross 3 pixels along x. The file's size of 1 is along y, and no fault."""
    residuals = np.random.default_rng(1).normal(0, 0.008, 3000)
    branches = {"dx3tree": residuals, "nrowBtree": np.ones(3000), "evt": np.arange(3000)}
    branches |= {f"clq{plane}iiitree": np.full(3000, 11.0) for plane in "ABC"}
    path = write_trees(tmp_path / "a.root", {"charge_res": branches})
    square = {"sensor.pitch_x": 50, "sensor.pitch_y": 50, "beam.angle": 45}
    with collect(mute=True):
        result = hp.jobs.resolution(path, master.replace(square))
        oblong = hp.jobs.resolution(path, master)
    assert result.reduced_rms == pytest.approx(residuals.std() * 1000, rel=0.01)
    assert np.isnan(result.mean_cluster_size)
    assert by_code(result)["size-across-only"]["figures"] == {"mean_cross_size": 1}
    assert "cluster-size-against-angle" not in by_code(result)
    assert oblong.mean_cluster_size == 1
    with pytest.raises(InputError, match="along the short pitch"):
        hp.jobs.resolution(path, master.replace({"selection.direction": "y"}))
