"""Simulation against NumPy's generator drawing the random numbers alone.

`--irradiated` runs the irradiated sensors alone, and `--profile` shows where the time goes.
"""

import cProfile
import os
import pstats
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
from timing import race, show

import hepposition as hp

EVENTS = 4_000_000
PIXEL = hp.Setup.load("pixel").replace({"beam.angle": 8.75})
COLD = {"fluence": 2.1e15, "bias": 800, "temperature": "-20 °C"}
DAMAGED = {
    "double peak": COLD | {"field": "double-peak", "field_slope": 0.3, "field_curvature": 0.6},
    "strong trapping": COLD | {"doping": 0, "trapping": "ljubljana"},
    "under-depleted": COLD | {"doping": 3e13, "bias": 200},
}


def draw(block=1024):
    random = np.random.default_rng(1)
    uniform, normal = np.empty(17 * block), np.empty(15 * block)
    for _ in range(EVENTS // block):
        random.random(out=uniform)
        random.standard_normal(out=normal)


def in_memory(workers, setup=PIXEL, events=EVENTS):
    return lambda: hp.simulate(setup, events, executor=hp.jobs.Executor(workers))


def in_pieces(size=500_000):
    """Like `draw`, this uses its memory again, so the system's cost of fresh pages is left out."""
    for seed in range(EVENTS // size):
        hp.simulate(PIXEL, size, seed=seed, executor=hp.jobs.Executor(1))


def to_file(workers, path):
    executor = hp.jobs.Executor(workers)
    return lambda: hp.jobs.simulate(PIXEL, EVENTS, path, overwrite=True, executor=executor)


def irradiated():
    """Each damaged sensor against the new one, and the time for its tables."""
    warnings.simplefilter("ignore", hp.AnalysisWarning)
    for preset, events in (("pixel", 1_000_000), ("3master-full", 150_000)):
        new = hp.Setup.load(preset).replace({"beam.angle": 8.75})
        setups = [
            new.replace({f"sensor.{k}": v for k, v in own.items()}) for own in DAMAGED.values()
        ]
        plain, *damaged = race(*(in_memory(1, s, events) for s in (new, *setups)), repeat=3)
        for name, times in zip(DAMAGED, damaged, strict=True):
            show(f"simulate {preset}: {name} / new", times / plain, "<= 3")
    for angle in (8.75, 85):
        # A fluence that nothing before has used, so that no table is found in a cache.
        setup = setups[0].replace({"sensor.fluence": 1.9e15, "beam.angle": angle, "planes": [{}]})
        start = time.perf_counter()
        hp.simulate(setup, 1)
        show(
            f"tables of an irradiated sensor at {angle}°, in s", time.perf_counter() - start, "<= 2"
        )


def main():
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "run.root")
        drawn, pieces, one, two, file_one, file_two = race(
            draw,
            in_pieces,
            in_memory(1),
            in_memory(2),
            to_file(1, path),
            to_file(2, path),
            repeat=5,
        )
    cores = f"{os.cpu_count()} cores here"
    rate = f"{EVENTS / pieces.mean() / 1e6:.1f} M events/s"
    show("simulate in memory / draw", pieces / drawn, "<= 1.5", rate)
    show("the same, with all 4 M events kept", one / drawn, "<= 1.5")
    show(
        "simulate to a file / draw",
        file_one / drawn,
        "<= 4",
        f"{EVENTS / file_one.mean() / 1e6:.1f} M events/s",
    )
    show("simulate in memory: one core / two", one / two, ">= 1.7", cores)
    show("simulate to a file: one core / two", file_one / file_two, ">= 1.7", cores)
    paper, full = race(
        *(in_memory(1, hp.Setup.load(name), 500_000) for name in ("3master", "3master-full"))
    )
    show("simulate 3master-full / 3master", full / paper, "<= 4")
    irradiated()


def profile():
    with tempfile.TemporaryDirectory() as folder:
        for name, job in (
            ("in memory", in_memory(1)),
            ("to a file", to_file(1, Path(folder, "a.root"))),
        ):
            job()
            before, profiler = os.times(), cProfile.Profile()
            profiler.runcall(job)
            user, system = np.subtract(os.times(), before)[:2]
            print(f"{name}: {user:.2f} s of user time, {system:.2f} s of system time")
            pstats.Stats(profiler).sort_stats("cumtime").print_stats(
                "simulate_events|extend|compress|append", 5
            )


if __name__ == "__main__":
    profile() if "--profile" in sys.argv else irradiated() if "--irradiated" in sys.argv else main()
