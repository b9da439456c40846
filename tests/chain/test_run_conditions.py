"""A run with a hot pixel, a desynchronised plane and a moved plane gives one number everywhere."""

import dataclasses
import json

import awkward as ak
import numpy as np
import pytest
from faults import as_csv, codes, quietly, slipped

import hepposition as hp
from hepposition import io
from hepposition.chain import conditions_file, source
from hepposition.chain.analysis import analysis_of
from hepposition.chain.preparation import Request, prepare_run
from hepposition.chain.prepared_run import PreparedRun
from hepposition.chain.resolution import measure_triplets
from hepposition.findings import Finding, collect, record
from hepposition.testbeam.methods.choice import TRACKS, TRIPLETS
from hepposition.testbeam.methods.triplets import Triplets

pytestmark = [
    pytest.mark.filterwarnings("ignore::hepposition.errors.AnalysisWarning"),
    pytest.mark.usefixtures("unsaved"),
]

TELESCOPE = hp.Setup.load("telescope")
THREE_PLANES = hp.Setup.load("3master")
DUT = 3
HALF = 2000
SHIFT = 40
REPAIRS = {"hot-pixels", "plane-slipped", "plane-moved"}
COG = {"estimator": "cog"}


def halves(setup, plane, shift, seed=0):
    """Simulated hits in which a plane moves along x halfway through the run."""
    parts = [
        hp.simulate(setup.replace({f"planes.{plane}.offset_x": offset}), HALF, seed=seed + half)
        for half, offset in enumerate((0, shift))
    ]
    return ak.concatenate([part.hits for part in parts])


def with_faults(setup, moved, desynchronised):
    hits = halves(setup, moved, SHIFT)
    hot = {"plane": moved, "col": 170, "row": 41, "charge": 9e3}
    hot = ak.zip({key: np.full((len(hits), 1), value) for key, value in hot.items()})
    hits = ak.concatenate([hits, ak.from_regular(hot)], axis=1)
    return slipped(hits, desynchronised, {1000: 2})


@dataclasses.dataclass
class Run:
    file: object
    events: hp.Events
    result: object


def stored(hits, setup, job, folder):
    file = as_csv(hits, folder / "run.csv")
    return Run(file, hp.read(file, setup), quietly(job, file, setup, **COG))


@pytest.fixture(scope="module")
def telescope(tmp_path_factory):
    hits = with_faults(TELESCOPE, DUT, 1)
    return stored(hits, TELESCOPE, hp.jobs.analyse, tmp_path_factory.mktemp("telescope"))


@pytest.fixture(scope="module")
def three_planes(tmp_path_factory):
    hits = with_faults(THREE_PLANES, 1, 2)
    return stored(hits, THREE_PLANES, hp.jobs.resolution, tmp_path_factory.mktemp("three"))


def dut_residual(events):
    """The reduced rms of the DUT's residual along x, from what `track` gives."""
    crossings = events.crossings[(events.crossings.plane == DUT) & (events.crossings.cluster >= 0)]
    return hp.reduced_rms(crossings.x - events.clusters.x[crossings.cluster]).value


def test_analyse_gives_the_resolution_of_the_undisturbed_run(telescope):
    clean = hp.analyse(halves(TELESCOPE, DUT, 0), TELESCOPE, **COG).planes[DUT]
    dut = telescope.result.planes[DUT]
    assert codes(telescope.result).keys() >= REPAIRS
    assert dut.resolution_x == pytest.approx(clean.resolution_x, rel=0.02)
    assert hp.analyse(telescope.events, TELESCOPE, **COG).planes[DUT] == dut


def test_align_stores_that_number_and_the_intervals_of_validity(telescope, tmp_path):
    expected = telescope.result.planes[DUT]
    written = hp.jobs.align(telescope.file, tmp_path / "aligned.toml", TELESCOPE, **COG)
    aligned = hp.Setup.load(written.output)
    assert aligned == hp.align_telescope(telescope.events, TELESCOPE, **COG).setup
    assert aligned.planes[DUT].resolution_x == round(expected.resolution_x, 4)
    first, second = (entry for entry in aligned.alignment.intervals if entry.plane == DUT)
    assert second.first_event == pytest.approx(HALF, abs=16)
    assert second.x[0] - first.x[0] == pytest.approx(SHIFT, abs=3)
    again = hp.jobs.analyse(telescope.file, aligned, align=False, **COG).planes[DUT]
    assert again.residual_x == pytest.approx(expected.residual_x, rel=2e-3)


