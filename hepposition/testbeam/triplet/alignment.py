"""The outer planes' places, fitted to the data's own triplets."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import Any

import awkward as ak
import numpy as np

from hepposition.common.ragged import Array, Flat
from hepposition.detector import Setup
from hepposition.detector.setup import plane_label
from hepposition.errors import InputError
from hepposition.findings import warn
from hepposition.reconstruction.grid import DIRECTIONS
from hepposition.testbeam.triplet.frame import Frame
from hepposition.testbeam.triplet.matching import Windows, match
from hepposition.testbeam.triplet.prealignment import locate
from hepposition.testbeam.widths import robust_width

MIN_TRIPLETS = 20
# With fewer, rotation and scale would take up a noticeable part of the residual itself.
_MIN_FOR_SLOPES = 200
_MOST_CLUSTERS = 200_000
ALIGNED_KEYS = ("offset_x", "offset_y", "rotation", "scale_x", "scale_y")
_STEP = 1e-4


@dataclass(frozen=True, repr=False)
class Alignment:
    """`setup` with the outer planes where the fit puts them. The middle plane stays."""

    setup: Setup
    _windows: Windows

    @property
    def planes(self) -> list[dict[str, Any]]:
        """The three planes' keys of `[[planes]]`, in µm and degrees, along the beam."""
        keys = {"name", "z", *ALIGNED_KEYS, "mirror_x", "mirror_y"}
        return [
            {"plane": index, **self.setup.planes[index].model_dump(include=keys)}
            for index in Frame.of(self.setup).planes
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
    setup, first = locate(flat, setup, 0)
    setup, last = locate(flat, setup, 2)
    frame = Frame.of(setup)
    centres = np.array([[p.centre for p in first], [0, 0], [p.centre for p in last]])
    width = np.tile([max(a.width, c.width) / 2 for a, c in zip(first, last, strict=True)], 2)
    windows = Windows.around(frame.differences(centres), width, frame)
    windows = dataclasses.replace(windows, limit=windows.scale * [4, 4, 6, 6])

    widest = windows.limit

    for round_ in range(25):
        matches = match(flat, frame, windows)
        # Stretches in which the planes are out of step would pull the fit.
        events, rates = matches.block_rates()
        poor = np.repeat((rates < 0.6 * rates.max()) & (rates.max() >= 0.5), events)
        index = matches.index[:, ~poor[matches.event]]
        if index.shape[1] < MIN_TRIPLETS:
            raise InputError(
                f"Too few triplets: {index.shape[1]} in {len(flat.offsets) - 1} events, and "
                f"{MIN_TRIPLETS} are needed. Give more events, and check the planes' z."
            )
        points = frame.points(flat, index, "_cog")
        setup, pull = _fit_step(setup, points, _windows(frame, points))
        frame, before = Frame.of(setup), windows.scale
        windows = _windows(frame, frame.points(flat, index, "_cog"))
        # Where wrong matches abound, windows that followed the width would grow without end.
        windows = dataclasses.replace(windows, limit=np.minimum(windows.limit, 2 * widest))
        if pull < 0.02 and (round_ > 5 or np.all(windows.scale > 0.8 * before)):
            break
    if pull > 0.2:
        warn("The alignment has not settled. Look at the correlations in a report (--report).")
    for _ in range(4):
        if (straightened := _straighten(setup, frame.points(flat, index, "_cog"))) is setup:
            break
        setup, frame = straightened, Frame.of(straightened)
    points = frame.points(flat, index, "_cog")
    _warn_of_lean(setup, points)
    windows = _windows(frame, points)
    if index.shape[1] < _MIN_FOR_SLOPES and (setup.alignment.rotation or setup.alignment.scale):
        warn(f"With {index.shape[1]} triplets, rotation and scale are not aligned.")
    for plane in (setup.planes[frame.planes[role]] for role in (0, 2)):
        if setup.alignment.scale and max(abs(plane.scale_x - 1), abs(plane.scale_y - 1)) > 0.05:
            warn(
                f"The alignment scales an outer plane by {plane.scale_x:.3f} and "
                f"{plane.scale_y:.3f}. Check the set-up's pitches, tilts and z."
            )
    return Alignment(setup, windows)


def _windows(frame: Frame, points: Array) -> Windows:
    centre, width = np.array([robust_width(row) for row in frame.differences(points)]).T
    return Windows.around(centre, width, frame)


def _core(differences: Array, windows: Windows) -> Array:
    return dataclasses.replace(windows, limit=4 * windows.scale).holds(differences)


def _lean(frame: Frame, points: Array) -> tuple[float, float, float]:
    """d(residual)/d(last − first), the part that no track explains, and that part's variance share.

    Errors of hits and kinks give the two a covariance between −1/(1 − w) and 1/w times the
    residual's variance. Anything beyond is a wrong w.
    """
    differences = frame.differences(points)
    core = differences[::2, _core(differences, _windows(frame, points))]
    (variance, covariance), (_, steps) = np.cov(core)
    if not variance * steps > 0 or core.shape[1] < _MIN_FOR_SLOPES:
        return 0, 0, 0
    chance = 3 * np.sqrt(variance * steps / core.shape[1])
    low, high = -variance / (1 - frame.weight) - chance, variance / frame.weight + chance
    excess = covariance - np.clip(covariance, low, high)
    return float(covariance / steps), float(excess / steps), float(excess**2 / steps / variance)


def _straighten(setup: Setup, points: Array) -> Setup:
    """Take back opposite scales of the outer planes as far as the residual contradicts them.

    A diverging beam looks like such scales in the slopes, but they would change the weight w.
    """
    frame = Frame.of(setup)
    lean, w = _lean(frame, points)[1], frame.weight
    keys = [f"scale_{DIRECTIONS[frame.local_axis(role)]}" for role in range(3)]
    scales = [getattr(setup.planes[p], key) for p, key in zip(frame.planes, keys, strict=True)]
    opposite = w * (1 - w) * (scales[2] - scales[0])
    if setup.alignment.scale and lean * opposite > 0 and abs(lean) < 1.5 * abs(opposite):
        steps = {0: lean / (1 - w), 2: -lean / w}
        return _moved(
            setup, {(frame.planes[r], keys[r]): step * scales[r] for r, step in steps.items()}
        )
    return setup


def _warn_of_lean(setup: Setup, points: Array) -> None:
    frame = Frame.of(setup)
    total, _, share = _lean(frame, points)
    if share > 0.01:
        first, _, last = (setup.planes[plane].z for plane in frame.planes)
        warn(
            "The residual grows with the track's slope, which widens the result. It is as if the "
            f"middle plane stood near z = {first + (frame.weight - total) * (last - first):.0f} "
            "µm: check the planes' z and pitches."
        )


def _moved(setup: Setup, changes: dict[tuple[int, str], float]) -> Setup:
    planes = list(setup.planes)
    for (index, key), step in changes.items():
        if key.startswith("scale") and not 0.1 < getattr(planes[index], key) + step < 10:
            raise InputError(
                f"No triplets: {plane_label(setup, index)} cannot be aligned with the middle "
                "plane. They are out of synchronisation, or the set-up's pitches are wrong."
            )
        planes[index] = planes[index].model_copy(update={key: getattr(planes[index], key) + step})
    return setup.model_copy(update={"planes": tuple(planes)})


def _trends(differences: Array, basis: Array, gram: Array) -> Array:
    """Each difference as a linear function of the `basis` (1, u, v), less what a beam can fake.

    Slopes that spread over much of the spot grow with the position even in aligned planes, and
    their trends are so noisy that following them would mix the slope into the residual.
    """
    count = basis.shape[1]
    trends: Array = differences @ basis.T @ np.linalg.pinv(gram, hermitian=True) / count
    rest, spot = (differences - trends @ basis).std(axis=1), np.sqrt(np.diag(gram)[1:])
    noise = rest[2:, None] / np.maximum(spot * np.sqrt(count), 1e-300)
    harmful = (noise * rest[2:] > 0.2 * rest[:2, None]) & (abs(trends[2:, 1:]) < 3 * noise)
    trends[2:, 1:][harmful | np.diag(spot < 3 * rest[2:])] = 0
    return trends


def _fit_step(setup: Setup, points: Array, windows: Windows) -> tuple[Setup, float]:
    """One Gauss-Newton step, and how far it moves the differences, in their widths.

    Each difference is linear in the track's position (1, u, v). That is taken in the first plane:
    a later one would be correlated with the track's scattering, and the fit would absorb some.
    """
    frame = Frame.of(setup)
    differences = frame.differences(points)
    width = windows.scale
    core = _core(differences, windows)
    track = points[0][:, core]
    centre = track.mean(axis=1)
    # A beam little wider than the errors of its hits gives no lever for a rotation or a scale.
    pitch = frame.pitches.max(axis=0)
    least = np.maximum(10 * np.minimum(windows.width[:2], pitch / 3), pitch / 10)
    lever = (track.std(axis=1) > least) & (core.size >= _MIN_FOR_SLOPES)
    basis = np.vstack([np.ones(track.shape[1]), (track - centre[:, None]) * lever[:, None]])

    parameters, effects = [], []
    for role in (0, 2):
        inverse = np.linalg.inv(frame.matrix[role])
        local = np.column_stack([inverse @ (centre - frame.shift[role]), inverse])
        for key in ALIGNED_KEYS:
            nudged = Frame.of(_moved(setup, {(frame.planes[role], key): _STEP}))
            change = np.zeros((3, 2, 3))
            change[role] = (nudged.matrix[role] - frame.matrix[role]) @ local / _STEP
            change[role, :, 0] += (nudged.shift[role] - frame.shift[role]) / _STEP
            slopes = abs(change[role, :, 1:])
            chosen = setup.alignment.rotation if key == "rotation" else setup.alignment.scale
            if key.startswith("offset") or (chosen and (slopes * lever).sum() > 0.4 * slopes.sum()):
                parameters.append((frame.planes[role], key))
                effects.append(frame.differences(change) / width[:, None])

    effect, gram = np.array(effects), basis @ basis.T / basis.shape[1]
    moments = _trends(differences[:, core], basis, gram) @ gram / width[:, None]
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
