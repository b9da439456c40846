"""What the analysis of a plane needs to know of the tracks that cross it."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import NamedTuple, Protocol

from hepposition.common.ragged import Array
from hepposition.detector import Setup
from hepposition.findings import Finding
from hepposition.testbeam.dut.intercepts import Intercepts
from hepposition.testbeam.dut.track_sums import TrackSums
from hepposition.testbeam.protocol import Tracks
from hepposition.testbeam.tracking.ensemble import Estimate
from hepposition.testbeam.tracking.estimates import QuotedResolution
from hepposition.testbeam.tracking.moments import WrongMatches


class TelescopeFigures(NamedTuple):
    """The figures that are about all planes together. `Analysis` documents them."""

    alignment: tuple[dict[str, object], ...]
    constraints: tuple[str, ...]
    scattering_angle: Estimate | None = None
    scattering_scale: Estimate | None = None
    fake_track_share: Estimate | None = None


class TracksWithIntercepts(Tracks, Protocol):
    """Tracks that predict where they cross each plane: a telescope's, or another program's."""

    @property
    def setup(self) -> Setup:
        """The set-up as it is aligned on the positions that these tracks use."""

    @property
    def intercepts(self) -> list[Intercepts]:
        """The tracks at each plane, in the order of `[[planes]]`."""

    def sums(self) -> TrackSums:
        """Return the counts of events and tracks, and the histograms of whole tracks."""

    def is_aligned(self, plane: int) -> bool:
        """Return whether the plane's clusters are correlated with the tracks."""

    def edge_uncertainty(self, plane: int) -> float:
        """Return in µm how well a plane is placed along what no residual measures, or else 0."""

    def has_efficiency(self, plane: int) -> bool:
        """Return whether a track without a cluster in this plane would be known."""

    def moire(self, plane: int, axis: int) -> float:
        """Return the rms in µm by which the mean residual may vary with position in a good run."""

    def track_columns(self) -> Mapping[str, Array]:
        """Return each track's `chi2`, `ndf`, `slope_x` and `slope_y`, if they are known."""

    def resolution(
        self, plane: int, axis: int, tracks: Array, wrong: WrongMatches | None
    ) -> QuotedResolution:
        """Return a plane's resolution in µm for these tracks, with their own error removed."""

    def pointing(self, plane: int, axis: int, stated: float) -> Estimate | None:
        """Return the pointing resolution in µm, of which the tracks state the rms `stated`."""

    def figures(self) -> TelescopeFigures:
        """Return the alignment and the measured scattering."""

    def findings(self) -> Iterator[Finding]:
        """Report what limits those figures."""
