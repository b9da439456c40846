"""The `compare` job: a run against a simulation of its set-up, with keys fitted if asked for."""

from __future__ import annotations

import dataclasses
import json
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial

import numpy as np

from hepposition import io
from hepposition.chain.charge_res import setup_or_preset
from hepposition.chain.executor import Executor
from hepposition.chain.run import Run
from hepposition.chain.simulation import ranges, simulator_for
from hepposition.common.table import with_error
from hepposition.detector import Setup
from hepposition.detector.keys import Key
from hepposition.errors import InputError
from hepposition.findings import Finding, collect, prefixed, record
from hepposition.io.files import Name, Names
from hepposition.jobs.inputs import Inputs
from hepposition.report import page
from hepposition.studies import findings as kinds
from hepposition.studies.compare import result as comparison
from hepposition.studies.compare.result import Comparison, Difference, Observables
from hepposition.studies.fit.result import Fit
from hepposition.studies.fit.search import SAME_UNIT, fit_keys, keys_to_fit
from hepposition.studies.matched.beam import BEAM_KEYS
from hepposition.studies.matched.simulation import (
    MatchedSimulation,
    SelectedTriplets,
    enough_events,
    pilot_events,
)
from hepposition.testbeam.triplet.frame import Frame
from hepposition.testbeam.triplet.scattering import scattering_width

_GAIN, _THRESHOLD = "readout.gain", "readout.threshold"


def compare(
    files: Names,
    setup: Setup | None = None,
    *,
    estimator: str | None = None,
    events: int | None = None,
    seed: int = 0,
    keep_beam: bool = False,
    fit: str | Sequence[str] = (),
    output: Name | None = None,
    report: Name | None = None,
    overwrite: bool = False,
    executor: Executor | None = None,
) -> Comparison:
    """Compare a run with a simulation that has its alignment, beam and cuts.

    Parameters
    ----------
    files
        The run: files or patterns.
    setup
        Three or more planes that can be simulated. By default the set-up that the files carry.
    estimator
        By default `corrected`. Data and simulation are each calibrated on themselves.
    events
        To simulate. By default, enough for five times the data's triplets, from 50 000 to 500 000.
    seed
        The same seed gives the same simulation.
    keep_beam
        Take spot, divergence and tracks per event from the set-up, and not from the data.
    fit
        Set-up keys, such as `readout.threshold`, to fit to the data first.
    output
        A TOML file for the set-up that was simulated.
    report
        A folder for `index.html`, `plots.pdf` and `histograms.root`.
    overwrite
        Replace an existing `output` or `report`.
    executor
        Where the chunks are processed.

    Returns
    -------
    Comparison
        Cluster sizes (pixels), charge (the data's unit), reduced rms (µm) and tails (%) in data
        and simulation, with their statistical uncertainties, and the fit.

    Examples
    --------
    >>> import tempfile
    >>> import hepposition as hp
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     run = hp.jobs.simulate(hp.Setup.load("3master"), 3000, f"{folder}/run.root").output
    ...     size = compare(run, events=3000).differences["mean_cluster_size"]
    >>> abs(size.difference) < 3 * size.error
    True
    """
    executor, names = executor or Executor(), io.expand(files)
    inputs = Inputs(names, setup)
    with ExitStack() as stack:
        paths = stack.enter_context(page.reserved(report, overwrite=overwrite, inputs=inputs))
        if output is not None:
            tuned = stack.enter_context(io.atomic(output, overwrite=overwrite, inputs=inputs))
        with collect() as findings:
            setup = setup_or_preset(names, setup)
            keys = keys_to_fit(setup, [fit] if isinstance(fit, str) else fit)
            ranges(setup, 1 if events is None else events, seed)
            with collect(mute=True):
                simulator_for(setup)
            run = Run.of(names, setup, [estimator], executor)
            matched = MatchedSimulation.of(run, seed, measure_beam=not keep_beam)
            result = _compare(run, matched, keys, events, executor)
        result = dataclasses.replace(result, findings=tuple(findings))
        if output is not None:
            tuned.write_text(_heading(result, names) + result.setup.to_toml(), "utf-8")
        if paths:
            from hepposition.report.comparison import comparison_page

            page.write(comparison_page(result, names), paths)
    return result


