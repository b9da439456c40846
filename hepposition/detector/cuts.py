"""Which tracks and clusters count for a device under test."""

from __future__ import annotations

import tomllib
from typing import Annotated, Any

from pydantic import Field, model_validator

from hepposition.detector.section import Section
from hepposition.detector.units import Length
from hepposition.detector.usage import Step, Use

_CUT = Use(Step.DUT_FIGURES, "`analyse` applies it to a DUT. Triplets are cut by [selection].")


class Cuts(Section):
    """`[cuts]`: which tracks and clusters count for a device under test (DUT).

    A plane's own `[planes.cuts]` adds to the lists, and replaces the distances.
    """

    tracks: Annotated[tuple[str, ...], _CUT] = Field(
        default=(),
        description='Conditions on the track table, such as `"chi2 / ndf < 3"`. A track that fails '
        "one enters no figure of a DUT.",
    )
    clusters: Annotated[tuple[str, ...], _CUT] = Field(
        default=(),
        description='Conditions on a track\'s cluster, such as `"seed_charge > 1500"`. One that '
        "fails counts as a miss.",
    )
    match_distance: Annotated[Length | None, _CUT] = Field(
        default=None,
        ge=0,
        description="A track has a cluster if it passes within this distance of a pixel with a "
        "hit. Unset, `tracking.window` times the pointing resolution, plus one pitch or 100 µm.",
    )
    edge_distance: Annotated[Length | None, _CUT] = Field(
        default=None,
        ge=0,
        description="A track counts if it is so far inside the sensor. Unset, three times the "
        "pointing resolution, plus half a pitch or 25 µm.",
    )
    mask_distance: Annotated[Length | None, _CUT] = Field(
        default=None,
        ge=0,
        description="A track counts if it is so far from any masked pixel. Unset, three times the "
        "pointing resolution, plus the reach of a mean cluster.",
    )

    @model_validator(mode="before")
    @classmethod
    def _one_condition_as_a_list(cls, data: Any) -> Any:
        if not isinstance(data, dict):
            return data
        return {
            key: _conditions(value) if str(key).strip().lower() in ("tracks", "clusters") else value
            for key, value in data.items()
        }

    def with_own(self, own: Cuts) -> Cuts:
        """Return these cuts together with a plane's own."""
        lists = {"tracks": self.tracks + own.tracks, "clusters": self.clusters + own.clusters}
        return self.model_copy(update=own.model_dump(exclude_none=True) | lists)


def _conditions(value: Any) -> Any:
    """Return a text as a list. It is one condition, or a list of them as TOML writes it."""
    if not isinstance(value, str):
        return value
    if not value.lstrip().startswith("["):
        return [] if value.strip().lower() in ("", "none") else [value]
    try:
        return tomllib.loads(f"conditions = {value}")["conditions"]
    except (tomllib.TOMLDecodeError, RecursionError):
        raise ValueError('give one condition, or a list such as ["ndf > 4", "x < 0"]') from None
