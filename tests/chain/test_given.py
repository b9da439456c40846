"""One run gives one result, in whatever file or container it comes."""

import sys

import awkward as ak
import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import uproot

import hepposition as hp
from hepposition.findings import collect

FIELDS = ["plane", "col", "row", "charge"]
DAQ = {"tree": "t", "event": "n", "plane": "det", "plane_values": [10, 20, 30], "charge": "q"}
DAQ |= {"col": "ix - 1", "row": "iy - 1"}


@pytest.fixture(scope="module")
def setup():
    return hp.Setup.load("3master")


@pytest.fixture(scope="module")
def hits(setup):
    hits = hp.simulate(setup, 4000, seed=1).hits
    # Text holds quarters exactly.
    hits["charge"] = np.ceil(4 * hits.charge) / 4
    return hits


@pytest.fixture(scope="module")
def frame(hits):
    return (
        ak.to_dataframe(hits)
        .reset_index(drop=False)
        .rename(columns={"entry": "event"})[["event", *FIELDS]]
    )


@pytest.fixture(scope="module")
def expected(hits, setup):
    with collect(mute=True):
        return hp.resolution(hits, setup)


def assert_same(result, expected):
    assert result.findings == expected.findings
    assert (result.events, result.triplets) == (expected.events, expected.triplets)
    assert result.reduced_rms == pytest.approx(expected.reduced_rms, rel=1e-6)


def test_one_run_gives_one_result(frame, setup, expected, tmp_path):
    own = pd.DataFrame({"n": frame.event, "det": 10 * frame.plane + 10, "q": frame.charge})
    own = own.assign(ix=frame.col + 1, iy=frame.row + 1)
    with uproot.recreate(tmp_path / "a.root") as file:
        file.mktree("t", {name: own[name].to_numpy() for name in own})
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["hits"] = own.to_records(index=False)
    own.to_parquet(tmp_path / "a.parquet")
    own.to_csv(tmp_path / "a.csv")
    saved = own.sort_values("det", kind="stable").rename(columns=str.upper)
    text = saved.to_csv(sep=";", decimal=",", index=False, lineterminator="\r\n")
    (tmp_path / "saved.csv").write_bytes(f"Run 17;;;;\r\n;;;;\r\n{text}".encode("utf-16"))
    # Each input has one table, which so needs no name.
    described = setup.replace({"input": DAQ | {"tree": None}})
    with collect(mute=True):
        for path in tmp_path.iterdir():
            assert_same(hp.jobs.resolution(path, described), expected)
        assert_same(hp.resolution(own.sample(frac=1, random_state=1), described), expected)


CONTAINERS = {
    "DataFrame": lambda frame, hits: frame,
    "nullable": lambda frame, hits: frame.convert_dtypes(),
    "from awkward": lambda frame, hits: ak.to_dataframe(hits),
    "dict": lambda frame, hits: {name: frame[name].to_numpy() for name in frame},
    "dict of lists": lambda frame, hits: {name: hits[name].tolist() for name in FIELDS},
    "structured": lambda frame, hits: frame.to_records(index=False),
    "flat records": lambda frame, hits: ak.Array(frame.to_records(index=False)),
    "arrow": lambda frame, hits: pa.Table.from_pandas(frame),
    "other names": lambda frame, hits: ak.zip({name.upper(): hits[name] for name in FIELDS}),
}


@pytest.mark.parametrize("container", CONTAINERS)
def test_containers(container, frame, hits, setup):
    given = CONTAINERS[container](frame, hits)
    assert ak.array_equal(hp.read(given, setup).hits, hits)
    assert ak.array_equal(hp.cluster(given, setup), hp.cluster(hits, setup))
    assert hp.mask_hot_pixels(given, setup) == setup


def test_what_uproot_returns(hits, setup, tmp_path):
    with uproot.recreate(tmp_path / "a.root") as file:
        file.mktree("events", {"hit": hits})
    with uproot.open(tmp_path / "a.root") as file:
        tree = file["events"]
        for given in (
            tree,
            tree.arrays(),
            tree.arrays(library="np"),
            tree.arrays(how=dict),
            tree.arrays(how="zip"),
        ):
            assert ak.array_equal(hp.read(given, setup).hits, hits)


def test_hits_that_were_read_are_not_converted_again(frame, hits, setup):
    for source in (DAQ, {"charge": "Value + 1"}):
        with pytest.warns(match=r"without .*input\.charge"):
            assert ak.array_equal(hp.read(frame, setup.replace({"input": source})).hits, hits)
    shifted = setup.replace({"input": {"plane": "plane", "col": "col - 1"}})
    assert ak.array_equal(hp.read(hits, shifted).hits, hits)
    with collect(mute=True) as findings:
        hp.read(frame, shifted.replace({"input.row": "rwo - 1"}))
    assert [finding.code for finding in findings] == ["input-keys-unused"]


