"""The kernels that scan and parse ROI text, given as bytes."""

from __future__ import annotations

import numpy as np

from hepposition.common.jit import kernel
from hepposition.common.ragged import Array

COLUMNS, ROWS = 155, 160
# The authors' analysis empties events beyond these, which are showers or read-out faults.
MAX_PIXELS = 400
MAX_HITS = 50

# What `parse` counts, and what it finds wrong.
TOO_MANY_PIXELS, TOO_MANY_HITS, OFF_CHIP, CUT_OFF = range(4)
SOUND, BAD_HEADER, BAD_NUMBER, BAD_TRIPLES = range(4)

_LF, _CR, _SPACE, _PLUS, _MINUS, _POINT, _ZERO, _NINE = b"\n\r +-.09"
_A, _E, _F, _Z = b"aefz"

# These allocate nothing, and counting references to the text would cost more than parsing it.
_leaf = kernel(allocates=False, forceinline=True)


@_leaf
def _is_break(byte: int) -> bool:
    return (byte == _LF) | (byte == _CR)


@_leaf
def _skip_blanks(text: Array, at: int) -> int:
    while at < len(text) and text[at] <= _SPACE and not _is_break(text[at]):
        at += 1
    return at


@_leaf
def _line_end(text: Array, at: int) -> int:
    while at < len(text) and not _is_break(text[at]):
        at += 1
    return at


@_leaf
def _next_word(text: Array, at: int) -> int:
    while at < len(text) and text[at] <= _SPACE:
        at += 1
    return at


@_leaf
def _next_line(text: Array, at: int) -> int:
    """Return the first character of the next line that has any."""
    return _next_word(text, _line_end(text, at))


@_leaf
def _flag(text: Array, at: int) -> int:
    """Return the letter that is a line's second word, in lower case; 0 if it starts no event."""
    while at < len(text) and text[at] > _SPACE:
        at += 1
    at = _skip_blanks(text, at)
    if at == len(text) or (at + 1 < len(text) and text[at + 1] > _SPACE):
        return 0
    letter = int(text[at]) | 32
    return letter if _A <= letter <= _Z else 0


