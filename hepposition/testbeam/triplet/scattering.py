"""What multiple scattering adds to Δx_3M, from the set-up."""

from __future__ import annotations

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy

from hepposition import simulation
from hepposition.common.ragged import Array, Flat
from hepposition.detector import Beam, Plane, Setup
from hepposition.detector.geometry import incidence, path_to
from hepposition.detector.material import HIGHLAND_ACCURACY, between, scattering_angle
from hepposition.detector.setup import without_user_keys
from hepposition.simulation.beam.scattering import AIR, SILICON, moliere_angles
from hepposition.testbeam.tracking.tails import TabulatedDistributions
from hepposition.testbeam.triplet.acceptance import TripletAcceptance
from hepposition.testbeam.triplet.frame import TripletFrame
from hepposition.testbeam.widths import reduced_rms

# This many simulated tracks give the scattering to 0.2 %.
_TRACKS = 200_000
# If fewer of them pass the cuts, they do not give it.
_LEAST_TRACKS = 1000


class Scattering(NamedTuple):
    """What scattering adds in quadrature to the reduced rms of Δx_3M, in µm.

    Attributes
    ----------
    highland_uncertainty, total_uncertainty
        Uncertainties of its square, in µm²: from the accuracy of Highland's formula, and from all
        sources.
    method
        "highland", "simulation" or "tracks".
    kinks
        The simulated tracks' Δx_3M, if it comes from a simulation.
    """

    value: float
    highland_uncertainty: float
    total_uncertainty: float
    method: str
    kinks: Array | None = None

    def logarithm(self, t: Array) -> Array:
        """Return the logarithm of its characteristic function, at t in 1/µm."""
        if self.kinks is None:
            return np.asarray(-((self.value * t) ** 2) / 2)
        return np.asarray(np.log(np.cos(np.outer(t, self.kinks)).mean(axis=1).clip(1e-3)))


def expected_scattering(setup: Setup, rms: float, *, simulated: bool) -> Scattering | None:
    """Return the scattering that the set-up predicts within a measured reduced `rms`, if any.

    Highland's formula is accurate to 11 %. For measured data two more things are uncertain: which
    material enters its logarithm, and the tails of a real beam.
    """
    if (value := scattering_width(setup)) is None:
        return None
    if setup.telescope.scattering_tails or setup.telescope.bremsstrahlung:
        return _from_simulated(_true_tracks(setup).residuals, rms)
    highland = _highland_uncertainty(value)
    if simulated:
        return Scattering(value, highland, highland, "highland")
    layers = between(setup, TripletFrame.of(setup).planes)
    # This is the variance if the logarithm takes each layer's own material.
    layer_by_layer = 0.0
    for layer in layers:
        for place, material in layer.thin_layers:
            angle = scattering_angle(setup.beam, material, layer.material)
            layer_by_layer += float(angle * triplet_levers(setup, np.array(place))) ** 2
    from_tails = max(_with_tails(setup, rms, value) ** 2 - value**2, 0)
    total = highland + math.hypot(value**2 - layer_by_layer, from_tails)
    return Scattering(value, highland, total, "highland")


def after_cuts(
    known: Scattering, setup: Setup, rms: float, clusters: Flat, index: Array
) -> Scattering:
    """Return the expected scattering of those tracks that pass the same cuts as these triplets.

    A kink changes the slope too, so a cut on the slope narrows the scattering. With tails, a track
    that scatters much across the measured direction does so along it, and every cut counts.
    """
    if known.kinks is not None:
        passed = TripletAcceptance.of(clusters, index, setup).passes(_true_tracks(setup).points)
        return _from_simulated(known.kinks[passed], rms) if passed.sum() >= _LEAST_TRACKS else known
    if known.method == "tracks" or not (known.value and isinstance(setup.selection.slope, float)):
        return known
    cuts = TripletAcceptance.of(clusters, index, setup)
    step_rms = cuts.step_rms[0]
    if not step_rms:
        return known
    # The step is the last plane's position minus the first's. If it has the correlation ρ with
    # the kinks' Δx_3M, those lose ρ² times the share of variance that the cut takes from the step.
    places, angles = _kink_angles(setup)
    step_levers = (path_to(setup, cuts.frame.planes[2]) - places) * _tilt_factor(setup)
    covariance = angles**2 @ (triplet_levers(setup, places) * step_levers)
    correlation = min(covariance / known.value / step_rms, 1)
    low, high = (np.array([cuts.low[2], cuts.high[2]]) - cuts.step_mean[0]) / step_rms
    kept_of_step = scipy.stats.truncnorm.var(low, high) if high > low else 0
    kept = 1 - correlation**2 * (1 - kept_of_step)
    return known._replace(value=known.value * math.sqrt(kept))


