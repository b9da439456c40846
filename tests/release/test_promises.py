"""What earlier releases stored still opens, and what they offered is still there.

The files in `version1` were written by format version 1, and never change. `ntuple.root` and
`learned.root` are from `setup.toml` there; `test_numbers.py` says where the others come from.
"""

import re
from pathlib import Path

import awkward as ak
import numpy as np
import pytest
import uproot
from release.interface import interface, listed

import hepposition as hp
from hepposition import io
from hepposition.cli import options
from hepposition.reconstruction.estimators import ESTIMATORS

HERE = Path(__file__).parent
OLD = HERE / "version1"


@pytest.mark.usefixtures("unsaved")
def test_the_interface_is_the_listed_one():
    """To add something on purpose, run `python tests/release/interface.py`. No line is removed."""
    now, promised = interface(), listed()
    assert sorted(promised - now) == [], "promised, and gone"
    assert sorted(now - promised) == [], "new: list it with `python tests/release/interface.py`"


def test_a_stored_setup_opens():
    setup = hp.Setup.load(OLD / "setup.toml")
    assert setup == hp.Setup.load("3master").replace({"beam.angle": 30, "planes.2.offset_x": 300})
    assert io.stored_setup(OLD / "ntuple.root") == setup


@pytest.mark.filterwarnings("ignore::hepposition.errors.AnalysisWarning")
def test_a_stored_calibration_places_stored_hits_as_it_did():
    events, setup = hp.read(OLD / "ntuple.root"), hp.Setup.load(OLD / "setup.toml")
    clusters = hp.load_calibration(OLD / "learned.root").apply(hp.cluster(events, setup), setup)
    with uproot.open(OLD / "ntuple.root") as file:
        stored = file["events"].arrays()
    assert len(events) == 150
    assert ak.array_equal(events.truth.x, stored.true_x)
    assert ak.mean(clusters.flags & 4 == 0) > 0.9
    for field in ("size", "charge", "x_cog", "x", "y", "x_err", "y_err", "flags"):
        now, then = (
            ak.flatten(values).to_numpy()
            for values in (clusters[field], stored[f"cluster_{field}"])
        )
        np.testing.assert_allclose(now, then, rtol=1e-6, atol=1e-3)


@pytest.mark.parametrize(
    ("name", "opener"), [("ntuple.root", hp.read), ("learned.root", hp.load_calibration)]
)
def test_a_newer_file_is_refused_by_name(name, opener, tmp_path):
    newer = tmp_path / name
    newer.write_bytes((OLD / name).read_bytes())
    with uproot.update(newer) as file:
        file["hepposition/format_version"] = "99"
    with pytest.raises(hp.InputError, match=rf"{re.escape(name)}.*version 99.*[Uu]pgrade"):
        opener(newer)


def test_a_newer_setup_is_refused_by_name(tmp_path):
    (tmp_path / "next.toml").write_text('version = 2\nbase = "toy"')
    with pytest.raises(hp.InputError, match=r"next\.toml.*version 2"):
        hp.Setup.load(tmp_path / "next.toml")


def test_what_is_spelt_twice_agrees():
    assert f"version: {hp.__version__}\n" in (HERE.parents[1] / "CITATION.cff").read_text("utf-8")
    assert all(name in options.ESTIMATORS for name in ESTIMATORS)
