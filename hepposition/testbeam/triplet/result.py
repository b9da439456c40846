"""The measured resolution."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any

import hist

from hepposition.common.ragged import Hist
from hepposition.common.table import Result, Table, findings_json, with_error
from hepposition.detector import Setup
from hepposition.findings import Finding
from hepposition.testbeam.binning import rebinned, residual_axes
from hepposition.testbeam.triplet.frame import Frame

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Resolution(Result):
    """What three planes measure. Lengths are in µm; errors are statistical unless stated.

    Attributes
    ----------
    triplets
        Selected triplets, before the 6-rms iteration.
    reduced_rms
        Of Δx_3M, the outer planes' prediction minus the middle plane's position.
    robust_width
        Half the interval about the median that holds 68 % of Δx_3M.
    resolution
        `reduced_rms` over `divisor`: one of three equal planes, with scattering.
    scattering
        The rms that scattering adds to Δx_3M; None if the set-up cannot tell.
    intrinsic_resolution
        One plane's, with scattering removed. `intrinsic_method` is "plain", or "fold" if it is
        also corrected for the planes' sub-pitch correlation; its error then includes that of the
        correction. `intrinsic_resolution_plain` is always without that correction.
    highland_error
        By how much the 11 % accuracy of Highland's formula can lower `intrinsic_resolution`.
    mean_cluster_size
        In the middle plane, projected on `direction`, of the selected triplets.
    cutflow
        Rows with `step`, `unit`, `removed` and `passed`.
    alignment
        The three planes' fitted keys of `[[planes]]`.
    setup
        The set-up with the fitted alignment and the masks that were used.
    residuals
        All selected Δx_3M, for `reduced_rms`. `histogram` gives them in bins of your choice.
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
    resolution: float
    resolution_error: float
    scattering: float | None
    intrinsic_resolution: float | None = None
    intrinsic_resolution_error: float | None = None
    intrinsic_resolution_plain: float | None = None
    intrinsic_method: str | None = None
    highland_error: float | None = None
    mean_cluster_size: float
    cutflow: tuple[dict[str, Any], ...]
    alignment: tuple[dict[str, Any], ...]
    findings: tuple[Finding, ...] = ()
    setup: Setup
    residuals: Hist

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints: all but `setup` and `residuals`."""
        names = [f.name for f in fields(self) if f.name not in ("setup", "residuals")]
        return {name: getattr(self, name) for name in names} | findings_json(self)

    def histogram(self, bins: int = 121, limit: float | None = None) -> Hist:
        """Δx_3M in even bins within ±`limit` µm, by default 6 reduced rms."""
        limit = limit or 6 * self.reduced_rms or 1
        label = f"Δ{self.direction}_3M [µm]"
        binned: Hist = hist.Hist(
            hist.axis.Regular(bins, -limit, limit, name="residual", label=label)
        )
        return binned.fill(
            self.residuals.values(flow=True), weight=self.residuals.counts(flow=True)
        )

    def plot(self, ax: Axes | None = None) -> Any:
        """Draw Δx_3M with its reduced rms, and return the artists."""
        # Imported here, as matplotlib is slow to load.
        from hepposition.plotting.axes import current_axes, steps

        ax = ax or current_axes()
        pitch, label = Frame.of(self.setup).pitch, f"Δ{self.direction}_3M [µm]"
        histogram = rebinned(self.residuals, residual_axes([self.residuals], pitch, label)[0])
        artists = steps(ax, histogram, label=width_label(self))
        ax.set_ylabel("simulated triplets" if self.simulated else "triplets")
        ax.legend()
        return artists

    def _tables(self) -> list[Table]:
        intrinsic = with_error(self.intrinsic_resolution, self.intrinsic_resolution_error, "µm")
        if self.highland_error is not None:
            intrinsic += f" (± {self.highland_error:.2f} from Highland's formula)"
        rows = [
            ("events", str(self.events)),
            ("triplets", str(self.triplets)),
            ("mean cluster size", f"{self.mean_cluster_size:.3f}"),
            (
                f"reduced rms of Δ{self.direction}_3M",
                with_error(self.reduced_rms, self.reduced_rms_error, "µm"),
            ),
            (
                f"resolution (÷ {self.divisor:.3f})",
                with_error(self.resolution, self.resolution_error, "µm"),
            ),
            (f"scattering in Δ{self.direction}_3M", with_error(self.scattering, None, "µm")),
            ("intrinsic resolution", intrinsic),
        ]
        if self.intrinsic_method == "fold":
            rows.append(
                (
                    "  before the sub-pitch fold",
                    with_error(self.intrinsic_resolution_plain, None, "µm"),
                )
            )
        origin = "simulated " if self.simulated else ""
        cuts = [
            (
                c["step"],
                c["unit"],
                str(c["removed"] or ""),
                "" if c["passed"] is None else str(c["passed"]),
            )
            for c in self.cutflow
        ]
        places = [
            (
                str(p["name"] or p["plane"]) + " (mirrored)" * (p["mirror_x"] != p["mirror_y"]),
                *(f"{p[key]:z.1f}" for key in ("offset_x", "offset_y")),
                f"{p['rotation']:z.4f}",
                *(f"{p[key]:.5f}" for key in ("scale_x", "scale_y")),
            )
            for p in self.alignment
        ]
        tables = [
            Table("Cut flow", ("step", "unit", "removed", "passed"), cuts),
            Table(
                "Alignment (a fit)",
                ("plane", "x [µm]", "y [µm]", "rotation [°]", "scale x", "scale y"),
                places,
            ),
            Table(f"Resolution: {origin}{self.setup.name}, estimator {self.estimator}", (), rows),
        ]
        return [table for table in tables if table.rows]


def width_label(result: Resolution) -> str:
    """An estimator and its reduced rms, for a legend."""
    return f"{result.estimator}: {with_error(result.reduced_rms, result.reduced_rms_error, 'µm')}"
