"""Checks whether a triplet's three planes are equal, in the set-up and in their clusters."""

from __future__ import annotations

import math

import numpy as np

from hepposition.common.ragged import Array, Flat
from hepposition.detector import Setup
from hepposition.detector.geometry import incidence
from hepposition.reconstruction.grid import DIRECTIONS, Grid
from hepposition.testbeam.triplet.frame import TripletFrame

# Planes within this share in pitch and so many degrees in angle count as equal: mounting and
# alignment leave such differences.
_EQUAL_PITCH = 0.02
_EQUAL_ANGLE = 2
# Assemblies of one design differ by up to this fraction in thickness, threshold, noise or bias.
_EQUAL_KEY = 0.05
# These keys do not change a resolution, or are compared along the measured direction.
_OTHER_KEYS = {"pitch_x", "pitch_y", "columns", "rows", "slices", "pattern"}
_OTHER_KEYS |= {"wide_columns", "wide_rows"}
# A threshold that takes this share off the cluster size changes a resolution by about a tenth.
_EQUAL_SIZE = 0.04
# Calibrated planes agree within this share in charge.
_EQUAL_CHARGE = 0.1
# The Fourier amplitudes of equal planes' in-pixel positions agree within this. They run from 0 for
# perfect charge sharing to 1 for a binary read-out.
_EQUAL_SHARING = 0.15
# A difference counts from so many standard deviations.
_SIGNIFICANT = 5
# So many triplets show any difference that matters.
_MAX_TRIPLETS = 50_000
# Sizes and charges are limited to this quantile, so that a few δ-electrons do not decide.
_BULK = 0.95
# A beam with a smaller rms, in pitches, hits a different part of the pixel in each plane, so that
# equal planes differ in cluster size and charge sharing.
_MIN_SPOT = 0.6
CHARGE = "cluster charge"


def setup_differences(setup: Setup) -> list[str]:
    """Return the properties in which the three planes differ, such as "sensor.fluence"."""
    frame = TripletFrame.of(setup)
    slopes = [
        incidence(setup, plane)[frame.local_axis(role)] for role, plane in enumerate(frame.planes)
    ]
    differs = {
        "pitch": np.ptp(frame.pitches[:, 0]) > _EQUAL_PITCH * frame.pitch,
        "angle": np.ptp(np.degrees(np.arctan(np.abs(slopes)))) > _EQUAL_ANGLE,
        "role": len({setup.planes[plane].role for plane in frame.planes}) > 1,
    }
    for section, of_plane in (("sensor", setup.sensor_of), ("readout", setup.readout_of)):
        keys = [dict(of_plane(plane)) for plane in frame.planes]
        for key in (key for key in keys[0] if key not in _OTHER_KEYS):
            differs[f"{section}.{key}"] = not _agree([each[key] for each in keys])
    return [name for name, found in differs.items() if found]


def _agree(values: list[object]) -> bool:
    numbers = [value for value in values if isinstance(value, float)]
    if len(numbers) == len(values):
        return bool(np.ptp(numbers) <= _EQUAL_KEY * np.abs(numbers).max())
    return all(value == values[0] for value in values)


def cluster_differences(
    clusters: Flat, index: Array, frame: TripletFrame, grid: Grid
) -> dict[str, Array]:
    """Return what differs between the planes' clusters in these triplets, with each plane's mean.

    Charge sharing is the first two Fourier amplitudes of the centre of gravity within the pixel.
    It reveals a binary or coarse read-out even if the clusters have the same size.
    """
    index = index[:, :: index.shape[1] // _MAX_TRIPLETS + 1]
    count = index.shape[1]
    if count < 2:
        return {}
    found = {}
    sizes = []
    phases = []
    for role, plane in enumerate(frame.planes):
        axis = frame.local_axis(role)
        name = DIRECTIONS[axis]
        sizes.append(clusters[f"size_{name}"][index[role]])
        phases.append(2 * np.pi * grid.index(clusters[f"{name}_cog"][index[role]], plane, axis))
    for name, values, tolerance in (
        ("cluster size", np.array(sizes, float), _EQUAL_SIZE),
        (CHARGE, clusters["charge"][index].astype(float), _EQUAL_CHARGE),
    ):
        bulk = np.minimum(values, np.quantile(values, _BULK, axis=1).max())
        means = bulk.mean(axis=1)
        error = math.sqrt(2 * bulk.var(axis=1).max() / count)
        if np.ptp(means) > max(tolerance * means.mean(), _SIGNIFICANT * error):
            found[name] = means
    for harmonic in (1, 2):
        amplitudes = abs(np.exp(1j * harmonic * np.array(phases)).mean(axis=1))
        if np.ptp(amplitudes) > max(_EQUAL_SHARING, _SIGNIFICANT * math.sqrt(2 / count)):
            found["charge sharing"] = amplitudes
    if np.std(phases, axis=1).min() < 2 * np.pi * _MIN_SPOT:
        return {name: means for name, means in found.items() if name == CHARGE}
    return found


def outer_resolutions(setup: Setup, frame: TripletFrame) -> dict[str, float | None]:
    """Return the outer planes' keys for the resolution along u, with their values in µm."""
    found = {}
    for role in (0, 2):
        plane = frame.planes[role]
        key = f"resolution_{DIRECTIONS[frame.local_axis(role)]}"
        found[f"planes.{plane}.{key}"] = getattr(setup.planes[plane], key)
    return found


def outer_errors(setup: Setup, frame: TripletFrame) -> Array | None:
    """Return the rms in µm that each outer plane adds to Δx_3M, if the set-up gives both."""
    given = list(outer_resolutions(setup, frame).values())
    if None in given:
        return None
    along = abs(frame.matrix[::2, 0]).max(axis=1)
    return np.asarray(np.array(given) * along * frame.residual_weights[::2])
