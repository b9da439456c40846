"""One step of the alignment: the choice of the parameters that tracks determine, and their fit."""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from hepposition.common.ragged import Array
from hepposition.detector import Setup
from hepposition.detector.geometry import beam_direction, pixels_crossed, pose_of
from hepposition.detector.pixel_edges import sensor_size
from hepposition.detector.setup import with_role
from hepposition.testbeam.alignment.global_fit import NormalEquations, Solution, normal_equations
from hepposition.testbeam.alignment.parameters import (
    OFFSETS,
    Parameter,
    angles_of,
    inclination,
    is_enabled,
    moved,
    offset_along,
    offsets_of_plane,
    shifted,
    with_values,
)
from hepposition.testbeam.alignment.prealignment import measured_axes
from hepposition.testbeam.alignment.state import AlignedTelescope
from hepposition.testbeam.tracking.finding import TrackCandidates
from hepposition.testbeam.tracking.layout import directions_of, station_of
from hepposition.testbeam.tracking.model import FittedTracks, TrackModel
from hepposition.testbeam.tracking.strip_views import WEAK_STEREO, strip_views
from hepposition.testbeam.tracking.validity import independent_directions

MAX_ITERATIONS = 12
# The alignment has converged when a step lowers the χ² by less than this for each track, plus
# what chance gives for each parameter.
_CONVERGED_CHI2_PER_TRACK = 0.01
_CHANCE_CHI2_PER_PARAMETER = 3
# The tilts of a plane that faces the beam hardly move its hits, so a fit would invent them. They
# are fitted only above these inclinations, in degrees.
_MIN_INCLINATION = {"telescope": 5.0, "dut": 1.0}
# z is fitted only if the tracks' slopes spread by this many times their own uncertainty.
_MIN_DIVERGENCE = 2.0
# The tracks overrule the nominal layout only if they differ from it by so many standard deviations.
OVERRULING_SIGMAS = 5.0
# Wrong weights can correlate a residual with the error of the track's slope by up to this much.
_MAX_FALSE_CORRELATION = 0.5
# If a smaller share of the hits lies at the sensor's edge, they change its scale by under 10⁻³.
_HARMLESS_EDGE_SHARE = 0.02
# A hit with this variance, in µm², has no weight in a fit.
_NO_WEIGHT = 1e14


def global_step(
    telescope: AlignedTelescope, fitted_tracks: FittedTracks
) -> tuple[AlignedTelescope, float]:
    """Take one step of the global fit. Return the moved telescope, and the decrease of the χ².

    The devices under test follow the telescope's planes, and do not influence them.
    """
    resets, solution = _solve_telescope(telescope, fitted_tracks)
    steps = resets | dict(zip(solution.parameters, solution.step, strict=True))
    uncertainties = solution.uncertainties
    chi2_decrease = solution.chi2_decrease
    for plane in telescope.aligned:
        uncertainties |= telescope.edges[plane].uncertainties
        wanted = free_parameters(telescope, plane)
        if not wanted:
            continue
        equations = _dut_equations(telescope, fitted_tracks, plane, solution.parameters + wanted)
        alone = equations.solve(wanted)
        # The telescope's step moves the tracks, and its uncertainty adds to the device's own.
        coupling = alone.covariance @ equations.block(alone.parameters, solution.parameters)
        coupled = Solution(
            alone.parameters,
            alone.step - coupling @ solution.step,
            alone.covariance + coupling @ solution.covariance @ coupling.T,
        )
        steps |= dict(zip(coupled.parameters, coupled.step, strict=True))
        uncertainties |= coupled.uncertainties
        chi2_decrease += alone.chi2_decrease
    setup = moved(telescope.model.setup, steps)
    for plane in telescope.aligned:
        setup = _with_edges_held(telescope, fitted_tracks, setup, plane)
    model = telescope.model.placed(setup)
    return dataclasses.replace(telescope, model=model, uncertainties=uncertainties), chi2_decrease


