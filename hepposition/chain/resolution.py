"""The three-plane resolution of files, of a simulation, or of events in memory."""

from __future__ import annotations

import dataclasses
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import awkward as ak

from hepposition.chain import repairs
from hepposition.chain.distributions import with_plotted
from hepposition.chain.executor import Executor
from hepposition.chain.given import are_ours, as_clusters, as_events, completed
from hepposition.chain.single_steps import check_masking
from hepposition.chain.source import RunInput
from hepposition.chain.wiring import Each, Prepared, Processed
from hepposition.common.ragged import Flat
from hepposition.detector import Setup
from hepposition.detector.plausibility import check_units
from hepposition.detector.setup import triplet
from hepposition.errors import InputError
from hepposition.events import Events
from hepposition.findings import Finding, collect, distinct, record, warns
from hepposition.io.files import Name
from hepposition.reconstruction.calibration import Calibration
from hepposition.reconstruction.clustering.clusters import warn_of_dropped
from hepposition.testbeam.cutflow import as_cutflow
from hepposition.testbeam.quality.survey import Repairs
from hepposition.testbeam.triplet.alignment import Alignment
from hepposition.testbeam.triplet.measured_scattering import measured_scattering
from hepposition.testbeam.triplet.measurement import TripletSums, summarise
from hepposition.testbeam.triplet.result import Resolution
from hepposition.testbeam.triplet.scattering import Scattering
from hepposition.testbeam.triplet.selection import SelectedTriplets, TripletSelector, adopt


@warns
def resolution(
    clusters: Any,
    setup: Setup,
    *,
    alignment: Alignment | None = None,
    estimator: str | None = None,
    calibration: Calibration | Name | None = None,
    executor: Executor | None = None,
) -> Resolution:
    """Measure the resolution in three planes.

    Given events or hits, this does all that `hepposition resolution` does: it masks hot pixels,
    clusters, aligns, calibrates, selects triplets and measures. Given clusters, it takes their `x`
    and `y` as they are, and only aligns, selects and measures.

    Parameters
    ----------
    clusters
        `Events`, their `hits`, or clusters from `cluster` and `Calibration.apply`. Also a table
        as `read` takes it, such as a DataFrame. Your own clusters need only `plane`, `x` and `y`,
        and are calibrated only if an estimator is named.
    setup
        Three or more planes. `selection.planes` chooses among more.
    alignment
        From `align`, in place of a new fit.
    estimator
        For events or hits: by default that of `calibration`, or else `corrected`.
    calibration
        For events or hits: a calibration or its file. Without one, the input calibrates itself.
    executor
        Where the chunks of a large input are processed.

    Returns
    -------
    Resolution
        Widths and resolutions in µm, with the cut flow, the alignment and the findings.

    Examples
    --------
    >>> import hepposition as hp
    >>> setup = hp.Setup.load("3master")
    >>> result = hp.resolution(hp.simulate(setup, 20_000, seed=1), setup)
    >>> result.estimator, 3.2 < result.reduced_rms < 3.6
    ('corrected', True)
    """
    executor = executor or Executor()
    with collect() as findings:
        record(*check_units(setup))
        triplet(setup)
        is_calibrated = estimator is not None or calibration is not None
        if are_ours(clusters):
            if is_calibrated:
                raise InputError(
                    "Clusters are measured with the positions that they have. Apply a calibration "
                    "to them first, or give the events or hits in their place."
                )
            result = _of_clusters(as_clusters(clusters, setup), setup, alignment)
        elif (events := as_events(clusters, setup)).clusters is not None and not (
            is_calibrated or isinstance(clusters, Events)
        ):
            result = _of_clusters(completed(events, setup), setup, alignment)
        else:
            source = RunInput.of_events(events, setup, executor)
            if alignment is not None:
                alignment = adopt(alignment, events.hits, source.setup)
            prepared, made = repairs.measured(
                measure,
                source,
                [estimator],
                executor,
                triplets=True,
                alignment=alignment,
                calibration=calibration,
            )
            result = plotted(prepared, made)[0]
    return dataclasses.replace(result, findings=tuple(findings))


