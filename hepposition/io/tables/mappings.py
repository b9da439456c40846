"""From the keys of `[input]` to column mappings: a table, and an expression for each field."""

from __future__ import annotations

import functools
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any, Literal

from hepposition.detector import Setup
from hepposition.detector.setup import sensitive, with_role
from hepposition.detector.source import InputSection
from hepposition.errors import InputError
from hepposition.io.tables.expression import Expression

Content = Literal["hits", "y strips", "tracks"]

POSITIONS = ("col", "row", "x", "y")
TRACK_KEYS = (
    *(key for key in InputSection.model_fields if key.startswith("track_")),
    "matched_only",
)
# These keys say how events are built, and not where hits are, so they suit every table.
EVENT_BUILDING_KEYS = ("event_order", "unwrap", "fix_jumps", "common_events")
_HITS = {"col": "0", "row": "0", "charge": "1"}
_CLUSTERS = {"x": "0", "y": "0", "charge": "1", "size_x": "1", "size_y": "1"}
# A plane that a file calls by a word gets a number from here on, which no detector has.
FIRST_NAMED_PLANE = 2**52


@dataclass(frozen=True)
class ColumnMapping:
    """How the hits, clusters or tracks of one or more planes are computed from a table.

    Attributes
    ----------
    columns
        The expression for each field of a hit, cluster or track, and perhaps `plane` and `keep`.
    planes
        For each value by which the file calls a plane, that plane's index in the set-up.
    """

    tree: str
    columns: Mapping[str, Expression]
    planes: Mapping[float, int]
    content: Content

    @property
    def branches(self) -> list[str]:
        """The branches that the expressions name."""
        return list(dict.fromkeys(b for each in self.columns.values() for b in each.branches))

    @property
    def position_branches(self) -> tuple[str, ...]:
        """The branches that the expressions for the position name."""
        positions = (self.columns[key] for key in POSITIONS if key in self.columns)
        return tuple(sorted({branch for each in positions for branch in each.branches}))

    @property
    def origin(self) -> tuple[str, ...]:
        """The tree and the position's branches. With the same origin, the records are the same."""
        return self.tree, *self.position_branches


def gives_positions(source: InputSection) -> bool:
    """Return whether `[input]` says where positions are."""
    return bool(source.col or source.row or source.x or source.y)


def with_user_keys(
    keys: Mapping[str, Any], setup: Setup, user_keys: Collection[str]
) -> InputSection:
    """Return a format's own `[input]`, with the user's values for the keys that may be changed.

    An `[input]` that gives positions is about another format, and changes none.
    """
    allowed = (*EVENT_BUILDING_KEYS, *(() if gives_positions(setup.input) else user_keys))
    given = setup.input.model_dump(exclude_defaults=True, include=set(allowed))
    return InputSection().model_copy(update={**keys, **given})


def sensor_numbers(setup: Setup, first: int) -> tuple[int, ...]:
    """Return the plane values of a file that counts from `first`, leaving out passive planes."""
    sensors = sorted(sensitive(setup))
    return tuple(
        sensors.index(i) + first if i in sensors else -1 - i for i in range(len(setup.planes))
    )


def only_dut(setup: Setup) -> int | None:
    """Return the plane that a file of one sensor is about: the only one, or the only DUT."""
    duts = with_role(setup, "dut") if len(setup.planes) > 1 else [0]
    return duts[0] if len(duts) == 1 else None


def hit_mappings(source: InputSection, setup: Setup, only_tree: str) -> list[ColumnMapping]:
    """Return the mappings of hits or clusters. `only_tree` is read if none is named."""
    keys = dict(source) | {"tree": source.tree or only_tree}
    mappings = _mappings(_hit_texts(keys), keys, setup, "hits")
    if source.y_strips:
        keys |= {key: value for key, value in source.y_strips if value is not None} | {"col": None}
        mappings += _mappings(_hit_texts(keys), keys, setup, "y strips")
    return mappings


def track_mappings(
    source: InputSection, setup: Setup, only_tree: str, plane: str | None
) -> list[ColumnMapping]:
    """Return the mappings of another program's tracks. `plane` gives each track's plane."""
    texts = {"x": source.track_x or "0", "y": source.track_y or "0", "plane": plane}
    texts |= {"x_err": source.track_x_err, "y_err": source.track_y_err, "keep": source.track_keep}
    texts["tree"] = source.track_tree or source.tree or only_tree
    return _mappings(
        {key: text for key, text in texts.items() if text}, dict(source), setup, "tracks"
    )


