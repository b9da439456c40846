"""The presets, and effects that are switched off."""

import awkward as ak
import pytest

import hepposition as hp


@pytest.mark.parametrize(
    "changes",
    [
        {"sensor.delta_cut": "50 keV"},
        {"sensor.delta_rays": True, "sensor.delta_cut": 100},
        {"sensor.carriers": "holes"},
        {"readout.pattern": 7},
        {"readout.crosstalk_odd": 0},
    ],
)
def test_an_effect_that_is_off_changes_nothing(run, changes):
    assert ak.array_equal(run("3master", changes, n=500).hits, run("3master", n=500).hits)


def test_the_full_preset_without_its_effects_is_the_papers_model(run):
    keys = ["sensor.delta_rays", "sensor.carrier_statistics", "telescope.air"]
    off = dict.fromkeys([*keys, "telescope.scattering_tails", "telescope.bremsstrahlung"], False)
    assert ak.array_equal(run("3master-full", off, n=500).hits, run("3master", n=500).hits)


def test_the_full_preset_gives_the_measured_widths(run):
    setup = hp.Setup.load("3master-full")
    result = hp.resolution(hp.cluster(run("3master-full", n=100_000).hits, setup), setup)
    assert result.reduced_rms == pytest.approx(3.96, rel=0.05)
    assert hp.reduced_rms(result.residuals, cut=3).value == pytest.approx(3.41, rel=0.05)
