"""Decoders that a user writes in Python, for payloads that are not decoded here."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import TypeAlias

import numpy as np

from hepposition.common.ragged import Array
from hepposition.errors import InputError
from hepposition.io.formats.eudaq.payloads import DecodedHits
from hepposition.io.formats.eudaq.stream import ByteWindow, contents_of

DecodeFunction: TypeAlias = Callable[
    [dict[int, bytes], dict[str, str]], Iterable[Sequence[float]] | None
]


@dataclass(frozen=True, eq=False)
class UserDecoder:
    """A user's function, and the numbers of the planes whose hits it gives."""

    description: str
    function: DecodeFunction
    planes: tuple[int, ...]

    def decode(self, file: str, window: ByteWindow, fragments: Array) -> DecodedHits:
        """Return the hits in these fragments of a window."""
        found = [self._hits(file, window, start) for start in fragments["start"].tolist()]
        rows = np.concatenate([np.zeros((0, 4)), *(hits for hits in found if hits is not None)])
        counts = np.array([0 if hits is None else len(hits) for hits in found], np.int64)
        is_damaged = np.array([hits is None for hits in found], bool)
        return DecodedHits(rows[:, :3], rows[:, 3], counts, is_damaged, np.zeros_like(counts))

    def _hits(self, file: str, window: ByteWindow, start: int) -> Array | None:
        fragment = contents_of(window.data, start)
        try:
            if (given := self.function(fragment.blocks, fragment.tags)) is None:
                return None
            hits = np.array(list(given), np.float64)
            if len(hits) and hits.shape[1:] != (4,):
                raise ValueError("a hit must be (plane, col, row, charge)")
        except Exception as error:
            raise InputError(
                f"{file}: the decoder of {self.description} failed on the event at byte "
                f"{window.offset + start} ({type(error).__name__}: {error}). Correct it, or let it "
                "return None for a damaged event."
            ) from error
        return hits.reshape(-1, 4)


REGISTERED: dict[str, UserDecoder] = {}


def register_decoder(
    description: str, function: DecodeFunction | None, *, planes: Iterable[int] = (0,)
) -> None:
    """Decode one kind of event in EUDAQ2 files with a Python function, from now on.

    Parameters
    ----------
    description
        The events' description, as `inspect` lists it. A built-in decoder of it is replaced.
    function
        It is called with an event's blocks, as bytes by their number, and with its tags. It
        returns the hits as rows of `(plane, col, row, charge)`, with pixels counted from 0, or
        None if the event is damaged. None in place of a function removes an earlier one.
    planes
        The plane numbers that the function gives. Plane 7 is called `DESCRIPTION_7`.

    Returns
    -------
    None
        Every later call in this process that reads such a file uses the function.

    Examples
    --------
    >>> import struct
    >>> import hepposition as hp
    >>> def decode(blocks, tags):
    ...     return [(7, col, row, tot) for col, row, tot in struct.iter_unpack("<3H", blocks[0])]
    >>> hp.register_decoder("MyChipEvent", decode, planes=[7])
    >>> hp.register_decoder("MyChipEvent", None)
    """
    if not isinstance(description, str) or not (function is None or callable(function)):
        raise InputError("register_decoder takes the events' description, and then a function.")
    numbers = list(planes) if isinstance(planes, Iterable) else []
    if not numbers or not all(isinstance(number, Integral) for number in numbers):
        raise InputError(f"planes must list the planes' numbers, as [0, 1] does, not {planes!r}.")
    if function is None:
        REGISTERED.pop(description, None)
    else:
        REGISTERED[description] = UserDecoder(
            description, function, tuple(sorted({int(number) for number in numbers}))
        )