def plane_numbers_by_name(source: InputSection, setup: Setup) -> dict[str, float]:
    """Return the number for each word by which a file may call a plane, in lower case."""
    values = _numbered(source.plane_values or tuple(range(len(setup.planes))))
    words = [*(plane.name for plane in setup.planes), *(source.plane_values or ())]
    labels = {str(w).casefold(): values[i % len(values)] for i, w in enumerate(words) if w}
    second = source.y_strips.plane_values or () if source.y_strips else ()
    return labels | dict(
        zip((str(w).casefold() for w in second), _numbered(second, 1), strict=True)
    )


def parsed(text: str, key: str, tables: Mapping[str, tuple[float, ...]]) -> Expression:
    """Return the expression of the key `input.<key>`, parsed once."""
    return _parsed(text, key, tuple(tables.items()))


@functools.lru_cache(maxsize=1024)
def _parsed(text: str, key: str, tables: tuple[tuple[str, tuple[float, ...]], ...]) -> Expression:
    return Expression(text, f"input.{key}", dict(tables))


def _numbered(values: tuple[int | str, ...], view: int = 0) -> list[int]:
    """Return plane values with a number in place of each word. Each view has its own numbers."""
    first = FIRST_NAMED_PLANE + view * len(values)
    return [first + i if isinstance(value, str) else value for i, value in enumerate(values)]


def _hit_texts(keys: Mapping[str, Any]) -> dict[str, Any]:
    """Return the text of each field's expression, with the defaults filled in."""
    defaults = _CLUSTERS if keys["x"] or keys["y"] else _HITS
    texts = {key: keys[key] or default for key, default in defaults.items()}
    return texts | {key: keys[key] for key in ("tree", "plane", "keep") if keys[key]}


def _mappings(
    texts: Mapping[str, Any], keys: Mapping[str, Any], setup: Setup, content: Content
) -> list[ColumnMapping]:
    """Return a mapping for each set of planes that share their tree and their expressions."""
    prefix = "track_" if content == "tracks" else ""
    planes = len(setup.planes)
    values = keys["plane_values"] or tuple(range(planes))
    for key, given in {**{prefix + k: v for k, v in texts.items()}, "plane_values": values}.items():
        if isinstance(given, tuple) and len(given) != planes:
            raise InputError(
                f"input.{key} lists {len(given)} items, but the set-up has {planes} [[planes]]. "
                "Give one for each plane, in their order."
            )
    has_own_words = content == "y strips" and keys["y_strips"].plane_values is not None
    sensors = set(sensitive(setup))
    planes_by_texts: dict[tuple[str, ...], dict[float, int]] = {}
    for index, number in enumerate(_numbered(values, view=1 if has_own_words else 0)):
        own = [text if isinstance(text, str) else text[index] for text in texts.values()]
        if all(own) and index in sensors:
            filled = tuple(text.replace("{plane}", str(values[index])) for text in own)
            planes_by_texts.setdefault(filled, {})[number] = index
    if "plane" not in texts and any(len(each) > 1 for each in planes_by_texts.values()):
        # Another program's tracks come with the hits of the one sensor that they are about.
        if (
            len(planes_by_texts) > 1
            or not (keys["track_x"] or keys["track_y"])
            or only_dut(setup) is None
        ):
            raise PlanesUnknown(
                f"[input] does not tell the {planes} planes apart. Give input.{prefix}plane, or "
                "put {plane} into the name of the tree or of the branches."
            )
        planes_by_texts = {
            own: {v: i for v, i in each.items() if i == only_dut(setup)}
            for own, each in planes_by_texts.items()
        }
    if not planes_by_texts:
        raise InputError(f"[input] gives {content} for no plane. Check its lists for empty texts.")

    def mapping(own: Mapping[str, str], planes: Mapping[float, int]) -> ColumnMapping:
        columns = {k: parsed(t, prefix + k, keys["tables"]) for k, t in own.items() if k != "tree"}
        return ColumnMapping(own["tree"].strip("/"), columns, planes, content)

    return [
        mapping(dict(zip(texts, own, strict=True)), each) for own, each in planes_by_texts.items()
    ]


class PlanesUnknown(InputError):
    """`[input]` reads the same records for several planes."""