@kernel()
def event_starts(text: Array) -> Array:
    """Return where each event's first line starts."""
    starts = np.empty(len(text) // 4 + 1, np.int64)
    found = 0
    at = _next_word(text, 0)
    while at < len(text):
        if _flag(text, at):
            starts[found] = at
            found += 1
        at = _next_line(text, at)
    return starts[:found].copy()


@_leaf
def _digits(text: Array, at: int, value: float) -> tuple[float, int]:
    while at < len(text) and _ZERO <= text[at] <= _NINE:
        value = 10 * value + (text[at] - _ZERO)
        at += 1
    return value, at


@_leaf
def _sign(text: Array, at: int) -> tuple[float, int]:
    if at < len(text) and text[at] == _MINUS:
        return -1.0, at + 1
    return 1.0, at + (at < len(text) and text[at] == _PLUS)


@_leaf
def _number(text: Array, start: int) -> tuple[float, int]:
    """Return a decimal number, or NaN, and where it ends."""
    sign, start = _sign(text, start)
    value, at = _digits(text, start, 0.0)
    digits = at - start
    power = 0.0
    if at < len(text) and text[at] == _POINT:
        value, end = _digits(text, at + 1, value)
        digits += end - at - 1
        power = at + 1.0 - end
        at = end
    if at < len(text) and text[at] | 32 == _E:
        direction, at = _sign(text, at + 1)
        exponent, end = _digits(text, at, 0.0)
        if end == at:
            digits = 0  # An exponent with no digit makes the whole word no number.
        power += direction * exponent
        at = end
    if digits == 0 or (at < len(text) and text[at] > _SPACE):
        return np.nan, at
    # Beyond 10³⁰⁰ the power would be 0, and the division an error.
    return sign * (value if power == 0 else value / 10.0 ** -min(power, 300.0)), at


@_leaf
def _pixels(text: Array, at: int, pixels: Array) -> tuple[int, int]:
    """Read triples into `pixels`, as far as they fit. Return the end and their number or -fault."""
    words = 0
    while at < len(text) and not _is_break(text[at]):
        value, at = _number(text, at)
        if not np.isfinite(value) or (words % 3 < 2 and value != np.floor(value)):
            return at, -BAD_NUMBER
        if words < len(pixels):
            pixels[words] = value
        words += 1
        at = _skip_blanks(text, at)
    return at, -BAD_TRIPLES if words % 3 else words // 3


@kernel()
def _hits(pixels: Array, threshold: float, tsunami: float, edges: Array, hits: Array) -> int:
    """Fill `hits` with (col, row, dph) above the threshold, as far as they fit. Return how many.

    dph = ph − tsunami · ph_before − (ph_lowest + ph_highest) / 2 within a column, whose lowest
    and highest row are no hits. ph_before is of the pixel before in the file, whatever its
    column. `edges` is scratch: those two rows, and their ph.
    """
    for i in range(len(pixels)):
        col = int(pixels[i, 0])
        edges[col, 0], edges[col, 1] = ROWS, -1
    for i in range(len(pixels)):
        col, row, height = int(pixels[i, 0]), pixels[i, 1], pixels[i, 2]
        if row < edges[col, 0]:
            edges[col, 0], edges[col, 2] = row, height
        if row > edges[col, 1]:
            edges[col, 1], edges[col, 3] = row, height
    found = 0
    before = 0.0
    for i in range(len(pixels)):
        col, row, height = int(pixels[i, 0]), pixels[i, 1], pixels[i, 2]
        signal = height - tsunami * before - (edges[col, 2] + edges[col, 3]) / 2
        before = height
        if edges[col, 0] < row < edges[col, 1] and signal > threshold:
            if found < len(hits):
                hits[found, 0], hits[found, 1], hits[found, 2] = col, row, signal
            found += 1
    return found


@kernel()
def _on_chip(pixels: Array) -> bool:
    inside = True
    for i in range(len(pixels)):
        inside &= 0 <= pixels[i, 0] < COLUMNS and 0 <= pixels[i, 1] < ROWS
    return inside


@kernel()
def parse(
    text: Array, threshold: float, tsunami: float, offsets: Array, hits: Array, counts: Array
) -> tuple[int, int]:
    """Fill `offsets` and `hits` with the first events of `text`. Return a fault and its place."""
    flat = np.empty(3 * MAX_PIXELS)
    edges = np.empty((COLUMNS, 4))
    at = _next_word(text, 0)
    for event in range(len(offsets) - 1):
        used = offsets[event + 1] = offsets[event]
        flag = _flag(text, at)
        if (flag != _A and flag != _E and flag != _F) or np.isnan(_number(text, at)[0]):
            return BAD_HEADER, at
        at = _next_line(text, at)
        if flag != _F:
            continue
        if at == len(text) or _flag(text, at):
            counts[CUT_OFF] += 1
            continue
        end, size = _pixels(text, at, flat)
        pixels = flat.reshape(MAX_PIXELS, 3)[: max(size, 0)]
        if size < 0 and _line_end(text, end) == len(text):
            counts[CUT_OFF] += 1
        elif size < 0:
            return -size, at
        elif size >= MAX_PIXELS:
            counts[TOO_MANY_PIXELS] += 1
        elif not _on_chip(pixels):
            counts[OFF_CHIP] += 1
        else:
            found = _hits(pixels, threshold, tsunami, edges, hits[used : used + MAX_HITS])
            counts[TOO_MANY_HITS] += found > MAX_HITS
            offsets[event + 1] += found if found <= MAX_HITS else 0
        at = _next_line(text, end)
    # A last line that is cut short is no event, but a whole line that starts none is a fault.
    is_stray = at < len(text) and not _flag(text, at) and _line_end(text, at) < len(text)
    return (BAD_HEADER if is_stray else SOUND), at
