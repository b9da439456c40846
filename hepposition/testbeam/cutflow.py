"""The cut flow: what each step removed, from the reader to the result."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias

from hepposition.common.table import Table
from hepposition.reconstruction.clustering.clusters import REASONS

# A step, its unit, the number that it removed, and the number that passed if it is a cut.
Row: TypeAlias = tuple[str, str, int, int | None]


def input_rows(hits: int, dropped: Mapping[str, int]) -> list[Row]:
    """Return the rows of what the reader dropped or repaired, and of the cuts on hits."""
    screened = [reason for reason in REASONS.values() if dropped.get(reason)]
    rows: list[Row] = [
        (why, "input", n, None) for why, n in sorted(dropped.items()) if why not in screened
    ]
    if hits:
        rows.append(("hits", "hits", 0, hits))
    for reason in screened:
        hits -= dropped[reason]
        rows.append((reason, "hits", dropped[reason], hits))
    return rows


def cut_rows(unit: str, passed: Mapping[str, int]) -> list[Row]:
    """Return the rows of cuts that follow each other, from how many passed each."""
    rows: list[Row] = []
    before = next(iter(passed.values()), 0)
    for step, count in passed.items():
        rows.append((step, unit, before - count, count))
        before = count
    return rows


def as_cutflow(rows: Iterable[Row]) -> tuple[dict[str, Any], ...]:
    """Return the rows as dictionaries, which is the form that results and JSON have."""
    return tuple(dict(zip(("step", "unit", "removed", "passed"), row, strict=True)) for row in rows)


def cutflow_table(cutflow: Sequence[Mapping[str, Any]]) -> Table:
    """Return a result's cut flow as a table."""
    rows = [
        (
            c["step"],
            c["unit"],
            str(c["removed"] or ""),
            "" if c["passed"] is None else str(c["passed"]),
        )
        for c in cutflow
    ]
    return Table("Cut flow", ("step", "unit", "removed", "passed"), rows)