def test_intervals_of_validity_are_applied_to_no_other_run(telescope):
    other = halves(TELESCOPE, DUT, 0, seed=5)
    result = hp.analyse(other, telescope.result.setup, align=False, **COG)
    assert "intervals-of-other-run" in codes(result)
    assert result.setup.alignment.intervals == ()
    assert "plane-moved" not in codes(result)


def test_intervals_of_validity_are_not_applied_to_a_run_that_lacks_some_events(three_planes):
    kept = three_planes.result.setup.replace({"alignment.offsets": False})
    hits = three_planes.events.hits
    whole = hp.resolution(hits, kept, **COG)
    assert whole.reduced_rms == pytest.approx(three_planes.result.reduced_rms, rel=0.01)
    with_gap = hp.resolution(ak.concatenate([hits[:200], hits[700:]]), kept, **COG)
    assert "intervals-of-other-run" in codes(with_gap).keys() - codes(whole).keys()


def test_a_given_alignment_is_calibrated_in_an_interval_that_it_does_not_fit(monkeypatch):
    """The sample has the first and the fifth of eight chunks, and most of the run is shifted."""
    monkeypatch.setattr(source, "PART_EVENTS", 1000)
    monkeypatch.setattr(source, "SAMPLE_EVENTS", 2000)
    moved = hp.simulate(THREE_PLANES.replace({"planes.1.offset_x": 500}), 5000, seed=2)
    hits = ak.concatenate([hp.simulate(THREE_PLANES, 3000, seed=1).hits, moved.hits])
    alignment = hp.align(hp.cluster(hits, THREE_PLANES), THREE_PLANES)
    given = hp.resolution(hits, THREE_PLANES, alignment=alignment)
    assert given.reduced_rms == pytest.approx(hp.resolution(hits, THREE_PLANES).reduced_rms, 0.01)


def test_clusters_keep_their_estimators_name_when_they_are_shifted_or_selected(three_planes):
    masked = hp.mask_hot_pixels(three_planes.events, THREE_PLANES)
    clusters = hp.cluster(three_planes.events, masked)
    placed = hp.calibrate(clusters, masked, errors=False).apply(clusters)
    whole = hp.resolution(three_planes.events, THREE_PLANES)
    by_steps = hp.resolution(placed, masked)
    assert (by_steps.estimator, by_steps.reduced_rms) == ("corrected", whole.reduced_rms)
    assert hp.resolution(placed[placed["size"] < 5], masked).estimator == "corrected"


def test_a_resynchronised_run_is_written_with_its_truth(tmp_path):
    events = hp.simulate(THREE_PLANES, 3000, seed=1)
    with io.NtupleWriter(tmp_path / "run.root", THREE_PLANES) as writer:
        writer.write(dataclasses.replace(events, hits=slipped(events.hits, 2, {1000: 2})))
    calibration = hp.calibrate(hp.cluster(events, THREE_PLANES), THREE_PLANES, errors=False)
    written = hp.jobs.reconstruct(
        tmp_path / "run.root", tmp_path / "out.root", calibration=calibration
    )
    assert "plane-slipped" in codes(written)
    assert hp.read(written.output).truth.tolist() == hp.read(tmp_path / "run.root").truth.tolist()


def test_a_finding_of_the_track_model_reaches_the_result(three_planes, monkeypatch):
    finding = Finding("alignment-not-converged", "warning", "The fit goes on changing.")

    def refined(triplets, positions):
        record(finding)
        return triplets

    monkeypatch.setattr(Triplets, "refined", refined)
    assert finding in hp.jobs.resolution(three_planes.file, THREE_PLANES, **COG).findings


def test_a_geometry_says_that_it_cannot_hold_intervals(telescope, tmp_path):
    written = hp.jobs.align(telescope.file, tmp_path / "aligned.geo", TELESCOPE, **COG)
    assert "run-not-repaired" in codes(written)


def test_track_gives_that_number_and_keeps_triggers_and_pixels(telescope, tmp_path):
    numbered = dataclasses.replace(
        telescope.events, trigger=7 + 3 * np.arange(len(telescope.events))
    )
    in_memory = hp.track(numbered, TELESCOPE, **COG)
    in_file = hp.read(hp.jobs.track(telescope.file, tmp_path / "t.root", TELESCOPE, **COG).output)
    assert np.array_equal(in_memory.trigger, numbered.trigger)
    assert dut_residual(in_memory) == dut_residual(in_file)
    # `analyse` leaves out the few tracks near the masked pixel.
    assert dut_residual(in_file) == pytest.approx(telescope.result.planes[DUT].residual_x, rel=5e-3)
    assert in_file.setup.alignment == in_memory.setup.alignment == telescope.result.setup.alignment
    # A single pixel's position is that pixel's centre, before the shift and after it.
    single = in_file.clusters[(in_file.clusters.plane == DUT) & (in_file.clusters.size_x == 1)]
    assert np.allclose(ak.flatten(single.x) % 25, 12.5)


