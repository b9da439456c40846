"""A set-up to start from, guessed from the names and the first values of a file's branches."""

from __future__ import annotations

import keyword
import re
from collections.abc import Iterable
from contextlib import suppress
from pathlib import PurePath
from typing import Any

import numpy as np
import tomli_w

from hepposition.common.ragged import Array
from hepposition.detector.sensor import MAX_PIXELS
from hepposition.errors import InputError
from hepposition.io.formats import rce
from hepposition.io.formats.ntuple import layout as ntuple
from hepposition.io.nested import Nested
from hepposition.io.root.file import RootFile
from hepposition.io.root.tree import Tree

SAMPLE = 5000
MOST_PLANES = 32
# For each key, the words that a branch's name may have, the likeliest first.
_WORDS = {
    "col": ("col", "column", "strip", "channel", "chan", "ch", "x", "ix"),
    "plane": ("plane", "layer", "module", "sensor", "det", "detector", "dut", "roc", "chip"),
    "row": ("row", "y", "iy"),
    "charge": ("charge", "adc", "tot", "signal", "value", "amplitude", "ampl", "ph", "q"),
    "event": ("event", "evt", "ev", "trigger", "frame"),
}


def starting_setup(root: RootFile, kind: str) -> str:
    """Return TOML that loads, with every guess and placeholder marked."""
    source: dict[str, Any]
    if kind == "rce":
        planes = rce.planes_of(root)
        trees = [root.tree(f"Plane{plane}/Hits") for plane in planes]
        roles = {"col": "PixX", "row": "PixY"}
        source = {"charge": "Value + 1"} if rce.has_zero_values(root) else {}
        source |= {"plane_values": planes} if planes != list(range(len(planes))) else {}
        count = len(planes)
    else:
        trees, roles, source, count = _unknown(
            root, [ntuple.TREE] if kind == "ntuple" else root.trees
        )
        source = {} if kind == "ntuple" else source
    lines = ["# Check each line marked GUESS, and replace each PLACEHOLDER."]
    lines += [_pair("name", f"{PurePath(root.name).stem}, unchecked"), "", "[sensor]"]
    lines += [f'pitch_{axis} = "50 um"  # PLACEHOLDER' for axis in "xy"]
    for key, role in (("columns", "col"), ("rows", "row")):
        largest = max(_numbers(tree, roles.get(role)).max(initial=0) for tree in trees)
        lines.append(f"{key} = {int(min(largest + 1, MAX_PIXELS))}  # GUESS")
    for plane in range(count):
        lines += ["", "[[planes]]", f'z = "{20 * plane} mm"  # PLACEHOLDER']
    if source:
        lines += [
            "",
            "[input]",
            *(f"{_pair(key, value)}  # GUESS" for key, value in source.items()),
        ]
    return "\n".join(lines) + "\n"


def _unknown(
    root: RootFile, names: Iterable[str]
) -> tuple[list[Tree], dict[str, str], dict[str, Any], int]:
    """Return the trees of hits, the branch for each key, the keys of `[input]`, and the planes."""
    candidates = [(tree, _roles(tree)) for tree in map(root.tree, names)]
    if not candidates:
        raise InputError("The file has no tree, so it holds no hits.")
    tree, roles = max(candidates, key=lambda c: ("col" in c[1], len(c[1]), c[0].entries))
    source: dict[str, Any] = {"tree": tree.name, "col": "name_of_the_branch"}
    source |= {key: _expression(tree, name, roles) for key, name in roles.items() if key != "event"}
    trees = [other for other, own in candidates if own == roles]
    if "plane" in roles:
        values, counts = np.unique(_numbers(tree, roles["plane"]), return_counts=True)
        common = values[(counts >= counts.max(initial=0) / 100) & (np.abs(values) < 2**62)]
        trees, count = [tree], max(1, min(len(common), MOST_PLANES))
        source["plane_values"] = sorted({int(value) for value in common[:count]}) or [0]
        count = len(source["plane_values"])
    else:
        trees = trees[:MOST_PLANES]
        count, source["tree"] = len(trees), [t.name for t in trees] if trees[1:] else tree.name
    index = _sample(tree, roles.get("col"))
    if "event" in roles and index is not None and not index.levels:
        source["event"] = _quoted(roles["event"])
    return trees, roles, source, count


def _roles(tree: Tree) -> dict[str, str]:
    """Return for each key the plainest name with a likely word, of the branches that fit `col`."""
    words = {
        name: re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name).lower())
        for name in sorted(tree.branches, key=len)
    }
    roles: dict[str, str] = {}
    for role, likely in _WORDS.items():
        named = (name for word in likely for name, own in words.items() if word in own)
        for name in named:
            if name not in roles.values() and _fits(tree, name, roles.get("col")):
                roles[role] = name
                break
    return roles


def _fits(tree: Tree, name: str, col: str | None) -> bool:
    own, index = _sample(tree, name), _sample(tree, col)
    if own is None or index is None:
        return own is not None
    return all(map(np.array_equal, own.levels, index.levels))


def _sample(tree: Tree, name: str | None) -> Nested | None:
    if name is not None and not tree.lacks([name]):
        with suppress(InputError):
            return tree.read(name, 0, min(tree.entries, SAMPLE))
    return None


def _numbers(tree: Tree, name: str | None) -> Array:
    sample = _sample(tree, name)
    values = np.zeros(0) if sample is None else sample.values.astype(np.float64)
    return np.asarray(values[np.isfinite(values)])


def _expression(tree: Tree, name: str, roles: dict[str, str]) -> str:
    """Return the branch, or its largest sample if it has several for each hit."""
    own, index = _sample(tree, name), _sample(tree, roles.get("col"))
    is_deeper = own is not None and index is not None and len(own.levels) > len(index.levels)
    return f"max({_quoted(name)})" if is_deeper else _quoted(name)


def _quoted(name: str) -> str:
    is_plain = all(part.isidentifier() and not keyword.iskeyword(part) for part in name.split("."))
    return name if is_plain else f"branch({name!r})"


def _pair(key: str, value: Any) -> str:
    """Return a key of TOML on one line."""
    if not isinstance(value, list):
        return tomli_w.dumps({key: value}).strip()
    return f"{key} = [{', '.join(_pair('v', item).removeprefix('v = ') for item in value)}]"
