"""One point of a scan: how it is measured, and how it is kept for a scan that is run again."""

from __future__ import annotations

import dataclasses
import hashlib
import json
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from hepposition import io
from hepposition.chain.executor import Executor
from hepposition.chain.resolution import Measurement, measure
from hepposition.chain.run import Run
from hepposition.chain.source import Source
from hepposition.chain.wiring import Each, Prepared, Processed, prepare
from hepposition.common.ragged import Array, Flat
from hepposition.detector import Setup
from hepposition.detector.files.loading import PATH_KEYS
from hepposition.detector.keys import Key
from hepposition.errors import InputError
from hepposition.findings import collect
from hepposition.io import is_root
from hepposition.io.files import is_url, locate
from hepposition.io.formats import roi
from hepposition.reconstruction.calibration import Calibration
from hepposition.reconstruction.clustering.linking import EDGE_X
from hepposition.reconstruction.grid import DIRECTIONS
from hepposition.reconstruction.truth import match_truth
from hepposition.studies.scan.result import MEASURED, spell
from hepposition.studies.seeds import simulated_for
from hepposition.testbeam.triplet.alignment import MIN_TRIPLETS
from hepposition.testbeam.triplet.result import Resolution
from hepposition.testbeam.widths import reduced_rms, residual_histogram
from hepposition.version import __version__

Row = dict[str, Any]


@dataclass(frozen=True)
class Outcome:
    """A row for each estimator, or else the `error` that kept the point from being measured."""

    rows: list[Row]
    warnings: list[str]
    simulated: bool
    error: str | None = None


@dataclass(frozen=True)
class Point:
    """A simulation of `events` from `seed`, or else the run in `files`."""

    value: Any
    setup: Setup
    estimators: tuple[str, ...]
    files: tuple[str, ...] = ()
    events: int = 0
    seed: int = 0

    def measure(self, executor: Executor | None = None) -> Outcome:
        """By default on one thread, for points that run side by side."""
        executor, simulated = executor or Executor(1), not self.files
        with collect(mute=True) as findings:
            try:
                if self.files:
                    run = Run.of(self.files, self.setup, self.estimators, executor)
                    rows, simulated = (
                        list(map(_row, run.results.values())),
                        bool(run.main.simulated),
                    )
                else:
                    source = self._simulated("scan", executor)
                    if len(self.setup.planes) >= 3:
                        rows = _three_planes(source, self.estimators, executor)
                    else:
                        rows = _against_truth(self._one_plane(source, executor))
            except InputError as error:
                return Outcome([], [f.text for f in findings], simulated, str(error))
        return Outcome(rows, [f.text for f in findings], simulated)

    def _simulated(self, purpose: str, executor: Executor) -> Source:
        purpose = f"{purpose} {spell(self.value)}"
        return simulated_for(purpose, self.setup, self.events, self.seed, executor)

    def _one_plane(self, source: Source, executor: Executor) -> Prepared:
        """Without three planes, an estimator that is trained learns from other events' truth."""
        made: list[Calibration] = []
        for name in self.estimators:
            trained = name == "learned"
            own = self._simulated("training", executor) if trained else source
            made += prepare(own, [name], executor, from_truth=trained).chain.calibrations
        plain = prepare(source, ["cog"], executor)
        chain = dataclasses.replace(plain.chain, calibrations=tuple(made))
        return dataclasses.replace(plain, sample=chain.process(source.sample))

    def record(self, folder: Path) -> Path | None:
        """The file in which this very point is kept. What is read from a URL is not kept."""
        if any(map(is_url, self.files)):
            return None
        read = list(self.files)
        for file in (file for file in self.files if not is_root(file) and roi.recognises(file)):
            read += map(str, roi.files_of(file, self.setup))
        for named in (Key.of(self.setup, key).value or () for key in PATH_KEYS):
            read += [named] if isinstance(named, str) else named
        stamps = [(locate(file), _stamp(Path(file))) for file in read]
        options = self.value, self.estimators, self.events, self.seed
        identity = json.dumps([__version__, self.setup.model_dump(mode="json"), stamps, options])
        return folder / "points" / f"{hashlib.sha256(identity.encode()).hexdigest()[:32]}.json"


def _stamp(path: Path) -> tuple[int, int] | None:
    return (path.stat().st_size, path.stat().st_mtime_ns) if path.exists() else None


