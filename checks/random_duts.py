"""Randomly drawn DUTs against their truth: `python checks/random_duts.py`.

The runs are from `tests/toy_beam.py`, which shares no code with the package. Each run draws its
set-up from its number. The truth is that of a second, longer run of the DUT alone, so that it is
independent of the analysed tracks. The check fails if the pulls' rms is outside 0.7 to 1.3, or if a
result is over 4 σ off without a warning.
"""

import argparse
import dataclasses
import math
import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import awkward as ak
import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

import hepposition as hp
from hepposition.findings import collect

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import toy_beam

RMS_RANGE = (0.7, 1.3)
LARGEST_PULL = 4.0
PARTICLES = 5000
TRUTH_PARTICLES = 40_000
DUT = toy_beam.DUT


@dataclass(frozen=True)
class Drawn:
    """One set-up: the planes, the options of `make_run`, and the index of a time reference."""

    planes: list
    events: int
    options: dict
    time_reference: int | None

    def __str__(self):
        dut = self.planes[DUT]
        return (
            f"{dut.shape[0]} × {dut.shape[1]} of {dut.pitch[0]:.0f} × {dut.pitch[1]:.0f} µm, "
            f"tilt {dut.orientation[1]:.0f}°, efficiency {dut.efficiency:.2f}, "
            f"{dut.noise_hits:.2g} noise hits, {self.options['tracks']:.2g} tracks, "
            f"spot {self.options['spot'][0]:.0f} µm, in time {self.options['in_time']:.2f}"
            + ("" if self.time_reference is None else ", time reference")
        )


def drawn(number):
    """Return the set-up of one run."""
    random = np.random.default_rng(number)

    def between(low, high):
        """Draw evenly in the logarithm."""
        return float(np.exp(random.uniform(np.log(low), np.log(high))))

    kind = random.choice(["pixels", "small", "strips"], p=[0.5, 0.3, 0.2])
    pitch = (between(15, 2000),) * 2
    if kind == "strips":
        pitch = (between(25, 400), between(4000, 20_000))
        shape = (int(between(4000, 20_000) / pitch[0]), 1)
    elif kind == "small":
        shape = tuple(int(count) for count in random.choice([1, 1, 2, 3, 4, 8], 2))
    else:
        pitch = (pitch[0], min(pitch[0] * random.choice([1, 1, 4]), 2000))
        shape = tuple(max(int(between(4000, 20_000) / each), 2) for each in pitch)
    if kind == "strips" and random.random() < 0.3:
        pitch, shape = pitch[::-1], shape[::-1]
    size = np.multiply(pitch, shape)
    spot = tuple(np.minimum(between(200, 2500), size * between(0.4, 1.5)).clip(40))

    # The occupancy of noise is up to 5 % of the pads, and up to 10 hits in a pixel sensor.
    most_noise = min(0.05 * math.prod(shape), 10, 0.5 * math.prod(size) / 1000**2)
    dut = toy_beam.PIXELS.but(
        pitch=pitch,
        shape=shape,
        thickness=float(random.choice([50, 150, 300])),
        binary=bool(random.random() < 0.25),
        efficiency=float(random.choice([random.uniform(0.1, 0.9), random.uniform(0.9, 1)])),
        noise_hits=most_noise * between(0.01, 1) if random.random() < 0.5 else 0.0,
        orientation=(0.0, random.uniform(5, 35) if random.random() < 0.3 else 0.0, 0.0),
        offset=tuple(random.normal(0, np.minimum(0.3 * np.array(spot), 300))),
    )
    planes = toy_beam.around(dut, toy_beam.MIMOSA.but(efficiency=random.uniform(0.97, 1)))
    tracks = 1.0 if random.random() < 0.4 else between(0.5, 8)
    in_time = random.uniform(0.1, 0.9) if tracks != 1 and random.random() < 0.4 else 1.0
    time_reference = None
    if in_time < 1 and random.random() < 0.7:
        time_reference = len(planes)
        fast = toy_beam.PIXELS.but(pitch=(250.0, 50.0), shape=(80, 336), efficiency=0.99)
        planes.append(fast.but(z=planes[-1].z + 20_000, noise_hits=between(0.01, 3)))
    options = {
        "tracks": tracks,
        "poisson": tracks != 1,
        "in_time": in_time,
        "triggered": True,
        "spot": spot,
        "hard_scatters": float(random.choice([0, 0.02])),
        "seed": number,
    }
    return Drawn(planes, round(PARTICLES / tracks), options, time_reference)


def cluster_errors(run):
    """Return each particle's error of position, with the noise hits that touch its cluster."""
    truth = run.truth[0]
    pitch = np.array(truth.plane.pitch)
    shape = np.array(truth.plane.shape)
    hits = ak.flatten(run.hits)
    event = np.repeat(np.arange(len(run.hits)), ak.num(run.hits).to_numpy())
    pixel = np.column_stack([hits.col.to_numpy(), hits.row.to_numpy()])
    # Events lie so far apart that only hits of one event can touch.
    tree = KDTree(np.column_stack([1000 * event, pixel]))
    pairs = tree.query_pairs(1.5, output_type="ndarray")
    graph = coo_array((np.ones(len(pairs)), pairs.T), shape=(len(event),) * 2)
    label = connected_components(graph, directed=False)[1]
    charge = hits.charge.to_numpy()
    sums = np.column_stack([np.bincount(label, charge * each) for each in pixel.T])
    centres = (sums / np.bincount(label, charge)[:, None] - (shape - 1) / 2) * pitch

    seen = np.flatnonzero(np.isfinite(truth.error[:, 0]))
    own = (truth.position + truth.error)[seen] / pitch + (shape - 1) / 2
    nearest = tree.query(np.column_stack([1000 * run.event[seen], own]))[1]
    errors = np.full_like(truth.error, np.nan)
    errors[seen] = centres[label[nearest]] - truth.position[seen]
    return errors


