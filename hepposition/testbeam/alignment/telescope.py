"""From a nominal layout to an aligned telescope whose resolutions and scattering are measured.

Track finding, the global fit and the fit of the resolutions take turns on a part of the sample,
with the centre of gravity. Then each estimator refines the result on all of the sample's tracks.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import awkward as ak
import numpy as np

from hepposition.common.ragged import Array, Flat, pack
from hepposition.detector import Setup
from hepposition.detector.geometry import pose_of, to_beam_frame
from hepposition.detector.setup import plane_label, with_role
from hepposition.errors import InputError
from hepposition.findings import Finding, record
from hepposition.testbeam.alignment import findings as kinds
from hepposition.testbeam.alignment.global_fit import normal_equations
from hepposition.testbeam.alignment.parameters import (
    Parameter,
    angles_of,
    inclination,
    moved,
    offsets_of_plane,
)
from hepposition.testbeam.alignment.prealignment import Rays, locate, prealign
from hepposition.testbeam.tracking.association import typical_charge
from hepposition.testbeam.tracking.finding import Tracks, find_tracks
from hepposition.testbeam.tracking.fitting import Fitted, fit_tracks
from hepposition.testbeam.tracking.layout import Layout, directions_of, layout_of, stations_of
from hepposition.testbeam.tracking.model import CLASSES, Followed, TrackModel
from hepposition.testbeam.tracking.moments import width_of
from hepposition.testbeam.tracking.resolutions import (
    MIN_TRACKS,
    ResolutionFit,
    fit_resolutions,
    start_of,
)

# So many clusters of the telescope give it windows that are right to a few per cent.
_FIRST_CLUSTERS, _FIRST_DUT_CLUSTERS = 60_000, 10_000
_MOST_ROUNDS = 12
# The alignment has settled when a step gains less χ² per track, and the widths change by less.
_SETTLED_CHI2, _SETTLED_WIDTH = 0.01, 0.1
# The tilts of a plane that faces the beam hardly move its hits, and a fit would make them up.
# They are fitted from these inclinations in degrees on.
_INCLINED = {"telescope": 5.0, "dut": 1.0}
# z shows only in tracks whose slopes differ by this many times their own uncertainty.
_DIVERGENT = 2.0
# What the nominal layout says is given up only for so many standard deviations.
_CONTRADICTED = 5.0
# The largest correlation that wrong weights leave between a residual and the slope's error.
_FAKED = 0.5


@dataclass(frozen=True)
class Telescope:
    """A model with what its alignment and its fit of the resolutions say.

    Attributes
    ----------
    nominal
        The set-up that the alignment started from.
    references
        The planes that stay where they are.
    aligned
        The devices under test that are correlated with the tracks.
    uncertainties
        Those of the fitted parameters, in µm and degrees.
    """

    model: TrackModel
    nominal: Setup
    references: Sequence[int]
    aligned: Sequence[int] = ()
    uncertainties: Mapping[Parameter, float] = dataclasses.field(default_factory=dict)
    fit: ResolutionFit | None = None

    @property
    def resolutions(self) -> ResolutionFit:
        """The fit of the resolutions and the scattering, once there has been one."""
        assert self.fit is not None
        return self.fit

    def find(self, clusters: Flat) -> Tracks:
        """Return the tracks among these clusters."""
        return find_tracks(clusters, self.model.layout, self.model.windows)

    def follow(self, clusters: Flat, tracks: Tracks, finder: Layout | None = None) -> Followed:
        """Return `TrackModel.follow` of tracks that were found in the layout `finder`."""
        if finder is not None:
            order = stations_of(finder, self.model.layout.plane)
            tracks = tracks._replace(clusters=tracks.clusters[:, order])
        return self.model.follow(clusters, tracks)


def require_telescope(setup: Setup) -> None:
    """Refuse a set-up whose telescope planes cannot tell a track from chance."""
    layout = layout_of(setup)
    s, directions = layout.origin[:, 2].round(), directions_of(layout)
    along = [len(set(s[(layout.layer >= 0) & (directions == d).any(axis=1)])) for d in range(2)]
    if max(along) < 2 or (max(along) == 2 and not with_role(setup, "dut")):
        raise InputError(
            f"{setup.name}: tracks need three telescope planes at different z, or two and a device "
            f"under test, and this set-up has {max(along)}. Add [[planes]] with their z, or take "
            "the preset telescope."
        )


def align_telescope(clusters: ak.Array, setup: Setup) -> Telescope:
    """Align a telescope and its devices under test, and measure the windows of its tracks."""
    require_telescope(setup)
    everything = with_cog(Flat(clusters))
    total = int(np.isin(everything["plane"], with_role(setup, "telescope")).sum())
    flat = _thinned(everything, total // _FIRST_CLUSTERS + 1)
    start = prealign(everything, setup)
    layout = layout_of(start.setup)
    # At first a hit is as uncertain as its plane's position, and half the pairs' spread scatters.
    spread = np.array(
        [
            start.spread.get(plane, np.median([*start.spread.values()] or [0]))
            for plane in layout.plane
        ]
    )
    scale = np.hypot(layout.pitch / math.sqrt(12), 0.1 * spread[:, None])
    charges = [
        typical_charge(everything["charge"][everything["plane"] == plane]) for plane in layout.plane
    ]
    model = TrackModel(
        start.setup,
        start_of(start.setup, layout, scale, start.divergence / 2),
        np.full((len(layout.plane), 2, CLASSES), np.nan),
        np.zeros(2),
        np.full(2, 2 * start.divergence),
        np.array(charges),
    )
    telescope = Telescope(model, setup, start.references)
    for _ in range(_MOST_ROUNDS):
        if (
            len((tracks := telescope.find(flat)).clusters) < 20 * MIN_TRACKS
            and flat is not everything
        ):
            flat = everything
            tracks = telescope.find(flat)
        if len(tracks.clusters) < MIN_TRACKS:
            raise InputError(_too_few(setup, tracks, start.spread))
        telescope, settled = _improved(telescope, flat, tracks)
        if settled:
            break
    else:
        text = "The alignment has not converged. Check the planes' z, pitches and orientations."
        record(kinds.ALIGNMENT_NOT_CONVERGED(text))
    return _with_duts(telescope, everything) if with_role(setup, "dut") else telescope


def with_cog(clusters: Flat) -> Flat:
    """Return the clusters with the centre of gravity as their position, and what tracks need."""
    columns = {
        name: clusters[name] for name in ("plane", "x_cog", "y_cog", "charge", "size_x", "size_y")
    }
    return Flat(pack(clusters.offsets, columns | {"x": clusters["x_cog"], "y": clusters["y_cog"]}))


def _thinned(clusters: Flat, step: int) -> Flat:
    """Return every so many events."""
    return Flat(ak.to_packed(clusters.replace()[::step])) if step > 1 else clusters


def _too_few(setup: Setup, tracks: Tracks, spread: Mapping[int, float]) -> str:
    worst = max(spread, key=spread.__getitem__, default=with_role(setup, "telescope")[-1])
    flooded = f", of which {tracks.flooded.sum()} are flooded" if tracks.flooded.any() else ""
    return (
        f"Too few tracks: {len(tracks.clusters)} in {len(tracks.flooded)} events{flooded}, and "
        f"{MIN_TRACKS} are needed. The weakest correlation is that of {plane_label(setup, worst)}. "
        "Give more events, check its z, pitch and orientation, or lower tracking.min_planes."
    )


def refine(telescope: Telescope, clusters: Flat, tracks: Tracks) -> Telescope:
    """Return the alignment, resolutions and weights that these clusters' `x` and `y` give."""
    finder = telescope.model.layout
    for last in (False, True):
        followed = telescope.follow(clusters, tracks, finder)
        if last:
            telescope = _aligned(telescope, followed)[0]
            followed = telescope.follow(clusters, tracks, finder)
        telescope = _measured(telescope, followed, rounds=1 + last)
        telescope = dataclasses.replace(
            telescope, model=telescope.model.with_classes(clusters, followed)
        )
    return telescope


