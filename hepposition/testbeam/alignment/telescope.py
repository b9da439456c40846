"""From a nominal layout to an aligned telescope whose resolutions and scattering are measured.

`align_telescope` uses each cluster's centre of gravity, and takes these steps:

1. Place each plane coarsely, from its correlation with its neighbours (`prealignment`).
2. Find tracks, move the planes (`step`, `global_fit`), and fit the resolutions and the scattering.
   Repeat this on a part of the sample until nothing changes.
3. Align the devices under test on these tracks (`duts`).

Then `refine` improves the result for each position estimator, on all tracks of the sample.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping

import awkward as ak
import numpy as np

from hepposition.common.ragged import Flat, pack
from hepposition.detector import Setup
from hepposition.detector.setup import plane_label, sensitive, with_role
from hepposition.errors import InputError
from hepposition.findings import collect, record
from hepposition.reconstruction.grid import INDICES
from hepposition.testbeam.alignment import findings as kinds
from hepposition.testbeam.alignment.correlation import clusters_in
from hepposition.testbeam.alignment.duts import align_duts
from hepposition.testbeam.alignment.fixed_planes import fixed_planes, on_fixed_planes
from hepposition.testbeam.alignment.parameters import freed
from hepposition.testbeam.alignment.prealignment import Prealignment, prealign
from hepposition.testbeam.alignment.state import AlignedTelescope, every_nth_event
from hepposition.testbeam.alignment.step import MAX_ITERATIONS, global_step, has_converged
from hepposition.testbeam.alignment.tilts import with_tilts, worst_scale_mismatch
from hepposition.testbeam.distinct import require_distinct
from hepposition.testbeam.tracking.association import typical_charge
from hepposition.testbeam.tracking.companions import has_companion
from hepposition.testbeam.tracking.finding import TrackCandidates
from hepposition.testbeam.tracking.hit_classes import CLASSES
from hepposition.testbeam.tracking.layout import TelescopeLayout, directions_of, layout_of
from hepposition.testbeam.tracking.model import FittedTracks, TrackModel, background_of
from hepposition.testbeam.tracking.resolutions import (
    MIN_TRACKS,
    fit_resolutions,
    initial_error_model,
)
from hepposition.testbeam.tracking.search import MAX_CLUSTERS

# The time of the fit of the resolutions grows with the fourth power of the number of telescope
# planes, and the memory of the alignment with the square of the number of all planes.
_MAX_TELESCOPE_PLANES = 24
_MAX_PLANES = 64
# So many clusters of the telescope give search windows that are right to a few per cent.
_ENOUGH_CLUSTERS = 60_000
# If that part of the sample has fewer tracks than this, the whole sample is used.
_ENOUGH_TRACKS = 20 * MIN_TRACKS
# The search windows have converged when an iteration changes them by less than this fraction.
_CONVERGED_WINDOW_CHANGE = 0.1
# The density of strays is known when a new measurement changes the number of tracks by less than
# this fraction. Each round removes most of the fakes, so few rounds are needed.
_STEADY_TRACK_COUNT = 0.05
_MAX_BACKGROUND_ROUNDS = 8
# If more of the events are flooded, the rest are not typical, and each search would take long.
_MOST_FLOODED_SHARE = 0.5
# A stereo plane pairs x and y strips only once the windows are narrow. So if most tracks are
# ambiguous, so many first iterations use them too.
_ROUGH_ITERATIONS = 2
# Up to so many tracks set the weights from which the last fit of the resolutions starts.
_TRACKS_FOR_WEIGHTS = 20_000


def require_telescope(setup: Setup) -> None:
    """Refuse a set-up with too few telescope planes to distinguish a track from chance."""
    layout = layout_of(setup)
    positions = layout.origin[:, 2].round()
    layers = 0
    for direction in range(2):
        measures_it = (layout.layer >= 0) & (directions_of(layout) == direction).any(axis=1)
        layers = max(layers, len(set(positions[measures_it])))
    if layers < (2 if with_role(setup, "dut") else 3):
        raise InputError(
            f"{setup.name}: tracks need three telescope planes at different z, or two and a device "
            f"under test, and this set-up has {layers}. Add [[planes]] with their z, or take "
            "the preset telescope."
        )


def _require_few_planes(setup: Setup) -> None:
    """Refuse a set-up with so many planes that its fits would not end."""
    telescope_planes = len(with_role(setup, "telescope"))
    if telescope_planes > _MAX_TELESCOPE_PLANES or len(setup.planes) > _MAX_PLANES:
        raise InputError(
            f"{setup.name}: tracks are fitted through at most {_MAX_TELESCOPE_PLANES} telescope "
            f"planes and {_MAX_PLANES} planes in all, and this set-up has {telescope_planes} and "
            f'{len(setup.planes)}. Give some planes role = "dut" or "passive", or analyse a part '
            "of the set-up."
        )


def align_telescope(clusters: ak.Array, setup: Setup) -> AlignedTelescope:
    """Align a telescope and its devices under test, and measure the tracks' search windows."""
    _require_few_planes(setup)
    require_telescope(setup)
    sample = with_cog(Flat(clusters))
    require_distinct(setup, sample, sensitive(setup))
    if fixed_planes(setup) and setup.alignment.offsets:
        telescope = _on_fixed_planes(sample, setup)
    else:
        telescope = _align_planes(sample, setup)
    return align_duts(telescope, sample) if with_role(setup, "dut") else telescope