def test_own_clusters_need_only_plane_and_position(hits, setup):
    setup = setup.replace({"selection.charge_quantile": 1, "selection.drop_edge": False})
    ours = hp.cluster(hits, setup)
    bare = ak.zip({name: ours[name] for name in ("plane", "x", "y")})
    with collect(mute=True):
        expected = hp.resolution(ours, setup)
        for given in (bare, ak.to_dataframe(bare)):
            result = hp.resolution(given, setup)
            assert (result.estimator, result.triplets) == ("cog", expected.triplets)
            assert result.reduced_rms == pytest.approx(expected.reduced_rms, rel=1e-3)
            assert ak.array_equal(hp.triplets(given, setup).middle, hp.triplets(ours, setup).middle)
            assert abs(hp.align(given, setup).planes[2]["offset_x"]) < 1
        assert hp.calibrate(bare, setup, errors=False).clusters_used.min() > 3000
        assert hp.resolution(bare, setup, estimator="corrected").estimator == "corrected"


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        (ak.Array([[{"x": 1.0}]]), r"\(plane\), nor .*\(y\)"),
        ({"u": [1.0], "v": [2.0]}, r"\(event\), nor .*\(plane\), nor .*\(col, row\).*It has u, v"),
        ({"event": [1, 2], "col": [1]}, "event 2, col 1"),
        ({"event": [1], "plane": [0], "col": ["a"], "row": [0]}, "'col' .* holds text"),
        (np.zeros((3, 4)), "DataFrame"),
        ("run.root", "call read first"),
    ],
)
def test_one_error_names_all_that_is_wrong(given, cause, setup):
    with pytest.raises(hp.InputError, match=cause):
        hp.resolution(given, setup)


def test_masked_events_and_hits_keep_their_places(hits, setup):
    passes, whole = np.arange(len(hits)) % 3 > 0, hp.cluster(hits, setup)
    clusters = hp.cluster(ak.mask(hits, passes), setup)
    assert ak.num(clusters).tolist() == (ak.num(whole) * passes).tolist()
    assert ak.array_equal(clusters[passes], whole[passes])
    assert len(hp.triplets(ak.mask(whole, passes), setup)) == len(hits)
    with collect(mute=True):
        assert hp.resolution(ak.mask(hits, passes), setup).events == len(hits)
    large = hits.charge > 2000
    assert ak.array_equal(hp.cluster(ak.mask(hits, large), setup), hp.cluster(hits[large], setup))


def test_stored_clusters_go_into_the_single_steps(frame, setup, tmp_path):
    frame.to_parquet(tmp_path / "a.parquet")
    with collect(mute=True):
        hp.jobs.reconstruct(tmp_path / "a.parquet", tmp_path / "a.root", setup)
        events = hp.read(tmp_path / "a.root")
        result = hp.resolution(events.clusters, events.setup)
        expected = hp.resolution(events, setup)
    assert events.trigger.tolist() == list(range(4000))
    assert (result.estimator, result.triplets) == ("corrected", expected.triplets)
    assert result.reduced_rms == pytest.approx(expected.reduced_rms, rel=1e-3)


def test_results_as_an_array_and_as_dataframes(expected, monkeypatch):
    residuals = expected.to_numpy()
    assert len(residuals) == expected.triplets
    assert hp.reduced_rms(residuals).value == pytest.approx(expected.reduced_rms, rel=1e-3)
    assert expected.to_dataframe().reduced_rms.tolist() == [expected.reduced_rms]
    assert expected.to_dataframe("alignment").plane.tolist() == [0, 1, 2]
    assert expected.to_dataframe("cutflow").passed.iloc[-1] == expected.triplets
    with pytest.raises(hp.InputError, match="Did you mean 'cutflow'"):
        expected.to_dataframe("cut flow")
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(hp.InputError, match=r"hepposition\[pandas\]"):
        expected.to_dataframe()


def test_a_telescope_from_a_dataframe_and_back(tmp_path):
    setup = hp.Setup.load("telescope")
    frame = ak.to_dataframe(hp.simulate(setup, 2000, seed=1).hits)
    frame.to_parquet(tmp_path / "a.parquet")
    with collect(mute=True):
        result = hp.analyse(frame, setup, estimator="cog")
        hp.jobs.track(tmp_path / "a.parquet", tmp_path / "a.root", setup, estimator="cog")
    planes, events = result.to_dataframe(), hp.read(tmp_path / "a.root")
    for direction in "xy":
        width = hp.reduced_rms(result.to_numpy(3, direction)).value
        assert width == pytest.approx(planes[f"residual_{direction}"][3], rel=2e-3)
    assert ak.count(events.tracks.chi2) == result.tracks
    assert events.setup.planes[3].offset_x == pytest.approx(result.setup.planes[3].offset_x)
    at_dut = events.crossings[(events.crossings.plane == 3) & (events.crossings.cluster >= 0)]
    stored = ak.flatten(at_dut.x - events.clusters.x[at_dut.cluster]).to_numpy()
    assert np.isin(result.to_numpy(3).round(4), stored.round(4)).mean() > 0.999
