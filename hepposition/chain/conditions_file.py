"""The run conditions as a ROOT file, from which a later job can take them up.

The file is a cache and no archive: it has the package's own records field by field, and another
version of the package refuses it. It holds numbers, text and histograms, and no code.
"""

from __future__ import annotations

import dataclasses
import importlib
import json
import os
from collections.abc import Mapping
from typing import Any

import hist
import numpy as np

from hepposition import io
from hepposition.chain.conditions import RunConditions
from hepposition.detector import Setup
from hepposition.detector.setup import from_toml
from hepposition.errors import InputError
from hepposition.io.files import Name
from hepposition.io.root.objects import Stored
from hepposition.testbeam.protocol import Tracks
from hepposition.version import __version__

KIND = "conditions"
FORMAT_VERSION = 1


def save_conditions(
    conditions: RunConditions[Tracks], output: Name, *, overwrite: bool = False
) -> None:
    """Write the conditions. The file appears whole or not at all."""
    objects: dict[str, Stored] = {"package_version": __version__}
    objects["conditions"] = json.dumps(_encoded(conditions, objects))
    with io.atomic(output, overwrite=overwrite) as path:
        io.write_objects(path, objects, kind=KIND, version=FORMAT_VERSION)


def load_conditions(file: Name) -> RunConditions[Any]:
    """Return the conditions that `save_conditions` wrote. `PreparedRun.of` applies them."""
    objects = io.read_objects(file, kind=KIND, version=FORMAT_VERSION)
    try:
        if objects["package_version"] != __version__:
            raise ValueError(f"they are from version {objects['package_version']}")
        conditions = _decoded(json.loads(objects["conditions"]), objects, os.fspath(file))
        if not isinstance(conditions, RunConditions):
            raise ValueError("the file holds something else")
    except (AttributeError, ImportError, LookupError, TypeError, ValueError) as error:
        raise InputError(
            f"{file}: this version of hepposition cannot use these run conditions ({error}). "
            "Delete the file, so that they are measured again."
        ) from None
    return conditions


def _encoded(value: Any, objects: dict[str, Stored]) -> Any:
    """Return a value as JSON can hold it. Arrays and histograms go into `objects`."""
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, np.ndarray | hist.BaseHist):
        name = f"arrays/{len(objects)}"
        objects[name] = value  # type: ignore[assignment]
        return {"array": name}
    if isinstance(value, Setup):
        return {"setup": value.to_toml()}
    if (names := _field_names(type(value))) is not None:
        fields = {name: _encoded(getattr(value, name), objects) for name in names}
        return {"record": [type(value).__module__, type(value).__name__], "fields": fields}
    if isinstance(value, Mapping):
        return {"mapping": [_encoded(list(item), objects) for item in value.items()]}
    if isinstance(value, list | tuple):
        items = [_encoded(item, objects) for item in value]
        return items if isinstance(value, list) else {"tuple": items}
    raise TypeError(f"Run conditions cannot store a {type(value).__name__}.")


def _decoded(value: Any, objects: Mapping[str, Stored], file: str) -> Any:
    """Return what `_encoded` was given."""
    match value:
        case list():
            return [_decoded(item, objects, file) for item in value]
        case {"tuple": items}:
            return tuple(_decoded(items, objects, file))
        case {"mapping": items}:
            return dict(_decoded(items, objects, file))
        case {"array": name}:
            return objects[name]
        case {"setup": text}:
            return from_toml(text, file)
        case {"record": [module, name], "fields": fields}:
            decoded = {key: _decoded(item, objects, file) for key, item in fields.items()}
            return _record_class(module, name)(**decoded)
    return value


def _field_names(kind: Any) -> list[str] | None:
    """Return the fields from which a dataclass or a named tuple is built, or None for others."""
    if dataclasses.is_dataclass(kind):
        return [field.name for field in dataclasses.fields(kind) if field.init]
    return list(kind._fields) if issubclass(kind, tuple) and hasattr(kind, "_fields") else None


def _record_class(module: str, name: str) -> Any:
    """Return a class of plain records from the packages in which run conditions are defined."""
    homes = ("chain.conditions", "findings", "reconstruction.", "testbeam.")
    if module.startswith(tuple(f"hepposition.{home}" for home in homes)):
        kind = getattr(importlib.import_module(module), name)
        if isinstance(kind, type) and kind.__module__ == module and _field_names(kind) is not None:
            return kind
    raise ValueError(f"{module}.{name} is no part of run conditions")
