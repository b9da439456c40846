"""The track table gives the printed figures, and cuts are conditions on it."""

from pathlib import Path

import awkward as ak
import numpy as np
import pandas as pd
import pytest
import uproot
from faults import codes, quietly
from release.interface import printed
from toy_beam import DUT, MM, PIXELS, around, make_run

import hepposition as hp
from hepposition import io
from hepposition.chain import source

pytestmark = pytest.mark.filterwarnings("ignore::hepposition.errors.AnalysisWarning")

SECOND = 7
COLUMNS = [
    *("event", "track", "ntrack", "chi2", "ndf", "slope_x", "slope_y", "time"),
    *("plane", "x", "y", "x_err", "y_err", "col", "row", "in_pixel_x", "in_pixel_y"),
    *("matched", "residual_x", "residual_y", "residual_time", "size", "size_x", "size_y"),
    *("charge", "seed_charge", "selected", "in_residuals"),
]


@pytest.fixture(scope="module")
def run():
    noisy = PIXELS.but(efficiency=0.9, noise_hits=30)
    planes = [*around(noisy), PIXELS.but(z=75 * MM, efficiency=0.8)]
    return make_run(planes, 1000, tracks=1.5, poisson=True)


def analysed(run, changes=None):
    return quietly(hp.analyse, run.hits, run.setup.replace(changes or {}), estimator="cog")


@pytest.fixture(scope="module")
def plain(run):
    return analysed(run)


def recomputed_efficiency(result, plane):
    tracks = result.track_table().query(f"plane == {plane} and selected")
    assert len(tracks) == result.planes[plane].efficiency_tracks
    return 1 - (1 - tracks.matched.mean()) / (1 - result.planes[plane].chance_matches)


def test_pandas_gives_the_printed_figures(plain):
    table = plain.track_table()
    assert list(table.columns) == COLUMNS
    assert len(table) == 2 * plain.tracks
    assert plain.planes[DUT].chance_matches > 0.002
    for plane in (DUT, SECOND):
        assert recomputed_efficiency(plain, plane) == pytest.approx(plain.planes[plane].efficiency)
    # The second DUT has no noise, so no wrong match is subtracted.
    rows = table.query(f"plane == {SECOND} and in_residuals")
    assert hp.reduced_rms(rows.residual_x).value == pytest.approx(plain.planes[SECOND].residual_x)
    assert rows.size_y.mean() == pytest.approx(plain.planes[SECOND].mean_size_y)


def test_the_columns_against_the_truth(run, plain):
    table = plain.track_table().query(f"plane == {SECOND} and ntrack == 1 and selected")
    table = table[np.bincount(run.event)[table.event] == 1]
    true = run.truth[SECOND].position[run.event.searchsorted(table.event)]
    assert np.std((table.x - true[:, 0]) / table.x_err) == pytest.approx(1, abs=0.2)
    assert np.allclose(table.x, 50 * (table.col - 199.5) + table.in_pixel_x)
    assert np.std(table.slope_y) == pytest.approx(7e-4, rel=0.15)
    assert table.charge.isna().tolist() == (~table.matched).tolist()
    hits = run.hits[run.hits.plane == SECOND]
    for row in table[table.matched].head(20).itertuples():
        charges = hits[row.event].charge.to_numpy()
        assert (row.size, row.seed_charge) == (len(charges), charges.max())


def test_cuts_select_what_pandas_selects(run, plain):
    changes = {
        "cuts.tracks": ["chi2 / ndf < 1.5", "x < 1000 and event >= 100"],
        f"planes.{SECOND}.cuts.tracks": "col % 2 == 0",
        f"planes.{SECOND}.cuts.clusters": ["size < 3"],
    }
    result = analysed(run, changes)
    passed = plain.track_table().query(
        "selected and chi2 / ndf < 1.5 and x < 1000 and event >= 100"
    )
    assert result.planes[DUT].efficiency_tracks == sum(passed.plane == DUT)
    own = passed.query(f"plane == {SECOND} and col % 2 == 0")
    assert result.planes[SECOND].efficiency == pytest.approx(
        (own.matched & (own["size"] < 3)).mean()
    )
    assert result.planes[:3] == plain.planes[:3]
    steps = [row["step"] for row in result.cutflow if row["removed"]]
    assert {"plane 3: chi2 / ndf < 1.5", "plane 7: cluster with size < 3"} <= set(steps)
    assert "plane 3: col % 2 == 0" not in steps


