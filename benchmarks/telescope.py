"""The command `analyse` on one core, in CPU time, against uproot's read of the hits.

It takes copies of the reference run `toy-telescope` (docs/validation.md) and its nominal layout.
"""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import awkward as ak
import numpy as np
import uproot
from timing import show

# Both lengths are beyond the sample, so that their difference has none of the fixed cost.
FEWER, MORE = 2, 20
ROUNDS = 3
BUSY_EVENTS, CALM_TRACKS = 20_000, 3
# Each of these runs has one to two million hits, so that two copies fill the sample.
CLEAN_EVENTS = 80_000
CROWDED_EVENTS = 2000


def command(*words):
    """CPU seconds and peak memory of one command."""
    arguments = [sys.executable, "-m", "hepposition", *map(str, words)]
    process = subprocess.Popen(arguments, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        sys.exit(f"{words} failed")
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss


def read(paths):
    """The median CPU seconds in which uproot reads the hits of one of these files."""
    seconds = []
    for path in paths:
        start = time.process_time()
        with uproot.open(path) as file:
            file["events"].arrays(filter_name="hit_*")
        seconds.append(time.process_time() - start)
    return np.median(seconds)


def toy_run(folder, toy):
    copies = [shutil.copy(toy / "hits.root", folder / f"{number}.root") for number in range(MORE)]
    options = "--setup", toy / "nominal.geo", "--set", "beam.momentum=5", "--workers", 1
    command("analyse", copies[0], *options)
    lengths, reads, rounds = (1, FEWER, 10, MORE), [], []
    for _ in range(ROUNDS):
        reads.append(read(copies[:7]))
        rounds.append([command("analyse", *copies[:length], *options) for length in lengths])
    (one, fewer, ten, more), memory = np.transpose(rounds)
    further = (more - fewer) / (MORE - FEWER)
    show("analyse, further events / read", further / reads, "<= 4", f"{np.median(further):.2f} s")
    show("analyse, whole job with start-up / read", one / reads, "<= 65", f"{np.median(one):.1f} s")
    show("analyse, time of 10 copies / 1", ten / one, "<= 11")
    show("analyse, memory of 10 copies / 1", memory[2] / memory[0], "<= 1.2")
    show("analyse, memory of 20 copies / 2", memory[3] / memory[1], "<= 1.2")


def busy_events(folder):
    runs = [folder / "calm.root", folder / "busy.root"]
    for path, tracks in zip(runs, (CALM_TRACKS, 10 * CALM_TRACKS), strict=True):
        words = "--set", f"beam.tracks={tracks}", "--events", BUSY_EVENTS, "-o", path
        command("simulate", "telescope", *words)
    command("analyse", runs[0])
    # Further copies leave out start-up and the sample, which would flatter the ratio.
    calm, busy = (
        [shutil.copy(run, run.with_suffix(f".{number}.root")) for number in range(copies)]
        for run, copies in zip(runs, (32, 4), strict=True)
    )
    further = []
    for copies in (calm, busy):
        fewer, more = (
            command("analyse", *some, "--workers", 1)[0]
            for some in (copies[: len(copies) // 4], copies)
        )
        further.append((more - fewer) / (len(copies) * 3 / 4))
    show("analyse, further events with 30 tracks / with 3", further[1] / further[0], "<= 15")


def crowded_events(folder):
    """The time per hit with many noise hits or many tracks, against that of a clean run."""
    pixels = 1152 * 576
    kinds = {
        "clean": (CLEAN_EVENTS, "beam.tracks=1"),
        "100 noise hits a plane": (CROWDED_EVENTS, f"readout.noise_hits={100 / pixels}"),
        "50 tracks": (CROWDED_EVENTS, "beam.tracks=50"),
    }
    whole, further = {}, {}
    for number, (kind, (events, key)) in enumerate(kinds.items()):
        run = folder / f"crowded{number}.root"
        command("simulate", "telescope", "--set", key, "--events", events, "-o", run)
        with uproot.open(run) as file:
            hits = ak.count(file["events"]["hit_plane"].array())
        copies = [shutil.copy(run, run.with_suffix(f".{copy}.root")) for copy in range(8)]
        command("analyse", run)
        fewer, more = (
            command("analyse", *some, "--workers", 1)[0] for some in (copies[:2], copies)
        )
        whole[kind] = fewer / (2 * hits)
        further[kind] = (more - fewer) / (6 * hits)
    for kind in list(kinds)[1:]:
        for name, times in (("job", whole), ("further events", further)):
            detail = f"{1e6 * times[kind]:.2f} µs"
            show(f"{name} per hit, {kind} / clean", times[kind] / times["clean"], "<= 3", detail)


def main():
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    with tempfile.TemporaryDirectory() as folder:
        if reference := os.environ.get("HEPPOSITION_REFERENCE_DATA"):
            toy_run(Path(folder), Path(reference, "toy-telescope"))
        else:
            print("Set HEPPOSITION_REFERENCE_DATA to time `analyse` on the toy run.")
        busy_events(Path(folder))
        crowded_events(Path(folder))


if __name__ == "__main__":
    main()
