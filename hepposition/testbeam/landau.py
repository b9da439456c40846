"""The most probable cluster charge, from a Landau ⊗ Gauss fit to the peak of the spectrum."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import hist
import numpy as np
import scipy

from hepposition.common.ragged import Array, Hist
from hepposition.testbeam.binning import Axis
from hepposition.testbeam.landau_model import (
    ChargeBins,
    LandauGauss,
    LikelihoodMaximum,
    maximise_likelihood,
)

# The axis ends at a multiple of a quantile that lies above a noise peak, but not far in the tail.
_AXIS_QUANTILE = 0.9
_AXIS_REACH = 3
_AXIS_BINS = 1000
# Charges that differ by less than this share of the axis are one code, summed in another order.
_ROUNDING = 1e-6
# The step of the codes is one of the distances from the most frequent code to so many neighbours.
_NEIGHBOURS = 8
# Codes are equally spaced if this share of the entries has a partner one step higher.
_MIN_OVERLAP = 0.2
# Multiples of the step overlap about as well, so the smallest with this share of the best is taken.
_NEARLY_BEST = 0.8
# Unequally spaced charges are discrete if each occurs so often on average.
_ENTRIES_PER_CODE = 10

# Four parameters need so many clusters in the fit range, and so many filled bins.
_MIN_CLUSTERS = 50
_MIN_BINS = 5
# The fit range is divided into about so many bins. More would only weaken the χ² test.
_FIT_BINS = 20
# The peak is searched for in windows from q / 1.25 to 1.25 q, about as wide as a Landau peak.
_WINDOW = 1.25
# A window's entries are weighted with this power of q. The signal then wins against three times
# as many noise clusters at a tenth of its charge, and against a quarter of double particles.
_CHARGE_POWER = 0.7
# Charges below this share of the peak's may be noise.
_NOISE_LIMIT = 0.3
# Charges above this multiple of the peak's may be from two particles.
_DOUBLE_LIMIT = 1.5
# The range of a wide peak goes beyond that limit, until the curve falls to this multiple of the
# usual height at the end. Without the tail, the two widths cannot be separated.
_MIN_TAIL = 1.5
# The range follows from the fitted curve, so the fit is repeated so many times.
_RANGE_ITERATIONS = 2
# With a larger relative error, the MPV is not determined and its error is not Gaussian.
_MAX_RELATIVE_ERROR = 0.15

# A misfit is significant if chance gives it less often than this, or at so many sigmas.
_FALSE_ALARM = 1e-3
_SIGNIFICANT_SIGMAS = 3
# It matters if the bins deviate by this relative rms, beyond their statistical fluctuation. The
# straggling in 150 µm of silicon deviates by 1 %.
_MAX_DEVIATION = 0.05
# A second peak matters if it has this share of the clusters above the noise.
_MAX_UNEXPLAINED = 0.25


class _RangeHeights(NamedTuple):
    """The heights of the curve at the two ends of a fit range, as shares of its maximum.

    The range ends earlier if it comes to `reach` times the charge of the peak.
    """

    low: float
    high: float
    reach: float = _DOUBLE_LIMIT


# Further out, charge lost below the threshold and δ electrons change the shape.
_NOMINAL_RANGE = _RangeHeights(0.2, 0.1)
_OTHER_RANGES = (
    _RangeHeights(0.5, 0.1),
    _RangeHeights(0.1, 0.1),
    _RangeHeights(0.2, 0.3, reach=1.35),
    _RangeHeights(0.2, 0.05, reach=1.65),
)


@dataclass(frozen=True)
class LandauGaussFit:
    """A Landau ⊗ Gauss fit. Charges and widths are in the unit of the spectrum.

    Attributes
    ----------
    mpv, mpv_error
        The mode of the Landau component, and its statistical error.
    mpv_systematic
        The largest shift of the MPV when one end of the fit range is moved. The shift that
        statistics alone would cause is subtracted in quadrature, so it can be 0.
    landau_width, gauss_sigma
        The Landau's scale ξ, which is its FWHM / 4.02, and the σ of the Gaussian.
    fit_range
        The lowest and the highest charge in the fit.
    chi2, ndf
        The likelihood-ratio χ² in the fit range, and its degrees of freedom.
    entries
        The integral of the fitted curve over all charges.
    deviation
        The relative rms difference of the bins from the curve, beyond their fluctuation.
    unexplained, unexplained_error
        The excess of clusters over the curve outside the fit range, as a share of all clusters.
        Charges low enough to be noise are not counted.
    """

    mpv: float
    mpv_error: float
    mpv_systematic: float
    landau_width: float
    gauss_sigma: float
    fit_range: tuple[float, float]
    chi2: float
    ndf: int
    entries: float
    deviation: float
    unexplained: float
    unexplained_error: float

    @property
    def describes_data(self) -> bool:
        """Return False if a misfit, or a second peak, is both significant and large."""
        significant = scipy.special.chdtrc(self.ndf, self.chi2) < _FALSE_ALARM
        wrong_shape = significant and self.deviation > _MAX_DEVIATION
        limit = max(_MAX_UNEXPLAINED, _SIGNIFICANT_SIGMAS * self.unexplained_error)
        return not (wrong_shape or self.unexplained > limit)

    def expected(self, edges: Array) -> Array:
        """Return the fitted number of clusters between these edges."""
        model = LandauGauss(self.entries, self.mpv, self.landau_width, self.gauss_sigma**2)
        return model.expected(np.asarray(edges, float))


def charge_spectrum_axis(sample_charges: Array) -> Axis:
    """Return a fine axis from 0 to far beyond the peak. Bins are centred on discrete charges."""
    charges = np.asarray(sample_charges, float)
    charges = charges[np.isfinite(charges) & (charges > 0)]
    if not charges.size:
        return hist.axis.Regular(1, 0, 1, name="charge", label="cluster charge")
    top = _AXIS_REACH * float(np.quantile(charges, _AXIS_QUANTILE))
    charges = np.sort(charges[charges < top])
    firsts = np.flatnonzero(np.diff(charges, prepend=-np.inf) > _ROUNDING * top)
    codes = charges[firsts]
    counts = np.diff(firsts, append=len(charges))

    step = _code_spacing(codes, counts, _ROUNDING * top)
    width = top / _AXIS_BINS
    start = 0.0
    if step is not None:
        width = step * math.ceil(width / step)
        start = (codes[counts.argmax()] - step / 2) % width - width
    elif 1 < len(codes) <= min(_AXIS_BINS, len(charges) / _ENTRIES_PER_CODE):
        padded = np.r_[2 * codes[0] - codes[1], codes, 2 * codes[-1] - codes[-2]]
        edges = (padded[1:] + padded[:-1]) / 2
        return hist.axis.Variable(edges, name="charge", label="cluster charge")
    bins = math.ceil((top - start) / width)
    end = start + bins * width
    return hist.axis.Regular(bins, start, end, name="charge", label="cluster charge")


def _code_spacing(codes: Array, counts: Array, tolerance: float) -> float | None:
    """Return the shift that best maps the codes onto each other, or None if none does.

    It need not be the gap between neighbours: with an offset in each pixel's charge, each cluster
    size has its own series of codes.
    """
    mode = int(counts.argmax())
    neighbours = codes[max(mode - _NEIGHBOURS, 0) : mode + _NEIGHBOURS + 1]
    steps = []
    overlaps = []
    for shift in np.unique(abs(neighbours - codes[mode]))[1:]:
        partners = np.searchsorted(codes, codes + shift - tolerance).clip(max=len(codes) - 1)
        gaps = codes[partners] - codes
        paired = abs(gaps - shift) < tolerance
        overlap = np.minimum(counts, counts[partners])[paired].sum() / counts.sum()
        if overlap >= _MIN_OVERLAP:
            steps.append(gaps[paired].mean())
            overlaps.append(overlap)
    if not steps:
        return None
    return float(steps[np.argmax(np.array(overlaps) >= _NEARLY_BEST * max(overlaps))])


def fit_landau_gauss(spectrum: Hist) -> LandauGaussFit | None:
    """Return the binned likelihood fit of the main peak, or None if it determines no MPV.

    The spectrum has the axis from `charge_spectrum_axis`. A background may have been subtracted
    from it with negative weights.
    """
    counts = spectrum.values()
    variances = spectrum.variances()
    fine = ChargeBins(spectrum.axes[0].edges, counts, counts if variances is None else variances)
    if np.count_nonzero(counts > 0) < _MIN_BINS or counts.sum() < _MIN_CLUSTERS:
        return None
    model = _first_estimate(fine)
    if model is None:
        return None
    best = _fit_in_range(fine, model, _NOMINAL_RANGE)
    for _ in range(_RANGE_ITERATIONS):
        if best is not None:
            best = _fit_in_range(fine, best.model, _NOMINAL_RANGE)
    if best is None:
        return None
    model = best.model
    low = float(best.bins.edges[0])
    high = float(best.bins.edges[-1])
    if not model.mpv < high or best.mpv_error > _MAX_RELATIVE_ERROR * model.mpv:
        return None
    systematic = _range_systematic(fine, best)
    if systematic is None:
        return None

    ndf = len(best.bins.counts) - len(model)
    overflow = float(spectrum.values(flow=True)[-1]) if spectrum.axes[0].traits.overflow else 0
    unexplained, unexplained_error = _unexplained_share(fine, overflow, best)
    return LandauGaussFit(
        mpv=model.mpv,
        mpv_error=best.mpv_error,
        mpv_systematic=systematic,
        landau_width=model.landau_width,
        gauss_sigma=math.sqrt(model.gauss_variance),
        fit_range=(low, high),
        chi2=best.chi2,
        ndf=ndf,
        entries=model.entries,
        deviation=math.sqrt(max(best.chi2 - ndf, 0) / best.bins.counts.sum()),
        unexplained=unexplained,
        unexplained_error=unexplained_error,
    )


def _first_estimate(fine: ChargeBins) -> LandauGauss | None:
    """Return a curve with about the position and the width of the signal's peak."""
    centres = np.linspace(0, fine.edges[-1], _AXIS_BINS)
    in_window = fine.below(centres * _WINDOW) - fine.below(centres / _WINDOW)
    centre = centres[np.argmax(in_window * abs(centres) ** _CHARGE_POWER)]

    # The shortest interval with half of the nearby entries is about 0.6 FWHM wide.
    charges = np.linspace(centre / 2, centre * _DOUBLE_LIMIT, _AXIS_BINS)
    cumulative = np.maximum.accumulate(fine.below(charges))
    entries = float(cumulative[-1] - cumulative[0])
    if entries < _MIN_CLUSTERS:
        return None
    lengths = np.interp(cumulative + entries / 2, cumulative, charges, right=np.inf) - charges
    length = float(lengths.min())
    peak = float(charges[lengths.argmin()]) + length / 2
    return LandauGauss(entries, peak - length / 6, length / 4, (length / 2) ** 2)


