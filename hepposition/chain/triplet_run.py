"""The resolution of a run's files: one estimator, or several side by side."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from hepposition import io
from hepposition.chain.charge_res import ResidualFiles, setup_or_preset
from hepposition.chain.distributions import of_variables
from hepposition.chain.executor import Executor
from hepposition.chain.preparation import Request, measure_run
from hepposition.chain.prepared_run import PreparedRun
from hepposition.chain.resolution import measure_triplets, plotted
from hepposition.chain.source import RunInput
from hepposition.common.table import Result, Table, findings_json, tables_of, with_error
from hepposition.detector import Setup
from hepposition.detector.setup import triplet
from hepposition.errors import InputError
from hepposition.findings import Finding, collect, distinct, record
from hepposition.io.files import Name, Names
from hepposition.reconstruction.calibration import Calibration
from hepposition.reconstruction.estimators import DEFAULT_ESTIMATOR, estimator_named
from hepposition.testbeam.methods.choice import TRIPLETS
from hepposition.testbeam.methods.triplets import Triplets
from hepposition.testbeam.triplet import findings as kinds
from hepposition.testbeam.triplet.frame import TripletFrame
from hepposition.testbeam.triplet.likeness import outer_errors
from hepposition.testbeam.triplet.result import Resolution, intrinsic_label, with_distributions


@dataclass(frozen=True, repr=False, eq=False)
class SideBySide(Result, Mapping[str, Resolution]):
    """A mapping from each estimator's name to its `Resolution`, all of the same triplets.

    Attributes
    ----------
    findings
        Those of all the results, each once. `warnings` has their texts.
    """

    _results: Mapping[str, Resolution]

    def __getitem__(self, estimator: str) -> Resolution:
        return self._results[estimator]

    def __iter__(self) -> Iterator[str]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    @property
    def findings(self) -> tuple[Finding, ...]:  # type: ignore[override]
        """Those of all the results."""
        return distinct(*(result.findings for result in self.values()))

    def to_dict(self) -> dict[str, Any]:
        """Return the keys of `corrected` (or of the first), and each one's under `estimators`."""
        each = {name: result.to_dict() for name, result in self.items()}
        return main_result(self).to_dict() | findings_json(self) | {"estimators": each}

    def _tables(self) -> list[Table]:
        rows = [
            (
                name,
                with_error(result.reduced_rms, result.reduced_rms_error),
                with_error(result.resolution, result.resolution_error),
                intrinsic_label(result),
            )
            for name, result in self.items()
        ]
        main = main_result(self)
        origin = "simulated " if main.simulated else ""
        title = f"{origin}{main.setup.name}: estimators on the same {main.triplets} triplets, in µm"
        if main.plane_differences:
            resolution_label = "average of unequal planes"
        elif main.pointing_resolution is not None:
            resolution_label = "middle plane"
        else:
            resolution_label = "resolution"
        header = ("estimator", "reduced rms", resolution_label, "intrinsic")
        return [*tables_of(main)[:-1], Table(title, header, rows)]


def main_result(results: Mapping[str, Resolution]) -> Resolution:
    """Return the result of the default estimator, or else the first."""
    return results.get(DEFAULT_ESTIMATOR) or next(iter(results.values()))


@dataclass(frozen=True)
class TripletRun:
    """Files that are measured with three planes. A `charge_res` ntuple has only residuals."""

    files: Sequence[str]
    input: PreparedRun[Triplets] | ResidualFiles
    results: SideBySide

    @classmethod
    def of(
        cls,
        files: Names,
        setup: Setup | None,
        estimators: Sequence[str | None],
        executor: Executor | None,
        calibration: Calibration | Name | None = None,
    ) -> TripletRun:
        if not estimators:
            raise InputError("Name at least one estimator.")
        for name in estimators:
            estimator_named(name or DEFAULT_ESTIMATOR)
        executor = executor or Executor()
        names = io.expand(files)
        with collect() as findings:
            setup = setup_or_preset(names, setup)
            triplet(setup)
            if io.is_charge_res(names[0]):
                wanted = estimators if calibration is None else [DEFAULT_ESTIMATOR]
                residuals = ResidualFiles.of(names, setup, wanted)
                result = dataclasses.replace(residuals.resolution(), findings=tuple(findings))
                result = with_distributions(
                    result, of_variables(residuals.sample, result.direction)
                )
                return cls(names, residuals, SideBySide({"cog": result}))
            source = RunInput.of_files(names, setup, executor)
        asked = list(dict.fromkeys(estimators))
        if len(asked) > 1 and outer_errors(setup, TripletFrame.of(setup)) is not None:
            text = (
                "The outer planes' given resolutions can hold for one estimator only, but are "
                "subtracted for all. Measure each estimator alone, with its own values."
            )
            findings.append(kinds.OUTER_FOR_ONE_ESTIMATOR(text))
            record(findings[-1])
        request = Request(TRIPLETS, asked, calibration)
        measure = partial(measure_triplets, earlier=findings)
        measured = measure_run(source, request, executor, measure)
        results = SideBySide({each.estimator: each for each in plotted(measured)})
        return cls(names, measured.run, results)

    @property
    def main(self) -> Resolution:
        """The result of `corrected`, or else the first."""
        return main_result(self.results)