def _improved(telescope: Telescope, clusters: Flat, tracks: Tracks) -> tuple[Telescope, bool]:
    """Return the telescope after one round on these tracks, and whether it has settled."""
    before, finder = telescope.model, telescope.model.layout
    followed = telescope.follow(clusters, tracks)
    telescope = dataclasses.replace(telescope, model=before.with_beam(followed.fitted))
    telescope, gain = _aligned(telescope, followed)
    followed = telescope.follow(clusters, tracks, finder)
    telescope = _measured(telescope, followed, rounds=2)
    model = telescope.model.with_occupancy(clusters, followed)
    telescope = dataclasses.replace(telescope, model=model)
    old, new = before.windows, telescope.model.windows
    widths = [
        np.sqrt(each.hits.min(axis=1).sum() + each.kinks.sum() * np.ptp(finder.node_s) ** 2 / 50)
        for each in (old, new)
    ]
    noise = 3 * len(telescope.uncertainties)
    settled = (
        gain < _SETTLED_CHI2 * len(tracks.clusters) + noise
        and abs(widths[1] / widths[0] - 1) < _SETTLED_WIDTH
    )
    return telescope, bool(settled)


def _measured(telescope: Telescope, followed: Followed, rounds: int) -> Telescope:
    """Return the telescope with its resolutions, scattering and beam fitted to these tracks."""
    model, fit = telescope.model.with_beam(followed.fitted), None
    for _ in range(rounds):
        fit = fit_resolutions(
            model.setup, model.components, followed.hits.position, followed.fitted.deviation
        )
        model = dataclasses.replace(model, components=fit.refined())
    return dataclasses.replace(telescope, model=model, fit=fit)


