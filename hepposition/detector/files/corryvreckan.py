"""Corryvreckan's geometry and mask files as the keys of a set-up."""

from __future__ import annotations

import difflib
import io
import os
import re
from collections.abc import Iterator
from functools import lru_cache
from itertools import islice
from pathlib import Path, PureWindowsPath
from typing import Any

from hepposition.common.text import Line, read_text
from hepposition.detector.files import findings as kinds
from hepposition.detector.files.devices import Device, quantities, setup_keys
from hepposition.detector.files.named import MAX_MASKED, admitted, current
from hepposition.detector.rotations import MODES
from hepposition.detector.sensor import MAX_PIXELS
from hepposition.detector.units import ANGLE, LENGTH, NUMBER, Unit
from hepposition.errors import InputError, suggest
from hepposition.findings import record

_OWN_KEY = re.compile(r"^[ \t]*(number_of_pixels|pixel_pitch|position)[ \t]*=", re.I | re.M)
_TOML_KEY = re.compile(r"^[ \t]*(\[[ \t]*sensor[ \t]*\]|\[\[|base[ \t]*=)", re.I | re.M)
# A line up to its first # outside quotes.
_UNCOMMENTED = re.compile(r'(?:[^#"]++|"[^"]*+"?)*+')
_READ = ["number_of_pixels", "pixel_pitch", "position", "orientation", "orientation_mode"]
_READ += ["material_budget", "mask_file", "coordinates", "role", "roi"]
_ROLES = ("none", "reference", "dut", "auxiliary", "passive")
# The numbers that follow each word of a mask.
_MASK_WORDS = {"p": 2, "c": 1, "r": 1}
_MASK_WORD = re.compile(r'[^\s,;"]+')
# Digits in groups of thousands, in a line that has more numbers than a pixel takes.
_GROUPED = re.compile(r"(?<![\d,])\d,\d{3}(?=\s++\d)|(?<=\d\s)\d,\d{3}\b|\b\d 0\d\d(?=\s++\d)")
# Modules add keys of their own, so only a key this similar to one that is read counts as misspelt.
_MISSPELT = 0.85
# So many folders of a mask's path are sought beside the geometry.
_DEEPEST = 16
# And so many folders above the geometry are searched. Higher ones belong to other projects.
_FOLDERS_ABOVE = 4
# Keys that are not read, but name a file relative to the geometry.
_PATH_KEYS = ("calibration_file", "mask_file")
# Each of Corryvreckan's big pixels has the width of so many others.
BIG_PIXEL = 2
# No index has more digits. Python refuses to make an integer of thousands.
_INDEX_DIGITS = len(str(MAX_PIXELS))


def is_geometry(text: str) -> bool:
    """Return whether a set-up's text is Corryvreckan's and no TOML."""
    return bool(_OWN_KEY.search(text)) and not _TOML_KEY.search(text)


def read_geometry(path: Path) -> dict[str, Any]:
    """Return the keys of a set-up: the sensors in the file's order, and then passive material.

    Devices with neither pixels nor material, such as a trigger unit, are kept for writing back.
    """
    sensors, passive, others, keys = [], [], [], dict[str, Any]()
    for section in _sections(path):
        roles = section.roles()
        blind = not any(section.values("number_of_pixels", NUMBER, "", [1, 1]))
        if not (blind or roles & {"auxiliary", "passive"}):
            sensors.append(_sensor(section, "dut" if "dut" in roles else "telescope"))
            keys |= {"alignment": {"reference": section.name}} if "reference" in roles else {}
        elif section.values("material_budget", NUMBER, "", [0])[0] > 0:
            passive.append(_device(section, {}, {"role": "passive"}, kept=[*_READ[:2], "role"]))
        else:
            others.append({"name": section.name} | section.raw(kept=_READ))
    if not sensors:
        raise InputError(f"{path}: no device has pixels. Give the geometry of the telescope.")
    keys |= {"telescope": {"other_devices": others}} if others else {}
    return keys | setup_keys(sensors + passive)


