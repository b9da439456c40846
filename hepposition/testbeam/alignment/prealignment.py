"""Prealignment: coarse offsets and rotations from the correlations between planes."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hepposition.common.ragged import Array, Flat
from hepposition.detector import Setup
from hepposition.detector.geometry import beam_direction, path_to, placement, pose_of
from hepposition.detector.setup import plane_index, plane_label, with_role
from hepposition.errors import InputError
from hepposition.findings import record
from hepposition.testbeam.alignment import crowded
from hepposition.testbeam.alignment.correlation import (
    MAX_DIVERGENCE,
    SAME_EVENT,
    PairedPositions,
    clusters_in,
    corrected_orientation,
    find_peaks,
    pair_up,
    quarter_turns,
)
from hepposition.testbeam.alignment.findings import mirrored
from hepposition.testbeam.alignment.parameters import (
    Derivatives,
    Parameter,
    angles_of,
    inclination,
    is_enabled,
    moved,
    offsets_of_plane,
    to_local,
)

# These limits bound the time, and are plenty for a coarse alignment.
_MAX_PAIRS = 100_000
_MAX_ITERATIONS = 8
# A plane that is correlated with none of its nearest neighbours is not tried on those further away.
_MAX_PREDICTORS = 8
# The iterations end when the residuals stay wider than this fraction of their previous width.
_CONVERGED_WIDTH_RATIO = 0.9
# Strips measure the same direction if the sine of the angle between them is below this.
_SAME_DIRECTION = 0.2
# An angle is fitted here only if its uncertainty is below this, in degrees.
_MAX_ANGLE_ERROR = 0.3
# Above this inclination in degrees, wrong tilts can widen the peak, so they are fitted here too.
_MIN_INCLINATION = 10.0
# If the differences are wider than this, in µm, the beam is wide enough to show a correlation.
_MAX_NARROW_BEAM = 200.0


class Rays(NamedTuple):
    """Straight lines that predict where a plane is hit.

    They run through global `points` along `directions`, and `offsets` group them by event.
    `distance` is how far they are extrapolated along the beam in µm. It is 0 for fitted tracks.
    """

    offsets: Array
    points: Array
    directions: Array
    distance: float


class PlacedPlane(NamedTuple):
    """The set-up with one plane moved into place, and the rms of that plane's residuals in µm.

    In crowded events, `on_rays` has the indices among the plane's clusters of those near a ray.
    """

    setup: Setup
    residual_width: float
    on_rays: Array | None = None


class Prealignment(NamedTuple):
    """The coarse alignment of a telescope.

    Attributes
    ----------
    references
        The planes that stay where they are.
    residual_widths
        For each other plane, the rms in µm of its residuals to the plane that it was placed on.
    divergence
        The rms slope in rad that would explain these widths.
    """

    setup: Setup
    references: list[int]
    residual_widths: dict[int, float]
    divergence: float


def measured_axes(setup: Setup, plane: int) -> Array:
    """Return the local axes along which a plane has more than one pixel."""
    return np.flatnonzero(np.greater(setup.sensor_of(plane).shape, 1))


def reference_of(setup: Setup) -> int:
    """Return the telescope plane that stays where it is. Pixel planes are preferred to strips."""
    telescope = with_role(setup, "telescope")
    pixel_planes = [plane for plane in telescope if len(measured_axes(setup, plane)) == 2]
    planes = pixel_planes or telescope
    if setup.alignment.reference is None:
        return planes[0]
    chosen = plane_index(setup, setup.alignment.reference, "alignment.reference")
    if chosen in planes:
        return chosen
    return min(planes, key=lambda plane: abs(setup.planes[plane].z - setup.planes[chosen].z))


def prealign(clusters: Flat, setup: Setup) -> Prealignment:
    """Place the telescope's planes one by one on their neighbours, starting at the reference."""
    planes = with_role(setup, "telescope")
    reference = reference_of(setup)
    for plane in planes:
        if plane not in clusters["plane"]:
            raise InputError(
                f"No tracks: {plane_label(setup, plane)} has no cluster. Check [[planes]] and "
                '[input]. To go on without it, give it role = "passive".'
            )

    # Pixel planes come before strips, and near planes before far ones.
    queue = [plane for plane in planes if plane != reference]
    queue.sort(key=lambda p: (-len(measured_axes(setup, p)), _distance(setup, p, reference)))
    placed = [reference]
    references = [reference]
    widths: dict[int, float] = {}
    on_rays: dict[int, Array | None] = {}
    slopes = []
    failures = 0
    while queue:
        plane = queue.pop(0)
        predictors = _predictors(setup, plane, placed)
        for predictor in predictors:
            distance = _distance(setup, predictor[0], plane)
            rays = _rays_through(clusters, setup, predictor, distance)
            # Clusters with a partner in an earlier plane are far less often noise.
            purer = on_rays.get(predictor[0]) if len(predictor) == 1 else None
            found = None if purer is None else locate(clusters, setup, plane, _only(rays, purer))
            if found := found or locate(clusters, setup, plane, rays):
                setup = found.setup
                on_rays[plane] = found.on_rays
                widths[plane] = found.residual_width
                if distance:
                    slopes.append(found.residual_width / distance)
                break
        if not predictors:
            # It is the first plane that measures its direction.
            references.append(plane)
        elif plane not in widths:
            # A sensor beside the placed ones shares no track with them, so it is tried again later.
            queue.append(plane)
            failures += 1
            if failures >= len(queue):
                raise _not_correlated(setup, reference if len(placed) == 1 else queue[0])
            continue
        placed.append(plane)
        failures = 0
    return Prealignment(setup, references, widths, float(np.median(slopes or [MAX_DIVERGENCE])))


