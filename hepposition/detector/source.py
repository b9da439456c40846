"""Where the hits are in a user's file."""

from __future__ import annotations

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from hepposition.detector.section import Section
from hepposition.detector.units import Length, Number


def _as_text(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [_as_text(item) for item in value]
    return str(value) if isinstance(value, int | float) and not isinstance(value, bool) else value


# One text for all planes, in which "{plane}" stands for the plane's value, or one for each plane.
# In a list, an empty text leaves that plane out.
PerPlane = Annotated[str | tuple[str, ...] | None, BeforeValidator(_as_text)]


class YStripsSection(Section):
    """`[input.y_strips]`: the strips that measure y. A key that is unset is that of `[input]`."""

    tree: PerPlane = Field(
        default=None, description="The TTree, RNTuple or HDF5 table. Unset, the file's only one."
    )
    plane: str | None = Field(
        default=None, description="Expression for a hit's plane, if planes share their branches."
    )
    plane_values: tuple[int | str, ...] | None = Field(
        default=None,
        description="What the file calls each of `[[planes]]`, in their order. Unset, 0, 1, 2, …",
    )
    row: PerPlane = Field(default=None, description="Expression for the row, from 0. Unset, 0.")
    charge: PerPlane = Field(default=None, description="Expression for the charge. Unset, 1.")
    keep: PerPlane = Field(default=None, description="Condition for the hits that are read.")

    @field_validator("plane_values")
    @classmethod
    def _distinct(cls, values: tuple[int | str, ...] | None) -> tuple[int | str, ...] | None:
        if values and len(set(values)) < len(values):
            raise ValueError("a value is given twice. Give each plane its own")
        return values


class Roi(Section):
    """`[input.roi]`: the region-of-interest text files of ROC4Sens. Lists follow `[[planes]]`."""

    folders: tuple[str, ...] = Field(
        default=("a", "b", "c"), description="The sibling folders that hold each plane's files."
    )
    threshold: tuple[Number, ...] = Field(
        default=(12.0,), description="A hit has more counts than this. One value serves all planes."
    )
    tsunami: tuple[Number, ...] = Field(
        default=(0.0,), description="Share of the row read before that is subtracted."
    )
    weight: Literal["pulse_height", "charge"] = Field(
        default="pulse_height", description="A hit's charge is in counts, or calibrated electrons."
    )
    gain: tuple[str, ...] = Field(default=(), description="Each plane's gain file.")
    ke: tuple[Number, ...] = Field(
        default=(), description="Thousands of electrons for a unit of the gain files."
    )
    alignment: str | None = Field(
        default=None,
        description="An alignment file of the 3-Master's analysis. On loading it is replaced by "
        "its values: the planes' positions and orientations, `beam.momentum`, and the keys of "
        "this section.",
    )

    @field_validator("alignment")
    @classmethod
    def _was_replaced(cls, path: str | None) -> None:
        if path is not None:
            raise ValueError("name this file in a set-up file, or set this very key with --set")

    @field_validator("threshold", "tsunami", "gain", "ke", mode="before")
    @classmethod
    def _one_for_all(cls, value: Any) -> Any:
        return value if isinstance(value, list | tuple) else [value]


class InputSection(YStripsSection):
    """`[input]`: how to read files that are not in a format that is recognised by itself."""

    col: PerPlane = Field(default=None, description="Expression for the column, from 0. Unset, 0.")
    event: tuple[str, ...] = Field(
        default=(),
        description="Expressions for the event number, on which rows are grouped and several "
        "trees or files are joined. Unset, an entry is an event.",
    )
    event_order: Literal["auto", "consecutive", "any"] = Field(
        default="auto",
        description="`consecutive`: a new event starts wherever `event` changes. `any`: all rows "
        "with one number are one event. `auto` judges by the numbers.",
    )
    unwrap: bool = Field(
        default=True, description="Unwrap a counter that wraps or restarts, before rows are joined."
    )
    fix_jumps: bool = Field(
        default=True, description="Shift a plane back whose event number jumps against the others'."
    )
    common_events: bool | None = Field(
        default=None,
        description="Of joined planes that start or end apart, read only the events that all "
        "cover. Unset, that is done if each plane has its own file.",
    )
    tables: dict[str, tuple[float, ...]] = Field(
        default={}, description="Look-up tables by name, which expressions index from 0."
    )
    y_strips: YStripsSection | None = Field(
        default=None, description="A second view of each plane; `col` then counts the x strips."
    )
    ghosts: Literal["drop", "keep", "match"] = Field(
        default="drop",
        description="With several clusters in both views: drop the plane's hits, keep all pairs, "
        "or pair them by charge and by the track.",
    )
    x: PerPlane = Field(
        default=None, description="Expression for the local x of ready-made clusters. Unset, 0."
    )
    y: PerPlane = Field(default=None, description="The same for y.")
    unit: Length = Field(
        default=1.0, gt=0, description='The unit of `x`, `y` and the tracks, as `"1 mm"`.'
    )
    size_x: PerPlane = Field(
        default=None, description="Expression for those clusters' size along x. Unset, 1."
    )
    size_y: PerPlane = Field(default=None, description="The same along y.")
    track_x: PerPlane = Field(
        default=None,
        description="Expression for the local x at which another program's track crosses a plane.",
    )
    track_y: PerPlane = Field(default=None, description="The same for y. Unset, 0.")
    track_x_err: PerPlane = Field(
        default=None, description="Expression for the uncertainty of `track_x`. Unset, unknown."
    )
    track_y_err: PerPlane = Field(default=None, description="The same for `track_y`.")
    track_plane: str | None = Field(
        default=None,
        description="Expression for a track's plane. Unset, that of the hit in the same row, or "
        "else the only DUT.",
    )
    track_tree: PerPlane = Field(default=None, description="The tree of tracks. Unset, `tree`.")
    track_keep: PerPlane = Field(
        default=None, description="Condition for the tracks that are read."
    )
    matched_only: bool = Field(
        default=False,
        description="The file lacks the tracks that have no cluster, and so gives no efficiency.",
    )
    decimal: Literal[".", ","] | None = Field(
        default=None, description="The decimal mark of a text table. Unset, its numbers show it."
    )
    unchecked: dict[str, float] = Field(
        default={},
        description="The placeholders that `inspect` wrote, by key. Each key that still has this "
        "value is warned of.",
    )
    roi: Roi = Field(default_factory=Roi)

    @field_validator("event", mode="before")
    @classmethod
    def _one_or_more(cls, value: Any) -> Any:
        if isinstance(value, str):
            return [] if value.strip().lower() == "none" else [value]
        return value

    @model_validator(mode="after")
    def _hits_or_clusters(self) -> Self:
        if (self.x or self.y) and (self.col or self.row or self.y_strips):
            raise ValueError("give col and row for hits, or x and y for clusters, but not both")
        if self.y_strips and (self.row or not (self.col and self.y_strips.row)):
            raise ValueError("two views take input.col and input.y_strips.row, and no input.row")
        if self.track_y and not self.track_x and (self.col or self.x):
            raise ValueError("track_y needs track_x too")
        return self