def read_mask(path: Path) -> list[tuple[int, int]]:
    """Return the pixels of `p COL ROW`, `c COL` and `r ROW`, with -1 for a whole column or row."""
    words, read = _mask_words(admitted(path, "mask")), current()
    pixels, skipped, first = [], 0, None
    for line, kind in words:
        if not (count := _MASK_WORDS.get(kind, 0)):
            skipped, first = skipped + 1, first or (line, kind)
            if skipped > MAX_MASKED:
                raise first[0].error("this is no mask. Give lines 'p COL ROW', 'c COL' or 'r ROW'")
            continue
        read.masked += 1
        if read.masked > MAX_MASKED:
            raise line.error(
                f"a set-up's masks may have {MAX_MASKED} entries in all. Mask whole columns or rows"
            )
        following = list(islice(words, count))
        if len(following) < count or any(word in _MASK_WORDS for _, word in following):
            raise line.error("expected 'p COL ROW', 'c COL' or 'r ROW'")
        values = [_index(own, word) for own, word in following]
        pixels.append((-1 if kind == "r" else values[0], -1 if kind == "c" else values[-1]))
    if first:
        line, word = first
        if not pixels:
            raise line.error("expected 'p COL ROW', 'c COL' or 'r ROW'")
        text = (
            f"{path}: skipped {skipped} word(s) that mask no pixel, the first '{word:.40}' in "
            f"line {line.number}. A mask has 'p COL ROW', 'c COL' and 'r ROW'."
        )
        record(kinds.MASK_WORDS_SKIPPED(text, words=skipped, line=line.number))
    return pixels


def _mask_words(path: Path) -> Iterator[tuple[Line, str]]:
    """Give each word outside comments with its line, one at a time."""
    for number, text in enumerate(io.StringIO(read_text(path, "mask")), 1):
        if text := text.partition("#")[0].strip():
            line = Line(path, number, text)
            if grouped := _GROUPED.search(text):
                raise line.error(
                    f"'{grouped[0]}' may be one number or two. Write it as 1002, or 1 2"
                )
            yield from ((line, word[0].lower()) for word in _MASK_WORD.finditer(text))


def _index(line: Line, word: str) -> int:
    value = int(word) if len(word) <= _INDEX_DIGITS and word.isdecimal() else line.value(word)
    if not 0 <= value < MAX_PIXELS or value % 1:
        raise line.error(f"columns and rows are whole numbers from 0 to {MAX_PIXELS - 1}")
    return int(value)


@lru_cache(maxsize=1024)
def _is_misspelt(key: str) -> bool:
    return key not in _READ and bool(difflib.get_close_matches(key, _READ, 1, _MISSPELT))


class _Section:
    """One device's lines by their keys."""

    def __init__(self, head: Line) -> None:
        self.head, self.name = head, head.text[1:-1].strip()
        self.lines: dict[str, Line] = {}

    def raw(self, kept: list[str]) -> dict[str, str]:
        """Return the text of the keys that are not read, and of those among `kept`.

        Paths become absolute, so that they hold wherever the geometry is written again.
        """
        texts = {key: line.text.partition("=")[2].strip() for key, line in self.lines.items()}
        for key in texts.keys() & _PATH_KEYS:
            if (name := self.text(key)) and not PureWindowsPath(name).root:
                texts[key] = f'"{self.head.path.parent.absolute() / name}"'
        return {key: text for key, text in texts.items() if key in kept or key not in _READ}

    def text(self, key: str) -> str:
        return self.lines[key].text.partition("=")[2].strip().strip("\"'“”")

    def word(self, key: str, default: str) -> str:
        return self.text(key).strip().lower() if key in self.lines else default

    def roles(self) -> set[str]:
        roles = set(re.findall(r"\w+", self.word("role", "")))
        for role in sorted(roles.difference(_ROLES)):
            raise self.lines["role"].error(f"unknown role. {suggest(role[:100], _ROLES)}")
        return roles

    def values(self, key: str, unit: Unit, bare: str, default: list[float]) -> list[float]:
        """Return as many values as `default` has; any number of them if it has none."""
        if key not in self.lines:
            return default
        try:
            return quantities(self.text(key), unit, bare, len(default) or None)
        except ValueError as error:
            raise self.lines[key].error(str(error)) from None


def _sections(path: Path) -> list[_Section]:
    """Return the devices. As in Corryvreckan, the last of a repeated key counts."""
    sections: dict[str, _Section] = {}
    section = None
    for number, text in enumerate(read_text(path, "geometry").split("\n"), 1):
        line = Line(path, number, match[0].strip() if (match := _UNCOMMENTED.match(text)) else "")
        key, equals, _ = line.text.lower().partition("=")
        key = key.strip()
        if not line.text:
            continue
        if line.text.startswith("[") and line.text.endswith("]"):
            section = _Section(line)
            if sections.setdefault(section.name, section) is not section:
                raise line.error("two devices have this name. Rename one")
        elif not (equals and key) or section is None:
            raise line.error("expected [name], or key = value below one")
        elif _is_misspelt(key[:100]):
            raise line.error(f"unknown key. {suggest(key, _READ)}")
        else:
            section.lines[key] = line
    return list(sections.values())


