"""One test that residuals and clusters are flat against time, position, slope and parity.

A quantity is averaged in bins of a variable. It is not flat if the bins differ by more than chance
allows, and by enough to matter.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from hepposition.common.ragged import Array, Flat
from hepposition.common.scipy import special
from hepposition.detector import Setup
from hepposition.detector.setup import plane_label
from hepposition.findings import Finding, Kind
from hepposition.reconstruction.grid import DIRECTIONS, INDICES
from hepposition.testbeam.quality import findings as kinds

MEAN, WIDTH, LEVER = "mean residual", "residual's width", "residual's trend with the slope"
SIZE, CHARGE = "cluster size", "cluster charge"
EFFICIENCY, TRACKED = "efficiency", "share of its events with a track"
# What matters, as an rms over the bins. A mean that varies by this share of the residual's rms
# widens it by 1 %. The others are shares of their own average.
_MATTERS = {MEAN: 0.14, LEVER: 0.14, WIDTH: 0.25, SIZE: 0.1, CHARGE: 0.15}
_MATTERS |= {EFFICIENCY: 0.02, TRACKED: 0.25}
# The pixels and the beam make these vary with position and slope in a sound run too, but not with
# time. Two halves whose widths differ by a fifth, or sizes by 8 %, are no one measurement.
_MATTERS_IN_TIME = _MATTERS | {WIDTH: 0.1, SIZE: 0.04}
# A run has some hundred tests, and each fails by chance this rarely.
_CHANCE = 1e-7
# With fewer tracks in a bin, its mean is too far from Gaussian for so small a chance.
_BINS, _FEWEST_IN_BIN = 16, 100
# The mean residual is also followed in blocks of so many tracks, which shows a vibration.
_BLOCKS = (8, 64, 512)
# Tails beyond so many rms would decide a mean.
_CORE = 4
# Time is bounded by taking so many pieces of so many tracks in a row.
_PIECES, _PIECE = 40, 1024
# A beam must be so many pitches and residuals wide, or its bins select in-pixel positions and
# hit errors.
_LEAST_PITCHES, _LEAST_RESIDUALS = 2, 15
# But along pixels that are so many times longer than wide, two of them already show a rotation.
_LONG = 10
# The step from the first to the last plane must be so many residuals wide to show a trend.
_LEAST_STEP = 5
# With a smaller mean cluster size, the positions are mostly the pixels' centres.
_DISCRETE_SIZE = 1.25
# Repeated tracks with this share make an uncertainty 5 % too small.
_MOST_REPEATED = 0.05
# A repeat is chance as often as a track comes again so many more events later.
_UNRELATED = 16
# A plot shows at most so many bins.
_SHOWN = 60

_CAUSES = {
    kinds.VARIES_WITH_TIME: {
        MEAN: "a plane that moves or vibrates",
        LEVER: "a plane that moves in z",
        WIDTH: "a change of angle, momentum or z, or lost synchronisation",
        SIZE: "files at different angles, thresholds or bias voltages",
        CHARGE: "a change of gain, bias voltage or timing",
        EFFICIENCY: "a plane that stops, or that slips by more than quality.max_slip",
        TRACKED: "planes that slip by more than quality.max_slip, or a beam that stops",
    },
    kinds.VARIES_WITH_POSITION: {
        MEAN: "a rotation or scale that is not aligned, a wrong pitch, or weak or wider pixels",
        WIDTH: "bad or wider pixels, or material in a part of the beam",
        SIZE: "an uneven threshold, or bad or wider pixels",
        CHARGE: "an uneven gain or irradiation",
        EFFICIENCY: "a dead or irradiated region, which a mask or planes.N.roi leaves out",
    },
    kinds.VARIES_WITH_SLOPE: {
        MEAN: "a wrong z, order or pitch of the planes, or far more material than the set-up has",
        WIDTH: "slow particles or wrong matches, which a cut on the slope removes",
        SIZE: "a wide range of angles",
        CHARGE: "a second kind of particle",
    },
    kinds.VARIES_WITH_PARITY: dict.fromkeys(
        (MEAN, WIDTH, SIZE, CHARGE),
        "columns or rows that are decoded with the wrong parity, or cross-talk within pairs",
    ),
}


class Slope(NamedTuple):
    """Each track's step in µm from the first to the last plane.

    Hit errors and kinks give it a covariance with the residual from `low` to `high`, in units of
    the residual's variance.
    """

    step: Array
    low: float
    high: float


@dataclass(frozen=True)
class TrackResiduals:
    """Tracks in the order of their events, with a residual in µm along `direction` of `plane`.

    `clusters` has, for each plane that the residual rests on, each track's cluster in it.
    Against position, their mean and width may vary by `moire` µm rms in a sound run.
    """

    plane: int
    direction: str
    event: Array
    values: Array
    clusters: dict[int, Array]
    slope: Slope | None = None
    moire: float = 0.0


class Successes(NamedTuple):
    """Whether each try at `plane` `succeeded`, in the order of their events.

    The `quantity` is `EFFICIENCY` or `TRACKED`. `pixels` has each try's pixel, by the axes to test.
    """

    quantity: str
    plane: int
    event: Array
    succeeded: Array
    pixels: dict[int, Array]


@dataclass(frozen=True)
class _Variable:
    """`only` limits the quantities to test. If `is_straight`, only a straight trend counts."""

    kind: Kind
    name: str
    plane: int | None
    values: Array
    bins: Array
    only: tuple[str, ...] = ()
    is_straight: bool = False


@dataclass(frozen=True)
class _Uneven:
    """A quantity that is not flat. `excess` is its rms over the bins, over what matters."""

    variable: _Variable
    quantity: str
    plane: int
    label: str
    excess: float
    rms: float
    values: Array = field(repr=False)


def bounded(count: int) -> Array:
    """Return the indices of a bounded number of tracks, in pieces from all over the sample."""
    if count <= _PIECES * _PIECE:
        return np.arange(count)
    starts = np.linspace(0, count - _PIECE, _PIECES).astype(np.int64)
    return np.asarray((starts[:, None] + np.arange(_PIECE)).ravel())


def check_flatness(
    setup: Setup,
    clusters: Flat,
    residuals: Iterable[TrackResiduals],
    successes: Iterable[Successes] = (),
) -> list[Finding]:
    """Return a finding for each kind of variable against which something is not flat."""
    uneven = [found for each in successes for found in _uneven_share(setup, each)]
    repeated, lag = 0.0, 0
    for each in residuals:
        if len(each.values) < 2 * _FEWEST_IN_BIN:
            continue
        share, own_lag = _repeats(each, clusters)
        repeated, lag = max((repeated, lag), (share, own_lag))
        # Repeats are no independent tracks, and would fake a vibration.
        uneven += _uneven(setup, clusters, each, fast=not share)
    findings = [
        _finding(setup, own)
        for kind in _CAUSES
        if (own := [each for each in uneven if each.variable.kind is kind])
    ]
    if repeated:
        factor = math.sqrt(1 + 2 * repeated)
        text = (
            f"{repeated:.0%} of the tracks repeat one of {lag} event(s) before, so the statistical "
            f"uncertainties are {factor:.2f} times too small. Check how events are built, and "
            "whether files overlap."
        )
        findings.append(kinds.REPEATED_TRACKS(text, share=repeated, factor=factor, lag=lag))
    return findings


def _repeats(tracks: TrackResiduals, clusters: Flat) -> tuple[float, int]:
    """Return the share of tracks that were in an earlier event too, and how many events earlier.

    The share is 0 if it is harmless.
    """
    own = tracks.clusters[tracks.plane]
    key = np.zeros(len(own), np.uint64)
    for values in (tracks.values, clusters["x_cog"][own], clusters["y_cog"][own]):
        key = key * np.uint64(1_000_003) + values.astype(np.float64).view(np.uint64)
    # Like tracks then follow each other in the order of their events.
    known = np.sort(key * np.uint64(1_000_003) + tracks.event.astype(np.uint64))
    steps = np.diff(known)
    lags, counts = np.unique(
        steps[(steps > 0) & (steps <= np.ptp(tracks.event))], return_counts=True
    )
    if not len(lags):
        return 0.0, 0
    lag = lags[counts.argmax()]
    again, chance = (
        np.count_nonzero(known.take(known.searchsorted(later), mode="clip") == later)
        for later in (known + lag, known + lag + np.uint64(_UNRELATED))
    )
    least = max(_MOST_REPEATED * len(key), 6 * math.sqrt(again + chance))
    return (float((again - chance) / len(key)), int(lag)) if again - chance > least else (0.0, 0)


def _clipped(values: Array) -> Array:
    """Return the values about their median, with the tails moved in to the end of the core."""
    values = values - np.median(values)
    for _ in range(3):
        reach = _CORE * values.std()
        values = values.clip(-reach, reach)
    return np.asarray(values)


def _equal_bins(values: Array) -> Array:
    """Return bins with about as many tracks each. Equal values share a bin."""
    count = min(_BINS, len(values) // _FEWEST_IN_BIN)
    some = values[:: len(values) // 2000 + 1]
    edges = np.unique(np.quantile(some, np.arange(1, count) / count, method="lower"))
    return np.asarray(edges.searchsorted(values))


def _spread(values: Array, bins: Array, fewest: int, least: float) -> float:
    """Return the rms of the bins' true means; 0 if below `least`, or if chance explains it."""
    count = np.bincount(bins)
    full = count >= fewest
    if full.sum() < 2:
        return 0.0
    count, sums = count[full], np.bincount(bins, values)[full]
    total, free = count.sum(), len(count) - 1
    between = count @ (sums / count - sums.sum() / total) ** 2
    if between <= total * least**2:
        return 0.0
    within = (np.bincount(bins, values**2)[full] - sums**2 / count).sum() / (total - len(count))
    if between <= max(within, 0) * free * special.fdtri(free, total - len(count), 1 - _CHANCE):
        return 0.0
    return math.sqrt(max(between - free * within, 0) / total)


