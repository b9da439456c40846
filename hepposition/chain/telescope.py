"""The work of `align` and `track`, which need a telescope's own tracks."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import awkward as ak
import numpy as np

from hepposition.chain.analysis import analysis_of, sample_selections
from hepposition.chain.conditions import ProcessedChunk, on_sensors
from hepposition.chain.prepared_run import PreparedRun
from hepposition.chain.source import InputCounts
from hepposition.detector import Setup
from hepposition.errors import InputError
from hepposition.events import Events
from hepposition.findings import Finding
from hepposition.reconstruction.clustering.clusters import cluster_of_hit
from hepposition.reconstruction.grid import DIRECTIONS
from hepposition.testbeam.alignment.result import TelescopeAlignment
from hepposition.testbeam.dut.checks import check_tracks
from hepposition.testbeam.dut.records import crossing_records
from hepposition.testbeam.dut.track_sums import TrackSums
from hepposition.testbeam.dut.tracks import TracksWithIntercepts
from hepposition.testbeam.methods.telescope import TelescopeTracks
from hepposition.testbeam.tracking.records import track_records


def telescope_tracks(chunk: ProcessedChunk[TracksWithIntercepts]) -> TelescopeTracks:
    """Return a chunk's tracks, and refuse those of another program."""
    if not isinstance(tracks := chunk.tracks(), TelescopeTracks):
        raise InputError(
            "This input has another program's tracks, and no telescope to align or fit. Take "
            "`analyse`, `calibrate` or `reconstruct`."
        )
    return tracks


def aligned_setup(run: PreparedRun[TracksWithIntercepts]) -> Setup:
    """Return the set-up with the telescope's alignment and its intervals of validity."""
    return run.conditions.with_intervals(telescope_tracks(run.sample).setup)


def alignment_of(run: PreparedRun[TracksWithIntercepts]) -> TelescopeAlignment:
    """Return the run's alignment, with the resolutions of its sample in the set-up."""
    aligned = aligned_setup(run)
    analysis = analysis_of(run, only_sample=True)
    resolutions = {
        f"planes.{plane.plane}.resolution_{name}": round(value, 4)
        for plane in analysis.planes
        for name in DIRECTIONS
        if (value := getattr(plane, f"resolution_{name}"))
    }
    return TelescopeAlignment(
        setup=aligned.replace(resolutions),
        tracks=analysis.tracks,
        alignment=analysis.alignment,
        constraints=analysis.constraints,
    )


def check_sample(run: PreparedRun[TracksWithIntercepts]) -> Iterator[Finding]:
    """Report what limits the tracks of a run that is not analysed."""
    tracks = telescope_tracks(run.sample)
    yield from tracks.findings()
    yield from check_tracks(tracks, sample_selections(run, with_cuts=False), run.conditions.setup)


class TrackedChunk(NamedTuple):
    """A chunk's events with their tracks and crossings, its clusters, and its counts."""

    events: Events
    clusters: ak.Array
    input_counts: InputCounts
    track_sums: TrackSums


def tracked_chunk(chunk: ProcessedChunk[TracksWithIntercepts]) -> TrackedChunk:
    """Return a chunk as `track` stores it. A cluster's uncertainty is the one that the fit used."""
    tracks = telescope_tracks(chunk)
    model = tracks.telescope.model
    at_sensors = on_sensors(chunk)
    clusters = at_sensors.clusters
    events = chunk.events
    if events.clusters is None:
        events = dataclasses.replace(events, hits=cluster_of_hit(chunk.clustered, events.hits))
    events = dataclasses.replace(
        events,
        tracks=track_records(model, tracks.fitted_tracks),
        crossings=crossing_records(clusters, at_sensors.planes),
    )
    x_err, y_err = np.sqrt(model.variances(clusters)).astype(np.float32).T.copy()
    return TrackedChunk(
        events,
        clusters.replace(x_err=x_err, y_err=y_err),
        InputCounts.of(chunk.clustered),
        tracks.sums(),
    )
