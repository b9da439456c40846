"""The repairs of a run's faults."""

from __future__ import annotations

from dataclasses import replace
from typing import Annotated

from pydantic import Field

from hepposition.detector.section import Section
from hepposition.detector.usage import Needs, Step, Use

_REPAIRS = Use(Step.REPAIRS, "A run is repaired where its tracks or triplets are measured.")
_LARGEST_SHIFT = replace(
    _REPAIRS,
    needs=Needs(
        "quality.resynchronise = true",
        ("quality.resynchronise",),
        "Without that, no desynchronisation is sought.",
    ),
)


class Quality(Section):
    """`[quality]`: which faults of a run are repaired. A finding names each repair."""

    resynchronise: Annotated[bool, _REPAIRS] = Field(
        default=True, description="Shift a desynchronised plane back by some events."
    )
    max_slip: Annotated[int, _LARGEST_SHIFT] = Field(
        default=100,
        ge=1,
        le=1000,
        description="The largest single desynchronisation that is sought, in events.",
    )
    stretches: Annotated[bool, _REPAIRS] = Field(
        default=True,
        description="Cut the run at each alignment shift, and align each interval of validity.",
    )