def _time(event: Array) -> _Variable:
    return _Variable(kinds.VARIES_WITH_TIME, "event", None, event, _equal_bins(event))


def _variables(
    setup: Setup, clusters: Flat, tracks: TrackResiduals, rms: float, step: Array | None
) -> Iterator[_Variable]:
    yield _time(tracks.event)
    if step is not None:
        yield _Variable(
            kinds.VARIES_WITH_SLOPE, "slope", None, step, _equal_bins(step), (MEAN,), True
        )
        # Where positions are discrete, an even step goes with other residuals than an odd one.
        pitch = setup.sensor_of(tracks.plane).pitch[DIRECTIONS.index(tracks.direction)]
        if step.std() > _LEAST_PITCHES * pitch:
            pairs = np.floor((step - np.quantile(step, 0.5, method="lower")) / (2 * pitch) + 0.25)
            bins, only = _equal_bins(pairs), (WIDTH, SIZE, CHARGE)
            yield _Variable(kinds.VARIES_WITH_SLOPE, "slope", None, step, bins, only)
    # The pixels of planes that are turned against each other make a moiré in discrete residuals.
    size = clusters[f"size_{tracks.direction}"][tracks.clusters[tracks.plane]].mean()
    smooth = (MEAN, SIZE, CHARGE) if len(tracks.clusters) > 1 and size < _DISCRETE_SIZE else ()
    for plane, own in tracks.clusters.items():
        sensor = setup.sensor_of(plane)
        for axis, direction in enumerate(DIRECTIONS):
            place, pitch = clusters[f"{direction}_cog"][own], sensor.pitch[axis]
            name, is_wide = _line(setup, plane, axis), place.std() >= _LEAST_PITCHES * pitch
            if is_wide and INDICES[axis] in clusters.fields:
                odd, parity = clusters[INDICES[axis]][own] & 1, f"parity of the first {name}"
                yield _Variable(kinds.VARIES_WITH_PARITY, parity, plane, odd, odd)
            is_long = pitch > _LONG * sensor.pitch[1 - axis]
            if place.std() < _LEAST_RESIDUALS * rms or not (is_wide or is_long):
                continue
            # Bins hold whole pixels, so that in-pixel positions average out.
            pixel = np.floor(place / pitch + sensor.shape[axis] / 2 + 1e-3)
            against = partial(_Variable, kinds.VARIES_WITH_POSITION, name, plane, pixel)
            yield (
                against(_equal_bins(pixel), smooth)
                if is_wide
                else against(_equal_bins(pixel), (MEAN,), True)
            )
            # One weak line pushes its neighbours' clusters apart, which wider bins average out.
            if is_wide and direction == tracks.direction and size >= _DISCRETE_SIZE:
                line = (pixel - pixel.min()).astype(np.int64)
                yield against((np.bincount(line) > 0).cumsum()[line] - 1, (MEAN,))


