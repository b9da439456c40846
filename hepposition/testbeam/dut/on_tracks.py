"""The clusters on a telescope's tracks, as the reference of a calibration."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from hepposition.common.ragged import Array, Flat
from hepposition.detector import Setup
from hepposition.reconstruction.reference import OUTLIER_OF_TRACKS, Refit, Residuals, View, Width
from hepposition.testbeam.alignment.telescope import Telescope
from hepposition.testbeam.tracking.finding import Tracks


@dataclass(frozen=True)
class OnTracks:
    """A `Reference` that tells signal from background, and has no residuals to learn from."""

    telescope: Telescope
    clusters: Flat
    tracks: Tracks
    unit: str = "tracks"
    views: tuple[View, ...] = ()
    inputs: tuple[View, ...] = ()

    @property
    def setup(self) -> Setup:
        return self.telescope.model.setup

    @cached_property
    def signal(self) -> Array:
        index = self.telescope.follow(self.clusters, self.tracks).tracks.clusters
        return np.asarray(np.bincount(index[index >= 0], minlength=len(self.clusters)) > 0)

    def at(self, placed: Flat) -> Self:
        return self

    def matched(self, view: View) -> Array:
        return np.empty(0, np.int64)

    def residuals(self, view: View) -> Residuals:
        return Residuals(np.empty(0), np.empty(0), OUTLIER_OF_TRACKS, None)

    def refit(
        self,
        shifts: Mapping[View, Array],
        variances: Mapping[View, Array],
        views: Sequence[View],
        *,
        final: bool = False,
    ) -> dict[View, Refit]:
        return {}

    def widths(self, *, everywhere: bool = False) -> list[Width]:
        return []

    def is_correlated(self, view: View) -> bool:
        return False
