"""What the benchmarks share. Every figure is a ratio of two times from one run."""

import statistics
import time


def race(*rivals, repeat=3, clock=time.perf_counter):
    """Each rival's seconds in each round. They take turns, after a first round that compiles."""
    import numpy as np

    times = np.zeros((len(rivals), repeat + 1))
    for turn in range(repeat + 1):
        for place, rival in enumerate(rivals):
            start = clock()
            rival()
            times[place, turn] = clock() - start
    return times[:, 1:]


def show(what, ratio, target, detail=""):
    """One line: a ratio, or the median and range of the rounds' ratios. `target` is like "<= 2"."""
    rounds = list(ratio) if hasattr(ratio, "__len__") else [ratio]
    median, target, verdict = statistics.median(rounds), target or "", ""
    if target:
        sign, bound = target.split()
        met = median <= float(bound) if sign == "<=" else median >= float(bound)
        verdict = "met" if met else "MISSED"
    spread = f"({min(rounds):.2f} to {max(rounds):.2f})" if len(rounds) > 1 else ""
    print(f"{what:<54}{median:7.2f} {spread:<19}{target:<7} {verdict:<7}{detail}", flush=True)
