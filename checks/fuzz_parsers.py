"""Fuzz our parsers at length: `python checks/fuzz_parsers.py [SECONDS] [TARGET...]`.

Each target of tests/fuzz gets so many seconds of CPU, with a new seed. The check fails if anything
but InputError comes out, or if an input or the whole run takes too much time or memory.
"""

import itertools
import resource
import secrets
import sys
import tempfile
import time
import traceback
from collections import Counter
from pathlib import Path

from hypothesis import HealthCheck, Phase, given, seed, settings

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from fuzz.targets import TARGETS, attempt

# No input has more than a few MB, so anything near these grows faster than its input.
MOST_SECONDS, MOST_MEGABYTES = 5, 1000


def fuzz(name, folder, seconds, first_seed):
    """Print a target's line, and each distinct fault with its shortest input. Return if sound."""
    counts, faults, times = Counter(), {}, []

    def run(damaged):
        start = time.process_time()
        try:
            counts[attempt(name, folder, damaged)] += 1
        except Exception as error:
            place = traceback.extract_tb(error.__traceback__)[-1]
            key = f"{type(error).__name__} at {Path(place.filename).name}:{place.lineno}"
            case = f"{error!s:.150}: {damaged!r}"
            faults[key] = min(faults.get(key, case), case, key=len)
        times.append(time.process_time() - start)

    options = {"max_examples": 500, "deadline": None, "database": None, "phases": [Phase.generate]}
    batch = settings(**options, suppress_health_check=list(HealthCheck))
    end = time.process_time() + seconds
    for number in itertools.takewhile(lambda _: time.process_time() < end, itertools.count()):
        seed(first_seed + number)(batch(given(TARGETS[name][0])(run)))()
    print(
        f"{name:12} {len(times):7} {counts[True]:7} {len(faults):6} {max(times):11.2f}", flush=True
    )
    for key, case in faults.items():
        print(f"    {key}: {case:.700}")
    return not faults and max(times) < MOST_SECONDS


if __name__ == "__main__":
    seconds, *names = sys.argv[1:] or [25]
    print(f"seed {(first_seed := secrets.randbits(32))}")
    print("target        inputs   taken faults slowest [s]")
    with tempfile.TemporaryDirectory() as folder:
        sound = [fuzz(name, Path(folder), float(seconds), first_seed) for name in names or TARGETS]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(f"peak memory {peak:.0f} MB")
    sys.exit(not all(sound) or peak > MOST_MEGABYTES)
