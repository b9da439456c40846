import awkward as ak
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from hepposition import InputError, Setup
from hepposition.simulation import Simulator, digitise

COLS, ROWS = 320, 78


def read(charges, seed=1, **readout):
    """The hit charges, 0 for none, of noise-free `charges[event, col, row]`."""
    charges = np.asarray(charges, np.float32)
    event, col, row = np.indices(charges.shape).reshape(3, len(charges), -1)
    signals = ak.zip({"plane": 0 * col, "col": col, "row": row, "charge": charges[event, col, row]})
    keys = {f"readout.{name}": value for name, value in ({"noise": 0} | readout).items()}
    hits = digitise(signals, Setup.load("pixel").replace(keys), seed=seed)
    flat, result = ak.to_numpy(ak.flatten(hits)), np.zeros((len(charges), COLS, ROWS))
    result[np.repeat(np.arange(len(hits)), ak.num(hits)), flat["col"], flat["row"]] = flat["charge"]
    return result


def everywhere(charge, events=1):
    return np.full((events, COLS, ROWS), charge)


def test_noise_is_gaussian_and_independent():
    noise = read(everywhere(5000, 8), noise=275) - 5000
    assert stats.kstest(noise.ravel() / 275, "norm").pvalue > 0.001
    for axis in range(3):
        assert abs(np.mean(noise * np.roll(noise, 1, axis))) < 0.01 * 275**2


@pytest.mark.filterwarnings("ignore::hepposition.errors.AnalysisWarning")
@pytest.mark.parametrize(("charge", "gain"), [(0, 1), (150, 1), (700, 1), (0, 0.6), (0, 2)])
def test_the_share_above_threshold(charge, gain):
    fired = np.count_nonzero(read(everywhere(charge, 20), noise=275, gain=gain))
    expected = 20 * COLS * ROWS * stats.norm.sf(660 / gain, charge, 275)
    assert abs(fired - expected) < 4 * expected**0.5


@pytest.mark.filterwarnings("ignore::hepposition.errors.AnalysisWarning")
@given(st.floats(0, 1500), st.sampled_from([0, 0.2]))
def test_a_higher_threshold_only_removes_hits(threshold, spread):
    charges = np.linspace(0, 1000, 1200).reshape(1, 40, 30)
    low = read(charges, noise=275, threshold=0, gain_spread=spread)
    high = read(charges, noise=275, threshold=threshold, gain_spread=spread)
    assert (high == np.where(low > threshold, low, 0)).all()


@pytest.mark.parametrize("gain", [0.004, 1, 2])
def test_a_threshold_within_the_noise_is_warned_of(run, findings_of, gain):
    signals = run("3master", n=5).signals
    own = {"planes.2.readout.gain": gain, "planes.2.readout.noise": 300}
    safe, low = (
        Setup.load("3master").replace(own | {"planes.2.readout.threshold": sigmas * 300 * gain})
        for sigmas in (2.01, 1.99)
    )
    for use in (Simulator, lambda setup: digitise(signals, setup, seed=1)):
        use(safe)
        found = findings_of(use, low)["threshold-in-noise"]
        assert (found.plane, found.figures["lowest_threshold"]) == (2, pytest.approx(600 * gain))
    Simulator(Setup.load("toy").replace({"readout.threshold": 0}))


def test_gain_scales_the_hit_charge():
    plain = read(everywhere(5000), noise=275)
    assert np.allclose(read(everywhere(5000), noise=275, gain=0.5), plain / 2)


