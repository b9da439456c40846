"""What `align`, `track` and `analyse` do, on events in memory."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any

from hepposition.chain.executor import Executor
from hepposition.chain.given import as_events
from hepposition.chain.source import RunInput
from hepposition.chain.telescope import (
    alignment_of,
    check_run,
    flooded_findings,
    own_tracks,
    repaired_analysis,
    with_tracks,
)
from hepposition.chain.wiring import Prepared, named_estimators, prepare, unaligned
from hepposition.common.ragged import Flat, with_vector_methods
from hepposition.detector import Setup
from hepposition.detector.plausibility import check_units
from hepposition.events import Events
from hepposition.findings import collect, record, warns
from hepposition.io.files import Name
from hepposition.reconstruction.calibration import Calibration
from hepposition.testbeam.alignment.result import TelescopeAlignment
from hepposition.testbeam.dut.result import Analysis


def _prepared(
    given: Any,
    setup: Setup,
    estimators: str | Sequence[str] | None,
    calibration: Calibration | Name | None,
    executor: Executor | None,
) -> tuple[Events, Prepared]:
    record(*check_units(setup))
    executor, names = executor or Executor(), named_estimators(estimators)
    events = as_events(given, setup)
    source = RunInput.of_events(events, setup, executor)
    return events, prepare(source, names, executor, tracks=True, calibration=calibration)


def analyse(
    events: Any,
    setup: Setup,
    *,
    estimator: str | Sequence[str] | None = None,
    calibration: Calibration | Name | None = None,
    align: bool = True,
    executor: Executor | None = None,
) -> Analysis:
    """Measure each plane's resolution and efficiency with tracks, as `hepposition analyse` does.

    It masks hot pixels, clusters, aligns, calibrates, finds and fits tracks, and measures.

    Parameters
    ----------
    events
        `Events`, their `hits`, ready-made clusters, or a table as `read` takes it.
    setup
        The nominal layout. It needs no resolution and no momentum.
    estimator
        By default that of `calibration`, or else `corrected`. Several, or `"all"`, are measured on
        the same tracks.
    calibration
        A calibration or its file. Without one, the input calibrates itself.
    align
        If False, the planes stay where the set-up has them.
    executor
        Where the chunks of a large input are processed.

    Returns
    -------
    Analysis
        Residuals, pointing and resolutions in µm, efficiencies, the alignment and histograms.

    Examples
    --------
    >>> import hepposition as hp
    >>> setup = hp.Setup.load("telescope")
    >>> result = hp.analyse(hp.simulate(setup, 3000, seed=1), setup, estimator="cog")
    >>> 5 < result.planes[3].resolution_x < 6.2
    True
    """
    with collect() as findings:
        setup = setup if align else unaligned(setup)
        record(*check_units(setup))
        executor, names = executor or Executor(), named_estimators(estimator)
        source = RunInput.of_events(as_events(events, setup), setup, executor)
        return repaired_analysis(source, names, calibration, executor, findings)


def align_telescope(
    events: Any,
    setup: Setup,
    *,
    estimator: str | None = None,
    calibration: Calibration | Name | None = None,
    executor: Executor | None = None,
) -> TelescopeAlignment:
    """Align a telescope and its devices under test, as `hepposition align` does.

    Parameters
    ----------
    events
        `Events`, their `hits`, ready-made clusters, or a table as `read` takes it.
        A bounded sample of them is used.
    setup
        The nominal layout, which may be millimetres off. `[alignment]` says what is fitted.
    estimator
        By default that of `calibration`, or else `corrected`.
    calibration
        A calibration or its file. Without one, the input calibrates itself.
    executor
        Where the chunks of a large input are processed.

    Returns
    -------
    TelescopeAlignment
        The set-up with fitted positions (µm), angles (degrees) and resolutions (µm).

    Examples
    --------
    >>> import hepposition as hp
    >>> nominal = hp.Setup.load("telescope")
    >>> events = hp.simulate(nominal.replace({"planes.3.rotation": 1}), 3000, seed=1)
    >>> aligned = hp.align_telescope(events, nominal, estimator="cog").setup
    >>> round(aligned.planes[3].orientation[2], 1)
    1.0
    """
    with collect() as findings:
        result = alignment_of(_prepared(events, setup, estimator, calibration, executor)[1])
    return dataclasses.replace(result, findings=tuple(findings))


@warns
def track(
    events: Any,
    setup: Setup,
    *,
    estimator: str | None = None,
    calibration: Calibration | Name | None = None,
    align: bool = True,
    executor: Executor | None = None,
) -> Events:
    """Find and fit the tracks, as `hepposition track` does.

    Parameters
    ----------
    events
        `Events`, their `hits`, ready-made clusters, or a table as `read` takes it.
    setup
        The nominal layout.
    estimator
        By default that of `calibration`, or else `corrected`.
    calibration
        A calibration or its file. Without one, the input calibrates itself.
    align
        If False, the planes stay where the set-up has them.
    executor
        Where the sample is drawn.

    Returns
    -------
    Events
        The same events with `clusters`, `tracks`, `crossings` and the aligned `setup`, in µm.

    Examples
    --------
    >>> import hepposition as hp
    >>> setup = hp.Setup.load("telescope")
    >>> tracked = hp.track(hp.simulate(setup, 3000, seed=1), setup)
    >>> tracked.crossings[0].plane.tolist()
    [0, 1, 2, 3, 4, 5, 6]
    """
    given, prepared = _prepared(
        events, setup if align else unaligned(setup), estimator, calibration, executor
    )
    chunk = prepared.sample if prepared.source.sample_is_whole else prepared.chain.process(given)
    found, clusters, (input_counts, sums) = with_tracks(chunk)
    input_counts.details()
    record(*check_run(prepared), *flooded_findings(sums))
    labels = found.hits.cluster if "cluster" in Flat(found.hits).fields else None
    aligned, clusters = own_tracks(chunk).setup, with_vector_methods(clusters)
    return dataclasses.replace(
        found, hits=given.hits, clusters=clusters, hit_cluster=labels, setup=aligned
    )