def load(record: Path | None) -> Outcome | None:
    """A finished point. One that is missing or damaged is measured again."""
    try:
        found = Outcome(**json.loads(record.read_text("utf-8"))) if record else None
        whole = found and all(row.keys() == {"estimator", *MEASURED} for row in found.rows)
    except (OSError, ValueError, TypeError, AttributeError):
        return None
    return found if whole else None


def save(outcome: Outcome, record: Path | None) -> None:
    """Keep a point that could be measured."""
    if record is not None and outcome.error is None:
        with io.atomic(record, overwrite=True) as path:
            path.write_text(json.dumps(dataclasses.asdict(outcome)), "utf-8")


def _filled(estimator: str, **values: Any) -> Row:
    return {"estimator": estimator} | dict.fromkeys(MEASURED) | values


def _row(result: Resolution) -> Row:
    own = {name: getattr(result, name) for name in MEASURED if hasattr(result, name)}
    if result.intrinsic_method == "fold" and (folded := result.intrinsic_resolution):
        # The optimum and the momentum fit must not follow the planes' sub-pitch correlation.
        own["resolution"] = math.hypot(folded, (result.scattering or 0) / result.divisor)
        own["resolution_error"] = own["intrinsic_resolution_error"] * folded / own["resolution"]
    return _filled(result.estimator, **own, selected=result.triplets)


def _three_planes(source: Source, estimators: Sequence[str], executor: Executor) -> list[Row]:
    """As in a test beam, and beside it the middle plane against truth in the sample's triplets."""

    def truth(made: Measurement) -> Row:
        clusters = Flat(match_truth(made.clusters.replace(), source.sample.truth, source.setup))
        errors = _errors(clusters, source.setup)[made.selected.index[1]]
        rms = reduced_rms(errors[np.isfinite(errors)])
        return {"true_resolution": rms.value, "true_resolution_error": rms.error}

    prepared = prepare(source, estimators, executor, triplets=True)
    return [_row(made.result) | truth(made) for made in measure(prepared)]


def _errors(clusters: Flat, setup: Setup) -> Array:
    name = setup.selection.direction
    return np.asarray(clusters[f"{name}_true"] - clusters[name])


def _on_tracks(clusters: Flat, setup: Setup) -> Array:
    """Which clusters are the first plane's, belong to a track, and pass the cut on edges."""
    edge = (EDGE_X * setup.selection.drop_edge) << DIRECTIONS.index(setup.selection.direction)
    matched = (clusters["plane"] == 0) & np.isfinite(clusters["x_true"])
    return np.asarray(matched & (clusters["flags"] & edge == 0))


def _truth_sums(limit: float, chunk: Processed) -> Each[Any]:
    """Events, clusters and their summed size, and then each calibration's residuals."""
    events, setup = chunk.events, chunk.chain.setup
    direction = setup.selection.direction
    flat = Flat(match_truth(chunk.clustered.clusters, events.truth, setup))
    keep = _on_tracks(flat, setup) & (flat["charge"] <= limit)
    pitch = setup.sensor_of(0).pitch[DIRECTIONS.index(direction)]
    placed = (Flat(chunk.positions(which)) for which in range(len(chunk.chain.calibrations)))
    residuals = ((flat[f"{direction}_true"] - each[direction])[keep] for each in placed)
    counts = len(events), int(keep.sum()), int(flat[f"size_{direction}"][keep].sum())
    return Each([*counts, *(residual_histogram(each, pitch) for each in residuals)])


def _against_truth(prepared: Prepared) -> list[Row]:
    """The reduced rms of x_true − x in the first plane, after the set-up's charge cut."""
    setup, sample = prepared.chain.setup, prepared.sample
    flat = Flat(match_truth(sample.clustered.clusters, sample.events.truth, setup))
    charges, quantile = flat["charge"][_on_tracks(flat, setup)], setup.selection.charge_quantile
    if len(charges) < MIN_TRIPLETS:
        raise InputError(f"Only {len(charges)} clusters belong to a track. Give more events.")
    limit = np.quantile(charges, quantile, method="inverted_cdf") if quantile < 1 else np.inf
    events, selected, size, *residuals = prepared.total(
        partial(_truth_sums, limit), "measure", truth=True
    )
    counts = {"events": events, "selected": selected, "mean_cluster_size": size / selected}
    return [
        _filled(made.estimator, **counts, resolution=rms.value, resolution_error=rms.error)
        for made, rms in zip(prepared.chain.calibrations, map(reduced_rms, residuals), strict=True)
    ]
