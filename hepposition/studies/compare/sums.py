"""What a comparison sums over the data or the simulation, and the quantities that follow."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from hepposition.common.ragged import Array, Hist
from hepposition.studies.charge_peak import charge_spectrum
from hepposition.studies.fit.result import Moments
from hepposition.studies.matched.dut_variables import FAKE_HITS, MIXED, TRACK_CHARGE, UNMASKED
from hepposition.studies.scan.collection import Collection
from hepposition.testbeam.binning import Axis, filled, rebinned, residual_axes
from hepposition.testbeam.dut.efficiency import Efficiency
from hepposition.testbeam.dut.fake_hits import FakeHitSums
from hepposition.testbeam.landau import charge_spectrum_axis
from hepposition.testbeam.triplet.distributions import Variables, cluster_axes
from hepposition.testbeam.widths import (
    reduced_rms,
    reduced_rms_without,
    residual_histogram,
    robust_width,
)

# The tails begin at so many reduced rms, where a Gaussian has only 0.3 % left.
TAIL = 3
# Each residual's variable, with its quantity.
_WIDTHS = {"residual": "reduced_rms", "cross_residual": "cross_reduced_rms"}


@dataclass(frozen=True)
class ComparisonSums:
    """The histograms and means of the data or the simulation. They add over chunks.

    Attributes
    ----------
    unmasked
        A DUT's counts if the automatic masks are ignored, without their corrections.
    mixed
        The same sums of the clusters that a DUT's tracks find in mixed events.
    """

    residuals: Mapping[str, Hist]
    histograms: Mapping[str, Hist]
    moments: Moments
    efficiency: Efficiency | None
    charges: Collection
    spectrum: Hist | None
    unmasked: Efficiency
    fake_hits: FakeHitSums
    mixed: ComparisonSums | None

    def __add__(self, other: ComparisonSums) -> ComparisonSums:
        spectrum = None
        if self.spectrum is not None and other.spectrum is not None:
            spectrum = self.spectrum + other.spectrum
        return ComparisonSums(
            {name: mine + other.residuals[name] for name, mine in self.residuals.items()},
            {name: mine + other.histograms[name] for name, mine in self.histograms.items()},
            self.moments + other.moments,
            self.efficiency and other.efficiency and self.efficiency + other.efficiency,
            self.charges + other.charges,
            spectrum,
            self.unmasked + other.unmasked,
            self.fake_hits + other.fake_hits,
            self.mixed and other.mixed and self.mixed + other.mixed,
        )

    @property
    def wrong_match_weight(self) -> float:
        """The number of wrong matches in these sums for each entry in `mixed`."""
        counts = self.mixed and self.mixed.efficiency
        return counts.wrong_match_weight if counts else 0.0

    @property
    def unmasked_efficiency(self) -> Efficiency | None:
        """The efficiency if the automatic masks are ignored."""
        if self.efficiency is None:
            return None
        return self.efficiency.with_counts(self.unmasked.tracks, self.unmasked.matched)

    @property
    def corrected_spectrum(self) -> Hist | None:
        """The charges of the clusters on tracks, without the wrong matches."""
        if self.spectrum is None or self.mixed is None or self.mixed.spectrum is None:
            return self.spectrum
        return self.spectrum + self.mixed.spectrum * -self.wrong_match_weight


@dataclass(frozen=True)
class Observables:
    """The quantities that are compared and their bins, set on a sample of the data.

    `pitches` has those along and across the studied direction, by their residual's name.
    `spectrum_axis` is for the fit of a DUT's most probable charge.
    """

    axes: Mapping[str, Axis]
    across: bool
    pitches: Mapping[str, float]
    centre: float
    tail: float
    spectrum_axis: Axis | None = None

    @classmethod
    def of(cls, sample: Variables, direction: str, pitches: Sequence[float]) -> Observables:
        own = {name: pitch for name, pitch in zip(_WIDTHS, pitches, strict=True) if name in sample}
        centre = tail = math.nan
        if (residuals := sample.get("residual")) is not None:
            centre = robust_width(residuals)[0]
            tail = TAIL * _corrected_rms(sample, pitches[0])
        return cls(cluster_axes(sample, direction), "cross_size/1" in sample, own, centre, tail)

    def with_spectrum(self, sample: Variables) -> Observables:
        """Return these with a spectrum that suits the charges of this sample, if it is a DUT's."""
        if TRACK_CHARGE not in sample:
            return self
        return dataclasses.replace(self, spectrum_axis=charge_spectrum_axis(sample[TRACK_CHARGE]))

    def sums(self, found: Variables, charge_scale: float = 1.0) -> ComparisonSums:
        """Return the sums of these variables, with their charges multiplied by `charge_scale`."""
        found = {name: v * charge_scale if "charge" in name else v for name, v in found.items()}
        columns = {}
        # A `charge_res` ntuple has the size along one direction only.
        if (size := found.get("size/1")) is not None:
            columns = {"mean_cluster_size": size, "size_1": 100 * (size == 1)}
            columns |= {"size_2": 100 * (size == 2), "size_above_2": 100 * (size > 2)}
        columns |= {"mean_cross_size": found["cross_size/1"]} if self.across else {}
        columns["mean_charge"] = found["charge/1"]
        if "residual" in self.pitches:
            columns["tail"] = 100 * (abs(found["residual"] - self.centre) > self.tail)
        spectrum = None
        if self.spectrum_axis is not None:
            spectrum = charge_spectrum(self.spectrum_axis, found[TRACK_CHARGE])
        mixed = _in_mixed_events(found)
        axes = {name: axis for name, axis in self.axes.items() if name in found}
        return ComparisonSums(
            {name: residual_histogram(found[name], pitch) for name, pitch in self.pitches.items()},
            {name: filled([axis], found[name]) for name, axis in axes.items()},
            Moments.of(columns),
            Efficiency.in_variables(found),
            Collection.of(found["charge/1"]),
            spectrum,
            Efficiency(*found[UNMASKED].tolist()) if UNMASKED in found else Efficiency(),
            FakeHitSums(*found[FAKE_HITS].tolist()) if FAKE_HITS in found else FakeHitSums(),
            self.sums(mixed) if mixed else None,
        )

    def paired(
        self, data: ComparisonSums, simulation: ComparisonSums, residual: str
    ) -> dict[str, tuple[Hist, Hist]]:
        """Return the histograms of data and simulation by name, each with its own counts."""
        pairs = {
            name.split("/")[0]: (counts, simulation.histograms[name])
            for name, counts in data.histograms.items()
        }
        labels = {"residual": residual.removeprefix("the "), "cross_residual": "residual across"}
        for name, pitch in self.pitches.items():
            both = data.residuals[name], simulation.residuals[name]
            axes = residual_axes(both, pitch, f"{labels[name]} [µm]")
            for key, axis in zip((name, f"{name}_tails"), axes, strict=True):
                pairs[key] = rebinned(both[0], axis), rebinned(both[1], axis)
        return pairs


