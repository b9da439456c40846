"""The measurement of one point of a scan."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from hepposition.chain.conditions import ProcessedChunk
from hepposition.chain.executor import Executor
from hepposition.chain.preparation import Request, measure_run, prepare_run
from hepposition.chain.prepared_run import PreparedRun
from hepposition.chain.resolution import measure_triplets
from hepposition.chain.source import NumberedEvents, RunInput
from hepposition.chain.triplet_run import TripletRun
from hepposition.common.additive import Additive
from hepposition.common.ragged import Array, Flat, Hist
from hepposition.detector import Setup
from hepposition.detector.setup import sensitive, triplet, with_role
from hepposition.detector.usage import Step
from hepposition.errors import InputError
from hepposition.findings import Finding, collect
from hepposition.reconstruction.calibration import Calibration
from hepposition.reconstruction.clustering.linking import EDGE_X
from hepposition.reconstruction.estimators import estimator_named
from hepposition.reconstruction.grid import DIRECTIONS
from hepposition.reconstruction.truth import match_truth
from hepposition.studies.charge_peak import charge_spectrum, most_probable_charge
from hepposition.studies.dut import (
    THREE_PLANES,
    TRACKS,
    TRUTH,
    DutRun,
    has_telescope,
    source_with_tracks,
)
from hepposition.studies.scan.collection import COLLECTION, INTERVAL, Collection
from hepposition.studies.scan.result import MEASURED, POINTING, SENSOR_FIGURES, SYSTEMATICS, spell
from hepposition.studies.seeds import simulated_for
from hepposition.testbeam.binning import Axis
from hepposition.testbeam.dut.efficiency import Efficiency
from hepposition.testbeam.dut.summary import with_uncertainties
from hepposition.testbeam.landau import charge_spectrum_axis
from hepposition.testbeam.methods.choice import NO_TRACKS, TRIPLETS
from hepposition.testbeam.methods.triplets import Triplets
from hepposition.testbeam.protocol import Tracks
from hepposition.testbeam.triplet.alignment import MIN_TRIPLETS
from hepposition.testbeam.triplet.result import Resolution
from hepposition.testbeam.widths import reduced_rms, residual_histogram

Row = dict[str, Any]
COLUMNS = (*MEASURED, *COLLECTION, *SYSTEMATICS, *POINTING, *INTERVAL, *SENSOR_FIGURES)


@dataclass(frozen=True)
class PointOutcome:
    """A row for each estimator, or else the `error` that kept the point from being measured.

    `method` and `plane` are those of `Scan`.
    """

    rows: list[Row]
    findings: list[Finding]
    simulated: bool
    error: str | None = None
    method: str = TRUTH
    plane: int = 0


@dataclass(frozen=True)
class Point:
    """A simulation of `events` from `seed`, or else the run in `files`.

    `dut` is the plane under test where tracks are used, if one was chosen.
    """

    value: Any
    setup: Setup
    estimators: tuple[str, ...]
    files: tuple[str, ...] = ()
    events: int = 0
    seed: int = 0
    dut: int | None = None

    def measure(self, executor: Executor | None = None) -> PointOutcome:
        """Measure the point. By default that takes one thread, for points that run side by side."""
        with collect(mute=True) as findings:
            try:
                measured = self._of_run if self.files else self._of_simulation
                outcome = measured(executor or Executor(1))
            except InputError as error:
                outcome = PointOutcome([], [], not self.files, str(error))
        return dataclasses.replace(outcome, findings=findings)

    def without_tracks(self, rows: list[Row], simulated: bool) -> PointOutcome:
        """Return the outcome with these rows, of triplets or else of one plane against truth."""
        if len(sensitive(self.setup)) < 3:
            return PointOutcome(rows, [], simulated, plane=_lone_plane(self.setup))
        return PointOutcome(rows, [], simulated, method=THREE_PLANES, plane=triplet(self.setup)[1])

    def _of_run(self, executor: Executor) -> PointOutcome:
        if source := source_with_tracks(self.files, self.setup, executor):
            return self._of_dut(source, executor)
        run = TripletRun.of(self.files, self.setup, self.estimators, executor)
        charge = _charge_in_triplets(run.input) if isinstance(run.input, PreparedRun) else {}
        rows = [_row(result) | charge for result in run.results.values()]
        return self.without_tracks(rows, bool(run.main.simulated))

    def _of_simulation(self, executor: Executor) -> PointOutcome:
        source = self._simulated("scan", executor)
        if has_telescope(self.setup):
            return self._of_dut(source, executor)
        if len(sensitive(self.setup)) >= 3:
            return self.without_tracks(_three_planes(source, self.estimators, executor), True)
        return self.without_tracks(_against_truth(self._one_plane(source, executor)), True)

    def _of_dut(self, source: RunInput, executor: Executor) -> PointOutcome:
        run = DutRun.of(source, self.estimators, self.dut, executor)
        return PointOutcome(_dut_rows(run), [], source.simulated, method=TRACKS, plane=run.plane)

    def _simulated(self, purpose: str, executor: Executor) -> RunInput:
        purpose = f"{purpose} {spell(self.value)}"
        return simulated_for(purpose, self.setup, self.events, self.seed, executor)

    def _one_plane(self, source: RunInput, executor: Executor) -> PreparedRun[Tracks]:
        """Without three planes, an estimator that is trained learns from other events' truth."""
        made: list[Calibration] = []
        for name in self.estimators:
            trained = estimator_named(name).is_trained
            own = self._simulated("training", executor) if trained else source
            request = Request(NO_TRACKS, [name], from_truth=trained, later_steps=Step.TRUTH_STUDY)
            made += prepare_run(own, request, executor).conditions.calibrations
        plain = prepare_run(source, Request(NO_TRACKS, later_steps=Step.TRUTH_STUDY), executor)
        conditions = dataclasses.replace(plain.conditions, calibrations=tuple(made))
        sample = conditions.process(NumberedEvents(source.sample, source.sample_numbers))
        return dataclasses.replace(plain, sample=sample)


