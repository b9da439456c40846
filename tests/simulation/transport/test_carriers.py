"""Carrier statistics."""

import awkward as ak
import numpy as np
import pytest


@pytest.mark.parametrize("thickness", [3, 150])
def test_carriers_are_whole_with_fano_and_binomial_variance(run, total, thickness):
    changes = {"sensor.thickness": thickness, "sensor.pitch_x": 4, "sensor.columns": 4000}
    mean = run("pixel", changes).signals
    counted = run("pixel", changes | {"sensor.carrier_statistics": True}).signals
    assert ak.all(counted.charge % 1 == 0)
    pairs = total(mean)
    many = pairs > 50
    assert np.var(((total(counted) - pairs) / pairs**0.5)[many]) == pytest.approx(0.115, rel=0.05)

    mean, counted = mean.charge[many], counted.charge[many]
    share = mean / pairs[many]
    variance = ak.flatten(mean * (1 - share) + 0.115 * mean * share)
    mean, counted = ak.flatten(mean), ak.flatten(counted)
    for low, high in ((0.1, 2), (2, 10), (10, 30), (30, 1e4)):
        chosen = (mean > low) & (mean < high)
        pulls = ak.to_numpy((counted - mean)[chosen] / variance[chosen] ** 0.5)
        assert abs(pulls.mean()) < 4 / len(pulls) ** 0.5
        assert pulls.var() == pytest.approx(1, abs=8 / len(pulls) ** 0.5 + 0.01)