def test_compare_and_scan_take_that_number(telescope):
    expected = telescope.result.planes[DUT]
    comparison = hp.jobs.compare(telescope.file, TELESCOPE, events=3000, **COG)
    assert comparison.differences["reduced_rms"].data == pytest.approx(
        expected.residual_x, rel=1e-3
    )
    scan = hp.jobs.scan(TELESCOPE, "beam.momentum", runs={5: telescope.file}, estimators=["cog"])
    assert scan.rows[0]["resolution"] == expected.resolution_x


def test_three_planes_give_one_number(three_planes):
    expected = three_planes.result
    clean = hp.resolution(halves(THREE_PLANES, 1, 0), THREE_PLANES, **COG)
    assert codes(expected).keys() >= REPAIRS
    assert expected.reduced_rms == pytest.approx(clean.reduced_rms, rel=0.02)

    masked = hp.mask_hot_pixels(three_planes.events, THREE_PLANES)
    clusters = hp.cluster(three_planes.events, masked)
    scan = hp.jobs.scan(
        THREE_PLANES, "beam.momentum", runs={5.2: three_planes.file}, estimators=["cog"]
    )
    comparison = hp.jobs.compare(three_planes.file, THREE_PLANES, events=3000, **COG)
    widths = [
        hp.resolution(three_planes.events, THREE_PLANES, **COG).reduced_rms,
        hp.resolution(clusters, masked).reduced_rms,
        hp.resolution(clusters, masked, alignment=hp.align(clusters, masked)).reduced_rms,
        scan.rows[0]["reduced_rms"],
        comparison.differences["reduced_rms"].data,
    ]
    assert widths == pytest.approx([expected.reduced_rms] * len(widths), rel=1e-6)


def test_three_planes_as_a_telescope_give_one_number(three_planes):
    analysed = hp.analyse(three_planes.events, THREE_PLANES, **COG)
    aligned = hp.align_telescope(three_planes.events, THREE_PLANES, **COG).setup
    assert aligned.planes[1].resolution_x == round(analysed.planes[1].resolution_x, 4)
    clean = hp.analyse(halves(THREE_PLANES, 1, 0), THREE_PLANES, **COG)
    assert analysed.planes[1].residual_x == pytest.approx(clean.planes[1].residual_x, rel=0.02)
    assert hp.track(three_planes.events, THREE_PLANES, **COG).setup == analysed.setup


def test_triplets_repair_a_shift_and_name_the_desynchronisation_that_they_cannot(three_planes):
    masked = hp.mask_hot_pixels(three_planes.events, THREE_PLANES)
    with collect(mute=True) as findings:
        hp.triplets(hp.cluster(three_planes.events, masked), masked)
    assert "run-not-repaired" in {finding.code for finding in findings}
    moved = hp.triplets(hp.cluster(halves(THREE_PLANES, 1, SHIFT), THREE_PLANES), THREE_PLANES)
    width = hp.reduced_rms(moved.residual).value
    assert width == pytest.approx(three_planes.result.reduced_rms, rel=0.02)


@pytest.mark.parametrize("job", [hp.jobs.reconstruct, hp.jobs.calibrate])
def test_the_other_jobs_repair_too(three_planes, job, tmp_path):
    written = job(three_planes.file, tmp_path / "out.root", THREE_PLANES, **COG)
    assert codes(written).keys() >= REPAIRS


def test_a_long_run_is_repaired_by_align_and_track(monkeypatch):
    """The sample has the first and the fifth of eight chunks, and the DUT moves in the seventh."""
    monkeypatch.setattr(source, "PART_EVENTS", 1000)
    monkeypatch.setattr(source, "SAMPLE_EVENTS", 2000)
    steady = halves(TELESCOPE, DUT, 0, seed=5)
    hits = ak.concatenate([steady, halves(TELESCOPE, DUT, SHIFT)])
    aligned = hp.align_telescope(hits, TELESCOPE, **COG).setup
    assert {entry.first_event for entry in aligned.alignment.intervals} == {0, 6000}
    tracked = hp.track(hits, TELESCOPE, **COG)
    assert len(tracked) == len(hits)
    expected = dut_residual(hp.track(steady, TELESCOPE, **COG))
    assert dut_residual(tracked) == pytest.approx(expected, rel=0.03)


