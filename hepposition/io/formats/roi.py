"""The region-of-interest text of ROC4Sens, as the 3-Master wrote it: a file for each plane."""

from __future__ import annotations

import dataclasses
import itertools
import os
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TypeVar

import numpy as np

from hepposition.common.ragged import Array
from hepposition.common.text import Line, lines_of
from hepposition.detector import Sensor, Setup
from hepposition.detector.files.named import check_size
from hepposition.detector.source import Roi
from hepposition.errors import InputError
from hepposition.events import HIT_TYPES, Events
from hepposition.findings import record
from hepposition.io import findings as kinds
from hepposition.io.checks import check_equal_lengths
from hepposition.io.files import cached_per_file
from hepposition.io.formats import roi_text as kernels
from hepposition.io.parts import Part, cuts
from hepposition.io.pixel_response import PixelResponse
from hepposition.io.reader import FileDescription, InputFile, Reader
from hepposition.io.records import Records
from hepposition.io.text_file import TextFile

# An event takes about a hundred times the memory as text that it takes as hits.
PART_EVENTS = 10_000
# In bytes. A full chip takes 0.4 MB on one line, and a header a few kB.
MAX_LINE = 2**22
MAX_HEADER = 2**20
# A part of longer events has fewer of them. A gain file has 24 800 lines of about 60 characters.
PART_BYTES = 2**27
MAX_GAIN_BYTES = 2**22

_START = re.compile(rb"(?:^|[\r\n])[ \t\xef\xbb\xbf\xff]*START[ \t]*(?=[\r\n]|\Z)", re.I)
_FIRST_EVENT = re.compile(rb"\s*(\d+\s+[a-z]\s|\Z)", re.I)
_GAIN_COLUMNS = "col row p0 p1 p2 p3"
# The lines above the first such row are titles.
_GAIN_ROW = re.compile(r'"?[-+]?\d')
# The share U of the gain curve's range, and the curve's inverse v without p0, for a pulse height.
_LEVEL = "where(({0} - p3) / p2 >= 1, 1 - 1e-7, ({0} - p3) / p2)"
_INVERSE = f"(-p1 * log((1 - {_LEVEL}) / {_LEVEL}))"
_GAIN_CURVE = f"{_INVERSE.format('charge')} - {_INVERSE.format(0)}"
_COUNTED = {
    kernels.TOO_MANY_PIXELS: f"ROI events with {kernels.MAX_PIXELS} or more pixels",
    kernels.TOO_MANY_HITS: f"ROI events with over {kernels.MAX_HITS} hits",
    kernels.OFF_CHIP: "ROI events with a pixel outside the chip",
    kernels.CUT_OFF: "ROI events whose pixels are missing or cut off",
}
_FAULTS = {
    kernels.BAD_HEADER: "expected an event's number and its flag F, E or A",
    kernels.BAD_NUMBER: "expected triples of a whole column, a whole row and a pulse height",
    kernels.BAD_TRIPLES: "the numbers are no whole triples of column, row and pulse height",
}
_STARTING_SETUP = """\
# Check each line marked GUESS. ROI text says nothing of the sensor, the beam or the alignment.
base = "3master"  # GUESS

[beam]
momentum = "4.44 GeV"  # PLACEHOLDER

# Commands warn of each key that still has the value listed here.
[input.unchecked]
"beam.momentum" = 4.44
"""

Item = TypeVar("Item")