def locate(
    clusters: Flat, setup: Setup, plane: int, rays: Rays, axes: Array | None = None
) -> PlacedPlane | None:
    """Move and turn a plane until its clusters lie on the rays, as far as `[alignment]` allows.

    Returns None if the clusters are not correlated with the rays. The rays predict the local
    `axes`, which by default are all that the plane measures.
    """
    local, offsets = _local_positions(clusters, plane)
    ray, same, mixed = pair_up(rays.offsets, offsets, _MAX_PAIRS)
    axes = measured_axes(setup, plane) if axes is None else axes
    if not (len(ray) and len(axes)):
        return None
    if crowded.is_crowded(rays.offsets, offsets):
        hits = crowded.EventPoints(offsets, local[:, axes])
        if found := _locate_in_crowd(hits, setup, plane, rays, axes):
            return found
    points = rays.points[ray]
    directions = np.broadcast_to(rays.directions, rays.points.shape)[ray]
    measured = local[[same, mixed]].transpose(2, 0, 1)[axes]
    pitch = np.array(setup.sensor_of(plane).pitch)[axes]
    max_spread = min(MAX_DIVERGENCE * rays.distance, _MAX_NARROW_BEAM)

    def paired_with(intercepts: Array) -> PairedPositions:
        return PairedPositions(measured, intercepts.T[axes, None], pitch, np.eye(2)[axes])

    intercepts = pose_of(setup, plane).crossing(points, directions)
    setup = corrected_orientation(setup, plane, paired_with(intercepts)) or setup
    width = np.inf
    for _ in range(_MAX_ITERATIONS):
        intercepts = pose_of(setup, plane).crossing(points, directions)
        peaks = find_peaks(paired_with(intercepts), max_spread)
        if not all(peak.is_correlated for peak in peaks):
            return None
        residuals = measured[:, SAME_EVENT].T - intercepts[:, axes]
        from_peak = abs(residuals - [peak.centre for peak in peaks])
        core = (from_peak < [peak.width for peak in peaks]).all(axis=1)
        widths = np.hypot(residuals[core].std(axis=0), pitch / 10)

        parameters = _coarse_parameters(setup, plane, rays, axes)
        derivatives = Derivatives(setup, parameters).at(intercepts[core].T, directions[core].T)
        design = derivatives[:, axes].transpose(2, 0, 1) / widths
        steps = _least_squares(parameters, design, residuals[core] / widths)
        setup = moved(setup, {p: step for p, step in steps.items() if is_enabled(setup, p)})

        previous_width = width
        width = float(widths.min())
        if width > _CONVERGED_WIDTH_RATIO * previous_width:
            break
    return PlacedPlane(setup, width)


def _coarse_parameters(setup: Setup, plane: int, rays: Rays, axes: Array) -> list[Parameter]:
    """Return the parameters of a plane that a correlation with these rays may determine."""
    rotation, *tilts = angles_of(setup, plane)
    parameters = [*offsets_of_plane(setup, plane, axes), rotation]
    if not rays.distance and inclination(setup, plane) > _MIN_INCLINATION:
        parameters += tilts
    return parameters


def _locate_in_crowd(
    hits: crowded.EventPoints, setup: Setup, plane: int, rays: Rays, axes: Array
) -> PlacedPlane | None:
    """Return what `locate` returns, where most pairs of a ray and a cluster are chance ones."""
    directions = np.broadcast_to(rays.directions, rays.points.shape)
    pitch = np.array(setup.sensor_of(plane).pitch)[axes]
    options = quarter_turns(setup, plane)
    intercepts = [pose_of(each, plane).crossing(rays.points, directions) for each in options]
    predictions = [crowded.EventPoints(rays.offsets, each[:, axes]) for each in intercepts]
    found = crowded.best_peak(hits, predictions, pitch)
    if found is None:
        return None
    turn, peak = found
    setup = options[turn]
    if turn:
        record(mirrored(setup, plane))

    pairs = crowded.pairs_near(peak, hits, predictions[turn])
    expected = intercepts[turn][pairs.predicted]
    parameters = _coarse_parameters(setup, plane, rays, axes)
    derivatives = Derivatives(setup, parameters).at(expected.T, directions[pairs.predicted].T)
    fit = crowded.fit_peak(
        peak,
        residuals=hits.positions[pairs.measured] - expected[:, axes],
        weight=pairs.weight,
        design=derivatives[:, axes].transpose(2, 0, 1),
        limits=np.array([_MAX_ANGLE_ERROR if p.is_angle else np.inf for p in parameters]),
        pitch=pitch,
    )
    steps = {p: step for p, step in zip(parameters, fit.steps, strict=True) if is_enabled(setup, p)}
    on_rays = np.unique(pairs.measured[fit.in_peak])
    return PlacedPlane(moved(setup, steps), float(fit.widths.min()), on_rays)


