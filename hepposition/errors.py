"""The package's one error and one warning."""

from __future__ import annotations

import difflib
from collections.abc import Iterable
from typing import Any

__all__ = ["AnalysisWarning", "InputError"]


class InputError(ValueError):
    """Input that cannot be used. The message names the file, the cause and the mend."""


class AnalysisWarning(UserWarning):
    """Something that changes a result, or limits how far it can be trusted.

    Attributes
    ----------
    finding
        The `Finding` behind the warning, with its code and figures.
    """

    finding: Any = None


def suggest(word: str, known: Iterable[str]) -> str:
    """A sentence with the known name nearest to a misspelt one, or else with all of them."""
    names = {name.lower(): name for name in known}
    if close := difflib.get_close_matches(word.lower(), names, n=1):
        return f"Did you mean '{names[close[0]]}'?"
    return f"Choose from: {', '.join(names.values())}."