def _in_mixed_events(found: Variables) -> Variables:
    return {name.removeprefix(MIXED): found[name] for name in found if name.startswith(MIXED)}


def _corrected_rms(sample: Variables, pitch: float) -> float:
    """Return the reduced rms of a sample's residuals without a DUT's wrong matches, in µm."""
    mixed = _in_mixed_events(sample)
    if (counts := Efficiency.in_variables(mixed)) is None or not len(mixed["residual"]):
        return reduced_rms(sample["residual"]).value
    real, wrong = (residual_histogram(each["residual"], pitch) for each in (sample, mixed))
    return reduced_rms_without(real, wrong, counts.wrong_match_weight).value


def quantities(
    sums: ComparisonSums, quantile: float, limits: Array, doubts: Mapping[str, float]
) -> dict[str, tuple[float, float]]:
    """Return each value with its uncertainty, corrected for a DUT's wrong matches.

    The charges of one or three planes were cut at `limits`, their `quantile`. `doubts` are further
    relative uncertainties of the residuals' widths.
    """
    planes = len(limits)
    weight = sums.wrong_match_weight
    mixed = sums.mixed if sums.mixed and sums.mixed.moments.count else None
    count, means, variances = _means(sums.moments, mixed.moments if mixed else None, weight)
    if quantile < 1:
        # The cut itself fluctuates. It was set on about n / quantile^planes entries.
        excess = limits[planes // 2] - means["mean_charge"]
        variances["mean_charge"] += (1 - quantile) * quantile ** (planes - 1) * excess**2
    found = {name: (means[name], math.sqrt(variances[name] / count)) for name in means}
    for name, residuals in sums.residuals.items():
        rms = reduced_rms_without(residuals, mixed.residuals[name] if mixed else None, weight)
        found[_WIDTHS[name]] = rms.value, math.hypot(rms.error, doubts.get(name, 0) * rms.value)
    if planes == 1 and (median := sums.charges.charge(mixed.charges if mixed else None, weight)):
        # Without a charge cut, the usual case for a DUT, a few collisions decide the mean.
        value, error = median["collected_charge"], median["collected_charge_error"]
        # A cut at its own quantile moves the median too: ¼ becomes ¼ + (1 − quantile) / 4.
        found["median_charge"] = value, error * math.sqrt(2 - quantile)
    return found


def _means(
    moments: Moments, mixed: Moments | None, weight: float
) -> tuple[float, dict[str, float], dict[str, float]]:
    """Return the count without the wrong matches, each mean, and its variance times that count."""
    count = float(moments.count)
    mean = moments.mean
    if mixed:
        count = max(count - weight * mixed.count, 1.0)
        # The subtraction may overshoot in a share that is next to nothing.
        mean = np.maximum((moments.sums - weight * mixed.sums) / count, np.minimum(mean, 0))

    def squares(part: Moments) -> Array:
        return np.asarray(part.count * (np.diag(part.covariance).clip(0) + (part.mean - mean) ** 2))

    variance = squares(moments) / count
    if mixed:
        # The wrong matches that are expected fluctuate, also where none has occurred.
        wrong = weight * squares(mixed) / count
        variance = np.maximum(variance, wrong) + weight * wrong
    means = dict(zip(moments.names, mean.tolist(), strict=True))
    return count, means, dict(zip(moments.names, variance.tolist(), strict=True))


def charge_ratio(data: Array, simulated: Array) -> float:
    """Return the data's charge over the simulation's, from their interquartile means."""
    middles = [np.quantile(q, np.linspace(0.25, 0.75, 21)).mean() for q in (data, simulated)]
    return float(middles[0] / middles[1]) if min(middles) > 0 else 1.0
