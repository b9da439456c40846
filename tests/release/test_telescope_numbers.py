"""The files and numbers of the release 380ed62, through the public interface alone.

That release wrote these files in `version2`, and they never change:

- `run.root`: 2000 simulated events of `nominal.toml` from seed 7, with plane 2 moved by 250 µm
  along x, the DUT moved by −120 µm along y and turned by 0.5°, and plane 5 turned by −0.2°.
- `aligned.toml`: what `align` made of that run.
- `corrected.root`, `learned.root`: its calibrations, in format version 2.
- `tracks.root`: what `track` made of 400 more events, with the estimator `cog`.
- `scan`: the folder of `scanned` below, without its page and plots.
- `numbers.json`: what the stored files give. The texts of warnings are not pinned.
"""

import json
import shutil

import awkward as ak
import numpy as np
import pytest
from release.interface import HERE, printed
from release.test_numbers import assert_same, tables_of

import hepposition as hp

pytestmark = pytest.mark.filterwarnings("ignore::hepposition.errors.AnalysisWarning")

STORED = HERE / "version2"
RUN, NOMINAL = STORED / "run.root", STORED / "nominal.toml"
# The fits stop at a tolerance, and so follow the rounding of the processor's linear algebra.
FITTED = 1e-4
ANALYSES = {
    "nominal": ("--setup", NOMINAL, "--estimator", "cog"),
    "aligned": ("--setup", STORED / "aligned.toml", "--no-align"),
    "calibrated": ("--setup", NOMINAL, "--calibration", STORED / "learned.root"),
}
PLANE_KEYS = (
    "efficiency",
    "residual_x",
    "residual_y",
    "pointing_x",
    "resolution_x",
    "resolution_y",
)


@pytest.fixture(scope="module")
def stored():
    return json.loads((STORED / "numbers.json").read_text("utf-8"))


def moments(records):
    """The number of records, and the mean and the rms of each of their fields."""
    found = {"count": int(ak.sum(ak.num(records)))}
    for field in records.fields:
        values = ak.flatten(records[field]).to_numpy().astype(float)
        found[field] = [float(np.nanmean(values)), float(np.nanstd(values))]
    return found


def tracked():
    events = hp.read(STORED / "tracks.root")
    names = ("hits", "truth", "clusters", "tracks", "crossings")
    found = {name: moments(getattr(events, name)) for name in names}
    return found | {"offset_x": [plane.offset_x for plane in events.setup.planes]}


def placed(estimator):
    setup = hp.Setup.load(NOMINAL)
    clusters = hp.cluster(hp.read(STORED / "tracks.root").hits, setup)
    clusters = hp.load_calibration(STORED / f"{estimator}.root").apply(clusters, setup)
    return moments(clusters[["x", "y", "x_err", "y_err", "flags"]])


def analysed(name):
    result = printed("analyse", RUN, *ANALYSES[name])
    planes = [{key: plane[key] for key in PLANE_KEYS} for plane in result["planes"]]
    return {"tracks": result["tracks"], "planes": planes}


def scanned(folder):
    return hp.jobs.scan(
        hp.Setup.load(NOMINAL),
        "planes.3.tilt_x",
        [0, 20],
        estimators=["cog", "corrected"],
        events=1500,
        seed=3,
        output=folder,
        overwrite=True,
    )


def test_a_stored_track_ntuple_holds_its_tracks(stored):
    assert_same(tracked(), stored["tracks"])


@pytest.mark.parametrize("estimator", ["corrected", "learned"])
def test_a_stored_calibration_gives_its_positions(estimator, stored):
    assert_same(placed(estimator), stored["clusters"][estimator])


@pytest.mark.parametrize("name", ANALYSES)
def test_a_stored_run_gives_its_analysis(name, stored):
    assert_same(analysed(name), stored["analyse"][name], FITTED)


@pytest.mark.usefixtures("unsaved")
def test_a_stored_scan_of_a_dut_takes_up_its_points(stored, tmp_path):
    assert_same(tables_of(STORED / "scan")["root"], stored["scan"])
    folder = shutil.copytree(STORED / "scan", tmp_path / "scan")
    assert scanned(folder).resumed == 2
    assert_same(tables_of(folder)["root"], stored["scan"])