def _compare(
    run: Run,
    matched: MatchedSimulation,
    keys: Sequence[Key],
    events: int | None,
    executor: Executor,
) -> Comparison:
    main, data = run.main, SelectedTriplets.of_run(run, calibrated=True)
    record(*_check_simulation(run, keys))
    setup = matched.first_guess(main.setup.replace({key.name: key.value for key in keys}))
    setup, fit = matched.adjusted(setup, executor, rounds=2), None
    if keys or events is None:
        with collect(mute=True):
            pilot = matched.simulate(setup, pilot_events(setup), "pilot", executor)
        events = events or enough_events(main.triplets, pilot, setup)
    if keys:
        setup, charges = _with_matched_gain(setup, keys, data, pilot)
        plain = SelectedTriplets.of_run(run, calibrated=False)
        fit, setup = fit_keys(
            keys, setup, plain, matched, events=events, charges=charges, executor=executor
        )
    with _in_simulation():
        model = matched.simulate(setup, events, "compare", executor, estimator=main.estimator)

    ratio, same_unit = _charge_ratio(setup, data, model)
    scale, observables = 1.0 if same_unit else ratio, Observables.of(data.sample, main.setup)
    sums = data.total(observables.sums), model.total(partial(observables.sums, charge_scale=scale))
    seen, expected = (
        comparison.quantities(total, setup.selection.charge_quantile, triplets.charge_limit[1])
        for total, triplets in zip(sums, (data, model), strict=True)
    )
    if not same_unit:
        del seen["mean_charge"]
        text = (
            f"The data's charges are {ratio:.3g} times the simulation's, so they are taken to be "
            "in another unit: the mean charge is not compared or fitted, and the simulated "
            "spectra are scaled to the data's. Describe the unit with readout.gain or "
            "readout.adc_edges."
        )
        record(kinds.CHARGE_UNIT(text, ratio=ratio))
    return Comparison(
        estimator=main.estimator,
        simulated=main.simulated,
        events=main.events,
        triplets=sums[0].moments.count,
        simulated_events=events,
        simulated_triplets=sums[1].moments.count,
        seed=matched.seed,
        differences={name: Difference(*seen[name], *expected[name]) for name in seen},
        charge_scale=scale,
        from_data={key: Key.of(setup, key).value for key in BEAM_KEYS if matched.beam},
        fit=fit,
        setup=setup,
        histograms=comparison.paired_histograms(*sums, main.setup),
    )


def _check_simulation(run: Run, keys: Sequence[Key]) -> Iterator[Finding]:
    """Report what the data has and the simulation will lack."""
    setup = run.main.setup
    if scattering_width(setup) is None and not any(key.name.endswith("material") for key in keys):
        yield kinds.NO_MATERIAL(
            "Without telescope.material the simulation scatters in the sensors' silicon alone, so "
            "its residual comes out narrow. Give the key, or add --fit telescope.material."
        )
    if not run.measurements:
        yield kinds.NO_POSITIONS(
            "charge_res has no positions: alignment and beam are the set-up's, not the data's."
        )


@contextmanager
def _in_simulation() -> Iterator[None]:
    """Mark the block's findings, which would otherwise be taken for the data's."""
    with collect(mute=True) as findings:
        yield
    record(*(prefixed("In the simulation: ", finding) for finding in findings))


def _charge_ratio(
    setup: Setup, data: SelectedTriplets, model: SelectedTriplets
) -> tuple[float, bool]:
    """Return the data's charges over the simulation's, and whether they are in the same unit."""
    ratio = comparison.charge_ratio(data.sample["charge/1"], model.sample["charge/1"])
    codes, hits = setup.readout_of(Frame.of(setup).planes[1]).adc_values, "hit_charge/1"
    coded = hits in data.sample and np.isin(data.sample[hits], np.array(codes, np.float32)).all()
    return ratio, bool(coded or 1 / SAME_UNIT < ratio < SAME_UNIT)


def _with_matched_gain(
    setup: Setup, keys: Sequence[Key], data: SelectedTriplets, pilot: SelectedTriplets
) -> tuple[Setup, bool]:
    """Return a start whose gain gives the data's charges, and whether they can be fitted."""
    (ratio, same_unit), names = _charge_ratio(setup, data, pilot), {key.name for key in keys}
    if _GAIN not in names:
        return setup, same_unit
    scaled = {name: ratio * Key.of(setup, name).value for name in (_GAIN, _THRESHOLD)}
    if same_unit:
        return setup.replace({_GAIN: scaled[_GAIN]}), True
    if _THRESHOLD not in names or setup.readout.adc_edges:
        raise InputError(
            f"The data's charges are {ratio:.3g} times the simulation's. {_THRESHOLD} and "
            f"readout.adc_edges act after {_GAIN}, so give them in the data's unit, as in "
            + " ".join(f"--set {name}={value:.3g}" for name, value in scaled.items())
            + "."
        )
    text = f"The data's charges are not in electrons. The fitted {_THRESHOLD} is in their unit."
    record(kinds.THRESHOLD_UNIT(text, ratio=ratio))
    return setup.replace(scaled), True


def _heading(result: Comparison, files: Sequence[str]) -> str:
    """Return the comment that says where a written set-up's values come from."""
    fit: Fit | None = result.fit
    more = f" and {len(files) - 1} more" if files[1:] else ""
    lines = [f"{'A fit to' if fit else 'Compared with'} {json.dumps(files[0])}{more}."]
    if fit:
        lines.append(f"These keys are fitted, with χ²/ndf = {fit.chi2:.1f}/{fit.ndf}:")
        lines += [f"  {key} = {with_error(x, fit.errors[key])}" for key, x in fit.values.items()]
    if result.from_data:
        lines.append(f"From the data are the alignment and {', '.join(result.from_data)}.")
    lines += [f"Warning: {message}" for message in result.warnings]
    printable = ("".join(c if c.isprintable() else " " for c in line) for line in lines)
    return "".join(f"# {line}\n" for line in printable)
