"""Histograms, arrays and strings as ordinary ROOT objects, for calibrations and reports.

An array is a TH1D of its flattened values. What ROOT's classes cannot say (an array's shape, an
axis of integers or without flow bins) stands in the JSON string `hepposition/contents`.
"""

from __future__ import annotations

import json
import math
from collections.abc import Mapping
from typing import Any, TypeAlias

import hist
import numpy as np

from hepposition.common.ragged import Array
from hepposition.io.files import Name, locate
from hepposition.io.root.file import created, opened

Stored: TypeAlias = "hist.Hist[Any] | Array | str"

_AXES = ("Regular", "Integer", "Variable", "IntCategory", "StrCategory", "Boolean")
_STORAGES = ("Double", "Int64", "Weight")


def write_objects(path: Name, objects: Mapping[str, Stored], *, kind: str, version: int) -> None:
    """Write a file of this `kind` and format `version`. A "/" in a name makes a folder."""
    contents = {}
    plain = {}
    for name, item in objects.items():
        plain[name], contents[name] = _encode(item)
    header = {"contents": json.dumps(contents)}
    # Arrays may hold infinities, whose sums uproot computes for the statistics box.
    with created(path, kind, version, header) as file, np.errstate(all="ignore"):
        file.update(plain)


def read_objects(path: Name, *, kind: str, version: int) -> dict[str, Any]:
    """Return what `write_objects` wrote. Another kind, or a version above `version`, is refused."""
    with opened(locate(path)) as root:
        root.require(kind, version)
        contents = json.loads(root.header("contents") or "")
        return {name: _decode(root[name], about) for name, about in contents.items()}


def _encode(item: Stored) -> tuple[Any, dict[str, Any]]:
    if isinstance(item, str):
        return item, {"type": "string"}
    if not isinstance(item, hist.BaseHist):
        array = np.asarray(item)
        bins = max(array.size, 1)
        flat: Any = hist.Hist(hist.axis.Regular(bins, 0, bins, name="index"))
        flat.view()[: array.size] = array.ravel()
        return flat, {"type": "array", "shape": array.shape, "dtype": array.dtype.name}
    storage = item.storage_type.__name__
    if not 1 <= item.ndim <= 3 or storage not in _STORAGES:
        raise TypeError(f"ROOT has no class for {item.ndim} axes with {storage} storage.")
    plain: Any = hist.Hist(
        *map(_root_axis, item.axes),
        storage=hist.storage.Weight() if storage == "Weight" else hist.storage.Double(),
        label=item.label,
    )
    plain.view(flow=True)[_own_bins(item)] = item.view(flow=True)
    about = {"storage": storage, "name": item.name, "label": item.label}
    return plain, {"type": "histogram", "axes": list(map(_describe, item.axes)), **about}


def _root_axis(axis: Any) -> Any:
    names = {"name": axis.name, "label": axis.label}
    if isinstance(axis, hist.axis.Variable) or getattr(axis, "transform", None):
        return hist.axis.Variable(axis.edges, **names)
    return hist.axis.Regular(axis.size, axis.edges[0], axis.edges[-1], **names)


def _own_bins(histogram: Any) -> tuple[slice, ...]:
    """Return where a histogram's bins lie among ROOT's, which always has both flow bins."""
    return tuple(
        slice(1 - axis.traits.underflow, 1 + axis.size + axis.traits.overflow)
        for axis in histogram.axes
    )


def _describe(axis: Any) -> dict[str, Any]:
    kind = next(name for name in _AXES if isinstance(axis, getattr(hist.axis, name)))
    options = {"name": axis.name, "label": axis.__dict__.get("label", "")}
    edges = axis.edges.tolist()
    if kind == "Boolean":
        return {"kind": kind, "arguments": [], "options": options}
    options |= {"growth": axis.traits.growth, "overflow": axis.traits.overflow}
    if kind.endswith("Category"):
        return {"kind": kind, "arguments": [list(axis)], "options": options}
    options |= {"underflow": axis.traits.underflow, "circular": axis.traits.circular}
    if kind == "Integer":
        arguments = [int(edges[0]), int(edges[-1])]
    elif kind == "Regular" and not axis.transform:
        arguments = [axis.size, edges[0], edges[-1]]
    else:
        kind = "Variable"
        arguments = [edges]
    return {"kind": kind, "arguments": arguments, "options": options}


def _decode(stored: Any, about: Mapping[str, Any]) -> Any:
    if about["type"] == "string":
        return str(stored)
    if about["type"] == "array":
        values = stored.values()[: math.prod(about["shape"])]
        return values.astype(about["dtype"]).reshape(about["shape"])
    axes = {name: getattr(hist.axis, name) for name in _AXES}
    storages = {name: getattr(hist.storage, name) for name in _STORAGES}
    histogram: Any = hist.Hist(
        *(axes[axis["kind"]](*axis["arguments"], **axis["options"]) for axis in about["axes"]),
        storage=storages[about["storage"]](),
        name=about["name"],
        label=about["label"],
    )
    bins = _own_bins(histogram)
    view = histogram.view(flow=True)
    if about["storage"] == "Weight":
        view.value, view.variance = (
            stored.values(flow=True)[bins],
            stored.variances(flow=True)[bins],
        )
    else:
        view[...] = stored.values(flow=True)[bins]
    return histogram
