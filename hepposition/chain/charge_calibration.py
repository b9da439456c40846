"""The per-pixel charge calibration, which is the step between hits and clusters.

`Events.hits` and our files always keep the charges as they were read. Calibrated charges go only
into clusters, so no output of ours can be calibrated a second time.
"""

from __future__ import annotations

import dataclasses
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import awkward as ak
import numpy as np

from hepposition.chain import findings as kinds
from hepposition.common.ragged import Array, Flat
from hepposition.detector import Setup
from hepposition.detector.files.named import MAX_MASKED
from hepposition.detector.setup import plane_label
from hepposition.errors import InputError
from hepposition.events import Events
from hepposition.findings import Finding, record
from hepposition.io.formats.charge_calibration import response_of
from hepposition.io.pixel_response import PixelResponse
from hepposition.reconstruction.clustering import clusters
from hepposition.reconstruction.clustering.bad_pixels import (
    mask_bad_pixels,
    mask_in_words,
    with_more_masked,
)
from hepposition.reconstruction.clustering.occupancy import whole_lines

# So many pixels are checked at once, which bounds the memory.
_BLOCK = 2**20
# So many hits show the orientation of constants that differ by a few per cent between pixels.
_ORIENTATION_HITS = 200_000
# Chance exceeds this many standard deviations once in some million planes.
_ORIENTATION_SIGMAS = 5.0


class CalibratedHits(NamedTuple):
    """Hits with charges in electrons, and the indices of those that have 0 for lack of one."""

    hits: ak.Array
    without_constants: Array
    out_of_range: Array


def _calibrated_planes(setup: Setup) -> list[int]:
    return [index for index, plane in enumerate(setup.planes) if plane.charge_calibration]


def _responses(events: Events, setup: Setup) -> dict[int, PixelResponse]:
    """Return the calibration of each plane to whose hits in these events one applies."""
    if events.own_simulation or events.clusters is not None:
        return {}
    found = {plane: response_of(setup, plane) for plane in _calibrated_planes(setup)}
    return {plane: response for plane, response in found.items() if response is not None}


def _usable(hits: Flat, setup: Setup, plane: int) -> Array:
    """Return the indices of a plane's hits that lie on its sensor and have a charge."""
    own = np.flatnonzero((hits["plane"] == plane) & np.isfinite(hits["charge"]))
    for name, size in zip(("col", "row"), setup.sensor_of(plane).shape, strict=True):
        own = own[(hits[name][own] >= 0) & (hits[name][own] < size)]
    return own


def calibrate_hits(events: Events, setup: Setup) -> CalibratedHits:
    """Return the hits with calibrated charges. Hits that clustering rejects stay as they are."""
    none = np.empty(0, np.int64)
    if not (responses := _responses(events, setup)):
        return CalibratedHits(events.hits, none, none)
    hits = Flat(events.hits)
    charge = hits["charge"].astype(np.float32)
    without_constants = [none]
    out_of_range = [none]
    for plane, response in responses.items():
        own = _usable(hits, setup, plane)
        col = hits["col"][own].astype(np.intp)
        row = hits["row"][own].astype(np.intp)
        is_valid = response.is_valid(col, row)
        electrons = response.electrons(col, row, hits["charge"][own])
        in_range = (electrons > 0) & (electrons < np.finfo(np.float32).max)
        # A hit that has no charge still shows that the particle was seen.
        charge[own] = np.where(is_valid & in_range, electrons, 0)
        without_constants.append(own[~is_valid])
        out_of_range.append(own[is_valid & ~in_range])
    return CalibratedHits(
        hits.replace(charge=charge), np.concatenate(without_constants), np.concatenate(out_of_range)
    )


def cluster_calibrated(events: Events, setup: Setup, *, profiles: bool) -> clusters.Clustered:
    """Return the clusters of the calibrated hits, with counts of the hits that got no charge."""
    calibrated = calibrate_hits(events, setup)
    events = dataclasses.replace(events, hits=calibrated.hits)
    found = clusters.cluster_events(events, setup, profiles=profiles)
    kept = int(np.count_nonzero(found.label[calibrated.out_of_range] >= 0))
    dropped = Counter(found.dropped)
    dropped[clusters.NO_CONSTANTS] += len(calibrated.without_constants)
    dropped[clusters.OUT_OF_RANGE] += kept
    dropped[clusters.ZERO_CHARGE] -= kept
    return dataclasses.replace(found, dropped=dict(+dropped))


