"""The numbers that release 0.1.0 (eaaa2dd) gave, through the public interface alone.

That release wrote these files in `version1`, and they never change:

- `run.root`: 6000 events of `nominal.toml` from seed 7, with plane A moved by 300 µm along x and
  turned by −2 mrad, and plane C moved by −200 µm along y and turned by 4 mrad.
- `cog.root`, `corrected.root`, `per-size.root`, `head-tail.root`: its calibrations, made with
  `nominal.toml`.
- `scan`: the folder of `scanned` below, without its page and plots.
- `numbers.json`: what the stored files give.

`seeded.json` holds what the release's simulation gave. It changes only with a change of the
simulation that is made on purpose. The texts of warnings are not pinned.
"""

import csv
import json
import shutil

import awkward as ak
import numpy as np
import pytest
import uproot
from release.interface import HERE, OLD, printed

import hepposition as hp

pytestmark = pytest.mark.filterwarnings("ignore::hepposition.errors.AnalysisWarning")

RUN, NOMINAL = OLD / "run.root", OLD / "nominal.toml"
TIGHT = 1e-6
# For the widths of an estimator that is calibrated anew. Its stored calibration is held to TIGHT.
TOLERANCE = {
    "cog": TIGHT,
    "corrected": TIGHT,
    # Its true quantiles come from a simulation, whose random numbers may change: three other
    # seeds moved these widths by up to 1.2e-3.
    "per-size": 5e-3,
    "head-tail": TIGHT,
    # Training can amplify rounding, which differs between processors and libraries.
    "learned": 1e-2,
}
PRESETS = ("toy", "pixel", "3master", "3master-full")


@pytest.fixture(scope="module")
def stored():
    return json.loads((OLD / "numbers.json").read_text("utf-8"))


@pytest.fixture(scope="module")
def seeded():
    return json.loads((HERE / "seeded.json").read_text("utf-8"))


@pytest.fixture(scope="module")
def side_by_side():
    return printed("resolution", RUN, "--setup", NOMINAL, "--estimator", "all")["estimators"]


def assert_same(now, then, rel=TIGHT, where=""):
    """All that is in `then` is in `now`, which may have gained keys. Counts must be equal."""
    if isinstance(then, dict):
        for key, value in then.items():
            assert_same(now[key], value, rel, f"{where}.{key}")
    elif isinstance(then, list):
        assert len(now) == len(then), where
        for place, value in enumerate(then):
            assert_same(now[place], value, rel, f"{where}.{place}")
    elif isinstance(then, float):
        assert now == pytest.approx(then, rel=rel, abs=1e-6), where
    else:
        assert now == then, where


def placed(estimator):
    """The clusters of the hits in `ntuple.root` under a stored calibration."""
    setup = hp.Setup.load(OLD / "setup.toml")
    calibration = hp.load_calibration(OLD / f"{estimator}.root")
    assert calibration.estimator == estimator
    clusters = calibration.apply(hp.cluster(hp.read(OLD / "ntuple.root"), setup), setup)
    fields = ("x", "y", "x_err", "y_err", "flags")
    return {field: ak.flatten(clusters[field]).to_numpy() for field in fields}


def calibrated(estimator):
    return printed(
        "resolution", RUN, "--setup", NOMINAL, "--calibration", OLD / f"{estimator}.root"
    )


def scanned(folder):
    return hp.jobs.scan(
        hp.Setup.load(NOMINAL),
        "beam.angle",
        [10, 30],
        estimators=["cog", "corrected"],
        events=2000,
        seed=3,
        output=folder,
        overwrite=True,
    )


def tables_of(folder):
    """The rows of `scan.csv` and of `scan.root`."""
    with (folder / "scan.csv").open(encoding="utf-8", newline="") as table:
        text = list(csv.DictReader(table))
    with uproot.open(folder / "scan.root") as file:
        return {"csv": text, "root": file["scan"].arrays().tolist()}


def simulated(preset):
    events = hp.simulate(hp.Setup.load(preset), 2000, seed=11)
    charge, x, y = (
        ak.ravel(values).to_numpy().astype(float)
        for values in (events.hits.charge, events.truth.x, events.truth.y)
    )
    return {"hits": len(charge), "charge": charge.sum(), "true_x": x.mean(), "true_y": y.mean()}


def compared():
    return printed("compare", RUN, "--setup", NOMINAL, "--events", 6000, "--seed", 5)


# The clusters of `learned.root` are in `ntuple.root` itself, and test_promises.py checks them.
@pytest.mark.parametrize("estimator", ["cog", "corrected", "per-size", "head-tail"])
def test_a_stored_calibration_gives_its_positions_errors_and_flags(estimator, stored):
    now, then = placed(estimator), stored["clusters"][estimator]
    assert now["flags"].tolist() == then["flags"]
    for field in ("x", "y", "x_err", "y_err"):
        # Stored to 0.1 nm.
        np.testing.assert_allclose(now[field], then[field], rtol=TIGHT, atol=1e-4, err_msg=field)


@pytest.mark.parametrize("estimator", TOLERANCE)
def test_a_stored_calibration_gives_its_resolution(estimator, stored):
    assert_same(calibrated(estimator), stored["calibrated"][estimator])


def test_a_stored_scan_holds_its_rows(stored):
    assert hp.jobs.inspect(OLD / "scan" / "scan.root").format == "scan"
    assert_same(tables_of(OLD / "scan")["root"], stored["scan"])


def test_a_stored_scan_takes_up_its_points(stored, tmp_path):
    folder = shutil.copytree(OLD / "scan", tmp_path / "scan")
    again = scanned(folder)
    assert again.resumed == 2
    assert_same(again.rows, stored["scan"])
    assert_same(tables_of(folder), tables_of(OLD / "scan"))


@pytest.mark.parametrize("estimator", TOLERANCE)
def test_a_stored_run_gives_its_resolution(estimator, side_by_side, stored):
    now, then = side_by_side[estimator], stored["resolution"]
    assert_same(now, then["shared"])
    assert_same(now, then["widths"][estimator], TOLERANCE[estimator])


@pytest.mark.parametrize("preset", PRESETS)
def test_a_seed_gives_its_events(preset, seeded):
    assert_same(simulated(preset), seeded["simulate"][preset])


def test_a_comparison_gives_its_differences(seeded):
    assert_same(compared(), seeded["compare"])
