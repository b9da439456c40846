"""Corryvreckan's geometry and mask files as the keys of a set-up."""

from __future__ import annotations

import difflib
import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hepposition.common.text import Line, lines_of
from hepposition.detector.files.devices import Device, quantities, setup_keys
from hepposition.detector.units import ANGLE, LENGTH, NUMBER, Unit
from hepposition.errors import InputError, suggest
from hepposition.findings import warn

_OWN_KEY = re.compile(r"^\s*(number_of_pixels|pixel_pitch|position)\s*=", re.I | re.M)
_TOML_KEY = re.compile(r"^\s*(\[\s*sensor\s*\]|\[\[|base\s*=)", re.I | re.M)
_READ = ["number_of_pixels", "pixel_pitch", "position", "orientation", "orientation_mode"]
_READ += ["material_budget", "mask_file", "coordinates", "role"]
# The axes turned about, first to last, and the sense: that of ROOT's RotationZYX and EulerAngles.
_MODES = {"xyz": 1, "zyx": 1, "zxz": -1}


def is_geometry(text: str) -> bool:
    """Whether a set-up's text is Corryvreckan's and no TOML."""
    return bool(_OWN_KEY.search(text)) and not _TOML_KEY.search(text)


def read_geometry(path: Path) -> dict[str, Any]:
    """A plane for each device with pixels, in the order of the file."""
    devices, passive = [], {}
    for section in _sections(path):
        if not {"auxiliary", "passive"} & set(re.findall(r"\w+", section.word("role", ""))):
            devices.append(_device(section))
        elif section.values("material_budget", NUMBER, "", [0])[0] > 0:
            passive[section.name] = section.values("position", LENGTH, "mm", [0, 0, 0])[2]
    if not devices:
        raise InputError(f"{path}: no device has pixels. Give the geometry of the telescope.")
    z = [device.position[2] for device in devices]
    if between := [name for name, own in passive.items() if min(z) < own < max(z)]:
        warn(
            f"{path}: the material of {', '.join(between)} is left out. If it lies within the "
            "triplet, too little scattering is removed; add it to the middle plane's material."
        )
    return setup_keys(devices, str(path))


def read_mask(path: Path) -> list[tuple[int, int]]:
    """The pixels of lines `p COL ROW`, `c COL` and `r ROW`, where -1 stands for all."""
    pixels = []
    for line in lines_of(path, "mask"):
        kind, *words = line.text.lower().replace(",", " ").replace(";", " ").split() or [""]
        values = [line.value(word) for word in words]
        if any(value < 0 or value != int(value) for value in values):
            raise line.error("columns and rows are whole numbers from 0")
        match kind, [int(value) for value in values]:
            case "p", [col, row]:
                pixels.append((col, row))
            case "c", [col]:
                pixels.append((col, -1))
            case "r", [row]:
                pixels.append((-1, row))
            case _:
                raise line.error("expected 'p COL ROW', 'c COL' or 'r ROW'")
    return pixels


class _Section:
    def __init__(self, head: Line) -> None:
        self.head, self.name = head, head.text[1:-1].strip()
        self.lines: dict[str, Line] = {}

    def text(self, key: str) -> str:
        return self.lines[key].text.partition("=")[2].strip().strip("\"'“”")

    def word(self, key: str, default: str) -> str:
        return self.text(key).strip().lower() if key in self.lines else default

    def values(self, key: str, unit: Unit, bare: str, default: list[float]) -> list[float]:
        if key not in self.lines:
            return default
        try:
            return quantities(self.text(key), unit, bare, len(default))
        except ValueError as error:
            raise self.lines[key].error(str(error)) from None


def _sections(path: Path) -> list[_Section]:
    sections: dict[str, _Section] = {}
    section = None
    for line in lines_of(path, "geometry"):
        key, equals, _ = line.text.lower().partition("=")
        key = key.strip()
        if line.text.startswith("[") and line.text.endswith("]"):
            section = _Section(line)
            if sections.setdefault(section.name, section) is not section:
                raise line.error("two devices have this name. Rename one")
        elif not equals or section is None:
            raise line.error("expected [name], or key = value below one")
        elif section.lines.setdefault(key, line) is not line:
            raise line.error("this key is given twice. Keep one")
        elif key not in _READ and _is_misspelt(key):
            raise line.error(f"unknown key. {suggest(key, _READ)}")
    return list(sections.values())


def _is_misspelt(key: str) -> bool:
    """Modules add keys of their own, so only a near miss of one that is read is refused."""
    return bool(difflib.get_close_matches(key, _READ, n=1, cutoff=0.85))


def _device(section: _Section) -> Device:
    for key in ("number_of_pixels", "pixel_pitch"):
        if key not in section.lines:
            raise section.head.error(f"the key {key} is needed. Add it")
    if section.word("coordinates", "cartesian") != "cartesian":
        raise section.lines["coordinates"].error("only a plain rectangular matrix can be analysed")
    shape = section.values("number_of_pixels", NUMBER, "", [0, 0])
    pitch = section.values("pixel_pitch", LENGTH, "mm", [0, 0])
    sensor = dict(zip(("columns", "rows", "pitch_x", "pitch_y"), shape + pitch, strict=True))
    plane: dict[str, Any] = {}
    if "material_budget" in section.lines:
        plane["material"] = section.values("material_budget", NUMBER, "", [0])[0]
    if "mask_file" in section.lines:
        plane["mask"] = read_mask(_mask_path(section))
    position = section.values("position", LENGTH, "mm", [0, 0, 0])
    return Device(section.name, position, _rotation(section), sensor, plane)


def _mask_path(section: _Section) -> Path:
    """Corryvreckan writes absolute paths, so a copied mask is also sought beside the geometry."""
    folder, name = section.head.path.parent, section.text("mask_file")
    for path in (folder / name, folder / Path(name).name):
        if path.is_file():
            return path
    raise section.lines["mask_file"].error("no such mask file. Put it beside the geometry")


def _rotation(section: _Section) -> NDArray[np.float64]:
    mode = section.word("orientation_mode", "xyz")
    if mode not in _MODES:
        raise section.lines["orientation_mode"].error(f"unknown mode. {suggest(mode, _MODES)}")
    angles = np.multiply(_MODES[mode], section.values("orientation", ANGLE, "rad", [0, 0, 0]))
    # Imported here, as it is slow to load and no other set-up needs it.
    from scipy.spatial.transform import Rotation

    return np.asarray(Rotation.from_euler(mode, angles, degrees=True).as_matrix())
