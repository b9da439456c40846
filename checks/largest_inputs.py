"""The CPU time and memory of the costliest inputs that docs/limits.md lets through.

`python checks/largest_inputs.py` reads each in a process of its own, on Linux.
"""

import os
import resource
import sys
import tempfile
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from fuzz import targets

from hepposition.detector.files.named import MAX_MASKED, MAX_SETUP_BYTES, MAX_TABLE_BYTES
from hepposition.detector.files.toml import MAX_ITEMS, MAX_KEYS
from hepposition.io.formats.roi import MAX_GAIN_BYTES, MAX_LINE

MOST_SECONDS, MOST_MEGABYTES = 20, 1000
TOML = 'base = "3master"\n'
DEVICE = "[a]\nnumber_of_pixels = 9 9\npixel_pitch = 1 1\n"
# The target, its size, its start, what fills it with # for a counter, and its end.
CASES = {
    "a set-up of 60 MB": ("setup", 60e6, TOML, "k# = 1\n", ""),
    "a key of 50 000 parts": ("setup", 100_000, TOML, "a.", "a = 1"),
    "a set-up of tables": ("setup", 21 * MAX_KEYS, TOML, "[#.a.a.a.a.a.a.a]\n", ""),
    "a set-up of bad values": ("setup", 2 * MAX_ITEMS, TOML + "[[planes]]\nmask = [", "1,", "]"),
    "a set-up of pixels": ("setup", 3 * MAX_ITEMS, TOML + "[[planes]]\nmask = [", "[1,1],", "]"),
    "a set-up of quotes": ("setup", MAX_SETUP_BYTES, TOML, '"\\', ""),
    "a mask of columns": ("mask", 4 * MAX_MASKED, "", "c 1\n", ""),
    "a geometry of keys": ("geometry", MAX_TABLE_BYTES, DEVICE, "k#=1\n", ""),
    "a geometry of devices": ("geometry", MAX_TABLE_BYTES, "", DEVICE.replace("[a", "[#"), ""),
    "an alignment of tags": ("alignment", MAX_TABLE_BYTES, "alignxA 0\n", "k#\n", ""),
    "a field table of blanks": ("field-table", MAX_TABLE_BYTES, "1", " ", "x"),
    "a field table of brackets": ("field-table", MAX_TABLE_BYTES, "x", "(", "\n0 1"),
    "a spectrum of rows": ("spectrum", MAX_TABLE_BYTES, "START\n", "1 # 1\n", ""),
    "a gain file of rows": ("gain", MAX_GAIN_BYTES, "", "1\n", ""),
    "ROI text of one line": ("roi-text", MAX_LINE, "START\n1 F 0\n", "1 1 1 ", "\n"),
}


def text_of(size, start, piece, end):
    text, room = bytearray(start.encode()), size - len(end) - 100
    while len(text) < room and "#" in piece:
        text += piece.replace("#", str(len(text))).encode()
    return bytes(text) + piece.encode() * max(int(room - len(text)) // len(piece), 0) + end.encode()


if __name__ == "__main__":
    sound, targets.survives_its_text = True, lambda _: None  # reading alone is measured
    print("input                        outcome  CPU [s]  peak [MB]")
    for title, (name, *parts) in CASES.items():
        with tempfile.TemporaryDirectory() as folder:
            data = text_of(*parts)
            if not (child := os.fork()):
                resource.setrlimit(resource.RLIMIT_CPU, (MOST_SECONDS, MOST_SECONDS))
                sys.exit(2 + targets.attempt(name, Path(folder), data))
            _, status, used = os.wait4(child, 0)
        outcome = {2: "refused", 3: "read"}.get(os.waitstatus_to_exitcode(status), "FAULT")
        seconds, peak = used.ru_utime + used.ru_stime, used.ru_maxrss / 1024
        print(f"{title:28} {outcome:8} {seconds:7.1f} {peak:10.0f}", flush=True)
        sound &= outcome != "FAULT" and peak < MOST_MEGABYTES
    sys.exit(not sound)
