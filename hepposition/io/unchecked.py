"""The guesses and placeholders of `inspect` that a set-up still has."""

from __future__ import annotations

from hepposition.detector import Setup
from hepposition.detector.keys import Key
from hepposition.errors import InputError
from hepposition.findings import Finding
from hepposition.io import findings as kinds


def check_guesses(setup: Setup) -> list[Finding]:
    """Return a finding if keys of `[input.unchecked]` still have the value that is listed there."""
    left = [key for key, value in setup.input.unchecked.items() if _value(setup, key) == value]
    text = (
        f"{setup.name}: {', '.join(left)} still hold(s) the placeholder of `inspect`, so the "
        "result may be off by any factor. Give the true values, and check the lines marked GUESS. "
        "Where a placeholder is right, delete its line in [input.unchecked]."
    )
    return [kinds.UNCHECKED_SETUP(text, keys=left)] if left else []


def _value(setup: Setup, key: str) -> object:
    """Return the value of a dotted key, or None if the set-up has no such key."""
    try:
        return Key.of(setup, key).value
    except InputError:
        return None
