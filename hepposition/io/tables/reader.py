"""Any TTree or RNTuple of hits or clusters, as `[input]` describes it."""

from __future__ import annotations

import functools
import itertools
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from hepposition.common.ragged import Array
from hepposition.detector import Setup
from hepposition.detector.source import Source
from hepposition.errors import InputError
from hepposition.events import HIT_TYPES, Events
from hepposition.findings import record
from hepposition.io import findings as kinds
from hepposition.io.nested import Nested, ShapeError, broadcast
from hepposition.io.parts import PART_EVENTS, PART_HITS, Part, cuts
from hepposition.io.records import CLUSTER_TYPES, NO_PLANE, Records, plane_index
from hepposition.io.root.file import RootFile
from hepposition.io.tables.event_building import EventKeys
from hepposition.io.tables.expression import Expression
from hepposition.io.tables.streams import Stream, parsed, streams_of
from hepposition.io.tables.strips import crossings

Ranges = Sequence[tuple[int, int]]


class TreeReader:
    """Reads the trees of one file. Making one checks that they have all that `source` names."""

    def __init__(self, root: RootFile, setup: Setup, source: Source) -> None:
        self._file, self._setup, self._source = root.name, setup, source
        if source.tree is None and len(root.trees) != 1:
            raise InputError(
                f"{root.name}: set input.tree. The file has {', '.join(root.trees) or 'no tree'}."
            )
        self._streams, event = _parse(root, setup, source)
        self._trees = {stream.tree: root.tree(stream.tree) for stream in self._streams}
        for stream in self._streams:
            for expression in (*stream.columns.values(), *event):
                self._trees[stream.tree].require(expression.branches, str(expression))
        self._keys = [EventKeys(tree, event) for tree in self._trees.values()] if event else []

    def plan(self, format: str, size: int | None) -> list[Part]:
        """Return parts of `size` entries, or of a size that bounds memory."""
        lengths = {name: tree.entries for name, tree in self._trees.items()}
        with self._explained():
            if len(self._keys) > 1:
                ranges = self._joined_ranges(size)
            else:
                if len(set(lengths.values())) > 1:
                    listed = ", ".join(f"{name} {length}" for name, length in lengths.items())
                    text = (
                        f"{self._file}: the planes differ in their number of entries ({listed}). "
                        f"The first {min(lengths.values())} are read. If a plane missed events "
                        "before its end, it is out of step from there on."
                    )
                    record(kinds.UNEQUAL_LENGTHS(text, entries=list(lengths.values())))
                edges = self._cuts(min(lengths, key=lengths.__getitem__), size)
                ranges = [(pair,) * len(lengths) for pair in itertools.pairwise(edges)]
        return [Part(self._file, format, sum(b - a for a, b in r) // len(r), r) for r in ranges]

    def _cuts(self, name: str, size: int | None) -> list[int]:
        tree = self._trees[name]
        if size is not None:
            return cuts(tree.entries, size)
        numbers = {
            s.origin: max(map(self._trees[s.tree].density, s.branches), default=1)
            for s in self._streams
        }
        step = int(PART_HITS / max(sum(numbers.values()), 1))
        # Entries that are split or joined hold an unknown number of events, of some hits each.
        step = max(1, step // 2 if self._keys else min(step, PART_EVENTS))
        branches = [b for stream in self._streams if stream.tree == name for b in stream.branches]
        return cuts(tree.entries, step, [tree.borders(branches), tree.borders(branches[:1])])

    def _joined_ranges(self, size: int | None) -> list[tuple[tuple[int, int], ...]]:
        longest = max(self._keys, key=lambda keys: keys.tree.entries)
        inner = self._cuts(longest.tree.name, size)[1:-1]
        numbers = np.unique([longest.numbers(entry, entry + 1)[0] for entry in inner])
        edges = [[0, *k.entries_below(numbers).tolist(), k.tree.entries] for k in self._keys]
        return list(zip(*map(itertools.pairwise, edges), strict=True))

    def read(self, ranges: Ranges) -> Events:
        """Return the events of one part."""
        dropped = Counter[str]()
        with self._explained():
            found = self._chosen(list(self._records(ranges, dropped)), dropped)
        source = self._source
        if source.x or source.y:
            scaled = [_scaled(records, source.unit) for records in found]
            clusters = Records.merge([r.typed(CLUSTER_TYPES, dropped, "clusters") for r in scaled])
            hits = Records.empty(len(clusters.offsets) - 1, HIT_TYPES)
            return Events(hits.array(), clusters=clusters.array(), dropped=dict(+dropped))
        views: dict[bool, list[Records]] = {}
        for stream, records in zip(self._streams, found, strict=True):
            views.setdefault(stream.is_y_view, []).append(records.typed(HIT_TYPES, dropped, "hits"))
        hits, *second = map(Records.merge, views.values())
        if second:
            x, y = (self._binary_as_one(view) for view in (hits, *second))
            hits = crossings(x, y, keep_ghosts=source.ghosts == "keep", dropped=dropped)
        return Events(hits.array(), dropped=dict(+dropped))

    def _binary_as_one(self, view: Records) -> Records:
        planes = range(len(self._setup.planes))
        binary = np.array([self._setup.readout_of(plane).binary for plane in planes])
        charge = np.where(binary[view.columns["plane"]], 1, view.columns["charge"])
        return Records(view.offsets, {**view.columns, "charge": charge})

    def _records(self, ranges: Ranges, dropped: Counter[str]) -> Iterator[Records]:
        """Return each stream's columns as the file has them, in events."""
        spans = dict(zip(self._trees, ranges, strict=True))
        frames: dict[str, Array] = {}
        key_rows = None
        if len(self._keys) == 1:
            (name,), ((start, stop),) = self._trees, ranges
            stop, frames[name], key_rows, returns = self._keys[0].frame(start, stop)
            dropped["events split by hits of another input.event (kept apart)"] += returns
            spans[name] = start, stop
        elif self._keys:
            numbers = {k.tree.name: k.numbers(*spans[k.tree.name]) for k in self._keys}
            events = np.unique(np.concatenate(list(numbers.values())))
            frames = {k: np.append(np.searchsorted(n, events), len(n)) for k, n in numbers.items()}
        read: dict[str, dict[str, Nested]] = {name: {} for name in self._trees}
        for stream in self._streams:
            branches, (start, stop) = read[stream.tree], spans[stream.tree]
            for name in stream.branches:
                if name not in branches:
                    branches[name] = self._trees[stream.tree].read(name, start, stop)
            records = self._evaluate(stream, branches, stop - start)
            if not frames:
                yield records
                continue
            if key_rows is not None and not np.array_equal(key_rows, records.offsets):
                raise ShapeError("input.event and the hits are lists of different lengths")
            offsets = frames[stream.tree]
            offsets = records.offsets[offsets] if key_rows is None else offsets
            columns = {k: column[offsets[0] : offsets[-1]] for k, column in records.columns.items()}
            yield Records(offsets - offsets[0], columns)

    def _evaluate(self, stream: Stream, branches: dict[str, Nested], entries: int) -> Records:
        """Return a stream's columns, entry by entry."""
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
        if plane and not (plane.levels or self._keys) and len(stream.planes) > 1:
            raise ShapeError(
                "an entry holds hits of one plane alone, so input.event must name the event number"
            )
        offsets = levels[0] if levels else np.arange(entries + 1)
        full = (column if column.ndim else np.full(offsets[-1], column) for column in columns)
        return Records(offsets, dict(zip(stream.columns, full, strict=True)))

    def _chosen(self, found: list[Records], dropped: Counter[str]) -> list[Records]:
        """Return each stream's own records, and count those that no stream takes."""
        chosen = []
        claims: dict[tuple[object, ...], list[tuple[Array, Array]]] = {}
        for stream, records in zip(self._streams, found, strict=True):
            columns = dict(records.columns)
            planes = np.array([*stream.planes.values(), -1], np.int16)
            if "plane" not in columns:
                columns["plane"] = np.full(records.offsets[-1], planes[0])
            else:
                columns["plane"] = plane_index(columns["plane"], list(stream.planes))
                if len(stream.planes) < len(self._setup.planes):
                    columns["plane"] = planes[columns["plane"]]
            known = kept = columns["plane"] >= 0
            if (keep := columns.pop("keep", None)) is not None:
                kept = known & (keep != 0) & (keep == keep)
            claims.setdefault((stream.origin, len(kept)), []).append((known, kept))
            chosen.append(Records(records.offsets, columns).select(kept))
        for masks in claims.values():
            known, kept = (functools.reduce(np.logical_or, m) for m in zip(*masks, strict=True))
            dropped[NO_PLANE] += len(known) - int(np.count_nonzero(known))
            dropped["hits that fail input.keep"] += int(np.count_nonzero(known & ~kept))
        return chosen

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except ShapeError as error:
            raise InputError(
                f"{self._file}: {error}. Check [input]; `hepposition inspect` lists the branches."
            ) from None


def _scaled(clusters: Records, unit: float) -> Records:
    lengths = {key: clusters.columns[key].astype(np.float64) * unit for key in ("x", "y")}
    return Records(clusters.offsets, {**clusters.columns, **lengths})


def _parse(root: RootFile, setup: Setup, source: Source) -> tuple[list[Stream], list[Expression]]:
    try:
        streams = streams_of(source, len(setup.planes), "".join(root.trees[:1]))
        return streams, [parsed(text, "event", source.tables) for text in source.event]
    except InputError as error:
        raise InputError(f"{setup.name}: {error}") from None


def applies(root: RootFile, setup: Setup) -> bool:
    """Return whether `[input]` is meant for this file: it has a branch that gives a position."""
    origins = (stream.origin for stream in _parse(root, setup, setup.input)[0])
    return any(
        tree in root.trees and len(root.tree(tree).lacks(branches)) < len(branches)
        for tree, *branches in origins
    )


def plan(root: RootFile, setup: Setup, size: int | None) -> list[Part]:
    """Return the parts of a file that `setup.input` describes."""
    return TreeReader(root, setup, setup.input).plan("general", size)


def read(root: RootFile, part: Part, setup: Setup, truth: bool) -> Events:
    """Return the events of a part."""
    return TreeReader(root, setup, setup.input).read(part.ranges)