def _least_squares(
    parameters: list[Parameter], design: Array, pulls: Array
) -> dict[Parameter, float]:
    """Return the fitted steps of the offsets, and of those angles that the pairs determine.

    `design[pair, parameter, axis]` and `pulls[pair, axis]` are in units of the residuals' width.
    """
    normal = np.einsum("tpa,tqa->pq", design, design)
    gradient = np.einsum("tpa,ta->p", design, pulls)
    covariance = np.linalg.pinv(normal + 1e-9 * np.eye(len(parameters)), rtol=0)
    errors = np.sqrt(np.diag(covariance))
    free = [
        at for at, p in enumerate(parameters) if not p.is_angle or errors[at] < _MAX_ANGLE_ERROR
    ]
    steps = np.linalg.solve(normal[np.ix_(free, free)], gradient[free])
    return {parameters[at]: step for at, step in zip(free, steps, strict=True)}


def _not_correlated(setup: Setup, plane: int) -> InputError:
    return InputError(
        f"No tracks: the positions in {plane_label(setup, plane)} are not correlated with those in "
        "the other planes. The planes are out of synchronisation, there are too few events, or the "
        "set-up's columns, rows or plane numbers are wrong. To go on without it, give it "
        'role = "passive".'
    )


def _distance(setup: Setup, one: int, other: int) -> float:
    """Return the distance between two planes along the beam, in µm."""
    return abs(path_to(setup, one) - path_to(setup, other))


def _measured_directions(setup: Setup, *planes: int) -> Array:
    """Return a row for each axis that these planes measure: its direction across the beam."""
    return np.vstack([to_local(setup, plane)[measured_axes(setup, plane)] for plane in planes])


def _predictors(setup: Setup, plane: int, placed: list[int]) -> Sequence[tuple[int, ...]]:
    """Return the placed planes, or pairs of strip planes, that predict what `plane` measures.

    The nearest come first.
    """

    def dimensions(*planes: int) -> int:
        rows = _measured_directions(setup, *planes)
        return int(np.linalg.matrix_rank(rows, rtol=_SAME_DIRECTION / 2)) if len(rows) else 0

    nearest = sorted(placed, key=lambda other: _distance(setup, other, plane))
    singles = [(other,) for other in nearest if 0 < dimensions(other) == dimensions(other, plane)]
    if singles:
        return singles[:_MAX_PREDICTORS]
    return [pair for pair in itertools.combinations(nearest, 2) if dimensions(*pair) == 2][:3]


def _local_positions(clusters: Flat, plane: int) -> tuple[Array, Array]:
    """Return a plane's local centres of gravity in µm, and the offsets that group them by event."""
    index, offsets = clusters_in(clusters, plane)
    return np.column_stack([clusters["x_cog"][index], clusters["y_cog"][index]]), offsets


def _only(rays: Rays, chosen: Array) -> Rays:
    """Return these of some parallel rays. Their indices must rise."""
    return rays._replace(offsets=np.searchsorted(chosen, rays.offsets), points=rays.points[chosen])


def _rays_through(clusters: Flat, setup: Setup, planes: tuple[int, ...], distance: float) -> Rays:
    """Return lines along the beam through one plane's clusters, or two planes' crossed strips."""
    beam = beam_direction(setup)
    first_local, offsets = _local_positions(clusters, planes[0])
    if len(planes) == 1:
        return Rays(offsets, pose_of(setup, planes[0]).to_global(*first_local.T), beam, distance)
    second_local, second_offsets = _local_positions(clusters, planes[1])
    first, second, _ = pair_up(offsets, second_offsets, _MAX_PAIRS)
    directions = _measured_directions(setup, *planes)
    paired = (first_local[first], second_local[second])
    projections = []
    for plane, local, direction in zip(planes, paired, directions, strict=True):
        _, shift = placement(setup, plane)
        projections.append(local[:, measured_axes(setup, plane)[0]] + direction @ shift)
    x, y = np.linalg.solve(directions, projections)
    points = np.column_stack([x, y, np.zeros_like(x)])
    return Rays(np.searchsorted(first, offsets), points, beam, distance)
