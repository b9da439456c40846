"""Where a given set-up describes other hardware, or another beam, than a file's own."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

from pydantic import BaseModel

from hepposition.detector.beam import pdg_id
from hepposition.detector.geometry import incidence, pose_of, to_beam_frame
from hepposition.detector.setup import Setup, origin_of, sensitive

# Where the beam hits is alignment, and the others are a simulation's own choices.
_NOT_HARDWARE = {"center_x", "center_y", "spectrum", "slices", "pattern", "other_devices"}
# Two values agree within this share, which allows for another unit's rounding.
_ROUNDING = 1e-3
# `compare` writes these as it measured them, to about this share.
_MEASURED, _MEASURED_SHARE = {"spot_x", "spot_y", "divergence", "tracks"}, 0.25
# An alignment may tilt a plane by so many degrees, and move it by this share of the whole length.
_TILT, _SHIFT = 3.0, 0.02
_OWN_PART = re.compile(r"^planes\.\d+\.(?=sensor|readout)")


class Contradiction(NamedTuple):
    """A key with its value in the given set-up and in the carried one, in the package's unit."""

    key: str
    given: Any
    carried: Any


def contradictions(given: Setup, carried: Setup, *, complete: bool) -> list[Contradiction]:
    """Return the keys on which two set-ups disagree, but for those that `replace` changed.

    A key that is unset or at its default says nothing. But the defaults of a `complete` carried
    set-up are true: the file was simulated with them.
    """
    found = list(_differences(given, carried, complete))
    if found and (unchanged := origin_of(given).unchanged):
        as_loaded = set(_differences(unchanged, carried, complete))
        found = [item for item in found if item in as_loaded]
    return _merged(found, len(_pairs(given, carried, complete)))


def _differences(given: Setup, carried: Setup, complete: bool) -> Iterator[Contradiction]:
    pairs = _pairs(given, carried, complete)
    planes = (*given.planes, *carried.planes)
    is_turned = any(any((*p.orientation[:2], p.tilt_x, p.tilt_y)) for p in planes)
    # A geometry holds the angle in its orientations. A set-up without a momentum has no beam.
    always = set() if is_turned else {"angle", "angle_y"}
    if given.beam.momentum and carried.beam.momentum:
        always |= {"air"}
        if abs(pdg_id(given.beam)) != abs(pdg_id(carried.beam)):
            yield Contradiction("beam.particle", given.beam.particle, carried.beam.particle)
    yield from _keys("beam", given.beam, carried.beam, complete, always)
    yield from _keys("telescope", given.telescope, carried.telescope, complete, always)
    for mine, theirs in pairs:
        for name, part in (("sensor", Setup.sensor_of), ("readout", Setup.readout_of)):
            sections = part(given, mine), part(carried, theirs)
            yield from _keys(f"planes.{mine}.{name}", *sections, complete, set())
        if (given.planes[mine].material, carried.planes[theirs].material) != (None, None):
            values = _material(given, mine), _material(carried, theirs)
            if None not in values and not _agree(*values, _ROUNDING):
                yield Contradiction(f"planes.{mine}.material", *values)
        angles = _angle(given, mine), _angle(carried, theirs)
        if is_turned and abs(angles[0] - angles[1]) > _TILT:
            yield Contradiction(f"planes.{mine}: angle to the beam", *angles)
    yield from _distances(given, carried, pairs)


def _pairs(given: Setup, carried: Setup, complete: bool) -> list[tuple[int, int]]:
    """Return each sensor's index in both set-ups: by name, or as our own files count them."""
    theirs = {carried.planes[index].name: index for index in sensitive(carried)}
    names = {index: given.planes[index].name for index in sorted(sensitive(given))}
    if not complete and all(name and name in theirs for name in names.values()):
        return [(index, theirs[name]) for index, name in names.items()]
    return [(index, index) for index in sorted(names.keys() & set(sensitive(carried)))]


def _keys(
    prefix: str, given: BaseModel, carried: BaseModel, complete: bool, always: set[str]
) -> Iterator[Contradiction]:
    """Give a section's differences. The defaults of the keys `always` count in the given one."""
    for name, field in type(given).model_fields.items():
        mine, theirs = getattr(given, name), getattr(carried, name)
        if name in (*_NOT_HARDWARE, "particle") or mine is None or theirs is None:
            continue
        is_stated = (name in always or mine != field.default) and (
            complete or theirs != field.default
        )
        share = _MEASURED_SHARE if name in _MEASURED else _ROUNDING
        if is_stated and not _agree(mine, theirs, share):
            yield Contradiction(f"{prefix}.{name}", mine, theirs)


def _agree(mine: Any, theirs: Any, share: float) -> bool:
    if isinstance(mine, tuple) and isinstance(theirs, tuple) and len(mine) == len(theirs):
        return all(_agree(a, b, share) for a, b in zip(mine, theirs, strict=True))
    if isinstance(mine, float) and isinstance(theirs, float):
        return math.isclose(mine, theirs, rel_tol=share, abs_tol=1e-9)
    return bool(mine == theirs)


def _material(setup: Setup, index: int) -> float | None:
    own = setup.planes[index].material
    return setup.telescope.material if own is None else own


def _angle(setup: Setup, index: int) -> float:
    """Return the angle between the beam and a plane's normal, in degrees."""
    return round(math.degrees(math.atan(math.hypot(*incidence(setup, index)))), 6)


def _distances(
    given: Setup, carried: Setup, pairs: list[tuple[int, int]]
) -> Iterator[Contradiction]:
    """Give the planes whose z from the first differs, both as it is written and along the beam."""
    if len(pairs) < 2:
        return
    written, along = [], []
    for setup, indices in zip((given, carried), zip(*pairs, strict=True), strict=True):
        written.append([setup.planes[i].z - setup.planes[indices[0]].z for i in indices])
        z = [(to_beam_frame(setup) @ pose_of(setup, i).origin)[2] for i in indices]
        along.append([each - z[0] for each in z])
    allowed = _SHIFT * (max(written[1]) - min(written[1]))
    for (index, _), mine, theirs, a, b in zip(pairs, *written, *along, strict=True):
        if allowed and min(abs(mine - theirs), abs(a - b)) > allowed:
            yield Contradiction(f"planes.{index}.z − planes.{pairs[0][0]}.z", mine, theirs)


def _merged(found: list[Contradiction], planes: int) -> list[Contradiction]:
    """Return a difference that all planes share once, as one of `[sensor]` or `[readout]`."""
    common = [item._replace(key=_OWN_PART.sub("", item.key)) for item in found]
    counts = Counter(common)
    merged = (
        shared if counts[shared] == planes else item
        for item, shared in zip(found, common, strict=True)
    )
    return list(dict.fromkeys(merged))
