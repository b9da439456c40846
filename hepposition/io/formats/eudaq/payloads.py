"""Compiled decoders of the blocks that Mimosa26, ALPIDE and Adenium telescopes send.

Each decoder writes rows of (plane number, column, row) from a given row on, and returns the next
free row, or -1 if the block is damaged. It also sets a bit for each plane that the block covers.
"""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hepposition.common import jit
from hepposition.common.ragged import Array

_NI, _ALPIDE, _ADENIUM = range(3)
# A block's planes are the bits of one integer.
MAX_PLANES = 62
# The densest data is ALPIDE's, with eight hits in three bytes.
_MOST_HITS_PER_BYTE = 3


@dataclass(frozen=True)
class Payload:
    """A kind of data that is decoded here, and the sensor that gives it.

    Attributes
    ----------
    descriptions
        The pattern of the descriptions of its events.
    sensor
        The name that EUDAQ gives to its planes.
    pitch, shape
        The size of a pixel in µm, and the numbers of columns and rows.
    """

    code: int
    descriptions: str
    sensor: str
    pitch: tuple[float, float]
    shape: tuple[int, int]


MIMOSA26 = Payload(_NI, "NiRawDataEvent", "MIMOSA26", (18.4, 18.4), (1152, 576))
ALPIDE = Payload(_ALPIDE, r"ALPIDE_plane_\d+", "ALPIDE", (29.24, 26.88), (1024, 512))
ADENIUM = Payload(_ADENIUM, "AdeniumRawDataEvent", "Adenium", ALPIDE.pitch, ALPIDE.shape)


class DecodedHits(NamedTuple):
    """The hits of some fragments of one device.

    Attributes
    ----------
    pixels
        A row for each hit, with the number of its plane, its column and its row.
    charge
        Each hit's charge.
    counts
        The number of hits in each fragment.
    is_damaged
        Which fragments could not be decoded. They have no hits.
    covered
        For each fragment, a bit for each plane number that it has data of.
    """

    pixels: Array
    charge: Array
    counts: Array
    is_damaged: Array
    covered: Array


def payload_of(description: str) -> Payload | None:
    """Return the payload of the events with this description, if it is decoded here."""
    known = (MIMOSA26, ALPIDE, ADENIUM)
    return next((each for each in known if re.fullmatch(each.descriptions, description)), None)


def decode(payload: Payload, data: Array, fragments: Array) -> DecodedHits:
    """Return the hits in these fragments of a window. An ALPIDE's plane has the number 0."""
    length = fragments["stop_0"] - fragments["start_0"] + fragments["stop_1"] - fragments["start_1"]
    pixels = np.empty((_MOST_HITS_PER_BYTE * length.sum(), 3), np.int16)
    counts = np.empty(len(fragments), np.int64)
    covered = np.zeros(len(fragments), np.int64)
    hits = _decode_all(payload.code, data, fragments, pixels, counts, covered)
    charge = np.ones(hits, np.float32)
    return DecodedHits(pixels[:hits], charge, np.maximum(counts, 0), counts < 0, covered)


@jit.helper()
def _u8(block: Array, at: int) -> int:
    """Return a byte as a signed integer, since numba makes a real of signed plus unsigned."""
    return int(np.int64(block[at]))


@jit.helper()
def _u16(block: Array, at: int) -> int:
    return _u8(block, at) | _u8(block, at + 1) << 8


@jit.helper()
def _add_hit(pixels: Array, hit: int, plane: int, col: int, row: int) -> int:
    pixels[hit, 0] = plane
    pixels[hit, 1] = col
    pixels[hit, 2] = row
    return hit + 1


@jit.helper()
def _mimosa_words(frame: Array, at: int) -> int:
    """Return the number of 16-bit words of the sensor at `at`, or -1 if they do not fit.

    A sensor has a frame counter, its length in 32-bit words twice, its words, and a trailer.
    """
    if at + 12 > len(frame):
        return -1
    words = 2 * max(_u16(frame, at + 4), _u16(frame, at + 6))
    return words if at + 12 + 2 * words <= len(frame) else -1


@jit.helper()
def _mimosa_sensor(
    words: Array, plane: int, first_row: int, stop_row: int, pixels: Array, hit: int
) -> int:
    """Decode one sensor's words, and keep the rows from `first_row` up to `stop_row`.

    A row's word has the number of states in bits 0-3 and the row in bits 4-14. Each state has its
    further pixels in bits 0-1 and its first column in bits 2-12. A lone last word is padding.
    """
    at = 0
    while at + 2 < len(words):
        states = _u16(words, at) & 0xF
        row = _u16(words, at) >> 4 & 0x7FF
        end = at + 2 + 2 * states
        if end > len(words):
            return -1
        if first_row <= row < stop_row:
            for place in range(at + 2, end, 2):
                state = _u16(words, place)
                for further in range((state & 3) + 1):
                    hit = _add_hit(pixels, hit, plane, (state >> 2 & 0x7FF) + further, row)
        at = end
    return hit