def test_the_distances(run, plain):
    changes = {"cuts.edge_distance": "3 mm", f"planes.{SECOND}.cuts.match_distance": 0}
    changes |= {f"planes.{DUT}.mask": [[200, -1]], "cuts.mask_distance": 500}
    result = analysed(run, changes)
    table = result.track_table().query("selected")
    assert 4800 - 3000 - 50 < table.y.abs().max() < 4800 - 3000
    assert 500 + 25 < (table[table.plane == DUT].x - 25).abs().min() < 550
    # Only a track whose predicted pixel has a hit is matched now.
    assert 0 < plain.planes[SECOND].efficiency - result.planes[SECOND].efficiency < 0.03


def test_a_cut_on_tracks_that_looks_at_the_cluster_gives_no_efficiency(run):
    result = analysed(run, {"cuts.tracks": "size_x == 1"})
    assert "track-cut-on-cluster" in codes(result)
    assert (result.planes[DUT].efficiency, result.planes[DUT].mean_size_x) == (None, 1)


def test_a_cut_that_leaves_no_track_is_named(run):
    result = analysed(run, {"cuts.tracks": "x > 1e6"})
    assert codes(result)["efficiency-undetermined"].figures["step"] == "x > 1e6"
    assert result.planes[DUT].efficiency is None


@pytest.mark.parametrize(
    ("cut", "cause"),
    [
        ("chi_2 < 3", "Did you mean 'chi2'"),
        ("chi2 <", "cuts.tracks"),
        ("selected", "cannot use a column 'selected'"),
        ("time < 25", "has no times"),
        ("chi2 / ndf", "no condition"),
    ],
)
def test_a_bad_cut_is_refused(run, cut, cause):
    with pytest.raises(hp.InputError, match=cause):
        analysed(run, {"cuts.tracks": cut})


def test_a_cut_on_clusters_must_look_at_the_cluster(run):
    with pytest.raises(hp.InputError, match=r"Put it into planes\.3\.cuts\.tracks"):
        analysed(run, {"planes.3.cuts.clusters": "chi2 / ndf < 3"})


def test_a_cut_on_the_residual_along_strips_is_refused(run):
    hits = ak.with_field(run.hits, run.hits.row * (run.hits.plane != SECOND), "row")[:300]
    strips = {f"planes.{SECOND}.sensor.rows": 1, f"planes.{SECOND}.sensor.pitch_y": 9600}
    setup = run.setup.replace(strips | {"cuts.clusters": "abs(residual_y) < 100"})
    with pytest.raises(hp.InputError, match=r"'residual_y', which is not known in plane 7"):
        quietly(hp.analyse, hits, setup, estimator="cog")


def test_a_cut_that_leaves_no_cluster_is_named(run):
    result = analysed(run, {f"planes.{SECOND}.cuts.clusters": "charge > 1e9"})
    assert codes(result)["no-cluster-passes"].plane == SECOND
    assert result.planes[SECOND].efficiency == 0


def test_the_position_in_a_wide_pixel_is_in_um(run):
    """Columns 200 and 201 are read out as one, which reaches from x = 0 to 100 µm."""
    is_behind = (run.hits.plane == SECOND) & (run.hits.col > 200)
    hits = ak.with_field(run.hits, run.hits.col - is_behind, "col")
    key = f"planes.{SECOND}.sensor"
    setup = run.setup.replace({f"{key}.columns": 399, f"{key}.wide_columns": [[200, 100]]})
    result = quietly(hp.analyse, hits, setup, estimator="cog")
    table = result.track_table().query(f"plane == {SECOND} and selected")
    wide = table[table.col == 200]
    assert len(wide) > 10
    assert np.allclose(wide.in_pixel_x, wide.x - 50)
    mapped = result.histograms[f"plane_{SECOND}/in_pixel_efficiency_tracks"]
    assert mapped.values().sum() == len(table) - len(wide)


