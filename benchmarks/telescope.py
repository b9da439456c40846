"""`analyse` on one core: against uproot's read of the hits, and against the tracks per event."""

import tempfile
import warnings
from pathlib import Path

from jobs import ONE, read
from timing import race, show

import hepposition as hp

EVENTS = 50_000
SETUP = hp.Setup.load("telescope").replace({"beam.tracks": 2})
# Both lengths are beyond the sample, so that their difference has none of the fixed cost.
FEWER, MORE = 4, 12
BUSY_EVENTS = 5000


def analyse(*files):
    return hp.jobs.analyse(files, SETUP, executor=ONE)


def main():
    warnings.simplefilter("ignore", hp.AnalysisWarning)
    with tempfile.TemporaryDirectory() as folder:
        runs = [Path(folder, f"{seed}.root") for seed in range(MORE)]
        for seed, run in enumerate(runs):
            hp.jobs.simulate(SETUP, EVENTS, run, seed=seed)
        hits, one, fewer, more = race(
            lambda: read(runs[0], "hit_*"),
            lambda: analyse(runs[0]),
            lambda: analyse(*runs[:FEWER]),
            lambda: analyse(*runs),
            repeat=2,
        )
        calm, busy = (Path(folder, f"{name}.root") for name in ("calm", "busy"))
        for path, tracks in ((calm, 3), (busy, 30)):
            hp.jobs.simulate(SETUP.replace({"beam.tracks": tracks}), BUSY_EVENTS, path, seed=1)
        few, many = race(lambda: analyse(calm), lambda: analyse(busy), repeat=2)
    show("analyse, further events / uproot's read", (more - fewer) / (MORE - FEWER) / hits, "<= 5")
    show("analyse, 50 000 events / uproot's read", one / hits, "<= 65")
    show("analyse, 30 tracks per event / 3", many / few, "<= 15")


if __name__ == "__main__":
    main()
