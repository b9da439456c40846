"""Triplet alignment: position and orientation of the outer planes, fitted to the data."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import awkward as ak
import numpy as np

from hepposition.common.ragged import Array, Flat
from hepposition.detector import Setup
from hepposition.detector.setup import plane_label, triplet
from hepposition.errors import InputError
from hepposition.findings import Finding, record
from hepposition.reconstruction.grid import DIRECTIONS
from hepposition.testbeam.alignment.findings import ALIGNMENT_NOT_CONVERGED
from hepposition.testbeam.alignment.parameters import OFFSETS, Parameter, moved
from hepposition.testbeam.distinct import require_distinct
from hepposition.testbeam.triplet import findings as kinds
from hepposition.testbeam.triplet.frame import TripletFrame
from hepposition.testbeam.triplet.matching import TripletWindows, is_desynchronised, match
from hepposition.testbeam.triplet.prealignment import prealign_outer_plane

ALIGNED_KEYS = ("offset_x", "offset_y", "rotation", "scale_x", "scale_y")
# Fewer triplets give no useful width or offsets.
MIN_TRIPLETS = 20
# With fewer, rotation and scale would absorb a noticeable part of the residual itself.
_MIN_FOR_SLOPES = 200
# So many clusters give a far better alignment than any residual needs.
_ENOUGH_CLUSTERS = 200_000
# The step of numerical derivatives, in µm, degrees or scale.
_STEP = 1e-4
# Blocks of events that match at under this fraction of the best rate may be desynchronised.
_POOR_RATE = 0.6
# The fit has converged when a step moves the residuals by less than this fraction of their width.
_CONVERGED = 0.02
# A last step above this fraction is reported.
_NOT_CONVERGED = 0.2
_MAX_ITERATIONS = 25
# In the first iterations, the fit also goes on while the windows shrink below this fraction.
_EARLY_ITERATIONS = 5
_SHRINKING = 0.8
# A scale that differs from 1 by more than this points to a wrong pitch or tilt.
_LARGE_SCALE = 0.05
# A scale outside this range means that the fit has failed.
_MIN_SCALE = 0.1
_MAX_SCALE = 10
# Fitted scales can explain a dependence on the slope of up to this multiple of their own effect.
_SCALE_EXPLAINS = 1.5
# A trend of the slope with the position is fitted if it has so many σ, or if its noise is below
# this fraction of the residual. It also needs a beam spot of so many times the slopes' spread.
_TREND_SIGMAS = 3
_HARMLESS_NOISE = 0.2
_MIN_SPOT = 3
# A rotation or scale is fitted if this fraction of its effect is in a direction with a lever arm.
_MIN_LEVER_FRACTION = 0.4


@dataclass(frozen=True, repr=False)
class Alignment:
    """The result of `align`: the outer planes are moved, and the middle plane stays.

    Attributes
    ----------
    setup
        The set-up with the fitted offsets (µm), rotations (degrees) and scales.

    Examples
    --------
    >>> import hepposition as hp
    >>> setup = hp.Setup.load("3master")
    >>> alignment = hp.align(hp.cluster(hp.simulate(setup, 2000, seed=1), setup), setup)
    >>> abs(alignment.setup.planes[0].offset_x) < 2
    True
    """

    setup: Setup
    _windows: TripletWindows

    @property
    def planes(self) -> list[dict[str, Any]]:
        """The three planes' keys of `[[planes]]`, in µm and degrees, along the beam."""
        keys = {"name", "z", *ALIGNED_KEYS, "mirror_x", "mirror_y"}
        return [
            {"plane": index, **self.setup.planes[index].model_dump(include=keys)}
            for index in TripletFrame.of(self.setup).planes
        ]

    def __repr__(self) -> str:
        return f"<Alignment {self.planes}>"


