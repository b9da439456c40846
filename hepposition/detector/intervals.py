"""The intervals of validity of an alignment, as a set-up stores them."""

from __future__ import annotations

from pydantic import Field

from hepposition.detector.section import Section
from hepposition.detector.units import Number


class PlaneInterval(Section):
    """`[[alignment.intervals]]`: how far one plane is from its alignment in a part of the run."""

    first_event: int = Field(
        ge=0,
        lt=2**63,
        description="The entry holds from this event, counted from 0, to the plane's next entry.",
    )
    plane: int = Field(ge=0, description="The plane, by index or name.")
    x: tuple[Number, Number, Number] = Field(
        description="With `[a, b, c]`, a cluster's local x gets a + b·x + c·y added, in µm."
    )
    y: tuple[Number, Number, Number] = Field(description="The same for its local y.")
