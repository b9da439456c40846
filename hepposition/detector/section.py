"""The base of a set-up's sections: frozen, with finite numbers and known keys in any case."""

from __future__ import annotations

import re
import reprlib
from collections.abc import Iterator
from functools import cache
from typing import Any, Literal, Self, get_args, get_origin

from pydantic import BaseModel, ConfigDict, ValidationError, model_validator

from hepposition.errors import suggest

# A key that must be above 0 is divided by, or squared, so less than this would overflow later.
LEAST_POSITIVE = 1e-9
# So many faults are spelt out. Beyond the second number, listing them would take gigabytes.
_FAULTS_SHOWN, _FAULTS_LISTED = 5, 50_000
# What people call a key, and the keys that they may mean.
_OTHER_NAMES = {
    "momentum": "energy beam_energy beamenergy kinetic_energy p e",
    "bias": "voltage bias_voltage hv",
    "pitch_x": "pitch pixel_pitch pixel_size",
    "columns": "cols ncols n_cols nx number_of_pixels strips",
    "rows": "nrows n_rows ny",
    "material": "material_budget x0 radiation_length",
    "magnetic_field": "b b_field bfield",
    "angle": "theta incidence",
    "offset_x": "x",
    "offset_y": "y",
    "z": "position",
    "mask": "mask_file",
    "noise": "enc",
}


class UnknownKey(ValueError):
    """A key that a section lacks."""

    def __init__(self, key: str, section: type[BaseModel]) -> None:
        self.key, self.section = key[:80], section
        super().__init__(self.cause(None))

    def cause(self, root: type[BaseModel] | None) -> str:
        """Return the message, which may point to another section of `root`."""
        return f"unknown key '{self.key}'. {hint(self.key, self.section, root)}"


class Section(BaseModel):
    """A table of a set-up file. The word `"none"` unsets a key, as TOML has no null."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, data: Any) -> Any:
        if not isinstance(data, dict):
            return data
        lowered, annotations = {}, _annotations(cls)
        for key, value in data.items():
            name = str(key).strip().lower()
            if name not in annotations:
                raise UnknownKey(str(key), cls)
            if name in lowered:
                raise ValueError(f"the key '{name}' is given twice. Keep one")
            lowered[name] = _word(value, annotations[name]) if isinstance(value, str) else value
        return lowered

    @model_validator(mode="after")
    def _positive_keys_are_not_tiny(self) -> Self:
        for name in _positive_keys(type(self)):
            if (value := getattr(self, name)) is not None and value < LEAST_POSITIVE:
                raise ValueError(
                    f"{name} must be at least {LEAST_POSITIVE:g}, not {value:g}. Check the number "
                    "and its unit"
                )
        return self


@cache
def _annotations(section: type[BaseModel]) -> dict[str, Any]:
    """Return each key's type. pydantic's `model_fields` is slow to ask for each key."""
    return {name: field.annotation for name, field in section.model_fields.items()}


@cache
def _positive_keys(section: type[BaseModel]) -> list[str]:
    return [
        name
        for name, field in section.model_fields.items()
        if any(getattr(note, "gt", None) == 0 for note in field.metadata)
    ]


def nested(annotation: Any) -> Iterator[Any]:
    """Give all that stands within an annotation's brackets, at any depth."""
    for argument in get_args(annotation):
        yield argument
        yield from nested(argument)


def hint(key: str, section: type[BaseModel], root: type[BaseModel] | None) -> str:
    """Return a sentence with the key that an unknown one may stand for, here or elsewhere."""
    word = key.strip().lower()
    meant = next((name for name, others in _OTHER_NAMES.items() if word in others.split()), word)
    note = " It is the particle's momentum, not its energy." * (meant == "momentum" != word)
    if meant in section.model_fields:
        return f"Did you mean '{meant}'?{note}"
    if root and (homes := [path for path in _keys(root) if path.endswith(f".{meant}")]):
        return f"Did you mean '{min(homes, key=lambda path: path.count('.'))}'?{note}"
    return suggest(word[:80], section.model_fields)


def _keys(section: type[BaseModel]) -> Iterator[str]:
    """Give the dotted keys of a section, with N for a plane's index."""
    for name, field in section.model_fields.items():
        yield name
        for kind in (field.annotation, *get_args(field.annotation)):
            if isinstance(kind, type) and issubclass(kind, BaseModel):
                index = ".N" if get_origin(field.annotation) is tuple else ""
                yield from (f"{name}{index}.{key}" for key in _keys(kind))


def _word(value: str, annotation: Any) -> Any:
    """Return a keyword in the case that its type spells it, and `A,B,C` as a list."""
    word = value.strip().lower()
    options = (annotation, *get_args(annotation))
    if any(get_origin(option) is Literal and word in get_args(option) for option in options):
        return word
    if word == "none" and type(None) in options:
        return None
    lists = [option for option in options if get_origin(option) is tuple]
    takes_text = get_origin(annotation) is not tuple and str in options
    return _listed(value, lists[0]) if lists and not takes_text else value


def _listed(text: str, annotation: Any) -> Any:
    """Return the items between commas, if they can be nothing else; or else the text."""
    kinds, inner = list(nested(annotation)), text.strip()
    inner = inner[1:-1] if inner.startswith("[") and inner.endswith("]") else inner
    is_decimal = float in kinds and re.fullmatch(r"[-+]?\d+,\d[^,]*", inner)
    # An expression or a path may have commas of its own.
    if "," not in inner or is_decimal or re.search(r"[(\[/\\]", inner):
        return text
    items = [item.strip().strip("\"'") for item in inner.split(",")]
    return [int(x) if int in kinds and re.fullmatch(r"-?\d{1,18}", x) else x for x in items]


def explain(error: ValidationError, root: type[BaseModel] | None = None) -> str:
    """Return pydantic's first validation errors as `key: cause.` Hints may name keys of `root`."""
    if error.error_count() > _FAULTS_LISTED:
        return f"{error.error_count()} values are not valid. Check the long lists, such as masks."
    faults = error.errors(include_url=False)
    # A list whose items were refused is also called too short.
    parents = {fault["loc"][:-1] for fault in faults}
    faults = [f for f in faults if not (f["type"] == "too_short" and f["loc"] in parents)]
    lines: dict[tuple[Any, ...], str] = {}
    for fault in faults:
        key = ".".join(f"{part!s:.80}" for part in fault["loc"])
        cause = fault["msg"].removeprefix("Value error, ")
        if isinstance(unknown := fault.get("ctx", {}).get("error"), UnknownKey):
            cause = unknown.cause(root)
        elif fault["type"] == "missing":
            cause = "this key is needed. Add it"
        elif fault["type"] != "value_error":
            cause = f"{cause[0].lower()}{cause[1:]}, not {reprlib.repr(fault['input']):.80}"
        # The same fault in each plane is said once.
        names = (part for part in fault["loc"] if isinstance(part, str))
        lines.setdefault((*names, cause), f"{key}: {cause}" if key else cause)
        if len(lines) == _FAULTS_SHOWN:
            break
    return " ".join(line if line.endswith((".", "?")) else f"{line}." for line in lines.values())