def _filled(estimator: str, **values: Any) -> Row:
    return {"estimator": estimator} | dict.fromkeys(COLUMNS) | values


def _row(result: Resolution) -> Row:
    own = {
        name: getattr(result, name) for name in (*MEASURED, *SYSTEMATICS) if hasattr(result, name)
    }
    if result.intrinsic_method == "fold" and (intrinsic := result.intrinsic_resolution):
        # The optimum and the momentum fit must not be biased by correlated in-pixel positions.
        own["resolution"] = math.hypot(intrinsic, (result.scattering or 0) / result.divisor)
        own["resolution_error"] = own["intrinsic_resolution_error"] * intrinsic / own["resolution"]
    return _filled(result.estimator, **own, selected=result.triplets)


def _dut_rows(run: DutRun) -> list[Row]:
    """Return a DUT's figures as `analyse` gives them, with its charge and truth in the sample."""
    names = {"mean_cluster_size": "mean_size_{}", "reduced_rms": "residual_{}"}
    names["reduced_rms_error"] = "residual_{}_error"
    for name in ("resolution", "pointing"):
        names |= {name + end: f"{name}_{{}}{end}" for end in ("", "_error", "_systematic")}
    sample, rows = run.prepared.sample, []
    shared = ("efficiency", "efficiency_error", *INTERVAL, *SENSOR_FIGURES)
    collection = {name: run.figure(name) for name in shared}
    for which, analysis in enumerate(run.analyses):
        selection = run.selection(which)
        setup = selection.acceptance.setup
        row = _filled(analysis.estimator)
        row |= {"events": analysis.events, "selected": analysis.planes[run.plane].tracks}
        row |= {column: run.figure(name, which) for column, name in names.items()}
        if row["reduced_rms"] is not None and not which:
            collection |= _dut_charge(run)
        if row["reduced_rms"] is not None and sample.events.truth is not None:
            clusters = selection.table.chunk.clusters.replace()
            true = Flat(match_truth(clusters, sample.events.truth, setup))
            row |= _true_resolution(true, DIRECTIONS[run.axis], selection.residual_rows.cluster)
        rows.append(row | collection)
    return rows


def _dut_charge(run: DutRun) -> Row:
    """Return a DUT's median charge in the sample, corrected for wrong matches as its widths are."""
    selection = run.selection()
    if selection.acceptance.setup.readout_of(run.plane).binary:
        return {}
    weight = Efficiency.of(selection).wrong_match_weight if run.figure("wrong_matches") else 0.0
    mixed = Collection.of(selection.chance.charge_rows["charge"])
    return Collection.of(selection.charge_rows["charge"]).charge(mixed, weight)


def _three_planes(source: RunInput, estimators: Sequence[str], executor: Executor) -> list[Row]:
    """Measure as in a test beam, and also the middle plane against truth in the sample."""

    def truth(estimator: int) -> Row:
        triplets = prepared.sample.tracks(estimator)
        true = Flat(match_truth(triplets.clusters.replace(), source.sample.truth, source.setup))
        return _true_resolution(true, source.setup.selection.direction, triplets.selected.index[1])

    prepared, results = measure_run(
        source, Request(TRIPLETS, estimators), executor, measure_triplets
    )
    clusters, middle = prepared.sample.clustered.clusters, triplet(source.setup)[1]
    tracks = Collection.against_truth(clusters, source.sample.truth, source.setup, middle)
    collection = _charge_in_triplets(prepared) | tracks.efficiency()
    return [_row(result) | truth(index) | collection for index, result in enumerate(results)]


