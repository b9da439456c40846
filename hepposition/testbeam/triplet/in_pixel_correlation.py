"""Correct the three-plane resolution for correlated in-pixel positions (parallel beam, near 0°).

At small angles a plane's residual x − x_true is mostly a function of the in-pixel position. In a
parallel beam that position is nearly the same, up to an offset, in all three planes. Their
residuals then cancel or add in Δx_3M, and the plain resolution can be off by a third or much more.

The correction comes from a model. Each plane measures x = Q(x_true + n), where Q is the quantile
function of its own measured in-pixel positions and n is Gaussian noise. Model tracks get the fitted
alignment and the set-up's scattering. The noise and the tracks' spread are fitted to the measured
widths of the residual and of the slope. The model then tells how far the plain result is from the
truth.

Noise hits make some clusters of size 1 look like clusters of size 2. So the zone of the pixel that
carries no information on the position is wider than Q's step, and the model has that too.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from hepposition.common.jit import kernel
from hepposition.common.ragged import Array, Flat
from hepposition.common.scipy import optimize, special
from hepposition.detector import Setup
from hepposition.reconstruction.grid import DIRECTIONS, Grid, in_pixel_of
from hepposition.testbeam.triplet.frame import TripletFrame
from hepposition.testbeam.widths import reduced_rms, robust_width

# So many model tracks give a width to 0.2 %, and so many quantiles resolve far below any residual.
_TRACKS, _LEVELS = 100_000, 4096
# A correlation counts from so many standard deviations, and from this strength: less has no effect.
_SIGNIFICANT, _LEAST_CORRELATION = 3.5, 0.005
# Tracks that spread by so many pitches keep a correlation of exp(−2π² · 0.45²) = 2 %.
_PARALLEL_SPREAD = 0.45
# Clusters of size 1 whose positions spread by more than this, in pitches, make no step. They are
# ready-made positions without sizes, which spread by 0.29.
_WIDEST_STEP = 0.2


@dataclass(frozen=True)
class CorrelationModel:
    """The fitted model's tracks, along u in µm.

    Attributes
    ----------
    residuals
        `[role, track]`: reconstructed minus true position.
    in_pixel
        `[role, track]`: the reconstructed position within the pixel, in pitches.
    correction
        What to add to the square of the plain intrinsic resolution.
    shared
        What the covariances between the planes' residuals add to the variance of Δx_3M.
    spread
        In pitches, the rms change of a track's in-pixel position between the nearest planes.
    """

    residuals: Array
    in_pixel: Array
    correction: float
    shared: float
    spread: float


def pixel_indices(
    clusters: Flat,
    index: Array,
    frame: TripletFrame,
    grid: Grid,
    direction: int = 0,
    suffix: str = "",
) -> Array:
    """Return each plane's position along u (`direction` 0) or v, as an index that grows with it."""
    rows = []
    for role, plane in enumerate(frame.planes):
        axis = frame.local_axis(role) ^ direction
        local = grid.index(clusters[DIRECTIONS[axis] + suffix][index[role]], plane, axis)
        rows.append(local * np.sign(frame.matrix[role, direction, axis]))
    return np.array(rows)


def _steps(
    clusters: Flat, index: Array, frame: TripletFrame, indices: Array
) -> tuple[Array, Array]:
    """Return centre and width of the step that size-1 clusters make in each plane's cumulative."""
    steps = []
    for role, in_pixel in enumerate(in_pixel_of(indices)):
        single = clusters[f"size_{DIRECTIONS[frame.local_axis(role)]}"][index[role]] == 1
        if single.any() and in_pixel[single].std() > _WIDEST_STEP:
            single[:] = False
        place = np.median(in_pixel[single]) if single.any() else 0
        steps.append([np.mean(~single & (in_pixel < place)) + single.mean() / 2, single.mean()])
    centre, width = np.array(steps).T[:, :, None]
    return centre, width


def is_correlated(clusters: Flat, index: Array, frame: TripletFrame, grid: Grid) -> bool:
    """Tell whether an outer plane's in-pixel position is correlated with the middle plane's."""
    phase = np.exp(
        2j * np.pi * in_pixel_of(pixel_indices(clusters, index[:, :_TRACKS], frame, grid))
    )
    phase -= phase.mean(axis=1, keepdims=True)
    products = phase[::2] * phase[1].conj()
    strength, noise = abs(products.mean(axis=1)), products.std(axis=1) / np.sqrt(products.shape[1])
    return bool(np.any(strength > np.maximum(_SIGNIFICANT * noise, _LEAST_CORRELATION)))


def is_parallel(clusters: Flat, index: Array, frame: TripletFrame) -> bool:
    """Tell whether tracks spread so little that their in-pixel positions stay correlated."""
    step = robust_width(frame.differences(frame.points(clusters, index[:, :_TRACKS]))[2])[1]
    spread = math.sqrt(max(step**2 - frame.pitch**2 / 6, 0))
    return min(frame.weight, 1 - frame.weight) * spread < _PARALLEL_SPREAD * frame.pitch


def needs_correction(clusters: Flat, index: Array, frame: TripletFrame, grid: Grid) -> bool:
    """Tell whether the in-pixel positions are seen to be correlated, or must be in this beam."""
    return is_correlated(clusters, index, frame, grid) or is_parallel(clusters, index, frame)


