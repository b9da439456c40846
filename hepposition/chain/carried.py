"""Compare the given set-up with the one stored in each file."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress

from hepposition import io
from hepposition.chain import findings as kinds
from hepposition.detector import Setup
from hepposition.detector.contradictions import Contradiction, contradictions
from hepposition.errors import InputError
from hepposition.findings import Finding, collect
from hepposition.io.files import Names

# So many keys are spelt out in the text. The figures have them all.
_SHOWN = 6


def check_carried(files: Names, setup: Setup) -> Iterator[Finding]:
    """Return a finding for each way in which `setup` contradicts the set-ups in the files."""
    groups: dict[tuple[Contradiction, ...], list[str]] = {}
    for file in io.expand(files):
        # The file's own set-up may be unreadable. The reader reports a damaged file later.
        with suppress(InputError), collect(mute=True):
            if carried := io.stored_setup(file, fitted=False):
                complete = io.stored_seed([file]) is not None
                if found := tuple(contradictions(setup, carried, complete=complete)):
                    groups.setdefault(found, []).append(file)
    for found, (first, *others) in groups.items():
        listed = [
            f"{each.key} is {_formatted(each.given)}, not {_formatted(each.carried)}"
            for each in found[:_SHOWN]
        ]
        if len(found) > _SHOWN:
            listed.append(f"{len(found) - _SHOWN} more")
        name = f"{first} and {len(others)} more" if others else first
        yield kinds.SETUP_CONTRADICTS_FILE(
            f"The set-up '{setup.name}' contradicts the one stored in {name}: {'; '.join(listed)}. "
            "The given values are used. Leave out --setup to take the file's own, or change a key "
            "on purpose with --set.",
            keys=[item.key for item in found],
            given=[item.given for item in found],
            carried=[item.carried for item in found],
        )


def _formatted(value: object) -> str:
    return f"{value:g}" if isinstance(value, float) else f"{value!s:.40}"
