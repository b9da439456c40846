"""Scans and fits of irradiated sensors."""

import csv
import math
import shutil
from pathlib import Path

import awkward as ak
import numpy as np
import pytest
import uproot
from handmade import by_code
from scipy import stats

import hepposition as hp
from hepposition.report import page
from hepposition.studies.scan import storage
from hepposition.studies.scan.collection import COLLECTION, INTERVAL, Collection
from hepposition.studies.scan.points import Point

pytestmark = pytest.mark.filterwarnings("ignore::hepposition.errors.AnalysisWarning")

OLD = Path(__file__).parents[1] / "release" / "version1"
PIXEL = hp.Setup.load("pixel")
DAMAGED = {"sensor.fluence": 2.1e15, "sensor.temperature": 253.15}
DOUBLE_PEAK = DAMAGED | {"sensor.field": "double-peak", "sensor.bias": 200, "beam.angle": 25}


def test_the_median_and_its_uncertainty_are_those_of_a_gauss_function():
    charges = np.random.default_rng(1).normal(100, 10, 40_000)
    found = (Collection.of(charges[:999]) + Collection.of(charges[999:])).charge()
    assert found == pytest.approx(Collection.of(charges).charge())
    assert found["collected_charge"] == pytest.approx(np.median(charges), abs=0.02)
    assert found["collected_charge_error"] == pytest.approx(1.2533 * 10 / 200, rel=0.1)


def test_a_coarse_adcs_median_follows_the_charge_and_equal_charges_have_none():
    even = stats.norm.ppf((np.arange(10_000) + 0.5) / 10_000)
    for mean in (4.0, 4.3, 4.6):
        found = Collection.of(np.round(mean + 1.5 * even)).charge()
        assert found["collected_charge"] == pytest.approx(mean, abs=0.02)
    assert Collection.of(np.ones(100)).charge() == Collection.of(np.full(9, np.nan)).charge() == {}


def test_the_efficiency_has_its_intervals_and_needs_tracks():
    for found in (0, 37, 50):
        interval = stats.binomtest(found, 50).proportion_ci(math.erf(0.5**0.5), "wilson")
        exact = stats.binomtest(found, 50).proportion_ci(math.erf(0.5**0.5), "exact")
        expected = {
            "efficiency": found / 50,
            "efficiency_low": exact.low,
            "efficiency_high": exact.high,
            "efficiency_error": (interval.high - interval.low) / 2,
        }
        assert Collection.of(np.ones(found), tracks=50).efficiency() == pytest.approx(expected)
    assert Collection.of(np.ones(5)).efficiency() == {}


@pytest.mark.usefixtures("unsaved")
def test_a_bias_scan_gives_the_landau_median_and_the_fraction_above_threshold(tmp_path):
    # One pixel takes a track's charge, which is that of a sensor as thick as the depleted depth.
    changes = {
        "sensor.pitch_x": 5000,
        "sensor.pitch_y": 5000,
        "sensor.columns": 3,
        "sensor.rows": 3,
    }
    changes |= {
        "readout.noise": 0,
        "readout.threshold": 5000,
        "beam.spot_x": 500,
        "beam.spot_y": 500,
    }
    changes |= {"selection.charge_quantile": 0.5}
    result = hp.jobs.scan(
        PIXEL.replace(changes),
        "sensor.bias",
        [10, 20, 78],
        estimators="cog",
        events=8000,
        output=tmp_path,
    )
    for row in result.rows:
        loss = hp.straggling(
            hp.collision_spectrum(PIXEL.beam), 150 * math.sqrt(row["value"] / 78.3)
        )
        above = 1 - loss.cdf(5000 * 3.67)
        assert row["efficiency"] == pytest.approx(above, abs=3 * row["efficiency_error"])
        median = loss.isf(above / 2) / 3.67
        assert row["collected_charge"] == pytest.approx(
            median, abs=3 * row["collected_charge_error"]
        )
    assert result.rows[0]["efficiency"] < 0.5
    assert by_code(result)["under-depleted"]["figures"]["scan_values"] == [10, 20, 78]

    with (
        (tmp_path / "scan.csv").open(encoding="utf-8") as stream,
        uproot.open(tmp_path / "scan.root") as file,
    ):
        table, tree = list(csv.DictReader(stream)), file["scan"].arrays()
    for name in (*COLLECTION, *INTERVAL):
        values = [row[name] for row in result.rows]
        assert [float(row[name]) for row in table] == tree[name].tolist() == values
    assert 'alt="Charge"' in (tmp_path / "index.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("changes", "unit"),
    [
        ({}, "e"),
        ({"readout.gain": 0.01, "readout.threshold": 7}, "hits' unit"),
        ({"readout.adc_edges": [0, 5000], "readout.adc_values": [1, 2]}, "hits' unit"),
    ],
)
def test_a_scan_prints_its_charges_unit_and_no_efficiency_above_100(changes, unit):
    result = hp.jobs.scan(PIXEL.replace(changes), "beam.angle", [5], estimators="cog", events=1000)
    assert f"median cluster charge [{unit}]" in repr(result)
    # With no miss in n tracks, the interval ends at 0.1587^(1/n).
    assert "100.00 +0.00 −0.18" in repr(result)


def test_a_fluence_scan_may_start_at_a_new_sensor():
    setup, options = PIXEL.replace({"sensor.trapping": "dortmund"}), {"events": 300}
    assert "trapping-ignored" in by_code(hp.jobs.scan(setup, "beam.angle", [0], **options))
    assert "trapping-ignored" not in by_code(hp.jobs.scan(setup, "sensor.fluence", [0], **options))


