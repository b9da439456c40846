"""The alignment file of the 3-Master's own analysis, as keys of a set-up."""

from __future__ import annotations

import difflib
import math
import os
import re
from pathlib import Path, PureWindowsPath
from typing import Any

from hepposition.common.text import Line, lines_of
from hepposition.detector.files import findings as kinds
from hepposition.detector.files.named import MAX_TABLE_BYTES, admitted
from hepposition.detector.sensor import Sensor
from hepposition.detector.units import ANGLE, CHARGE, LENGTH, MOMENTUM, NUMBER, Unit
from hepposition.errors import InputError, suggest
from hepposition.findings import record

PLANES = "abc"
# For each pitch along x, where the authors put the centre of pixel (0, 0), in µm.
_FIRST_PIXEL = {25: (-4000.0, -3900.0), 50: (-3900.0, -4000.0)}
_ROI_TAGS = {"threshold": "dphcut", "tsunami": "tsunami", "ke": "ke"}
_COUNTS, _KE = Unit("a pulse height", {"ADC": 1}), Unit("a gain", {"ke": 1, "e": 1e-3})
# Each tag with its quantity, the unit of a bare number, and the range in that unit. The chip is
# 8 mm wide, so a shift of 20 mm is a number in µm.
_NUMBERS: dict[str, tuple[Unit, str, float, float]] = {
    **{f"align{axis}{plane}": (LENGTH, "mm", -20, 20) for axis in "xy" for plane in "AC"},
    **{f"alignf{plane}": (ANGLE, "rad", -2 * math.pi, 2 * math.pi) for plane in "AC"},
    **{f"dphcut{plane}": (_COUNTS, "ADC", -1e6, 1e6) for plane in "ABC"},
    **{f"Tsunami{plane}": (NUMBER, "", -1, 1) for plane in "ABC"},
    **{f"ke{plane}": (_KE, "ke", -1e6, 1e6) for plane in "ABC"},
    "beamEnergy": (MOMENTUM, "GeV", 0, 1e6),
    "pitch": (LENGTH, "um", 0, 1e6),
    "dx3c": (NUMBER, "", -1, 1),
}
_TAGS = {tag.lower(): tag for tag in (*_NUMBERS, "gainA", "gainB", "gainC")}
# The authors' bookkeeping, and the charge windows of their plots.
_UNUSED = re.compile(r"iteration|q[lr][abc]?")
# An unknown tag this similar to one that is read counts as misspelt.
_MISSPELT = 0.7
_TAG = re.compile(r'"?(\w*)"?[\s:=,;]*(.*)', re.S)
# A number, a word that may be its unit, and the rest of the line.
_VALUE = re.compile(
    r'"?([-+−]?[\d.]++(?:,\d++)*+(?:e[-+−]?\d++)?)(\s*+[\[(]?)((?:[\w°%]++(?:/c)?)?)', re.I
)


def read_alignment(path: Path, sensor: Sensor) -> dict[str, Any]:
    """Return the file's values by dotted key.

    The authors take x' + i y' = exp(i f) · (x − alignx + i (y − aligny)) for planes A and C, and
    the residual x_B − (1 + dx3c) · x̄, which is a scale of B.
    """
    tags = _tagged_lines(path)

    def number(tag: str, default: float = 0.0) -> float:
        return _number(tags[tag], *_NUMBERS[_TAGS[tag]]) if tag in tags else default

    pitch = round(number("pitch", sensor.pitch_x), 9)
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


def _tagged_lines(path: Path) -> dict[str, Line]:
    """Return the last line of each tag that is read, by that tag in lower case."""
    tags, unknown = {}, dict[str, Line]()
    for line in lines_of(admitted(path, "alignment file", MAX_TABLE_BYTES), "alignment file"):
        if (tag := _split(line)[0].lower()) in _TAGS:
            tags[tag] = line
        elif not (line.text.startswith("//") or _UNUSED.fullmatch(tag)):
            unknown.setdefault(tag or line.text.split()[0].lower(), line)
    if not any(tag.startswith("align") for tag in tags):
        raise InputError(
            f"{path}: no line starts with a tag such as alignxA. Give an alignment file."
        )
    if len(unknown) > len(_TAGS):
        raise next(iter(unknown.values())).error("unknown tag, and so are most. Remove these lines")
    for tag, line in unknown.items():
        if re.fullmatch("align[xyf]b", tag):
            raise line.error("plane B is the reference, and stays. Remove this line")
        # A tag may also have been parted by a blank.
        for spelling in (tag[:100], "".join(line.text[:100].lower().split()[:2])):
            if difflib.get_close_matches(spelling, _TAGS, 1, _MISSPELT):
                raise line.error(f"unknown tag. {suggest(spelling, _TAGS.values())}")
    if skipped := list(unknown.values()):
        text = (
            f"{path}: skipped {len(skipped)} unknown tag(s), the first in line "
            f"{skipped[0].number}: {skipped[0].text!r:.80}."
        )
        record(kinds.ALIGNMENT_TAGS_SKIPPED(text, tags=len(skipped), line=skipped[0].number))
    return tags


def _split(line: Line) -> tuple[str, str]:
    """Return a line's tag and what follows it. Blanks, `=`, `:`, `,` or `;` part them."""
    match = _TAG.fullmatch(line.text)
    return (match[1], match[2]) if match else ("", "")


def _number(line: Line, unit: Unit, bare: str, low: float, high: float) -> float:
    """Return a line's number in the unit `bare`. What follows it is ignored, but for a unit."""
    if not (match := _VALUE.match(_split(line)[1])):
        raise line.error("a number must follow the tag")
    value, word = line.value(match[1]), match[3]
    is_unit = any(each.knows(word) for each in (unit, LENGTH, ANGLE, MOMENTUM, CHARGE, NUMBER))
    if is_unit or (word and not match[2]):
        try:
            value = unit(f"{value} {word}") / unit(f"1 {bare}")
        except ValueError as error:
            raise line.error(str(error)) from None
    if not low < value < high:
        span = f"{low:g} and {high:g} {bare}".strip()
        raise line.error(f"this must lie between {span}. If it has another unit, write that")
    return value


def _gain(line: Line) -> str:
    """Return a gain file's path. One beside the alignment comes first, before the path as given."""
    if not (name := re.match(r'"([^"]+)"|([^\s;,"]+)', _split(line)[1])):
        raise line.error("a file must follow the tag")
    given = name[1] or name[2]
    beside = line.path.parent / PureWindowsPath(given).name
    return str((beside if os.path.isfile(beside) else line.path.parent / given).absolute())  # noqa: PTH113
