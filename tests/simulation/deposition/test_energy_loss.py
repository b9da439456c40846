import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from hepposition import Beam, InputError, Setup
from hepposition.simulation import (
    CollisionSpectrum,
    collision_spectrum,
    convolution,
    energy_loss_term,
    silicon,
    straggling,
)

# Path in µm: most probable loss and FWHM in eV, from an independent sum over Bichsel's table.
STRAGGLING = {
    10: (1850, 1750),
    20: (4100, 3320),
    50: (11_970, 7500),
    150: (40_290, 17_360),
    300: (84_560, 29_810),
}
EV_PER_UM = 232.9  # in 1 MeV cm²/g of silicon


@pytest.fixture(scope="module")
def own():
    return collision_spectrum(Beam(momentum=5))


def beam_of(particle, kinetic):
    mass = Beam(particle=particle).mass
    return Beam(particle=particle, momentum=math.sqrt(kinetic * (kinetic + 2 * mass)))


@pytest.mark.parametrize("path", STRAGGLING)
def test_straggling_with_bichsels_table(bichsel, path):
    loss = straggling(bichsel, path)
    assert (loss.most_probable, loss.fwhm) == pytest.approx(STRAGGLING[path], rel=0.01)
    assert bichsel.mean_free_path == pytest.approx(0.2602, rel=0.01)


@pytest.mark.parametrize("path", STRAGGLING)
def test_straggling_with_our_spectrum(own, path):
    loss = straggling(own, path)
    assert loss.most_probable == pytest.approx(
        STRAGGLING[path][0], rel=0.025 if path >= 150 else 0.05
    )
    assert loss.fwhm == pytest.approx(STRAGGLING[path][1], rel=0.05)
    assert own.mean_free_path == pytest.approx(0.2602, rel=0.07)


def test_the_loss_function_keeps_the_sum_rule_and_has_the_plasmon():
    # Only ε₂ is given the sum rule: for Im(−1/ε) it holds if Kramers-Kronig is done right.
    energy, epsilon = silicon.dielectric_function()
    loss = (-1 / epsilon).imag
    plasma = math.sqrt(2 / math.pi * np.trapezoid(energy * loss, energy))
    assert plasma == pytest.approx(31.05, rel=0.002)
    assert energy[loss.argmax()] == pytest.approx(16.7, rel=0.05)


@pytest.mark.parametrize(
    ("particle", "kinetic", "expected", "tolerance"),
    [
        # Collision stopping powers in MeV cm²/g from NIST's ESTAR and PSTAR.
        ("e-", 1e-4, 3.265, 0.01),
        ("e-", 1e-3, 1.507, 0.01),
        ("e-", 1.0, 2.099, 0.01),
        ("p", 0.01, 34.58, 0.03),
        ("p", 0.1, 5.836, 0.01),
        ("p", 2.0, 1.665, 0.01),
        ("p", 10.0, 1.830, 0.01),
    ],
)
def test_mean_loss(particle, kinetic, expected, tolerance):
    spectrum = collision_spectrum(beam_of(particle, kinetic))
    assert spectrum.stopping_power / EV_PER_UM == pytest.approx(expected, rel=tolerance)


def test_the_largest_transfer():
    # An electron gives at most half its energy, a positron all, a slow heavy particle 2mc²β²γ².
    assert collision_spectrum(beam_of("e-", 1)).energy[-1] == pytest.approx(0.5e9, rel=1e-5)
    assert collision_spectrum(beam_of("e+", 1)).energy[-1] == pytest.approx(1e9, rel=1e-5)
    proton = Beam(particle="p", momentum=0.938272 / 2)
    assert collision_spectrum(proton).energy[-1] == pytest.approx(2 * 511e3 / 4, rel=0.002)


def test_a_fast_positron_loses_less_by_the_known_constant():
    # In the stopping logarithm, Møller adds 1/8 and Bhabha 2 ln 2 − 23/12.
    electron, positron = (collision_spectrum(beam_of(name, 5)) for name in ("e-", "e+"))
    difference = (electron.stopping_power - positron.stopping_power) / (0.07652 * EV_PER_UM)
    assert difference == pytest.approx(1 / 8 - (2 * math.log(2) - 23 / 12), rel=0.01)


def test_collisions_scale_with_the_charge_squared():
    proton, alpha = (
        collision_spectrum(Beam(particle=name, momentum=3 * Beam(particle=name).mass))
        for name in ("p", "alpha")
    )
    assert proton.mean_free_path / alpha.mean_free_path == pytest.approx(4, rel=1e-3)


