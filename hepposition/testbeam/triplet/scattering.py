"""What multiple scattering adds to Δx_3M, from the set-up."""

from __future__ import annotations

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from hepposition import simulation
from hepposition.common.ragged import Array, Flat
from hepposition.common.scipy import optimize, special, stats
from hepposition.detector import Beam, Plane, Setup
from hepposition.detector.geometry import incidence, path_to
from hepposition.detector.material import HIGHLAND_ACCURACY, between, scattering_angle
from hepposition.simulation.beam.scattering import AIR, SILICON, moliere_angles
from hepposition.testbeam.tracking.tails import TabulatedDistributions
from hepposition.testbeam.triplet.acceptance import TripletAcceptance
from hepposition.testbeam.triplet.frame import TripletFrame
from hepposition.testbeam.widths import reduced_rms

# So many simulated tracks give the scattering to 0.2 %, and fewer than so many do not give it.
_TRACKS, _LEAST_TRACKS = 200_000, 1000


class Scattering(NamedTuple):
    """What scattering adds in quadrature to the reduced rms of Δx_3M, in µm.

    `highland` and `whole` are uncertainties of its square: from the accuracy of Highland's
    formula, and from all that is open. `method` is "highland", "simulation" or "tracks".
    `kinks` are the simulated tracks' Δx_3M, if it is from those.
    """

    value: float
    highland: float
    whole: float
    method: str
    kinks: Array | None = None

    def logarithm(self, t: Array) -> Array:
        """Return the logarithm of its characteristic function, at t in 1/µm."""
        if self.kinks is None:
            return np.asarray(-((self.value * t) ** 2) / 2)
        return np.asarray(np.log(np.cos(np.outer(t, self.kinks)).mean(axis=1).clip(1e-3)))


def expected_scattering(setup: Setup, rms: float, *, simulated: bool) -> Scattering | None:
    """Return the scattering that the set-up gives within a measured reduced `rms`, if it gives any.

    Beside its 11 %, Highland's formula leaves open what material its logarithm takes, and the tails
    that a real beam has.
    """
    if (value := scattering_width(setup)) is None:
        return None
    if setup.telescope.scattering_tails or setup.telescope.bremsstrahlung:
        return _of_kinks(_true_tracks(setup)[1], rms)
    highland = _highland_doubt(value)
    if simulated:
        return Scattering(value, highland, highland, "highland")
    layers = between(setup, TripletFrame.of(setup).planes)
    apart = sum(
        (
            scattering_angle(setup.beam, material, layer.material)
            * triplet_levers(setup, np.array(place))
        )
        ** 2
        for layer in layers
        for place, material in layer.thin_layers
    )
    tails = max(_with_tails(setup, rms, value) ** 2 - value**2, 0)
    return Scattering(value, highland, highland + math.hypot(value**2 - apart, tails), "highland")


def after_cuts(
    known: Scattering, setup: Setup, rms: float, clusters: Flat, index: Array
) -> Scattering:
    """Return the expected scattering of those tracks that pass the same cuts as these triplets.

    A kink changes the slope too, so a cut on the slope narrows the scattering. With tails, a track
    that scatters much across the measured direction does so along it, and every cut counts.
    """
    if known.kinks is not None:
        passed = TripletAcceptance.of(clusters, index, setup).passes(_true_tracks(setup)[0])
        return _of_kinks(known.kinks[passed], rms) if passed.sum() >= _LEAST_TRACKS else known
    if known.method == "tracks" or not (known.value and isinstance(setup.selection.slope, float)):
        return known
    cuts, (places, angles) = TripletAcceptance.of(clusters, index, setup), _kink_angles(setup)
    if not (width := cuts.step_rms[0]):
        return known
    # Gaussian kinks lose the share ρ² of what the cut takes from the variance of the slope.
    to_last = (path_to(setup, cuts.frame.planes[2]) - places) * _stretch(setup)
    correlation = min(
        angles**2 @ (triplet_levers(setup, places) * to_last) / known.value / width, 1
    )
    ends = (np.array([cuts.low[2], cuts.high[2]]) - cuts.step_mean[0]) / width
    kept = 1 - correlation**2 * (1 - (stats.truncnorm.var(*ends) if ends[1] > ends[0] else 0))
    return known._replace(value=known.value * math.sqrt(kept))


def _highland_doubt(value: float) -> float:
    """Return the uncertainty in µm² of a scattering's square, from Highland's formula."""
    return ((1 + HIGHLAND_ACCURACY) ** 2 - 1) * value**2


