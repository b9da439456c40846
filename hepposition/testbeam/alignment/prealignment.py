"""Prealignment: each plane's offsets and rotation from its correlation with what is placed."""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np

from hepposition.common.ragged import Array, Flat
from hepposition.detector import Setup
from hepposition.detector.geometry import beam_direction, path_to, placement, pose_of
from hepposition.detector.setup import plane_index, plane_label, with_role
from hepposition.errors import InputError
from hepposition.findings import record
from hepposition.testbeam.alignment import findings as kinds
from hepposition.testbeam.alignment.correlation import (
    PARALLEL,
    SIGNIFICANT,
    Peak,
    better_orientation,
    pair_up,
    peak,
)
from hepposition.testbeam.alignment.parameters import (
    Derivatives,
    angles_of,
    inclination,
    moved,
    offsets_of_plane,
)
from hepposition.testbeam.widths import robust_width

_MOST_PAIRS = 100_000
_ROUNDS = 8
# Strips measure one direction if they are parallel within this sine.
_SAME_DIRECTION = 0.2
# An angle is fitted here only if the pairs give it to this many degrees.
_COARSE_ANGLE = 0.3
# From this inclination in degrees on, wrong tilts can widen the peak, and are fitted here too.
_INCLINED = 10.0
# A beam whose differences are wider, in µm, shows its correlation at any distance.
_NARROW = 200.0
_CAUSES = (
    "The planes are out of synchronisation, there are too few events, or the set-up's columns, "
    'rows or plane numbers are wrong. To go on without it, give it role = "passive".'
)


class Rays(NamedTuple):
    """Lines through global `points` along `directions`, which `offsets` group by event.

    `lever` is how far in µm they are extrapolated along the beam's axis; 0 for fitted tracks.
    """

    offsets: Array
    points: Array
    directions: Array
    lever: float


class Prealigned(NamedTuple):
    """The set-up, the planes that stay as references, and the rms of the pairs' differences.

    `spread` has that in µm for each other plane, and `divergence` the slopes that would explain it.
    """

    setup: Setup
    references: list[int]
    spread: dict[int, float]
    divergence: float


def measured_axes(setup: Setup, plane: int) -> Array:
    """Return the local axes along which a plane has more than one pixel."""
    return np.flatnonzero(np.greater(setup.sensor_of(plane).shape, 1))


def reference_of(setup: Setup) -> int:
    """Return the telescope plane that stays where it is: one of pixels, if there is one."""
    planes = with_role(setup, "telescope")
    planes = [plane for plane in planes if len(measured_axes(setup, plane)) == 2] or planes
    if (named := setup.alignment.reference) is None:
        return planes[0]
    chosen = plane_index(setup, named, "alignment.reference")
    return min(
        planes,
        key=lambda plane: (plane != chosen, abs(setup.planes[plane].z - setup.planes[chosen].z)),
    )


def prealign(clusters: Flat, setup: Setup) -> Prealigned:
    """Place the telescope's planes one by one against their neighbours, from the reference out."""
    planes, reference = with_role(setup, "telescope"), reference_of(setup)
    for plane in planes:
        if plane not in clusters["plane"]:
            raise InputError(
                f"No tracks: {plane_label(setup, plane)} has no cluster. Check [[planes]] and "
                '[input]. To go on without it, give it role = "passive".'
            )

    def distance(one: int, other: int) -> float:
        return abs(path_to(setup, one) - path_to(setup, other))

    order = sorted(
        planes,
        key=lambda p: (p != reference, -len(measured_axes(setup, p)), distance(p, reference)),
    )
    references, spread, slopes, waiting = [reference], {}, [], 0
    placed, left = order[:1], order[1:]
    while left:
        plane = left.pop(0)
        sources = _sources(setup, plane, sorted(placed, key=lambda other: distance(other, plane)))
        for source in sources:
            rays = _rays(clusters, setup, source, distance(source[0], plane))
            if found := locate(clusters, setup, plane, rays):
                setup, spread[plane] = found
                slopes += [spread[plane] / rays.lever] if rays.lever else []
                break
        if not sources:
            references.append(plane)
        elif plane not in spread:
            # A sensor beside the placed ones shares no track with them, and gets its turn later.
            left, waiting = [*left, plane], waiting + 1
            if waiting >= len(left):
                raise InputError(_refusal(setup, reference if len(placed) == 1 else left[0]))
            continue
        placed, waiting = [*placed, plane], 0
    return Prealigned(setup, references, spread, float(np.median(slopes or [PARALLEL])))


