"""Checks that a fit's values and uncertainties can be quoted."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

from hepposition.detector.keys import Key
from hepposition.findings import Finding
from hepposition.studies import findings as kinds
from hepposition.studies.fit.result import Fit

# A χ² with a smaller p-value is not chance.
BAD_CHI2 = 1e-3
# Beyond this correlation, the noise of the simulated derivatives matters for the uncertainties.
_CORRELATED = 0.95
# At this bend, the derivative of an exponential response comes out 20 % too steep.
_BENT = 0.5


def check_fit(fit: Fit, keys: Sequence[Key], bends: Sequence[float]) -> Iterator[Finding]:
    """Check the convergence and the χ², and that the data determines each key.

    `bends` has for each key the difference of the slopes on its two sides, over their sum.
    """
    if not fit.converged:
        yield kinds.FIT_NOT_CONVERGED(
            "The fit has not converged. Start nearer with --set, or fit fewer keys."
        )
    if fit.error_scale > 1:
        yield kinds.FIT_BAD_CHI2(
            f"The fit's χ² is {fit.chi2:.0f} for {fit.ndf} degrees of freedom: the simulation "
            "does not describe the data within its statistics. The values are a compromise, and "
            f"no measurement; their uncertainties are multiplied by {fit.error_scale:.1f}. Start "
            "elsewhere with --set, fit other keys too, or switch on more effects.",
            chi2=fit.chi2,
            ndf=fit.ndf,
        )
    if degenerate := [name for name, error in fit.errors.items() if math.isinf(error)]:
        yield kinds.FIT_DEGENERATE(
            f"{' and '.join(degenerate)} are degenerate: the data fixes only a combination, and "
            "each value alone means nothing. Fit fewer of them.",
            keys=degenerate,
        )
    for at, key in enumerate(keys):
        value, uncertainty = fit.values[key.name], fit.errors[key.name]
        if math.isnan(uncertainty):
            text = f"The data does not constrain {key.name}, which is left at {value:.4g}."
            yield kinds.FIT_UNCONSTRAINED(text, key=key.name, value=value)
        if not math.isfinite(uncertainty):
            continue
        if min(value - key.low, key.high - value) < uncertainty:
            text = f"{key.name} = {value:.3g} is at its bound, so its uncertainty is a rough limit."
            yield kinds.FIT_AT_BOUND(text, key=key.name, value=value)
        elif bends[at] > _BENT:
            yield kinds.FIT_NONLINEAR(
                f"The simulation responds far more strongly to {key.name} on one side of "
                f"{value:.4g} than on the other, so its uncertainty may be too small. More events "
                "in data and simulation make the fit more nearly linear.",
                key=key.name,
                bend=bends[at],
            )
        for other, rho in zip(keys[:at], fit.correlation[at], strict=False):
            if abs(rho) > _CORRELATED:
                yield kinds.FIT_CORRELATED(
                    f"{other.name} and {key.name} are nearly degenerate (correlation {rho:+.3f}). "
                    "Their uncertainties may be too small. Fit one of them.",
                    keys=[other.name, key.name],
                    correlation=rho,
                )