@pytest.fixture(scope="module")
def files(run, tmp_path_factory):
    folder = tmp_path_factory.mktemp("table")
    events = hp.Events(run.hits)
    with io.NtupleWriter(folder / "run.root", run.setup) as writer:
        writer.write(events)
    return folder


def read_root(path):
    with uproot.open(path) as file:
        return file["tracks"].arrays(library="pd")


@pytest.mark.parametrize(
    ("ending", "read"), [("root", read_root), ("parquet", pd.read_parquet), ("csv", pd.read_csv)]
)
def test_the_file_has_the_same_table(files, plain, ending, read):
    output = files / f"tracks.{ending}"
    printed("analyse", files / "run.root", "--estimator", "cog", "--track-table", output)
    pd.testing.assert_frame_equal(read(output), plain.track_table(), check_dtype=False)


def test_a_file_is_refused_before_the_work(files):
    with pytest.raises(hp.InputError, match=r"\.root, \.parquet or \.csv"):
        hp.jobs.analyse(files / "run.root", track_table=files / "tracks.txt")
    with pytest.raises(hp.InputError, match=r"run\.root"):
        hp.jobs.analyse(files / "run.root", track_table=files / "run.root", overwrite=True)


@pytest.mark.parametrize("cuts", [[], ["event % 400 < 200"]])
def test_a_long_run_has_all_its_rows_with_their_events(run, plain, monkeypatch, cuts):
    monkeypatch.setattr(source, "PART_EVENTS", 250)
    monkeypatch.setattr(source, "SAMPLE_EVENTS", 500)
    table = analysed(run, {"cuts.tracks": cuts}).track_table()
    expected = plain.track_table()
    assert len(set(table.event) ^ set(expected.event)) <= 2
    assert (table[table.selected].event % 400).max() == (199 if cuts else 399)


def test_a_measured_fei4_as_dut_and_as_time_reference(reference):
    """The Mimosa26 planes see five times as many tracks as come within the FE-I4's time."""
    folder = reference("mimosa26-fei4/telescope_hits.h5").parent
    setup = hp.Setup.load(Path(__file__).parents[3] / "testbeam" / "mimosa26-fei4.toml")
    events = joined_on_triggers(folder, setup)
    as_dut = quietly(hp.analyse, events, setup.replace({"planes.6.time_reference": False}))
    fei4 = as_dut.planes[6]
    assert codes(as_dut)["tracks-out-of-time"].plane == 6
    assert 0.1 < fei4.efficiency < 0.25
    assert fei4.residual_x == pytest.approx(250 / np.sqrt(12), rel=0.1)
    assert 50 / np.sqrt(12) < fei4.residual_y < 30

    timed = quietly(hp.analyse, events, setup)
    assert timed.planes[6].efficiency is None
    for plane in timed.planes[1:5]:
        assert 400 < plane.efficiency_tracks < 0.25 * timed.tracks
        assert 0.85 < plane.efficiency < 0.99


def joined_on_triggers(folder, setup):
    """Both programs' hits as one table. The FE-I4's file goes on after the telescope's ends."""
    telescope = pd.read_hdf(folder / "telescope_hits.h5", "Hits")
    fei4 = pd.read_hdf(folder / "time_reference_interpreted_data.h5", "Hits")
    wrapped = np.cumsum(np.diff(fei4.trigger_number.astype(int), prepend=0) < 0) > 0
    fei4 = fei4[~wrapped & fei4.trigger_number.isin(telescope.trigger_number)]
    tables = [
        telescope.assign(plane=telescope.plane - 1, col=telescope.column, charge=1),
        fei4.assign(plane=6, col=fei4.column - 1, row=fei4.row - 1, charge=fei4.tot + 1),
    ]
    table = pd.concat(tables).rename(columns={"trigger_number": "event"})
    return hp.read(table[["event", "plane", "col", "row", "charge"]].sort_values("event"), setup)
