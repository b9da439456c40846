"""The measured resolution."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import hist
import numpy as np

from hepposition.common.ragged import Array, Hist
from hepposition.common.table import Result, Table, findings_json, with_error
from hepposition.detector import Setup
from hepposition.findings import Finding
from hepposition.plotting.axes import Draw, drawn
from hepposition.plotting.conditions import conditions
from hepposition.plotting.histograms import draw_residuals
from hepposition.plotting.points import WHOLE
from hepposition.testbeam.alignment.result import row_label
from hepposition.testbeam.binning import rebinned, residual_axes
from hepposition.testbeam.cutflow import cutflow_table
from hepposition.testbeam.triplet.frame import TripletFrame
from hepposition.testbeam.widths import RMS_CUT

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from mplhep.plot import StairsArtists

_CORRECTIONS = {"fold": "correlation correction", "deconvolution": "deconvolution of tails"}


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Resolution(Result):
    """The three-plane resolution. Lengths are in µm.

    An attribute that ends in `_error` is an uncertainty, which is statistical unless stated.

    Attributes
    ----------
    estimator, direction
        The position estimator, and the measured direction: "x" or "y".
    simulated
        Whether the input is simulated; None if that is not known.
    events, triplets
        All events, and the selected triplets before the 6-rms iteration.
    reduced_rms, reduced_rms_error
        Of Δx_3M, the outer planes' prediction minus the middle plane's position.
    robust_width
        Half the interval about the median that holds 68 % of Δx_3M.
    divisor
        √(1 + w² + (1 − w)²), with w the middle plane's share of the way between the outer ones.
        It is 1 if there is a `pointing_resolution`.
    pointing_resolution
        What the outer planes add to Δx_3M, without scattering, if the set-up gives their
        resolutions. These are taken as exact, and all resolutions here are then the middle plane's.
    plane_differences
        Without those: what the three planes differ in. `resolution` is then their average.
    resolution, resolution_error
        One plane with scattering: `reduced_rms`, less any `pointing_resolution` in quadrature,
        over `divisor`.
    scattering
        The rms that scattering adds to Δx_3M; None if the set-up does not determine it.
    scattering_method
        "highland"; "simulation" if the set-up has tails; "tracks" if more planes measure it.
    intrinsic_resolution, intrinsic_resolution_error
        One plane's resolution without scattering. The uncertainty includes those of the
        correlation correction and of the deconvolution, if they are made.
    intrinsic_method
        "plain"; "fold" if it is corrected for correlated in-pixel positions; else "deconvolution"
        if the hits' tails need one.
    intrinsic_resolution_plain
        The intrinsic resolution from a subtraction in quadrature alone.
    intrinsic_resolution_systematic
        By how much all that is uncertain about the scattering can lower `intrinsic_resolution`.
    highland_error
        The part of that from the 11 % accuracy of Highland's formula; all of it if tracks measure
        the scattering.
    mean_cluster_size
        In the middle plane, projected on `direction`, of the selected triplets.
    cutflow
        Rows with `step`, `unit`, `removed` and `passed`.
    alignment
        The three planes' fitted keys of `[[planes]]`.
    findings
        What changed the result, or limits how far it can be trusted. `warnings` has their texts.
    setup
        The set-up with the fitted alignment and the masks that were used.
    residuals
        All selected Δx_3M, for `reduced_rms`. `histogram` gives them in bins of your choice.

    Examples
    --------
    >>> import hepposition as hp
    >>> setup = hp.Setup.load("3master")
    >>> result = hp.resolution(hp.simulate(setup, 2000, seed=1), setup, estimator="cog")
    >>> result.intrinsic_resolution < result.resolution < result.reduced_rms
    True
    """

    estimator: str
    direction: str
    simulated: bool | None
    events: int
    triplets: int
    reduced_rms: float
    reduced_rms_error: float
    robust_width: float
    divisor: float
    pointing_resolution: float | None = None
    plane_differences: tuple[str, ...] = ()
    resolution: float
    resolution_error: float
    scattering: float | None
    scattering_method: str | None = None
    intrinsic_resolution: float | None = None
    intrinsic_resolution_error: float | None = None
    intrinsic_resolution_plain: float | None = None
    intrinsic_method: str | None = None
    intrinsic_resolution_systematic: float | None = None
    highland_error: float | None = None
    mean_cluster_size: float
    cutflow: tuple[dict[str, Any], ...]
    alignment: tuple[dict[str, Any], ...]
    findings: tuple[Finding, ...] = ()
    setup: Setup
    residuals: Hist
    _sample: Array = field(default_factory=lambda: np.zeros(0))
    _distributions: Mapping[str, Hist] = field(default_factory=dict)

    def to_dict(self) -> dict[str, Any]:
        """Return what `--json` prints.

        Returns
        -------
        dict
            All attributes but `setup` and `residuals`, with lengths in µm.

        Examples
        --------
        >>> import hepposition as hp
        >>> setup = hp.Setup.load("3master")
        >>> result = hp.resolution(hp.simulate(setup, 2000, seed=1), setup, estimator="cog")
        >>> result.to_dict()["events"]
        2000
        """
        left_out = ("setup", "residuals", "_sample", "_distributions")
        names = [f.name for f in fields(self) if f.name not in left_out]
        return {name: getattr(self, name) for name in names} | findings_json(self)

    def to_numpy(self) -> Array:
        """Return the residual Δx_3M of each selected triplet.

        Returns
        -------
        numpy.ndarray
            In µm, in input order. So that memory stays bounded, an input of over two million hits
            gives those of its sample, which is spread over the whole run; `residuals` has all.

        Examples
        --------
        >>> import hepposition as hp
        >>> setup = hp.Setup.load("3master")
        >>> result = hp.resolution(hp.simulate(setup, 2000, seed=1), setup, estimator="cog")
        >>> len(result.to_numpy()) == result.triplets
        True
        """
        return self._sample.copy()

    def histogram(self, bins: int = 121, limit: float | None = None) -> Hist:
        """Histogram the residual Δx_3M in equal bins.

        Parameters
        ----------
        bins
            The number of bins.
        limit
            The axis runs from −`limit` to `limit` µm. By default that is 6 reduced rms.

        Returns
        -------
        hist.Hist
            Triplets against Δx_3M in µm.

        Examples
        --------
        >>> import hepposition as hp
        >>> setup = hp.Setup.load("3master")
        >>> result = hp.resolution(hp.simulate(setup, 2000, seed=1), setup, estimator="cog")
        >>> result.histogram(40, limit=20).sum(flow=True) == result.triplets
        True
        """
        limit = limit or RMS_CUT * self.reduced_rms or 1
        label = f"Δ{self.direction}_3M [µm]"
        binned: Hist = hist.Hist(
            hist.axis.Regular(bins, -limit, limit, name="residual", label=label)
        )
        return binned.fill(
            self.residuals.values(flow=True), weight=self.residuals.counts(flow=True)
        )

    def plot(self, ax: Axes | None = None, *, fit_core: bool = False) -> list[StairsArtists]:
        """Draw the residual Δx_3M, in µm. `hepposition.plots` has this and all other plots.

        Parameters
        ----------
        ax
            By default matplotlib's current axes.
        fit_core
            Add a Gauss function, fitted within 2 σ of its mean.

        Returns
        -------
        list
            The histogram's artists, as `mplhep.histplot` gives them.

        Examples
        --------
        >>> from matplotlib.figure import Figure
        >>> import hepposition as hp
        >>> setup = hp.Setup.load("3master")
        >>> result = hp.resolution(hp.simulate(setup, 2000, seed=1), setup, estimator="cog")
        >>> artists = result.plot(ax := Figure().subplots())
        >>> artists[0].stairs.get_label()[:4]
        'cog:'
        """
        # Imported here, as matplotlib is slow to load.
        from mplhep.plot import StairsArtists

        draw = residuals_drawing([self], binned_residuals([self])[0], fit_core=fit_core)
        return [StairsArtists(drawn(ax, draw, "Residuals", conditions_of(self))[0], None, None)]

    def _tables(self) -> list[Table]:
        resolution_label = f"resolution (÷ {self.divisor:.3f})"
        given = []
        if self.pointing_resolution is not None:
            resolution_label = "middle plane, with scattering"
            given = [("outer planes, as given", with_error(self.pointing_resolution, None, "µm"))]
        average = ", an average of unequal planes" if self.plane_differences else ""
        planes = ", ".join(
            str(self.setup.planes[p].name or p) for p in TripletFrame.of(self.setup).planes
        )
        measured = ", measured with all planes" if self.scattering_method == "tracks" else ""
        rows = [
            ("planes", planes),
            ("events", str(self.events)),
            ("triplets", str(self.triplets)),
            ("mean cluster size", f"{self.mean_cluster_size:.3f}"),
            (
                f"reduced rms of Δ{self.direction}_3M",
                with_error(self.reduced_rms, self.reduced_rms_error, "µm"),
            ),
            *given,
            (resolution_label, with_error(self.resolution, self.resolution_error, "µm") + average),
            (
                f"scattering in Δ{self.direction}_3M",
                with_error(self.scattering, None, "µm") + measured,
            ),
            ("intrinsic resolution", intrinsic_label(self, "µm")),
        ]
        if step := _CORRECTIONS.get(self.intrinsic_method or ""):
            plain = with_error(self.intrinsic_resolution_plain, None, "µm")
            rows.append((f"  before the {step}", plain))
        origin = "simulated " if self.simulated else ""
        aligned = [
            (
                row_label(p),
                *(f"{p[key]:z.1f}" for key in ("offset_x", "offset_y")),
                f"{p['rotation']:z.4f}",
                *(f"{p[key]:.5f}" for key in ("scale_x", "scale_y")),
            )
            for p in self.alignment
        ]
        tables = [
            cutflow_table(self.cutflow),
            Table(
                "Alignment (a fit)",
                ("plane", "x [µm]", "y [µm]", "rotation [°]", "scale x", "scale y"),
                aligned,
            ),
            Table(f"Resolution: {origin}{self.setup.name}, estimator {self.estimator}", (), rows),
        ]
        return [table for table in tables if table.rows]


def intrinsic_label(result: Resolution, unit: str = "") -> str:
    """Return the intrinsic resolution with both its uncertainties, for a table."""
    text = with_error(result.intrinsic_resolution, result.intrinsic_resolution_error, unit)
    if (systematic := result.intrinsic_resolution_systematic) is None:
        return text
    return f"{text} (± {systematic:.2f} from the scattering)"


def quoted(result: Resolution) -> tuple[float, float]:
    """Return the intrinsic resolution, or else `resolution`, and its whole uncertainty in µm."""
    if result.intrinsic_resolution is None:
        return result.resolution, result.resolution_error
    parts = result.intrinsic_resolution_error, result.intrinsic_resolution_systematic
    return result.intrinsic_resolution, math.hypot(*(part or 0 for part in parts))


def quoted_name(result: Resolution) -> str:
    """Return the name of the resolution that `quoted` returns."""
    is_intrinsic = result.intrinsic_resolution is not None
    name = "intrinsic resolution" if is_intrinsic else "resolution with scattering"
    return f"mean {name}" if result.plane_differences else name


def distributions_of(result: Resolution) -> Mapping[str, Hist]:
    """Return the histograms of the result's sample, by their names in a report."""
    return result._distributions


