"""The package's exception and its warning."""

from __future__ import annotations

import difflib
from collections.abc import Iterable
from typing import Any

__all__ = ["AnalysisWarning", "InputError"]


class InputError(ValueError):
    """Input that cannot be used. The message names the file, the cause and the fix.

    Parameters
    ----------
    *args
        The message, as for any `ValueError`.

    Examples
    --------
    >>> import hepposition as hp
    >>> try:
    ...     hp.Setup.load("3mastr")
    ... except hp.InputError as error:
    ...     print(error)
    3mastr: no such set-up file or preset. Did you mean '3master'?
    """


class AnalysisWarning(UserWarning):
    """Something that changes a result, or limits how far it can be trusted.

    Attributes
    ----------
    finding
        The `Finding` behind the warning, with its code and figures.

    Examples
    --------
    >>> import warnings
    >>> import hepposition as hp
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     _ = hp.simulate(hp.Setup.load("pixel").replace({"beam.momentum": 5600}), 1)
    >>> caught[0].message.finding.code
    'implausible-value'
    """

    finding: Any = None


def suggest(word: str, known: Iterable[str]) -> str:
    """Return a sentence with the known name nearest to a misspelt one, or else with all of them."""
    names = {name.lower(): name for name in known}
    if close := difflib.get_close_matches(word.lower(), names, n=1):
        return f"Did you mean '{names[close[0]]}'?"
    return f"Choose from: {', '.join(names.values())}."