def align(clusters: ak.Array, setup: Setup) -> Alignment:
    """Fit what `setup.alignment` selects, from a start that may be millimetres off.

    The peaks of the correlations between the planes give the start. Then triplet matching
    alternates with a least-squares fit to the core of the residuals and slopes. Only a bounded
    sample of the events is used.
    """
    total = len(Flat(clusters)["x_cog"])
    needed = clusters[["plane", "x_cog", "y_cog", "charge"]]
    flat = Flat(needed if total <= _ENOUGH_CLUSTERS else needed[:: total // _ENOUGH_CLUSTERS + 1])
    require_distinct(setup, flat, triplet(setup))
    setup, windows = _prealign(flat, setup)
    frame = TripletFrame.of(setup)
    # If there are many wrong matches, windows that followed the width would grow without end.
    max_limit = 2 * windows.limit

    for iteration in range(_MAX_ITERATIONS):
        index = _synchronised_triplets(flat, frame, windows)
        setup, step_size = _fit_step(setup, frame.points(flat, index, "_cog"))
        frame = TripletFrame.of(setup)
        previous_scale = windows.scale
        windows = TripletWindows.of(frame.points(flat, index, "_cog"), frame)
        windows = windows.with_limit(np.minimum(windows.limit, max_limit))
        is_steady = np.all(windows.scale > _SHRINKING * previous_scale)
        if step_size < _CONVERGED and (is_steady or iteration > _EARLY_ITERATIONS):
            break
    if step_size > _NOT_CONVERGED:
        text = "The alignment has not converged. Look at the correlations in a report (--report)."
        record(ALIGNMENT_NOT_CONVERGED(text, last_step=step_size))
    for _ in range(4):
        corrected = _undo_false_scales(setup, frame.points(flat, index, "_cog"))
        if corrected is None:
            break
        setup = corrected
        frame = TripletFrame.of(setup)
    record(*_check_fitted_keys(setup, index.shape[1]))
    return Alignment(setup, TripletWindows.of(frame.points(flat, index, "_cog"), frame))


def _prealign(clusters: Flat, setup: Setup) -> tuple[Setup, TripletWindows]:
    """Return the set-up with its orientations corrected, and windows on the correlation peaks."""
    setup, first = prealign_outer_plane(clusters, setup, 0)
    setup, last = prealign_outer_plane(clusters, setup, 2)
    frame = TripletFrame.of(setup)
    centres = np.array([[peak.centre for peak in first], [0, 0], [peak.centre for peak in last]])
    widths = [max(one.width, other.width) / 2 for one, other in zip(first, last, strict=True)]
    windows = TripletWindows.around(frame.differences(centres), np.tile(widths, 2), frame)
    return setup, windows.with_limit(windows.scale * [4, 4, 6, 6])


def _synchronised_triplets(clusters: Flat, frame: TripletFrame, windows: TripletWindows) -> Array:
    """Return `[role, triplet]`: the triplets' flat indices, without desynchronised events."""
    matches = match(clusters, frame, windows)
    events, rates = matches.block_rates()
    is_poor = np.repeat(is_desynchronised(rates, rates.max(), _POOR_RATE), events)
    index: Array = matches.index[:, ~is_poor[matches.event]]
    if index.shape[1] < MIN_TRIPLETS:
        raise InputError(
            f"Too few triplets: {index.shape[1]} in {len(clusters.offsets) - 1} events, and "
            f"{MIN_TRIPLETS} are needed. Give more events, and check the planes' z."
        )
    return index


def matched_triplets(clusters: Flat, alignment: Alignment) -> Array:
    """Return `[role, triplet]`: flat indices of the triplets in the alignment's own windows."""
    return match(clusters, TripletFrame.of(alignment.setup), alignment._windows).index


def _check_fitted_keys(setup: Setup, triplets: int) -> Iterator[Finding]:
    if triplets < _MIN_FOR_SLOPES and (setup.alignment.rotation or setup.alignment.scale):
        yield kinds.OFFSETS_ONLY(
            f"With {triplets} triplets, rotation and scale are not aligned. They need "
            f"{_MIN_FOR_SLOPES}.",
            triplets=triplets,
        )
    for index in TripletFrame.of(setup).planes[::2]:
        x, y = setup.planes[index].scale_x, setup.planes[index].scale_y
        if setup.alignment.scale and max(abs(x - 1), abs(y - 1)) > _LARGE_SCALE:
            yield kinds.LARGE_SCALE(
                f"The alignment scales {plane_label(setup, index)} by {x:.3f} and {y:.3f}. Check "
                "the set-up's pitches, tilts and z.",
                plane=index,
                scale_x=x,
                scale_y=y,
            )


def _slope_dependence(frame: TripletFrame, points: Array) -> float:
    """Return the part of d(residual)/d(last − first) that hit errors and kinks do not explain.

    Hit resolution and kinks give the two a covariance between −1/(1 − w) and 1/w times the
    residual's variance. Anything beyond is a wrong w.
    """
    differences = frame.differences(points)
    in_core = TripletWindows.of(points, frame).in_core(differences)
    residual, step = differences[::2, in_core]
    (variance, covariance), (_, step_variance) = np.cov(residual, step)
    if not variance * step_variance > 0 or len(residual) < _MIN_FOR_SLOPES:
        return 0
    chance = 3 * np.sqrt(variance * step_variance / len(residual))
    low = -variance / (1 - frame.weight) - chance
    high = variance / frame.weight + chance
    excess = covariance - np.clip(covariance, low, high)
    return float(excess / step_variance)


def _undo_false_scales(setup: Setup, points: Array) -> Setup | None:
    """Undo opposite scales of the outer planes if the residual contradicts them, or return None.

    In the slopes, a diverging beam looks like such scales. But they would change the weight w.
    """
    frame = TripletFrame.of(setup)
    w = frame.weight
    first, last = (
        Parameter(frame.planes[role], f"scale_{DIRECTIONS[frame.local_axis(role)]}")
        for role in (0, 2)
    )
    observed = _slope_dependence(frame, points)
    from_scales = w * (1 - w) * (last.value(setup) - first.value(setup))
    is_explained = observed * from_scales > 0 and abs(observed) < _SCALE_EXPLAINS * abs(from_scales)
    if not (setup.alignment.scale and is_explained):
        return None
    relative_steps = {first: observed / (1 - w), last: -observed / w}
    return _checked_move(setup, {p: step * p.value(setup) for p, step in relative_steps.items()})


def _checked_move(setup: Setup, steps: dict[Parameter, float]) -> Setup:
    """Return the set-up with these steps added to its keys, and refuse an absurd scale."""
    setup = moved(setup, steps)
    for p in steps:
        if p.key.startswith("scale") and not _MIN_SCALE < p.value(setup) < _MAX_SCALE:
            raise InputError(
                f"No triplets: {plane_label(setup, p.plane)} cannot be aligned with the middle "
                "plane. They are out of synchronisation, or the set-up's pitches are wrong."
            )
    return setup


def _trends(differences: Array, basis: Array, gram: Array) -> Array:
    """Fit each difference as linear in `basis` (1, u, v), without the trends that divergence gives.

    If the slopes spread the tracks over much of the beam spot, they grow with the position even in
    aligned planes. Such trends are so noisy that a fit would mix the slope into the residual.
    """
    count = basis.shape[1]
    trends: Array = differences @ basis.T @ np.linalg.pinv(gram, hermitian=True) / count
    residual_rms, step_rms = np.split((differences - trends @ basis).std(axis=1), 2)
    spot = np.sqrt(np.diag(gram)[1:])
    # This is a view of `trends`: last − first plane along u and v, against u and v.
    step_trends = trends[2:, 1:]
    noise = step_rms[:, None] / np.maximum(spot * np.sqrt(count), 1e-300)
    is_harmful = noise * step_rms > _HARMLESS_NOISE * residual_rms[:, None]
    is_insignificant = abs(step_trends) < _TREND_SIGMAS * noise
    is_divergence = np.diag(spot < _MIN_SPOT * step_rms)
    step_trends[(is_harmful & is_insignificant) | is_divergence] = 0
    return trends


def _effects(setup: Setup, centre: Array, has_lever: Array) -> dict[Parameter, Array]:
    """Return `[row, term]` for each key to fit: its derivative of `TripletFrame.differences`.

    The terms are 1, u and v, with u and v counted from `centre`.
    """
    frame = TripletFrame.of(setup)
    effects = {}
    for role in (0, 2):
        inverse = np.linalg.inv(frame.matrix[role])
        local = np.column_stack([inverse @ (centre - frame.shift[role]), inverse])
        for key in ALIGNED_KEYS:
            parameter = Parameter(frame.planes[role], key)
            nudged = TripletFrame.of(_checked_move(setup, {parameter: _STEP}))
            change = np.zeros((3, 2, 3))
            change[role] = (nudged.matrix[role] - frame.matrix[role]) @ local / _STEP
            change[role, :, 0] += (nudged.shift[role] - frame.shift[role]) / _STEP
            slopes = abs(change[role, :, 1:])
            is_enabled = setup.alignment.rotation if key == "rotation" else setup.alignment.scale
            is_measurable = (slopes * has_lever).sum() > _MIN_LEVER_FRACTION * slopes.sum()
            # Offsets are fitted even if they are to stay, so that they do not bias the other keys.
            if key in OFFSETS or (is_enabled and is_measurable):
                effects[parameter] = frame.differences(change)
    return effects


def _fit_step(setup: Setup, points: Array) -> tuple[Setup, float]:
    """Take one Gauss-Newton step. Also return how far it moves the differences, in their widths.

    Each difference is linear in the track's position (1, u, v). That is taken in the first plane:
    a later one would be correlated with the track's scattering, and the fit would absorb some.
    """
    frame = TripletFrame.of(setup)
    differences = frame.differences(points)
    windows = TripletWindows.of(points, frame)
    width = windows.scale[:, None]
    core = windows.in_core(differences)
    track = points[0][:, core]
    centre = track.mean(axis=1)
    # `has_lever[residual, position]`: a beam little wider than a residual gives it no lever arm.
    # With long pixels, only the fine residual then measures a rotation.
    pitch = frame.pitches.max(axis=0)
    min_spot = np.maximum(10 * np.minimum(windows.width[:2], pitch / 3)[:, None], pitch / 10)
    has_lever = (track.std(axis=1) > min_spot) & (core.size >= _MIN_FOR_SLOPES)
    # `used[row, term]`: which of the terms 1, u and v are fitted in each row of the differences.
    used = np.tile(np.column_stack([[True, True], has_lever]), (2, 1))
    basis = np.vstack([np.ones(track.shape[1]), track - centre[:, None]])
    basis[~used.any(axis=0)] = 0
    gram = basis @ basis.T / basis.shape[1]

    effects = _effects(setup, centre, has_lever)
    effect = np.where(used, list(effects.values()), 0) / width
    moments = np.where(used, _trends(differences[:, core], basis, gram), 0) @ gram / width
    normal = np.einsum("poi,ij,qoj->pq", effect, gram, effect)
    norm = np.sqrt(np.diag(normal))
    gradient = np.einsum("poi,oi->p", effect, moments)
    step = -np.linalg.lstsq(normal / np.outer(norm, norm), gradient / norm, rcond=1e-12)[0] / norm

    steps = dict(zip(effects, step.tolist(), strict=True))
    change = np.einsum("p,poi->oi", step, effect)
    if not setup.alignment.offsets:
        steps = {p: value for p, value in steps.items() if p.key not in OFFSETS}
        change[:, 0] = 0
    step_size = np.sqrt(np.einsum("oi,ij,oj->", change, gram, change))
    return _checked_move(setup, steps), float(step_size)