def _fit_in_range(
    fine: ChargeBins, model: LandauGauss, heights: _RangeHeights
) -> LikelihoodMaximum | None:
    """Return the fit in the range where a previous curve is above these heights."""
    grid = model.mpv + model.width * np.linspace(-4, 16, 401)
    density = model.expected(grid)
    charges = (grid[1:] + grid[:-1]) / 2
    relative = density / density.max()
    peak = charges[density.argmax()]
    low = max(charges[relative > heights.low][0], _NOISE_LIMIT * peak)
    double_limit = max(heights.reach * peak, charges[relative > _MIN_TAIL * heights.high][-1])
    high = min(charges[relative > heights.high][-1], double_limit)

    first = int(abs(fine.edges - low).argmin())
    last = max(int(abs(fine.edges - high).argmin()), first + _MIN_BINS + 1)
    last = min(last, len(fine.counts))
    group = max(round((last - first) / _FIT_BINS), 1)
    bins = fine.merged(np.r_[np.arange(first, last - group // 2, group), last])
    entries = float(bins.counts.sum())
    if np.count_nonzero(bins.counts > 0) < _MIN_BINS or entries < _MIN_CLUSTERS:
        return None
    scale = entries / max(float(model.expected(bins.edges).sum()), 1)
    return maximise_likelihood(bins, model._replace(entries=model.entries * scale))


def _range_systematic(fine: ChargeBins, best: LikelihoodMaximum) -> float | None:
    """Return the largest shift of the MPV in other ranges, or None if none can be fitted.

    Where one range contains the other, chance gives the shift a variance of |σ₁² − σ₂²|.
    """
    squares = []
    for heights in _OTHER_RANGES:
        other = _fit_in_range(fine, best.model, heights)
        if other is not None:
            by_chance = abs(other.mpv_error**2 - best.mpv_error**2)
            squares.append((other.model.mpv - best.model.mpv) ** 2 - by_chance)
    return math.sqrt(max(0, *squares)) if squares else None


def _unexplained_share(
    fine: ChargeBins, overflow: float, best: LikelihoodMaximum
) -> tuple[float, float]:
    """Return the share of clusters outside the fit range that the curve lacks, and its error.

    A deficit does not count, because the far tail in thin silicon is lower than Landau's.
    """
    low = best.bins.edges[0]
    noise_limit = min(_NOISE_LIMIT * best.model.mpv, low)
    edges = np.array([noise_limit, low, best.bins.edges[-1], np.inf])
    observed = np.diff(fine.below(edges))
    observed[-1] += overflow
    excess = np.maximum(observed - best.model.expected(edges), 0)
    total = max(float(observed.sum()), 1)
    # The curve's own tail is less certain than the count. The error of all clusters covers both.
    variance = fine.variances[fine.edges[1:] > noise_limit].sum()
    return float(excess[0] + excess[-1]) / total, math.sqrt(variance) / total
