"""Public test-beam data, against the figures of an independent analysis."""

from pathlib import Path

import awkward as ak
import numpy as np
import pytest
import uproot

import hepposition as hp

pytestmark = pytest.mark.filterwarnings("ignore::hepposition.errors.AnalysisWarning")
SETUPS = Path(__file__).parents[3] / "testbeam"
RUN_61 = "intt-2021/run61_no_clone.root", "intt-2021.toml"
RUN_76 = "intt-2021/run76_no_clone_filter_all.root", "intt-2021-run76.toml"
FEI4 = "fei4-desy/fei4_rce.root", "fei4-desy.toml"
NO_SLOPE_CUT = {"selection.slope": "off"}


@pytest.mark.parametrize(
    ("run", "changes", "triplets", "rms", "tolerance"),
    [
        (RUN_61, {}, 17_994, 50.47, 0.001),
        (RUN_61, NO_SLOPE_CUT, 21_519, 74.44, 0.01),
        (RUN_76, {}, 11_964, 51.61, 0.01),
        (RUN_76, NO_SLOPE_CUT, 13_329, 71.34, 0.01),
        (FEI4, {}, 2168, 20.7, 0.04),
        (FEI4, NO_SLOPE_CUT | {"selection.cross_slope": "off"}, 2252, 22.9, 0.04),
    ],
)
def test_resolution(reference, run, changes, triplets, rms, tolerance):
    setup = hp.Setup.load(SETUPS / run[1]).replace(changes)
    result = hp.jobs.resolution(reference(run[0]), setup, estimator="cog")
    assert result.triplets == pytest.approx(triplets, rel=0.01)
    assert result.reduced_rms == pytest.approx(rms, rel=tolerance)
    assert result.divisor == pytest.approx(1.306 if run is FEI4 else 1.225, abs=5e-4)
    assert not result.simulated


def test_our_intt_clusters_are_the_authors(reference):
    setup = hp.Setup.load(SETUPS / RUN_61[1])
    ours = ak.flatten(hp.cluster(hp.read(reference(RUN_61[0]), setup), setup))
    with uproot.open(reference("intt-2021/run61_no_clone_filter_all_clusters.root")) as file:
        tree = file["cluster_info"]
        theirs = [ak.flatten(tree[name].array()) for name in ("layer", "chip", "Nhit", "position")]

    def input_counts(plane, block, size, x):
        rows = np.column_stack([plane, block, size, np.round(np.asarray(x) + 0.001, 1)])
        keys, counts = np.unique(rows, axis=0, return_counts=True)
        return dict(zip(map(tuple, keys.tolist()), counts, strict=True))

    mine = input_counts(ours.plane, ours.row + 1, ours.size, ours.x)
    other = input_counts(*theirs[:3], theirs[3] * 1000)
    assert len(ours) == 181_410
    assert mine == other
