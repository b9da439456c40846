"""The user's cuts as conditions on the track table, in the language of `[input]`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from hepposition.common.ragged import Array
from hepposition.detector import Setup
from hepposition.detector.setup import plane_label
from hepposition.errors import InputError, suggest
from hepposition.io.nested import Nested, ShapeError
from hepposition.io.tables.expression import Expression
from hepposition.testbeam.dut.acceptance import Acceptance, PlaneCuts
from hepposition.testbeam.dut.track_table import (
    CLUSTER_COLUMNS,
    COLUMNS,
    FIT_COLUMNS,
    unmeasured_columns,
)


@lru_cache(maxsize=256)
def _parsed(text: str, key: str) -> Expression:
    return Expression(text, key, {})


@dataclass(frozen=True)
class ExpressionCut:
    """A `Cut` from the `text` of the set-up's `key`."""

    text: str
    key: str

    @property
    def columns(self) -> Sequence[str]:
        return _parsed(self.text, self.key).branches

    def passes(self, table: Mapping[str, Array]) -> Array:
        columns = {name: Nested(table[name]) for name in self.columns}
        try:
            values = _parsed(self.text, self.key)(columns).values
        except ShapeError as error:
            raise InputError(f"{error}. A column has one number for each track.") from None
        is_condition = values.dtype.kind == "b" or set(self.columns) == {"matched"}
        if not (is_condition or np.isin(values, (0, 1)).all()):
            raise InputError(
                f"{self.key} = {self.text!r} gives a number, and no condition. Compare it with "
                "something, as in 'chi2 / ndf < 3'."
            )
        return np.broadcast_to(values != 0, len(table["plane"]))


def _checked(setup: Setup, key: str, texts: Sequence[str]) -> tuple[ExpressionCut, ...]:
    """Return the cuts of one key. Those with a wrong column, or in the wrong list, are refused."""
    cuts = tuple(ExpressionCut(text, key) for text in dict.fromkeys(texts))
    for cut in cuts:
        try:
            columns = cut.columns
        except InputError as error:
            raise InputError(f"{setup.name}: {error}") from None
        for name in columns:
            if name not in COLUMNS:
                raise InputError(
                    f"{setup.name}: {key} = {cut.text!r}: a cut cannot use a column '{name}'. "
                    f"{suggest(name, COLUMNS)}"
                )
        if key.endswith(".clusters") and set(columns).isdisjoint(CLUSTER_COLUMNS):
            raise InputError(
                f"{setup.name}: {key} = {cut.text!r} does not look at the cluster, so good tracks "
                f"would count as misses. Put it into {key.removesuffix('clusters')}tracks."
            )
    return cuts


def cuts_of(setup: Setup, plane: int) -> PlaneCuts:
    """Return the cuts for all DUTs together with a plane's own. Other planes have none."""
    own = setup.planes[plane].cuts
    own_tracks = _checked(setup, f"planes.{plane}.cuts.tracks", own.tracks)
    own_clusters = _checked(setup, f"planes.{plane}.cuts.clusters", own.clusters)
    tracks = _checked(setup, "cuts.tracks", setup.cuts.tracks)
    clusters = _checked(setup, "cuts.clusters", setup.cuts.clusters)
    if setup.planes[plane].role != "dut":
        return PlaneCuts()
    return PlaneCuts(tracks + own_tracks, clusters + own_clusters, own_clusters)


def all_cuts(setup: Setup) -> list[ExpressionCut]:
    """Return every cut in a set-up. Cuts that cannot be read are refused."""
    found = [*_checked(setup, "cuts.tracks", setup.cuts.tracks)]
    found += _checked(setup, "cuts.clusters", setup.cuts.clusters)
    for index, plane in enumerate(setup.planes):
        found += _checked(setup, f"planes.{index}.cuts.tracks", plane.cuts.tracks)
        found += _checked(setup, f"planes.{index}.cuts.clusters", plane.cuts.clusters)
    return found


def require_known_columns(setup: Setup, *, has_fit: bool, has_hits: bool) -> None:
    """Refuse a cut on a column that this input does not give, as no track could pass it."""
    unknown = dict.fromkeys(("time", "residual_time"), "the input has no times")
    if not has_fit:
        unknown |= dict.fromkeys(FIT_COLUMNS, "the tracks are another program's")
    if not has_hits:
        unknown["seed_charge"] = "the input has clusters, and no hits"
    for cut in all_cuts(setup):
        for name in unknown.keys() & set(cut.columns):
            raise InputError(
                f"{setup.name}: {cut.key} = {cut.text!r}: the column '{name}' is not known, as "
                f"{unknown[name]}. Leave out this cut."
            )


def require_measured_columns(acceptance: Acceptance) -> None:
    """Refuse a cut on a column that is NaN in this plane, such as the residual along strips."""
    setup = acceptance.setup
    unmeasured = unmeasured_columns(acceptance)
    for cut in (*acceptance.cuts.tracks, *acceptance.cuts.clusters):
        for name in unmeasured.intersection(cut.columns):
            raise InputError(
                f"{setup.name}: the cut {cut.text!r} needs the column '{name}', which is not known "
                f"in {plane_label(setup, acceptance.plane)}: it or the telescope does not measure "
                "that direction. Leave out this cut, or give it to other DUTs in planes.N.cuts."
            )
