"""Corryvreckan's geometry and mask files as the keys of a set-up."""

from __future__ import annotations

import difflib
import re
from pathlib import Path, PureWindowsPath
from typing import Any

from hepposition.common.text import Line, lines_of, read_text
from hepposition.detector.files import findings as kinds
from hepposition.detector.files.devices import Device, quantities, setup_keys
from hepposition.detector.rotations import MODES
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
# Modules add keys of their own, so only a key this similar to one that is read counts as misspelt.
_MISSPELT = 0.85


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
    words = [
        (line, word)
        for line in lines_of(path, "mask")
        for word in line.text.lower().replace(",", " ").replace(";", " ").split()
    ]
    pixels, skipped, at = [], [], 0
    while at < len(words):
        (line, kind), count = words[at], _MASK_WORDS.get(words[at][1], 0)
        values = [own.value(word) for own, word in words[at + 1 : at + 1 + count]]
        at += 1 + count
        if not count:
            skipped.append((line, kind))
        elif len(values) < count:
            raise line.error("expected 'p COL ROW', 'c COL' or 'r ROW'")
        elif any(value < 0 or value != int(value) for value in values):
            raise line.error("columns and rows are whole numbers from 0")
        else:
            pixels.append(
                (-1 if kind == "r" else int(values[0]), -1 if kind == "c" else int(values[-1]))
            )
    if skipped and not pixels:
        raise skipped[0][0].error("expected 'p COL ROW', 'c COL' or 'r ROW'")
    if skipped:
        line, word = skipped[0]
        text = (
            f"{path}: skipped {len(skipped)} word(s) that mask no pixel, the first '{word:.40}' in "
            f"line {line.number}. A mask has 'p COL ROW', 'c COL' and 'r ROW'."
        )
        record(kinds.MASK_WORDS_SKIPPED(text, words=len(skipped), line=line.number))
    return pixels


class _Section:
    """One device's lines by their keys."""

    def __init__(self, head: Line) -> None:
        self.head, self.name = head, head.text[1:-1].strip()
        self.lines: dict[str, Line] = {}

    def raw(self, kept: list[str]) -> dict[str, str]:
        """Return the text of the keys that are not read, and of those among `kept`."""
        texts = {key: line.text.partition("=")[2].strip() for key, line in self.lines.items()}
        return {key: text for key, text in texts.items() if key in kept or key not in _READ}

    def text(self, key: str) -> str:
        return self.lines[key].text.partition("=")[2].strip().strip("\"'“”")

    def word(self, key: str, default: str) -> str:
        return self.text(key).strip().lower() if key in self.lines else default

    def roles(self) -> set[str]:
        roles = set(re.findall(r"\w+", self.word("role", "")))
        for role in roles.difference(_ROLES):
            raise self.lines["role"].error(f"unknown role. {suggest(role, _ROLES)}")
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
        elif key not in _READ and difflib.get_close_matches(key[:100], _READ, 1, _MISSPELT):
            raise line.error(f"unknown key. {suggest(key, _READ)}")
        else:
            section.lines[key] = line
    return list(sections.values())


def _sensor(section: _Section, role: str) -> Device:
    for key in ("number_of_pixels", "pixel_pitch"):
        if key not in section.lines:
            raise section.head.error(f"the key {key} is needed. Add it")
    if section.word("coordinates", "cartesian") != "cartesian":
        raise section.lines["coordinates"].error("only a plain rectangular matrix can be analysed")
    shape = section.values("number_of_pixels", NUMBER, "", [0, 0])
    pitch = section.values("pixel_pitch", LENGTH, "mm", [0, 0])
    sensor = dict(zip(("columns", "rows", "pitch_x", "pitch_y"), shape + pitch, strict=True))
    plane: dict[str, Any] = {"role": role}
    if "mask_file" in section.lines:
        plane["mask"] = read_mask(_mask_path(section))
    if corners := section.values("roi", NUMBER, "", []):
        if len(corners) % 2:
            raise section.lines["roi"].error("each corner needs a column and a row")
        plane["roi"] = list(zip(corners[::2], corners[1::2], strict=True))
    return _device(section, sensor, plane, kept=[])


def _device(
    section: _Section, sensor: dict[str, Any], plane: dict[str, Any], kept: list[str]
) -> Device:
    mode = section.word("orientation_mode", "xyz")
    if mode not in MODES:
        raise section.lines["orientation_mode"].error(f"unknown mode. {suggest(mode, MODES)}")
    plane = plane | {"orientation_mode": mode, "corryvreckan": section.raw(kept)}
    plane["orientation"] = section.values("orientation", ANGLE, "rad", [0, 0, 0])
    if "material_budget" in section.lines:
        plane["material"] = section.values("material_budget", NUMBER, "", [0])[0]
    position = section.values("position", LENGTH, "mm", [0, 0, 0])
    return Device(section.name, position, None, sensor, plane)


def _mask_path(section: _Section) -> Path:
    """Return the mask's file. Corryvreckan writes absolute paths, which seldom survive a copy.

    So each ending of the path is sought beside the geometry, and then its name one folder down.
    """
    folder, name = section.head.path.parent, section.text("mask_file")
    parts = PureWindowsPath(name).parts
    try:
        tries = [folder / name, *(folder.joinpath(*parts[at:]) for at in range(1, len(parts)))]
        if found := next(filter(Path.is_file, tries), None):
            return found
        below = [sub / parts[-1] for sub in sorted(folder.iterdir()) if parts and sub.is_dir()]
        if len(below := list(filter(Path.is_file, below))) == 1:
            return below[0]
    except (OSError, ValueError):
        pass
    raise section.lines["mask_file"].error(
        "no such mask file. Copy it beside the geometry, or remove this line: hot pixels are "
        "found without a mask"
    )
