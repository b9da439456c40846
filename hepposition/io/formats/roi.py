"""The region-of-interest text of ROC4Sens, as the 3-Master wrote it: a file for each plane."""

from __future__ import annotations

import dataclasses
import functools
import itertools
import os
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TypeVar

import numpy as np

from hepposition.common.ragged import Array
from hepposition.common.text import Line, encoding_of, lines_of
from hepposition.detector import Sensor, Setup
from hepposition.detector.files.named import check_size
from hepposition.errors import InputError
from hepposition.events import HIT_TYPES, Events
from hepposition.findings import record
from hepposition.io import findings as kinds
from hepposition.io.formats import roi_text as kernels
from hepposition.io.parts import Part, cuts
from hepposition.io.records import Records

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

Item = TypeVar("Item")


class _Text:
    """A text file of any size as one byte for each character, whatever its encoding."""

    def __init__(self, path: Path) -> None:
        self.path = path
        try:
            with path.open("rb") as stream:
                head = stream.read(4)
        except OSError as error:
            raise InputError(f"{path}: cannot read it: {error.strerror}.") from None
        encoding = encoding_of(head)
        width = {"utf-16": 2, "utf-32": 4}.get(encoding[:6], 1)
        order = ">" if head.startswith((b"\0", b"\xfe")) else "<"
        self._unit = np.dtype(f"{order}u{width}")
        self.length = path.stat().st_size // width

    def read(self, start: int, stop: int) -> Array:
        offset = start * self._unit.itemsize
        units = np.fromfile(self.path, self._unit, max(stop - start, 0), offset=offset)
        return units if self._unit.itemsize == 1 else units.clip(max=255).astype(np.uint8)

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
        starts, events = [], 0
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


def recognises(file: str) -> bool:
    """Return whether a file is ROI text."""
    return _Text(Path(file)).body() is not None


def count_events(file: str) -> int:
    """Return the number of events in one plane's file."""
    return sum(map(len, _Text(Path(file)).event_starts()))


def files_of(file: str, setup: Setup) -> list[Path]:
    """Return the file of each plane of the run that `file` belongs to."""
    path, folders = Path(file), setup.input.roi.folders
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


def plan(file: str, setup: Setup, size: int | None) -> list[Part]:
    """Return the parts of a run, of which `file` is any one plane's."""
    texts = [_Text(path) for path in files_of(file, setup)]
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
    if len(set(lengths)) > 1:
        message = (
            f"{file}: the planes differ in their number of events ({', '.join(map(str, lengths))})."
            f" The first {min(lengths)} are read. If a plane missed events before its end, it is "
            "out of step from there on."
        )
        record(kinds.UNEQUAL_LENGTHS(message, entries=list(lengths)))
    sizes = np.diff(cuts(min(lengths), step)).tolist()
    return [Part(file, "roi", n, tuple(ranges)) for n, *ranges in zip(sizes, *edges, strict=False)]


def read(part: Part, setup: Setup) -> Events:
    """Return the events of a part. The planes are matched by the order of their events."""
    dropped, planes, roi = Counter[str](), [], setup.input.roi
    for plane, path in enumerate(files_of(part.file, setup)):
        text, (start, stop) = _Text(path), part.ranges[plane]
        cut, tsunami = (
            _own(setup, key, getattr(roi, key), plane) for key in ("threshold", "tsunami")
        )
        offsets, counts = np.zeros(part.entries + 1, np.int64), np.zeros(len(_COUNTED), np.int64)
        hits = np.empty((part.entries * kernels.MAX_HITS, 3))
        fault, at = kernels.parse(text.read(start, stop), cut, tsunami, offsets, hits, counts)
        if fault:
            line = text.line(start + at)
            comma = ". If it has a decimal comma, write a point" if "," in line.text else ""
            raise line.error(_FAULTS[fault] + comma)
        dropped.update({reason: int(counts[index]) for index, reason in _COUNTED.items()})
        hits = hits[: offsets[-1]]
        col, row = _on_sensor(setup.sensor_of(plane), hits[:, 0], hits[:, 1])
        columns = {"plane": np.full(len(hits), plane), "col": col, "row": row}
        columns["charge"] = _calibrated(setup, plane, hits)
        planes.append(Records(offsets, columns).typed(HIT_TYPES, dropped, "hits"))
    return Events(Records.merge(planes).array(), dropped=dict(+dropped))


def _own(setup: Setup, key: str, values: Sequence[Item], plane: int) -> Item:
    if len(values) not in (1, len(setup.planes)):
        raise InputError(
            f"{setup.name}: input.roi.{key} has {len(values)} values. Give one for each of the "
            f"{len(setup.planes)} planes, or name the run's file in input.roi.alignment."
        )
    return values[plane % len(values)]


def _on_sensor(sensor: Sensor, col: Array, row: Array) -> tuple[Array, Array]:
    """Return the sensor's pixel on the chip's, whose pitch is 50 × 50 µm."""
    short, long = 2 * row + 1 - col % 2, (col + 1) // 2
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
    path, ke = Path(_own(setup, "gain", roi.gain, plane)), _own(setup, "ke", roi.ke, plane)
    if not os.path.isfile(path):  # noqa: PTH113 (pathlib raises for a forbidden folder)
        raise InputError(f"{path}: no such gain file. Name each plane's in input.roi.gain.")
    gain = _read_gain(path, path.stat().st_mtime_ns, path.stat().st_size)
    if warns and (missing := np.isnan(gain).any(axis=2).sum()):
        text = f"{path}: {missing} pixels have no gain, so their hits have no charge."
        record(kinds.GAIN_MISSING(text, plane=plane, pixels=missing))
    _, p1, p2, p3 = gain[hits[:, 0].astype(np.intp), hits[:, 1].astype(np.intp)].T
    with np.errstate(all="ignore"):
        levels = (np.stack([hits[:, 2], np.zeros(len(hits))]) - p3) / p2
        levels = np.where(levels >= 1, 1 - 1e-7, levels)
        signal, zero = -p1 * np.log((1 - levels) / levels)
        return np.asarray(1000 * ke * (signal - zero))


@functools.lru_cache(maxsize=16)
def _read_gain(path: Path, *stamp: int) -> Array:
    """p0 to p3 of each pixel; NaN where the file has none, or a fit that failed."""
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
