"""Which keys of `[input]` take effect on an input, and the finding for those that do not."""

from __future__ import annotations

from collections.abc import Collection, Iterator

from pydantic import BaseModel

from hepposition.detector import Setup
from hepposition.detector.source import InputSection
from hepposition.findings import Finding
from hepposition.io import findings as kinds
from hepposition.io.tables.mappings import EVENT_BUILDING_KEYS, TRACK_KEYS


def check_input_keys(name: str, format: str, setup: Setup, used: Collection[str]) -> list[Finding]:
    """Return a finding if the user has set keys of `[input]` that are not among `used`."""
    # `unchecked` is about the set-up itself, and is checked whatever the input.
    unused = [f"input.{key}" for key in keys_set(setup.input) if key not in (*used, "unchecked")]
    if not unused:
        return []
    text = (
        f"{name}: it is read in the format '{format}', without {', '.join(unused)}. Remove what is "
        "not meant for this input. Otherwise check that [input] names a tree and branches that "
        "are there, and has the keys that these depend on."
    )
    return [kinds.INPUT_KEYS_UNUSED(text, keys=unused)]


def keys_set(source: InputSection) -> dict[str, object]:
    """Return the keys that differ from their defaults, with dots for those of a subsection."""
    return dict(_changed_items(source, ""))


def _changed_items(section: BaseModel, prefix: str) -> Iterator[tuple[str, object]]:
    for key, field in type(section).model_fields.items():
        value = getattr(section, key)
        if isinstance(value, BaseModel):
            yield from _changed_items(value, f"{prefix}{key}.")
        elif value != field.get_default(call_default_factory=True):
            is_path = key.endswith("tree") and isinstance(value, str)
            yield prefix + key, value.strip("/") if is_path else value


def keys_in_common(given: InputSection, other: InputSection) -> set[str]:
    """Return the keys that are set in `given`, and have the same value in `other`."""
    others = keys_set(other)
    return {key for key, value in keys_set(given).items() if others.get(key) == value}


def keys_applied_to_tables(given: InputSection, applied: InputSection) -> set[str]:
    """Return the keys of `given` that take effect when tables are read as `applied` describes."""
    has_clusters = bool(applied.x or applied.y)
    has_tracks = bool(applied.track_x or applied.track_y)
    values = keys_set(applied)
    names_planes = values.keys() & {"plane", "track_plane", "y_strips.plane"}
    # These keys take effect only together with others.
    conditions = {
        "plane_values": bool(names_planes) or any("{plane}" in str(v) for v in values.values()),
        "ghosts": applied.y_strips is not None,
        "size_x": has_clusters,
        "size_y": has_clusters,
        "unit": has_clusters or has_tracks,
        **dict.fromkeys(TRACK_KEYS, has_tracks),
        **dict.fromkeys(EVENT_BUILDING_KEYS, bool(applied.event)),
        # These belong to single formats, whose readers claim them.
        "decimal": False,
        "roi": False,
    }
    common = keys_in_common(given, applied)
    # Where these are unset, they stand for `tree`.
    for key in ("track_tree", "y_strips.tree"):
        if keys_set(given).get(key) == values.get("tree"):
            common.add(key)
    return {key for key in common if conditions.get(key.partition(".")[0], True)}