def test_the_models_limits_are_reported(findings_of):
    with pytest.raises(InputError, match="too slow"):
        collision_spectrum(beam_of("alpha", 0.0055))
    with pytest.raises(InputError, match=r"beam\.momentum"):
        collision_spectrum(Beam())
    lead = Beam(particle="Pb208", momentum=2000)
    assert list(findings_of(collision_spectrum, lead)) == ["highly-charged-ion"]


@pytest.mark.parametrize(
    "columns",
    [([1], [1]), ([1, 2], [1]), ([2, 1], [1, 1]), ([0, 1], [1, 1]), ([1, 2], [1, np.nan])],
)
def test_bad_columns_are_refused(columns):
    with pytest.raises(InputError, match="collision spectrum"):
        CollisionSpectrum(*columns)


def exponential_spectrum():
    """One collision a µm, with an exponential loss of mean 100 eV."""
    energy = np.geomspace(1e-3, 3000, 6000)
    return CollisionSpectrum(energy, energy**2 * np.exp(-energy / 100) * 100)


@pytest.mark.parametrize("n", [1, 2, 32, 1000])
def test_exponential_collisions_add_up_to_a_gamma_distribution(n):
    exact, loss = stats.gamma(n, scale=100), convolution(exponential_spectrum(), n)
    shares = np.array([0.01, 0.2, 0.5, 0.9, 0.999])
    assert loss.cdf(exact.ppf(shares)) == pytest.approx(shares, abs=1e-3)
    assert loss.pdf(exact.median()) == pytest.approx(exact.pdf(exact.median()), rel=0.005)
    assert loss.zero_probability == 0


@pytest.mark.parametrize("path", [0.05, 3, 200, 100_000])
def test_straggling_is_the_poisson_sum(path):
    loss = straggling(exponential_spectrum(), path)
    n = np.arange(1, 2 * path + 50)
    energy = loss.isf(np.array([0.9, 0.5, 0.04, 1e-4]))
    exact = stats.gamma.sf(energy[:, None], n, scale=100) @ stats.poisson.pmf(n, path)
    # Compared in standard deviations of a Gauss function, which treats peak and tail alike.
    assert stats.norm.ppf(loss.cdf(energy)) == pytest.approx(stats.norm.isf(exact), abs=0.01)
    assert loss.zero_probability == pytest.approx(math.exp(-path), rel=1e-3, abs=1e-12)


@pytest.mark.parametrize("path", [1, 10, 300])
def test_the_far_tail_is_that_of_one_collision(own, path):
    energy = np.array([1e7, 1e8, 1e9])
    assert 1 - straggling(own, path).cdf(energy) == pytest.approx(
        path * own.rate_above(energy), rel=0.02
    )


@given(st.floats(-2, 4), st.sampled_from([0.2, 1, 100]))
def test_straggling_keeps_the_mean_loss(log_path, momentum):
    spectrum = collision_spectrum(Beam(particle="p", momentum=momentum)).below(1e6)
    loss = straggling(spectrum, 10**log_path)
    assert (np.diff(loss.energy) > 0).all()
    mean = np.trapezoid(loss.survival, loss.energy)
    assert mean == pytest.approx(spectrum.stopping_power * 10**log_path, rel=0.003)


def test_samples_follow_the_distribution_with_its_spike(own):
    loss = straggling(own, 1)
    sample = loss.sample(200_000, 1)
    assert np.mean(sample == 0) == pytest.approx(math.exp(-1 / own.mean_free_path), rel=0.05)
    energy = np.array([20, 100, 1000, 10_000])
    assert (sample[:, None] <= energy).mean(axis=0) == pytest.approx(loss.cdf(energy), abs=0.004)


def test_the_energy_loss_term_at_45_degrees(bichsel):
    setup = Setup.load("pixel").replace({"beam.angle": 45})
    term = energy_loss_term(setup, 200_000, seed=1, spectrum=bichsel)
    # The independent implementation gives 7.7 µm, and 5.7 µm below twice 11 000 e / cos θ.
    assert term.shift_sin.std() == pytest.approx(7.7, rel=0.02)
    assert term.shift_sin[term.loss < 2 * 11_000 * 3.67 * 2**0.5].std() == pytest.approx(
        5.7, rel=0.02
    )
    assert term.shift_tan == pytest.approx(term.shift_sin * 2**0.5)
    assert np.median(term.loss) == pytest.approx(
        straggling(bichsel, 150 * 2**0.5).isf(0.5), rel=0.003
    )