class RoiReader(Reader):
    """Reads a run from the files of all its planes, of which any one may be given."""

    name = "roi"

    def recognises(self, file: InputFile) -> bool:
        """Return whether the file has events after a line START."""
        return not file.is_root and _is_roi_text(file.name)

    def run_files(self, file: InputFile, setup: Setup) -> list[str]:
        """Return the file of each plane."""
        return [str(path) for path in files_of(file.name, setup)]

    def used_keys(self, file: InputFile, setup: Setup) -> list[str]:
        """Return the keys of `[input.roi]`."""
        return [f"roi.{key}" for key in Roi.model_fields]

    def plan(self, file: InputFile, setup: Setup, size: int | None) -> list[Part]:
        """Check the set-up and the gain files, and return the parts of the whole run."""
        texts = [_RoiFile(path) for path in files_of(file.name, setup)]
        for plane in range(len(texts)):
            _calibrated(setup, plane, np.zeros((0, 3)), warns=True)
            _on_sensor(setup.sensor_of(plane), np.zeros(0), np.zeros(0))
        step = size or PART_EVENTS
        while True:
            edges, lengths = zip(*(text.ranges(step) for text in texts), strict=True)
            longest = max(stop - start for ranges in edges for start, stop in ranges)
            if longest <= PART_BYTES or step == 1:
                break
            step = max(step * PART_BYTES // (2 * longest), 1)
        record(*check_equal_lengths(file.name, "events", lengths))
        sizes = np.diff(cuts(min(lengths), step)).tolist()
        return [
            Part(file.name, self.name, n, tuple(ranges))
            for n, *ranges in zip(sizes, *edges, strict=False)
        ]

    def read(self, file: InputFile, part: Part, setup: Setup, *, truth: bool) -> Events:
        """Return the events of a part. The planes are matched by the order of their events."""
        dropped = Counter[str]()
        paths = files_of(file.name, setup)
        hits = [_read_plane(path, plane, part, setup, dropped) for plane, path in enumerate(paths)]
        return Events(Records.merge(hits).array(), dropped=dict(+dropped))

    def describe(self, file: InputFile) -> FileDescription:
        """Count the events of this plane, and give the 3-Master's set-up."""
        advice = (
            "ROI text of one plane. The other planes' files are read from the folders beside it."
        )
        events = sum(map(len, _RoiFile(file.name).event_starts()))
        return FileDescription(self.name, advice, events, setup=_STARTING_SETUP)


class _RoiFile(TextFile):
    """The ROI text of one plane."""

    def read(self, start: int, stop: int) -> Array:
        """Return one byte for each character, whatever the encoding."""
        units = self.units(start, stop)
        return units if units.itemsize == 1 else units.clip(max=255).astype(np.uint8)

    def body(self) -> int | None:
        """Return where the events start, if this is ROI text."""
        head = self.read(0, MAX_HEADER).tobytes()
        match = _START.search(head)
        return match.end() if match and _FIRST_EVENT.match(head, match.end()) else None

    def event_starts(self) -> Iterator[Array]:
        """Yield where each event starts, block by block."""
        if (at := self.body()) is None:
            raise InputError(f"{self.path}: no line START is followed by events. Give ROI text.")
        while at < self.length:
            block = self.read(at, at + MAX_LINE)
            if at + len(block) < self.length:
                whole = max(map(block.tobytes().rfind, (b"\n", b"\r"))) + 1
                if whole == 0:
                    raise self.line(at).error(f"a line may have {MAX_LINE >> 20} MiB")
                block = block[:whole]
            yield at + kernels.event_starts(block)
            at += len(block)

    def ranges(self, step: int) -> tuple[list[tuple[int, int]], int]:
        """Return the start and stop of each `step` events, and the number of events."""
        starts = []
        events = 0
        for block in self.event_starts():
            starts += block[-events % step :: step].tolist()
            events += len(block)
        return list(itertools.pairwise([self.body() or 0, *starts[1:], self.length])), events

    def line(self, at: int) -> Line:
        """Return the line that starts here."""
        blocks = (self.read(start, min(start + MAX_LINE, at)) for start in range(0, at, MAX_LINE))
        breaks = np.sum([[(b == end).sum() for end in b"\n\r"] for b in blocks], axis=0)
        text = self.read(at, at + 10_000).tobytes().decode("latin-1")
        return Line(self.path, int(np.max(breaks)) + 1, re.split(r"[\r\n]", text)[0])


@cached_per_file
def _is_roi_text(file: str) -> bool:
    return _RoiFile(file).body() is not None


def files_of(file: str, setup: Setup) -> list[Path]:
    """Return the file of each plane of the run that `file` belongs to."""
    path = Path(file)
    folders = setup.input.roi.folders
    if len(setup.planes) == 1:
        return [path]
    if len(folders) != len(setup.planes):
        raise InputError(
            f"{setup.name}: input.roi.folders must name one folder for each of the "
            f"{len(setup.planes)} planes."
        )
    if path.parent.name.lower() not in map(str.lower, folders):
        raise InputError(
            f"{file}: ROI text is read from one folder for each plane ({', '.join(folders)}), "
            f"but this one is in '{path.parent.name}'. Move it, or set input.roi.folders."
        )
    return [_in_any_case(_in_any_case(path.parent.parent / f) / path.name) for f in folders]


def _in_any_case(path: Path) -> Path:
    if path.exists():
        return path
    for other in sorted(path.parent.iterdir()) if path.parent.is_dir() else ():
        if other.name.lower() == path.name.lower():
            return other
    raise InputError(f"{path}: this is missing, and a run needs the ROI text of every plane.")


def _read_plane(path: Path, plane: int, part: Part, setup: Setup, dropped: Counter[str]) -> Records:
    """Return one plane's hits in a part, and count what is left out."""
    text = _RoiFile(path)
    start, stop = part.ranges[plane]
    threshold = _own(setup, "threshold", setup.input.roi.threshold, plane)
    tsunami = _own(setup, "tsunami", setup.input.roi.tsunami, plane)
    offsets = np.zeros(part.entries + 1, np.int64)
    counts = np.zeros(len(_COUNTED), np.int64)
    hits = np.empty((part.entries * kernels.MAX_HITS, 3))
    fault, at = kernels.parse(text.read(start, stop), threshold, tsunami, offsets, hits, counts)
    if fault:
        line = text.line(start + at)
        comma = ". If it has a decimal comma, write a point" if "," in line.text else ""
        raise line.error(_FAULTS[fault] + comma)
    dropped.update({reason: int(counts[index]) for index, reason in _COUNTED.items()})
    hits = hits[: offsets[-1]]
    col, row = _on_sensor(setup.sensor_of(plane), hits[:, 0], hits[:, 1])
    columns = {"plane": np.full(len(hits), plane), "col": col, "row": row}
    columns["charge"] = _calibrated(setup, plane, hits)
    return Records(offsets, columns).typed(HIT_TYPES, dropped, "hits")


def _own(setup: Setup, key: str, values: Sequence[Item], plane: int) -> Item:
    if len(values) not in (1, len(setup.planes)):
        raise InputError(
            f"{setup.name}: input.roi.{key} has {len(values)} values. Give one for each of the "
            f"{len(setup.planes)} planes, or name the run's file in input.roi.alignment."
        )
    return values[plane % len(values)]


def _on_sensor(sensor: Sensor, col: Array, row: Array) -> tuple[Array, Array]:
    """Return the sensor's pixel on the chip's, whose pitch is 50 × 50 µm."""
    short = 2 * row + 1 - col % 2
    long = (col + 1) // 2
    layouts = {(50.0, 50.0): (col, row), (25.0, 100.0): (short, long), (100.0, 25.0): (long, short)}
    if sensor.pitch not in layouts:
        raise InputError(
            "ROI text comes from sensors of 25 × 100 or 50 × 50 µm, but the set-up has "
            f"{sensor.pitch_x:g} × {sensor.pitch_y:g} µm. Fix sensor.pitch_x and sensor.pitch_y."
        )
    return layouts[sensor.pitch]


def _calibrated(setup: Setup, plane: int, hits: Array, *, warns: bool = False) -> Array:
    """Return the hits' weights: dph, or 1000 · ke · (v(dph) − v(0)) electrons.

    v = p0 − p1 · ln((1 − U) / U) inverts the gain curve, with U = (dph − p3) / p2 held below 1.
    """
    roi = setup.input.roi
    if roi.weight == "pulse_height":
        return hits[:, 2]
    path = Path(_own(setup, "gain", roi.gain, plane))
    ke = _own(setup, "ke", roi.ke, plane)
    if not os.path.isfile(path):  # noqa: PTH113 (pathlib raises for a forbidden folder)
        raise InputError(f"{path}: no such gain file. Name each plane's in input.roi.gain.")
    gain = _read_gain(str(path))
    if warns and (missing := np.isnan(gain).any(axis=2).sum()):
        text = f"{path}: {missing} pixels have no gain, so their hits have no charge."
        record(kinds.GAIN_MISSING(text, plane=plane, pixels=missing))
    constants = {f"p{index}": gain[:, :, index] for index in range(1, 4)}
    response = PixelResponse("input.roi.gain", _GAIN_CURVE, constants, 1000 * ke)
    return response.electrons(hits[:, 0].astype(np.intp), hits[:, 1].astype(np.intp), hits[:, 2])


@cached_per_file
def _read_gain(file: str) -> Array:
    """Return p0 to p3 of each pixel; NaN where the file has none, or a fit that failed."""
    path = Path(file)
    gain = np.full((kernels.COLUMNS, kernels.ROWS, 4), np.nan)
    check_size(path, "gain file", MAX_GAIN_BYTES)
    lines = lines_of(path, "gain file")
    for title in itertools.takewhile(lambda line: not _GAIN_ROW.match(line.text), lines):
        if re.search(r"\brow.{0,20}\bcol", title.text, re.I):
            raise title.error(f"the columns must be in this order: {_GAIN_COLUMNS}")
    for line in itertools.dropwhile(lambda line: not _GAIN_ROW.match(line.text), lines):
        text = line.text.replace('"', " ").replace(";", " ").strip(", ")
        # Commas part the numbers only where nothing else does, and are else decimal commas.
        text = text if re.search(r"[^,\s]\s++[^,\s]", text) else text.replace(",", " ")
        if not text.strip() or re.search(r"\s[-+]?(nan|inf)\b", text, re.I):
            continue
        col, row, *curve = dataclasses.replace(line, text=text).numbers(_GAIN_COLUMNS, 6)
        if col % 1 or row % 1 or not (0 <= col < kernels.COLUMNS and 0 <= row < kernels.ROWS):
            raise line.error(f"the chip has {kernels.COLUMNS} columns and {kernels.ROWS} rows")
        gain[int(col), int(row)] = curve
    if np.isnan(gain).all():
        raise InputError(f"{path}: no line holds {_GAIN_COLUMNS}. Give a gain file.")
    return gain
