"""The words in which each set-up key declares its use: which steps read it, and what it needs.

A key carries its `Use` in its annotation, as in `isolation: Annotated[Length, Use(Step.…)]`.
`ignored.check_keys` and docs/setup.md both read these declarations.
"""

from __future__ import annotations

import enum
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from pydantic.fields import FieldInfo

from hepposition.detector import findings as kinds
from hepposition.findings import Kind


class Step(enum.Flag):
    """The steps that read set-up keys. A command runs some of them, joined with `|`."""

    DESCRIPTION = enum.auto()
    SIMULATION = enum.auto()
    READING = enum.auto()
    CLUSTERING = enum.auto()
    REPAIRS = enum.auto()
    TRIPLET_ALIGNMENT = enum.auto()
    TRIPLET_CUTS = enum.auto()
    TRACK_FINDING = enum.auto()
    TRACK_MATCHING = enum.auto()
    PLANE_FIGURES = enum.auto()
    DUT_FIGURES = enum.auto()
    DUT_STUDY = enum.auto()
    TRUTH_STUDY = enum.auto()
    CHARGE_RES = enum.auto()


# How findings and docs/setup.md speak of the steps.
STEP_NAMES = {
    Step.DESCRIPTION: "any step",
    Step.SIMULATION: "simulation",
    Step.READING: "reading",
    Step.CLUSTERING: "clustering",
    Step.REPAIRS: "run repairs",
    Step.TRIPLET_ALIGNMENT: "triplet alignment",
    Step.TRIPLET_CUTS: "triplet cuts",
    Step.TRACK_FINDING: "track finding",
    Step.TRACK_MATCHING: "track matching",
    Step.PLANE_FIGURES: "residuals from tracks",
    Step.DUT_FIGURES: "DUT figures",
    Step.DUT_STUDY: "DUT studies",
    Step.TRUTH_STUDY: "scans of one plane",
    Step.CHARGE_RES: "`charge_res` files",
}
NO_STEP = Step(0)
# What `analyse` measures with the tracks.
FIGURES = Step.PLANE_FIGURES | Step.DUT_FIGURES
# The keys of these steps describe the hardware and its files. One set-up serves all commands, so
# such a key is not reported just because a command has no use for it.
DESCRIPTIVE = Step.DESCRIPTION | Step.SIMULATION | Step.READING


@dataclass(frozen=True)
class Needs:
    """Other keys without which a key has no effect.

    Attributes
    ----------
    what
        The condition in words, to follow "it needs".
    keys
        Dotted keys, of which one must have a value that `accepts` takes. `sensor.…`, `readout.…`
        and `plane.…` are those of the plane in question.
    advice
        What to do, as a sentence.
    kind, figure
        The kind of the finding, and the name under which it has the ignored value, if any.
    """

    what: str
    keys: tuple[str, ...]
    advice: str
    accepts: Callable[[Any], bool] = bool
    kind: Kind = kinds.KEY_IGNORED
    figure: str | None = None


@dataclass(frozen=True)
class Use:
    """The steps that read a key, and what else it needs to have an effect.

    Attributes
    ----------
    instead
        What to do in a command that runs none of the `steps`, as a sentence.
    even_at_default
        Report the key also if it is set to its default, as that reads like switching it on.
    """

    steps: Step
    instead: str = ""
    needs: Needs | None = None
    even_at_default: bool = False


DESCRIBES = Use(Step.DESCRIPTION)
SIMULATED = Use(Step.SIMULATION)


def use_of(field: FieldInfo) -> Use | None:
    """Return the use that a key declares. A section has none, unless it speaks for all its keys."""
    return next((note for note in field.metadata if isinstance(note, Use)), None)


def step_names(steps: Step) -> list[str]:
    """Return the steps in words."""
    return [STEP_NAMES[step] for step in steps]
