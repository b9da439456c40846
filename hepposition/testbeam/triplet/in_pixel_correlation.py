"""Correct the three-plane resolution for correlated in-pixel positions (parallel beam, near 0°).

At small angles a plane's residual x − x_true is mostly a function of the in-pixel position. In a
parallel beam that position is nearly the same, up to an offset, in all three planes. Their
residuals then cancel or add in Δx_3M, and the plain resolution can be off by a third or much more.

The correction comes from a model. Each plane measures x = Q(x_true + n), where Q is the quantile
function of its own measured in-pixel positions and n is Gaussian noise. Model tracks get the fitted
alignment and the set-up's scattering. The noise and the tracks' spread are fitted to the measured
widths of the residual and of the slope. The model then shows how far the plain result is from the
truth.

Noise hits make some clusters of size 1 look like clusters of size 2. So the zone of the pixel that
carries no information on the position is wider than Q's step, and the model has that too.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

from hepposition.common.jit import kernel
from hepposition.common.ragged import Array, Flat
from hepposition.detector import Setup
from hepposition.reconstruction.grid import DIRECTIONS, Grid, in_pixel_of
from hepposition.testbeam.correlated_pixels import (
    SPREAD_FOR_TRIPLET,
    are_correlated,
    phases_of,
    track_spread,
)
from hepposition.testbeam.triplet.frame import TripletFrame
from hepposition.testbeam.widths import reduced_rms, robust_width

# This many model tracks give a width to 0.2 %.
_TRACKS = 100_000
# This many quantiles resolve positions far below any residual.
_QUANTILES = 4096
# A smaller covariance of the in-pixel phases has no effect on the resolution.
_LEAST_COVARIANCE = 0.005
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


def _single_pixel_steps(
    clusters: Flat, index: Array, frame: TripletFrame, indices: Array
) -> tuple[Array, Array]:
    """Return `[role]`: the centre and height of the step that clusters of size 1 make.

    That is a step in the cumulative distribution of the in-pixel position.
    """
    centres, heights = np.zeros((2, 3))
    for role, in_pixel in enumerate(in_pixel_of(indices)):
        is_single = clusters[f"size_{DIRECTIONS[frame.local_axis(role)]}"][index[role]] == 1
        if is_single.any() and in_pixel[is_single].std() > _WIDEST_STEP:
            is_single[:] = False
        position = np.median(in_pixel[is_single]) if is_single.any() else 0
        heights[role] = is_single.mean()
        centres[role] = np.mean(~is_single & (in_pixel < position)) + heights[role] / 2
    return centres, heights


def is_correlated(clusters: Flat, index: Array, frame: TripletFrame, grid: Grid) -> bool:
    """Return whether an outer plane's in-pixel position is correlated with the middle plane's."""
    in_pixel = in_pixel_of(pixel_indices(clusters, index[:, :_TRACKS], frame, grid))
    first, middle, last = (phases_of(row) for row in in_pixel)
    return any(are_correlated(outer, middle, _LEAST_COVARIANCE) for outer in (first, last))


def is_parallel(clusters: Flat, index: Array, frame: TripletFrame) -> bool:
    """Return whether tracks spread so little that their in-pixel positions stay correlated."""
    _, _, steps, _ = frame.differences(frame.points(clusters, index[:, :_TRACKS]))
    _, width = robust_width(steps)
    shorter_gap = min(frame.weight, 1 - frame.weight)
    return shorter_gap * track_spread((width / frame.pitch) ** 2) < SPREAD_FOR_TRIPLET


def needs_correction(clusters: Flat, index: Array, frame: TripletFrame, grid: Grid) -> bool:
    """Return whether the in-pixel positions are seen to be correlated, or must be in this beam."""
    return is_correlated(clusters, index, frame, grid) or is_parallel(clusters, index, frame)


def noise_hit_chance(setup: Setup, frame: TripletFrame) -> float | None:
    """Return the chance that noise widens a size-1 cluster along u, or None if it is unknown."""
    readout = setup.readout_of(frame.planes[1])
    sensor = setup.sensor_of(frame.planes[1])
    if not readout.noise or readout.threshold is None:
        return None
    corners = setup.clustering.connectivity == 8 and sensor.shape[1 - frame.axis] > 1
    return float(1 - scipy.special.ndtr(readout.threshold / readout.noise) ** (6 if corners else 2))


class _ModelTracks(NamedTuple):
    """The model's tracks, in µm, and their random numbers. Arrays are `[role, track]`.

    Attributes
    ----------
    position
        The true position of a track with the mean slope, including its kink.
    grid_shift
        What turns that position into one on the plane's own pixel grid.
    slope
        `[track]`: a standard normal number for the track's own slope.
    noise, uniform
        A standard normal number for n, and a number from −1 to 1 for the blind zone.
    """

    position: Array
    grid_shift: Array
    slope: Array
    noise: Array
    uniform: Array


class _ModelPlanes(NamedTuple):
    """The model's planes. The first index of each array is the role.

    Attributes
    ----------
    pitch
        In µm.
    lever
        Its distance from the middle plane, as a share of the triplet's length.
    quantiles, mean
        The table of Q and its mean, in pitches.
    blind_centre, blind_reach
        The centre and half-width of the zone of Q's argument that says nothing about the position.
    """

    pitch: Array
    lever: Array
    quantiles: Array
    mean: Array
    blind_centre: Array
    blind_reach: Array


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
    weight = frame.weight

    levels = (np.arange(_QUANTILES) + 0.5) / _QUANTILES
    quantiles = np.quantile(in_pixel_of(indices), levels, axis=1, method="inverted_cdf").T
    step_centres, step_heights = _single_pixel_steps(clusters, index, frame, indices)
    planes = _ModelPlanes(
        pitch=frame.pitches[:, 0].astype(np.float64),
        lever=np.array([-weight, 0, 1 - weight]),
        quantiles=np.ascontiguousarray(quantiles),
        mean=quantiles.mean(axis=1),
        blind_centre=step_centres,
        blind_reach=np.minimum(step_heights / (1 - min(noise_hits, 0.5)), 1) / 2,
    )

    # Model tracks pass where measured ones did, so each meets the pixel grids as the data do.
    random = np.random.default_rng(0)
    chosen = np.arange(_TRACKS) % index.shape[1]
    along_u = points[:, 0]
    middle = along_u[1, chosen] + random.uniform(-0.5, 0.5, _TRACKS) * frame.pitch
    kink, slope = random.standard_normal((2, _TRACKS))
    mean_track = planes.lever * step.mean + np.array([1, 0, 1]) * residual.mean
    position = middle + mean_track[:, None]
    position[2] += scattering / weight * kink
    tracks = _ModelTracks(
        position=position,
        grid_shift=np.ascontiguousarray((indices * planes.pitch[:, None] - along_u)[:, chosen]),
        slope=slope,
        noise=random.standard_normal((3, _TRACKS)),
        uniform=random.uniform(-1, 1, (3, _TRACKS)),
    )
    residuals, in_pixel = np.empty((2, 3, _TRACKS))

    def widths(noise_rms: float, step_rms: float, *, keep: bool = False) -> Array:
        return np.sqrt(
            _model_variances(tracks, planes, noise_rms, step_rms, weight, residuals, in_pixel, keep)
        )

    # The two unknowns are fitted in units of the two measured widths.
    measured = np.maximum([residual.value, step.value], frame.pitch / 1000)
    fit = scipy.optimize.least_squares(
        lambda x: widths(*(x * measured)) / measured - 1,
        [0.3, 0.7],
        bounds=([0.01, 0.01], [2, 2]),
        diff_step=0.03,
        xtol=3e-3,
        max_nfev=12,
    )
    noise_rms, step_rms = fit.x * measured
    residual_rms, _ = widths(noise_rms, step_rms, keep=True)
    from_hits = residual_rms**2 - scattering**2
    if_independent = np.square([1 - weight, 1, weight]) @ residuals.var(axis=1)
    return CorrelationModel(
        residuals,
        in_pixel,
        correction=float(residuals[1].var() - from_hits / frame.divisor**2),
        shared=float(from_hits - if_independent),
        spread=float(min(weight, 1 - weight) * step_rms / frame.pitch),
    )


@kernel(allocates=False)
def _model_variances(
    tracks: _ModelTracks,
    planes: _ModelPlanes,
    noise_rms: float,
    step_rms: float,
    weight: float,
    residuals: Array,
    in_pixel: Array,
    keep: bool,
) -> tuple[float, float]:
    """Return the variances of Δx_3M and of the step, if each plane measures x = Q(x_true + n).

    The step is the last plane's position minus the first's. `step_rms` is its true rms in µm. With
    `keep`, this fills `residuals` and `in_pixel`.
    """
    count = len(tracks.slope)
    delta_sum = delta_squares = step_sum = step_squares = 0.0
    for t in range(count):
        first = middle = last = 0.0
        for role in range(3):
            pitch = planes.pitch[role]
            true = tracks.position[role, t] + planes.lever[role] * step_rms * tracks.slope[t]
            on_grid = (true + tracks.grid_shift[role, t]) / pitch
            smeared = on_grid + noise_rms * tracks.noise[role, t] / pitch - planes.mean[role] + 0.5
            pixel = np.floor(smeared)
            rank = smeared - pixel
            centre = planes.blind_centre[role]
            reach = planes.blind_reach[role]
            random_rank = centre + reach * tracks.uniform[role, t]
            rank = random_rank if abs(rank - centre) < reach else rank
            inside = planes.quantiles[role, min(max(int(rank * _QUANTILES), 0), _QUANTILES - 1)]
            residual = (pixel + inside - on_grid) * pitch
            # After three roles, these hold the three measured positions.
            first = middle
            middle = last
            last = true + residual
            if keep:
                residuals[role, t] = residual
                in_pixel[role, t] = inside
        step = last - first
        delta = first + weight * step - middle
        delta_sum += delta
        delta_squares += delta * delta
        step_sum += step
        step_squares += step * step
    delta_variance = delta_squares / count - (delta_sum / count) ** 2
    step_variance = step_squares / count - (step_sum / count) ** 2
    return max(delta_variance, 0.0), max(step_variance, 0.0)
