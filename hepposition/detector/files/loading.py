"""Read the plain keys of a set-up from presets, TOML text and `--set`."""

from __future__ import annotations

import os
import re
import tomllib
from collections.abc import Collection
from importlib import resources
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from hepposition.common.text import read_text
from hepposition.detector.field_table import read_field_tables
from hepposition.detector.files.corryvreckan import is_geometry, read_geometry, read_mask
from hepposition.detector.files.master_alignment import read_alignment
from hepposition.detector.section import explain
from hepposition.detector.sensor import Sensor
from hepposition.errors import InputError, suggest

FORMAT_VERSION = 1
# A longer chain of `base` keys is a circle.
MAX_BASES = 16
# Keys that name files. In a set-up file they are relative to that file.
PATH_KEYS = ("beam.spectrum", "input.roi.gain", "input.roi.alignment")

# What an alignment file gives, unless the set-up that names it does.
_ALIGNED_KEYS = ("beam.momentum", "input.roi.threshold", "input.roi.tsunami", "input.roi.ke")

_PRESETS = resources.files("hepposition.detector") / "presets"
_DECIMAL_COMMA = re.compile(r"=\s*[-+]?\d+,\d")


def presets() -> list[str]:
    """Return the names of the set-ups that come with the package."""
    return sorted(entry.name.removesuffix(".toml") for entry in _PRESETS.iterdir())


def load(source: str | os.PathLike[str], folder: Path = Path(), depth: int = 0) -> dict[str, Any]:
    """Return the keys of a preset or file, merged with those of its `base`."""
    name = os.fspath(source)
    path = folder / name
    if depth > MAX_BASES:
        raise InputError(f"{path}: the set-ups name each other as base. Remove one 'base'.")
    if name.lower() in presets() and (isinstance(source, str) or not path.is_file()):
        data = parse((_PRESETS / f"{name.lower()}.toml").read_text("utf-8"), name)
    elif not os.path.exists(path):  # noqa: PTH110 (Path.exists raises for an over-long name)
        raise InputError(f"{path}: no such set-up file or preset. {suggest(name, presets())}")
    else:
        data = _read(path)
    base = data.pop("base", None)
    merged = _merged({} if base is None else load(str(base), path.parent, depth + 1), data)
    own = [key for key in _ALIGNED_KEYS if _holder(data, key) is not None]
    _apply_alignment(merged, unless=own)
    return merged


def _read(path: Path) -> dict[str, Any]:
    """Return the keys of one file, with its paths made absolute and its mask files read."""
    if not (text := read_text(path, "set-up")).strip():
        raise InputError(f"{path}: the set-up is empty. `hepposition inspect` prints one to start.")
    data = read_geometry(path) if is_geometry(text) else parse(text, str(path))
    data.setdefault("name", path.stem)
    for key in PATH_KEYS:
        if (holder := _holder(data, key)) is not None:
            leaf = key.rpartition(".")[2]
            holder[leaf] = resolve_path(key, holder[leaf], path.parent)
    _read_masks(data, path.parent)
    read_field_tables(data, path.parent)
    return data


def _holder(data: Any, key: str) -> dict[str, Any] | None:
    """Return the table that holds a dotted key, if that key is set."""
    *sections, leaf = key.split(".")
    for section in sections:
        data = data.get(section) if isinstance(data, dict) else None
    return data if isinstance(data, dict) and data.get(leaf) is not None else None


def _read_masks(data: dict[str, Any], folder: Path) -> None:
    """Replace a plane's `mask` that names a file by the pixels in it."""
    planes = data.get("planes")
    for plane in planes if isinstance(planes, list) else ():
        for key in plane if isinstance(plane, dict) else ():
            if key.lower() == "mask" and isinstance(plane[key], str | os.PathLike):
                plane[key] = read_mask(folder / Path(plane[key]).expanduser())


