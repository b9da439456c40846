"""What the tracks tell of a telescope and its devices under test."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import awkward as ak
import numpy as np

from hepposition.common.ragged import Array, Hist
from hepposition.common.table import Result, Table, findings_json, with_error, with_interval
from hepposition.detector import Setup
from hepposition.detector.setup import plane_index
from hepposition.errors import InputError
from hepposition.findings import Finding
from hepposition.reconstruction.grid import DIRECTIONS
from hepposition.testbeam.alignment.result import alignment_table
from hepposition.testbeam.cutflow import cutflow_table

_WIDTHS = ("residual", "pointing", "resolution")


@dataclass(frozen=True, kw_only=True)
class PlaneResult:
    """One plane's figures in µm. What the data cannot determine is None.

    An `…_error` is statistical, and a `…_systematic` comes from the model.

    Attributes
    ----------
    plane, name, role
        The index in `[[planes]]`, and those two keys.
    tracks
        The tracks with a cluster here that count for the residuals.
    efficiency, efficiency_error, efficiency_low, efficiency_high, efficiency_tracks
        The share of `efficiency_tracks` that have a cluster. They pass well inside the sensor and
        its `roi`, and away from masked pixels. `efficiency_low` and `efficiency_high` bound its
        68 % Clopper-Pearson interval, and `efficiency_error` is the longer side of that.
    efficiency_unmasked, efficiency_unmasked_error
        The same with the automatic masks ignored, so that dead pixels count as misses.
    efficiency_unmasked_low, efficiency_unmasked_high
        The bounds of its interval.
    chance_matches
        The share of the misses that a stray cluster hides, which a DUT's efficiency is corrected
        for: it is 1 − (1 − matched share) / (1 − `chance_matches`).
    chance_tracks
        With a time reference, the share of `efficiency_tracks` that it confirms by chance. The
        matched share is corrected for them.
    wrong_matches
        The share of `tracks` whose cluster is a stray one. A DUT's widths, sizes and charge are
        corrected for them.
    fake_hit_rate, fake_hit_rate_error, fake_hit_rate_systematic, fake_hit_rate_limit
        A DUT's hits on no particle, per unmasked pixel and event. The limit is the upper one at
        95 % confidence, and is also given if no such hit was seen.
    charge_mpv, charge_mpv_error, charge_mpv_systematic
        The most probable value of the Landau component in a Landau ⊗ Gauss fit to a DUT's clusters
        on tracks. It is in the unit of the hits' charges, or in electrons if they are calibrated.
    residual_x, residual_x_error, residual_y, residual_y_error
        The reduced rms of the unbiased residual.
    residual_x_plain, residual_x_plain_error, residual_y_plain, residual_y_plain_error
        Its plain rms, with all tails.
    pointing_x, pointing_x_error, pointing_y, pointing_y_error
        The tracks' uncertainty here, without this plane.
    pointing_x_systematic, resolution_x_systematic, pointing_y_systematic, resolution_y_systematic
        What the model of the hits and the scattering leaves open.
    resolution_x, resolution_x_error, resolution_y, resolution_y_error
        The plane alone: an estimate of the reduced rms of x_true − x.
    resolution_x_method, resolution_y_method
        How it was found, such as `tracks`, `equal planes` or `set-up`.
    pull_x, pull_x_error, pull_y, pull_y_error
        The reduced rms of the residual over its uncertainty.
    mean_size_x, mean_size_y
        The mean projected cluster size.
    sizes_x, sizes_y
        For a DUT, rows by projected `size`, of which the last includes larger ones: `share`,
        `residual` and `resolution`, with their uncertainties.

    Examples
    --------
    >>> import hepposition as hp
    >>> setup = hp.Setup.load("telescope")
    >>> dut = hp.analyse(hp.simulate(setup, 3000, seed=1), setup, estimator="cog").planes[3]
    >>> dut.role, dut.efficiency > 0.99, round(dut.pointing_x)
    ('dut', True, 2)
    """

    plane: int
    name: str | None
    role: str
    tracks: int = 0
    efficiency: float | None = None
    efficiency_error: float | None = None
    efficiency_low: float | None = None
    efficiency_high: float | None = None
    efficiency_tracks: int = 0
    efficiency_unmasked: float | None = None
    efficiency_unmasked_error: float | None = None
    efficiency_unmasked_low: float | None = None
    efficiency_unmasked_high: float | None = None
    chance_matches: float | None = None
    chance_tracks: float | None = None
    wrong_matches: float | None = None
    fake_hit_rate: float | None = None
    fake_hit_rate_error: float | None = None
    fake_hit_rate_systematic: float | None = None
    fake_hit_rate_limit: float | None = None
    charge_mpv: float | None = None
    charge_mpv_error: float | None = None
    charge_mpv_systematic: float | None = None
    residual_x: float | None = None
    residual_x_error: float | None = None
    residual_x_plain: float | None = None
    residual_x_plain_error: float | None = None
    pointing_x: float | None = None
    pointing_x_error: float | None = None
    pointing_x_systematic: float | None = None
    resolution_x: float | None = None
    resolution_x_error: float | None = None
    resolution_x_systematic: float | None = None
    resolution_x_method: str | None = None
    pull_x: float | None = None
    pull_x_error: float | None = None
    mean_size_x: float | None = None
    sizes_x: tuple[dict[str, Any], ...] = ()
    residual_y: float | None = None
    residual_y_error: float | None = None
    residual_y_plain: float | None = None
    residual_y_plain_error: float | None = None
    pointing_y: float | None = None
    pointing_y_error: float | None = None
    pointing_y_systematic: float | None = None
    resolution_y: float | None = None
    resolution_y_error: float | None = None
    resolution_y_systematic: float | None = None
    resolution_y_method: str | None = None
    pull_y: float | None = None
    pull_y_error: float | None = None
    mean_size_y: float | None = None
    sizes_y: tuple[dict[str, Any], ...] = ()


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Analysis(Result):
    """What tracks measure in a telescope and its devices under test. Lengths are in µm.

    Attributes
    ----------
    estimator, simulated
        What was measured.
    events, tracks
        All events, and all tracks in them.
    fake_track_share, fake_track_share_error
        The share of the tracks that are chance combinations of clusters, measured on mixed events.
        None for another program's tracks.
    scattering_angle, scattering_angle_error, scattering_angle_systematic
        The width of the whole scattering angle between the outermost planes, in degrees: the σ
        of a Gauss function with the same central 98 %.
    scattering_scale, scattering_scale_error, scattering_scale_systematic
        That angle over Highland's. None without a momentum and the material.
    planes
        A `PlaneResult` for each of `[[planes]]`, in their order.
    alignment
        Each plane's keys of `[[planes]]` as fitted. A key that was fitted has an `…_error`.
    constraints
        What the tracks cannot tell, and how the alignment fixes it, in words.
    cutflow
        Rows with `step`, `unit`, `removed` and `passed`.
    findings
        What changed the result, or limits how far it can be trusted.
    setup
        The set-up with the fitted alignment and the masks that were used.
    histograms
        `hist` objects by name, such as `chi2` and `plane_3/in_pixel_efficiency`.
    estimators
        If several were asked for, the result of each by its name.

    Examples
    --------
    >>> import hepposition as hp
    >>> setup = hp.Setup.load("telescope")
    >>> result = hp.analyse(hp.simulate(setup, 3000, seed=1), setup, estimator="cog")
    >>> result.tracks > 2980, round(result.scattering_scale, 1)
    (True, 1.0)
    """

    estimator: str
    simulated: bool | None
    events: int
    tracks: int
    fake_track_share: float | None = None
    fake_track_share_error: float | None = None
    scattering_angle: float | None = None
    scattering_angle_error: float | None = None
    scattering_angle_systematic: float | None = None
    scattering_scale: float | None = None
    scattering_scale_error: float | None = None
    scattering_scale_systematic: float | None = None
    planes: tuple[PlaneResult, ...]
    alignment: tuple[dict[str, Any], ...]
    constraints: tuple[str, ...]
    cutflow: tuple[dict[str, Any], ...]
    findings: tuple[Finding, ...] = ()
    setup: Setup
    histograms: Mapping[str, Hist]
    estimators: Mapping[str, Analysis] = dataclasses.field(default_factory=dict)
    _sample: Mapping[int, Array] = dataclasses.field(default_factory=dict)
    _track_table: Mapping[str, Array] | None = None

    def track_table(self, library: str = "pandas") -> Any:
        """Return the track table, which has a row for each track and device under test.

        Each figure of a DUT is a sum over these rows. docs/dut.md describes the columns.

        Parameters
        ----------
        library
            `pandas` or `awkward`.

        Returns
        -------
        pandas.DataFrame or awkward.Array
            Lengths are in µm. What is not known, such as the residual of a miss, is NaN.

        Examples
        --------
        >>> import hepposition as hp
        >>> setup = hp.Setup.load("telescope")
        >>> result = hp.analyse(hp.simulate(setup, 3000, seed=1), setup, estimator="cog")
        >>> table = result.track_table("awkward")
        >>> len(table[table.selected]) == result.planes[3].efficiency_tracks
        True
        """
        if self._track_table is None:
            raise InputError(
                "This run is too long for its track table to be kept unasked. Analyse it with this "
                "estimator alone, and give track_table=True or a file to write."
            )
        if library == "awkward":
            return ak.zip({name: column.copy() for name, column in self._track_table.items()})
        if library != "pandas":
            raise InputError(f"A track table is for pandas or awkward, not for {library!r}.")
        try:
            import pandas
        except ImportError:
            raise InputError(
                "A DataFrame needs pandas. Install hepposition with the extra [pandas], or take "
                'track_table("awkward").'
            ) from None
        return pandas.DataFrame(self._track_table)

    def to_numpy(self, plane: int | str, direction: str = "x") -> Array:
        """Return the unbiased residual of each selected track in one plane.

        Parameters
        ----------
        plane
            Its index in `[[planes]]`, or its name.
        direction
            `x` or `y`, in the plane's own frame.

        Returns
        -------
        numpy.ndarray
            Prediction minus position in µm. So that memory stays bounded, a long input gives those
            of its sample, which is spread over the whole run. `track_table` gives all.

        Examples
        --------
        >>> import hepposition as hp
        >>> setup = hp.Setup.load("telescope")
        >>> result = hp.analyse(hp.simulate(setup, 3000, seed=1), setup, estimator="cog")
        >>> len(result.to_numpy(3)) == result.planes[3].tracks
        True
        """
        if direction not in DIRECTIONS:
            raise InputError(f"A direction is x or y, not {direction!r}.")
        residuals = self._sample[plane_index(self.setup, plane, "plane")]
        return np.array(residuals[DIRECTIONS.index(direction)])

    def to_dict(self) -> dict[str, Any]:
        """Return what `--json` prints.

        Returns
        -------
        dict
            The attributes but `setup` and `histograms`, with lengths in µm.

        Examples
        --------
        >>> import hepposition as hp
        >>> setup = hp.Setup.load("telescope")
        >>> result = hp.analyse(hp.simulate(setup, 3000, seed=1), setup, estimator="cog")
        >>> result.to_dict()["planes"][3]["role"]
        'dut'
        """
        left_out = ("setup", "histograms", "estimators", "_sample", "_track_table")
        plain = {k: v for k, v in vars(self).items() if k not in left_out}
        plain["planes"] = [dict(vars(plane)) for plane in self.planes]
        each = {name: result.to_dict() for name, result in self.estimators.items()}
        return plain | findings_json(self) | ({"estimators": each} if each else {})

    def _tables(self) -> list[Table]:
        tables = [cutflow_table(self.cutflow), alignment_table(self.setup, self.alignment)]
        tables += telescope_tables(self)
        for plane in self.planes:
            tables += dut_tables(self, plane) if is_measured_dut(plane) else []
        return [table for table in tables if table.rows]


def figure(item: Any, name: str, unit: str = "", factor: float = 1.0) -> str:
    """Format an attribute or key with its whole uncertainty, statistical and systematic."""
    values = item if isinstance(item, Mapping) else vars(item)
    if values[name] is None:
        return "–"
    parts = (values.get(f"{name}_{part}") or 0 for part in ("error", "systematic"))
    return with_error(factor * values[name], factor * math.hypot(*parts), unit)


def efficiency_figure(plane: PlaneResult, name: str = "efficiency") -> str:
    """Format an efficiency in per cent, with both sides of its interval."""
    if getattr(plane, name) is None:
        return "–"
    shares = (getattr(plane, name + ending) for ending in ("", "_low", "_high"))
    return with_interval(*(100 * share for share in shares))


def fake_hit_figure(plane: PlaneResult) -> str:
    """Format the fake-hit rate with its whole uncertainty, or else its upper limit."""
    if plane.fake_hit_rate is None:
        limit = plane.fake_hit_rate_limit
        return "–" if limit is None else f"below {limit:.1e} (95 % CL)"
    exponent = math.floor(math.log10(plane.fake_hit_rate))
    return f"({figure(plane, 'fake_hit_rate', factor=10.0**-exponent)})e{exponent:+03d}"


def is_measured_dut(plane: PlaneResult) -> bool:
    """Return whether a plane is a device under test that has any figure."""
    return plane.role == "dut" and bool(plane.tracks or plane.efficiency_tracks)


def name_of(plane: PlaneResult) -> str:
    """Return how tables and plots call a plane."""
    return plane.name or f"plane {plane.plane}"


def telescope_tables(result: Analysis) -> list[Table]:
    """Return the tables of the tracks, and of all planes."""
    origin = _origin(result)
    summary = [("events", str(result.events)), ("tracks", str(result.tracks))]
    if result.fake_track_share is not None:
        summary.append(("fake tracks", figure(result, "fake_track_share", "%", 100)))
    if result.scattering_angle is not None:
        summary.append(
            ("scattering angle", figure(result, "scattering_angle", "mrad", math.radians(1000)))
        )
        summary.append(("measured / Highland prediction", figure(result, "scattering_scale")))
    rows = [row for plane in result.planes for row in _plane_rows(plane)]
    return [
        Table(f"Tracks: {origin}", (), summary),
        Table(
            f"Planes in µm, estimator {result.estimator}, with statistical and systematic "
            "uncertainty",
            ("plane", "", *_WIDTHS, "from", "efficiency [%]"),
            rows,
        ),
    ]


def _plane_rows(plane: PlaneResult) -> list[tuple[str, ...]]:
    """Return a row for each direction that has a width. The first has the name and efficiency."""
    rows: list[tuple[str, ...]] = []
    for name in DIRECTIONS:
        if any(getattr(plane, f"{width}_{name}") is not None for width in _WIDTHS):
            widths = (figure(plane, f"{width}_{name}") for width in _WIDTHS)
            method = getattr(plane, f"resolution_{name}_method") or ""
            if rows:
                rows.append(("", name, *widths, method, ""))
            else:
                rows.append((name_of(plane), name, *widths, method, efficiency_figure(plane)))
    return rows


def _origin(result: Analysis) -> str:
    return f"simulated {result.setup.name}" if result.simulated else result.setup.name


def dut_tables(result: Analysis, plane: PlaneResult) -> list[Table]:
    """Return a device under test's tables: by size, by estimator, and last its main figures."""
    rivals = [each.planes[plane.plane] for each in result.estimators.values()]
    origin = _origin(result)
    measured = [name for name in DIRECTIONS if getattr(plane, f"residual_{name}") is not None]
    by_size = [
        (
            name,
            f"{row['size']}+" if row["or_more"] else str(row["size"]),
            f"{100 * row['share']:.1f}",
            figure(row, "residual"),
            figure(row, "resolution"),
        )
        for name in measured
        for row in getattr(plane, f"sizes_{name}")
    ]
    widths = [f"{width}_{name}" for name in measured for width in ("residual", "resolution")]
    compared = [
        (estimator, *(figure(rival, width) for width in widths))
        for estimator, rival in zip(result.estimators, rivals, strict=True)
    ]
    main = [
        (f"resolution along {name}", figure(plane, f"resolution_{name}", "µm")) for name in measured
    ]
    if plane.efficiency is not None:
        main.append(
            ("efficiency", f"{efficiency_figure(plane)} % of {plane.efficiency_tracks} tracks")
        )
    if plane.efficiency_unmasked != plane.efficiency:
        unmasked = efficiency_figure(plane, "efficiency_unmasked")
        main.append(("efficiency without the automatic masks", f"{unmasked} %"))
    if plane.fake_hit_rate_limit is not None:
        main.append(("fake hits per pixel and event", fake_hit_figure(plane)))
    if plane.charge_mpv is not None:
        is_calibrated = result.setup.planes[plane.plane].charge_calibration and not result.simulated
        unit = "e" if is_calibrated else "in the hits' unit"
        main.append(("most probable charge (a fit)", figure(plane, "charge_mpv", unit)))
    header = ("estimator", *(width.replace("_", " ") for width in widths))
    return [
        Table(
            f"{name_of(plane)} by cluster size, in µm",
            ("", "size", "share [%]", "residual", "resolution"),
            by_size,
        ),
        Table(f"{name_of(plane)}: estimators on the same tracks, in µm", header, compared),
        Table(
            f"Device under test: {name_of(plane)} of {origin}, estimator {result.estimator}",
            (),
            main,
        ),
    ]