def mask_uncalibrated(events: Events, setup: Setup) -> Setup:
    """Return the set-up with the pixels masked that have no valid constants, and report them.

    So tracks near them do not count as misses, and no cluster lacks a part of its charge.
    """
    masks = {}
    for plane, response in _responses(events, setup).items():
        invalid = _invalid_pixels(response, setup.sensor_of(plane).shape)
        mask = _as_mask(invalid)
        pixels = int(np.count_nonzero(invalid))
        if pixels == invalid.size or len(mask) > MAX_MASKED:
            raise InputError(
                f"{response.key}: {pixels} of {invalid.size} pixels have no valid constants. "
                "Check the files, and the condition in `valid`."
            )
        if pixels:
            text = (
                f"Pixels of {plane_label(setup, plane)} with no valid charge calibration: "
                f"{mask_in_words(mask)}. They are masked, and clusters next to them are flagged. "
                "The efficiency and the charge are those of the other pixels."
            )
            record(kinds.UNCALIBRATED_PIXELS(text, plane=plane, pixels=pixels))
            masks[plane] = mask
        record(*_check_orientation(Flat(events.hits), setup, plane, response))
    return with_more_masked(setup, masks)


def mask_pixels(events: Events, setup: Setup) -> Setup:
    """Return the set-up with the uncalibrated, the hot and the dead pixels among its masks."""
    masked = mask_uncalibrated(events, setup)
    masked = mask_bad_pixels(calibrate_hits(events, masked).hits, masked)
    planes = []
    for before, after in zip(setup.planes, masked.planes, strict=True):
        automatic = before.automatic_mask + after.mask[len(before.mask) :]
        planes.append(after.model_copy(update={"automatic_mask": automatic}))
    return masked.model_copy(update={"planes": tuple(planes)})


def report_if_skipped(events: Events, setup: Setup) -> None:
    """Record a finding if the set-up has a charge calibration that cannot apply to the events."""
    keys = [f"planes.{plane}.charge_calibration" for plane in _calibrated_planes(setup)]
    if keys and (events.own_simulation or events.clusters is not None):
        cause = "the input holds ready-made clusters, and no pixels' charges"
        if events.own_simulation:
            cause = "hepposition simulated these hits, and [readout] describes their charges"
        text = f"The charge calibration is not applied ({', '.join(keys)}), because {cause}."
        record(kinds.CHARGE_CALIBRATION_SKIPPED(text, keys=keys))


def _check_orientation(
    hits: Flat, setup: Setup, plane: int, response: PixelResponse
) -> Iterator[Finding]:
    """Yield a finding if a square sensor's constants fit its hits far better when transposed.

    A pixel that reports larger charges than others needs fewer electrons for a given one.
    """
    columns, rows = setup.sensor_of(plane).shape
    own = _usable(hits, setup, plane)[:_ORIENTATION_HITS] if columns == rows else ()
    if not len(own):
        return
    charge = hits["charge"][own]
    typical = np.full(len(own), np.median(charge))
    col = hits["col"][own].astype(np.intp)
    row = hits["row"][own].astype(np.intp)

    def significance(electrons: Array) -> float:
        """Return how far large charges go with few electrons, in standard deviations."""
        known = np.isfinite(electrons)
        if not known.any():
            return 0.0
        signs = [np.sign(each[known] - np.median(each[known])) for each in (charge, electrons)]
        products = (signs[0] - signs[0].mean()) * signs[1]
        return float(-products.sum() / np.sqrt(len(products)))

    given = significance(response.electrons(col, row, typical))
    transposed = significance(response.electrons(row, col, typical))
    if transposed > 2 * max(given, 0) + _ORIENTATION_SIGMAS:
        text = (
            f"The charges in {plane_label(setup, plane)} follow the constants of the pixel "
            f"[row, col], and not those of [col, row]. Change {response.key}.transpose for "
            "matrices, or swap col and row in a table."
        )
        yield kinds.CALIBRATION_TRANSPOSED(text, plane=plane, given=given, transposed=transposed)


def _invalid_pixels(response: PixelResponse, shape: tuple[int, int]) -> Array:
    """Return `[col, row]`: which pixels have no valid constants."""
    invalid = np.empty(shape[0] * shape[1], bool)
    for start in range(0, len(invalid), _BLOCK):
        col, row = np.divmod(np.arange(start, min(start + _BLOCK, len(invalid))), shape[1])
        invalid[start : start + _BLOCK] = ~response.is_valid(col, row)
    return invalid.reshape(shape)


def _as_mask(pixels: Array) -> Array:
    """Return an image as `[item, axis]`, with one item for a whole column or row."""
    columns = pixels.all(axis=1) & (pixels.shape[1] > 1)
    rows = pixels.all(axis=0) & (pixels.shape[0] > 1)
    lines = [whole_lines(np.flatnonzero(own), axis) for axis, own in enumerate((columns, rows))]
    return np.concatenate([np.argwhere(pixels & ~columns[:, None] & ~rows), *lines])