def _with_tails(setup: Setup, rms: float, gaussian: float) -> float:
    """Return what Molière's scattering would add to Gaussian hits within this reduced rms, in µm.

    A layer adds χ_c² / χ_a² · (χ_a t K₁(χ_a t) − 1) to the characteristic function's logarithm.
    """
    scale, hits = max(rms, gaussian) or 1.0, max(rms**2 - gaussian**2, 0.01 * rms**2)
    t = TabulatedDistributions.frequencies(scale)
    logarithm = -hits * t**2 / 2
    for layer in between(setup, TripletFrame.of(setup).planes):
        for place, material in layer.thin_layers if layer.material else ():
            strength, screening = moliere_angles(
                setup.beam, material, AIR if layer.length else SILICON
            )
            x = (math.sqrt(screening) * triplet_levers(setup, np.array(place)) * t).clip(1e-12)
            logarithm += strength / screening * (x * special.k1(x) - 1)
    return math.sqrt(max(TabulatedDistributions(logarithm, scale).reduced_rms()[0] ** 2 - hits, 0))


def triplet_levers(setup: Setup, places: Array) -> Array:
    """Return by how many µm a kink of 1 rad at these positions along the beam moves Δx_3M.

    That is (min(s, s_B) − s_A)(s_C − max(s, s_B)) / (s_C − s_A), and more in a turned plane. So
    the outer planes' own material does not count.
    """
    frame = TripletFrame.of(setup)
    first, middle, last = (path_to(setup, plane) for plane in frame.planes)
    levers = (np.minimum(places, middle) - first) * (last - np.maximum(places, middle))
    return np.asarray(levers.clip(0) * _stretch(setup) / frame.length)


def _stretch(setup: Setup) -> float:
    """Return how much longer a step across the beam is in the turned middle plane."""
    frame = TripletFrame.of(setup)
    return math.hypot(1, incidence(setup, frame.planes[1])[frame.axis])


def scattering_width(setup: Setup) -> float | None:
    """Return the rms that scattering adds to Δx_3M, in µm; None without momentum or material.

    Highland's logarithm takes all the material between the outer planes.
    """
    inner = between(setup, TripletFrame.of(setup).planes)
    if setup.beam.momentum is None or not all(layer.is_given for layer in inner):
        return None
    places, angles = _kink_angles(setup)
    return float(np.linalg.norm(angles * triplet_levers(setup, places)))


def _kink_angles(setup: Setup) -> tuple[Array, Array]:
    """Return the thin layers between the outer planes: their places in µm and angles in rad."""
    inner = between(setup, TripletFrame.of(setup).planes)
    places, materials = np.array([thin for layer in inner for thin in layer.thin_layers]).T
    angles = [scattering_angle(setup.beam, each, materials.sum()) for each in materials]
    return places, np.array(angles)


def _of_kinks(kinks: Array, rms: float) -> Scattering:
    """Return what these simulated Δx_3M add in quadrature to a measured reduced `rms`.

    How much of their tails lies within 6 rms depends on the rms, so they are smeared until they
    have the measured one.
    """
    noise = np.random.default_rng(0).standard_normal(len(kinks))
    if (value := reduced_rms(kinks).value) < rms:
        hits = optimize.brentq(
            lambda width: reduced_rms(kinks + width * noise).value - rms,
            0,
            2 * rms,
            xtol=1e-3 * rms,
        )
        value = math.sqrt(max(rms**2 - hits**2, 0))
    return Scattering(value, _highland_doubt(value), _highland_doubt(value), "simulation", kinks)


def _true_tracks(setup: Setup) -> tuple[Array, Array]:
    """Return simulated tracks' true (u, v) as `TripletFrame.points`, and their Δx_3M, in µm.

    Only beam and geometry are the set-up's.
    """
    pixel = Setup.load("pixel")
    keys = {"z", "tilt_x", "tilt_y", "rotation", "orientation", "orientation_mode", "material"}
    bare = Setup(
        name=setup.name,
        sensor=pixel.sensor.model_copy(update={"columns": 100_000, "rows": 25_000}),
        readout=pixel.readout,
        beam=Beam(**setup.beam.model_dump(include={"particle", "momentum", "angle", "angle_y"})),
        telescope=setup.telescope,
        planes=tuple(Plane(**plane.model_dump(include=keys)) for plane in setup.planes),
        selection=setup.selection.model_copy(update={"planes": TripletFrame.of(setup).planes}),
    )
    return _simulated(bare.model_dump_json())


@lru_cache(maxsize=1)
def _simulated(setup_json: str) -> tuple[Array, Array]:
    """Return `_true_tracks`, which all estimators of a run share."""
    bare = Setup.model_validate_json(setup_json)
    truth, frame = (
        Flat(simulation.Simulator(bare).run(0, _TRACKS, 2**63 + 2).truth),
        TripletFrame.of(bare),
    )
    whole = np.repeat(np.diff(truth.offsets) == len(bare.planes), np.diff(truth.offsets))
    index = np.array([np.flatnonzero(whole & (truth["plane"] == plane)) for plane in frame.planes])
    points, residuals = frame.points(truth, index), frame.residuals(truth, index)
    return points - points[1], residuals - np.median(residuals)
