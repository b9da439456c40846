"""Per-pixel responses are put into the hits, and the calibration must take them out, once."""

import dataclasses

import awkward as ak
import numpy as np
import pytest
from matplotlib.figure import Figure
from toy_beam import DUT, PIXELS, around, make_run

import hepposition as hp
from hepposition.findings import collect

pytestmark = pytest.mark.filterwarnings("ignore::hepposition.errors.AnalysisWarning")

KEY = f"planes.{DUT}.charge_calibration"
SHAPE = (60, 40)
ELECTRONS_PER_KEV = 1000 / 3.67


def one_plane(columns, rows, **keys):
    sensor = {"pitch_x": 55, "pitch_y": 55, "columns": columns, "rows": rows, "thickness": 300}
    return hp.Setup(sensor=sensor, planes=[{"charge_calibration": keys}])


def clustered(setup, col, row, charge):
    """Return the charges of hits that each have their own event, or NaN, and the findings."""
    table = {"event": np.arange(len(col)), "col": col, "row": row, "charge": charge}
    with collect(mute=True) as findings:
        charges = ak.firsts(hp.cluster(table, setup).charge)
    return ak.fill_none(charges, np.nan).to_numpy(), {each.code: each for each in findings}


def test_measured_timepix_constants_invert_their_own_function(reference):
    files = {name: reference(f"timepix3/calibration/cal__{name}.txt") for name in "abct"}
    row, col = np.indices((256, 256)).reshape(2, -1)
    a, b, c, t = (np.loadtxt(file)[row, col] for file in files.values())
    energy = np.random.default_rng(0).uniform(8, 100, len(col))
    tot = a * energy + b - c / (energy - t)
    setup = one_plane(256, 256, model="timepix", unit="keV", constants=files)
    charges, findings = clustered(setup, col, row, tot)
    np.testing.assert_allclose(charges, energy * ELECTRONS_PER_KEV, rtol=1e-5)
    assert not findings

    charges, findings = clustered(
        setup.replace({"planes.0.charge_calibration.valid": "b > 0"}), col, row, tot
    )
    assert np.array_equal(np.isnan(charges), b == 0)
    assert findings["uncalibrated-pixels"].figures == {"pixels": 164}

    swapped = setup.replace({"planes.0.charge_calibration.transpose": True})
    assert "charge-calibration-transposed" in clustered(swapped, col, row, tot)[1]


def write_table(path, gain, header, delimiter=","):
    col, row = np.indices(gain.shape).reshape(2, -1)
    table = np.column_stack([col, row, gain[col, row], np.full(len(col), 7)])[::-1]
    np.savetxt(path, table, "%.10g", delimiter, header=header, comments="")
    return {"file": path}


def write_matrix(path, text):
    path.write_text(text, "utf-16")
    return {"constants": {"gain": path, "pedestal": 7}}


def lines(matrix, delimiter):
    return "".join(delimiter.join(f"{x:.9f}" for x in row) + "\r\n" for row in matrix)


def write_npy(path, gain):
    np.save(path.with_suffix(".npy"), gain)
    return {"constants": {"gain": path.with_suffix(".npy"), "pedestal": 7}, "transpose": True}


def write_npz(path, gain):
    np.savez(path.with_suffix(".npz"), Gain=gain.T, pedestal=np.full(gain.T.shape, 7))
    return {"file": path.with_suffix(".npz")}


WRITERS = {
    "matrix": lambda path, gain: write_matrix(path, "Gains of chip 7\n" + lines(gain.T, "  ")),
    "spreadsheet": lambda path, gain: write_matrix(path, lines(gain.T, ";").replace(".", ",")),
    "transposed": lambda path, gain: write_matrix(path, lines(gain, ",")) | {"transpose": True},
    "table": lambda path, gain: write_table(path, gain, "Column,Row,gain [ADC/e],pedestal"),
    "commented": lambda path, gain: write_table(path, gain, "# col row gain pedestal", " "),
    "headerless": lambda path, gain: write_table(path, gain, "", "\t"),
    "npy": write_npy,
    "npz": write_npz,
}


@pytest.mark.parametrize("shape", [(5, 3), (4, 4), (6, 1)])
@pytest.mark.parametrize("kind", WRITERS)
def test_every_kind_of_file_gives_each_pixel_its_own_constant(kind, shape, tmp_path):
    gain = np.random.default_rng(1).uniform(0.5, 2, shape)
    keys = WRITERS[kind](tmp_path / "constants.txt", gain)
    col, row = np.indices(shape).reshape(2, -1)
    setup = one_plane(*shape, model="linear", unit="ke", **keys)
    charges, findings = clustered(setup, col, row, 7 + gain[col, row] * 12)
    np.testing.assert_allclose(charges, 12_000, rtol=1e-6)
    assert not findings


