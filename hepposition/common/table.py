"""Results as tables, for a terminal, a notebook and a page. Text is never taken as markup."""

from __future__ import annotations

import html
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from rich import box
from rich.console import Console, Group
from rich.table import Table as RichTable
from rich.text import Text

from hepposition.errors import InputError, suggest
from hepposition.findings import Finding

if TYPE_CHECKING:
    import pandas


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

    def to_dataframe(self, table: str | None = None) -> pandas.DataFrame:
        """Return one of the result's tables as a pandas DataFrame, with unrounded numbers.

        Parameters
        ----------
        table
            A key of `to_dict` that holds rows, such as `cutflow`, `alignment` or `findings`, or
            `summary` for the single figures. By default the rows of the planes, estimators,
            differences or scan points if the result has any, and else the summary.

        Returns
        -------
        pandas.DataFrame
            A column for each key, in the units of `to_dict`.

        Examples
        --------
        >>> import hepposition as hp
        >>> setup = hp.Setup.load("3master")
        >>> result = hp.resolution(hp.simulate(setup, 2000, seed=1), setup, estimator="cog")
        >>> result.to_dataframe().events.tolist(), list(result.to_dataframe("cutflow"))
        ([2000], ['step', 'unit', 'removed', 'passed'])
        """
        try:
            import pandas
        except ImportError:
            raise InputError(
                "A DataFrame needs pandas. Install hepposition with the extra [pandas]: "
                "pip install 'hepposition[pandas]'."
            ) from None
        tables = _row_tables(self.to_dict())
        name = table or next(name for name in _MAIN_TABLES if tables.get(name))
        if name not in tables:
            raise InputError(f"This result has no table '{name}'. {suggest(name, tables)}")
        if isinstance(rows := tables[name], Mapping):
            return pandas.DataFrame([_single(row) for row in rows.values()], index=list(rows))
        return pandas.DataFrame(list(rows))

    def to_dict(self) -> dict[str, Any]:
        """Return what `--json` prints."""
        raise NotImplementedError


# The tables that stand for a whole result, the most telling first.
_MAIN_TABLES = ("planes", "estimators", "differences", "rows", "summary")


def _single(keys: Mapping[str, Any]) -> dict[str, Any]:
    """Return the keys that hold one value."""
    return {k: value for k, value in keys.items() if not isinstance(value, Mapping | list | tuple)}


def _row_tables(keys: Mapping[str, Any]) -> dict[str, Any]:
    """Return the keys that hold rows, in a list or by name, and the single values as one row."""
    tables: dict[str, Any] = {"summary": [_single(keys)]}
    for name, value in keys.items():
        rows = value.values() if isinstance(value, Mapping) else value
        if name not in tables["summary"][0] and all(isinstance(row, Mapping) for row in rows):
            tables[name] = value
    return tables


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


def with_interval(value: float, low: float, high: float) -> str:
    """Format a value with both sides of its interval, rounded at the longer side's second digit.

    >>> with_interval(100.0, 99.9632, 100.0)
    '100.000 +0.000 −0.037'
    """
    up, down = high - value, value - low
    digits = min(max(1 - math.floor(math.log10(max(up, down, 1e-9))), 0), 5)
    return f"{value:.{digits}f} +{up:.{digits}f} −{down:.{digits}f}"