def _align_planes(sample: Flat, setup: Setup) -> AlignedTelescope:
    """Align the telescope's own planes."""
    _refuse_floods(_overfull_events(sample, setup), sample)
    start = prealign(sample, setup)
    model = _initial_model(start, sample, _part_of(sample, setup))
    telescope = AlignedTelescope(model, setup, start.references)
    return _converged(telescope, sample, start.residual_widths)


def _part_of(sample: Flat, setup: Setup) -> Flat:
    """Return the part of the sample that is enough for the iterations."""
    count = int(np.isin(sample["plane"], with_role(setup, "telescope")).sum())
    return every_nth_event(sample, count // _ENOUGH_CLUSTERS + 1)


def _on_fixed_planes(sample: Flat, setup: Setup) -> AlignedTelescope:
    """Align the telescope's own planes, of which some are fixed."""
    with collect(mute=True, keep_on_error=True) as findings:
        free = _align_planes(sample, freed(setup))
    record(*(finding for finding in findings if finding.plane not in fixed_planes(setup)))
    with collect() as displaced:
        telescope = on_fixed_planes(free, setup)
    try:
        return _converged(telescope, sample, {})
    except InputError as error:
        if not displaced:
            raise
        raise InputError(f"Too few tracks pass the fixed planes. {displaced[0].text}") from error


def _converged(
    telescope: AlignedTelescope, sample: Flat, widths: Mapping[int, float]
) -> AlignedTelescope:
    """Find tracks and move the planes in turns. `widths` are the prealignment's residuals."""
    setup = telescope.nominal
    part = _part_of(sample, setup)
    telescope = _with_steady_background(telescope, part)
    for iteration in range(MAX_ITERATIONS):
        tracks = _tracks_unless_flooded(telescope, part)
        if len(tracks.clusters) < _ENOUGH_TRACKS and part is not sample:
            part = sample
            tracks = _tracks_unless_flooded(telescope, part)
        is_rough = iteration < _ROUGH_ITERATIONS and tracks.ambiguous > len(tracks.clusters)
        if is_rough:
            tracks = tracks.as_found
        if len(tracks.clusters) < MIN_TRACKS:
            raise InputError(_too_few_tracks(setup, tracks, widths))
        telescope, converged = _iterate(telescope, part, tracks)
        if converged and not is_rough:
            break
    else:
        text = "The alignment has not converged. Check the planes' z, pitches and orientations."
        record(kinds.ALIGNMENT_NOT_CONVERGED(text))
    return telescope


def with_cog(clusters: Flat) -> Flat:
    """Return the columns that tracking needs, with the centre of gravity as the position."""
    names = ["plane", "x_cog", "y_cog", "charge", "size_x", "size_y"]
    if "flags" in clusters.fields:
        names.append("flags")
    names += [name for name in INDICES if name in clusters.fields]
    columns = {name: clusters[name] for name in names}
    return Flat(pack(clusters.offsets, columns | {"x": clusters["x_cog"], "y": clusters["y_cog"]}))


def _with_steady_background(telescope: AlignedTelescope, clusters: Flat) -> AlignedTelescope:
    """Find tracks and measure the strays in turns, until the number of tracks is steady.

    Chance combinations make the beam seem more intense than it is, but never enough to be accepted
    again in the same number. So they die out here, before anything is fitted to them.
    """
    count = 0
    for _ in range(_MAX_BACKGROUND_ROUNDS):
        tracks = _tracks_unless_flooded(telescope, clusters).as_found
        if abs(len(tracks.clusters) - count) <= _STEADY_TRACK_COUNT * count:
            break
        count = len(tracks.clusters)
        model = telescope.model.with_background(clusters, tracks)
        telescope = dataclasses.replace(telescope, model=model)
    return telescope


def _tracks_unless_flooded(telescope: AlignedTelescope, clusters: Flat) -> TrackCandidates:
    """Return the tracks among these clusters. Refuse a run in which most events are flooded."""
    tracks = telescope.find(clusters)
    _refuse_floods(int(tracks.flooded.sum()), clusters)
    return tracks


def _overfull_events(clusters: Flat, setup: Setup) -> int:
    """Return the number of events with too many clusters in a telescope plane."""
    if np.diff(clusters.offsets).max(initial=0) <= MAX_CLUSTERS:
        return 0
    counts = [np.diff(clusters_in(clusters, plane)[1]) for plane in with_role(setup, "telescope")]
    return int(np.count_nonzero(np.max(counts, axis=0) > MAX_CLUSTERS))


def _refuse_floods(flooded: int, clusters: Flat) -> None:
    """Refuse a run if this number of flooded events is most of those that have clusters."""
    events = int(np.count_nonzero(np.diff(clusters.offsets)))
    if flooded > _MOST_FLOODED_SHARE * events:
        raise InputError(
            f"No tracks: {flooded} of the {events} events that were tried are flooded. They have "
            f"more than {MAX_CLUSTERS} clusters in a plane, or too many ways to combine them. Mask "
            "noisy pixels, raise the threshold or tracking.min_planes, or make shorter events."
        )


def _initial_model(start: Prealignment, clusters: Flat, part: Flat) -> TrackModel:
    """Return a track model whose search windows are wide enough for a coarse alignment."""
    layout = layout_of(start.setup)
    typical_width = np.median(list(start.residual_widths.values()) or [0])
    widths = np.array([start.residual_widths.get(plane, typical_width) for plane in layout.plane])
    # A hit has the binary resolution and the uncertainty of its plane's position. Scattering is
    # taken to cause half of the observed divergence.
    resolutions = np.hypot(layout.pitch / math.sqrt(12), 0.1 * widths[:, None])
    charges = [typical_charge(clusters["charge"][clusters["plane"] == p]) for p in layout.plane]
    return TrackModel(
        start.setup,
        initial_error_model(start.setup, layout, resolutions, start.divergence / 2),
        factors=np.full((len(layout.plane), 2, CLASSES), np.nan),
        slope=np.zeros(2),
        divergence=np.full(2, 2 * start.divergence),
        typical_charge=np.array(charges),
        background=background_of(start.setup, layout, part, np.array(charges)),
    )


def _too_few_tracks(setup: Setup, tracks: TrackCandidates, widths: Mapping[int, float]) -> str:
    if len(tracks.clusters) + tracks.ambiguous >= MIN_TRACKS:
        return (
            f"Too few tracks: {len(tracks.clusters)}, and {MIN_TRACKS} are needed. Another "
            f"{tracks.ambiguous} may pair one particle's x strips with another's y strips. Give "
            "more events with one particle, or add a stereo or a pixel plane to the telescope."
        )
    worst = max(widths, key=widths.__getitem__, default=with_role(setup, "telescope")[-1])
    flooded = f", of which {tracks.flooded.sum()} are flooded" if tracks.flooded.any() else ""
    return (
        f"Too few tracks: {len(tracks.clusters)} in {len(tracks.flooded)} events{flooded}, and "
        f"{MIN_TRACKS} are needed. The weakest correlation is that of {plane_label(setup, worst)}. "
        "Give more events, check its z, pitch and orientation, or lower tracking.min_planes."
    )


def refine(
    telescope: AlignedTelescope, clusters: Flat, tracks: TrackCandidates
) -> AlignedTelescope:
    """Fit the alignment, resolutions and hit weights again, with these clusters' `x` and `y`."""
    found_in = telescope.model.layout
    telescope = reweighted(telescope, clusters, tracks, found_in, fits=1)
    telescope, _ = global_step(telescope, telescope.fit_and_match(clusters, tracks, found_in))
    return reweighted(telescope, clusters, tracks, found_in, fits=2)


def reweighted(
    telescope: AlignedTelescope,
    clusters: Flat,
    tracks: TrackCandidates,
    found_in: TelescopeLayout,
    fits: int,
) -> AlignedTelescope:
    """Fit the resolutions so many times, and then the hit weights. The planes stay."""
    fitted_tracks = telescope.fit_and_match(clusters, tracks, found_in)
    telescope = _with_resolutions(telescope, clusters, fitted_tracks, fits)
    model = telescope.model.with_classes(clusters, fitted_tracks)
    return dataclasses.replace(telescope, model=model)


def _iterate(
    telescope: AlignedTelescope, clusters: Flat, tracks: TrackCandidates
) -> tuple[AlignedTelescope, bool]:
    """Return the telescope after one iteration on these tracks, and whether it has converged."""
    before = telescope.model.with_background(clusters, tracks.as_found)
    fitted_tracks = telescope.fit_and_match(clusters, tracks)
    telescope = dataclasses.replace(telescope, model=before.with_beam(fitted_tracks.fit))
    telescope, chi2_decrease = global_step(telescope, fitted_tracks)

    fitted_tracks = telescope.fit_and_match(clusters, tracks, before.layout)
    telescope = _with_resolutions(telescope, clusters, fitted_tracks, fits=2)
    model = telescope.model.with_occupancy(clusters, fitted_tracks)
    telescope = dataclasses.replace(telescope, model=model)

    length = np.ptp(before.layout.node_s)
    window_change = abs(_window_size(model, length) / _window_size(before, length) - 1)
    is_steady = window_change < _CONVERGED_WINDOW_CHANGE
    if not (is_steady and has_converged(telescope, chi2_decrease, tracks)):
        return telescope, False
    # Three layers have only one residual, which does not show which of them has a wrong scale.
    has_four_layers = before.layout.layer.max() > 2
    mismatch = worst_scale_mismatch(model, fitted_tracks) if has_four_layers else None
    tilted = with_tilts(model, fitted_tracks, [mismatch.plane] if mismatch else [])
    if tilted is model.setup:
        return telescope, True
    return dataclasses.replace(telescope, model=model.placed(tilted)), False


def _window_size(model: TrackModel, length: float) -> float:
    """Return one size in µm for all search windows of a telescope of this length."""
    windows = model.windows
    # A kink θ counts as a displacement of about θ · length / 7.
    return math.sqrt(windows.hits.min(axis=1).sum() + windows.kinks.sum() * length**2 / 50)


def _with_resolutions(
    telescope: AlignedTelescope, clusters: Flat, fitted_tracks: FittedTracks, fits: int
) -> AlignedTelescope:
    """Return the telescope with its resolutions, scattering and beam fitted to these tracks.

    Each of the `fits` sets the weights for the next. Only the last one uses all tracks. Those with
    a companion have merged clusters, and are left out if enough others remain.
    """
    model = telescope.model.with_beam(fitted_tracks.fit)
    position = fitted_tracks.hits.position
    deviation = fitted_tracks.fit.deviation
    is_alone = ~has_companion(clusters, model.layout, fitted_tracks.candidates)
    if _ENOUGH_TRACKS <= is_alone.sum() < len(is_alone):
        position = position[is_alone]
        deviation = deviation[is_alone]
    for number in range(1, fits + 1):
        step = 1 if number == fits else len(position) // _TRACKS_FOR_WEIGHTS + 1
        fit = fit_resolutions(model.setup, model.error_model, position[::step], deviation[::step])
        model = dataclasses.replace(model, error_model=fit.refined())
    return dataclasses.replace(telescope, model=model, fit=fit)
