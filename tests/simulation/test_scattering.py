import math

import awkward as ak
import numpy as np
import pytest
from scipy import integrate, special

from hepposition import AnalysisWarning

WIDE = {"sensor.columns": 10**6, "sensor.rows": 10**6, "beam.angle": 0, "beam.divergence": 0}
GAP, MOMENTUM = 20_000, 5600


def highland(material):
    return 13.6 / MOMENTUM * math.sqrt(material) * (1 + 0.038 * math.log(material))


@pytest.fixture
def positions(run):
    """x and y of the tracks, as `[direction, plane, event]`."""

    def simulate(changes, n=50_000):
        truth = ak.to_numpy(run("3master", WIDE | changes, n).truth)
        return np.array([truth["x"].T, truth["y"].T])

    return simulate


def kink(positions):
    return np.diff(positions, 2, axis=1)[:, 0] / GAP


@pytest.mark.parametrize(("material", "expected"), [(0.015, 0.015), (None, 150 / 93_700)])
def test_highlands_angle(positions, material, expected):
    x, y = kink(positions({"telescope.material": material}))
    assert (x.std(), y.std()) == pytest.approx((highland(expected),) * 2, rel=0.012)


def test_a_turned_plane_is_thicker_and_stretches_x(positions):
    x, y = kink(positions({"beam.angle": 60}))
    assert (x.std(), y.std()) == pytest.approx((2 * highland(0.03), highland(0.03)), rel=0.012)


def test_air_scatters_evenly_along_each_gap(positions):
    tracks = positions({"telescope.material": 0, "telescope.air": True})
    # The logarithm takes both gaps, and each has half of the variance.
    angle = highland(2 * GAP / 303.9e6) / math.sqrt(2)
    assert np.diff(tracks, axis=1)[:, 0].std() == pytest.approx(
        GAP * angle / math.sqrt(3), rel=0.012
    )
    assert kink(tracks).std() == pytest.approx(angle * math.sqrt(2 / 3), rel=0.012)


def moliere_beyond(angle, material):
    """The share beyond ± `angle`, from the characteristic function of screened scattering."""
    strength = 0.157 * 14 * 15 * material * 21.82 / 28.0855 / MOMENTUM**2
    screening = 2.007e-5 * 14 ** (2 / 3) * (1 + 3.34 * (14 / 137.036) ** 2) / MOMENTUM**2
    b = np.linspace(1e-3, 8, 20_000) / math.sqrt(strength)
    t = b * math.sqrt(screening)
    transform = np.exp(-strength / screening * (1 - t * special.k1(t)))
    integrand = np.append(angle, transform * np.sin(b * angle) / b)
    return 1 - 2 / math.pi * integrate.trapezoid(integrand, np.append(0, b))


@pytest.mark.parametrize("material", [0.001, 0.015])
def test_tails_follow_moliere(positions, material):
    changes = {"telescope.scattering_tails": True, "telescope.material": material}
    angles = abs(kink(positions(changes, 200_000))).ravel()
    for widths in (0.5, 1, 2, 3, 5, 10):
        expected = moliere_beyond(widths * highland(material), material)
        error = math.sqrt(expected / 200_000)
        assert np.mean(angles > widths * highland(material)) == pytest.approx(
            expected, abs=4 * error
        )
    # Highland's formula describes the central 98 % within 11 %; that of a Gauss has 0.935 σ.
    core = angles[angles < np.quantile(angles, 0.98)]
    assert math.sqrt(np.mean(core**2)) / 0.935 == pytest.approx(highland(material), rel=0.11)


def test_bremsstrahlung_softens_electrons_by_the_bethe_heitler_spectrum(positions):
    # The same draws with and without: the ratio of the kinks in the thin plane is p₀/p.
    changes = {"planes.0.material": 0.02, "planes.1.material": 1e-6}
    radiating = changes | {"telescope.bremsstrahlung": True}
    kept = kink(positions(changes, 100_000))[0] / kink(positions(radiating, 100_000))[0]
    for share in (0.1, 0.5, 0.9):
        photons = 0.02 * integrate.quad(lambda y: (4 / 3 - 4 / 3 * y + y * y) / y, share, 1)[0]
        assert np.mean(1 - kept > share) == pytest.approx(photons, abs=4 * math.sqrt(photons / 1e5))
    pions = {"beam.particle": "pion"}
    with pytest.warns(AnalysisWarning, match="bremsstrahlung is ignored"):
        of_pions = positions(radiating | pions, 1000)
    assert (of_pions == positions(changes | pions, 1000)).all()


@pytest.mark.parametrize("material", [0.05, 0.5])
def test_material_upstream_softens_the_beam_as_a_thick_radiator(positions, material):
    # The same draws with and without: the ratio of the slopes is p₀/p, and so is that of the kinks.
    plain = {"beam.divergence": "0.1 mrad", "planes.0.material": 0, "planes.1.material": 1e-3}
    hard, soft = positions(plain), positions(plain | {"beam.upstream_material": material})
    kept = np.diff(hard, axis=1)[0, 0] / np.diff(soft, axis=1)[0, 0]
    assert np.median(abs(kink(hard) / kink(soft) / kept - 1)) < 1e-3
    assert (soft[:, 0] == hard[:, 0]).all()
    # Photons are a Poisson process in ln p, so ⟨(p/p₀)ⁿ⟩ = exp(−∫ (1 − (1 − y)ⁿ) dN). From y = 0
    # the integral is x/X₀ times 1 and 55/36; photons below y = 0.01 are left out.
    for power, whole in ((1, 1), (2, 55 / 36)):
        expected = math.exp(-material * (whole - power * 0.01 * 4 / 3))
        error = np.std(kept**power) / math.sqrt(len(kept))
        assert np.mean(kept**power) == pytest.approx(expected, abs=4 * error)


def test_material_upstream_leaves_heavy_particles_alone(positions):
    pions = {"beam.particle": "pion", "beam.divergence": "1 mrad"}
    with pytest.warns(AnalysisWarning, match="upstream_material is ignored"):
        behind = positions(pions | {"beam.upstream_material": 0.5}, 1000)
    assert (behind == positions(pions, 1000)).all()
