"""The steps of a comparison: match the simulation, fit its keys, and set it beside the data."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial

import numpy as np

from hepposition.chain.executor import Executor
from hepposition.detector import Setup
from hepposition.detector.keys import Key
from hepposition.errors import InputError
from hepposition.findings import Finding, collect, prefixed, record
from hepposition.reconstruction.grid import DIRECTIONS
from hepposition.studies import findings as kinds
from hepposition.studies.charge_peak import most_probable_charge
from hepposition.studies.charge_unit import is_same_unit
from hepposition.studies.compare import dut_figures
from hepposition.studies.compare import result as comparison
from hepposition.studies.compare.measured import MeasuredRun
from hepposition.studies.compare.result import Comparison, Difference
from hepposition.studies.compare.sums import ComparisonSums, Observables, charge_ratio, quantities
from hepposition.studies.dut import TRACKS
from hepposition.studies.fit.search import fit_keys
from hepposition.studies.matched.beam import BEAM_KEYS
from hepposition.studies.matched.simulation import SelectedSample, enough_events, pilot_events

_IN_SIMULATION = "In the simulation: "


def compared(
    run: MeasuredRun, keys: Sequence[Key], events: int | None, executor: Executor
) -> Comparison:
    """Return the run against `events` of its simulation, after a fit of these keys."""
    matched, data = run.matched, run.selection(calibrated=True)
    setup = matched.first_guess(run.setup.replace(_starts(run, keys)))
    setup, fit = matched.adjusted(setup, executor, rounds=2), None
    if keys or events is None:
        with collect(mute=True):
            pilot = matched.simulate(setup, pilot_events(setup), "pilot", executor)
        events = events or enough_events(run.selected, pilot, setup)
    if keys:
        setup, charges = _with_matched_gain(run, setup, keys, data, pilot)
        plain = run.selection(calibrated=False)
        fit, setup = fit_keys(
            keys, setup, plain, matched, events=events, charges=charges, executor=executor
        )
    setup = matched.finished(setup, executor)
    with _in_simulation(run):
        model = matched.simulate(setup, events, "compare", executor, estimator=run.estimator)

    ratio, same_unit = _charge_ratio(setup, run.plane, data, model)
    pitches = setup.sensor_of(run.plane).pitch[:: -1 if run.direction == DIRECTIONS[1] else 1]
    observables = Observables.of(data.sample, run.direction, pitches)
    scale, quantile = 1.0 if same_unit else ratio, setup.selection.charge_quantile
    of_model = observables.with_spectrum(model.sample) if same_unit else observables
    sums = data.total(observables.sums), model.total(partial(of_model.sums, charge_scale=scale))
    seen = quantities(sums[0], quantile, data.charge_limit, {})
    expected = quantities(sums[1], quantile, model.charge_limit, data.doubts)
    if not same_unit:
        seen = {name: value for name, value in seen.items() if not name.endswith("_charge")}
        text = (
            f"The data's charges are {ratio:.3g} times the simulation's, so they are taken to be "
            "in another unit: the mean charge is not compared or fitted, and the simulated "
            "spectra are scaled to the data's. Describe the unit with readout.gain or "
            "readout.adc_edges."
        )
        record(kinds.CHARGE_UNIT(text, ratio=ratio))
    differences = {
        name: Difference(*seen[name], *expected[name]) for name in seen if name in expected
    }
    differences |= _dut_rows(run, setup, *sums)
    return Comparison(
        estimator=run.estimator,
        method=run.method,
        plane=run.plane,
        direction=run.direction,
        simulated=run.simulated,
        events=run.events,
        triplets=sums[0].moments.count,
        simulated_events=events,
        simulated_triplets=sums[1].moments.count,
        seed=matched.seed,
        differences=comparison.in_table_order(differences),
        charge_scale=scale,
        from_data={key: Key.of(setup, key).value for key in BEAM_KEYS if matched.beam},
        fit=fit,
        setup=setup,
        histograms=observables.paired(*sums, comparison.residual_name(run.method, run.direction)),
    )


def _dut_rows(
    run: MeasuredRun, setup: Setup, data: ComparisonSums, model: ComparisonSums
) -> dict[str, Difference]:
    """Return the efficiencies, the fake-hit rate and the most probable charge of a DUT."""
    if run.dut is None:
        return {}
    rows = dut_figures.unmasked_row(run.dut, data, model, setup)
    rows |= dut_figures.fake_hit_row(run.dut, model, setup)
    if efficiency := comparison.efficiency_difference(data.efficiency, model.efficiency):
        rows["efficiency"] = efficiency
    if run.dut.charge_mpv is not None and (spectrum := model.corrected_spectrum) is not None:
        with collect(mute=True) as findings:
            simulated = most_probable_charge(spectrum, setup, run.plane)
        record(*(prefixed(_IN_SIMULATION, finding) for finding in findings))
        rows |= dut_figures.charge_mpv_row(run.dut, simulated)
    return rows


def _starts(run: MeasuredRun, keys: Sequence[Key]) -> dict[str, float]:
    """Return the keys' start values. A DUT's tilt starts from where the alignment has left it."""
    aligned = ("tilt_x", "tilt_y") if run.method == TRACKS else ()
    return {key.name: key.value for key in keys if not key.name.endswith(aligned)}


@contextmanager
def _in_simulation(run: MeasuredRun) -> Iterator[None]:
    """Mark the block's findings, which would otherwise be taken for the data's."""
    with collect(mute=True) as findings:
        yield
    if run.method == TRACKS:
        findings = [_of_plane(finding, run.plane) for finding in findings]
    record(*(prefixed(_IN_SIMULATION, finding) for finding in findings))


def _of_plane(finding: Finding, plane: int) -> Finding:
    """Return a finding about a DUT that was simulated alone, as plane 0, with its own index."""
    figures = {
        name: [plane for _ in value] if name.startswith("planes") else value
        for name, value in finding.figures.items()
    }
    return dataclasses.replace(
        finding,
        text=re.sub(r"\b(plane |planes\.)0\b", rf"\g<1>{plane}", finding.text),
        plane=None if finding.plane is None else plane,
        figures=figures,
    )


def _charge_ratio(
    setup: Setup, plane: int, data: SelectedSample, model: SelectedSample
) -> tuple[float, bool]:
    """Return the data's charges over the simulation's, and whether they are in the same unit."""
    ratio = charge_ratio(data.sample["charge/1"], model.sample["charge/1"])
    codes, hits = setup.readout_of(plane).adc_values, "hit_charge/1"
    coded = hits in data.sample and np.isin(data.sample[hits], np.array(codes, np.float32)).all()
    return ratio, bool(coded or is_same_unit(ratio))


def _with_matched_gain(
    run: MeasuredRun, setup: Setup, keys: Sequence[Key], data: SelectedSample, pilot: SelectedSample
) -> tuple[Setup, bool]:
    """Return a start whose gain gives the data's charges, and whether they can be fitted."""
    ratio, same_unit = _charge_ratio(setup, run.plane, data, pilot)
    names = {key.name for key in keys}
    # Three planes share their unit, and a DUT has its own.
    own = f"planes.{run.plane}." * (run.method == TRACKS)
    gain, threshold = (
        name if name in names else own + name for name in ("readout.gain", "readout.threshold")
    )
    if gain not in names:
        return setup, same_unit
    scaled = {name: ratio * Key.of(setup, name).value for name in (gain, threshold)}
    if same_unit:
        return setup.replace({gain: scaled[gain]}), True
    if threshold not in names or setup.readout_of(run.plane).adc_edges:
        raise InputError(
            f"The data's charges are {ratio:.3g} times the simulation's. {threshold} and "
            f"readout.adc_edges act after {gain}, so give them in the data's unit, as in "
            + " ".join(f"--set {name}={value:.3g}" for name, value in scaled.items())
            + "."
        )
    text = f"The data's charges are not in electrons. The fitted {threshold} is in their unit."
    record(kinds.THRESHOLD_UNIT(text, ratio=ratio))
    return setup.replace(scaled), True
