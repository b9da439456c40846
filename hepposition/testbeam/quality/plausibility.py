"""Compare a result with what its clusters can achieve, and the clusters with the set-up."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from hepposition.common.ragged import Array, Flat
from hepposition.detector import Setup
from hepposition.detector.geometry import pixels_crossed
from hepposition.detector.setup import plane_label
from hepposition.findings import Finding
from hepposition.reconstruction.grid import DIRECTIONS
from hepposition.testbeam.quality import findings as kinds
from hepposition.testbeam.widths import robust_width

# A resolution may exceed that of the cluster's middle by this factor, for δ-electrons and noise.
_MARGIN = 1.5
# Shared charge places a hit within about this share of its cluster's length.
_SHARING = 0.07
# Fewer clusters say too little about their shape, or about a spectrum.
FEWEST = 200
# With fewer different charges, a read-out counts as binary.
_FEWEST_CHARGES = 16
# Another order of the planes is believed if it leaves under this share of the width.
_STRAIGHTER = 0.7
# Discrete residuals can have a core of no width, so a pull counts as at least this.
_LEAST_PULL = 0.5
# Charge spreads alike along x and y. The set-up is doubted if the two differ by this share of the
# larger pitch, and so many times less with the pitches exchanged.
_UNLIKE_SPREAD = 0.15
_BETTER = 3
# Counters of fewer bits are meant to end within the spectrum.
_COUNTER_BITS = range(6, 13)
# The ends of a spectrum are this share of its range. It wraps if each has this share of the hits.
_END_OF_RANGE = 1 / 32
_LEAST_SHARE_AT_END = 0.001
_FEWEST_AT_END = 20
# So many hits show the shape of a spectrum.
_MOST_HITS = 200_000


def check_resolution(
    setup: Setup, plane: int, axis: int, resolution: float, size: float, *, scattering: bool = False
) -> Iterator[Finding]:
    """Compare a resolution in µm with that of the middle of clusters of this mean size.

    Each end of a cluster is known to a pixel, and only a long one is likely to lose some. If the
    resolution includes `scattering`, any position within the cluster is allowed. A cluster that is
    shorter than the track's path is a piece of it, and is no more precise than the whole.
    """
    size = max(size, pixels_crossed(setup, plane)[axis])
    pixels = size if scattering else max(size / 2, 1)
    limit = setup.sensor_of(plane).pitch[axis] * pixels / math.sqrt(12)
    if resolution > _MARGIN * limit:
        check = "Unless that is scattering, check" if scattering else "Check"
        text = (
            f"Along {DIRECTIONS[axis]}, {plane_label(setup, plane)} has a resolution of "
            f"{resolution:.3g} µm, but its clusters would give {limit:.3g} µm without their "
            f"charges. {check} the planes' order, z, pitches and synchronisation, and whether they "
            "move during the run."
        )
        yield kinds.BEYOND_CLUSTERS(text, plane=plane, resolution=resolution, limit=limit)


def achievable(clusters: Flat, chosen: Array, axis: int, pitch: float) -> float:
    """Estimate the resolution in µm that the chosen clusters give, with their charges if any."""
    if len(np.unique(clusters["charge"][chosen])) < _FEWEST_CHARGES:
        return pitch / math.sqrt(12)
    size = clusters[f"size_{DIRECTIONS[axis]}"][chosen]
    single_share = float(np.mean(size == 1))
    # Single-pixel clusters come from that share of the pitch, and are spread evenly over it.
    of_single = single_share**3 / 12
    of_larger = (1 - single_share) * (_SHARING * size.mean()) ** 2
    return pitch * math.sqrt(of_single + of_larger)


def check_order(
    setup: Setup, planes: Sequence[int], z: Array, positions: Array, achievable_errors: Array
) -> Iterator[Finding]:
    """Report two planes that give straighter tracks in each other's place.

    `positions[plane, track]` are aligned, and `achievable_errors` are each plane's, in µm. A poor
    plane in a parallel beam fits better at an end too, so residuals are compared with those errors.
    """
    if positions.shape[1] < FEWEST:
        return
    # Neighbours are the likely case. The mirror image of three planes has the same residual.
    farthest = 1 if len(planes) == 3 else 2
    swapped_pulls = {}
    for first, second in itertools.combinations(range(len(planes)), 2):
        if second - first <= farthest:
            order = np.arange(len(planes))
            order[[first, second]] = second, first
            pull = _mean_pull(z, positions[order], achievable_errors[order])
            swapped_pulls[planes[first], planes[second]] = pull
    given_pull = _mean_pull(z, positions, achievable_errors)
    pair = min(swapped_pulls, key=swapped_pulls.__getitem__)
    if given_pull > 1 and swapped_pulls[pair] < _STRAIGHTER * given_pull:
        ratio = swapped_pulls[pair] / given_pull
        first, second = pair
        text = (
            f"The residuals shrink to {ratio:.0%} with {plane_label(setup, first)} and "
            f"{plane_label(setup, second)} in each other's place. The planes are probably "
            "swapped: check their z, and their order in the input."
        )
        yield kinds.PLANES_SWAPPED(text, plane=first, planes=list(pair), ratio=ratio)


def _mean_pull(z: Array, positions: Array, errors: Array) -> float:
    """Return the geometric mean of the triplet residuals' widths, each over its expectation.

    A swap changes about three triplets, so with more the product is still taken to the power 1/3.
    """
    pulls = []
    for first in range(len(z) - 2):
        triplet = slice(first, first + 3)
        weight = (z[first + 1] - z[first]) / (z[first + 2] - z[first])
        factors = np.array([1 - weight, -1, weight])
        expected = float(np.linalg.norm(factors * errors[triplet]))
        _, width = robust_width(factors @ positions[triplet])
        pulls.append(max(width / expected, _LEAST_PULL))
    return float(math.prod(pulls) ** (1 / min(len(pulls), 3)))


def check_shapes(setup: Setup, clusters: Flat, chosen: Mapping[int, Array]) -> Iterator[Finding]:
    """Compare the sizes of the clusters `chosen[plane]` with the tracks' paths along x and y."""
    for plane, index in chosen.items():
        sensor = setup.sensor_of(plane)
        if not sensor.thickness or 1 in sensor.shape or len(index) < FEWEST:
            continue
        path = pixels_crossed(setup, plane) * sensor.pitch
        sizes = np.array([clusters[f"size_{name}"][index].mean() for name in DIRECTIONS])
        # What the path leaves of a cluster's length is the spread of its charge.
        mismatch = np.ptp((sizes - 1) * sensor.pitch - path)
        mismatch_if_exchanged = np.ptp((sizes - 1) * sensor.pitch[::-1] - path)
        limit = max(_UNLIKE_SPREAD * max(sensor.pitch), _BETTER * mismatch_if_exchanged)
        long_axis = int(np.argmax(sensor.pitch))
        if sizes[long_axis] > sizes[1 - long_axis] and mismatch > limit:
            size_x, size_y = sizes
            text = (
                f"Clusters in {plane_label(setup, plane)} are {size_x:.2f} by {size_y:.2f} "
                f"pixels, which fits pitches of {sensor.pitch_y:g} by {sensor.pitch_x:g} µm and "
                "not the set-up's. Check whether pitch_x and pitch_y are exchanged, and the angle."
            )
            yield kinds.PITCHES_EXCHANGED(text, plane=plane, size_x=size_x, size_y=size_y)
            return


