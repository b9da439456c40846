"""Any tables of hits or clusters, and of another program's tracks, as `[input]` describes them."""

from __future__ import annotations

import functools
import itertools
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager

import numpy as np

from hepposition.common.ragged import Array
from hepposition.detector import Setup
from hepposition.detector.setup import plane_label
from hepposition.detector.source import InputSection
from hepposition.errors import InputError
from hepposition.events import Events
from hepposition.findings import record
from hepposition.io import findings as kinds
from hepposition.io.nested import Nested, ShapeError, broadcast
from hepposition.io.parts import PART_EVENTS, PART_HITS, Part, cuts
from hepposition.io.records import Records
from hepposition.io.table import SAMPLE_ENTRIES, FileTables
from hepposition.io.tables import streams
from hepposition.io.tables.assembly import assemble
from hepposition.io.tables.building import consecutive
from hepposition.io.tables.building import keys as limits
from hepposition.io.tables.building.by_number import (
    Planner,
    Window,
    restart_finding,
    short_table_finding,
)
from hepposition.io.tables.building.keys import EventKeys, coding_of
from hepposition.io.tables.building.survey import WHOLE_TABLE, survey
from hepposition.io.tables.expression import Expression
from hepposition.io.tables.streams import Stream


class TableReader:
    """Reads the tables of one input. Making one checks that they have all that `source` names."""

    def __init__(self, tables: FileTables, setup: Setup, source: InputSection) -> None:
        self._file, self._setup, self._source = tables.name, setup, source
        if source.tree is None and len(tables.trees) != 1:
            listed = ", ".join(tables.trees) or "no tree"
            raise InputError(f"{tables.name}: set input.tree. The file has {listed}.")
        self._all, only = tables, "".join(tables.trees[:1])
        with named_setup(setup):
            self._streams = streams.hit_streams(source, setup, only)
            event = [streams.parsed(text, "event", source.tables) for text in source.event]
        self._labels = streams.labels_of(source, setup)
        self._check(self._streams, event)
        if source.track_x or source.track_y:
            self._streams += self._track_streams(only)
            self._check(self._streams, event)
        self._keys = [self._event_keys(name, event) for name in self._tables] if event else []

    def _check(self, found: Sequence[Stream], event: Sequence[Expression]) -> None:
        self._tables = {stream.tree: self._all.tree(stream.tree) for stream in found}
        for name, table in self._tables.items():
            used = [each for s in found if s.tree == name for each in s.columns.values()]
            table.require({branch: str(e) for e in (*used, *event) for branch in e.branches})

    def _track_streams(self, only: str) -> list[Stream]:
        """Return the streams of tracks. Those that stand beside hits take the hits' planes."""
        source, plane = self._source, self._source.track_plane
        if plane is None and source.plane is not None and source.track_tree is None:
            with named_setup(self._setup):
                beside = streams.track_streams(source, self._setup, only, source.plane)
            self._check(beside, [])
            name, columns = beside[0].tree, beside[0].columns
            sample = min(self._tables[name].entries, SAMPLE_ENTRIES)
            branches = self._read(name, beside[0].branches, 0, sample, beside)
            with self._explained():
                planes, *own = (columns[key](branches).levels for key in ("plane", "x", "y"))
            places = max(own, key=len)
            if len(planes) == len(places) and all(map(np.array_equal, planes, places)):
                return beside
        with named_setup(self._setup):
            return streams.track_streams(source, self._setup, only, plane)

    def _event_keys(self, name: str, event: Sequence[Expression]) -> EventKeys:
        own = [stream for stream in self._streams if stream.tree == name]
        own = [stream for stream in own if stream.content != "tracks"] or own
        plane = own[0].columns.get("plane")
        values = list(dict.fromkeys(value for stream in own for value in stream.planes))
        fields = [e for k, e in own[0].columns.items() if k not in ("plane", "keep") and e.branches]
        read = functools.partial(self._read, name)
        return EventKeys(self._tables[name], event, read, plane, values, fields)

    def _read(
        self,
        table: str,
        names: Sequence[str],
        start: int,
        stop: int,
        users: Sequence[Stream] | None = None,
    ) -> dict[str, Nested]:
        """Read some columns. A plane's name becomes the number that stands for that plane."""
        planes = [s for s in users or self._streams if s.tree == table and "plane" in s.columns]
        text = {name for stream in planes for name in stream.columns["plane"].branches}
        columns = self._tables[table].read_all(names, start, stop, text)
        has_words = any(value >= streams.FIRST_LABEL for s in planes for value in s.planes)
        for name in text & columns.keys():
            if (values := columns[name].values).dtype.kind == "U":
                words, places = np.unique(values, return_inverse=True)
                numbers = np.array([self._number_for(word) for word in words.tolist()])
                columns[name] = Nested(numbers[places], columns[name].levels)
            elif has_words and len(values):
                raise InputError(
                    f"{self._setup.name}: input.plane gives numbers, so input.plane_values must "
                    "list numbers."
                )
        return columns

    def _number_for(self, word: str) -> float:
        word = word.strip().casefold()
        return float(self._labels.get(word, int(word) if word.isdecimal() else np.nan))

    def plan(
        self,
        format: str,
        size: int | None,
        *,
        files: Sequence[str] = (),
        counts_from_zero: bool = False,
    ) -> list[Part]:
        """Return parts of `size` entries, or of a size that bounds memory.

        `files` are those of the planes, if each has its own. With `counts_from_zero`, the event
        number counts every trigger, so that events with no row can be restored.
        """
        part = functools.partial(
            Part, files[0] if files else self._file, format, files=tuple(files)
        )
        lengths = {name: table.entries for name, table in self._tables.items()}
        with self._explained():
            self._check_conditions()
            step = size or self._step()
            planner, numbered = (
                self._planner(step, counts_from_zero) if self._keys else (None, False)
            )
            if planner is not None:
                cut = bool(files) if (given := self._source.common_events) is None else given
                windows = planner.windows(cut=cut, dense=counts_from_zero)
                return [part(window.entries, (), window=window) for window in windows]
        if len(set(lengths.values())) > 1:
            listed = ", ".join(f"{name} {length}" for name, length in lengths.items())
            text = (
                f"{self._file}: the planes differ in their number of entries ({listed}). "
                f"The first {min(lengths.values())} are read. If a plane missed events "
                "before its end, it is out of step from there on."
            )
            record(kinds.UNEQUAL_LENGTHS(text, entries=list(lengths.values())))
        table = self._tables[name := min(lengths, key=lengths.__getitem__)]
        branches = [b for stream in self._streams if stream.tree == name for b in stream.branches]
        borders = [] if size else [table.borders(branches), table.borders(branches[:1])]
        return [
            part(stop - start, ((start, stop),) * len(lengths), numbered=numbered)
            for start, stop in itertools.pairwise(cuts(table.entries, step, borders))
        ]

    def _step(self) -> int:
        numbers = {
            s.origin: max(map(self._tables[s.tree].density, s.branches), default=1)
            for s in self._streams
        }
        step = int(PART_HITS / max(sum(numbers.values()), 1))
        # Entries that are split or joined hold an unknown number of events, of some hits each.
        return max(1, step // 2 if self._keys else min(step, PART_EVENTS))

    def _check_conditions(self) -> None:
        """Say so if a position is true or false, where the sensor has more than two pixels."""
        for stream, key in itertools.product(self._streams, streams.POSITIONS):
            if (expression := stream.columns.get(key)) is None or not expression.branches:
                continue
            table = self._tables[stream.tree]
            if "bool" not in table.types().get(expression.text, "bool"):
                continue  # A plain branch of numbers need not be read.
            sample = min(table.entries, 1)
            value = expression(self._read(stream.tree, expression.branches, 0, sample)).values
            sensors = map(self._setup.sensor_of, stream.planes.values())
            pixels = max(sensor.shape[key in ("row", "y")] for sensor in sensors)
            if value.dtype == bool and pixels > 2:
                text = (
                    f"{self._setup.name}: {expression} is a condition, so every position is 0 or "
                    "1 and the result means nothing. Give the condition as input.keep."
                )
                record(kinds.CONDITION_AS_POSITION(text, key=expression.key))

    def _planner(self, step: int, dense: bool) -> tuple[Planner | None, bool]:
        """Return the plan for events by number, or None if each event's rows stand together.

        The second item says whether the keys are trigger numbers.
        """
        order, is_alone = self._source.event_order, len(self._keys) == 1
        # Small parts are for tests of the borders, and must not change what a survey finds.
        scan = max(step, SAMPLE_ENTRIES)
        coding, ascends = coding_of(self._keys, scan)
        if coding is None:
            if is_alone and order != "any":
                return None, False
            raise ShapeError(
                "to gather rows by number, the expressions of input.event must be whole numbers "
                "that fit into 62 bits together"
            )
        numbered = not coding.fractional
        if is_alone and not dense and (ascends or order == "consecutive"):
            return None, numbered
        surveys = [None if ascends else survey(keys, coding, scan) for keys in self._keys]
        if order == "auto" and any(found and found.is_too_short for found in surveys):
            record(short_table_finding(self._file))
        if is_alone and order == "auto" and (only := surveys[0]) and only.runs_are_events:
            counter = only.counters[WHOLE_TABLE]
            if counter.counts_up and only.has_unlike_runs and (restarts := counter.restarts()):
                record(restart_finding(self._file, len(restarts)))
            return None, numbered
        arguments = self._file, self._keys, coding, surveys, self._source, step, self._lane_name
        return Planner(*arguments), numbered

    def _lane_name(self, table: int, lane: int) -> tuple[str, int | None]:
        name, keys = list(self._tables)[table], self._keys[table]
        values = keys.plane_values if lane == WHOLE_TABLE else [keys.plane_values[lane]]
        own = [s for s in self._streams if s.tree == name and s.content != "tracks"]
        planes = {s.planes[value] for s in own for value in values if value in s.planes}
        if len(planes) != 1:
            return f"'{name}'", None
        return plane_label(self._setup, plane := planes.pop()), plane

    def read(self, part: Part) -> Events:
        """Read the events of one part."""
        dropped = Counter[str]()
        with self._explained():
            if part.window is not None:
                found, trigger = self._gathered(part.window)
                dropped.update(part.window.counts)
            elif self._keys:
                found, trigger = self._consecutive(part, dropped)
            else:
                spans = dict(zip(self._tables, part.ranges, strict=True))
                read = {n: self._read(n, self._branches(n), *span) for n, span in spans.items()}
                entries = part.ranges[0][1] - part.ranges[0][0]
                found = [self._evaluate(s, read[s.tree], entries) for s in self._streams]
                trigger = None
        return assemble(self._streams, found, self._setup, self._source, trigger, dropped)

    def _branches(self, table: str) -> list[str]:
        return list(dict.fromkeys(b for s in self._streams if s.tree == table for b in s.branches))

    def _consecutive(self, part: Part, dropped: Counter[str]) -> tuple[list[Records], Array | None]:
        (name,), ((start, stop),) = self._tables, part.ranges
        frame = consecutive.frame(self._keys[0], start, stop)
        dropped[consecutive.SPLIT] += frame.split
        branches, found = self._read(name, self._branches(name), start, frame.stop), []
        for stream in self._streams:
            records = self._evaluate(stream, branches, frame.stop - start, frame.rows)
            offsets = records.offsets[frame.offsets] if frame.rows is None else frame.offsets
            columns = {k: column[offsets[0] : offsets[-1]] for k, column in records.columns.items()}
            found.append(Records(offsets - offsets[0], columns))
        return found, frame.trigger if part.numbered else None

    def _gathered(self, window: Window) -> tuple[list[Records], Array | None]:
        """Return each stream's records in the window's events, in the order of their rows."""
        seen, rows = [], 0
        pieces: list[list[tuple[Array, Mapping[str, Array]]]] = [[] for _ in self._streams]
        for name, keys, numbering, spans in zip(
            self._tables, self._keys, window.numberings, window.spans, strict=True
        ):
            own = [
                (s, held) for s, held in zip(self._streams, pieces, strict=True) if s.tree == name
            ]
            used = [each for stream, _ in own for each in stream.columns.values()]
            for start, stop, first_row in spans or [(0, 0, 0)]:
                block = keys.block(start, stop, first_row, used)
                numbers = numbering.numbers(keys, block)
                seen.append(numbers[(numbers >= window.low) & (numbers <= window.high)])
                if (rows := rows + len(seen[-1])) > limits.MAX_EVENT_HITS + 2 * PART_HITS:
                    raise limits.endless_event()
                for stream, held in own:
                    per_hit = block.levels[0] if block.levels else None
                    records = self._evaluate(stream, block.branches, stop - start, per_hit)
                    each = numbers if block.levels else np.repeat(numbers, np.diff(records.offsets))
                    inside = np.flatnonzero((each >= window.low) & (each <= window.high))
                    held.append((each[inside], {k: v[inside] for k, v in records.columns.items()}))
        events = window.events(seen)
        found = [Records.in_events(events, held) for held in pieces]
        return found, window.numberings[0].coding.trigger(events)

    def _evaluate(
        self,
        stream: Stream,
        branches: Mapping[str, Nested],
        entries: int,
        key_rows: Array | None = None,
    ) -> Records:
        """Return a stream's fields, entry by entry. `key_rows` are the offsets of keys per hit."""
        values = [expression(branches) for expression in stream.columns.values()]
        for expression, value in zip(stream.columns.values(), values, strict=True):
            if len(value.levels) > 1:
                raise ShapeError(
                    f"{expression} gives a list for each hit; reduce it, as with max(...)"
                )
        try:
            columns, levels = broadcast(values)
        except ShapeError as error:
            raise ShapeError(f"{error} ({', '.join(stream.branches)})") from None
        plane = dict(zip(stream.columns, values, strict=True)).get("plane")
        is_per_entry = plane is not None and plane.values.ndim and not plane.levels
        if is_per_entry and not self._keys and len(stream.planes) > 1:
            raise ShapeError(
                "an entry holds hits of one plane alone, so input.event must name the event number"
            )
        offsets = levels[0] if levels else np.arange(entries + 1)
        if key_rows is not None and not np.array_equal(key_rows, offsets):
            raise ShapeError(f"input.event and the {stream.content} are lists of different lengths")
        full = (column if column.ndim else np.full(offsets[-1], column) for column in columns)
        return Records(offsets, dict(zip(stream.columns, full, strict=True)))

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except ShapeError as error:
            raise InputError(
                f"{self._file}: {error}. Check [input]; `hepposition inspect` lists the branches."
            ) from None


@contextmanager
def named_setup(setup: Setup) -> Iterator[None]:
    """Put the set-up's name before an error about its keys."""
    try:
        yield
    except InputError as error:
        raise type(error)(f"{setup.name}: {error}") from None