@jit.helper()
def _mimosa(first: Array, second: Array, pixels: Array, hit: int) -> tuple[int, int]:
    """Decode two consecutive frames of an NI crate, each with all sensors in turn.

    The rolling shutter was at the pivot row when the trigger came. As in EUDAQ, the rows from
    there on are taken from the first frame, and those before it from the second.
    """
    if len(first) < 8:
        return -1, 0
    pivot_row = (_u16(first, 4) + 64) % 9216 // 16
    at_first = 8
    at_second = 8
    for plane in range(MAX_PLANES):
        words_first = _mimosa_words(first, at_first)
        words_second = _mimosa_words(second, at_second)
        if words_first < 0 or words_second < 0:
            break
        own = first[at_first + 8 : at_first + 8 + 2 * words_first]
        hit = _mimosa_sensor(own, plane, pivot_row, 0x800, pixels, hit)
        if hit < 0:
            break
        own = second[at_second + 8 : at_second + 8 + 2 * words_second]
        hit = _mimosa_sensor(own, plane, 0, pivot_row, pixels, hit)
        if hit < 0:
            break
        # The trailer and the next sensor's header follow the words.
        at_first += 16 + 2 * words_first
        at_second += 16 + 2 * words_second
        if at_first >= len(first) and at_second >= len(second):
            return hit, (2 << plane) - 1
    return -1, 0


@jit.helper()
def _alpide(block: Array, pixels: Array, hit: int) -> int:
    """Decode the words of one ALPIDE, between the 16 bytes of the board's header and its trailer.

    An address has the region in bits 14-18, the double column in bits 10-13 and the row in bits
    1-9. It winds through the double column, so the column's last bit is bit 0 XOR bit 1.
    """
    end = len(block) - 4
    if end < 20:
        return -1
    for place in range(4):
        if block[place] != 0xAA or block[end + place] != 0xBB:
            return -1
    region = -1
    is_open = False
    is_closed = False
    at = 16
    while at < end and not is_closed:
        word = _u8(block, at)
        if word == 0xFF or word == 0xF0 or word == 0xF1:  # Idle, and busy off and on.
            at += 1
        elif not is_open:
            is_open = word >> 4 == 0xA  # The chip's header.
            is_closed = word >> 4 == 0xE  # An empty frame.
            if not (is_open or is_closed):
                return -1
            at += 2
        elif word < 0x80:  # One pixel, or below 0x40 a pixel with a map of the next seven.
            length = 3 if word < 0x40 else 2
            if region < 0 or at + length > end:
                return -1
            address = region << 14 | (word & 0x3F) << 8 | _u8(block, at + 1)
            hit_map = 2 * _u8(block, at + 2) + 1 if word < 0x40 else 1
            if hit_map > 0xFF:
                return -1
            while hit_map:
                if hit_map & 1:
                    col = address >> 10 << 1 | (address ^ address >> 1) & 1
                    hit = _add_hit(pixels, hit, 0, col, address >> 1 & 0x1FF)
                hit_map >>= 1
                address += 1
            at += length
        elif word >> 5 == 0b110:  # A region's header.
            region = word & 0x1F
            at += 1
        elif word >> 4 == 0xB:  # The chip's trailer.
            is_closed = True
            at += 1
        else:
            return -1
    # Only the padding to a multiple of four bytes may remain.
    return hit if is_closed and 0 <= end - at < 4 else -1


@jit.helper()
def _adenium(block: Array, pixels: Array, hit: int) -> tuple[int, int]:
    """Decode planes that each have a number, a count, and three times seven bits for each hit."""
    covered = 0
    at = 0
    while at < len(block):
        plane = _u8(block, at)
        if at + 2 > len(block) or plane >= MAX_PLANES:
            return -1, 0
        count = _u8(block, at + 1)
        at += 2
        if count >= 0x80:  # The count has a second byte.
            if at == len(block):
                return -1, 0
            count = (count & 0x7F) << 8 | _u8(block, at)
            at += 1
        if at + 3 * count > len(block):
            return -1, 0
        for _ in range(count):
            value = _u8(block, at) << 14
            value += (_u8(block, at + 1) << 7) + _u8(block, at + 2)
            hit = _add_hit(pixels, hit, plane, value >> 9, value & 0x1FF)
            at += 3
        covered |= 1 << plane
    return hit, covered


@jit.kernel(allocates=False)
def _decode_all(
    code: int, data: Array, fragments: Array, pixels: Array, counts: Array, covered: Array
) -> int:
    """Decode each fragment, and return the number of hits. A damaged one has the count -1."""
    hits = 0
    for index in range(len(fragments)):
        fragment = fragments[index]
        block = data[fragment["start_0"] : fragment["stop_0"]]
        if not fragment["start_0"]:
            end = -1
        elif code == _NI:
            second = data[fragment["start_1"] : fragment["stop_1"]]
            end, covered[index] = _mimosa(block, second, pixels, hits)
        elif code == _ADENIUM:
            end, covered[index] = _adenium(block, pixels, hits)
        else:
            end = _alpide(block, pixels, hits)
            covered[index] = 1
        counts[index] = -1 if end < 0 else end - hits
        hits = max(hits, end)
    return hits
