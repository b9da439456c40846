"""Alignment and track finding among noise hits and among other tracks, against injected truth."""

from collections import Counter

import awkward as ak
import numpy as np
import pytest
import telescopes
import toy_beam
from handmade import by_code, finds
from scipy.spatial import KDTree
from toy_beam import DUT, MIMOSA

import hepposition as hp
from hepposition.testbeam.tracking.fakes import is_fake


def assert_clean_result(result, run):
    """The run has one track per particle, and the DUT has its true figures."""
    dut = result.planes[DUT]
    assert result.tracks == pytest.approx(len(run.event), rel=0.01)
    assert result.fake_track_share < 0.002
    assert dut.efficiency == pytest.approx(run.truth[DUT].efficiency, abs=0.003)
    for axis, name in enumerate("xy"):
        uncertainty = np.hypot(
            getattr(dut, f"resolution_{name}_error"), getattr(dut, f"resolution_{name}_systematic")
        )
        truth = run.truth[DUT].resolution(axis)
        assert abs(getattr(dut, f"resolution_{name}") - truth) < 3 * uncertainty < 0.08 * truth
    assert result.scattering_scale == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("noise_hits", [10, 20, 30, 100])
def test_noise_hits_leave_the_result_of_the_clean_run(noise_hits):
    planes = toy_beam.around(telescope=MIMOSA.but(noise_hits=noise_hits))
    run = toy_beam.make_run(planes, 800, seed=noise_hits)
    assert_clean_result(hp.analyse(run.hits, run.setup, estimator="cog"), run)


def test_fifty_tracks_in_an_event_leave_the_result_of_the_clean_run():
    run = toy_beam.make_run(toy_beam.around(), 60, tracks=50)
    assert_clean_result(hp.analyse(run.hits, run.setup, estimator="cog"), run)


@pytest.mark.filterwarnings("ignore::hepposition.errors.AnalysisWarning")
def test_a_particle_without_a_track_does_not_lend_its_hit_to_a_neighbour():
    dut = toy_beam.PIXELS.but(efficiency=0.5)
    run = toy_beam.make_run(toy_beam.around(dut), 800, tracks=8, spot=(200, 200))
    table = hp.analyse(run.hits, run.setup, estimator="cog").track_table()
    rows = table[table.in_residuals]
    truth = run.truth[DUT]
    # The third coordinate keeps the events apart.
    particles = KDTree(np.column_stack([truth.position, 1e6 * run.event]))
    _, particle = particles.query(np.column_stack([rows.x, rows.y, 1e6 * rows.event]))
    was_missed = np.isnan(truth.error[particle, 0])
    # About 1 % of the rows have a lost particle in their window that fires the DUT. Only a pair
    # that is merged in nearly all planes cannot be seen.
    assert len(rows) > 1000
    assert was_missed.mean() < 0.005


def has_majority(particles):
    """Whether more than half of a track's clusters are from one particle. Noise is None."""
    counts = Counter(particle for particle in particles if particle is not None)
    return 2 * max(counts.values(), default=0) > len(particles)


def real_and_fake(run, setup):
    """The numbers of real and of fake tracks that are found. A cluster is known by its x."""
    particle, plane = np.nonzero(run.seen)
    particle_at = dict(zip((run.true + run.errors)[particle, plane, 0], particle, strict=True))
    events = hp.track(run.clusters, setup, estimator="cog")
    cluster = events.crossings.cluster
    x = ak.flatten(ak.fill_none(events.clusters.x[ak.mask(cluster, cluster >= 0)], np.nan))
    in_telescope = [plane.role == "telescope" for plane in setup.planes]
    tracks = x.to_numpy().reshape(-1, len(in_telescope))[:, in_telescope]
    real = sum(has_majority([particle_at.get(x) for x in row[np.isfinite(row)]]) for row in tracks)
    return real, len(tracks) - real


@pytest.mark.filterwarnings("ignore::hepposition.errors.AnalysisWarning")
@pytest.mark.parametrize("seed", range(4))
def test_drawn_telescopes_find_their_tracks_and_few_fakes(seed):
    random = np.random.default_rng(seed)
    planes = int(random.integers(5, 9))
    setup = telescopes.layout(np.cumsum(random.uniform(20, 100, planes)), duts=())
    # The noise is shaped like the beam, where it is densest: 1 per mm².
    crowd = {"events": 40, "tracks": 50} if seed % 2 else {"events": 800, "noise": 25}
    run = telescopes.run(
        setup,
        kink=10 ** random.uniform(-5.5, -4),
        efficiency=random.uniform(0.93, 1, planes),
        tails=True,
        seed=seed,
        **crowd,
    )
    real, fake = real_and_fake(run, setup)
    findable = np.count_nonzero(run.seen.sum(axis=1) >= planes - (1 if planes == 5 else 2))
    assert real > 0.98 * findable
    assert fake < 0.01 * real


@pytest.mark.filterwarnings("ignore::hepposition.errors.AnalysisWarning")
def test_three_planes_report_the_fakes_that_they_have():
    setup = telescopes.layout((0, 100, 150, 200), duts=(2,))
    run = telescopes.run(setup, 3000, noise=20, kink=2e-4)
    real, fake = real_and_fake(run, setup)
    result = hp.analyse(run.clusters, setup, estimator="cog")
    # The true number fluctuates as much as the measured one.
    tolerance = 3 * np.sqrt(2) * result.fake_track_share_error
    assert abs(result.fake_track_share - fake / (real + fake)) < tolerance < fake / (real + fake)
    assert "fake-tracks" in by_code(result)


def test_a_fake_is_a_track_without_a_majority():
    origins = np.random.default_rng(0).integers(-1, 3, (2000, 6))
    origins = origins[(origins >= 0).any(axis=1)]
    expected = [not has_majority(row[row >= 0].tolist()) for row in origins]
    assert is_fake(origins).tolist() == expected


def test_a_mirrored_and_displaced_plane_is_placed_among_noise():
    nominal = telescopes.layout((0, 30, 60, 90, 120), duts=())
    true = nominal.replace({"planes.2.orientation": [0, 180, 1], "planes.2.offset_y": 1500})
    with finds("plane-mirrored") as found:
        result = hp.align_telescope(
            telescopes.run(true, 800, noise=15).clusters, nominal, estimator="cog"
        )
    assert [finding.plane for finding in found] == [2]
    assert result.setup.planes[2].offset_y == pytest.approx(1500, abs=5)
    assert result.tracks == pytest.approx(800, rel=0.01)


@pytest.mark.parametrize("tracks", [300, 2100])
def test_a_run_that_is_flooded_throughout_is_refused(tracks):
    setup = telescopes.layout()
    run = telescopes.run(setup, 4, tracks=tracks, spot=30, divergence=1e-4)
    with pytest.raises(hp.InputError, match="events that were tried are flooded"):
        hp.analyse(run.clusters, setup, estimator="cog")


@pytest.mark.parametrize(("planes", "duts"), [(60, ()), (70, range(3, 67))])
def test_too_many_planes_are_refused(planes, duts):
    setup = telescopes.layout(10 * np.arange(planes), duts)
    with pytest.raises(hp.InputError, match="at most 24 telescope planes and 64 planes in all"):
        hp.analyse(telescopes.run(setup, 50).clusters, setup, estimator="cog")
