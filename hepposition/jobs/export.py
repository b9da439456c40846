"""A calibration for other frameworks."""

from __future__ import annotations

import os
from dataclasses import dataclass

import numpy as np

from hepposition import io
from hepposition.chain.calibration_file import read_calibration
from hepposition.common.table import Result, Table, findings_json
from hepposition.errors import InputError
from hepposition.findings import Finding, collect, record
from hepposition.io.files import Name
from hepposition.io.formats import correctionlib
from hepposition.reconstruction import findings as kinds
from hepposition.reconstruction.calibration import Calibration, estimator_of
from hepposition.reconstruction.checks import check_count
from hepposition.reconstruction.grid import DIRECTIONS, Grid
from hepposition.reconstruction.response import CHARGE_EDGES
from hepposition.version import __version__


@dataclass(frozen=True, repr=False)
class Exported(Result):
    """The file that was written, and the names of the corrections to evaluate."""

    output: str
    corrections: tuple[str, ...]
    findings: tuple[Finding, ...]

    def to_dict(self) -> dict[str, object]:
        """Return what `--json` prints."""
        return vars(self) | findings_json(self)

    def _tables(self) -> list[Table]:
        return [Table(f"Wrote {self.output}", (), [("corrections", ", ".join(self.corrections))])]


def export(calibration: Calibration | Name, output: Name, *, overwrite: bool = False) -> Exported:
    """Write the cumulative (η) correction and the hit uncertainties as correctionlib JSON.

    The compound corrections `x` and `y` take the plane, the projected size and the centre of
    gravity. `x_err` and `y_err` take the plane, that size, the charge and the corrected position.
    Lengths are local µm. correctionlib need not be installed.

    Parameters
    ----------
    calibration
        One for `corrected` or `cog`, or its file.
    output
        The JSON file to write.
    overwrite
        Replace an `output` that exists.

    Returns
    -------
    Exported
        The file's path, and the names of its `corrections`, which give µm.

    Examples
    --------
    >>> import tempfile
    >>> import hepposition as hp
    >>> setup = hp.Setup.load("toy")
    >>> calibration = hp.calibrate(hp.cluster(hp.simulate(setup, 5000, seed=1), setup), setup)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     "x" in export(calibration, f"{folder}/correction.json").corrections
    True
    """
    inputs = []
    if not isinstance(calibration, Calibration):
        inputs, calibration = [os.fspath(calibration)], read_calibration(calibration)
    if not estimator_of(calibration).is_generic:
        raise InputError(
            f"{''.join(f'{name}: ' for name in inputs)}The estimator '{calibration.estimator}' "
            "cannot be exported to correctionlib. Calibrate with --estimator corrected."
        )
    directions = {name: _tables(calibration, axis) for axis, name in enumerate(DIRECTIONS)}
    description = (
        f"Positions by the estimator '{calibration.estimator}' for the set-up "
        f"'{calibration.setup.name}', from hepposition {__version__}. "
        f"Errors: {calibration.error_source}."
    )
    with collect() as findings, io.atomic(output, overwrite=overwrite, inputs=inputs) as temporary:
        record(*check_count(estimator_of(calibration)))
        if "x/error" not in calibration.tables:
            text = "The calibration has no uncertainties of hits, so only positions are exported."
            record(kinds.NO_HIT_UNCERTAINTIES(text))
        names = correctionlib.write(temporary, directions, description)
    return Exported(os.fspath(output), tuple(names), tuple(findings))


def _tables(calibration: Calibration, axis: int) -> list[correctionlib.Tables]:
    estimator = estimator_of(calibration)
    grid, errors = Grid.of(calibration.setup), calibration.tables.get(f"{DIRECTIONS[axis]}/error")
    return [
        correctionlib.Tables(
            pitch=float(grid.pitch[axis, plane]),
            middle=float(grid.middle[axis, plane]),
            curve=None if not estimator.corrects or np.isnan(curve[0]) else curve,
            single_stays=not estimator.statistics.lacks_sizes(axis)[plane],
            errors=None if errors is None else errors[plane, :, : len(CHARGE_EDGES) - 1],
            charge_edges=CHARGE_EDGES * calibration.typical_charge[plane],
        )
        for plane, curve in enumerate(estimator.statistics.curve(axis))
    ]