def noise_hit_chance(setup: Setup, frame: TripletFrame) -> float | None:
    """Return the chance that noise widens a size-1 cluster along u, if the set-up can tell."""
    readout, sensor = setup.readout_of(frame.planes[1]), setup.sensor_of(frame.planes[1])
    if not readout.noise or readout.threshold is None:
        return None
    corners = setup.clustering.connectivity == 8 and sensor.shape[1 - frame.axis] > 1
    return float(1 - special.ndtr(readout.threshold / readout.noise) ** (6 if corners else 2))


def fit_model(
    clusters: Flat,
    index: Array,
    frame: TripletFrame,
    grid: Grid,
    scattering: float,
    *,
    noise_hits: float = 0,
) -> CorrelationModel:
    """Fit the model to these triplets. `noise_hits` is their `noise_hit_chance`."""
    index = index[:, :: index.shape[1] // _TRACKS + 1]
    points = frame.points(clusters, index)
    residual, _, step, _ = (reduced_rms(row) for row in frame.differences(points))
    indices = pixel_indices(clusters, index, frame, grid)
    levels = (np.arange(_LEVELS) + 0.5) / _LEVELS
    quantiles = np.quantile(in_pixel_of(indices), levels, axis=1, method="inverted_cdf").T
    bias = quantiles.mean(axis=1, keepdims=True)
    pitch, w = frame.pitches[:, :1], frame.weight

    # Model tracks pass where measured ones did, so each meets the pixel grids as the data do.
    random = np.random.default_rng(0)
    chosen = np.arange(_TRACKS) % index.shape[1]
    grid_shift = (indices * pitch - points[:, 0])[:, chosen]
    middle = points[1, 0, chosen] + random.uniform(-0.5, 0.5, _TRACKS) * frame.pitch
    kink, direction = random.standard_normal((2, _TRACKS))
    noise, anywhere = random.standard_normal((3, _TRACKS)), random.uniform(-1, 1, (3, _TRACKS))
    step_centre, step_width = _steps(clusters, index, frame, indices)
    blind = np.minimum(step_width / (1 - min(noise_hits, 0.5)), 1) / 2
    mean_track = (
        np.array([[-w], [0], [1 - w]]) * step.mean + np.array([[1], [0], [1]]) * residual.mean
    )
    tracks = middle + mean_track + np.array([[0], [0], [scattering / w]]) * kink

    levers = np.array([-w, 0, 1 - w])
    planes = np.hstack([pitch, bias, step_centre, blind])
    drawn = np.ascontiguousarray(grid_shift), noise, anywhere, np.ascontiguousarray(quantiles)
    residuals, in_pixel = np.empty((2, 3, _TRACKS))

    def model(noise_width: float, spread: float, *, keep: bool = False) -> Array:
        """Return the widths of Δx_3M and of the step. `keep` fills `residuals` and `in_pixel`."""
        straight = tracks, levers * spread, direction
        kept = residuals, in_pixel, keep
        return np.sqrt(_variances(*straight, planes, noise_width, w, *drawn, *kept))

    measured = np.maximum([residual.value, step.value], frame.pitch / 1000)
    fitted = optimize.least_squares(
        lambda x: model(*(x * measured)) / measured - 1,
        [0.3, 0.7],
        bounds=([0.01, 0.01], [2, 2]),
        diff_step=0.03,
        xtol=3e-3,
        max_nfev=12,
    )
    widths = model(*(fitted.x * measured), keep=True)
    plain = (widths[0] ** 2 - scattering**2) / frame.divisor**2
    spread = min(w, 1 - w) * fitted.x[1] * measured[1] / frame.pitch
    apart = np.square([1 - w, 1, w]) @ residuals.var(axis=1)
    correction, shared = residuals[1].var() - plain, plain * frame.divisor**2 - apart
    return CorrelationModel(residuals, in_pixel, float(correction), float(shared), float(spread))


@kernel(allocates=False)
def _variances(
    tracks: Array,
    spreads: Array,
    direction: Array,
    planes: Array,
    noise_width: float,
    w: float,
    grid_shift: Array,
    noise: Array,
    anywhere: Array,
    quantiles: Array,
    residuals: Array,
    in_pixel: Array,
    keep: bool,
) -> tuple[float, float]:
    """Return the variances of Δx_3M and of the step, if each plane measures x = Q(x_true + n).

    `planes[role]` has the pitch, the mean of Q, and the centre and half-width of its blind zone.
    """
    count, sums = len(direction), (0.0, 0.0, 0.0, 0.0)
    for t in range(count):
        first = middle = last = 0.0
        for role in range(3):
            pitch, bias = planes[role, 0], planes[role, 1]
            centre, blind = planes[role, 2], planes[role, 3]
            true = tracks[role, t] + spreads[role] * direction[t]
            place = (true + grid_shift[role, t]) / pitch
            smeared = place + noise_width * noise[role, t] / pitch - bias + 0.5
            pixel = np.floor(smeared)
            rank, hidden = smeared - pixel, centre + blind * anywhere[role, t]
            rank = hidden if abs(rank - centre) < blind else rank
            inside = quantiles[role, min(max(int(rank * _LEVELS), 0), _LEVELS - 1)]
            residual = (pixel + inside - place) * pitch
            first, middle, last = middle, last, true + residual
            if keep:
                residuals[role, t], in_pixel[role, t] = residual, inside
        step = last - first
        bend = first + w * step - middle
        sums = sums[0] + bend, sums[1] + bend * bend, sums[2] + step, sums[3] + step * step
    bend, step = sums[0] / count, sums[2] / count
    return max(sums[1] / count - bend * bend, 0.0), max(sums[3] / count - step * step, 0.0)
