"""Read the plain keys of a set-up from presets, TOML text and `--set`."""

from __future__ import annotations

import copy
import os
from collections.abc import Collection, Iterator, Mapping
from functools import cache
from importlib import resources
from pathlib import Path
from typing import Any, NamedTuple

from pydantic import BaseModel, ValidationError

from hepposition.common.text import read_text
from hepposition.detector.field_table import FIELD_MODELS, read_field_tables
from hepposition.detector.files.corryvreckan import is_geometry, read_geometry, read_mask
from hepposition.detector.files.foreign import refuse_foreign
from hepposition.detector.files.master_alignment import read_alignment
from hepposition.detector.files.named import MAX_TABLE_BYTES, admitted, check_size, path_of
from hepposition.detector.files.toml import MAX_LEVELS, check_counts, parse
from hepposition.detector.section import explain
from hepposition.detector.sensor import Sensor
from hepposition.errors import InputError, suggest

# A longer chain of `base` keys is a circle.
MAX_BASES = 16
# In characters: far beyond any key of `--set`.
_LONGEST_KEY = 1000
# Keys that name files. In a set-up file they are relative to that file.
PATH_KEYS = ("beam.spectrum", "input.roi.gain", "input.roi.alignment")

# What an alignment file gives, unless the set-up that names it does.
_ALIGNED_KEYS = ("beam.momentum", "input.roi.threshold", "input.roi.tsunami", "input.roi.ke")
# Corryvreckan demands a reference plane in every geometry, so naming one asks nothing of us.
_IMPLIED_BY_GEOMETRY = frozenset({"alignment.reference"})

_PRESETS = resources.files("hepposition.detector") / "presets"


@cache
def presets() -> list[str]:
    """Return the names of the set-ups that come with the package."""
    return sorted(entry.name.removesuffix(".toml") for entry in _PRESETS.iterdir())


class LoadedKeys(NamedTuple):
    """A set-up's plain keys, and the dotted names of those that come from no preset."""

    data: dict[str, Any]
    user_keys: frozenset[str]


def load(source: str | os.PathLike[str], folder: Path = Path(), depth: int = 0) -> LoadedKeys:
    """Return the keys of a preset or file, merged with those of its `base`."""
    name = os.fspath(source)
    path = path_of(name, folder)
    if depth > MAX_BASES:
        raise InputError(f"{path}: the set-ups name each other as base. Remove one 'base'.")
    user_keys: frozenset[str] = frozenset()
    if name.lower() in presets() and (isinstance(source, str) or not os.path.isfile(path)):  # noqa: PTH113
        data = parse((_PRESETS / f"{name.lower()}.toml").read_text("utf-8"), name)
    elif not os.path.exists(path):  # noqa: PTH110 (Path.exists raises for an over-long name)
        hint = suggest(name[:100], presets())
        raise InputError(f"{path!s:.500}: no such set-up file or preset. {hint}")
    else:
        data, user_keys = _read(path)
    merged = data
    if (base := data.pop("base", None)) is not None:
        inherited = load(str(base), path.parent, depth + 1)
        merged = _merged(inherited.data, data)
        user_keys |= inherited.user_keys
    own = [key for key in _ALIGNED_KEYS if _holder(data, key) is not None]
    _apply_alignment(merged, unless=own)
    return LoadedKeys(merged, user_keys)


def dotted_keys(data: Mapping[str, Any], planes: int) -> frozenset[str]:
    """Return the keys that nested tables or `--set` give, as in `planes.2.sensor.bias`.

    `planes.*` stands for each of so many `planes`.
    """
    keys: set[str] = set()
    for path in _paths([], data):
        # An index after a key, as in `selection.planes.0`, changes an item of that key.
        while len(path) > 2 and (path[-1] == "*" or path[-1].isdecimal()):
            path = path[:-1]
        if path[:2] == ["planes", "*"]:
            keys.update(".".join(["planes", str(index), *path[2:]]) for index in range(planes))
        else:
            keys.add(".".join(path))
    return frozenset(keys)


def _paths(path: list[str], node: Any) -> Iterator[list[str]]:
    """Yield the split key of each value below `path`, in lower case."""
    if isinstance(node, BaseModel):
        node = node.model_dump(exclude_defaults=True)
    if path == ["planes"] and isinstance(node, list | tuple):
        node = dict(enumerate(node))
    if not isinstance(node, Mapping) or len(path) >= MAX_LEVELS:
        yield path
        return
    for key, value in node.items():
        yield from _paths([*path, *(part.strip() for part in str(key).lower().split("."))], value)


def _read(path: Path) -> LoadedKeys:
    """Return the keys of one file, with its paths made absolute and its mask files read."""
    if not (text := read_text(admitted(path, "set-up"), "set-up")).strip():
        raise InputError(f"{path}: the set-up is empty. `hepposition inspect` prints one to start.")
    implied: frozenset[str] = frozenset()
    refuse_foreign(path, text)
    if is_geometry(text):
        implied = _IMPLIED_BY_GEOMETRY
        check_size(path, "geometry", MAX_TABLE_BYTES)
        data = read_geometry(path)
    else:
        check_counts(text, str(path))
        data = parse(text, str(path))
    data.setdefault("name", path.stem)
    for key in PATH_KEYS:
        if (holder := _holder(data, key)) is not None:
            leaf = key.rpartition(".")[2]
            holder[leaf] = resolve_path(key, holder[leaf], path.parent)
    _read_named(data, path.parent)
    return LoadedKeys(data, dotted_keys(data, planes=0) - implied)