def test_tracks_that_share_a_cluster_are_all_efficient():
    setup = PIXEL.replace({"beam.tracks": 3, "beam.spot_x": 20, "beam.spot_y": 20})
    events = hp.simulate(setup, 500, seed=1)
    clusters = hp.cluster(events, setup)
    assert ak.mean(ak.num(clusters)) < 2.5
    found = Collection.against_truth(clusters, events.truth, setup, 0)
    assert (found.tracks, found.found) == (1500, 1500)


def test_a_fluence_scan_of_the_middle_plane_and_a_run_of_it(master, simulated):
    key = "planes.1.sensor.fluence"
    own = {"planes.1.sensor.bias": 800, "planes.1.readout.dead_pixels": 0.3}
    result = hp.jobs.scan(master.replace(own), key, "0:3e15:3e15", estimators="cog", events=4000)
    new, damaged = result.rows
    assert damaged["collected_charge"] < 0.75 * new["collected_charge"]
    assert 0.7 < damaged["efficiency"] < 0.95
    dead = {"dead-pixels", "dead-pixels-missed"}
    assert set(by_code(result)) == {"unequal-planes", *dead}

    run = simulated(own | {key: 3e15}, 4000)
    (row,) = hp.jobs.scan(master.replace(own), key, runs={3e15: run}, estimators="cog").rows
    error = math.hypot(row["collected_charge_error"], damaged["collected_charge_error"])
    assert row["collected_charge"] == pytest.approx(damaged["collected_charge"], abs=3 * error)
    assert row["efficiency"] is None


def test_a_binary_read_out_has_an_efficiency_and_no_charge():
    (row,) = hp.jobs.scan(PIXEL, "readout.binary", "true", estimators="cog", events=1000).rows
    assert (row["collected_charge"], row["efficiency"]) == (None, 1)


def test_a_field_table_goes_by_its_name_in_a_scan(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("half.txt").write_text("0 4\n75 0\n150 0\n")
    rows = hp.jobs.scan(
        PIXEL, "sensor.field", "linear,half.txt", estimators="cog", events=2000
    ).rows
    assert [row["value"] for row in rows] == ["linear", "half.txt"]
    assert rows[1]["collected_charge"] / rows[0]["collected_charge"] == pytest.approx(
        0.48, abs=0.02
    )


@pytest.mark.usefixtures("unsaved")
def test_a_scan_of_the_release_is_extended_and_says_what_its_points_lack(tmp_path):
    folder = shutil.copytree(OLD / "scan", tmp_path / "scan")
    options = {"estimators": ["cog", "corrected"], "events": 2000, "seed": 3, "overwrite": True}
    setup = hp.Setup.load(OLD / "nominal.toml")
    result = hp.jobs.scan(setup, "beam.angle", [10, 20, 30], output=folder, **options)
    assert [row["efficiency"] for row in result.series["cog"]] == [None, 1, None]
    assert by_code(result)["scan-point-incomplete"]["figures"]["scan_values"] == [10, 30]
    assert (folder / page.PLOTS).exists()


@pytest.mark.parametrize(("carriers", "same"), [("holes", True), ("electrons", False)])
def test_points_stored_with_the_misprinted_mobility_are_not_used(
    carriers, same, tmp_path, monkeypatch
):
    setup = PIXEL.replace({"sensor.magnetic_field": 2, "sensor.carriers": carriers})
    point = Point(1.0, setup, ("cog",), events=100)
    now = storage.file_of(point, tmp_path)
    monkeypatch.setattr(storage, "_corrections", lambda _: ())
    assert (storage.file_of(point, tmp_path) == now) == same


def test_injected_trapping_and_field_come_back(master, simulated, seeds, check_pulls):
    injected, pulls = {"sensor.trapping_scale": 1.4, "sensor.field_slope": 0.6}, []
    for seed in seeds(2):
        run = simulated(DOUBLE_PEAK | injected, 6000, seed)
        options = {"estimator": "cog", "events": 6000, "seed": seed}
        fit = hp.jobs.compare(run, master.replace(DOUBLE_PEAK), fit=list(injected), **options).fit
        assert fit.errors["sensor.trapping_scale"] < 0.05
        assert fit.errors["sensor.field_slope"] < 0.2
        pulls.append([(fit.values[key] - true) / fit.errors[key] for key, true in injected.items()])
    check_pulls(pulls, injected)


def test_a_fluence_is_fitted_from_a_new_sensor_with_far_more_charge(master, simulated):
    key, start = "sensor.fluence", DOUBLE_PEAK | {"sensor.fluence": 0, "beam.angle": 9}
    run = simulated(start | {key: 1e16}, 3000)
    result = hp.jobs.compare(run, master.replace(start), fit=key, estimator="cog", events=4000)
    assert result.fit.errors[key] < 2e14
    assert result.fit.values[key] == pytest.approx(1e16, abs=3.5 * result.fit.errors[key])
    assert "e15 neq/cm²" in repr(result) or "e16 neq/cm²" in repr(result)


@pytest.mark.parametrize(
    ("changes", "key", "cause"),
    [
        ({}, "sensor.trapping_scale", "no effect on a new sensor"),
        (
            {"planes.1.sensor.fluence": 1e15},
            "planes.0.sensor.trapping_scale",
            "planes.0.sensor.fluence",
        ),
        (DAMAGED, "sensor.field_curvature", "sensor.field=double-peak"),
        (DOUBLE_PEAK, "sensor.doping", "linear field alone"),
        (DOUBLE_PEAK, "sensor.trapping", "no continuous number"),
    ],
)
def test_a_key_that_the_model_does_not_use_is_refused(master, changes, key, cause):
    with pytest.raises(hp.InputError, match=cause):
        hp.jobs.compare(OLD / "run.root", master.replace(changes), fit=key)
