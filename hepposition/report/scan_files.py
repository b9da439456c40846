"""A scan as CSV, as a ROOT tree, and as a page."""

from __future__ import annotations

import csv
from collections.abc import Sequence
from typing import Any

import awkward as ak
import numpy as np

from hepposition.detector import Setup
from hepposition.io import created
from hepposition.report import page
from hepposition.studies.scan.collection import COLLECTION, INTERVAL
from hepposition.studies.scan.result import (
    MEASURED,
    POINTING,
    SENSOR_FIGURES,
    SYSTEMATICS,
    Scan,
    spell,
)

CSV, ROOT = "scan.csv", "scan.root"
FILES = (page.PAGE, page.PLOTS, CSV, ROOT)
KIND = TREE = "scan"
FORMAT_VERSION = 1


def write(result: Scan, setup: Setup, inputs: Sequence[str], paths: page.Files) -> None:
    """Fill the `FILES` that `page.reserved` gave."""
    from hepposition.report.scan import scan_page

    best = result.optimum
    rows = [
        row
        | {
            "optimum": int(row.items() <= best.get(row["estimator"], {}).items()),
            "simulated": int(result.simulated),
        }
        for row in result.rows
    ]
    columns = ("value", "estimator", *MEASURED, "optimum", "simulated", *COLLECTION)
    columns += (*SYSTEMATICS, *POINTING, *INTERVAL, *SENSOR_FIGURES)
    with paths[CSV].open("w", newline="", encoding="utf-8") as stream:
        lines: list[list[Any]] = [["key", *columns]]
        lines += [[result.key, *(row[name] for name in columns)] for row in rows]
        csv.writer(stream).writerows(map(_cell, line) for line in lines)
    header = {"key": result.key, "unit": result.unit, "setup": setup.to_toml()}
    with created(paths[ROOT], KIND, FORMAT_VERSION, header) as file:
        branches = {name: _branch([row[name] for row in rows]) for name in columns}
        types = {name: branch.type.content for name, branch in branches.items()}
        file.mktree(TREE, types, title=result.key).extend(branches)
    page.write(scan_page(result, setup), inputs, paths)


def _cell(value: Any) -> Any:
    """Return a CSV cell. Text that a spreadsheet would take for a formula is marked as text."""
    formula = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if formula else value


def _branch(values: list[Any]) -> ak.Array:
    if any(isinstance(value, str) for value in values):
        return ak.Array(list(map(spell, values)))
    return ak.Array(np.array([np.nan if value is None else value for value in values]))
