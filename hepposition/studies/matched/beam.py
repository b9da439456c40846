"""Measure a run's beam, and tune the simulated beam and planes to it."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import scipy

from hepposition.common.ragged import Array, Flat
from hepposition.detector import Setup
from hepposition.detector.geometry import placement
from hepposition.errors import InputError
from hepposition.testbeam.triplet.alignment import ALIGNED_KEYS, MIN_TRIPLETS
from hepposition.testbeam.triplet.frame import TripletFrame
from hepposition.testbeam.triplet.matching import match
from hepposition.testbeam.triplet.selection import TripletSelector

BEAM_KEYS = tuple(
    f"beam.{key}"
    for key in ("center_x", "center_y", "spot_x", "spot_y", "divergence", "tracks", "multiplicity")
)
# In degrees. A wider spread of slopes comes from wrong matches, and is no beam.
_MOST_DIVERGENCE = 10.0
# With fewer tracks per event, a Poisson distribution cannot be told from a fixed number.
_MANY_TRACKS = 1.3


@dataclass(frozen=True)
class MeasuredBeam:
    """The beam as triplets or tracks measure it, which includes resolution, scattering and cuts.

    Attributes
    ----------
    plane, centre, spot
        Where it is measured, and its mean and rms along that plane's own x and y, in µm.
    slope
        The rms slope along the measured direction, with its tails clipped, in degrees.
    tracks, tracks_variance
        Mean and variance of the number of triplets, in events that have any.
    """

    plane: int
    centre: Array
    spot: Array
    slope: float
    tracks: float
    tracks_variance: float

    @classmethod
    def of(cls, clusters: Flat, selector: TripletSelector) -> MeasuredBeam:
        setup, frame, windows = selector.setup, selector.frame, selector.automatic_windows
        index = selector.select(clusters).index
        if index.shape[1] < MIN_TRIPLETS:
            raise InputError(f"Only {index.shape[1]} triplets pass the cuts. Check [selection].")
        first = np.array([clusters["x_cog"][index[0]], clusters["y_cog"][index[0]]])
        steps = np.array(setup.sensor_of(frame.planes[0]).pitch)
        spot = np.sqrt(np.maximum(first.var(axis=1) - steps**2 / 12, 0))

        apart = frame.differences(frame.points(clusters, index, "_cog"))[2] - windows.centre[2]
        reach = 2 * max(windows.width[2], frame.pitch)
        secant = 1 / math.cos(math.radians((setup.beam.angle, setup.beam.angle_y)[frame.axis]))
        slope = math.degrees(apart.clip(-reach, reach).std() / (frame.length * secant))

        counts = np.unique(match(clusters, frame, windows).event, return_counts=True)[1]
        return cls(frame.planes[0], first.mean(axis=1), spot, slope, counts.mean(), counts.var())

    def first_guess(self, setup: Setup) -> Setup:
        """Return `setup` with the measured `BEAM_KEYS`: a start that `refined` improves."""
        rate, fraction = _poisson_mean(self.tracks), self.tracks % 1
        poisson, fixed = self.tracks * (1 + rate - self.tracks), fraction * (1 - fraction)
        varies = self.tracks > _MANY_TRACKS and self.tracks_variance > (poisson + fixed) / 2
        return self.aimed(setup).replace(
            {
                "beam.divergence": min(self.slope, _MOST_DIVERGENCE),
                "beam.tracks": rate if varies else float(self.tracks),
                "beam.multiplicity": "poisson" if varies else "fixed",
            }
        )

    def aimed(self, setup: Setup) -> Setup:
        """Return `setup` with its beam spot on the measured pixels of `plane`."""
        matrix, shift = placement(setup, self.plane)
        values = np.r_[matrix @ self.centre + shift, np.sqrt(matrix**2 @ self.spot**2)]
        return setup.replace(dict(zip(BEAM_KEYS, values.tolist(), strict=False)))

    def refined(self, setup: Setup, simulated: MeasuredBeam) -> Setup:
        """Return `setup` with divergence and tracks corrected for its simulation's mismatch."""
        beam = setup.beam
        variance = max(beam.divergence**2 + self.slope**2 - simulated.slope**2, 0)
        extra = (self.tracks - 1) / max(simulated.tracks - 1, 1e-9)
        floor = beam.multiplicity == "fixed"
        keys = {
            "beam.divergence": min(math.sqrt(variance), _MOST_DIVERGENCE),
            "beam.tracks": floor + (beam.tracks - floor) * float(np.clip(extra, 0.5, 2)),
        }
        return self.aimed(setup).replace(keys)

    def with_same_slope(self, setup: Setup, simulate: Callable[[Setup], MeasuredBeam]) -> Setup:
        """Return `setup` with the divergence at which its simulation has this slope.

        The slopes of a beam with slow particles have tails beyond the windows. Their variance
        then does not add as `refined` assumes, so the divergence is found numerically.
        """

        @cache
        def excess(divergence: float) -> float:
            return simulate(setup.replace({"beam.divergence": divergence})).slope - self.slope

        low, high = 0.0, min(self.slope, _MOST_DIVERGENCE)
        if excess(high) < 0:
            low, high = high, min(2 * high, _MOST_DIVERGENCE)
        if excess(low) * excess(high) < 0:
            found = scipy.optimize.brentq(excess, low, high, xtol=0.005 * self.slope)
        else:
            found = low if excess(low) >= 0 else high
        return setup.replace({"beam.divergence": found})


def _poisson_mean(mean: float) -> float:
    """Return λ of a Poisson distribution that has this mean without its zeros: λ / (1 − e^−λ)."""
    return float(mean + scipy.special.lambertw(-mean * math.exp(-mean)).real) if mean > 1 else 0.0


def repositioned(setup: Setup, found: Setup, wanted: Setup) -> Setup:
    """Return `setup` with planes moved, so that its alignment gives `wanted` and not `found`.

    An alignment is not the true geometry: it also holds the Lorentz shift, and what a beam's
    divergence leaves in the scales. Simulated as it is, it would have them twice.
    """
    changes = {}
    for index in TripletFrame.of(wanted).planes:
        true, got, aim = (each.planes[index] for each in (setup, found, wanted))
        for key in ALIGNED_KEYS:
            excess = getattr(got, key) - getattr(aim, key)
            changes[f"planes.{index}.{key}"] = getattr(true, key) - excess
    return setup.replace(changes)


def varied(setup: Setup, changes: dict[str, Any]) -> Setup:
    """Change keys as `setup.replace` does, but keep the beam on the same pixels at any angle."""
    new, offsets = setup.replace(changes), {}
    for index, plane in enumerate(new.planes):
        dx, dy = (placement(setup, index)[1] - placement(new, index)[1]).tolist()
        offsets[f"planes.{index}.offset_x"] = plane.offset_x + dx
        offsets[f"planes.{index}.offset_y"] = plane.offset_y + dy
    return new.replace(offsets)