def _highland_uncertainty(value: float) -> float:
    """Return the uncertainty in µm² of a scattering's square, from Highland's formula."""
    return ((1 + HIGHLAND_ACCURACY) ** 2 - 1) * value**2


def _with_tails(setup: Setup, rms: float, gaussian: float) -> float:
    """Return what Molière's scattering would add to Gaussian hits within this reduced rms, in µm.

    A layer adds χ_c² / χ_a² · (χ_a t K₁(χ_a t) − 1) to the characteristic function's logarithm.
    """
    scale = max(rms, gaussian) or 1.0
    hit_variance = max(rms**2 - gaussian**2, 0.01 * rms**2)
    t = TabulatedDistributions.frequencies(scale)
    logarithm = -hit_variance * t**2 / 2
    for layer in between(setup, TripletFrame.of(setup).planes):
        if not layer.material:
            continue
        medium = AIR if layer.length else SILICON
        for place, material in layer.thin_layers:
            strength, screening = moliere_angles(setup.beam, material, medium)
            x = (math.sqrt(screening) * triplet_levers(setup, np.array(place)) * t).clip(1e-12)
            logarithm += strength / screening * (x * scipy.special.k1(x) - 1)
    with_tails = TabulatedDistributions(logarithm, scale).reduced_rms()[0]
    return math.sqrt(max(with_tails**2 - hit_variance, 0))


def triplet_levers(setup: Setup, places: Array) -> Array:
    """Return by how many µm a kink of 1 rad at these positions along the beam moves Δx_3M.

    That is (min(s, s_B) − s_A)(s_C − max(s, s_B)) / (s_C − s_A), and more in a turned plane. So
    the outer planes' own material does not count.
    """
    frame = TripletFrame.of(setup)
    first, middle, last = (path_to(setup, plane) for plane in frame.planes)
    levers = (np.minimum(places, middle) - first) * (last - np.maximum(places, middle))
    return np.asarray(levers.clip(0) * _tilt_factor(setup) / frame.length)


def _tilt_factor(setup: Setup) -> float:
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


def _from_simulated(kinks: Array, rms: float) -> Scattering:
    """Return what these simulated Δx_3M add in quadrature to a measured reduced `rms`.

    How much of their tails lies within 6 rms depends on the rms, so they are smeared until they
    have the measured one.
    """
    noise = np.random.default_rng(0).standard_normal(len(kinks))
    if (value := reduced_rms(kinks).value) < rms:
        hits = scipy.optimize.brentq(
            lambda width: reduced_rms(kinks + width * noise).value - rms,
            0,
            2 * rms,
            xtol=1e-3 * rms,
        )
        value = math.sqrt(max(rms**2 - hits**2, 0))
    return Scattering(
        value, _highland_uncertainty(value), _highland_uncertainty(value), "simulation", kinks
    )


class _TrueTracks(NamedTuple):
    """Simulated tracks' true (u, v) as `TripletFrame.points`, and their Δx_3M, in µm."""

    points: Array
    residuals: Array


def _true_tracks(setup: Setup) -> _TrueTracks:
    """Return tracks that are simulated with the set-up's beam and geometry, and huge sensors."""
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
def _simulated(setup_json: str) -> _TrueTracks:
    """Return `_true_tracks`, which all estimators of a run share."""
    bare = Setup.model_validate_json(setup_json)
    truth = Flat(simulation.Simulator(without_user_keys(bare)).run(0, _TRACKS, 2**63 + 2).truth)
    frame = TripletFrame.of(bare)
    crossings = np.diff(truth.offsets)
    in_all_planes = np.repeat(crossings == len(bare.planes), crossings)
    index = np.array(
        [np.flatnonzero(in_all_planes & (truth["plane"] == plane)) for plane in frame.planes]
    )
    points = frame.points(truth, index)
    residuals = frame.residuals(truth, index)
    return _TrueTracks(points - points[1], residuals - np.median(residuals))
