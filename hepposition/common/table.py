"""Results as tables, for a terminal, a notebook and a page. Text is never taken as markup."""

from __future__ import annotations

import html
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from rich import box
from rich.console import Console, Group
from rich.table import Table as RichTable
from rich.text import Text

from hepposition.findings import Finding


@dataclass(frozen=True)
class Table:
    """Rows of text under a title, and under a header if there is one."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]

    def __rich__(self) -> Group:
        table = RichTable(box=box.SIMPLE_HEAD, show_header=bool(self.header), show_edge=False)
        for column, name in enumerate(self.header):
            table.add_column(Text(name), justify="right" if column else "left", overflow="fold")
        for row in self.rows:
            table.add_row(*(Text(cell, overflow="fold") for cell in row))
        return Group(Text(self.title, style="bold"), table, Text())

    def to_html(self) -> str:
        def line(cells: Sequence[str], tag: str) -> str:
            inner = "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells)
            return f"<tr>{inner}</tr>" if cells else ""

        body = line(self.header, "th") + "".join(line(row, "td") for row in self.rows)
        return f"<table><caption>{html.escape(self.title)}</caption>{body}</table>"


class Tabular:
    """A result that prints as the tables of its `_tables`, in a terminal or a notebook."""

    def _tables(self) -> list[Table]:
        raise NotImplementedError

    def __rich__(self) -> Group:
        return Group(*self._tables())

    def __repr__(self) -> str:
        console = Console(width=100, color_system=None, force_jupyter=False)
        with console.capture() as captured:
            console.print(self)
        return "\n".join(line.rstrip() for line in captured.get().splitlines()).rstrip()

    def _repr_html_(self) -> str:
        return "".join(table.to_html() for table in self._tables())


class Result(Tabular):
    """A result that carries its findings."""

    findings: tuple[Finding, ...]

    @property
    def warnings(self) -> tuple[str, ...]:
        """The texts of `findings`."""
        return tuple(finding.text for finding in self.findings)


def tables_of(result: Tabular) -> list[Table]:
    """Return the tables that a result prints."""
    return result._tables()


def findings_json(result: Result) -> dict[str, Any]:
    """Return the JSON keys `warnings` and `findings` of a result."""
    return {
        "warnings": result.warnings,
        "findings": [finding.to_dict() for finding in result.findings],
    }


def with_error(value: float | None, error: float | None, unit: str = "") -> str:
    """Format a value with its uncertainty `error`, rounded at the uncertainty's second digit.

    >>> with_error(50.4712, 0.532, "µm"), with_error(None, None)
    ('50.47 ± 0.53 µm', 'unknown')
    """
    if value is None or not math.isfinite(value):
        return "unknown"
    if not error or not math.isfinite(error):
        return f"{value:.4g} {unit}".strip()
    digits = min(max(0, 1 - math.floor(math.log10(error))), 8)
    return f"{value:.{digits}f} ± {error:.{digits}f} {unit}".strip()