def test_an_expression_and_hits_outside_its_range():
    setup = one_plane(4, 3, expression="K * log(charge) + col", constants={"k": 100})
    charges, findings = clustered(setup, [1, 2, 3], [0, 0, 0], [np.e**2, 0.5, -1])
    assert charges == pytest.approx([201, 0, 0])
    assert list(findings) == ["charge-out-of-range"]
    assert findings["charge-out-of-range"].figures["count"] == 2


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        ("1 2\n3 4\n5 6\n", {}, "transpose = true"),
        ("1 2 3 4\n", {}, "3 columns and 2 rows"),
        ("1 2 3\n4 x 6\n", {}, "line 2"),
        ("col,row,gain\n3,0,1\n", {}, "line 2.*counted from 0"),
        ("col,row,gain\n1,0,1\n1,0,2\n", {}, "line 3.*twice"),
        ("col,row,pedestal\n1,0,1\n", {}, "'gain' is not in this file"),
        ("x 2 3\n4 5 6\n", {}, "line 1"),
        ("j,i,value\n0,0,1\n1,0,1\n0,1,1\n", {}, "line 1.*col and row"),
        ("0 0 0\n0 0 0\n", {}, "6 of 6 pixels"),
        ("1 1 1\n1 1 1\n", {"valid": "chi2 < 3"}, "'chi2' is needed"),
        ("1 1 1\n1 1 1\n", {"constants": {"gain": 1, "pedestl": 1}}, "mean 'pedestal'"),
        ("", {"constants": {"gain": "gone.txt"}}, "no such file.*constants.gain"),
    ],
)
def test_bad_calibrations_are_refused(text, keys, message, tmp_path):
    (tmp_path / "gain.txt").write_text(text)
    keys = {"model": "linear", "constants": {"gain": tmp_path / "gain.txt"}} | keys
    with pytest.raises(hp.InputError, match=message):
        clustered(one_plane(3, 2, **keys), [0], [0], [1])


def test_a_table_may_have_other_columns(tmp_path):
    (tmp_path / "a.csv").write_text("row;col;remark;gain;ok\n0;1;fine;0,5;True\n1;2;;2;False\n")
    keys = {"constants": {"pedestal": 0}, "file": tmp_path / "a.csv", "valid": "ok"}
    charges, _ = clustered(one_plane(3, 2, model="linear", **keys), [1, 2], [0, 1], [4, 4])
    assert charges == pytest.approx([8, np.nan], nan_ok=True)


def test_a_pickle_is_refused(tmp_path):
    np.save(tmp_path / "gain.npy", np.ones((2, 3), object))
    setup = one_plane(3, 2, model="linear", constants={"gain": tmp_path / "gain.npy"})
    with pytest.raises(hp.InputError, match="plain arrays"):
        clustered(setup, [0], [0], [1])


@pytest.fixture(scope="module")
def run():
    dut = PIXELS.but(shape=SHAPE, efficiency=0.95, diffusion=10.0)
    return make_run(around(dut), 4000, spot=(700.0, 500.0), seed=3)


@pytest.fixture(scope="module")
def gain():
    return np.random.default_rng(2).lognormal(np.log(0.01), 0.3, SHAPE)


@pytest.fixture(scope="module")
def raw(run, gain):
    """The run's hits, with the DUT's charges in counts."""
    hits = ak.flatten(run.hits)
    is_dut = (hits.plane == DUT).to_numpy()
    own = gain[hits.col.to_numpy() * is_dut, hits.row.to_numpy() * is_dut]
    charge = np.where(is_dut, 20 + own * hits.charge.to_numpy(), hits.charge.to_numpy())
    return ak.unflatten(ak.with_field(hits, charge, "charge"), ak.num(run.hits))


def calibrated(run, gain, folder):
    """Return the run's set-up from a file that names the gains by a relative path."""
    np.savetxt(folder / "gain.txt", gain.T)
    keys = {"model": "linear", "constants": {"gain": "/GAIN", "pedestal": 20}}
    text = run.setup.replace({KEY: keys}).to_toml().replace("/GAIN", "gain.txt")
    (folder / "setup.toml").write_text(text, "utf-8")
    return hp.Setup.load(folder / "setup.toml")


def dut_of(hits, setup):
    return hp.analyse(hits, setup, estimator="cog").to_dict()["planes"][DUT]


def test_injected_gains_are_undone(run, raw, gain, tmp_path):
    true = dut_of(run.hits, run.setup)
    found = dut_of(raw, calibrated(run, gain, tmp_path))
    for key in ("residual_x", "residual_y", "efficiency"):
        assert found[key] == pytest.approx(true[key], rel=1e-3)
    one_gain = calibrated(run, np.full(SHAPE, gain.mean()), tmp_path)
    assert dut_of(raw, one_gain)["residual_x"] > 1.03 * true["residual_x"]


