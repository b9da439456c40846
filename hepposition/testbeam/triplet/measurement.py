"""From triplets to sums that add, and from the sums to a resolution."""

from __future__ import annotations

import dataclasses
import math
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hepposition.common.ragged import Flat, Hist
from hepposition.detector import Setup
from hepposition.detector.geometry import incidence
from hepposition.errors import InputError
from hepposition.findings import warn
from hepposition.reconstruction.clustering.clusters import REASONS
from hepposition.reconstruction.grid import DIRECTIONS, Grid
from hepposition.testbeam.triplet import checks, in_pixel_correlation
from hepposition.testbeam.triplet.alignment import MIN_TRIPLETS
from hepposition.testbeam.triplet.frame import Frame
from hepposition.testbeam.triplet.matching import MAX_CLUSTERS, STEPS
from hepposition.testbeam.triplet.result import Resolution
from hepposition.testbeam.triplet.scattering import HIGHLAND_ACCURACY, scattering_within
from hepposition.testbeam.triplet.selection import (
    CROWDED,
    EVENT_STEPS,
    IN_SYNC,
    TRIPLET_STEPS,
    Selected,
)
from hepposition.testbeam.widths import reduced_rms, residual_histogram, robust_width


@dataclass(frozen=True)
class Tally:
    """The sums of some events. `earlier + later` gives those of both."""

    residuals: Hist
    summed_size: int
    passed: Counter[str]
    first_lost: int | None = None
    hits: int = 0
    dropped: Counter[str] = field(default_factory=Counter)

    @classmethod
    def of(cls, clusters: Flat, selected: Selected, frame: Frame) -> Tally:
        residuals = frame.residuals(clusters, selected.index)
        size = clusters[f"size_{DIRECTIONS[frame.axis]}"][selected.index[1]]
        histogram = residual_histogram(residuals, frame.pitch)
        return cls(histogram, int(size.sum()), selected.counts, selected.first_lost)

    def __add__(self, later: Tally) -> Tally:
        first_lost = self.first_lost
        if first_lost is None and later.first_lost is not None:
            first_lost = self.passed["events"] + later.first_lost
        passed = Counter(self.passed)
        passed.update(later.passed)
        return Tally(
            self.residuals + later.residuals,
            self.summed_size + later.summed_size,
            passed,
            first_lost,
            self.hits + later.hits,
            self.dropped + later.dropped,
        )

    def cutflow(self, setup: Setup) -> tuple[dict[str, Any], ...]:
        """What the reader left out, then the steps on hits, on events and on triplets."""
        rows: list[tuple[str, str, int, int | None]] = []
        screened = [reason for reason in REASONS.values() if self.dropped[reason]]
        rows += [
            (why, "input", n, None)
            for why, n in sorted(self.dropped.items())
            if why not in screened
        ]
        left = self.hits
        rows += [("hits", "hits", 0, left)] if left else []
        for reason in screened:
            left -= self.dropped[reason]
            rows.append((reason, "hits", self.dropped[reason], left))
        rows += [(CROWDED, "clusters", self.passed[CROWDED], None)] if self.passed[CROWDED] else []
        # Steps that were not taken would read as if every event had passed them.
        idle = {STEPS[2]} if not setup.selection.single_cluster else set()
        idle |= {STEPS[1]} if self.passed[STEPS[1]] == self.passed[STEPS[0]] else set()
        for unit, names in (("events", EVENT_STEPS), ("triplets", TRIPLET_STEPS)):
            before = self.passed[names[0]]
            for name in (name for name in names if name in self.passed and name not in idle):
                rows.append((name, unit, before - self.passed[name], self.passed[name]))
                before = self.passed[name]
        return tuple(
            dict(zip(("step", "unit", "removed", "passed"), row, strict=True)) for row in rows
        )


def summarise(
    tally: Tally,
    setup: Setup,
    *,
    estimator: str,
    simulated: bool | None,
    alignment: tuple[dict[str, Any], ...] = (),
    sample: tuple[Flat, Selected] | None = None,
) -> Resolution:
    """The result, with its warnings issued. The `sample` of triplets shows correlated planes."""
    frame, count, cutflow = Frame.of(setup), tally.passed[TRIPLET_STEPS[-1]], tally.cutflow(setup)
    if count < MIN_TRIPLETS:
        steps = ", ".join(
            f"{row['step']}: {row['passed']}" for row in cutflow if row["passed"] is not None
        )
        raise InputError(
            f"Too few triplets pass the selection: {count}, and {MIN_TRIPLETS} are needed "
            f"({steps}). Loosen [selection], or give more events."
        )
    rms, width = reduced_rms(tally.residuals), robust_width(tally.residuals)[1]
    result = Resolution(
        estimator=estimator,
        direction=setup.selection.direction,
        simulated=simulated,
        events=tally.passed["events"],
        triplets=count,
        reduced_rms=rms.value,
        reduced_rms_error=rms.error,
        robust_width=width,
        divisor=frame.divisor,
        resolution=rms.value / frame.divisor,
        resolution_error=rms.error / frame.divisor,
        scattering=scattering_within(setup, rms.value),
        mean_cluster_size=tally.summed_size / count,
        cutflow=cutflow,
        alignment=alignment,
        setup=setup,
        residuals=tally.residuals,
    )
    if tally.first_lost is not None:
        warn(
            f"The planes lose event synchronisation near event {tally.first_lost}: "
            f"{tally.passed['events'] - tally.passed[IN_SYNC]} events without correlation are left "
            "out."
        )
    if flooded := tally.passed[STEPS[0]] - tally.passed[STEPS[1]]:
        warn(f"Events with more than {MAX_CLUSTERS} clusters in a plane are left out: {flooded}.")
    checks.check_result(result, frame)
    if sample is not None:
        checks.check_sample(*sample, frame, result)
    if difference := unequal_planes(setup):
        warn(
            f"The three planes differ in {difference} along the measured direction, so the "
            "resolution is an average over them, and no intrinsic resolution is given."
        )
        return result
    return _without_scattering(result, frame, sample)


