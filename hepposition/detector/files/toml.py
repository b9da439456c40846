"""TOML as plain keys, in bounded time and memory."""

from __future__ import annotations

import itertools
import re
import tomllib
from typing import Any

import tomli_w

from hepposition.detector.files.named import MAX_MASKED
from hepposition.errors import InputError

FORMAT_VERSION = 1
# Parts of a dotted key, and levels of tables and lists. A set-up needs 6, and the time and memory
# that tomllib takes grow with the square.
MAX_LEVELS = 8
# Keys and tables of a file, which take 1 kB for each level. A plane has about 25.
MAX_KEYS = 50_000
# Items of its lists: the largest masks, and 100 000 more.
MAX_ITEMS = 2 * MAX_MASKED + 100_000
# Longer whole numbers are not valid TOML, though tomllib reads them.
_INTEGER_BITS = 64

_PART = r"""(?:[\w-]++|"(?:[^"\\\n]++|\\.)*+"?|'[^'\n]*+'?)"""
_DOT = r"[ \t]*+\.[ \t]*+"
# Text up to its first key of too many parts. Comments and strings may hold any number of dots.
_SHORT_KEYS = re.compile(
    r"""(?:[^\w"'#-]++|#.*+"""
    r'''|"""(?:[^"\\]++|\\[\s\S]|"(?!""))*+"{0,5}'''
    r"""|'''(?:[^']++|'(?!''))*+'{0,5}"""
    rf"|(?>{_PART}(?:{_DOT}{_PART}){{0,{MAX_LEVELS - 1}}})(?!{_DOT}{_PART}))*+"
)
_KEY_OR_TABLE = re.compile(r"=++|\][ \t]*+(?:#|$)", re.M)
_PAIR = re.compile(r"\[\n +([-+.\de]+),\n +([-+.\de]+),\n +\]")
# What a line that is no TOML may have, and its fix. The first that matches is given.
_FIXES = {
    r"[“”„‘’]": 'Write plain quotes, as in name = "run 7".',
    r"=\s*[-+]?\d+,\d": "This is a decimal comma: write a point.",
    r"=\s*(True|False|TRUE|FALSE)\b": "Write true and false in lower case.",
    r'"[^"]*\\': "Write a path with /, or put it in single quotes.",
    r"=\s*[-+]?(\.\d|\d+\.(?!\d)|0\d)": "Write a number as 0.5, 5.0 or 5.",
    r"−": "Write the minus sign as -.",
    r"": 'Text and values with units need quotes, as in z = "2 cm".',
}


def check_counts(text: str, origin: str) -> None:
    """Refuse a user's text with so many keys or items that parsing it would take minutes."""
    if next(itertools.islice(_KEY_OR_TABLE.finditer(text), MAX_KEYS, None), None):
        raise InputError(f"{origin}: a set-up may have {MAX_KEYS} keys and tables. Is this one?")
    if max(text.count(","), text.count("["), text.count("{")) > MAX_ITEMS:
        raise InputError(
            f"{origin}: the lists of a set-up may have {MAX_ITEMS} items. Mask whole columns or "
            "rows, with -1."
        )


def parse(text: str, origin: str) -> dict[str, Any]:
    """Return TOML text as keys, with the names of sections and their keys in lower case."""
    try:
        data: dict[str, Any] = _lower(_loaded(text, origin), origin, levels=3)
    except tomllib.TOMLDecodeError as error:
        cause = str(error)
        where = re.search(r"\(at line (\d+), column \d+\)$", cause)
        line = text.split("\n")[int(where[1]) - 1].strip()[:200] if where else ""
        fix = next(fix for pattern, fix in _FIXES.items() if re.search(pattern, line))
        fix = "Give each key and table once." if re.match("Cannot (ov|de)", cause) else fix
        raise InputError(f"{origin}: not valid TOML: {cause[-300:]}: {line!r}. {fix}") from None
    version = data.pop("version", FORMAT_VERSION)
    if not isinstance(version, int) or version > FORMAT_VERSION:
        raise InputError(
            f"{origin}: set-up format version {version!s:.40} is newer than version "
            f"{FORMAT_VERSION}, which this hepposition reads. Upgrade hepposition."
        )
    return data


def parse_value(text: str) -> Any:
    """Parse the right-hand side of `--set`: a TOML value, or else the text itself."""
    try:
        found = _loaded(f"value = {text}", "")
    except (tomllib.TOMLDecodeError, InputError):
        return text.strip()
    return found["value"] if len(found) == 1 else text.strip()


def as_text(data: dict[str, Any]) -> str:
    """Return keys as TOML, with the format's version, and each pair of numbers on one line."""
    return _PAIR.sub(r"[\1, \2]", tomli_w.dumps({"version": FORMAT_VERSION, **_spell_none(data)}))


def _loaded(text: str, origin: str) -> dict[str, Any]:
    too_deep = f"keys, tables and lists may be nested {MAX_LEVELS} levels deep. Check the dots"
    too_long = f"{origin}: a whole number has over 64 bits. Write it with an exponent, as in 1e20."
    if (short := _SHORT_KEYS.match(text)) and short.end() < len(text):
        line = text.count("\n", 0, short.end()) + 1
        raise InputError(f"{origin}, line {line}: {too_deep}.")
    try:
        data = tomllib.loads(text)
    except tomllib.TOMLDecodeError:
        raise
    except RecursionError:
        raise InputError(f"{origin}: {too_deep} and brackets.") from None
    except ValueError:
        raise InputError(too_long) from None
    level: list[Any] = [data]
    for _ in range(MAX_LEVELS + 1):
        if any(isinstance(item, int) and item.bit_length() > _INTEGER_BITS for item in level):
            raise InputError(too_long)
        nests = (item for item in level if isinstance(item, dict | list))
        level = [x for nest in nests for x in (nest.values() if isinstance(nest, dict) else nest)]
    if level:
        raise InputError(f"{origin}: {too_deep} and brackets.")
    return data


def _lower(node: Any, origin: str, levels: int) -> Any:
    if not (levels and isinstance(node, dict)):
        return node
    lowered = {}
    for key, value in node.items():
        if (name := key.strip().lower()) in lowered:
            raise InputError(f"{origin}: '{key:.80}' is given twice, in different case. Keep one.")
        if name == "planes" and isinstance(value, list):
            lowered[name] = [_lower(plane, origin, 1) for plane in value]
        else:
            # The names of look-up tables are the user's own.
            lowered[name] = value if name == "tables" else _lower(value, origin, levels - 1)
    return lowered


def _spell_none(data: Any) -> Any:
    """Return `data` with the word "none" for each None, which TOML lacks."""
    if isinstance(data, dict):
        return {key: _spell_none(value) for key, value in data.items()}
    if isinstance(data, list):
        return [_spell_none(item) for item in data]
    return "none" if data is None else data
