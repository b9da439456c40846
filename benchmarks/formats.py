"""Peak memory and CPU time of `convert` on each table format, at 2.1 and at 21 million rows.

For EUDAQ2 there is also the CPU time of `read` and `analyse`, against that on our ntuple.
Name some formats as arguments to run only those.
"""

import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

from timing import race, show

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import eudaq_files

ROWS = 2_100_000
ROWS_PER_EVENT = 6
# Raw events are slow to write in Python, so a file repeats so many of them.
RAW_EVENTS = 10_000
RAW_COPIES = 10


def table(rows, order):
    """Hits of three planes, two in each plane and event."""
    import numpy as np

    rng, index = np.random.default_rng(1), np.arange(rows)
    columns = {"event": index // ROWS_PER_EVENT, "plane": (index // 2 % 3).astype(np.int16)}
    for name, size in (("col", 320), ("row", 78), ("charge", 20_000)):
        columns[name] = rng.integers(1, size, rows, dtype=np.int32)
    keys = {
        "sorted by plane": lambda: columns["plane"],
        "late hits": lambda: columns["event"] + 8 * (columns["charge"] < 3000),
        "shuffled": lambda: rng.permutation(rows),
    }
    chosen = np.argsort(keys[order](), kind="stable") if order else slice(None)
    return {name: column[chosen] for name, column in columns.items()}


def write_root(columns, folder):
    import uproot

    with uproot.recreate(folder / "run", compression=uproot.ZSTD(1)) as file:
        tree = file.mktree("hits", {name: column.dtype for name, column in columns.items()})
        for start in range(0, len(columns["event"]), 100_000):
            tree.extend({name: each[start : start + 100_000] for name, each in columns.items()})


def write_parquet(columns, folder):
    """In a single row group, which is the worst case."""
    import pyarrow.parquet

    rows = len(columns["event"])
    pyarrow.parquet.write_table(pyarrow.table(columns), folder / "run", row_group_size=rows)


def write_csv(columns, folder):
    import pyarrow.csv

    pyarrow.csv.write_csv(pyarrow.table(columns), folder / "run")


def write_hdf5(columns, folder, name="run"):
    import h5py
    import hdf5plugin
    import numpy as np

    with h5py.File(folder / name, "w") as file:
        rows = np.rec.fromarrays(list(columns.values()), names=list(columns))
        file.create_dataset("Hits", data=rows, chunks=(20_000,), compression=hdf5plugin.Blosc())


def write_silab(columns, folder):
    names = {"event_number": "event", "frame": "plane", "column": "col", "row": "row"}
    for plane in range(3):
        own = columns["plane"] == plane
        fields = {new: columns[old][own] for new, old in (names | {"charge": "charge"}).items()}
        write_hdf5(fields, folder, f"run_dut{plane}")


def write_eudaq(columns, folder):
    import numpy as np

    rows = RAW_EVENTS * ROWS_PER_EVENT
    pixels = np.column_stack([columns["col"][:rows], columns["row"][:rows]])
    events = enumerate(pixels.reshape(RAW_EVENTS, 3, -1, 2).tolist())
    data = b"".join(eudaq_files.adenium(number, planes) for number, planes in events)
    (folder / "run").write_bytes(data * (len(columns["event"]) // rows))


def race_eudaq(folder):
    """Six simulated Mimosa26 planes and a TLU, as an EUDAQ2 file and as our ntuple."""
    import hepposition as hp

    setup = hp.Setup.load("telescope")
    setup = setup.replace({"planes": [p for p in setup.planes if p.role == "telescope"]})
    events = []
    for number, hits in enumerate(hp.simulate(setup, RAW_EVENTS, seed=1).hits.tolist()):
        planes = [[(h["col"], h["row"]) for h in hits if h["plane"] == p] for p in range(6)]
        telescope = eudaq_files.mimosa(number, planes, pivot=number % 9216)
        events.append(eudaq_files.packet(number, eudaq_files.tlu(number), telescope))
    raw = folder / "run.raw"
    raw.write_bytes(b"".join(events) * RAW_COPIES)
    converted = hp.jobs.convert(raw, folder / "run.root", setup)
    ntuple = Path(converted.output)
    executor = hp.jobs.Executor(workers=1)

    def read(file):
        # A new date makes the file be indexed again, as it is in a new process.
        file.touch()
        hp.read(file, setup, executor=executor)

    def analyse(file):
        file.touch()
        hp.jobs.analyse(file, setup, estimator="cog", executor=executor)

    for job, target in ((read, None), (analyse, "<= 2")):
        times = race(partial(job, raw), partial(job, ntuple), clock=time.process_time)
        detail = f"{converted.to_dict()['hits'] / times[0].min() / 1e6:.1f} million hits/s"
        show(
            f"EUDAQ2: {job.__name__} / the same on our ntuple", times[0] / times[1], target, detail
        )


FORMATS = {
    "ROOT": (write_root, None),
    "Parquet": (write_parquet, None),
    "HDF5": (write_hdf5, None),
    "SiLab": (write_silab, None),
    "CSV": (write_csv, None),
    "EUDAQ2": (write_eudaq, None),
    "ROOT, late hits": (write_root, "late hits"),
    "Parquet, sorted by plane": (write_parquet, "sorted by plane"),
    "HDF5, shuffled": (write_hdf5, "shuffled"),
}


def write(name, rows, folder):
    writer, order = FORMATS[name]
    writer(table(rows, order), Path(folder))


def measure(name, rows):
    """CPU seconds and peak MB of converting so many rows on one thread."""
    with tempfile.TemporaryDirectory() as folder:
        # In a process of its own: a child's peak memory starts at its parent's.
        writing = multiprocessing.Process(target=write, args=(name, rows, folder))
        writing.start()
        writing.join()
        words = "convert", "run*", "--setup", "3master", "-o", "out.root", "--workers", "1"
        quiet = dict.fromkeys(("stdout", "stderr"), subprocess.DEVNULL)
        process = subprocess.Popen(
            [sys.executable, "-m", "hepposition", *words], cwd=folder, **quiet
        )
        _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if writing.exitcode or process.returncode:
        sys.exit(f"{name} failed")
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / (
        1e6 if sys.platform == "darwin" else 1e3
    )


if __name__ == "__main__":
    for name in sys.argv[1:] or FORMATS:
        (_, memory), (seconds, more_memory) = measure(name, ROWS), measure(name, 10 * ROWS)
        detail = f"{more_memory:.0f} MB, {seconds:.0f} s of CPU"
        show(f"{name}: memory at 10 times the rows", more_memory / memory, "<= 1.2", detail)
    # This comes last, as it raises the peak memory of all later child processes.
    if "EUDAQ2" in (sys.argv[1:] or FORMATS):
        with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings(action="ignore"):
            race_eudaq(Path(scratch))
