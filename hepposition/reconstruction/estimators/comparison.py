"""Where a reference shows one estimator to be worse than another."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from hepposition.common.ragged import Flat
from hepposition.reconstruction.estimators.protocol import Estimator
from hepposition.reconstruction.reference import CLIP, Reference, View

# A loss counts from this many standard errors, which chance gives in one view of 700.
_SIGNIFICANT = 3.0
# And from this share of the width. Less is invisible, and a long run makes anything significant.
_VISIBLE = 0.005


@dataclass(frozen=True)
class Loss:
    """The reduced rms of some views' residuals with an estimator and with its rival, in µm.

    `error` is the statistical uncertainty of their difference. If the reference `is_correlated`
    with the in-pixel position, the widths may not rank the estimators as truth would.
    """

    views: tuple[View, ...]
    width: float
    rival_width: float
    error: float
    is_correlated: bool


def losses(
    estimator: Estimator,
    rival: Estimator,
    clusters: Flat,
    reference: Reference,
    *,
    everywhere: bool = False,
) -> list[Loss]:
    """Return where `estimator` gives significantly wider residuals, compared track by track.

    Residuals in which the planes repeat each other's errors show nothing, and are left out.
    """
    references = [reference.at(one.placed(clusters)) for one in (estimator, rival)]
    found = []
    for mine, theirs in zip(
        *(one.widths(everywhere=everywhere) for one in references), strict=True
    ):
        if mine.value <= (1 + _VISIBLE) * theirs.value:
            continue
        limit = (CLIP * theirs.value) ** 2
        squares = [
            np.minimum((w.residuals - np.median(w.residuals)) ** 2, limit) for w in (mine, theirs)
        ]
        excess = squares[0] - squares[1]
        error = excess.std() / math.sqrt(len(excess))
        if excess.mean() > _SIGNIFICANT * error:
            correlated = any(map(references[0].is_correlated, mine.views))
            if correlated and any(references[0].residuals(view).unusable for view in mine.views):
                continue
            error /= mine.value + theirs.value
            found.append(Loss(mine.views, mine.value, theirs.value, float(error), correlated))
    return found