def _of_clusters(clusters: ak.Array, setup: Setup, alignment: Alignment | None) -> Resolution:
    record(*check_masking(clusters, setup))
    clusters, repaired = repairs.repaired_clusters(
        clusters, setup, is_aligned=alignment is not None
    )
    record(*repaired.findings(setup))
    flat = Flat(clusters)
    selector = TripletSelector.of(clusters, adopt(alignment, clusters, setup))
    selected = selector.select(flat)
    sums = TripletSums.of(flat, selected, selector.frame)
    result = _summarise(
        sums,
        selector,
        flat,
        selected,
        flat.note("estimator") or "cog",
        None,
        measured_scattering(clusters, setup),
        repaired,
    )
    return with_plotted([result], [flat], selected.index, None if repaired.moves else flat)[0]


def _summarise(
    sums: TripletSums,
    selector: TripletSelector,
    sample: Flat,
    selected: SelectedTriplets,
    estimator: str,
    simulated: bool | None,
    measured: Scattering | None,
    repaired: Repairs,
) -> Resolution:
    result = summarise(
        sums,
        selector.setup,
        estimator=estimator,
        simulated=simulated,
        alignment=tuple(selector.alignment.planes),
        sample=(sample, selected),
        measured=measured,
    )
    cutflow = as_cutflow(repaired.rows(selector.setup)) + result.cutflow
    return dataclasses.replace(result, cutflow=cutflow)


@dataclass(frozen=True)
class Measurement:
    """A result of the whole input, with the sample behind it, from which plots are filled."""

    result: Resolution
    calibration: Calibration
    selector: TripletSelector
    clusters: Flat
    selected: SelectedTriplets


def _sums(chunk: Processed) -> Each[TripletSums]:
    assert chunk.chain.selector is not None
    frame, found = chunk.chain.selector.frame, chunk.clustered
    return Each(
        dataclasses.replace(
            TripletSums.of(Flat(chunk.positions(which)), chunk.triplets, frame),
            hits=found.hits,
            dropped=Counter(found.dropped),
        )
        for which in range(len(chunk.chain.calibrations))
    )


def measure(prepared: Prepared, earlier: Sequence[Finding] = ()) -> list[Measurement]:
    """Measure each estimator on the same triplets, in one pass over the input.

    Each result has the findings `earlier`, those of the shared steps, and its own.
    """
    source, sample, selector = prepared.source, prepared.sample, prepared.chain.selector
    assert selector is not None
    with collect() as reading:
        totals = prepared.total(_sums, "measure")
        measured = measured_scattering(sample.clustered.clusters, source.setup)
    measurements = []
    for which, (sums, made) in enumerate(zip(totals, prepared.chain.calibrations, strict=True)):
        placed, selected = Flat(sample.positions(which)), sample.triplets
        with collect() as late, source.named_in_errors():
            warn_of_dropped(sums.dropped, sums.hits)
            result = _summarise(
                sums,
                selector,
                placed,
                selected,
                made.estimator,
                source.simulated,
                measured,
                prepared.chain.repairs,
            )
        findings = distinct(earlier, prepared.findings[which], reading, late)
        result = dataclasses.replace(result, findings=findings)
        measurements.append(Measurement(result, made, selector, placed, selected))
    return measurements


def plotted(prepared: Prepared, measurements: Sequence[Measurement]) -> list[Resolution]:
    """Return the results, with the histograms of the sample that their plots need."""
    return with_plotted(
        [each.result for each in measurements],
        [each.clusters for each in measurements],
        prepared.sample.triplets.index,
        Flat(prepared.sample.measured.clusters),
        Flat(prepared.sample.events.hits),
        prepared.chain.calibrations,
    )