def _slope_uncertainty(model: TrackModel) -> float:
    """Return about the uncertainty of a track's incoming slope, in rad."""
    layout = model.layout
    s, used = layout.origin[:, 2], layout.layer >= 0
    gap = np.diff(np.unique(s[used]))[0]
    first = layout.measures & used[:, None]
    fine = model.components.hit_scale[first].min()
    return math.hypot(fine / np.ptp(s[used]), min(2 * fine / gap, model.components.angle))


def _axes(model: TrackModel, plane: int) -> Array:
    """Return the local axes that a plane measures, and that the telescope measures too."""
    layout = model.layout
    directions, seen = directions_of(layout), directions_of(layout)[layout.layer >= 0]
    own = directions[int(np.argmax(layout.plane == plane))]
    return np.flatnonzero((own >= 0) & np.isin(own, seen))


def _wanted(telescope: Telescope, plane: int) -> list[Parameter]:
    """Return what `[alignment]` asks for, and what tracks may tell of this plane."""
    model = telescope.model
    setup, layer = model.setup, model.layout.layer[stations_of(model.layout, np.array([plane]))[0]]
    choice, (rotation, *tilts) = setup.alignment, angles_of(setup, plane)
    # The outermost layers set the telescope's length and scale.
    inner = layer not in (0, model.layout.layer.max())
    divergent = bool(model.divergence.max() > _DIVERGENT * _slope_uncertainty(model))
    free = plane not in telescope.references
    wanted = offsets_of_plane(setup, plane, _axes(model, plane)) * (choice.offsets and free) + [
        rotation
    ] * (choice.rotation and free)
    wanted += [Parameter(plane, "z")] * (choice.offsets and inner and divergent)
    return wanted + tilts * (
        choice.scale and inner and inclination(setup, plane) > _INCLINED[setup.planes[plane].role]
    )


def _z_to_keep(
    telescope: Telescope,
    followed: Followed,
    free: Sequence[Parameter],
    step: Array,
    covariance: Array,
) -> dict[Parameter, float]:
    """Return the steps back to the nominal z, for the planes where the tracks do not refute it.

    A residual that grows with the slope shows a wrong z. But where the weights are a little off,
    the errors of the two are correlated, which fakes that.
    """
    model, back = telescope.model, {}
    for plane in with_role(model.setup, "telescope"):
        z, station = Parameter(plane, "z"), int(np.argmax(model.layout.plane == plane))
        back[z] = z.value(telescope.nominal) - z.value(model.setup)
        if z in free:
            at, pointing = (
                free.index(z),
                math.sqrt(np.median(followed.fitted.variance[:, station].min(axis=1))),
            )
            faked = _FAKED * pointing * _slope_uncertainty(model) / model.divergence.max() ** 2
            if abs(step[at] - back[z]) > _CONTRADICTED * math.sqrt(covariance[at, at]) + faked:
                del back[z]
    return {z: value for z, value in back.items() if z in _wanted(telescope, z.plane)}


