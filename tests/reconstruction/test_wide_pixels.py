"""Wide columns and rows, against a regular sensor whose pixels are merged with NumPy."""

import awkward as ak
import numpy as np
import pytest
from faults import SETUP, merged, simulated
from handmade import hits_of, telescope

import hepposition as hp

pytestmark = pytest.mark.filterwarnings("ignore::hepposition.errors.AnalysisWarning")
NARROWER = SETUP.replace({"sensor.columns": 318})
WIDE = NARROWER.replace({"sensor.wide_columns": [[158, 50], [159, 50]]})


@pytest.fixture(scope="module")
def hits():
    return simulated()


def test_positions_follow_the_edges():
    # The sensor is 400 · 25 + 15 + 50 µm wide, so it starts at -5032.5 µm.
    setup = telescope(**{"sensor.wide_columns": [[10, 40], [200, "0.075 mm"]]})
    events = [[(0, col, 5, 1)] for col in (9, 10, 11, 200, 398)] + [[(0, 9, 5, 1), (0, 10, 5, 1)]]
    found = ak.firsts(hp.cluster(hits_of(*events), setup))
    assert (found.x + 5032.5).tolist() == pytest.approx([237.5, 270, 302.5, 5052.5, 10027.5, 250])
    assert found.flags.tolist() == [0, 64, 0, 64, 0, 64]


@pytest.mark.parametrize("lines", [[[400, 50]], [[3, 20]], [[3, 50], [3, 60]], [[3, "50 mm"]]])
def test_impossible_widths_are_refused(lines):
    with pytest.raises(hp.InputError, match="wide_columns"):
        SETUP.replace({"sensor.wide_columns": lines})


def test_a_chip_boundary_gives_the_undisturbed_width_with_the_key(hits):
    clean, result = hp.resolution(hits, SETUP), hp.resolution(merged(hits), WIDE)
    assert result.reduced_rms == pytest.approx(clean.reduced_rms, rel=0.03)
    assert result.triplets > 0.85 * clean.triplets
    assert {row["step"]: row["removed"] for row in result.cutflow}["away from wide pixels"] > 0
    new = {f.code for f in result.findings} - {f.code for f in clean.findings}
    assert new == {"wide-pixels-flagged"}


def test_one_plane_with_wide_pixels_equals_the_others(hits):
    setup = SETUP.replace({"planes.1.sensor.wide_rows": [[0, 200]]})
    assert hp.resolution(hits[:5000], setup).plane_differences == ()


def test_a_chip_boundary_gives_a_finding_without_the_key(hits):
    found = [f for f in hp.resolution(merged(hits), NARROWER).findings if f.code == "wide-pixels"]
    assert [(f.plane, f.figures["columns"]) for f in found] == [(p, [158, 159]) for p in range(3)]


@pytest.mark.parametrize("angle", [0, 40])
def test_the_simulation_gives_a_wide_pixel_the_charge_of_its_parts(angle):
    changes = {"beam.angle": angle, "beam.spot_x": 60}
    parts, whole = (
        merge(hp.simulate(setup.replace(changes), 300, seed=1, signals=True).signals)
        for setup, merge in ((SETUP, merged), (WIDE, as_table))
    )
    parts, whole = (
        {tuple(pixel): charge for *pixel, charge in zip(*each.values(), strict=True)}
        for each in (parts, whole)
    )
    assert max(abs(parts.get(key, 0) - whole.get(key, 0)) for key in parts | whole) < 1
    assert sum(charge for key, charge in whole.items() if key[2] in (158, 159)) > 1e6


def as_table(signals):
    flat = ak.flatten(signals)
    event = np.repeat(np.arange(len(signals)), ak.num(signals))
    return {"event": event} | {k: flat[k].to_numpy() for k in ("plane", "col", "row", "charge")}


def test_wide_rows_of_any_width_in_one_plane_leave_no_bias():
    keys = {"wide_rows": [[36, 137], [37, 137]], "wide_columns": [[150, 31], [151, 44]]}
    setup = hp.Setup.load("pixel").replace({f"sensor.{key}": v for key, v in keys.items()})
    events = hp.simulate(setup, 8000, seed=1)
    clusters = hp.cluster(events, setup)
    placed = hp.calibrate(clusters, setup, errors=False).apply(clusters)
    largest = ak.firsts(placed[ak.argmax(placed.charge, axis=1, keepdims=True)])
    true = ak.firsts(events.truth)
    for side in (true.x < -400, true.x > 0):
        assert abs(ak.mean((largest.x - true.x)[side])) < 0.5
    for side in (true.y < -450, true.y > 0):
        assert abs(ak.mean((largest.y - true.y)[side])) < 2


def test_a_passive_plane_is_neither_checked_nor_read_out():
    planes = [{"z": 0}, {"z": 1000, "role": "passive", "material": 0.01, "sensor": {"bias": 1}}]
    setup = SETUP.replace({"planes": planes, "readout.noise_hits": 1e-3})
    with hp.findings.collect(mute=True) as findings:
        events = hp.simulate(setup, 50, seed=1, signals=True)
        assert hp.digitise(events.signals, setup, seed=1).tolist() == events.hits.tolist()
    assert not findings
