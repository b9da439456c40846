"""The gain and cost of the likelihood fit, for docs/telescope.md.

`python checks/likelihood_fit.py [SET_UPS]` compares it with least squares on two simulated
telescopes, on the reference runs if `HEPPOSITION_REFERENCE_DATA` is set, and in so many randomly
drawn set-ups. The cost is the ratio of the CPU times of `hp.analyse`.
"""

import os
import sys
import time
import warnings
from pathlib import Path

import awkward as ak
import numpy as np

import hepposition as hp

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import toy_beam
import track_fits
from toy_beam import DUT

EVENTS = 20_000
RANDOM_EVENTS = 5000
# A track belongs to a simulated particle that crosses the DUT within so many µm of it.
MATCH = 30.0


def analysed_with_cost(events, setup):
    """Return both fits' results, and the ratio of their CPU times, each the lesser of two."""
    results = []
    times = []
    for each in (setup, setup.replace(track_fits.LIKELIHOOD)):
        taken = []
        for _ in range(2):
            start = time.process_time()
            result = hp.analyse(events, each)
            taken.append(time.process_time() - start)
        results.append(result)
        times.append(min(taken))
    return results, times[1] / times[0]


def gain_of(plain, likelihood):
    """Return by how many per cent the errors `[track, axis]` are narrower, and the uncertainty."""
    parts = zip(np.array_split(plain, 20), np.array_split(likelihood, 20), strict=True)
    ratios = [hp.reduced_rms(new).value / hp.reduced_rms(old).value for old, new in parts]
    ratio = hp.reduced_rms(likelihood).value / hp.reduced_rms(plain).value
    return 100 * (1 - ratio), 100 * np.std(ratios, ddof=1) / np.sqrt(len(ratios))


def print_errors(name, plain, likelihood):
    gain, uncertainty = gain_of(plain.error, likelihood.error)
    print(
        f"{name}: true pointing error at the DUT {plain.width:.2f} → {likelihood.width:.2f} µm, "
        f"gain {gain:.1f} ± {uncertainty:.1f} %, pulls {plain.pull:.2f} → {likelihood.pull:.2f}"
    )


def print_analyses(events, setup, planes):
    results, cost = analysed_with_cost(events, setup)
    for key in ("residual", "pointing", "resolution", "pull"):
        means = [
            np.mean([getattr(r.planes[p], f"{key}_{d}") or np.nan for p in planes for d in "xy"])
            for r in results
        ]
        print(f"  {key} of planes {planes}: {means[0]:.3f} → {means[1]:.3f}")
    print(f"  CPU time ratio {cost:.2f}")
    for finding in results[1].findings:
        if finding.code.startswith("likelihood-fit"):
            print(f"  {finding.text}")


def simulated(name, plane):
    planes = toy_beam.around(telescope=plane)
    run = toy_beam.make_run(planes, EVENTS, **track_fits.STIFF_DIVERGENT_BEAM)
    both = track_fits.tracked_with_both_fits(run.hits, run.setup)
    print_errors(name, *(track_fits.true_errors(run, tracked, DUT) for tracked in both))
    print_analyses(run.hits, run.setup, [DUT])


def toy_telescope(folder):
    setup = hp.Setup.load(folder / "nominal.geo")
    setup = setup.replace({"beam.momentum": 5, "telescope.air": True})
    events = hp.read(folder / "hits.root", setup)
    truth = ak.from_parquet(folder / "dut_truth.parquet")
    truth = ak.unflatten(truth, np.bincount(truth["event"], minlength=len(events)))
    errors = []
    near = None
    for tracked in track_fits.tracked_with_both_fits(events, setup):
        pairs = ak.cartesian([tracked.crossings[tracked.crossings.plane == DUT], truth])
        found, true = ak.unzip(ak.flatten(pairs))
        error = np.column_stack([ak.to_numpy(found[d] - true[d]) for d in "xy"])
        stated = np.column_stack([ak.to_numpy(found[f"{d}_err"]) for d in "xy"])
        if near is None:
            near = np.hypot(*error.T) < MATCH
        errors.append(track_fits.TrueErrors(error[near], stated[near]))
    print_errors("toy-telescope", *errors)
    print_analyses(events, setup, [DUT])


def datura(folder):
    setup = hp.Setup.load(Path(__file__).parents[1] / "testbeam" / "mimosa26-datura.toml")
    events = hp.read(folder / "clusters.parquet", setup)
    residuals = []
    for tracked in track_fits.tracked_with_both_fits(events, setup):
        crossings = tracked.crossings
        inner = crossings[(crossings.plane > 0) & (crossings.plane < 5) & (crossings.cluster >= 0)]
        own = tracked.clusters[inner.cluster]
        residuals.append(np.column_stack([ak.flatten(inner[d] - own[d]) for d in "xy"]))
    gain, uncertainty = gain_of(*residuals)
    print(f"DATURA: the inner planes' residuals are narrower by {gain:.3f} ± {uncertainty:.3f} %")
    print_analyses(events, setup, [1, 2, 3, 4])


def random_set_ups(count):
    rows = []
    for seed in range(count):
        run = track_fits.random_run(seed, RANDOM_EVENTS)
        both = track_fits.tracked_with_both_fits(run.hits, run.setup)
        plain, likelihood = (track_fits.true_errors(run, tracked, DUT) for tracked in both)
        print_errors(f"set-up {seed}", plain, likelihood)
        rows.append((gain_of(plain.error, likelihood.error)[0], plain.pull, likelihood.pull))
    names = "gain in %", "least-squares pulls", "likelihood pulls"
    for name, values in zip(names, np.transpose(rows), strict=False):
        print(f"{name}: {values.min():.2f} to {values.max():.2f}, median {np.median(values):.2f}")


def main(set_ups):
    warnings.simplefilter("ignore", hp.AnalysisWarning)
    simulated("50 µm binary planes", track_fits.COARSE_BINARY)
    simulated("50 µm analogue planes at 0°", track_fits.ANALOGUE)
    if reference := os.environ.get("HEPPOSITION_REFERENCE_DATA"):
        toy_telescope(Path(reference, "toy-telescope"))
        datura(Path(reference, "mimosa26-datura"))
    else:
        print("The reference runs are left out, as HEPPOSITION_REFERENCE_DATA is not set.")
    random_set_ups(set_ups)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 40)
