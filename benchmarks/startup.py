"""New processes on one core, against `import uproot, awkward, hist`. All times are CPU times.

`resolution` needs the reference files (docs/validation.md). `--warm` leaves out the first runs.
"""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

from timing import race, show

IMPORT = ["-c", "import uproot, awkward, hist"]
LOAD = ["-c", "import hepposition as hp; hp.Setup.load('3master')"]
# pip compiles a package's bytecode when it installs it. Here the first round does.
ENVIRONMENT = {k: v for k, v in os.environ.items() if k != "PYTHONDONTWRITEBYTECODE"}


def run(words, **variables):
    """Run Python, and return what it wrote to standard error."""
    words = [sys.executable, *map(str, words)]
    done = subprocess.run(words, capture_output=True, text=True, env=ENVIRONMENT | variables)
    assert done.returncode == 0, done.stderr
    return done.stderr


def cpu_of_children():
    times = os.times()
    return times.children_user + times.children_system


def commands(folder):
    """Each command's words and goal."""
    simulate = ["simulate", "3master", "--events", 1000, "-o", folder / "run.root", "--overwrite"]
    found = {"simulate, 1000 events": (simulate, None)}
    if reference := os.environ.get("HEPPOSITION_REFERENCE_DATA"):
        setup = Path(__file__).parents[1] / "testbeam" / "fei4-desy.toml"
        words = ["resolution", Path(reference, "fei4-desy", "fei4_rce.root"), "--setup", setup]
        found["resolution, FE-I4"] = words, "<= 4"
    else:
        print("Set HEPPOSITION_REFERENCE_DATA to time `resolution` too.")
    return {name: (["-m", "hepposition", *words], goal) for name, (words, goal) in found.items()}


def first_run(name, words, imported):
    with tempfile.TemporaryDirectory() as cache:
        start = cpu_of_children()
        said = run(words, NUMBA_CACHE_DIR=cache)
        seconds = cpu_of_children() - start
        kernels, versions = (len(list(Path(cache).rglob(f"*.{end}"))) for end in ("nbi", "nbc"))
        assert (said + run(words, NUMBA_CACHE_DIR=cache)).count("is compiling") == 1
    detail = f"{seconds:.0f} s; {kernels} kernels in {versions} versions"
    show(f"first run of {name} / import", seconds / imported, None, detail)


def main():
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    with tempfile.TemporaryDirectory() as folder:
        timed = {"Setup.load": (LOAD, "<= 1.5"), **(jobs := commands(Path(folder)))}
        rivals = [partial(run, words) for words in (IMPORT, *(each[0] for each in timed.values()))]
        imported, *times = race(*rivals, repeat=5, clock=cpu_of_children)
        for (name, (_, goal)), seconds in zip(timed.items(), times, strict=True):
            show(f"{name} / import", seconds / imported, goal, f"{seconds.mean():.2f} s")
        for name, (words, _) in () if "--warm" in sys.argv else jobs.items():
            first_run(name, words, imported.mean())


if __name__ == "__main__":
    main()