def with_distributions(result: Resolution, histograms: Mapping[str, Hist]) -> Resolution:
    """Return the result with these histograms of its sample."""
    return replace(result, _distributions=histograms)


def conditions_of(result: Resolution) -> tuple[str, ...]:
    """Return the conditions of the middle plane, for a plot."""
    return conditions(result.setup, TripletFrame.of(result.setup).planes[1], result.simulated)


def binned_residuals(results: Sequence[Resolution]) -> list[list[Hist]]:
    """Return these results' residuals in common bins: first of the core, and then of the tails."""
    first = results[0]
    residuals = [result.residuals for result in results]
    axes = residual_axes(
        residuals, TripletFrame.of(first.setup).pitch, f"Δ{first.direction}_3M [µm]"
    )
    return [[rebinned(each, axis) for each in residuals] for axis in axes]


def residuals_drawing(
    results: Sequence[Resolution], binned: Sequence[Hist], **options: Any
) -> Draw:
    """Return a function that draws these residuals, labelled with their rms and resolution."""
    labels = [
        f"{each.estimator}: {with_error(each.reduced_rms, each.reduced_rms_error, 'µm')} → "
        + quoted_name(each).replace("resolution", with_error(*quoted(each), "µm"))
        for each in results
    ]
    uncertainty = (
        WHOLE if any(each.intrinsic_resolution_systematic for each in results) else "stat."
    )
    return partial(
        draw_residuals,
        curves=dict(zip(labels, binned, strict=True)),
        counted="triplets",
        title=f"reduced rms → resolution ({uncertainty})",
        pitch=TripletFrame.of(results[0].setup).pitch,
        factor=results[0].divisor,
        **options,
    )
