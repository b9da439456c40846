"""A calibration for other frameworks."""

from __future__ import annotations

import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hepposition import io
from hepposition.chain.calibration_file import read_calibration
from hepposition.common.table import Result, Table, findings_json
from hepposition.errors import InputError
from hepposition.findings import Finding, collect, record
from hepposition.io.files import Name
from hepposition.io.formats import correctionlib, cpp_header
from hepposition.jobs.inputs import Inputs
from hepposition.reconstruction import cpp
from hepposition.reconstruction import findings as kinds
from hepposition.reconstruction.calibration import Calibration, estimator_of
from hepposition.reconstruction.checks import check_count
from hepposition.reconstruction.estimators.protocol import NO_SOURCE
from hepposition.reconstruction.grid import DIRECTIONS, Grid
from hepposition.reconstruction.response import CHARGE_EDGES
from hepposition.version import __version__


@dataclass(frozen=True, repr=False)
class Exported(Result):
    """The file that was written, the names of what it gives, and a C++ header's namespace."""

    output: str
    corrections: tuple[str, ...]
    findings: tuple[Finding, ...]
    namespace: str | None = None

    def to_dict(self) -> dict[str, object]:
        """Return what `--json` prints."""
        return vars(self) | findings_json(self)

    def _tables(self) -> list[Table]:
        names = ", ".join(self.corrections)
        rows = [("corrections", names)]
        if self.namespace:
            rows = [
                ("namespace", self.namespace),
                ("call", "position(cluster_of(plane, {{col, row, charge}, …}))"),
                ("gives", f"a Position with {names} in µm, and flags"),
            ]
        return [Table(f"Wrote {self.output}", (), rows)]


def export(calibration: Calibration | Name, output: Name, *, overwrite: bool = False) -> Exported:
    """Write a calibration's positions and hit uncertainties as a C++ header or correctionlib JSON.

    The header needs only C++11, and its function `position` takes a cluster's pixels. In the JSON,
    the compound corrections `x` and `y` take the plane, the projected size and the centre of
    gravity; `x_err` and `y_err` take the plane, that size, the charge and the corrected position.
    Lengths are local µm. Writing needs neither a compiler nor correctionlib.

    Parameters
    ----------
    calibration
        A calibration or its file. For JSON, one of `corrected` or `cog`.
    output
        The file to write: a header if it ends in `.h`, `.hh`, `.hpp` or `.hxx`, and else JSON.
    overwrite
        Replace an `output` that exists.

    Returns
    -------
    Exported
        The file's path, and a header's `namespace`. `corrections` names what it gives in µm: the
        JSON's corrections, or the members of the header's `Position`.

    Examples
    --------
    >>> import tempfile
    >>> import hepposition as hp
    >>> setup = hp.Setup.load("toy")
    >>> calibration = hp.calibrate(hp.cluster(hp.simulate(setup, 5000, seed=1), setup), setup)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     export(calibration, f"{folder}/toy.hpp").namespace
    'hepposition_toy'
    """
    inputs, named = Inputs(calibration=calibration), ""
    if not isinstance(calibration, Calibration):
        named, calibration = f"{os.fspath(calibration)}: ", read_calibration(calibration)
    is_header = Path(output).suffix.lower() in cpp_header.ENDINGS
    namespace = cpp_header.namespace_for(output) if is_header else None
    with collect() as findings, io.atomic(output, overwrite=overwrite, inputs=inputs) as temporary:
        try:
            if any(Grid.of(calibration.setup).wide):
                raise InputError(
                    "An exported calibration knows only pixels of one size. Calibrate with a "
                    "set-up without sensor.wide_columns and sensor.wide_rows."
                )
            if namespace is None:
                names = _write_json(calibration, temporary)
            else:
                names = _write_header(calibration, temporary, namespace)
        except InputError as error:
            raise InputError(f"{named}{error}") from None
        record(*check_count(estimator_of(calibration)), *calibration.findings)
        if "x_err" not in names:
            text = "The calibration has no uncertainties of hits, so only positions are exported."
            record(kinds.NO_HIT_UNCERTAINTIES(text))
    return Exported(os.fspath(output), tuple(names), tuple(findings), namespace)


def _write_header(calibration: Calibration, path: Name, namespace: str) -> list[str]:
    program, setup = cpp.program(estimator_of(calibration)), calibration.setup
    texts = {
        "hepposition_version": __version__,
        "setup_name": setup.name,
        "plane_names": [plane.name or "" for plane in setup.planes],
        "estimator": calibration.estimator,
        "error_source": calibration.error_source,
    }
    cpp_header.write(
        path, namespace, preface=cpp.USAGE, texts=texts, tables=program.tables, code=program.code
    )
    return ["x", "y"] if calibration.error_source == NO_SOURCE else ["x", "x_err", "y", "y_err"]


def _write_json(calibration: Calibration, path: Name) -> list[str]:
    if not estimator_of(calibration).is_generic:
        raise InputError(
            f"The estimator '{calibration.estimator}' cannot be exported to correctionlib. Name an "
            "output that ends in .hpp for a C++ header, or calibrate with --estimator corrected."
        )
    directions = {name: _tables(calibration, axis) for axis, name in enumerate(DIRECTIONS)}
    description = (
        f"Positions by the estimator '{calibration.estimator}' for the set-up "
        f"'{calibration.setup.name}', from hepposition {__version__}. "
        f"Uncertainties: {calibration.error_source}."
    )
    return correctionlib.write(path, directions, description)


def _tables(calibration: Calibration, axis: int) -> list[correctionlib.CorrectionTables]:
    estimator = estimator_of(calibration)
    grid, errors = Grid.of(calibration.setup), calibration.tables.get(f"{DIRECTIONS[axis]}/error")
    return [
        correctionlib.CorrectionTables(
            pitch=float(grid.pitch[axis, plane]),
            middle=float(grid.middle[axis, plane]),
            curve=None if not estimator.corrects or np.isnan(curve[0]) else curve,
            single_stays=not estimator.statistics.lacks_sizes(axis)[plane],
            errors=None if errors is None else errors[plane, :, : len(CHARGE_EDGES) - 1],
            charge_edges=CHARGE_EDGES * calibration.typical_charge[plane],
        )
        for plane, curve in enumerate(estimator.statistics.curve(axis))
    ]