def _aligned(telescope: Telescope, followed: Followed) -> tuple[Telescope, float]:
    """Return the telescope after a step of the global fit, and the χ² that this step gains.

    The devices under test follow the telescope's planes, and have no say in them.
    """
    model = telescope.model
    setup, in_fit = model.setup, model.layout.layer >= 0
    wanted = [p for plane in with_role(setup, "telescope") for p in _wanted(telescope, plane)]
    free, step, covariance, gain = list[Parameter](), np.empty(0), np.empty((0, 0)), 0.0
    back: dict[Parameter, float] = {}
    if wanted:
        held = [
            p for p in wanted if p.key.startswith("offset") or p == angles_of(setup, p.plane)[0]
        ]
        equations = normal_equations(model, followed.hits, wanted, in_fit, held)
        back = _z_to_keep(telescope, followed, *equations.solve(wanted))
        moves = equations.block(equations.parameters, list(back)) @ np.array(list(back.values()))
        equations = equations._replace(vector=equations.vector - moves)
        free, step, covariance = equations.solve([p for p in wanted if p not in back])
        gain = float(step @ np.linalg.solve(covariance, step)) if free else 0.0
    steps = back | dict(zip(free, step, strict=True))
    uncertainties = dict(zip(free, np.sqrt(np.diag(covariance)).tolist(), strict=True))

    for plane in telescope.aligned:
        if not (wanted := _wanted(telescope, plane)):
            continue
        station = model.layout.plane == plane
        hits = type(followed.hits)(
            *(each[followed.tracks.clusters[:, station.argmax()] >= 0] for each in followed.hits)
        )
        equations = normal_equations(model, hits, [*free, *wanted], in_fit | station)
        own, own_step, own_covariance = equations.solve(wanted)
        following = own_covariance @ equations.block(own, free)
        steps |= dict(zip(own, own_step - following @ step, strict=True))
        variances = np.diag(own_covariance + following @ covariance @ following.T)
        uncertainties |= dict(zip(own, np.sqrt(variances).tolist(), strict=True))
        gain += float(own_step @ np.linalg.solve(own_covariance, own_step)) if own else 0.0
    model = model.placed(moved(setup, steps))
    return dataclasses.replace(telescope, model=model, uncertainties=uncertainties), gain


def rays_of(model: TrackModel, tracks: Tracks, fitted: Fitted, station: int) -> Rays:
    """Return the tracks as lines through their predicted crossings of a station."""
    pose = pose_of(model.setup, int(model.layout.plane[station]))
    directions = np.pad(fitted.line[:, 2:], ((0, 0), (0, 1)), constant_values=1) @ to_beam_frame(
        model.setup
    )
    return Rays(tracks.offsets, pose.to_global(*fitted.predicted[:, station].T), directions, 0.0)


