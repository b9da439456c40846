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
from hepposition.io.checks import check_equal_lengths
from hepposition.io.nested import Nested, ShapeError, broadcast
from hepposition.io.parts import PART_EVENTS, PART_HITS, Part, cuts
from hepposition.io.records import Records
from hepposition.io.table import SAMPLE_ENTRIES, FileTables
from hepposition.io.tables import mappings
from hepposition.io.tables.assembly import assemble
from hepposition.io.tables.building import consecutive
from hepposition.io.tables.building import keys as limits
from hepposition.io.tables.building.by_number import (
    EventRange,
    EventRangePlanner,
    SequenceLabel,
    restart_finding,
    short_table_finding,
)
from hepposition.io.tables.building.jumps import TriggerSequence
from hepposition.io.tables.building.keys import EventKeys, encoding_of_keys
from hepposition.io.tables.building.numbering import EntryRange
from hepposition.io.tables.building.row_order import WHOLE_TABLE, measure_row_order
from hepposition.io.tables.expression import Expression
from hepposition.io.tables.mappings import ColumnMapping


class TableReader:
    """Reads the tables of one input. Making one checks that they have all that `source` names."""

    def __init__(self, tables: FileTables, setup: Setup, source: InputSection) -> None:
        self._file = tables.name
        self._setup = setup
        self._source = source
        if source.tree is None and len(tables.trees) != 1:
            listed = ", ".join(tables.trees) or "no tree"
            raise InputError(f"{tables.name}: set input.tree. The file has {listed}.")
        self._all_tables = tables
        only = "".join(tables.trees[:1])
        with errors_name_setup(setup):
            self._mappings = mappings.hit_mappings(source, setup, only)
            event = [mappings.parsed(text, "event", source.tables) for text in source.event]
        self._labels = mappings.plane_numbers_by_name(source, setup)
        self._select_tables(self._mappings, event)
        if source.track_x or source.track_y:
            self._mappings += self._track_mappings(only)
            self._select_tables(self._mappings, event)
        self._keys = [self._event_keys(name, event) for name in self._tables] if event else []

    def _select_tables(self, found: Sequence[ColumnMapping], event: Sequence[Expression]) -> None:
        """Look up the tables of these mappings, and refuse one that lacks a branch."""
        self._tables = {mapping.tree: self._all_tables.tree(mapping.tree) for mapping in found}
        for name, table in self._tables.items():
            used = [each for m in found if m.tree == name for each in m.columns.values()]
            table.require({branch: str(e) for e in (*used, *event) for branch in e.branches})

    def _track_mappings(self, only: str) -> list[ColumnMapping]:
        """Return the mappings of tracks. Tracks in the rows of hits take the planes of those."""
        source = self._source
        plane = source.track_plane
        if plane is None and source.plane is not None and source.track_tree is None:
            with errors_name_setup(self._setup):
                beside = mappings.track_mappings(source, self._setup, only, source.plane)
            self._select_tables(beside, [])
            name = beside[0].tree
            columns = beside[0].columns
            sample = min(self._tables[name].entries, SAMPLE_ENTRIES)
            branches = self._read(name, beside[0].branches, 0, sample, beside)
            with self._shape_errors_named():
                planes, *own = (columns[key](branches).levels for key in ("plane", "x", "y"))
            positions = max(own, key=len)
            if len(planes) == len(positions) and all(map(np.array_equal, planes, positions)):
                return beside
        with errors_name_setup(self._setup):
            return mappings.track_mappings(source, self._setup, only, plane)

    def _event_keys(self, name: str, event: Sequence[Expression]) -> EventKeys:
        """Return the reader of one table's event numbers."""
        own = [mapping for mapping in self._mappings if mapping.tree == name]
        own = [mapping for mapping in own if mapping.content != "tracks"] or own
        plane = own[0].columns.get("plane")
        values = list(dict.fromkeys(value for mapping in own for value in mapping.planes))
        fields = [e for k, e in own[0].columns.items() if k not in ("plane", "keep") and e.branches]
        read = functools.partial(self._read, name)
        return EventKeys(self._tables[name], event, read, plane, values, fields)

    def _read(
        self,
        table: str,
        names: Sequence[str],
        start: int,
        stop: int,
        users: Sequence[ColumnMapping] | None = None,
    ) -> dict[str, Nested]:
        """Read some columns. A plane's name becomes the number that stands for that plane."""
        planes = [m for m in users or self._mappings if m.tree == table and "plane" in m.columns]
        text = {name for mapping in planes for name in mapping.columns["plane"].branches}
        columns = self._tables[table].read_all(names, start, stop, text)
        has_words = any(value >= mappings.FIRST_NAMED_PLANE for m in planes for value in m.planes)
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
        with self._shape_errors_named():
            self._check_conditions()
            step = size or self._entries_per_part()
            planner, numbered = self._planner(step, counts_from_zero)
            if planner is not None:
                common_only = self._source.common_events
                ranges = planner.event_ranges(
                    common_only=bool(files) if common_only is None else common_only,
                    counts_from_zero=counts_from_zero,
                )
                return [part(each.entries, (), details=each) for each in ranges]
        record(*check_equal_lengths(self._file, "entries", list(lengths.values()), list(lengths)))
        shortest = min(lengths, key=lengths.__getitem__)
        table = self._tables[shortest]
        branches = self._branches(shortest)
        borders = [] if size else [table.borders(branches), table.borders(branches[:1])]
        return [
            part(stop - start, ((start, stop),) * len(lengths), numbered=numbered)
            for start, stop in itertools.pairwise(cuts(table.entries, step, borders))
        ]

    def _entries_per_part(self) -> int:
        """Return the number of entries in a part that bounds its memory."""
        numbers = {
            m.origin: max(map(self._tables[m.tree].density, m.branches), default=1)
            for m in self._mappings
        }
        step = int(PART_HITS / max(sum(numbers.values()), 1))
        # Entries that are split or joined hold an unknown number of events, of some hits each.
        return max(1, step // 2 if self._keys else min(step, PART_EVENTS))

    def _check_conditions(self) -> None:
        """Record a finding if a position is true or false, on a sensor of over two pixels."""
        for mapping, key in itertools.product(self._mappings, mappings.POSITIONS):
            if (expression := mapping.columns.get(key)) is None or not expression.branches:
                continue
            table = self._tables[mapping.tree]
            if "bool" not in table.types().get(expression.text, "bool"):
                continue  # A plain branch of numbers need not be read.
            sample = min(table.entries, 1)
            value = expression(self._read(mapping.tree, expression.branches, 0, sample)).values
            sensors = map(self._setup.sensor_of, mapping.planes.values())
            axis = 1 if key in ("row", "y") else 0
            pixels = max(sensor.shape[axis] for sensor in sensors)
            if value.dtype == bool and pixels > 2:
                text = (
                    f"{self._setup.name}: {expression} is a condition, so every position is 0 or "
                    "1 and the result means nothing. Give the condition as input.keep."
                )
                record(kinds.CONDITION_AS_POSITION(text, key=expression.key))

    def _planner(self, step: int, counts_from_zero: bool) -> tuple[EventRangePlanner | None, bool]:
        """Return the planner that gathers rows by number, or None if they need no gathering.

        The second item says whether `input.event` gives trigger numbers.
        """
        if not self._keys:
            return None, False
        mode = self._source.event_order
        is_one_table = len(self._keys) == 1
        # The order of the rows is judged in blocks, which a small part must not make smaller.
        block = max(step, SAMPLE_ENTRIES)
        encoding, ascends = encoding_of_keys(self._keys, block)
        if encoding is None:
            if is_one_table and mode != "any":
                return None, False
            raise ShapeError(
                "to gather rows by number, the expressions of input.event must be whole numbers "
                "that fit into 62 bits together"
            )
        numbered = not encoding.fractional
        if is_one_table and not counts_from_zero and (ascends or mode == "consecutive"):
            return None, numbered
        orders = [None if ascends else measure_row_order(k, encoding, block) for k in self._keys]
        if mode == "auto" and any(order and order.is_too_short for order in orders):
            record(short_table_finding(self._file))
        if is_one_table and mode == "auto" and (order := orders[0]) and order.groups_are_events:
            counter = order.counters[WHOLE_TABLE]
            if (
                counter.counts_up
                and order.repeated_groups_differ
                and (restarts := counter.restarts())
            ):
                record(restart_finding(self._file, len(restarts)))
            return None, numbered
        planner = EventRangePlanner(
            self._file, self._keys, encoding, orders, self._source, step, self._label
        )
        return planner, numbered

    def _label(self, sequence: TriggerSequence) -> SequenceLabel:
        """Name a trigger sequence by its plane, or by its table if it has several planes."""
        name = list(self._tables)[sequence.table]
        values = self._keys[sequence.table].plane_values
        if sequence.plane != WHOLE_TABLE:
            values = [values[sequence.plane]]
        own = [m for m in self._mappings if m.tree == name and m.content != "tracks"]
        planes = {m.planes[value] for m in own for value in values if value in m.planes}
        if len(planes) != 1:
            return SequenceLabel(f"'{name}'", None)
        (plane,) = planes
        return SequenceLabel(plane_label(self._setup, plane), plane)

    def read(self, part: Part) -> Events:
        """Read the events of one part."""
        dropped = Counter[str]()
        with self._shape_errors_named():
            if isinstance(part.details, EventRange):
                found, trigger = self._read_by_number(part.details)
                dropped.update(part.details.counts)
            elif self._keys:
                found, trigger = self._read_consecutive(part, dropped)
            else:
                found = self._read_by_entry(part)
                trigger = None
        return assemble(self._mappings, found, self._setup, self._source, trigger, dropped)

    def _branches(self, table: str) -> list[str]:
        return list(dict.fromkeys(b for m in self._mappings if m.tree == table for b in m.branches))

    def _read_by_entry(self, part: Part) -> list[Records]:
        """Return each mapping's records, where an entry is an event."""
        branches = {
            name: self._read(name, self._branches(name), start, stop)
            for name, (start, stop) in zip(self._tables, part.ranges, strict=True)
        }
        return [self._evaluate(each, branches[each.tree], part.entries) for each in self._mappings]

    def _read_consecutive(
        self, part: Part, dropped: Counter[str]
    ) -> tuple[list[Records], Array | None]:
        """Return each mapping's records and the triggers, where an event's rows are adjacent."""
        (name,) = self._tables
        ((start, stop),) = part.ranges
        events = consecutive.find_events(self._keys[0], start, stop)
        dropped[consecutive.SPLIT] += events.split
        branches = self._read(name, self._branches(name), start, events.stop)
        found = []
        for mapping in self._mappings:
            records = self._evaluate(mapping, branches, events.stop - start, events.entry_offsets)
            has_key_per_entry = events.entry_offsets is None
            offsets = records.offsets[events.offsets] if has_key_per_entry else events.offsets
            columns = {k: column[offsets[0] : offsets[-1]] for k, column in records.columns.items()}
            found.append(Records(offsets - offsets[0], columns))
        return found, events.trigger if part.numbered else None

    def _read_by_number(self, wanted: EventRange) -> tuple[list[Records], Array | None]:
        """Return each mapping's records in a range of events, in row order, and the triggers."""
        seen = []
        rows = 0
        # For each mapping and block: the event number of each record, and the records' columns.
        pieces: list[list[tuple[Array, Mapping[str, Array]]]] = [[] for _ in self._mappings]
        for name, keys, numbering, entry_ranges in zip(
            self._tables, self._keys, wanted.numberings, wanted.entry_ranges, strict=True
        ):
            own = {i: mapping for i, mapping in enumerate(self._mappings) if mapping.tree == name}
            used = [each for mapping in own.values() for each in mapping.columns.values()]
            # A table that has none of these events still gives its columns, with no record.
            for start, stop, first_row in entry_ranges or [EntryRange(0, 0, 0)]:
                block = keys.block(start, stop, first_row, used)
                numbers = numbering.numbers(keys, block)
                seen.append(numbers[wanted.contains(numbers)])
                rows += len(seen[-1])
                if rows > limits.MAX_EVENT_HITS + 2 * PART_HITS:
                    raise limits.endless_event()
                for index, mapping in own.items():
                    per_hit = block.levels[0] if block.levels else None
                    records = self._evaluate(mapping, block.branches, stop - start, per_hit)
                    event = (
                        numbers if block.levels else np.repeat(numbers, np.diff(records.offsets))
                    )
                    inside = np.flatnonzero(wanted.contains(event))
                    columns = {key: column[inside] for key, column in records.columns.items()}
                    pieces[index].append((event[inside], columns))
        events = wanted.events(seen)
        found = [Records.in_events(events, each) for each in pieces]
        return found, wanted.numberings[0].encoding.trigger(events)

    def _evaluate(
        self,
        mapping: ColumnMapping,
        branches: Mapping[str, Nested],
        entries: int,
        key_rows: Array | None = None,
    ) -> Records:
        """Return a mapping's fields, entry by entry.

        If `input.event` has a value for each hit, `key_rows` has the offsets of its lists.
        """
        values = [expression(branches) for expression in mapping.columns.values()]
        for expression, value in zip(mapping.columns.values(), values, strict=True):
            if len(value.levels) > 1:
                raise ShapeError(
                    f"{expression} gives a list for each hit; reduce it, as with max(...)"
                )
        try:
            columns, levels = broadcast(values)
        except ShapeError as error:
            raise ShapeError(f"{error} ({', '.join(mapping.branches)})") from None
        plane = dict(zip(mapping.columns, values, strict=True)).get("plane")
        is_per_entry = plane is not None and plane.values.ndim and not plane.levels
        if is_per_entry and not self._keys and len(mapping.planes) > 1:
            raise ShapeError(
                "an entry holds hits of one plane alone, so input.event must name the event number"
            )
        offsets = levels[0] if levels else np.arange(entries + 1)
        if key_rows is not None and not np.array_equal(key_rows, offsets):
            raise ShapeError(
                f"input.event and the {mapping.content} are lists of different lengths"
            )
        full = (column if column.ndim else np.full(offsets[-1], column) for column in columns)
        return Records(offsets, dict(zip(mapping.columns, full, strict=True)))

    @contextmanager
    def _shape_errors_named(self) -> Iterator[None]:
        try:
            yield
        except ShapeError as error:
            raise InputError(
                f"{self._file}: {error}. Check [input]; `hepposition inspect` lists the branches."
            ) from None


@contextmanager
def errors_name_setup(setup: Setup) -> Iterator[None]:
    """Put the set-up's name before an error about its keys."""
    try:
        yield
    except InputError as error:
        raise type(error)(f"{setup.name}: {error}") from None