@pytest.mark.parametrize("field", ["crossings", "both"])
def test_tracks_that_a_user_has_filtered_are_refused(field):
    tracked = hp.track(hp.simulate(TELESCOPE, 600, seed=1), TELESCOPE, **COG)
    good = tracked.tracks.chi2 < 8
    changes = {"crossings": tracked.crossings[good[tracked.crossings.track]]}
    if field == "both":
        changes["tracks"] = tracked.tracks[good]
    with pytest.raises(hp.InputError, match=r"cuts\.tracks"):
        hp.analyse(dataclasses.replace(tracked, **changes), TELESCOPE, **COG)
    assert hp.analyse(tracked, TELESCOPE, **COG).tracks == ak.count(good)


def test_ready_made_clusters_give_the_same_number_after_they_were_tracked(tmp_path):
    clusters = hp.cluster(hp.simulate(TELESCOPE, 1500, seed=1), TELESCOPE)
    ready_made = clusters[["plane", "x", "y", "size_x", "size_y", "charge"]]
    tracked = hp.track(ready_made, TELESCOPE)
    assert ak.any(tracked.clusters.x != tracked.clusters.x_cog)
    before = hp.analyse(ready_made, TELESCOPE, **COG).planes[DUT]
    assert hp.analyse(tracked, TELESCOPE, **COG).planes[DUT] == before
    with io.NtupleWriter(tmp_path / "clusters.root", TELESCOPE) as writer:
        writer.write(hp.read(ready_made, TELESCOPE))
    stored = hp.jobs.track(tmp_path / "clusters.root", tmp_path / "tracks.root").output
    again = hp.jobs.analyse(stored, **COG).planes[DUT]
    assert again.residual_x == pytest.approx(before.residual_x, rel=1e-4)


def test_stored_masks_and_alignment_give_the_same_figures(tmp_path):
    hits = halves(TELESCOPE.replace({"planes.2.offset_y": 400}), DUT, 0)
    hits = hits[(hits.plane != DUT) | (abs(hits.col - 160) > 1)]
    file = as_csv(hits, tmp_path / "run.csv")
    before = hp.analyse(hits, TELESCOPE, **COG).planes[DUT]
    assert before.efficiency_unmasked < before.efficiency - 0.01
    stored = hp.jobs.track(file, tmp_path / "tracks.root", TELESCOPE, **COG).output
    again = hp.jobs.analyse(stored, align=False, **COG).planes[DUT]
    assert again.efficiency_unmasked == pytest.approx(before.efficiency_unmasked, abs=1e-3)
    assert again.residual_x == pytest.approx(before.residual_x, rel=2e-3)


def measured_and_loaded(run, setup, method, file):
    """The run with its conditions as they are measured, and as they are loaded from a file."""
    executor = hp.jobs.Executor()
    given = source.RunInput.of_events(run.events, setup, executor)
    measured = prepare_run(given, Request(method, ["corrected"]), executor)
    conditions_file.save_conditions(measured.conditions, file)
    return measured, PreparedRun.of(given, conditions_file.load_conditions(file), executor)


def test_saved_conditions_give_the_same_results(telescope, three_planes, tmp_path):
    measured, loaded = measured_and_loaded(telescope, TELESCOPE, TRACKS, tmp_path / "seven.root")
    assert analysis_of(loaded).to_dict() == analysis_of(measured).to_dict()

    runs = measured_and_loaded(three_planes, THREE_PLANES, TRIPLETS, tmp_path / "three.root")
    then, now = (measure_triplets(run).results[0] for run in runs)
    assert now.to_dict() == then.to_dict()


@pytest.mark.parametrize(
    "record", [["subprocess", "Popen"], ["hepposition.testbeam.protocol", "Protocol"]]
)
def test_conditions_build_nothing_but_their_own_records(record, tmp_path):
    objects = {
        "package_version": hp.__version__,
        "conditions": json.dumps({"record": record, "fields": {}}),
    }
    io.write_objects(tmp_path / "other.root", objects, kind="conditions", version=1)
    with pytest.raises(hp.InputError, match=r"other\.root.*no part of run conditions"):
        conditions_file.load_conditions(tmp_path / "other.root")