def _apply_alignment(data: dict[str, Any], unless: Collection[str]) -> None:
    """Replace `input.roi.alignment` by the keys that its file gives. Given gain files stay."""
    if (roi := _holder(data, "input.roi.alignment")) is None:
        return
    if (path := str(roi.pop("alignment"))).lower() == "none":
        return
    try:
        sensor = Sensor.model_validate(data.get("sensor", {}))
    except ValidationError as error:
        raise InputError(f"{data.get('name')}: sensor: {explain(error)}") from None
    if not isinstance(data.get("planes"), list) or len(data["planes"]) != 3:
        raise InputError(f"{path}: this alignment is for three planes. Give three [[planes]].")
    for key, value in read_alignment(Path(path), sensor).items():
        if key not in unless and not (key == "input.roi.gain" and roi.get("gain")):
            assign(data, key, value)


def parse(text: str, origin: str) -> dict[str, Any]:
    """Return TOML text as keys, with the names of sections and their keys in lower case."""
    try:
        data = _lower(tomllib.loads(text), origin, levels=3)
    except RecursionError:
        raise InputError(f"{origin}: lists or tables are nested too deeply.") from None
    except tomllib.TOMLDecodeError as error:
        where = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(where[1]) - 1].strip() if where else ""
        fix = 'Text and values with units need quotes, as in z = "2 cm".'
        if _DECIMAL_COMMA.search(line):
            fix = "This is a decimal comma: write a point."
        raise InputError(f"{origin}: not valid TOML: {error}: {line[:200]!r}. {fix}") from None
    version = data.pop("version", FORMAT_VERSION)
    if not isinstance(version, int) or version > FORMAT_VERSION:
        raise InputError(
            f"{origin}: set-up format version {version} is newer than version {FORMAT_VERSION}, "
            "which this hepposition reads. Upgrade hepposition."
        )
    return data


def parse_value(text: str) -> Any:
    """Parse the right-hand side of `--set`: a TOML value, or else the text itself."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (tomllib.TOMLDecodeError, RecursionError):
        return text.strip()


def assign(data: Any, key: str, value: Any) -> None:
    """Set a dotted key in place. A list takes an index, or `*` for all its items.

    A mask or alignment file is read at once, so that later keys can change what it gave.
    """

    def descend(node: Any, parts: list[str]) -> None:
        head, *rest = parts
        places: list[Any]
        if isinstance(node, dict):
            places = [head if head in node else head.lower()]
        elif not isinstance(node, list):
            raise InputError(f"Cannot set '{key}': what stands before '.{head}' is no section.")
        elif head == "*" or (head.isdecimal() and int(head) < len(node)):
            places = list(range(len(node))) if head == "*" else [int(head)]
        else:
            raise InputError(
                f"Cannot set '{key}': in place of '{head}' give * or an index below {len(node)}."
            )
        for place in places:
            if not rest:
                node[place] = value
                continue
            if isinstance(node, dict) and node.get(place) is None:
                node[place] = {}
            descend(node[place], rest)

    descend(data, key.strip().split("."))
    _read_masks(data, Path())
    read_field_tables(data, Path())
    _apply_alignment(data, unless=())


def resolve_path(key: str, value: Any, folder: Path) -> Any:
    """Return `value` with its file names made absolute, if `key` is one that names files."""
    if key not in PATH_KEYS:
        return value
    if isinstance(value, list | tuple):
        return [resolve_path(key, item, folder) for item in value]
    if isinstance(value, str | os.PathLike) and str(value).lower() != "none":
        return str((folder / Path(value).expanduser()).absolute())
    return value


def spell_none(data: Any) -> Any:
    """Return `data` with the word "none" for each None, which TOML lacks."""
    if isinstance(data, dict):
        return {key: spell_none(value) for key, value in data.items()}
    if isinstance(data, list):
        return [spell_none(item) for item in data]
    return "none" if data is None else data


def _lower(table: dict[str, Any], origin: str, levels: int) -> dict[str, Any]:
    lowered = {}
    for key, value in table.items():
        if key.lower() in lowered:
            raise InputError(f"{origin}: '{key}' is given twice, in different case. Keep one.")
        # The names of look-up tables are the user's own.
        deeper = isinstance(value, dict) and levels > 1 and key.lower() != "tables"
        lowered[key.lower()] = _lower(value, origin, levels - 1) if deeper else value
    return lowered


def _merged(base: dict[str, Any], top: dict[str, Any]) -> dict[str, Any]:
    merged = dict(base)
    for key, value in top.items():
        both_tables = isinstance(value, dict) and isinstance(base.get(key), dict)
        merged[key] = _merged(base[key], value) if both_tables else value
    return merged
