"""The search for each plane's hot and dead pixels, which end up in the set-up's masks."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping, Sequence

import awkward as ak
import numpy as np

from hepposition.common.ragged import Array, Flat
from hepposition.detector import Setup
from hepposition.detector.setup import plane_label
from hepposition.findings import Finding, record, warns
from hepposition.reconstruction import findings as kinds
from hepposition.reconstruction.clustering.beam_spots import without_beam_spots
from hepposition.reconstruction.clustering.dead_pixels import (
    find_dead_lines,
    find_dead_pixels,
    find_weak_lines,
)
from hepposition.reconstruction.clustering.hot_pixels import find_hot
from hepposition.reconstruction.clustering.occupancy import Occupancy, occupancies, whole_lines
from hepposition.reconstruction.clustering.truncated import Truncated, find_truncated
from hepposition.reconstruction.clustering.wide_pixels import check_widths

# With more dead pixels than this, most clusters touch one: flagging them would leave nothing.
_MOST_DEAD = 0.2
# Fewer dead lines than this may lie close together by chance.
_MANY_LINES = 8
# Dead pixels that are missed under this share of the hits widen a residual by about 3 %.
_TELLING_MISSED = 0.002
# A line that dies during the run is sought in so many parts, each of which must show it alone.
_PARTS = 4


@warns
def mask_bad_pixels(hits: ak.Array, setup: Setup, *, dead: bool = True) -> Setup:
    """Return the set-up with the hot and dead pixels of these hits among its masks."""
    flat = Flat(hits)
    planes = occupancies(flat, setup)
    suspects = [find_hot(plane) for plane in planes]
    hot = without_beam_spots(flat, setup, planes, suspects)
    rest = [plane.without(own) for plane, own in zip(planes, hot, strict=True)]
    found = [_hot(*each, setup) for each in zip(planes, rest, hot, strict=True)]
    if dead and planes:
        lines = _dead_lines(hits, _with_masks(setup, planes, hot), rest)
        rest = [plane.without(own) for plane, own in zip(rest, lines, strict=True)]
        for plane, own in zip(rest, suspects, strict=True):
            record(*check_widths(_without_busy_lines(plane, own), setup))
        known = _with_masks(_with_masks(setup, planes, hot), planes, lines)
        for at, cut in enumerate(find_truncated(hits, known, rest)):
            found[at] = np.concatenate([found[at], _dead(rest[at], lines[at], cut, setup)])
    return _with_masks(setup, planes, found)


def _without_busy_lines(occupancy: Occupancy, suspects: Array) -> Occupancy:
    """Return the occupancy without the lines through a beam spot, which would look wide."""
    masked = set(map(tuple, occupancy.masked.tolist())) if len(suspects) else set()
    spot = suspects[[tuple(item) not in masked for item in suspects.tolist()]]
    lines = [whole_lines(np.unique(spot[spot[:, axis] >= 0, axis]), axis) for axis in range(2)]
    return occupancy.without(np.concatenate(lines)) if len(spot) else occupancy


def _dead_lines(hits: ak.Array, setup: Setup, planes: Sequence[Occupancy]) -> list[Array]:
    """Return each plane's lines that are dead throughout, or weak and dead in a part of the run."""
    lines = {plane.plane: find_dead_lines(plane) for plane in planes}
    weak = {plane.plane: find_weak_lines(plane.without(lines[plane.plane])) for plane in planes}
    edges = np.linspace(0, len(hits), _PARTS + 1).astype(int)
    doubtful = [plane for plane, suspects in weak.items() if len(suspects)]
    for start, stop in itertools.pairwise(edges) if doubtful else ():
        for part in occupancies(Flat(hits[start:stop]), setup, doubtful):
            dead = find_dead_lines(part)
            both = dead[(dead[:, None] == weak[part.plane]).all(axis=2).any(axis=1)]
            lines[part.plane] = np.unique(np.concatenate([lines[part.plane], both]), axis=0)
    return list(lines.values())


def check_masks(setup: Setup) -> Iterator[Finding]:
    """Yield a finding for each plane that the set-up gives a mask."""
    flagged = setup.clustering.flag_near_masks
    effect = "are flagged and left out of residuals" if flagged else "may be displaced"
    for index, plane in enumerate(setup.planes):
        if plane.mask:
            mask = np.array(plane.mask)
            text = (
                f"The set-up masks pixels of {plane_label(setup, index)}: {mask_in_words(mask)}. "
                f"Their hits are dropped, and clusters next to them {effect} "
                "(clustering.flag_near_masks)."
            )
            yield kinds.MASKED_PIXELS(text, plane=index, **_counted(mask))


