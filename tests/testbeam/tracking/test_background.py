"""Alignment and track finding among noise hits and among other tracks, against injected truth."""

import numpy as np
import pytest
import toy_beam
from toy_beam import DUT, MIMOSA

import hepposition as hp


def assert_clean_result(result, run):
    """The run has one track per particle, and the DUT has its true figures."""
    dut = result.planes[DUT]
    assert result.tracks == pytest.approx(len(run.event), rel=0.01)
    assert dut.efficiency == pytest.approx(run.truth[DUT].efficiency, abs=0.003)
    for axis, name in enumerate("xy"):
        uncertainty = np.hypot(
            getattr(dut, f"resolution_{name}_error"), getattr(dut, f"resolution_{name}_systematic")
        )
        truth = run.truth[DUT].resolution(axis)
        assert abs(getattr(dut, f"resolution_{name}") - truth) < 2 * uncertainty < 0.05 * truth
    assert result.scattering_scale == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("noise_hits", [10, 20, 30, 100])
def test_noise_hits_leave_the_result_of_the_clean_run(noise_hits):
    planes = toy_beam.around(telescope=MIMOSA.but(noise_hits=noise_hits))
    run = toy_beam.make_run(planes, 1200, seed=noise_hits)
    assert_clean_result(hp.analyse(run.hits, run.setup, estimator="cog"), run)


def test_fifty_tracks_in_an_event_leave_the_result_of_the_clean_run():
    # The DUT's pixels are small, so that the clusters of two tracks seldom merge.
    dut = toy_beam.PIXELS.but(pitch=(25.0, 25.0), shape=(800, 400))
    run = toy_beam.make_run(toy_beam.around(dut), 60, tracks=50, spot=(3000, 1500))
    assert_clean_result(hp.analyse(run.hits, run.setup, estimator="cog"), run)
