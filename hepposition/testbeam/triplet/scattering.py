"""What multiple scattering adds to Δx_3M, from the set-up."""

from __future__ import annotations

import itertools
import math

import numpy as np
from scipy import optimize

from hepposition.common.ragged import Array, Flat
from hepposition.detector import Beam, Plane, Setup
from hepposition.detector.geometry import incidence, path_to
from hepposition.detector.material import X0_AIR, material_of, scattering_angle
from hepposition.detector.setup import z_order
from hepposition.simulation import Simulator
from hepposition.testbeam.triplet.frame import Frame
from hepposition.testbeam.widths import reduced_rms

# The accuracy of Highland's formula, as the Particle Data Group states it.
HIGHLAND_ACCURACY = 0.11


def scattering_width(setup: Setup) -> float | None:
    """The rms that scattering adds to Δx_3M, in µm; None without momentum or material.

    A kink at s moves the residual by its angle times (min(s, s_B) − s_A)(s_C − max(s, s_B)) /
    (s_C − s_A). So the outer planes' own material does not count.
    """
    frame, order = Frame.of(setup), z_order(setup)
    span = order[order.index(frame.planes[0]) : order.index(frame.planes[2]) + 1]
    materials = [material_of(setup, plane) for plane in span[1:-1]]
    if setup.beam.momentum is None or None in materials:
        return None
    first, middle, last = (path_to(setup, plane) for plane in frame.planes)
    places = [path_to(setup, plane) for plane in span]
    levers = [(min(s, middle) - first) * (last - max(s, middle)) / frame.length for s in places]
    variance = sum(
        (scattering_angle(setup.beam, material or 0) * lever) ** 2
        for material, lever in zip(materials, levers[1:-1], strict=True)
    )
    if setup.telescope.air:
        for gap, (a, b) in zip(np.diff(places), itertools.pairwise(levers), strict=True):
            variance += (
                scattering_angle(setup.beam, gap / X0_AIR) ** 2 * (a * a + a * b + b * b) / 3
            )
    return math.sqrt(variance) * math.hypot(1, incidence(setup, frame.planes[1])[frame.axis])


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
    keys = {"z", "tilt_x", "tilt_y", "rotation", "material"}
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