def _line(setup: Setup, plane: int, axis: int) -> str:
    return f"{('column', 'row')[axis]} in {plane_label(setup, plane)}"


def _uneven_share(setup: Setup, tries: Successes) -> Iterator[_Uneven]:
    values, name = tries.succeeded.astype(np.float64), tries.quantity
    if len(values) < 2 * _FEWEST_IN_BIN or not values.std():
        return
    variables = [_time(tries.event)] + [
        _Variable(
            kinds.VARIES_WITH_POSITION,
            _line(setup, tries.plane, axis),
            tries.plane,
            pixel,
            _equal_bins(pixel),
        )
        for axis, pixel in tries.pixels.items()
        if pixel.std() >= _LEAST_PITCHES
    ]
    for variable in variables:
        spread = _spread(values, variable.bins, _FEWEST_IN_BIN // 2, values.mean() * _MATTERS[name])
        if (excess := spread / values.mean() / _MATTERS[name]) > 1:
            yield _Uneven(variable, name, tries.plane, name, excess, spread, values)


def _beyond_errors(residuals: Array, slope: Slope | None) -> tuple[Array, Array | None]:
    """Return the residuals without the trend that errors and kinks explain, and the steps.

    There are no steps if they are mostly those same errors, and leave no trend.
    """
    if slope is None or not (step := _clipped(slope.step)).std():
        return residuals, None
    step, rms = step - step.mean(), residuals.std()
    covariance = np.mean(step * residuals)
    allowed = np.clip(covariance, slope.low * rms**2, slope.high * rms**2)
    has_trend = abs(covariance - allowed) > _MATTERS[MEAN] * rms * step.std()
    if has_trend or step.std() > _LEAST_STEP * rms:
        return residuals - allowed / step.var() * step, step
    return residuals, None


def _uneven(
    setup: Setup, clusters: Flat, tracks: TrackResiduals, *, fast: bool
) -> Iterator[_Uneven]:
    residuals, direction = _clipped(tracks.values), tracks.direction
    if not (rms := float(residuals.std())):
        return
    # Each quantity has its name, plane, unit, values, and the scale that its spread is held to.
    quantities: list[tuple[str, int, str, Array, float]] = []
    residuals, step = _beyond_errors(residuals, tracks.slope)
    if step is not None:
        quantities.append((LEVER, tracks.plane, "µm", residuals * step / step.std(), rms))
    widths = abs(residuals) * math.sqrt(math.pi / 2)
    quantities += [
        (MEAN, tracks.plane, "µm", residuals, rms),
        (WIDTH, tracks.plane, "µm", widths, rms),
    ]
    for plane, own in tracks.clusters.items():
        for name, key, unit in ((SIZE, f"size_{direction}", "pixels"), (CHARGE, "charge", "")):
            values = clusters[key][own].astype(np.float64)
            values = values.clip(max=_CORE * np.median(values))
            if values.mean() > 0:
                quantities.append((name, plane, unit, values, values.mean()))

    def tested(
        variable: _Variable, names: Iterable[str], fewest: int, among: Array | slice = slice(None)
    ) -> Iterator[_Uneven]:
        matters = _MATTERS_IN_TIME if variable.kind is kinds.VARIES_WITH_TIME else _MATTERS
        for name, plane, unit, values, scale in quantities:
            is_others = name in (SIZE, CHARGE) and variable.plane not in (None, plane)
            if name in names and not is_others:
                is_moire = variable.kind is kinds.VARIES_WITH_POSITION and name in (MEAN, WIDTH)
                least = max(scale * matters[name], tracks.moire * is_moire)
                spread = _spread(values[among], variable.bins, fewest, least)
                if (excess := spread / least) > 1:
                    label = f"{name} along {direction} [{unit}]" if unit else name
                    yield _Uneven(variable, name, plane, label, excess, spread, values[among])

    for variable in _variables(setup, clusters, tracks, rms, step):
        # A wrong z gives a straight trend. Waves come from the pixels.
        if (
            variable.is_straight
            and abs(np.corrcoef(residuals, variable.values)[0, 1]) < _MATTERS[MEAN]
        ):
            continue
        yield from tested(variable, variable.only or _CAUSES[variable.kind], _FEWEST_IN_BIN // 2)
    # One track of each event, as the pieces of broken clusters make several that are alike.
    first = np.flatnonzero(np.diff(tracks.event, prepend=-1))
    for block in _BLOCKS * fast:
        bins = np.arange(len(first)) // block
        variable = _Variable(kinds.VARIES_WITH_TIME, "event", None, tracks.event[first], bins)
        yield from tested(variable, [MEAN], block, first)


def _finding(setup: Setup, uneven: Sequence[_Uneven]) -> Finding:
    """Return the finding of one kind of variable, with the profile of what varies most."""
    ranked = sorted(uneven, key=lambda each: -each.excess)
    # Of bins that show the same, the widest make the clearest plot.
    alike = [
        each
        for each in ranked
        if (each.label, each.plane) == (ranked[0].label, ranked[0].plane)
        and each.excess > 0.8 * ranked[0].excess
    ]
    worst = min(alike, key=lambda each: each.variable.bins.max())
    variable, names = worst.variable, list(dict.fromkeys(each.quantity for each in ranked))
    causes = dict.fromkeys(_CAUSES[variable.kind][name] for name in names)
    against = "time" if variable.kind is kinds.VARIES_WITH_TIME else f"the {variable.name}"
    others = f" So does the {' and the '.join(names[1:])}." if names[1:] else ""
    unit = {SIZE: " pixels", CHARGE: "", EFFICIENCY: "", TRACKED: ""}.get(worst.quantity, " µm")
    text = (
        f"In {plane_label(setup, worst.plane)}, the {worst.quantity} varies with "
        f"{against}, by "
        f"{worst.rms:.3g}{unit} rms.{others} Likely causes: {'; '.join(causes)}."
    )
    return variable.kind(
        text,
        plane=worst.plane if variable.plane is None else variable.plane,
        variable=variable.name,
        quantities=names,
        rms=worst.rms,
        profile=_profile(worst),
    )


def _profile(uneven: _Uneven) -> dict[str, Any]:
    """Return the quantity's mean and its uncertainty in some bins in a row, for a plot.

    They lie around the bin that stands out most.
    """
    bins, count = uneven.variable.bins, np.bincount(uneven.variable.bins)
    shown = np.flatnonzero(count > 1)
    at, mean, square = (
        np.bincount(bins, values)[shown] / count[shown]
        for values in (uneven.variable.values, uneven.values, uneven.values**2)
    )
    error = np.sqrt((square - mean**2).clip(0) / (count[shown] - 1))
    worst = int((count[shown] * (mean - uneven.values.mean()) ** 2).argmax())
    start = max(min(worst - _SHOWN // 2, len(shown) - _SHOWN), 0)
    columns = {"at": at, "mean": mean, "error": error}
    return {"label": uneven.label} | {
        name: values[start : start + _SHOWN].tolist() for name, values in columns.items()
    }