def test_crosstalk_by_direction_and_parity():
    charges = np.zeros((3, 8, 8))
    charges[0, 2, 2] = charges[1, 3, 3] = charges[2, 0, 0] = 1000
    couplings = {"crosstalk": 0.1, "crosstalk_odd": 0.03, "crosstalk_y": 0.02, "crosstalk_y_odd": 0}
    hits = read(charges, threshold=0, **couplings)
    assert hits[0, 1:4, 1:4] == pytest.approx(np.array([[0, 30, 0], [0, 850, 20], [0, 100, 0]]))
    assert hits[1, 2:5, 2:5] == pytest.approx(np.array([[0, 100, 0], [20, 850, 0], [0, 30, 0]]))
    # At the corner there are only two neighbours to give to.
    assert hits[2, :2, :2] == pytest.approx(np.array([[880, 20], [100, 0]]))


def test_crosstalk_keeps_a_tracks_charge_and_widens_it(run, total):
    ideal = {"readout.noise": 0, "readout.threshold": 0}
    plain, coupled = run("pixel", ideal), run("pixel", ideal | {"readout.crosstalk": 0.05})
    assert total(coupled.hits) == pytest.approx(total(plain.hits), rel=1e-3)
    before, after = (ak.var(e.hits.col * 1.0, e.hits.charge, axis=1) for e in (plain, coupled))
    assert ak.mean(after - before) == pytest.approx(2 * 0.05, rel=0.01)


def test_gains_are_fixed_for_each_pixel():
    gains = read(everywhere(1e4, 2), gain_spread=0.08) / 1e4
    assert (gains.mean(), gains.std()) == pytest.approx((1, 0.08), abs=0.002)
    assert (gains[1] == gains[0]).all()
    assert (read(everywhere(1e4), seed=2, gain_spread=0.08) / 1e4 == gains[0]).all()
    other = read(everywhere(1e4), gain_spread=0.08, pattern=1)
    assert abs(np.corrcoef(other.ravel(), gains[0].ravel())[0, 1]) < 0.03


def test_thresholds_are_fixed_for_each_pixel():
    fired = read(everywhere(610, 2), threshold_spread=50) > 0
    assert fired.mean() == pytest.approx(stats.norm.cdf(-1), abs=0.008)
    assert (fired[0] == fired[1]).all()


def test_dead_pixels_never_fire():
    fired = read(everywhere(1e4, 2), dead_pixels=0.1, noise=275, noise_hits=0.2) > 0
    assert fired.mean() == pytest.approx(0.9, abs=0.007)
    assert (fired[0] == fired[1]).all()


def test_noise_hits_fall_anywhere_with_the_given_probability():
    hits = read(np.full((30, 1, 1), 5000), noise=100, noise_hits=0.1)
    assert (abs(hits[:, 0, 0] - 5000) < 500).all()
    assert (hits > 0).mean() == pytest.approx(0.1, rel=0.015)
    assert (hits[:, -1] > 0).mean() == pytest.approx(0.1, rel=0.25)
    assert np.median(hits[hits > 0]) == pytest.approx(
        stats.truncnorm.median(6.6, np.inf) * 100, abs=1
    )


def test_the_adc():
    charges = np.array([600, 700, 1000, 1999, 2000, 3500, 1e6]).reshape(1, -1, 1)
    edges = [1000, 2000, "3 ke"]
    assert list(read(charges, adc_edges=edges)[0, :7, 0]) == [0, 1500, 1500, 1500, 2500, 3000, 3000]
    coded = read(charges / 2, gain=2, adc_edges=edges, adc_values=[15, 30, 60])
    assert list(coded[0, :7, 0]) == [0, 15, 15, 15, 30, 60, 60]
    assert list(read(charges, binary=True)[0, :7, 0]) == [0, 1, 1, 1, 1, 1, 1]


@pytest.mark.parametrize(
    ("readout", "message"),
    [
        ({"adc_edges": [2, 1]}, "must rise"),
        ({"adc_edges": [1, 2], "adc_values": [1]}, "one of each"),
        ({"crosstalk": 0.3, "crosstalk_y": 0.3}, "more than 1"),
    ],
)
def test_inconsistent_keys_are_refused(readout, message):
    with pytest.raises(InputError, match=message):
        read(everywhere(0), **readout)
