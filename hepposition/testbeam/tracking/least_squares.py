"""The linear fit of variances to measured characteristic functions, with Gaussian priors."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from hepposition.common.ragged import Array
from hepposition.testbeam.tracking.moments import CharacteristicFunctions


class Prior(NamedTuple):
    """The constraint that `row` · parameters is `centre` ± `width`.

    If it `is_systematic`, moving it by its width gives a systematic uncertainty. `is_given` marks
    a resolution that the set-up gives.
    """

    row: Array
    centre: float
    width: float
    is_systematic: bool = False
    is_given: bool = False


class LeastSquaresSolution(NamedTuple):
    """The fitted parameters, and their χ²."""

    parameters: Array
    chi2: float


class LeastSquares:
    """Weighted least squares with the model `design[point, parameter]` @ parameters.

    Parameters that are not `free` stay 0, and only `signed` ones may be negative. If `used` is
    given, the other points are left out.
    """

    def __init__(
        self,
        measured: CharacteristicFunctions,
        design: Array,
        priors: Sequence[Prior],
        *,
        free: Array,
        signed: Array,
        used: Array | None = None,
    ) -> None:
        self._used = np.ones(len(design), bool) if used is None else used
        measured = measured.where(self._used)
        factor = np.linalg.cholesky(measured.covariance + np.diag(measured.added_variance))
        self._whitening = scipy.linalg.solve_triangular(factor, np.eye(len(factor)), lower=True)
        prior_rows = [prior.row / prior.width for prior in priors]
        self._prior_centres = np.array([prior.centre / prior.width for prior in priors])
        rows = np.vstack([self._whitening @ design[self._used], prior_rows])
        # The solver finds non-negative unknowns. A signed parameter is the difference of two.
        units = np.diag(1 / np.linalg.norm(rows, axis=0).clip(1e-12))
        self._to_parameters = np.hstack([units[:, free], -units[:, free & signed]])
        self._matrix = rows @ self._to_parameters

    def solve(self, values: Array, prior_shifts: Array | float = 0.0) -> LeastSquaresSolution:
        """Fit `values[point]`. `prior_shifts` moves each prior, in units of its width."""
        whitened = self._whitening @ values[self._used]
        target = np.concatenate([whitened, self._prior_centres + prior_shifts])
        unknowns, norm = scipy.optimize.nnls(self._matrix, target, maxiter=100 * len(target))
        return LeastSquaresSolution(self._to_parameters @ unknowns, float(norm**2))
