"""A scan's result from its measured points, with the optimum's check and the momentum fit."""

from __future__ import annotations

import dataclasses
import json
from collections.abc import Iterator, Sequence

import scipy

from hepposition.detector import findings as setup_kinds
from hepposition.detector.keys import Key
from hepposition.errors import InputError
from hepposition.findings import Finding, prefixed, record
from hepposition.studies import findings as kinds
from hepposition.studies.charge_unit import HITS_UNIT, charge_unit
from hepposition.studies.dut import THREE_PLANES
from hepposition.studies.fit.checks import BAD_CHI2
from hepposition.studies.scan.points import Point, PointOutcome
from hepposition.studies.scan.result import Scan, beta_p, spell
from hepposition.testbeam.triplet import findings as triplet_kinds
from hepposition.testbeam.triplet.formulae import MomentumFit, fit_momentum_scan

# A momentum scan measures the scattering, so doubts about Highland's formula do not concern it.
_ABOUT_HIGHLAND = {
    triplet_kinds.SCATTERING_DOMINATES.code,
    triplet_kinds.SCATTERING_EXCEEDS.code,
    triplet_kinds.SCATTERING_UNDERESTIMATED.code,
}


def summarise(
    key: Key, points: Sequence[Point], outcomes: Sequence[PointOutcome], resumed: int
) -> Scan:
    """Return the scan of these points, and record its findings."""
    setup = points[0].setup
    measured = [outcome for outcome in outcomes if outcome.rows]
    if not measured:
        raise InputError(f"At {key.name} = {spell(points[0].value)}: {outcomes[0].error}")
    if len(ways := sorted({(outcome.method, outcome.plane) for outcome in measured})) > 1:
        raise InputError(
            f"The points of {key.name} do not measure the same thing: "
            + ", and ".join(f"plane {plane} by {method}" for method, plane in ways)
            + ". Scan them apart."
        )
    method, plane = ways[0]
    momentum = key.name == "beam.momentum" and method == THREE_PLANES
    # The fit measures scattering, so what rests on Highland's formula is left out.
    blank = {f"intrinsic_resolution{end}": None for end in ("", "_error", "_systematic") * momentum}
    rows = [
        {"value": point.value} | row | blank
        for point, outcome in zip(points, outcomes, strict=True)
        for row in outcome.rows
    ]
    findings = _findings_of_points(key, points, outcomes)
    expected = set(_ABOUT_HIGHLAND) if momentum else set()
    if key.name.endswith("fluence"):
        # Its new sensor is there for comparison.
        expected.add(setup_kinds.TRAPPING_IGNORED.code)
    record(*(found for found in findings if found.code not in expected))
    if len({outcome.simulated for outcome in measured}) > 1:
        text = "Some of the runs are simulated and some are not. The scan is labelled simulated."
        record(kinds.MIXED_RUNS(text))
    result = Scan(
        name=setup.name,
        key=key.name,
        unit=key.symbol,
        method=method,
        plane=plane,
        charge_unit=_charge_unit(points, outcomes, plane),
        simulated=any(outcome.simulated for outcome in outcomes),
        rows=tuple(rows),
        momentum_fit={},
        resumed=resumed,
        _setups={point.value: point.setup for point in points},
    )
    if momentum:
        return dataclasses.replace(result, momentum_fit=_momentum_fits(result, setup.beam.mass))
    if len(points) > 1:
        record(*_check_optimum(result, key))
    return result


def _charge_unit(points: Sequence[Point], outcomes: Sequence[PointOutcome], plane: int) -> str:
    """Return the unit of the charges. A set-up does not tell that of a measured run."""
    is_known = all(outcome.simulated for outcome in outcomes if outcome.rows)
    units = {charge_unit(point.setup, plane) for point in points}
    return units.pop() if is_known and len(units) == 1 else HITS_UNIT


def _findings_of_points(
    key: Key, points: Sequence[Point], outcomes: Sequence[PointOutcome]
) -> Iterator[Finding]:
    """Give each of the points' findings once, with the `scan_values` at which it arose."""
    where: dict[tuple[Finding, str], list[float | str]] = {}
    for point, outcome in zip(points, outcomes, strict=True):
        failed = (
            [kinds.POINT_FAILED(f"There is no result. {outcome.error}")] if outcome.error else []
        )
        for finding in failed + outcome.findings:
            where.setdefault((finding, json.dumps(finding.figures)), []).append(point.value)
    for (finding, _), values in where.items():
        located = dataclasses.replace(finding, figures={**finding.figures, "scan_values": values})
        yield prefixed(f"At {key.name} = {', '.join(map(spell, values))}: ", located)


def _check_optimum(result: Scan, key: Key) -> Iterator[Finding]:
    for name, best in result.optimum.items():
        if best["at_end"] and best["value"] not in (key.low, key.high):
            yield kinds.OPTIMUM_AT_END(
                f"The best value for {name}, {spell(best['value'])}, is at the end of the range: "
                "the optimum may lie beyond it.",
                estimator=name,
                value=best["value"],
            )


def _momentum_fits(result: Scan, mass: float) -> dict[str, MomentumFit]:
    fits = {}
    for name, rows in result.series.items():
        p, *measured = (
            [row[c] for row in rows] for c in ("value", "resolution", "resolution_error")
        )
        try:
            fit = fits[name] = fit_momentum_scan(beta_p(p, mass), *measured)
        except InputError as error:
            text = f"There is no momentum fit for {name}. {error}"
            record(kinds.NO_MOMENTUM_FIT(text, estimator=name))
            continue
        if fit.ndf and scipy.special.chdtrc(fit.ndf, fit.chi2) < BAD_CHI2:
            text = (
                f"The momentum fit for {name} has a χ² of {fit.chi2:.0f} for {fit.ndf} degrees of "
                "freedom, so its uncertainties are too small. Look for cuts or tails that change "
                "with the momentum, and for correlated in-pixel positions at a small angle."
            )
            record(kinds.MOMENTUM_FIT_BAD_CHI2(text, estimator=name, chi2=fit.chi2, ndf=fit.ndf))
    return fits
