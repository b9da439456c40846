"""The pointing resolution that a set-up would give, with no data: for planning a beam test."""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from hepposition.chain.executor import Executor
from hepposition.chain.response import PlaneSimulations
from hepposition.common.ragged import Array
from hepposition.common.table import Result, Table, findings_json, with_error
from hepposition.detector import Setup
from hepposition.detector.ignored import check_keys
from hepposition.detector.material import HIGHLAND_ACCURACY, scattering_angle
from hepposition.detector.plausibility import check_units
from hepposition.detector.usage import Step
from hepposition.errors import InputError
from hepposition.findings import Finding, collect, record
from hepposition.reconstruction.estimators import estimator_named
from hepposition.reconstruction.grid import DIRECTIONS
from hepposition.testbeam.alignment.telescope import require_telescope
from hepposition.testbeam.tracking.batches import PRIOR
from hepposition.testbeam.tracking.fit_checks import check_air
from hepposition.testbeam.tracking.fitting import central_track
from hepposition.testbeam.tracking.layout import TelescopeLayout, layout_of
from hepposition.testbeam.tracking.materials import materials_of
from hepposition.testbeam.widths import reduced_rms

# Enough for a plane's resolution to half a per cent.
_EVENTS = 30_000


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Pointing(Result):
    """The expected uncertainty of tracks in each plane, without that plane, in µm.

    Attributes
    ----------
    name
        The set-up's.
    planes
        For each of `[[planes]]`: `plane`, `name`, `role`, and along x and likewise y `pointing_x`,
        `pointing_x_systematic` from the accuracy of Highland's formula, and a telescope plane's
        `resolution_x` with its `resolution_x_method`.
    findings
        What limits the prediction.

    Examples
    --------
    >>> import hepposition as hp
    >>> hp.pointing(hp.Setup.load("telescope")).planes[0]["resolution_x_method"]
    'simulated'
    """

    name: str
    planes: tuple[dict[str, Any], ...]
    findings: tuple[Finding, ...] = ()

    def to_dict(self) -> dict[str, Any]:
        """Return what `--json` prints.

        Returns
        -------
        dict
            The attributes, with lengths in µm.

        Examples
        --------
        >>> import hepposition as hp
        >>> len(hp.pointing(hp.Setup.load("telescope")).to_dict()["planes"])
        7
        """
        return vars(self) | findings_json(self)

    def _tables(self) -> list[Table]:
        rows = [
            (
                row["name"] or f"plane {row['plane']}",
                row["role"],
                *(
                    with_error(row[f"pointing_{d}"], row[f"pointing_{d}_systematic"])
                    for d in DIRECTIONS
                ),
                ", ".join(f"{value:.3g}" for d in DIRECTIONS if (value := row[f"resolution_{d}"])),
                ", ".join(
                    dict.fromkeys(filter(None, (row[f"resolution_{d}_method"] for d in DIRECTIONS)))
                ),
            )
            for row in self.planes
        ]
        header = ("plane", "role", "pointing x", "pointing y", "its resolution", "from")
        return [Table(f"Expected pointing resolution of {self.name}, in µm", header, rows)]


def pointing(setup: Setup, *, executor: Executor | None = None) -> Pointing:
    """Predict the tracks' uncertainty in each plane, from the layout and Highland's formula.

    A telescope plane's resolution is its `resolution_x` and `resolution_y`. Without them it is
    that of its simulated centre of gravity, and if it cannot be simulated, pitch/√12.

    Parameters
    ----------
    setup
        With `beam.momentum` and the material. A `passive` plane gives the pointing at a target.
    executor
        Where the planes are simulated.

    Returns
    -------
    Pointing
        For each plane, the uncertainty in µm of a track that is fitted without it.

    Examples
    --------
    >>> import hepposition as hp
    >>> setup = hp.Setup.load("telescope").replace({"planes.*.resolution_x": 3.24})
    >>> round(hp.pointing(setup).planes[3]["pointing_x"], 1)
    2.5
    """
    with collect() as findings:
        record(*check_units(setup), *check_keys(setup, Step.CLUSTERING, measures=False))
        require_telescope(setup)
        layout = layout_of(setup)
        materials = materials_of(setup, layout)
        if setup.beam.momentum is None or materials.total is None:
            raise InputError(
                f"{setup.name}: the pointing resolution needs beam.momentum, and "
                "telescope.material or each plane's own. Add them, or give --set beam.momentum=…"
            )
        record(*check_air(setup, layout, materials))
        widths, methods = _resolutions(setup, layout, executor)
    kinks = scattering_angle(setup.beam, materials.total) ** 2 * materials.shares
    central, more = (
        np.sqrt(central_track(layout, kinks * factor**2, widths**2, layout.layer >= 0).variance[0])
        for factor in (1, 1 + HIGHLAND_ACCURACY)
    )
    rows = []
    for index, station in enumerate(np.argsort(layout.plane)):
        row: dict[str, Any] = {
            "plane": index,
            **setup.planes[index].model_dump(include={"name", "role"}),
        }
        for axis, name in enumerate(DIRECTIONS):
            value, method = float(central[station, axis]), methods.get((station, axis))
            known = value < PRIOR / 10
            row[f"pointing_{name}"] = value if known else None
            row[f"pointing_{name}_systematic"] = (
                float(more[station, axis]) - value if known else None
            )
            row |= {
                f"resolution_{name}": method and float(widths[station, axis]),
                f"resolution_{name}_method": method,
            }
        rows.append(row)
    return dataclasses.replace(
        Pointing(name=setup.name, planes=tuple(rows)), findings=tuple(findings)
    )


def _resolutions(
    setup: Setup, layout: TelescopeLayout, executor: Executor | None
) -> tuple[Array, dict[tuple[int, int], str]]:
    """Return `[station, axis]`: the resolutions in µm, and where the telescope's come from."""
    simulate = PlaneSimulations(setup, estimator_named("cog"), executor, events=_EVENTS)
    widths, methods = layout.pitch / math.sqrt(12), {}
    for station, axis in np.argwhere(layout.measures & (layout.layer >= 0)[:, None]).tolist():
        plane, name = int(layout.plane[station]), DIRECTIONS[axis]
        if given := getattr(setup.planes[plane], f"resolution_{name}"):
            widths[station, axis], methods[station, axis] = given, "set-up"
            continue
        try:
            clusters = simulate(plane).clusters
            errors = clusters[f"{name}_true"] - clusters[name]
            widths[station, axis] = reduced_rms(errors[np.isfinite(errors)]).value
            methods[station, axis] = "simulated"
        except InputError:
            methods[station, axis] = "pitch/√12"
    return widths, methods
