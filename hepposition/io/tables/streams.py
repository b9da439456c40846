"""From the keys of `[input]` to streams: one tree, and one expression for each column."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from hepposition.detector.source import Source
from hepposition.errors import InputError
from hepposition.io.tables.expression import Expression

_HITS = {"col": "0", "row": "0", "charge": "1"}
_CLUSTERS = {"x": "0", "y": "0", "charge": "1", "size_x": "1", "size_y": "1"}


@dataclass(frozen=True)
class Stream:
    """Records that share their branches. `planes` maps the file's values to planes of the set-up.

    `columns` holds the fields of a hit or cluster, and may hold `plane` and `keep`.
    """

    tree: str
    columns: Mapping[str, Expression]
    planes: Mapping[Any, int]
    is_y_view: bool

    @property
    def branches(self) -> list[str]:
        """The branches that the expressions name."""
        return list(dict.fromkeys(b for each in self.columns.values() for b in each.branches))

    @property
    def origin(self) -> tuple[str, ...]:
        """What streams have in common that pick from the very same records."""
        places = (self.columns[key] for key in ("col", "row", "x", "y") if key in self.columns)
        return self.tree, *sorted({branch for each in places for branch in each.branches})


def describes_trees(source: Source) -> bool:
    """Return whether `[input]` says where positions are."""
    return bool(source.col or source.row or source.x or source.y)


def streams_of(source: Source, planes: int, only_tree: str) -> list[Stream]:
    """Return the streams of a set-up with this many planes. `only_tree` serves if none is named."""
    keys = dict(source) | {"tree": source.tree or only_tree}
    streams = _view(keys, planes, is_y_view=False)
    if source.y_strips:
        own = {key: value for key, value in source.y_strips if value is not None}
        streams += _view(keys | own | {"col": None}, planes, is_y_view=True)
    return streams


def parsed(text: str, key: str, tables: Mapping[str, tuple[float, ...]]) -> Expression:
    """Return the expression of the key `input.<key>`, parsed once."""
    return _parsed(text, key, tuple(tables.items()))


@functools.lru_cache(maxsize=1024)
def _parsed(text: str, key: str, tables: tuple[tuple[str, tuple[float, ...]], ...]) -> Expression:
    return Expression(text, f"input.{key}", dict(tables))


def _view(keys: Mapping[str, Any], planes: int, *, is_y_view: bool) -> list[Stream]:
    defaults = _CLUSTERS if keys["x"] or keys["y"] else _HITS
    texts = {key: keys[key] or default for key, default in defaults.items()}
    texts |= {key: keys[key] for key in ("tree", "plane", "keep") if keys[key]}
    values = keys["plane_values"] or tuple(range(planes))
    for key, given in {**texts, "plane_values": values}.items():
        if isinstance(given, tuple) and len(given) != planes:
            raise InputError(
                f"input.{key} lists {len(given)} items, but the set-up has {planes} [[planes]]. "
                "Give one for each plane, in their order."
            )
    if "plane" in texts and any(isinstance(value, str) for value in values):
        raise InputError("input.plane gives numbers, so input.plane_values must list numbers.")

    def stream(own: Mapping[str, str], served: Mapping[Any, int]) -> Stream:
        columns = {k: parsed(text, k, keys["tables"]) for k, text in own.items() if k != "tree"}
        return Stream(own["tree"].strip("/"), columns, served, is_y_view)

    served: dict[tuple[str, ...], dict[Any, int]] = {}
    for index, value in enumerate(values):
        own = (text if isinstance(text, str) else text[index] for text in texts.values())
        filled = tuple(text.replace("{plane}", str(value)) for text in own)
        served.setdefault(filled, {})[value] = index
    if "plane" not in texts and len(served) < planes:
        raise InputError(
            f"[input] does not tell the {planes} planes apart. Give input.plane, or put "
            "{plane} into the name of the tree or of the branches."
        )
    return [stream(dict(zip(texts, own, strict=True)), each) for own, each in served.items()]