def true_values(setup):
    """Return the expected efficiency and resolutions, each with its uncertainty, by name."""
    dut = setup.planes[DUT]
    seed = 10**6 + setup.options["seed"]
    run = toy_beam.make_run([dut], TRUTH_PARTICLES, spot=setup.options["spot"], seed=seed)
    alone = dataclasses.replace(run.truth[0], error=cluster_errors(run))
    # Charge is lost at the sensor's very edge, which is no part of an efficiency.
    inside = alone.inside(np.minimum(25, np.multiply(dut.pitch, dut.shape) * 3 / 8))
    is_seen = np.isfinite(alone.error[inside, 0])
    values = {"efficiency": (is_seen.mean(), is_seen.std() / math.sqrt(len(is_seen)))}
    for axis, name in enumerate("xy"):
        if dut.shape[axis] > 1:
            resolution = alone.resolution(axis)
            values[f"resolution_{name}"] = resolution, resolution / math.sqrt(2 * is_seen.sum())
    return values


def pull_of(plane, name, truth, truth_error):
    """Return how many of its uncertainties a figure lies from the truth, or None if it is null."""
    value = getattr(plane, name)
    if value is None:
        return None
    if name == "efficiency":
        error = plane.efficiency_high - value if truth > value else value - plane.efficiency_low
    else:
        error = math.hypot(getattr(plane, f"{name}_error"), getattr(plane, f"{name}_systematic"))
    return (value - truth) / max(math.hypot(error, truth_error), 1e-9)


@dataclass(frozen=True)
class Checked:
    """One run's pulls by the figure's name, and the codes of the warnings about its DUT."""

    number: int
    pulls: dict
    warnings: list


def checked(number):
    """Analyse one run, and compare it with its truth."""
    setup = drawn(number)
    run = toy_beam.make_run(setup.planes, setup.events, **setup.options)
    nominal = run.setup
    if setup.time_reference is not None:
        nominal = nominal.replace({f"planes.{setup.time_reference}.time_reference": True})
    truth = true_values(setup)
    try:
        with collect(mute=True):
            result = hp.analyse(run.hits, nominal, estimator="cog", executor=hp.jobs.Executor(1))
    except hp.InputError:
        return Checked(number, dict.fromkeys(truth), ["refused"])
    pulls = {name: pull_of(result.planes[DUT], name, *true) for name, true in truth.items()}
    warnings = [
        finding.code
        for finding in result.findings
        if finding.severity == "warning" and finding.plane in (None, DUT)
    ]
    return Checked(number, pulls, sorted(set(warnings)))


def report(runs, figure):
    """Print the pulls of one kind of figure, and return whether they pass."""
    found = [(run, pull) for run in runs for name, pull in run.pulls.items() if figure in name]
    given = [(run, pull) for run, pull in found if pull is not None]
    # A warning says that the result may be off, so such results are counted apart.
    quiet = np.array([pull for run, pull in given if not run.warnings])
    warned = np.array([pull for run, pull in given if run.warnings])
    rms = math.sqrt(np.mean(quiet**2))
    print(
        f"{figure}: {len(found)} results, {1 - len(given) / len(found):.1%} null, "
        f"{len(warned) / len(found):.1%} with a warning. Without one, the pulls have a mean of "
        f"{quiet.mean():+.2f} and an rms of {rms:.2f}, and the largest is {abs(quiet).max():.1f}. "
        f"With one, {np.sum(abs(warned) > LARGEST_PULL)} are over {LARGEST_PULL:g} σ off."
    )
    return RMS_RANGE[0] <= rms <= RMS_RANGE[1] and abs(quiet).max() <= LARGEST_PULL


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--first", type=int, default=0, help="the number of the first run")
    parser.add_argument("--workers", type=int, default=None)
    arguments = parser.parse_args()
    runs = []
    with ProcessPoolExecutor(arguments.workers) as pool:
        for run in pool.map(checked, range(arguments.first, arguments.first + arguments.runs)):
            runs.append(run)
            if run.warnings or any(pull is None or abs(pull) > 3 for pull in run.pulls.values()):
                pulls = " ".join("null" if p is None else f"{p:+.1f}" for p in run.pulls.values())
                print(f"{run.number}: {drawn(run.number)}: {pulls} {run.warnings}", flush=True)
    print("Warnings:", dict(Counter(code for run in runs for code in run.warnings).most_common()))
    verdicts = [report(runs, figure) for figure in ("efficiency", "resolution")]
    return 0 if all(verdicts) else 1


if __name__ == "__main__":
    sys.exit(main())