def _holder(data: Any, key: str) -> dict[str, Any] | None:
    """Return the table that holds a dotted key, if that key is set."""
    *sections, leaf = key.split(".")
    for section in sections:
        data = data.get(section) if isinstance(data, dict) else None
    return data if isinstance(data, dict) and data.get(leaf) is not None else None


def _read_named(data: dict[str, Any], folder: Path) -> None:
    """Replace each `mask` and `field` that names a file by what that file holds."""
    planes = data.get("planes")
    for owner in [data, *(planes if isinstance(planes, list) else ())]:
        for key in _names_files(owner, "mask"):
            owner[key] = read_mask(path_of(owner[key], folder))
        _locate_calibration(owner, folder)
        sensor: Any = owner.get("sensor") if isinstance(owner, dict) else None
        for key in _names_files(sensor, "field"):
            if str(sensor[key]).strip().lower() not in ("", *FIELD_MODELS):
                sensor[key] = _field_table(sensor[key], folder)
    read_field_tables(data, folder)


def _locate_calibration(plane: object, folder: Path) -> None:
    """Make the paths in a plane's `charge_calibration` absolute. Its files are read later."""
    section = plane.get("charge_calibration") if isinstance(plane, dict) else None
    if not isinstance(section, dict):
        return
    for key in _names_files(section, "file"):
        if str(section[key]).strip().lower() != "none":
            section[key] = str(path_of(section[key], folder).absolute())
    for key, constants in section.items():
        if str(key).lower() == "constants" and isinstance(constants, dict):
            for name, value in constants.items():
                if isinstance(value, str | os.PathLike):
                    constants[name] = str(path_of(value, folder).absolute())


def _field_table(name: str | os.PathLike[str], folder: Path) -> str | os.PathLike[str]:
    """Return the name under which a field table is read, once its file is admitted."""
    path = admitted(path_of(name, folder), "field table", MAX_TABLE_BYTES)
    return path.absolute() if str(name).startswith("~") else name


def _names_files(table: Any, name: str) -> list[str]:
    """Return the keys of a table that spell `name`, and hold a text or a path."""
    keys = table if isinstance(table, dict) else ()
    return [k for k in keys if str(k).lower() == name and isinstance(table[k], str | os.PathLike)]


def _apply_alignment(data: dict[str, Any], unless: Collection[str]) -> None:
    """Replace `input.roi.alignment` by the keys that its file gives. Given gain files stay."""
    if (roi := _holder(data, "input.roi.alignment")) is None:
        return
    if (path := str(roi.pop("alignment"))).lower() == "none":
        return
    try:
        sensor = Sensor.model_validate(data.get("sensor", {}))
    except ValidationError as error:
        raise InputError(f"{data.get('name')!s:.200}: sensor: {explain(error)}") from None
    if not isinstance(data.get("planes"), list) or len(data["planes"]) != 3:
        raise InputError(f"{path}: this alignment is for three planes. Give three [[planes]].")
    for key, value in read_alignment(path_of(path, Path()), sensor).items():
        if key not in unless and not (key == "input.roi.gain" and roi.get("gain")):
            assign(data, key, value)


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
                node[place] = copy.deepcopy(value) if isinstance(value, dict | list) else value
                continue
            if isinstance(node, dict) and node.get(place) is None:
                node[place] = {}
            descend(node[place], rest)

    if key.count(".") >= MAX_LEVELS or len(key) > _LONGEST_KEY:
        raise InputError(
            f"Cannot set '{key:.80}…': a key may have {MAX_LEVELS} parts and {_LONGEST_KEY} "
            "characters. Check the dots."
        )
    descend(data, [part.strip() for part in key.split(".")])
    _read_named(data, Path())
    _apply_alignment(data, unless=())


def resolve_path(key: str, value: Any, folder: Path) -> Any:
    """Return `value` with its file names made absolute, if `key` is one that names files."""
    if key not in PATH_KEYS:
        return value
    if isinstance(value, list | tuple):
        return [resolve_path(key, item, folder) for item in value]
    if isinstance(value, str | os.PathLike) and str(value).lower() != "none":
        path = path_of(value, folder)
        if key == "input.roi.gain" and "," in str(value) and not os.path.exists(path):  # noqa: PTH110
            return resolve_path(key, [name.strip() for name in str(value).split(",")], folder)
        return str(path.absolute())
    return value


def _merged(base: dict[str, Any], top: dict[str, Any]) -> dict[str, Any]:
    merged = dict(base)
    for key, value in top.items():
        both_tables = isinstance(value, dict) and isinstance(base.get(key), dict)
        merged[key] = _merged(base[key], value) if both_tables else value
    return merged