def check_charges(setup: Setup, hits: Flat) -> Iterator[Finding]:
    """Report each plane whose charges wrap around at the end of a counter's range."""
    step = len(hits) // _MOST_HITS + 1
    planes = hits["plane"][::step]
    charges = hits["charge"][::step]
    for plane in range(len(setup.planes)):
        bits = _bits_of_wrapping_counter(charges[(planes == plane) & np.isfinite(charges)])
        if bits and not setup.readout_of(plane).binary:
            text = (
                f"The charges in {plane_label(setup, plane)} fill all {2**bits} codes of "
                f"{bits} bits, and do not fall off at the top. Larger ones probably wrap around "
                "to small ones, which spoils the positions. Decode the overflow."
            )
            yield kinds.CHARGE_WRAPS(text, plane=plane, bits=bits)


def _bits_of_wrapping_counter(charges: Array) -> int | None:
    """Return the bits of a counter whose spectrum fills it and goes on from top to foot."""
    values, counts = np.unique(charges, return_counts=True)
    if len(values) < 2 ** (_COUNTER_BITS.start - 1):
        return None
    codes = (values - values[0]) / np.diff(values).min()
    last_code = codes[-1]
    # Hits of charge 0 may have been left out, so the range may be one code short.
    bits = next((n for n in _COUNTER_BITS if 2**n - 2.5 < last_code < 2**n - 0.5), None)
    if bits is None:
        return None
    codes_at_end = _END_OF_RANGE * 2**bits
    at_foot = counts[codes < codes_at_end].sum()
    at_top = counts[:-1][codes[:-1] >= last_code - codes_at_end].sum()
    # A counter that saturates has far more hits in its last code than in each one before.
    saturates = counts[-1] > 3 * at_top / codes_at_end + 10
    fewest = max(_LEAST_SHARE_AT_END * counts.sum(), _FEWEST_AT_END)
    return bits if min(at_top, 3 * at_foot) > fewest and not saturates else None
