"""The presets, and effects that are switched off."""

import math

import awkward as ak
import pytest

import hepposition as hp


@pytest.mark.parametrize(
    "changes",
    [
        {"sensor.delta_rays": True, "sensor.delta_cut": 100},
        {"sensor.carriers": "holes"},
        {"readout.crosstalk_odd": 0},
    ],
)
def test_an_effect_that_is_off_changes_nothing(run, changes):
    assert ak.array_equal(run("3master", changes, n=500).hits, run("3master", n=500).hits)


def test_the_full_preset_without_its_effects_is_the_papers_model(run):
    keys = ["sensor.delta_rays", "sensor.carrier_statistics", "telescope.air"]
    off = dict.fromkeys([*keys, "telescope.scattering_tails", "telescope.bremsstrahlung"], False)
    off["telescope.material"] = 0.015
    assert ak.array_equal(run("3master-full", off, n=500).hits, run("3master", n=500).hits)


def test_the_full_preset_has_the_measured_scattering_term_and_falls_short_of_the_width(run):
    def measured(changes):
        setup = hp.Setup.load("3master-full").replace(changes)
        return hp.resolution(hp.cluster(run("3master-full", changes, n=60_000).hits, setup), setup)

    full, bare = measured({}), measured({"telescope.material": 0, "telescope.air": False})
    # Published: 2.1 ± 0.2 µm. The material of `3master` would give 2.5 with tails and radiation.
    assert math.sqrt(full.resolution**2 - bare.resolution**2) == pytest.approx(2.1, abs=0.1)
    assert full.reduced_rms < 0.9 * 3.96
