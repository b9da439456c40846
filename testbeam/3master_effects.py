"""What each effect adds to the simulated 3-Master's Δx_3M, beside the measured widths.

The upper rows are not fitted to these widths. The lower rows are fits of read-out effects, for
which no values are published. Run as `python testbeam/3master_effects.py [EVENTS]`.
"""

import math
import sys
import warnings
from pathlib import Path

import numpy as np
from rich.console import Console
from rich.table import Table
from scipy import optimize

import hepposition as hp

# Macros/resolution_different_methods.txt of github.com/IreneZoi/pixelR4STBanalysis; each ± 0.02.
MEASURED = {"6 rms": 3.96, "3 rms": 3.41, "±12.5 µm": 3.60, "±25 µm": 3.97, "all": 4.86}
# The range of the authors' histogram, in µm.
ALL = 500
EFFECTS = {
    "δ-electrons": "sensor.delta_rays",
    "carrier statistics": "sensor.carrier_statistics",
    "scattering tails": "telescope.scattering_tails",
    "air": "telescope.air",
    "bremsstrahlung": "telescope.bremsstrahlung",
}
# The read-out keys that are fitted one at a time, each with the range that is searched.
READ_OUT = {
    "readout.crosstalk": (0.0, 0.15),
    "readout.gain_spread": (0.0, 0.35),
    "readout.noise": (275.0, 600.0),
    "readout.dead_pixels": (0.0, 0.03),
}
# One key that widens the core and one that adds tails, fitted together from these values.
TOGETHER = {"readout.crosstalk": 0.05, "readout.dead_pixels": 0.005}


def with_authors_cuts(preset):
    """A preset with the selection under which the widths were measured."""
    authors = hp.Setup.load(Path(__file__).with_name("3master.toml"))
    return hp.Setup.load(preset).replace({"selection": authors.selection.model_dump()})


def measure(setup, events):
    hits = hp.simulate(setup, events, seed=1).hits
    return hp.resolution(hp.cluster(hits, setup), setup)


def widths(result):
    """The widths of `MEASURED`."""
    values, counts = result.residuals.values(), result.residuals.counts()
    within = [
        math.sqrt(np.cov(values, aweights=counts * (abs(values) < limit)))
        for limit in (12.5, 25, ALL)
    ]
    return [result.reduced_rms, hp.reduced_rms(result.residuals, cut=3).value, *within]


def fit_one(setup, key, events):
    """The value of a key that gives the measured reduced rms at 6 rms."""

    def miss(value):
        return measure(setup.replace({key: value}), events).reduced_rms - MEASURED["6 rms"]

    low, high = READ_OUT[key]
    return {key: optimize.brentq(miss, low, high, xtol=(high - low) / 200)}


def fit_together(setup, events):
    """The least squares of all five widths."""
    start = np.array(list(TOGETHER.values()))

    def changes(factors):
        return dict(zip(TOGETHER, (start * factors).tolist(), strict=True))

    def misses(factors):
        return np.subtract(
            widths(measure(setup.replace(changes(factors)), events)), [*MEASURED.values()]
        )

    # Steps of 20 %, so that the simulation's noise does not decide a derivative.
    return changes(
        optimize.least_squares(misses, [1, 1], bounds=(0, 3), diff_step=0.2, max_nfev=5).x
    )


def without_scattering(setup, events):
    """One plane's resolution with no material, as three planes would measure it."""
    return measure(
        setup.replace({"telescope.material": 0, "telescope.air": False}), events
    ).resolution


def split_by_momentum(setup, events):
    """One plane's resolution and scattering term, from σ² against 1/p² as in the paper."""
    momenta = np.array([1.6, 2.4, 4.0, 6.0])
    scan = [measure(setup.replace({"beam.momentum": p}), events).resolution for p in momenta]
    squares = np.square(scan)
    slope, intercept = np.polyfit(momenta**-2, squares, 1, w=1 / squares)
    return math.sqrt(intercept), math.sqrt(slope) / setup.beam.momentum


def main(events=500_000):
    columns = (*MEASURED, "one plane", "scattering")
    table = Table("Δx_3M, µm", *columns, title=f"Simulated, {events} events a row")

    def add(name, setup):
        result, alone = measure(setup, events), without_scattering(setup, events // 3)
        scattering = math.sqrt(result.resolution**2 - alone**2)
        table.add_row(name, *(f"{width:.2f}" for width in (*widths(result), alone, scattering)))
        return result

    paper, full = with_authors_cuts("3master"), with_authors_cuts("3master-full")
    add("3master, the paper's model", paper)
    setup = paper.replace({"telescope.material": full.telescope.material})
    add(f"with x/X₀ = {full.telescope.material}", setup)
    for name, key in EFFECTS.items():
        setup = setup.replace({key: True})
        result = add(f"+ {name}" + ": 3master-full" * (setup.telescope == full.telescope), setup)
    measured = (f"{width:.2f}" for width in MEASURED.values())
    table.add_row("measured", *measured, "2.4 ± 0.1", "2.1 ± 0.2", end_section=True)
    fits = [fit_one(full, key, events // 3) for key in READ_OUT]
    for changes in [*fits, fit_together(full, events // 3)]:
        values = ", ".join(f"{key.partition('.')[2]} = {x:.3g}" for key, x in changes.items())
        add(f"fit: {values}", full.replace(changes))

    intrinsic, scattering = split_by_momentum(full, events)
    console = Console()
    console.print(table)
    console.print(f"Statistical uncertainty of the first column: {result.reduced_rms_error:.3f} µm")
    console.print(
        f"3master-full, split by a momentum scan as in the paper: one plane {intrinsic:.2f} µm, "
        f"scattering {scattering:.2f} µm"
    )


if __name__ == "__main__":
    # Scattering is as large as the resolution, and high noise is near the threshold, on purpose.
    warnings.simplefilter("ignore", hp.AnalysisWarning)
    main(*map(int, sys.argv[1:]))
