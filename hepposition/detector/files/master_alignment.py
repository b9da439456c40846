"""The alignment file of the 3-Master's own analysis, as keys of a set-up."""

from __future__ import annotations

import math
from pathlib import Path
from typing import Any

from hepposition.common.text import Line, lines_of
from hepposition.detector.sensor import Sensor
from hepposition.errors import InputError

PLANES = "abc"
# For each pitch along x, where the authors put the centre of pixel (0, 0), in µm.
_FIRST_PIXEL = {25: (-4000.0, -3900.0), 50: (-3900.0, -4000.0)}
_ROI_TAGS = {"threshold": "dphcut", "tsunami": "tsunami", "ke": "ke"}


def read_alignment(path: Path, sensor: Sensor) -> dict[str, Any]:
    """Return the file's values by dotted key. Tags that the analysis does not need are skipped.

    The authors take x' + i y' = exp(i f) · (x − alignx + i (y − aligny)) for planes A and C, and
    the residual x_B − (1 + dx3c) · x̄, which is a scale of B.
    """
    tags = {line.text.split()[0].lower(): line for line in lines_of(path, "alignment file")}
    if not any(f"align{axis}{plane}" in tags for axis in "xyf" for plane in "ac"):
        raise InputError(
            f"{path}: no line starts with a tag such as alignxA. Give an alignment file."
        )

    def number(tag: str, default: float = 0.0) -> float:
        return tags[tag].value(_value(tags[tag])) if tag in tags else default

    pitch = number("pitch", sensor.pitch_x)
    if pitch != sensor.pitch_x or pitch not in _FIRST_PIXEL:
        raise InputError(
            f"{path}: this alignment is for a pitch of {pitch:g} µm along x (25 or 50), but "
            f"sensor.pitch_x is {sensor.pitch_x:g} µm. Give the run's own sensor or alignment."
        )
    first = zip(_FIRST_PIXEL[int(pitch)], sensor.pitch, sensor.shape, strict=True)
    centre = complex(*(start + step * (count - 1) / 2 for start, step, count in first))
    keys: dict[str, Any] = {}
    for index, plane in ((0, "a"), (2, "c")):
        angle = number(f"alignf{plane}")
        shift = 1000 * complex(number(f"alignx{plane}"), number(f"aligny{plane}"))
        offset = complex(math.cos(angle), math.sin(angle)) * (centre - shift) - centre
        own = {"offset_x": offset.real, "offset_y": offset.imag, "rotation": math.degrees(angle)}
        keys |= {f"planes.{index}.{key}": value for key, value in own.items()}
    if abs(number("dx3c")) >= 1:
        raise tags["dx3c"].error("this slope must lie between -1 and 1")
    scale = 1 / (1 + number("dx3c"))
    keys |= {"planes.1.scale_x": scale, "planes.1.offset_x": centre.real * (scale - 1)}
    if "beamenergy" in tags:
        keys["beam.momentum"] = number("beamenergy")
    for key, tag in (*_ROI_TAGS.items(), ("gain", "gain")):
        names = [f"{tag}{plane}" for plane in PLANES]
        if not (given := [name for name in names if name in tags]):
            continue
        if given != names:
            raise tags[given[0]].error("this is given for some planes. Give it for A, B and C")
        keys[f"input.roi.{key}"] = [_gain(tags[n]) if key == "gain" else number(n) for n in names]
    return keys


def _value(line: Line) -> str:
    words = line.text.split()
    if len(words) < 2:
        raise line.error("a value must follow the tag")
    return words[1]


def _gain(line: Line) -> str:
    """Return a gain file's path. One beside the alignment comes first, before the path as given."""
    named = line.path.parent / _value(line)
    beside = line.path.parent / named.name
    return str((beside if beside.is_file() else named).absolute())