def unequal_planes(setup: Setup) -> str:
    """What keeps the triplet's planes from having one resolution; empty if nothing does."""
    frame = Frame.of(setup)
    slopes = [
        incidence(setup, plane)[frame.local_axis(role)] for role, plane in enumerate(frame.planes)
    ]
    differs = {
        "pitch": np.ptp(frame.pitches[:, 0]) > 0.02 * frame.pitch,
        "thickness": len({setup.sensor_of(plane).thickness for plane in frame.planes}) > 1,
        "angle": np.ptp(np.degrees(np.arctan(np.abs(slopes)))) > 2,
    }
    return " and ".join(name for name, found in differs.items() if found)


def _without_scattering(
    result: Resolution, frame: Frame, sample: tuple[Flat, Selected] | None
) -> Resolution:
    scattering = result.scattering
    triplets = (
        None if sample is None else (sample[0], sample[1].index, frame, Grid.of(result.setup))
    )
    locked = triplets is not None and in_pixel_correlation.is_locked(*triplets)
    if scattering is None:
        if triplets is not None and locked:
            bias = in_pixel_correlation.fit_fold(*triplets, 0).correction / (
                2 * result.resolution**2 or 1
            )
            if abs(bias) > 0.02:
                warn(
                    "The planes' in-pixel positions are correlated, which makes the resolution "
                    f"about {abs(bias):.0%} too {'small' if bias > 0 else 'large'}. Give "
                    "beam.momentum and telescope.material, and the intrinsic resolution is "
                    "corrected for it."
                )
        return result
    plain = (result.reduced_rms**2 - scattering**2) / frame.divisor**2
    variance, doubt = plain, None
    if triplets is not None and (locked or in_pixel_correlation.is_parallel(*triplets[:3])):
        chance = in_pixel_correlation.noise_hit_chance(result.setup, frame)
        # The model is doubted by half of what its noise hits change; unknown, 0 to 5 % are spanned.
        without, fitted = (
            in_pixel_correlation.fit_fold(*triplets, scattering, noise_hits=hits).correction
            for hits in (0, 0.05 if chance is None else chance)
        )
        variance += (without + fitted) / 2 if chance is None else fitted
        doubt = abs(fitted - without) / 2
    if variance <= 0:
        warn(
            f"Scattering alone, {scattering:.3g} µm, would exceed the reduced rms, so no intrinsic "
            "resolution is given. Check beam.momentum and telescope.material."
        )
        return result
    if result.setup.beam.upstream_material:
        warn(
            "Scattering is removed for beam.momentum alone. The slower particles of "
            "beam.upstream_material scatter more, so the intrinsic resolution comes out too large."
        )
    value, uncorrected = math.sqrt(variance), math.sqrt(max(plain, 0))
    error = result.reduced_rms * result.reduced_rms_error / frame.divisor**2 / value
    if doubt is not None:
        error = math.hypot(error, doubt / (2 * value), 0.1 * (value - uncorrected))
        if abs(uncorrected / value - 1) > 0.02:
            warn(
                "The planes' in-pixel positions are correlated, which biases the reduced rms and "
                f"the resolution. For {result.estimator} the intrinsic resolution is corrected "
                f"from {uncorrected:.3g} to {value:.3g} µm by folding a model of the planes with "
                "the fitted alignment."
            )
    more = ((1 + HIGHLAND_ACCURACY) ** 2 - 1) * (scattering / frame.divisor) ** 2
    highland = value - math.sqrt(max(variance - more, 0))
    if highland > 0.25 * value:
        warn(
            f"Scattering dominates for {result.estimator}: the accuracy of Highland's formula "
            f"alone moves the intrinsic resolution by {highland:.2g} µm. Measure it with a "
            "momentum scan."
        )
    return dataclasses.replace(
        result,
        intrinsic_resolution=value,
        intrinsic_resolution_error=error,
        intrinsic_resolution_plain=uncorrected,
        intrinsic_method="plain" if doubt is None else "fold",
        highland_error=highland,
    )