def _with_duts(telescope: Telescope, clusters: Flat) -> Telescope:
    """Return the telescope with its devices under test aligned on a part of these clusters."""
    setup, finder = telescope.model.setup, telescope.model.layout
    fewest = min(
        np.count_nonzero(clusters["plane"] == plane) or np.inf for plane in with_role(setup, "dut")
    )
    clusters = _thinned(clusters, int(min(fewest, len(clusters))) // _FIRST_DUT_CLUSTERS + 1)
    tracks, aligned = telescope.find(clusters), []
    fitted = fit_tracks(
        finder, telescope.model.kinks, telescope.model.hits(clusters, tracks.clusters)
    )
    for plane in with_role(setup, "dut"):
        rays = rays_of(telescope.model, tracks, fitted, int(np.argmax(finder.plane == plane)))
        if found := locate(clusters, setup, plane, rays, _axes(telescope.model, plane)):
            setup = found[0]
            aligned.append(plane)
        else:
            text = (
                f"The clusters of {plane_label(setup, plane)} are not correlated with the tracks, "
                "so nothing is measured there. Check that it was in the beam and in "
                "synchronisation, and the set-up's columns, rows and plane numbers."
            )
            record(kinds.DUT_NOT_CORRELATED(text, plane=plane))
    telescope = dataclasses.replace(telescope, model=telescope.model.placed(setup), aligned=aligned)
    for round_ in range(_MOST_ROUNDS if aligned else 0):
        followed = telescope.follow(clusters, tracks, finder)
        model = telescope.model.with_classes(clusters, followed)
        model = dataclasses.replace(model, factors=telescope.model.factors)
        telescope = dataclasses.replace(telescope, model=model)
        if round_ == 1 and (tilted := _tilted(telescope, followed)) is not model.setup:
            telescope = dataclasses.replace(telescope, model=model.placed(tilted))
            continue
        telescope, gain = _aligned(telescope, followed)
        if round_ and gain < _SETTLED_CHI2 * len(tracks.clusters) + 3 * len(
            telescope.uncertainties
        ):
            break
    return telescope


def _tilted(telescope: Telescope, followed: Followed) -> Setup:
    """Return the set-up with a tilt for each DUT that should face the beam, but is stretched.

    A tilt α stretches the hits by 1/cos α, whatever its sign. The tracks' slopes tell the sign.
    """
    model = telescope.model
    setup = model.setup
    for plane in telescope.aligned if setup.alignment.scale else ():
        station = int(np.argmax(model.layout.plane == plane))
        matched = followed.tracks.clusters[:, station] >= 0
        if inclination(setup, plane) > _INCLINED["dut"] or matched.sum() < MIN_TRACKS:
            continue
        measured, predicted = (
            followed.hits.position[matched, station],
            followed.fitted.predicted[matched, station],
        )
        measures, lever = model.layout.measures[station], predicted - predicted.mean(axis=0)
        residual = (measured - predicted) * measures
        residual -= np.median(residual, axis=0)
        widths = width_of(residual.T)
        slopes = np.linalg.lstsq(lever, residual.clip(-4 * widths, 4 * widths))[0]
        doubts = widths / (lever.std(axis=0)[:, None] * math.sqrt(len(lever))).clip(1e-9)
        significant = slopes * (abs(slopes) > _CONTRADICTED * doubts)
        stretches, axes = np.linalg.eigh((significant + significant.T) / 2)
        if (angle := math.degrees(math.acos(1 / (1 + max(stretches[1], 0))))) <= _INCLINED["dut"]:
            continue
        rays, tilts = (
            rays_of(model, followed.tracks, followed.fitted, station),
            angles_of(setup, plane)[1:],
        )
        pose = pose_of(setup, plane)
        turns = np.array(
            [
                (pose_of(moved(setup, {tilt: 1.0}), plane).axes[:, 2] @ pose.axes[:, :2])
                for tilt in tilts
            ]
        )
        step = np.linalg.lstsq(turns.T, math.radians(angle) * axes[:, 1], rcond=0.1)[0]
        options = [moved(setup, dict(zip(tilts, sign * step, strict=True))) for sign in (1, -1)]
        misses = [
            measured
            - pose_of(option, plane).crossing(rays.points[matched], rays.directions[matched])
            for option in options
        ]
        costs = [
            np.sum((width_of((miss - np.median(miss, axis=0)).T) / widths)[measures] ** 2)
            for miss in misses
        ]
        setup = options[int(np.argmin(costs))]
    return setup


def check_alignment(telescope: Telescope) -> Iterator[Finding]:
    """Report the telescope planes whose z the tracks contradict."""
    setup = telescope.model.setup
    for parameter, uncertainty in telescope.uncertainties.items():
        if parameter.key == "z" and setup.planes[parameter.plane].role == "telescope":
            z, nominal = parameter.value(setup), parameter.value(telescope.nominal)
            if abs(z - nominal) > _CONTRADICTED * uncertainty:
                text = (
                    f"The tracks put {plane_label(setup, parameter.plane)} at z = {z / 1000:.2f} "
                    f"± {uncertainty / 1000:.2f} mm, not at {nominal / 1000:g} mm, and it is "
                    "analysed there. Check the planes' order and distances."
                )
                yield kinds.Z_CORRECTED(
                    text, plane=parameter.plane, z=z, z_error=uncertainty, nominal=nominal
                )
