"""Triplet alignment: position and orientation of the outer planes, fitted to the data."""

from __future__ import annotations

import dataclasses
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
from hepposition.testbeam.distinct import require_distinct
from hepposition.testbeam.triplet import findings as kinds
from hepposition.testbeam.triplet.frame import TripletFrame
from hepposition.testbeam.triplet.matching import RELIABLE_MATCH_RATE, TripletWindows, match
from hepposition.testbeam.triplet.prealignment import prealign_outer_plane
from hepposition.testbeam.widths import robust_width

ALIGNED_KEYS = ("offset_x", "offset_y", "rotation", "scale_x", "scale_y")
# Fewer triplets give neither a width nor offsets worth the name.
MIN_TRIPLETS = 20
# With fewer, rotation and scale would take up a noticeable part of the residual itself.
_MIN_FOR_SLOPES = 200
# So many clusters align far better than any residual needs.
_MOST_CLUSTERS = 200_000
# The step of numerical derivatives, in µm, degrees or scale.
_STEP = 1e-4
# Blocks of events that match at under this share of the best rate may be out of synchronisation.
_POOR_RATE = 0.6
# The fit has converged when a step moves the residuals by under the first share of their width.
# A last step above the second is reported.
_CONVERGED, _NOT_CONVERGED = 0.02, 0.2
_MOST_ITERATIONS = 25
# In the first iterations, the fit goes on while the windows shrink below this share.
_EARLY_ITERATIONS, _SHRINKING = 5, 0.8
# A scale further from 1 than this is a wrong pitch or tilt, and beyond these bounds no fit at all.
_LARGE_SCALE, _SCALE_BOUNDS = 0.05, (0.1, 10)
# Fitted scales explain a dependence on the slope up to this multiple of their own effect.
_SCALE_EXPLAINS = 1.5
# A trend of the slope is followed if it has so many σ, or its noise is below this share of the
# residual. It also needs a beam spot of so many times the slopes' spread.
_TREND_SIGMAS, _HARMLESS_NOISE, _LEAST_SPOT = 3, 0.2, 3
# A rotation or scale is fitted if this share of its effect is in a direction with a lever arm.
_LEAST_LEVER_SHARE = 0.4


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

    Peaks in the planes' differences give the start. Then matching and a least-squares fit to the
    core of the residuals and slopes take turns. Only a bounded sample of the events is used.
    """
    total = len(Flat(clusters)["x_cog"])
    needed = clusters[["plane", "x_cog", "y_cog", "charge"]]
    flat = Flat(needed if total <= _MOST_CLUSTERS else needed[:: total // _MOST_CLUSTERS + 1])
    require_distinct(setup, flat, triplet(setup))
    setup, first = prealign_outer_plane(flat, setup, 0)
    setup, last = prealign_outer_plane(flat, setup, 2)
    frame = TripletFrame.of(setup)
    centres = np.array([[p.centre for p in first], [0, 0], [p.centre for p in last]])
    width = np.tile([max(a.width, c.width) / 2 for a, c in zip(first, last, strict=True)], 2)
    windows = TripletWindows.around(frame.differences(centres), width, frame)
    windows = dataclasses.replace(windows, limit=windows.scale * [4, 4, 6, 6])

    widest = windows.limit

    for iteration in range(_MOST_ITERATIONS):
        matches = match(flat, frame, windows)
        # Stretches in which the planes are out of synchronisation would pull the fit.
        events, rates = matches.block_rates()
        best = rates.max()
        poor = np.repeat((rates < _POOR_RATE * best) & (best >= RELIABLE_MATCH_RATE), events)
        index = matches.index[:, ~poor[matches.event]]
        if index.shape[1] < MIN_TRIPLETS:
            raise InputError(
                f"Too few triplets: {index.shape[1]} in {len(flat.offsets) - 1} events, and "
                f"{MIN_TRIPLETS} are needed. Give more events, and check the planes' z."
            )
        points = frame.points(flat, index, "_cog")
        setup, moved = _fit_step(setup, points, _windows(frame, points))
        frame, before = TripletFrame.of(setup), windows.scale
        windows = _windows(frame, frame.points(flat, index, "_cog"))
        # Where wrong matches abound, windows that followed the width would grow without end.
        windows = dataclasses.replace(windows, limit=np.minimum(windows.limit, 2 * widest))
        steady = iteration > _EARLY_ITERATIONS or np.all(windows.scale > _SHRINKING * before)
        if moved < _CONVERGED and steady:
            break
    if moved > _NOT_CONVERGED:
        text = "The alignment has not converged. Look at the correlations in a report (--report)."
        record(ALIGNMENT_NOT_CONVERGED(text, last_step=moved))
    for _ in range(4):
        if (undone := _undo_false_scales(setup, frame.points(flat, index, "_cog"))) is setup:
            break
        setup, frame = undone, TripletFrame.of(undone)
    points = frame.points(flat, index, "_cog")
    record(*_check_fitted_keys(setup, index.shape[1]))
    return Alignment(setup, _windows(frame, points))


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


def _windows(frame: TripletFrame, points: Array) -> TripletWindows:
    centre, width = np.array([robust_width(row) for row in frame.differences(points)]).T
    return TripletWindows.around(centre, width, frame)


def _core(differences: Array, windows: TripletWindows) -> Array:
    return dataclasses.replace(windows, limit=4 * windows.scale).holds(differences)


def _slope_dependence(frame: TripletFrame, points: Array) -> float:
    """Return the part of d(residual)/d(last − first) that hit errors and kinks do not explain.

    Hit resolution and kinks give the two a covariance between −1/(1 − w) and 1/w times the
    residual's variance. Anything beyond is a wrong w.
    """
    differences = frame.differences(points)
    core = differences[::2, _core(differences, _windows(frame, points))]
    (variance, covariance), (_, steps) = np.cov(core)
    if not variance * steps > 0 or core.shape[1] < _MIN_FOR_SLOPES:
        return 0
    chance = 3 * np.sqrt(variance * steps / core.shape[1])
    low, high = -variance / (1 - frame.weight) - chance, variance / frame.weight + chance
    excess = covariance - np.clip(covariance, low, high)
    return float(excess / steps)


def _undo_false_scales(setup: Setup, points: Array) -> Setup:
    """Undo opposite scales of the outer planes, as far as the residual contradicts them.

    A diverging beam looks like such scales in the slopes, but they would change the weight w.
    """
    frame = TripletFrame.of(setup)
    excess, w = _slope_dependence(frame, points), frame.weight
    keys = [f"scale_{DIRECTIONS[frame.local_axis(role)]}" for role in range(3)]
    scales = [getattr(setup.planes[p], key) for p, key in zip(frame.planes, keys, strict=True)]
    opposite = w * (1 - w) * (scales[2] - scales[0])
    if (
        setup.alignment.scale
        and excess * opposite > 0
        and abs(excess) < _SCALE_EXPLAINS * abs(opposite)
    ):
        steps = {0: excess / (1 - w), 2: -excess / w}
        return _moved(
            setup, {(frame.planes[r], keys[r]): step * scales[r] for r, step in steps.items()}
        )
    return setup


def _moved(setup: Setup, changes: dict[tuple[int, str], float]) -> Setup:
    planes, (low, high) = list(setup.planes), _SCALE_BOUNDS
    for (index, key), step in changes.items():
        if key.startswith("scale") and not low < getattr(planes[index], key) + step < high:
            raise InputError(
                f"No triplets: {plane_label(setup, index)} cannot be aligned with the middle "
                "plane. They are out of synchronisation, or the set-up's pitches are wrong."
            )
        planes[index] = planes[index].model_copy(update={key: getattr(planes[index], key) + step})
    return setup.model_copy(update={"planes": tuple(planes)})


def _trends(differences: Array, basis: Array, gram: Array) -> Array:
    """Fit each difference as linear in `basis` (1, u, v), without trends that divergence gives.

    Slopes that spread over much of the spot grow with the position even in aligned planes, and
    their trends are so noisy that following them would mix the slope into the residual.
    """
    count = basis.shape[1]
    trends: Array = differences @ basis.T @ np.linalg.pinv(gram, hermitian=True) / count
    rest, spot = (differences - trends @ basis).std(axis=1), np.sqrt(np.diag(gram)[1:])
    noise = rest[2:, None] / np.maximum(spot * np.sqrt(count), 1e-300)
    harmful = noise * rest[2:] > _HARMLESS_NOISE * rest[:2, None]
    harmful &= abs(trends[2:, 1:]) < _TREND_SIGMAS * noise
    trends[2:, 1:][harmful | np.diag(spot < _LEAST_SPOT * rest[2:])] = 0
    return trends


def _fit_step(setup: Setup, points: Array, windows: TripletWindows) -> tuple[Setup, float]:
    """Take one Gauss-Newton step. Also return how far it moves the differences, in their widths.

    Each difference is linear in the track's position (1, u, v). That is taken in the first plane:
    a later one would be correlated with the track's scattering, and the fit would absorb some.
    """
    frame = TripletFrame.of(setup)
    differences = frame.differences(points)
    width = windows.scale
    core = _core(differences, windows)
    track = points[0][:, core]
    centre = track.mean(axis=1)
    # `lever[residual, position]`: a beam little wider than a residual gives it no lever arm. With
    # long pixels, the fine residual then measures a rotation, and the coarse one would spoil it.
    pitch = frame.pitches.max(axis=0)
    least = np.maximum(10 * np.minimum(windows.width[:2], pitch / 3)[:, None], pitch / 10)
    lever = (track.std(axis=1) > least) & (core.size >= _MIN_FOR_SLOPES)
    used = np.tile(np.column_stack([[True, True], lever]), (2, 1))
    basis = np.vstack([np.ones(track.shape[1]), track - centre[:, None]])
    basis *= np.any(used, axis=0, keepdims=True).T

    parameters, effects = [], []
    for role in (0, 2):
        inverse = np.linalg.inv(frame.matrix[role])
        local = np.column_stack([inverse @ (centre - frame.shift[role]), inverse])
        for key in ALIGNED_KEYS:
            nudged = TripletFrame.of(_moved(setup, {(frame.planes[role], key): _STEP}))
            change = np.zeros((3, 2, 3))
            change[role] = (nudged.matrix[role] - frame.matrix[role]) @ local / _STEP
            change[role, :, 0] += (nudged.shift[role] - frame.shift[role]) / _STEP
            slopes = abs(change[role, :, 1:])
            chosen = setup.alignment.rotation if key == "rotation" else setup.alignment.scale
            has_lever = (slopes * lever).sum() > _LEAST_LEVER_SHARE * slopes.sum()
            if key.startswith("offset") or (chosen and has_lever):
                parameters.append((frame.planes[role], key))
                effects.append(frame.differences(change) * used / width[:, None])

    effect, gram = np.array(effects), basis @ basis.T / basis.shape[1]
    moments = (_trends(differences[:, core], basis, gram) * used) @ gram / width[:, None]
    normal = np.einsum("poi,ij,qoj->pq", effect, gram, effect)
    norm = np.sqrt(np.diag(normal))
    gradient = np.einsum("poi,oi->p", effect, moments)
    step = -np.linalg.lstsq(normal / np.outer(norm, norm), gradient / norm, rcond=1e-12)[0] / norm
    # Offsets that are not to be aligned are still fitted, so that they do not pull on the rest.
    offset = np.array([key.startswith("offset") for _, key in parameters])
    changes = dict(
        zip(parameters, (step * (setup.alignment.offsets | ~offset)).tolist(), strict=True)
    )
    moved = np.einsum("p,poi->oi", step, effect)
    moved[:, 0] *= setup.alignment.offsets
    return _moved(setup, changes), float(np.sqrt(np.einsum("oi,ij,oj->", moved, gram, moved)))
