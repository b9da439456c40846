"""What multiple scattering adds to Δx_3M, from the set-up."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from hepposition.common.ragged import Array, Flat
from hepposition.detector import Beam, Plane, Setup
from hepposition.detector.geometry import incidence, path_to
from hepposition.detector.material import HIGHLAND_ACCURACY, between, scattering_angle
from hepposition.simulation import Simulator
from hepposition.simulation.beam.scattering import AIR, SILICON, moliere_angles
from hepposition.testbeam.tracking.tails import Tabulated
from hepposition.testbeam.triplet.frame import Frame
from hepposition.testbeam.widths import reduced_rms


class Scattering(NamedTuple):
    """What scattering adds in quadrature to the reduced rms of Δx_3M, in µm.

    `highland` and `whole` are uncertainties of its square: from the accuracy of Highland's
    formula, and from all that is open. `method` is "highland", "simulation" or "tracks".
    """

    value: float
    highland: float
    whole: float
    method: str


def expected_scattering(setup: Setup, rms: float, *, simulated: bool) -> Scattering | None:
    """Return the scattering that the set-up gives within a measured reduced `rms`, if it gives any.

    Beside its 11 %, Highland's formula leaves open what material its logarithm takes, and the tails
    that a real beam has.
    """
    if (value := scattering_within(setup, rms)) is None:
        return None
    highland = ((1 + HIGHLAND_ACCURACY) ** 2 - 1) * value**2
    if setup.telescope.scattering_tails or setup.telescope.bremsstrahlung:
        return Scattering(value, highland, highland, "simulation")
    if simulated:
        return Scattering(value, highland, highland, "highland")
    layers = between(setup, Frame.of(setup).planes)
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


def _with_tails(setup: Setup, rms: float, gaussian: float) -> float:
    """Return what Molière's scattering would add to Gaussian hits within this reduced rms, in µm.

    A layer adds χ_c² / χ_a² · (χ_a t K₁(χ_a t) − 1) to the characteristic function's logarithm.
    """
    scale, hits = max(rms, gaussian) or 1.0, max(rms**2 - gaussian**2, 0.01 * rms**2)
    t = Tabulated.frequencies(scale)
    logarithm = -hits * t**2 / 2
    for layer in between(setup, Frame.of(setup).planes):
        for place, material in layer.thin_layers if layer.material else ():
            strength, screening = moliere_angles(
                setup.beam, material, AIR if layer.length else SILICON
            )
            x = (math.sqrt(screening) * triplet_levers(setup, np.array(place)) * t).clip(1e-12)
            logarithm += strength / screening * (x * special.k1(x) - 1)
    return math.sqrt(max(Tabulated(logarithm, scale).reduced_rms()[0] ** 2 - hits, 0))


def triplet_levers(setup: Setup, places: Array) -> Array:
    """Return by how many µm a kink of 1 rad at these positions along the beam moves Δx_3M.

    That is (min(s, s_B) − s_A)(s_C − max(s, s_B)) / (s_C − s_A), and more in a turned plane. So
    the outer planes' own material does not count.
    """
    frame = Frame.of(setup)
    first, middle, last = (path_to(setup, plane) for plane in frame.planes)
    levers = (np.minimum(places, middle) - first) * (last - np.maximum(places, middle))
    stretch = math.hypot(1, incidence(setup, frame.planes[1])[frame.axis])
    return np.asarray(levers.clip(0) * stretch / frame.length)


def scattering_width(setup: Setup) -> float | None:
    """Return the rms that scattering adds to Δx_3M, in µm; None without momentum or material.

    Highland's logarithm takes all the material between the outer planes.
    """
    inner = between(setup, Frame.of(setup).planes)
    if setup.beam.momentum is None or not all(layer.is_given for layer in inner):
        return None
    places, materials = np.array([thin for layer in inner for thin in layer.thin_layers]).T
    angles = [scattering_angle(setup.beam, each, materials.sum()) for each in materials]
    return float(np.linalg.norm(angles * triplet_levers(setup, places)))


def scattering_within(setup: Setup, rms: float) -> float | None:
    """What scattering adds in quadrature to a measured reduced `rms`.

    That is `scattering_width`, unless the set-up has tails. How much of those lies within 6 rms
    depends on the rms, so simulated kinks are smeared until they have the measured one.
    """
    gaussian = scattering_width(setup)
    if gaussian is None or not (setup.telescope.scattering_tails or setup.telescope.bremsstrahlung):
        return gaussian
    kinks = _true_residuals(setup)
    noise = np.random.default_rng(0).standard_normal(len(kinks))
    if (alone := reduced_rms(kinks).value) >= rms:
        return alone
    hits = optimize.brentq(
        lambda width: reduced_rms(kinks + width * noise).value - rms, 0, 2 * rms, xtol=1e-3 * rms
    )
    return math.sqrt(max(rms**2 - hits**2, 0))


def _true_residuals(setup: Setup) -> Array:
    """Δx_3M of simulated tracks' true positions. Only beam and geometry are the set-up's."""
    pixel = Setup.load("pixel")
    keys = {"z", "tilt_x", "tilt_y", "rotation", "orientation", "orientation_mode", "material"}
    bare = Setup(
        name=setup.name,
        sensor=pixel.sensor.model_copy(update={"columns": 100_000, "rows": 25_000}),
        readout=pixel.readout,
        beam=Beam(**setup.beam.model_dump(include={"particle", "momentum", "angle", "angle_y"})),
        telescope=setup.telescope,
        planes=tuple(Plane(**plane.model_dump(include=keys)) for plane in setup.planes),
        selection=setup.selection.model_copy(update={"planes": Frame.of(setup).planes}),
    )
    truth, frame = Flat(Simulator(bare).run(0, 200_000, 2**63 + 2).truth), Frame.of(bare)
    whole = np.repeat(np.diff(truth.offsets) == len(bare.planes), np.diff(truth.offsets))
    index = np.array([np.flatnonzero(whole & (truth["plane"] == plane)) for plane in frame.planes])
    return frame.residuals(truth, index)