def _with_masks(setup: Setup, planes: Sequence[Occupancy], masks: Sequence[Array]) -> Setup:
    """Return the set-up with these masks added."""
    by_plane = {each.plane: mask for each, mask in zip(planes, masks, strict=True)}
    return with_more_masked(setup, by_plane)


def with_more_masked(setup: Setup, masks: Mapping[int, Array]) -> Setup:
    """Return the set-up with these pixels, by plane, added to its masks unless they are there."""
    if not any(map(len, masks.values())):
        return setup
    changed = list(setup.planes)
    for index, more in masks.items():
        known = set(changed[index].mask)
        new = tuple(pixel for pixel in map(tuple, more.tolist()) if pixel not in known)
        changed[index] = changed[index].model_copy(update={"mask": changed[index].mask + new})
    return setup.model_copy(update={"planes": tuple(changed)})


def _hot(occupancy: Occupancy, rest: Occupancy, hot: Array, setup: Setup) -> Array:
    """Record the finding about a plane's hot pixels, and return those to mask."""
    masking = setup.clustering.mask_hot_pixels
    if len(hot):
        share = 1 - rest.counts.sum() / occupancy.counts.sum()
        text = (
            f"Hot pixels in {plane_label(setup, occupancy.plane)}: {mask_in_words(hot)}, with "
            f"{share:.1%} of its hits. They are {'' if masking else 'not '}masked "
            "(clustering.mask_hot_pixels)."
        )
        kind = kinds.HOT_PIXELS if masking else kinds.HOT_PIXELS_UNMASKED
        record(kind(text, plane=occupancy.plane, share=share, **_counted(hot)))
    return hot if masking else hot[:0]


def _dead(occupancy: Occupancy, lines: Array, cut: Truncated, setup: Setup) -> Array:
    """Record the findings about a plane's dead pixels, and return those to mask."""
    plane, asked = occupancy.plane, setup.clustering.mask_dead_pixels
    pixels, share, unseen = find_dead_pixels(occupancy, cut.share)
    mask = np.concatenate([lines, np.unique(np.concatenate([pixels, cut.pixels]), axis=0)])
    label, too_many = plane_label(setup, plane), _is_too_much(mask, share)
    masking = (setup.clustering.mask_hot_pixels if asked is None else asked) and not too_many
    if len(mask):
        text = f"Dead pixels in {label}: {mask_in_words(mask)}. "
        if share:
            text += (
                f"About {share:.2%} are dead; the count includes some that are empty by chance. "
            )
        if masking:
            text += "They are masked, and clusters next to them are flagged"
        else:
            text += "They are not masked, and clusters next to them are displaced"
        text += (
            ", but they are too many to avoid." if too_many else " (clustering.mask_dead_pixels)."
        )
        kind = kinds.DEAD_PIXELS if masking else kinds.DEAD_PIXELS_UNMASKED
        record(kind(text, plane=plane, share=share, **_counted(mask)))
    if share * unseen > _TELLING_MISSED:
        text = (
            f"About {share:.2%} of the pixels of {label} are dead, but {unseen:.0%} of its hits "
            "lie where this run has too few to tell which. The residuals come out too wide. Give "
            f"more events, or the dead pixels of a longer run in planes.{plane}.mask."
        )
        record(kinds.DEAD_PIXELS_MISSED(text, plane=plane, share=share, unseen=unseen))
    return mask if masking else mask[:0]


def _is_too_much(mask: Array, share: float) -> bool:
    """Return whether dead pixels, or dead lines that stand apart, are all over the beam."""
    shares = [share]
    for axis in range(2):
        lines = np.sort(mask[mask[:, 1 - axis] < 0, axis])
        if np.count_nonzero(np.diff(lines) > 1) >= _MANY_LINES:
            shares.append(np.count_nonzero(np.diff(lines) > 1) / np.ptp(lines))
    return max(shares) > _MOST_DEAD


def _counted(mask: Array) -> dict[str, int]:
    """Return the numbers of single pixels in a mask, and of whole columns and rows if any."""
    rows, columns = (mask < 0).sum(axis=0).tolist()
    lines = {name: count for name, count in (("columns", columns), ("rows", rows)) if count}
    return {"pixels": len(mask) - columns - rows, **lines}


def mask_in_words(mask: Array) -> str:
    """Return a mask's counts, each with an example."""
    parts = []
    if len(single := mask[(mask >= 0).all(axis=1)]):
        parts.append(f"{len(single)}, such as {single[0].tolist()}")
    for axis, word in enumerate(("column", "row")):
        if len(lines := mask[mask[:, 1 - axis] < 0, axis]):
            many = f"{len(lines)} whole {word}s, such as" if len(lines) > 1 else f"all of {word}"
            parts.append(f"{many} {lines[0]}")
    return "; ".join(parts)
