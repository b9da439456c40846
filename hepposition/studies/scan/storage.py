"""A scan's finished points on disk, from which a scan that is run again resumes.

A point's file is named by a hash of all that its result depends on: the package's version, the
set-up, the sizes and times of the files that it reads, and the scan's options.
"""

from __future__ import annotations

import dataclasses
import hashlib
import json
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from hepposition import io
from hepposition.detector import Setup
from hepposition.detector.charge_calibration import calibration_files
from hepposition.detector.files.loading import PATH_KEYS
from hepposition.detector.keys import Key
from hepposition.findings import Finding
from hepposition.io.files import is_url, locate
from hepposition.studies import findings as kinds
from hepposition.studies.dut import THREE_PLANES, TRACKS, TRUTH
from hepposition.studies.scan.points import COLUMNS, Point, PointOutcome, Row
from hepposition.studies.scan.result import MEASURED, SENSOR_FIGURES
from hepposition.testbeam.triplet.frame import TripletFrame
from hepposition.testbeam.triplet.scattering import expected_scattering
from hepposition.version import __version__

# The keys of release 0.1.0 by section, in its order. They always enter a point's hash. Any other
# key enters only where it is not at its default, so that new keys leave stored scans valid.
# Never change this table.
_ALWAYS_HASHED = {
    "": "name sensor readout beam telescope planes clustering alignment selection input",
    "sensor": "pitch_x pitch_y columns rows thickness bias doping temperature model slices "
    "cloud_width separate_rows delta_rays delta_cut magnetic_field carriers carrier_statistics",
    "readout": "noise threshold binary gain gain_spread threshold_spread crosstalk crosstalk_odd "
    "crosstalk_y crosstalk_y_odd adc_edges adc_values noise_hits dead_pixels pattern",
    "beam": "particle momentum angle angle_y center_x center_y spot_x spot_y divergence "
    "upstream_material tracks multiplicity spectrum",
    "telescope": "mounting material air scattering_tails bremsstrahlung",
    "planes": "name z offset_x offset_y rotation scale_x scale_y mirror_x mirror_y tilt_x tilt_y "
    "material mask sensor readout",
    "clustering": "connectivity mask_hot_pixels",
    "alignment": "offsets rotation scale",
    "selection": "planes direction single_cluster isolation slope cross_slope slope_momentum cross "
    "window drop_edge charge_quantile",
    "input": "tree plane plane_values row charge keep col event tables y_strips ghosts x y unit "
    "size_x size_y roi",
    "input.y_strips": "tree plane plane_values row charge keep",
    "input.roi": "folders threshold tsunami weight gain ke alignment",
}


def file_of(point: Point, folder: Path) -> Path | None:
    """Return the file in which this point is stored. A point read from a URL is not stored."""
    if any(map(is_url, point.files)):
        return None
    stamps = [(locate(file), _stamp(Path(file))) for file in _files_read(point)]
    options = point.value, point.estimators, point.events, point.seed
    chosen = [] if point.dut is None else [f"dut {point.dut}"]
    keys = hashed_keys(point.setup, point.setup.model_dump(mode="json"))
    identity = json.dumps([__version__, keys, stamps, options, *_corrections(point), *chosen])
    return folder / "points" / f"{hashlib.sha256(identity.encode()).hexdigest()[:32]}.json"


def _corrections(point: Point) -> Iterator[str]:
    """Name the corrections of the model that change this point, so that older ones are not used."""
    sensors = map(point.setup.sensor_of, range(len(point.setup.planes)))
    if any(sensor.magnetic_field and sensor.carriers == "electrons" for sensor in sensors):
        yield "electron mobility"


def hashed_keys(node: Any, dumped: Any, section: str = "") -> Any:
    """Return the part of a set-up's JSON form, `dumped`, that enters a point's hash."""
    if isinstance(node, tuple):
        return [hashed_keys(*pair, section) for pair in zip(node, dumped, strict=True)]
    if not isinstance(node, BaseModel):
        return dumped
    always = _ALWAYS_HASHED.get(section, "").split()
    changed = sorted(
        name
        for name, field in type(node).model_fields.items()
        if name not in always
        and getattr(node, name) != field.get_default(call_default_factory=True)
    )
    return {
        name: hashed_keys(getattr(node, name), dumped[name], f"{section}.{name}".lstrip("."))
        for name in always + changed
    }


def _files_read(point: Point) -> Iterator[str]:
    yield from point.files
    for file in point.files:
        yield from io.files_read_with(file, point.setup)
    for plane in point.setup.planes:
        yield from calibration_files(plane.charge_calibration)
    for key in (Key.of(point.setup, name) for name in PATH_KEYS):
        if key.value != key.default:
            yield from [key.value] if isinstance(key.value, str) else key.value


def _stamp(path: Path) -> tuple[int, int] | None:
    return (path.stat().st_size, path.stat().st_mtime_ns) if path.exists() else None


def load(file: Path | None, point: Point) -> PointOutcome | None:
    """Return a stored point, or None if it is missing or damaged and must be measured again."""
    if file is None:
        return None
    try:
        stored = json.loads(file.read_text("utf-8"))
        if "findings" in stored:
            findings = [Finding(**finding) for finding in stored["findings"]]
        else:
            # Release 0.1.0 stored only the texts.
            findings = [kinds.STORED_WARNING(text) for text in stored["warnings"]]
        rows, simulated = stored["rows"], stored["simulated"]
        if rows and all(row.keys() == {"estimator", *MEASURED} for row in rows):
            rows = [_completed(row, point.setup, simulated) for row in rows]
            text = "Stored by release 0.1.0, which measured no collected charge and no efficiency."
            findings.append(kinds.POINT_INCOMPLETE(f"{text} Scan into a new folder to get them."))
            return dataclasses.replace(point.without_tracks(rows, simulated), findings=findings)
        if rows and all(row.keys() == {"estimator", *COLUMNS} - {*SENSOR_FIGURES} for row in rows):
            rows = [row | dict.fromkeys(SENSOR_FIGURES) for row in rows]
            text = (
                "Stored by an earlier release, which measured no charge_mpv, efficiency_unmasked "
                "or fake_hit_rate. Scan into a new folder to get them."
            )
            findings.append(kinds.POINT_INCOMPLETE(text))
        found = PointOutcome(rows, findings, simulated, None, stored["method"], stored["plane"])
        whole = rows and all(row.keys() == {"estimator", *COLUMNS} for row in rows)
    except (OSError, ValueError, TypeError, AttributeError, KeyError):
        return None
    return found if whole and found.method in (TRUTH, THREE_PLANES, TRACKS) else None


def _completed(row: Row, setup: Setup, simulated: bool) -> Row:
    """Return a row of release 0.1.0 with all columns. The systematic follows from its widths."""
    row = row | {name: None for name in COLUMNS if name not in row}
    if (value := row["intrinsic_resolution"]) is None:
        return row
    if scattering := expected_scattering(setup, row["reduced_rms"], simulated=simulated):
        least = value**2 - scattering.total_uncertainty / TripletFrame.of(setup).divisor ** 2
        row["intrinsic_resolution_systematic"] = value - math.sqrt(max(least, 0))
    return row


def save(outcome: PointOutcome, file: Path | None) -> None:
    """Store a point, unless it has no result."""
    if file is not None and outcome.error is None:
        with io.atomic(file, overwrite=True) as path:
            path.write_text(json.dumps(dataclasses.asdict(outcome)), "utf-8")