def _with_edges_held(
    telescope: AlignedTelescope, fitted_tracks: FittedTracks, after: Setup, plane: int
) -> Setup:
    """Return the set-up `after` a step, with a DUT's edges on the same tracks as before."""
    edges = telescope.edges[plane]
    held = [axis for axis in edges.axes if axis not in edges.open_axes]
    if not held or not is_enabled(after, Parameter(plane, "offset_x")):
        return after
    before = telescope.model.setup
    layout = telescope.model.layout
    half = sensor_size(before.sensor_of(plane)) / 2
    centre = np.median(fitted_tracks.fit.predicted[:, station_of(layout, plane)], axis=0)
    centre = centre.clip(-half, half)
    point = pose_of(before, plane).to_global(*centre)
    # The tracks move with the telescope's planes on either side.
    stations = np.flatnonzero(layout.in_telescope)
    for direction, key in enumerate(OFFSETS):
        measuring = stations[(directions_of(layout)[stations] == direction).any(axis=1)]
        offsets = [Parameter(int(other), key) for other in layout.plane[measuring]]
        steps = [offset.value(after) - offset.value(before) for offset in offsets]
        if steps:
            at = layout.s[station_of(layout, plane)]
            point[direction] += np.interp(at, layout.s[measuring], steps)
    drift = pose_of(after, plane).crossing(point, beam_direction(after)) - centre
    stay = [offset_along(after, plane, axis) for axis in edges.open_axes]
    in_place = shifted(after, plane, -drift * np.isin([0, 1], held))
    return with_values(in_place, {offset: offset.value(after) for offset in stay})


def has_converged(
    telescope: AlignedTelescope, chi2_decrease: float, tracks: TrackCandidates
) -> bool:
    """Return whether a step that lowers the χ² by this much may be the last one."""
    from_chance = _CHANCE_CHI2_PER_PARAMETER * len(telescope.uncertainties)
    return chi2_decrease < _CONVERGED_CHI2_PER_TRACK * len(tracks.clusters) + from_chance


def tracked_axes(model: TrackModel, plane: int) -> Array:
    """Return the local axes that a plane measures, and that the telescope measures too."""
    layout = model.layout
    directions = directions_of(layout)
    own = directions[station_of(layout, plane)]
    return np.flatnonzero((own >= 0) & np.isin(own, directions[layout.layer >= 0]))


def free_parameters(telescope: AlignedTelescope, plane: int) -> list[Parameter]:
    """Return a plane's parameters that `[alignment]` asks for, and that tracks can determine."""
    model = telescope.model
    setup = model.setup
    rotation, *tilts = angles_of(setup, plane)
    parameters = []
    axes = np.setdiff1d(tracked_axes(model, plane), _coarse_axes(telescope, plane)).astype(int)
    if not len(axes):
        return []
    if plane not in telescope.references:
        parameters += [*offsets_of_plane(setup, plane, axes), rotation]
    elif plane != telescope.references[0] and len(strip_views(model.layout, WEAK_STEREO)) > 2:
        # A stereo plane fixes the angle between the first two views.
        parameters.append(rotation)
    # The outermost layers define the telescope's length and scale, so their z and tilts stay.
    layer = model.layout.layer[station_of(model.layout, plane)]
    if layer not in (0, model.layout.layer.max()):
        divergence = _usable_divergence(model) if layer >= 0 else model.divergence.max()
        if divergence > _MIN_DIVERGENCE * _slope_uncertainty(model):
            parameters.append(Parameter(plane, "z"))
        # If the clusters are half as long as the sensor, too few are whole to show its scale.
        is_long = 2 * (pixels_crossed(setup, plane) + 1) < setup.sensor_of(plane).shape
        is_inclined = inclination(setup, plane) > _MIN_INCLINATION[setup.planes[plane].role]
        if is_inclined and is_long[axes].all():
            parameters += tilts
    return [parameter for parameter in parameters if is_enabled(setup, parameter)]


def _coarse_axes(telescope: AlignedTelescope, plane: int) -> list[int]:
    """Return the local axes along which a plane is placed by its edges, and not by residuals."""
    return list(telescope.edges[plane].axes) if plane in telescope.edges else []


def _solve_telescope(
    telescope: AlignedTelescope, fitted_tracks: FittedTracks
) -> tuple[dict[Parameter, float], Solution]:
    """Return the steps that reset the telescope's z, and the fit of its other parameters."""
    model = telescope.model
    planes = with_role(model.setup, "telescope")
    wanted = [parameter for plane in planes for parameter in free_parameters(telescope, plane)]
    if not wanted:
        return {}, Solution.empty()
    # Offsets and rotations can shear and twist the telescope. Only the beam's direction fixes that.
    by_beam = [p for p in wanted if p.key in OFFSETS or p == angles_of(model.setup, p.plane)[0]]
    in_fit = model.layout.layer >= 0
    equations = normal_equations(
        model, fitted_tracks.hits, wanted, in_fit, by_beam, directions_fixed_by_beam(telescope)
    )
    resets = _z_resets(telescope, fitted_tracks, wanted, equations.solve(wanted))
    others = [parameter for parameter in wanted if parameter not in resets]
    return resets, equations.after(resets).solve(others)


