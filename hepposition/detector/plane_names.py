"""Find a plane by its index or its name, in the value of a key and in a dotted key."""

from __future__ import annotations

from collections.abc import Mapping

from hepposition.detector.telescope import Plane
from hepposition.errors import InputError, suggest

# The name of each plane that may be meant, by its index.
PlaneNames = Mapping[int, str | None]

# A longer number is no plane's index. Python refuses to make an integer of thousands of digits.
_INDEX_DIGITS = 9
# A name with more dots is not sought in a key, so that a key of many dots takes no time.
_MOST_DOTS = 20


def find_plane(names: PlaneNames, plane: int | str) -> int:
    """Return the index of a plane. A number is first tried as an index, and a text as a name."""
    if not isinstance(plane, str) and plane in names:
        return plane
    text = str(plane).strip()
    found = _named(names, text)
    if len(found) > 1:
        raise InputError(
            f"the planes {', '.join(map(str, found))} all have the name '{text:.80}'. Give the "
            "index in its place, or give each plane a name of its own."
        )
    if found:
        return found[0]
    if _is_index(names, text):
        return int(text)
    known = [name for name in names.values() if name] + [str(index) for index in names]
    raise InputError(f"there is no plane {text:.80}. {suggest(text[:80], known)}")


def with_plane_index(names: PlaneNames, key: str) -> str:
    """Return a key such as `planes.DUT.sensor.bias` with the index in place of the name.

    A number that is an index stays one. In quotes, as in `planes."2".z`, it is a name.
    """
    section, *parts = key.split(".")
    if section.strip().lower() != "planes" or not parts:
        return key
    length = _length_of_name(names, parts)
    label = ".".join(parts[:length]).strip()
    if label == "*" or _is_index(names, label):
        return key
    try:
        index = find_plane(names, _unquoted(label))
    except InputError as error:
        advice = f"A plane is given by its name, by an index below {len(names)}, or as * for all."
        raise InputError(f"{key:.200}: {error} {advice}") from None
    return ".".join(["planes", str(index), *parts[length:]])


def _length_of_name(names: PlaneNames, parts: list[str]) -> int:
    """Return how many of a key's parts stand for the plane, whose name may have dots."""
    lengths = range(1, min(len(parts), _MOST_DOTS + 1) + 1)
    before_keys = [
        length
        for length in lengths
        if length < len(parts) and parts[length].strip().lower() in Plane.model_fields
    ]
    if 1 in before_keys and _is_index(names, parts[0].strip()):
        return 1
    known = [length for length in lengths if _named(names, _unquoted(".".join(parts[:length])))]
    if complete := set(known) & set(before_keys):
        return max(complete)
    if parts[0].strip() == "*" or (_is_index(names, parts[0].strip()) and not known):
        return 1
    # The name or the key is misspelt. The one that is right shows where the other is.
    return max(known) if known else min(before_keys, default=1)


def _named(names: PlaneNames, text: str) -> list[int]:
    """Return the planes with this name. Letter case counts only if it tells planes apart."""
    own = {index: name.strip() for index, name in names.items() if name}
    exact = [index for index, name in own.items() if name == text]
    return exact or [index for index, name in own.items() if name.casefold() == text.casefold()]


def _is_index(names: PlaneNames, text: str) -> bool:
    return text.isdecimal() and len(text) <= _INDEX_DIGITS and int(text) in names


def _unquoted(text: str) -> str:
    text = text.strip()
    is_quoted = len(text) > 1 and text[0] == text[-1] and text[0] in "\"'"
    return text[1:-1].strip() if is_quoted else text


def names_in(planes: object) -> PlaneNames:
    """Return the names in a list of planes, which may still be plain keys."""
    listed = planes if isinstance(planes, list | tuple) else ()
    return dict(enumerate(map(_name_of, listed)))


def _name_of(plane: object) -> str | None:
    if isinstance(plane, Plane):
        return plane.name
    keys = plane if isinstance(plane, dict) else {}
    names = (value for key, value in keys.items() if str(key).strip().lower() == "name")
    return next((name for name in names if isinstance(name, str)), None)


def with_plane_indices(names: PlaneNames, table: object) -> object:
    """Return the plain keys of `[alignment]` with an index as each of its intervals' `plane`."""
    if isinstance(table, list | tuple):
        return [with_plane_indices(names, entry) for entry in table]
    if not isinstance(table, dict):
        return table
    resolved = dict(table)
    for key, value in table.items():
        word = str(key).strip().lower()
        if word == "intervals":
            resolved[key] = with_plane_indices(names, value)
        elif word == "plane" and isinstance(value, int | str):
            resolved[key] = find_plane(names, value)
    return resolved