def _sensor(section: _Section, role: str) -> Device:
    for key in ("number_of_pixels", "pixel_pitch"):
        if key not in section.lines:
            raise section.head.error(f"the key {key} is needed. Add it")
    coordinates = section.word("coordinates", "cartesian")
    if coordinates not in ("cartesian", "cartesian_module"):
        raise section.lines["coordinates"].error("only a rectangular matrix can be analysed")
    shape = section.values("number_of_pixels", NUMBER, "", [0, 0])
    pitch = section.values("pixel_pitch", LENGTH, "mm", [0, 0])
    sensor: dict[str, Any]
    sensor = dict(zip(("columns", "rows", "pitch_x", "pitch_y"), shape + pitch, strict=True))
    if coordinates == "cartesian_module":
        sensor |= _wide_lines(section, pitch)
    plane: dict[str, Any] = {"role": role}
    if "mask_file" in section.lines:
        plane["mask"] = read_mask(_mask_path(section))
    if corners := section.values("roi", NUMBER, "", []):
        if len(corners) % 2:
            raise section.lines["roi"].error("each corner needs a column and a row")
        plane["roi"] = list(zip(corners[::2], corners[1::2], strict=True))
    return _device(section, sensor, plane, kept=[])


def _wide_lines(section: _Section, pitch: list[float]) -> dict[str, list[tuple[float, float]]]:
    """Return the sensor's keys for the columns and rows that `big_pixels` lists."""
    if "big_pixels" not in section.lines:
        raise section.head.error("a cartesian_module needs the key big_pixels. Add it")
    line = section.lines["big_pixels"]
    lists = re.findall(r"\[([^\[\]]*)\]", section.text("big_pixels"))
    if len(lists) != 2:
        raise line.error("expected a list of columns and one of rows, as in [[159, 160], []]")
    keys = {}
    for key, text, own_pitch in zip(("wide_columns", "wide_rows"), lists, pitch, strict=True):
        indices = [_index(line, word) for word in _MASK_WORD.findall(text)]
        keys[key] = [(float(index), BIG_PIXEL * own_pitch) for index in indices]
    return keys


def _device(
    section: _Section, sensor: dict[str, Any], plane: dict[str, Any], kept: list[str]
) -> Device:
    mode = section.word("orientation_mode", "xyz")
    if mode not in MODES:
        raise section.lines["orientation_mode"].error(f"unknown mode. {suggest(mode[:100], MODES)}")
    plane = plane | {"orientation_mode": mode, "corryvreckan": section.raw(kept)}
    plane["orientation"] = section.values("orientation", ANGLE, "rad", [0, 0, 0])
    if "material_budget" in section.lines:
        plane["material"] = section.values("material_budget", NUMBER, "", [0])[0]
    position = section.values("position", LENGTH, "mm", [0, 0, 0])
    return Device(section.name, position, None, sensor, plane)


def _mask_path(section: _Section) -> Path:
    """Return the mask's file. Corryvreckan writes absolute paths, which seldom survive a copy.

    So the longest ending of the path is sought beside the geometry and in the folders above it.
    The bare name says little, and is sought only beside it, one folder down, and one folder up.
    """
    folder, name = section.head.path.parent, section.text("mask_file")
    parts = PureWindowsPath(name).parts
    first = 1 if PureWindowsPath(name).anchor else 0
    endings = [parts[at:] for at in range(max(len(parts) - _DEEPEST, first), len(parts) - 1)]
    try:
        above = folder.resolve().parents[:_FOLDERS_ABOVE]
        tries = [place.joinpath(*ending) for ending in endings for place in (folder, *above)]
        tries = [folder / name, *tries, folder.joinpath(*parts[-1:])]
        # os.path answers False for a forbidden folder, such as another user's home.
        if found := next(filter(os.path.isfile, tries), None):
            return found
        below = [sub / parts[-1] for sub in sorted(folder.iterdir()) if parts and sub.is_dir()]
        if len(below := list(filter(os.path.isfile, below))) == 1:
            return below[0]
        if not below and above and (one_up := above[0].joinpath(*parts[-1:])).is_file():
            return one_up
    except (OSError, ValueError):
        pass
    raise section.lines["mask_file"].error(
        "no such mask file. Copy it beside the geometry, correct the path, or remove this line: "
        "hot pixels are found without a mask"
    )
