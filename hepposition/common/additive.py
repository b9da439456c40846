"""Records of counts and histograms, which add field by field over the chunks of a run."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any, Self


@dataclasses.dataclass(frozen=True)
class Additive:
    """The base of a dataclass for which `a + b` adds each field.

    A tuple adds item by item, and a mapping key by key.
    """

    def __add__(self, other: Self) -> Self:
        sums = {
            field.name: _added(getattr(self, field.name), getattr(other, field.name))
            for field in dataclasses.fields(self)
        }
        return dataclasses.replace(self, **sums)


def _added(first: Any, second: Any) -> Any:
    if isinstance(first, tuple):
        return tuple(_added(*pair) for pair in zip(first, second, strict=True))
    if isinstance(first, Mapping):
        both = {key: _added(first[key], second[key]) for key in first if key in second}
        return {**first, **second, **both}
    return first + second