def _refusal(setup: Setup, plane: int) -> str:
    return (
        f"No tracks: the positions in {plane_label(setup, plane)} are not correlated with those in "
        f"the other planes. {_CAUSES}"
    )


def _across(setup: Setup, plane: int) -> Array:
    """Return the rows that give a plane's measured local positions from a common one."""
    return np.asarray(np.linalg.inv(placement(setup, plane)[0])[measured_axes(setup, plane)])


def _sources(setup: Setup, plane: int, placed: list[int]) -> list[tuple[int, ...]]:
    """Return the placed planes, or pairs of strip planes, that predict what `plane` measures."""

    def rank(*planes: int) -> int:
        rows = np.vstack([_across(setup, each) for each in planes])
        return int(np.linalg.matrix_rank(rows, rtol=_SAME_DIRECTION / 2)) if len(rows) else 0

    single = [(other,) for other in placed if 0 < rank(other) == rank(other, plane)]
    double = [pair for pair in itertools.combinations(placed, 2) if rank(*pair) == 2]
    return [*single] or [*double[:3]]


def _members(clusters: Flat, plane: int) -> tuple[Array, Array]:
    """Return a plane's local centres of gravity, and their offsets by event."""
    own = np.flatnonzero(clusters["plane"] == plane)
    local = np.column_stack([clusters["x_cog"][own], clusters["y_cog"][own]])
    return local, np.searchsorted(own, clusters.offsets)


def _rays(clusters: Flat, setup: Setup, source: tuple[int, ...], lever: float) -> Rays:
    """Return lines along the beam through one plane's clusters, or two planes' crossed strips."""
    (local, offsets), beam = _members(clusters, source[0]), beam_direction(setup)
    if len(source) == 1:
        return Rays(offsets, pose_of(setup, source[0]).to_global(*local.T), beam, lever)
    others, other_offsets = _members(clusters, source[1])
    one, other, _ = pair_up(offsets, other_offsets, _MOST_PAIRS)
    rows = np.vstack([_across(setup, plane) for plane in source])
    values = [
        own[:, measured_axes(setup, plane)[0]] + row @ placement(setup, plane)[1]
        for own, plane, row in zip((local[one], others[other]), source, rows, strict=True)
    ]
    common = np.linalg.solve(rows, values).T
    return Rays(np.searchsorted(one, offsets), np.pad(common, ((0, 0), (0, 1))), beam, lever)


