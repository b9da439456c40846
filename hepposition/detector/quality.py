"""The repairs of a run's faults."""

from __future__ import annotations

from pydantic import Field

from hepposition.detector.section import Section


class Quality(Section):
    """`[quality]`: what `resolution` and `analyse` repair. A finding names each repair."""

    resynchronise: bool = Field(
        default=True, description="Shift a plane back that has slipped by some events."
    )
    max_slip: int = Field(
        default=100, ge=1, le=1000, description="The largest single slip that is sought, in events."
    )
    stretches: bool = Field(
        default=True,
        description="Cut the run where a plane has moved, and align each stretch by itself.",
    )