def test_the_plots_show_calibrated_charges_in_electrons(run, raw, gain, tmp_path):
    result = hp.analyse(raw, calibrated(run, gain, tmp_path), estimator="cog")
    axes = Figure().add_subplot()
    hp.plots(result)[f"plane-{DUT}-seed-charge"].plot(axes)
    assert axes.get_xlabel().endswith("[e]")


def test_pixels_without_constants_do_not_count_as_misses(run, raw, gain, tmp_path):
    gain = np.where(np.random.default_rng(4).random(SHAPE) < 0.04, np.nan, gain)
    gain[28:31] = 0
    result = hp.analyse(raw, calibrated(run, gain, tmp_path), estimator="cog")
    (finding,) = (each for each in result.findings if each.code == "uncalibrated-pixels")
    assert finding.figures["pixels"] == np.count_nonzero(~(gain > 0))
    hits = ak.flatten(raw[raw.plane == DUT])
    lost = np.count_nonzero(~(gain[hits.col.to_numpy(), hits.row.to_numpy()] > 0))
    rows = {row["step"]: row["removed"] for row in result.cutflow}
    assert rows["hits in pixels with no charge calibration (masked)"] == lost
    dut = result.to_dict()["planes"][DUT]
    assert abs(dut["efficiency"] - run.truth[DUT].efficiency) < 0.015


def test_our_own_output_is_not_calibrated_twice(run, raw, gain, tmp_path, monkeypatch):
    setup = calibrated(run, gain, tmp_path)
    ak.to_dataframe(raw).reset_index().rename(columns={"entry": "event"})[
        ["event", "plane", "col", "row", "charge"]
    ].to_csv(tmp_path / "run.csv", index=False)
    file = hp.jobs.convert(tmp_path / "run.csv", tmp_path / "converted.root", setup).output
    monkeypatch.chdir(tmp_path.parent)
    file = hp.jobs.track(file, tmp_path / "tracks.root", estimator="cog").output
    aligned = hp.jobs.align(file, tmp_path / "out" / "aligned.toml", estimator="cog").output
    events = hp.read(file)
    true = hp.cluster(run.hits, run.setup)
    for clusters in (
        events.clusters,
        hp.cluster(events, events.setup),
        hp.cluster(events.hits, hp.Setup.load(aligned)),
    ):
        charges = (ak.flatten(each.charge[each.plane == DUT]) for each in (clusters, true))
        np.testing.assert_allclose(*charges, rtol=1e-5)
    with pytest.raises(hp.InputError, match="also an input"):
        hp.jobs.convert(file, tmp_path / "gain.txt", overwrite=True)


def test_our_own_simulation_is_not_calibrated(tmp_path):
    plain = hp.Setup.load("toy")
    keys = {"model": "linear", "constants": {"gain": 0.5}}
    setup = plain.replace({"planes.*.charge_calibration": keys})
    events = hp.simulate(setup, 200, seed=1)
    files = [hp.jobs.simulate(setup, 200, tmp_path / f"{n}.root", seed=n).output for n in (1, 2)]
    stored = hp.read(hp.jobs.convert(files, tmp_path / "both.root").output)
    total = ak.sum(hp.cluster(events, plain).charge)
    for given in (events, stored):
        with collect(mute=True) as findings:
            assert ak.sum(hp.cluster(given, setup).charge[:200]) == total
        assert [each.code for each in findings] == ["charge-calibration-skipped"]
    measured = dataclasses.replace(events, own_simulation=False)
    assert ak.sum(hp.cluster(measured, setup).charge) == pytest.approx(2 * total)


def test_compare_calibrates_the_data_and_not_its_simulation(tmp_path):
    plain = hp.Setup.load("3master")
    hits = hp.simulate(plain, 3000, seed=1).hits
    table = ak.to_dataframe(hits).reset_index().rename(columns={"entry": "event"})
    table = table[["event", "plane", "col", "row", "charge"]]
    table.to_parquet(tmp_path / "true.parquet")
    table.assign(charge=table.charge / 64).to_parquet(tmp_path / "raw.parquet")
    keys = {"model": "linear", "constants": {"gain": 1 / 64}}
    setup = plain.replace({"planes.*.charge_calibration": keys})
    true = hp.jobs.compare(tmp_path / "true.parquet", plain, events=3000)
    found = hp.jobs.compare(tmp_path / "raw.parquet", setup, events=3000)
    assert str(found).replace("raw.parquet", "true.parquet") == str(true)