def _charge_in_triplets(prepared: PreparedRun[Triplets]) -> Row:
    """Return the middle plane's charge in the sample's triplets, with no charge cut."""
    selector = prepared.sample.found_tracks.selector
    clusters = prepared.sample.found_tracks.clusters
    uncut = dataclasses.replace(selector, charge_limit=np.full_like(selector.charge_limit, np.inf))
    charges = clusters["charge"][uncut.select(clusters).index[1]]
    spectrum = charge_spectrum(charge_spectrum_axis(charges), charges)
    return _charge(Collection.of(charges), spectrum, selector.setup, triplet(selector.setup)[1])


def _charge(collection: Collection, spectrum: Hist, setup: Setup, plane: int) -> Row:
    """Return the columns of the charge, unless the plane's read-out measures none."""
    if setup.readout_of(plane).binary:
        return {}
    peak = most_probable_charge(spectrum, setup, plane)
    return collection.charge() | with_uncertainties("charge_mpv", peak)


def _true_resolution(clusters: Flat, direction: str, chosen: Array) -> Row:
    """Return the columns of these clusters against truth. Noise hits have none."""
    residuals = (clusters[f"{direction}_true"] - clusters[direction])[chosen]
    rms = reduced_rms(residuals[np.isfinite(residuals)])
    return {"true_resolution": rms.value, "true_resolution_error": rms.error}


def _lone_plane(setup: Setup) -> int:
    """Return the plane under test among one or two sensors: a DUT, or else the first listed."""
    return min(with_role(setup, "dut") or sensitive(setup), default=0)


def _on_tracks(clusters: Flat, setup: Setup) -> Array:
    """Tell which clusters are the tested plane's, have a track, and pass the cut on edges."""
    edge = (EDGE_X * setup.selection.drop_edge) << DIRECTIONS.index(setup.selection.direction)
    matched = (clusters["plane"] == _lone_plane(setup)) & np.isfinite(clusters["x_true"])
    return np.asarray(matched & (clusters["flags"] & edge == 0))


@dataclass(frozen=True)
class _TruthSums(Additive):
    """The counts of one plane against truth, and each estimator's residuals."""

    events: int
    selected: int
    summed_size: int
    collection: Collection
    spectrum: Hist
    residuals: tuple[Hist, ...]


def _truth_sums(limit: float, charge_axis: Axis, chunk: ProcessedChunk[Tracks]) -> _TruthSums:
    events, setup = chunk.events, chunk.conditions.setup
    direction, plane = setup.selection.direction, _lone_plane(setup)
    flat = Flat(match_truth(chunk.clustered.clusters, events.truth, setup))
    on_tracks = _on_tracks(flat, setup)
    keep = on_tracks & (flat["charge"] <= limit)
    pitch = setup.sensor_of(plane).pitch[DIRECTIONS.index(direction)]
    placed = (Flat(chunk.positions(which)) for which in range(len(chunk.conditions.calibrations)))
    residuals = ((flat[f"{direction}_true"] - each[direction])[keep] for each in placed)
    collection = Collection.against_truth(chunk.clustered.clusters, events.truth, setup, plane)
    return _TruthSums(
        events=len(events),
        selected=int(keep.sum()),
        summed_size=int(flat[f"size_{direction}"][keep].sum()),
        collection=collection,
        spectrum=charge_spectrum(charge_axis, flat["charge"][on_tracks]),
        residuals=tuple(residual_histogram(each, pitch) for each in residuals),
    )


def _against_truth(prepared: PreparedRun[Tracks]) -> list[Row]:
    """Measure the reduced rms of x_true − x in the tested plane, after the set-up's charge cut."""
    setup, sample = prepared.conditions.setup, prepared.sample
    flat = Flat(match_truth(sample.clustered.clusters, sample.events.truth, setup))
    charges, quantile = flat["charge"][_on_tracks(flat, setup)], setup.selection.charge_quantile
    if len(charges) < MIN_TRIPLETS:
        raise InputError(f"Only {len(charges)} clusters belong to a track. Give more events.")
    limit = np.quantile(charges, quantile, method="inverted_cdf") if quantile < 1 else np.inf
    work = partial(_truth_sums, limit, charge_spectrum_axis(charges))
    sums = prepared.total(work, "measure", truth=True)
    counts: Row = {"events": sums.events, "selected": sums.selected}
    counts["mean_cluster_size"] = sums.summed_size / sums.selected
    counts |= _charge(sums.collection, sums.spectrum, setup, _lone_plane(setup))
    counts |= sums.collection.efficiency()
    widths = map(reduced_rms, sums.residuals)
    return [
        _filled(made.estimator, **counts, resolution=rms.value, resolution_error=rms.error)
        for made, rms in zip(prepared.conditions.calibrations, widths, strict=True)
    ]