def locate(
    clusters: Flat, setup: Setup, plane: int, rays: Rays, axes: Array | None = None
) -> tuple[Setup, float] | None:
    """Return the set-up with a plane moved onto the rays, and the rms in µm that is left.

    None if its clusters are not correlated with them. What `[alignment]` switches off stays. The
    rays predict the local `axes`, by default all that the plane measures.
    """
    local, offsets = _members(clusters, plane)
    ray, same, mixed = pair_up(rays.offsets, offsets, _MOST_PAIRS)
    axes = measured_axes(setup, plane) if axes is None else axes
    if not (len(ray) and len(axes)):
        return None
    points, directions = rays.points[ray], np.broadcast_to(rays.directions, rays.points.shape)[ray]
    measured, pitch = (
        local[[same, mixed]].transpose(2, 0, 1),
        np.array(setup.sensor_of(plane).pitch),
    )
    setup = _oriented(
        setup, plane, axes, measured, pose_of(setup, plane).crossing(points, directions).T
    )
    width = np.inf
    for _ in range(_ROUNDS):
        predicted = pose_of(setup, plane).crossing(points, directions)
        found = _peaks(measured[axes], predicted.T[axes], pitch[axes], rays.lever)
        if found is None:
            return None
        differences = (measured[axes, 0] - predicted.T[axes]).T
        core = (abs(differences - [p.centre for p in found]) < [p.width for p in found]).all(axis=1)
        widths = np.hypot(differences[core].std(axis=0), pitch[axes] / 10)
        before, width = width, float(widths.min())

        parameters = offsets_of_plane(setup, plane, axes) + angles_of(setup, plane)
        design = (
            Derivatives(setup, parameters)
            .at(predicted[core].T, directions[core].T)[:, axes]
            .transpose(2, 0, 1)
            / widths
        )
        normal = np.einsum("tpa,tqa->pq", design, design)
        gradient = np.einsum("tpa,ta->p", design, differences[core] / widths)
        wanted = [True] * (len(axes) + 1) + [
            not rays.lever and inclination(setup, plane) > _INCLINED
        ] * 2
        errors = np.sqrt(
            np.diag(
                np.linalg.pinv(normal[np.ix_(wanted, wanted)] + 1e-9 * np.eye(sum(wanted)), rtol=0)
            )
        )
        free = np.flatnonzero(wanted)[
            (errors < _COARSE_ANGLE) | (np.arange(len(errors)) < len(axes))
        ]
        steps = np.linalg.solve(normal[np.ix_(free, free)], gradient[free])
        choice = setup.alignment
        allowed = [choice.offsets] * len(axes) + [choice.rotation, choice.scale, choice.scale]
        setup = moved(
            setup, {parameters[at]: s for at, s in zip(free, steps, strict=True) if allowed[at]}
        )
        if width > 0.9 * before:
            break
    return setup, width


def _peaks(measured: Array, predicted: Array, pitch: Array, lever: float) -> list[Peak] | None:
    """Return the peak of measured − predicted along each axis; None if one axis has none.

    Each is sought again among the pairs that lie in the other's, where there is less background.
    """
    differences = measured - predicted[:, None]
    found = [peak(own, 0 * own, step) for own, step in zip(differences, pitch, strict=True)]
    for axis in np.argsort([each.significance for each in found])[: len(found) - 1]:
        other = found[1 - axis]
        inside = abs(differences[1 - axis] - other.centre) < other.width
        if other.significance >= SIGNIFICANT > found[axis].significance and inside[0].any():
            own = np.array(
                [differences[axis, 0, inside[0]], np.resize(differences[axis, 1], inside[0].sum())]
            )
            found[axis] = peak(own, 0 * own, pitch[axis])
    for axis, each in enumerate(found):
        if each.significance < SIGNIFICANT:
            # A beam too narrow to show a correlation has differences that parallel tracks explain.
            centre, width = robust_width(differences[axis, 0])
            if width > min(PARALLEL * lever, _NARROW) + pitch[axis]:
                return None
            found[axis] = Peak(centre, 3 * max(width, pitch[axis]), each.significance)
    return found


def _oriented(setup: Setup, plane: int, axes: Array, measured: Array, predicted: Array) -> Setup:
    """Return the set-up with the mirror and quarter turn that correlate best, and say so."""
    pitch = np.array(setup.sensor_of(plane).pitch)
    expected = np.broadcast_to(predicted[:, None], measured.shape)
    peaks = [peak(measured[axis], expected[axis], pitch[axis]) for axis in axes]
    if len(axes) == 2:
        turn = better_orientation(measured, expected, pitch, peaks)
    else:
        mirrored = peak(-measured[axes[0]], expected[axes[0]], pitch[axes[0]])
        is_better = mirrored.significance > peaks[0].significance + SIGNIFICANT
        turn = np.diag(np.where(np.arange(2) == axes[0], -1, 1)) if is_better else None
    if turn is None:
        return setup
    own, wanted = setup.planes[plane], pose_of(setup, plane).axes[:, :2] @ turn
    options = [
        setup.replace(
            {f"planes.{plane}.rotation": own.rotation + angle, f"planes.{plane}.mirror_x": mirror}
        )
        for angle in (0, 90, 180, -90)
        for mirror in (False, True)
    ]
    setup = min(options, key=lambda option: abs(pose_of(option, plane).axes[:, :2] - wanted).sum())
    record(kinds.mirrored(setup, plane))
    return setup
