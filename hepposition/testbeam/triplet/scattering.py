"""What multiple scattering adds to Δx_3M, from the set-up."""

from __future__ import annotations

import math

import numpy as np
from scipy import optimize

from hepposition.common.ragged import Array, Flat
from hepposition.detector import Beam, Plane, Setup
from hepposition.detector.geometry import incidence, path_to
from hepposition.detector.material import between, scattering_angle
from hepposition.simulation import Simulator
from hepposition.testbeam.triplet.frame import Frame
from hepposition.testbeam.widths import reduced_rms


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
