"""The base of a set-up's sections: frozen, with finite numbers and known keys in any case."""

from __future__ import annotations

from typing import Any, Literal, get_args, get_origin

from pydantic import BaseModel, ConfigDict, ValidationError, model_validator

from hepposition.errors import suggest


class Section(BaseModel):
    """A table of a set-up file. The word `"none"` unsets a key, as TOML has no null."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, data: Any) -> Any:
        if not isinstance(data, dict):
            return data
        lowered = {}
        for key, value in data.items():
            name = str(key).strip().lower()
            if name not in cls.model_fields:
                raise ValueError(f"unknown key '{key}'. {suggest(name, cls.model_fields)}")
            if name in lowered:
                raise ValueError(f"the key '{name}' is given twice. Keep one")
            lowered[name] = _word(value, cls.model_fields[name].annotation)
        return lowered


def _word(value: Any, annotation: Any) -> Any:
    """Return a keyword in the case that its type spells it."""
    if not isinstance(value, str):
        return value
    word = value.strip().lower()
    options = (annotation, *get_args(annotation))
    if any(get_origin(option) is Literal and word in get_args(option) for option in options):
        return word
    return None if word == "none" and type(None) in options else value


def explain(error: ValidationError) -> str:
    """Return each of pydantic's validation errors as `key: cause.`"""
    lines = []
    for fault in error.errors():
        key = ".".join(str(part) for part in fault["loc"])
        cause = fault["msg"].removeprefix("Value error, ")
        if fault["type"] == "missing":
            cause = "this key is needed. Add it"
        elif fault["type"] != "value_error":
            cause = f"{cause[0].lower()}{cause[1:]}, not {fault['input']!r:.80}"
        lines.append(f"{key}: {cause}" if key else cause)
    return " ".join(line if line.endswith((".", "?")) else f"{line}." for line in lines)