def directions_fixed_by_beam(telescope: AlignedTelescope) -> list[int]:
    """Return the directions whose shear the beam must fix, because fixed planes do not."""
    layout = telescope.model.layout
    if not any(telescope.nominal.planes[plane].fixed for plane in telescope.references):
        return [0, 1]
    stays = np.isin(layout.plane, telescope.references)
    measures = [(directions_of(layout) == direction).any(axis=1) for direction in range(2)]
    return [at for at, own in enumerate(measures) if len(set(layout.layer[stays & own])) < 2]


def _dut_equations(
    telescope: AlignedTelescope, fitted_tracks: FittedTracks, plane: int, wanted: list[Parameter]
) -> NormalEquations:
    """Return the normal equations of the tracks that have a cluster in this device under test."""
    layout = telescope.model.layout
    matched = fitted_tracks.candidates.clusters[:, station_of(layout, plane)] >= 0
    setup = telescope.model.setup
    hits = fitted_tracks.hits.of(np.flatnonzero(matched))
    if any(tilt in wanted for tilt in angles_of(setup, plane)[1:]):
        intercepts = fitted_tracks.fit.predicted[matched, station_of(layout, plane)]
        is_cut = loses_edge_hits(setup, plane, intercepts)
        hits.variance[is_cut, station_of(layout, plane)] = _NO_WEIGHT
    hits.variance[:, station_of(layout, plane), _coarse_axes(telescope, plane)] = _NO_WEIGHT
    in_fit = (layout.layer >= 0) | (layout.plane == plane)
    return normal_equations(telescope.model, hits, wanted, in_fit)


def loses_edge_hits(setup: Setup, plane: int, intercepts: Array) -> Array:
    """Return which of these tracks would bias a tilt, because the sensor's edge cuts their cluster.

    In a large sensor they are too few for that, and none is marked.
    """
    sensor = setup.sensor_of(plane)
    reach = (pixels_crossed(setup, plane) + 1) / 2 * sensor.pitch
    is_outer = abs(intercepts) > sensor_size(sensor) / 2 - reach
    is_cut = is_outer[:, measured_axes(setup, plane)].any(axis=1)
    return np.asarray(is_cut & (is_cut.sum() > _HARMLESS_EDGE_SHARE * len(is_cut)))


def _z_resets(
    telescope: AlignedTelescope,
    fitted_tracks: FittedTracks,
    wanted: list[Parameter],
    solution: Solution,
) -> dict[Parameter, float]:
    """Return the steps in µm back to the nominal z, or none if the tracks overrule any plane's z.

    If one z is wrong, the others may be wrong too. To fix them would make the uncertainty of the
    fitted one too small.

    A wrong z shows as a residual that grows with the track's slope. Slightly wrong weights imitate
    that, because they correlate the errors of residual and slope. The limit allows for this bias.
    """
    model = telescope.model
    resets = {z: z.value(telescope.nominal) - z.value(model.setup) for z in wanted if z.key == "z"}
    for z, step in zip(solution.parameters, solution.step, strict=True):
        if z in resets:
            variances = fitted_tracks.fit.variance[:, station_of(model.layout, z.plane)]
            pointing = math.sqrt(np.median(variances.min(axis=1)))
            covariance = _MAX_FALSE_CORRELATION * pointing * _slope_uncertainty(model)
            max_bias = covariance / _usable_divergence(model) ** 2
            if abs(step - resets[z]) > OVERRULING_SIGMAS * solution.uncertainties[z] + max_bias:
                return {}
    return resets


def _slope_uncertainty(model: TrackModel) -> float:
    """Estimate the uncertainty of a track's incoming slope, in rad."""
    layout = model.layout
    in_telescope = layout.layer >= 0
    positions = np.unique(layout.origin[in_telescope, 2])
    resolution = model.error_model.hit_scale[layout.measures & in_telescope[:, None]].min()
    over_all_planes = resolution / np.ptp(positions)
    over_first_gap = 2 * resolution / (positions[1] - positions[0])
    return math.hypot(over_all_planes, min(over_first_gap, model.error_model.angle))


def _usable_divergence(model: TrackModel) -> float:
    """Return the beam's divergence in rad, of the directions with independent hit errors."""
    return float(np.where(independent_directions(model), model.divergence, 0).max())
