"""A result is held against what its clusters could give, and the clusters against the set-up."""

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
# Another order of the planes is believed if it leaves under this share of the width.
_STRAIGHTER = 0.7
# Charge spreads alike along x and y. The set-up is doubted if the two differ by this share of the
# larger pitch, and so many times less with the pitches exchanged.
_UNLIKE_SPREAD, _BETTER = 0.15, 3
# Counters of fewer bits are meant to end within the spectrum.
_COUNTER_BITS = range(6, 13)
# The ends of a spectrum are this share of its range. It wraps if each has this share of the hits.
_END, _AT_END = 1 / 32, 0.001
_MOST_HITS = 200_000


def check_resolution(
    setup: Setup, plane: int, axis: int, resolution: float, size: float, *, scattering: bool = False
) -> Iterator[Finding]:
    """Hold a resolution in µm against that of the middle of clusters of this mean size.

    Each end of a cluster is known to a pixel, and only a long one is likely to lose some. If the
    resolution includes `scattering`, any position within the cluster is allowed. A cluster that is
    shorter than the track's path is a piece of it, and tells no more than the whole would.
    """
    size = max(size, pixels_crossed(setup, plane)[axis])
    pixels = size if scattering else max(size / 2, 1)
    limit = setup.sensor_of(plane).pitch[axis] * pixels / math.sqrt(12)
    if resolution > _MARGIN * limit:
        text = (
            f"Along {DIRECTIONS[axis]}, {plane_label(setup, plane)} has a resolution of "
            f"{resolution:.3g} µm, but its clusters would give {limit:.3g} µm without their "
            f"charges. {'Unless that is scattering, check' if scattering else 'Check'} the planes' "
            "order, z, pitches and synchronisation, and whether they move during the run."
        )
        yield kinds.BEYOND_CLUSTERS(text, plane=plane, resolution=resolution, limit=limit)


def achievable(clusters: Flat, own: Array, axis: int, pitch: float) -> float:
    """Return about the resolution in µm that these clusters give, with their charges if any."""
    size, charge = clusters[f"size_{DIRECTIONS[axis]}"][own], clusters["charge"][own]
    if len(np.unique(charge)) < 2**4:
        return pitch / math.sqrt(12)
    single = float(np.mean(size == 1))
    return pitch * math.sqrt(single**3 / 12 + (1 - single) * (_SHARING * size.mean()) ** 2)


def check_order(
    setup: Setup, planes: Sequence[int], z: Array, places: Array, errors: Array
) -> Iterator[Finding]:
    """Try each two planes in each other's place.

    `places[plane, track]` are aligned positions, and `errors` what each plane's clusters could
    give, in µm. A poor plane in a parallel beam fits better at an end too, so those set the scale.
    """
    if places.shape[1] < FEWEST:
        return

    def width(order: Array) -> float:
        """Return the geometric mean of the neighbours' residuals, each over its expectation."""
        pulls = []
        for at in range(len(order) - 2):
            weight = (z[at + 1] - z[at]) / (z[at + 2] - z[at])
            factors, three = np.array([1 - weight, -1, weight]), order[at : at + 3]
            expected = float(np.linalg.norm(factors * errors[three]))
            # Discrete residuals can have a core of no width.
            pulls.append(max(robust_width(factors @ places[three])[1] / expected, 0.5))
        return math.prod(pulls) ** (1 / min(len(pulls), 3))

    given, tried = np.arange(len(planes)), {}
    for first, second in itertools.combinations(range(len(planes)), 2):
        # The mirror image of three planes has the same residual, and neighbours are the likely
        # case.
        if second - first <= (1 if len(planes) == 3 else 2):
            order = given.copy()
            order[[first, second]] = second, first
            tried[planes[first], planes[second]] = width(order)
    best, now = min(tried, key=tried.__getitem__), width(given)
    if now > 1 and tried[best] < _STRAIGHTER * now:
        ratio = tried[best] / now
        text = (
            f"The residuals shrink to {ratio:.0%} with {plane_label(setup, best[0])} and "
            f"{plane_label(setup, best[1])} in each other's place. The planes are probably "
            "swapped: check their z, and their order in the input."
        )
        yield kinds.PLANES_SWAPPED(text, plane=best[0], planes=list(best), ratio=ratio)


def check_shapes(setup: Setup, clusters: Flat, own: Mapping[int, Array]) -> Iterator[Finding]:
    """Compare the clusters `own[plane]` along x and y with what the tracks cross there."""
    for plane, index in own.items():
        sensor = setup.sensor_of(plane)
        if not sensor.thickness or 1 in sensor.shape or len(index) < FEWEST:
            continue
        crossed = pixels_crossed(setup, plane) * sensor.pitch
        sizes = np.array([clusters[f"size_{name}"][index].mean() for name in DIRECTIONS])
        given, exchanged = (
            np.ptp((sizes - 1) * pitch - crossed) for pitch in (sensor.pitch, sensor.pitch[::-1])
        )
        longer = int(np.argmax(sensor.pitch))
        is_odd = sizes[longer] > sizes[1 - longer]
        if is_odd and given > max(_UNLIKE_SPREAD * max(sensor.pitch), _BETTER * exchanged):
            text = (
                f"Clusters in {plane_label(setup, plane)} are {sizes[0]:.2f} by {sizes[1]:.2f} "
                f"pixels, which fits pitches of {sensor.pitch[1]:g} by {sensor.pitch[0]:g} µm and "
                "not the set-up's. Check whether pitch_x and pitch_y are exchanged, and the angle."
            )
            yield kinds.PITCHES_EXCHANGED(text, plane=plane, size_x=sizes[0], size_y=sizes[1])
            return


def check_charges(setup: Setup, hits: Flat) -> Iterator[Finding]:
    """Report a spectrum that fills all codes of a counter, and goes on from its top to its foot."""
    step = len(hits) // _MOST_HITS + 1
    planes, charges = hits["plane"][::step], hits["charge"][::step]
    for plane in range(len(setup.planes)):
        values, counts = np.unique(
            charges[(planes == plane) & np.isfinite(charges)], return_counts=True
        )
        if len(values) < 2 ** (_COUNTER_BITS[0] - 1) or setup.readout_of(plane).binary:
            continue
        codes = (values - values[0]) / np.diff(values).min()
        # Hits of charge 0 may have been left out.
        bits = [n for n in _COUNTER_BITS if 2**n - 2.5 < codes[-1] < 2**n - 0.5]
        if not bits:
            continue
        end = _END * 2 ** bits[0]
        foot, top = counts[codes < end].sum(), counts[:-1][codes[:-1] >= codes[-1] - end].sum()
        saturates = counts[-1] > 3 * top / end + 10
        if min(top, 3 * foot) > max(_AT_END * counts.sum(), 20) and not saturates:
            text = (
                f"The charges in {plane_label(setup, plane)} fill all {2 ** bits[0]} codes of "
                f"{bits[0]} bits, and do not fall off at the top. Larger ones probably wrap around "
                "to small ones, which spoils the positions. Decode the overflow."
            )
            yield kinds.CHARGE_WRAPS(text, plane=plane, bits=bits[0])
