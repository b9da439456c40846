"""The pointing resolution that a set-up would give, with no data: for planning a beam test."""

from __future__ import annotations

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
# A wider pointing, in µm, comes from the fit's prior: no plane measures that direction.
_UNDETERMINED = PRIOR / 10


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
        rows = [_table_row(plane) for plane in self.planes]
        header = ("plane", "role", "pointing x", "pointing y", "its resolution", "from")
        return [Table(f"Expected pointing resolution of {self.name}, in µm", header, rows)]


def _table_row(plane: dict[str, Any]) -> tuple[str, ...]:
    pointings = [
        with_error(plane[f"pointing_{name}"], plane[f"pointing_{name}_systematic"])
        for name in DIRECTIONS
    ]
    resolutions = [plane[f"resolution_{name}"] for name in DIRECTIONS]
    methods = dict.fromkeys(plane[f"resolution_{name}_method"] for name in DIRECTIONS)
    return (
        plane["name"] or f"plane {plane['plane']}",
        plane["role"],
        *pointings,
        ", ".join(f"{value:.3g}" for value in resolutions if value),
        ", ".join(method for method in methods if method),
    )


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
    central = _pointing_with(layout, kinks, widths)
    with_more_scattering = _pointing_with(layout, kinks * (1 + HIGHLAND_ACCURACY) ** 2, widths)
    rows = []
    for index, station in enumerate(np.argsort(layout.plane)):
        row: dict[str, Any] = {
            "plane": index,
            **setup.planes[index].model_dump(include={"name", "role"}),
        }
        for axis, name in enumerate(DIRECTIONS):
            value = float(central[station, axis])
            systematic = float(with_more_scattering[station, axis]) - value
            is_determined = value < _UNDETERMINED
            method = methods.get((station, axis))
            row[f"pointing_{name}"] = value if is_determined else None
            row[f"pointing_{name}_systematic"] = systematic if is_determined else None
            row[f"resolution_{name}"] = float(widths[station, axis]) if method else None
            row[f"resolution_{name}_method"] = method
        rows.append(row)
    return Pointing(name=setup.name, planes=tuple(rows), findings=tuple(findings))


def _pointing_with(layout: TelescopeLayout, kinks: Array, widths: Array) -> Array:
    """Return `[station, axis]`: the pointing in µm, for these kink variances and resolutions."""
    in_fit = layout.layer >= 0
    return np.asarray(np.sqrt(central_track(layout, kinks, widths**2, in_fit).variance[0]))


def _resolutions(
    setup: Setup, layout: TelescopeLayout, executor: Executor | None
) -> tuple[Array, dict[tuple[int, int], str]]:
    """Return `[station, axis]`: the resolutions in µm, and where the telescope's come from."""
    simulate = PlaneSimulations(setup, estimator_named("cog"), executor, events=_EVENTS)
    widths = layout.pitch / math.sqrt(12)
    methods = {}
    for station, axis in np.argwhere(layout.measures & (layout.layer >= 0)[:, None]).tolist():
        plane = int(layout.plane[station])
        name = DIRECTIONS[axis]
        if given := getattr(setup.planes[plane], f"resolution_{name}"):
            widths[station, axis] = given
            methods[station, axis] = "set-up"
            continue
        try:
            clusters = simulate(plane).clusters
            errors = clusters[f"{name}_true"] - clusters[name]
            widths[station, axis] = reduced_rms(errors[np.isfinite(errors)]).value
            methods[station, axis] = "simulated"
        except InputError:
            methods[station, axis] = "pitch/√12"
    return widths, methods
