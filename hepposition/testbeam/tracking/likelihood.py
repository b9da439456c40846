"""The likelihood fit, in which each hit enters with its position-response function.

It starts from the least-squares fit, and corrects that fit's predictions. `responses` has the
shapes, `propagation` the fit itself, and `likelihood_gain` measures both on a run's sample.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hepposition.common.ragged import Array
from hepposition.testbeam.tracking.batches import FitArrays
from hepposition.testbeam.tracking.fitting import TrackHits
from hepposition.testbeam.tracking.layout import TelescopeLayout
from hepposition.testbeam.tracking.propagation import fit_with_responses
from hepposition.testbeam.tracking.responses import HitResponses


@dataclass(frozen=True)
class LikelihoodFit:
    """The measured responses, and how far held-out residuals confirm the fit with them.

    Attributes
    ----------
    responses
        `[station, axis, group]`.
    shrinkage
        `[direction]`: the share of the correction that is applied. 0 leaves least squares.
    variance_scale
        `[station, axis]`: multiplies the predictions' variances, so that their mean agrees
        with the error model.
    variance_ratio, variance_ratio_error
        `[station, axis]`: the mean variance over that of least squares, and its uncertainty.
    is_testable
        False if the planes' errors are correlated, so that residuals cannot show a gain.
    """

    responses: HitResponses
    shrinkage: Array
    variance_scale: Array
    variance_ratio: Array
    variance_ratio_error: Array
    is_testable: bool = True

    @classmethod
    def unused(cls, stations: int) -> LikelihoodFit:
        """Return the fit that leaves least squares as it is."""
        return cls(
            responses=HitResponses.gaussian(stations),
            shrinkage=np.zeros(2),
            variance_scale=np.ones((stations, 2)),
            variance_ratio=np.ones((stations, 2)),
            variance_ratio_error=np.zeros((stations, 2)),
        )

    def corrected(
        self, layout: TelescopeLayout, kinks: Array, hits: TrackHits, groups: Array, fit: FitArrays
    ) -> FitArrays:
        """Return the least-squares `fit` with new predictions, variances and lines.

        A track with an outlier keeps its fit, which has already given that hit or kink less weight.
        """
        tracks = np.flatnonzero(fit.outliers == 0)
        if not (self.shrinkage.any() and len(tracks)):
            return fit
        found = unbiased_fits(layout, kinks, hits.of(tracks), self.responses, groups[tracks])
        share = self.shrinkage[beam_directions(layout)]
        predicted = fit.predicted.copy("K")
        predicted[tracks] += share * (found.predicted - predicted[tracks])
        variance = fit.variance.copy("K")
        variance[tracks] += share * (found.variance - variance[tracks])
        variance[tracks] *= self.variance_scale
        line = fit.line.copy("K")
        line[tracks] += np.tile(self.shrinkage, 2) * (found.line - line[tracks])
        return fit._replace(predicted=predicted, variance=variance, line=line)


def beam_directions(layout: TelescopeLayout) -> Array:
    """Return `[station, axis]`: the direction across the beam along which an axis mostly lies."""
    return np.asarray(abs(layout.jacobian).argmax(axis=2))


def unbiased_fits(
    layout: TelescopeLayout, kinks: Array, hits: TrackHits, responses: HitResponses, groups: Array
) -> FitArrays:
    """Return the fit to all telescope planes, with each one's prediction from a fit without it."""
    fit = fit_with_responses(layout, kinks, hits, responses, groups, layout.in_telescope)
    for station in np.flatnonzero(layout.in_telescope).tolist():
        others = layout.in_telescope.copy()
        others[station] = False
        without = fit_with_responses(layout, kinks, hits, responses, groups, others)
        fit.predicted[:, station] = without.predicted[:, station]
        fit.variance[:, station] = without.variance[:, station]
    return fit
