"""The time of a trigger, from the event of an AIDA Trigger Logic Unit."""

from __future__ import annotations

import struct
from typing import NamedTuple

from hepposition.io.formats.eudaq.stream import FragmentContents

DESCRIPTION = "TluRawDataEvent"
_INPUTS = 6
# The coarse clock counts 25 ns. The fine time has 256 steps in 8 of its ticks.
_TICK = 25
_FINE_STEPS = 256
_TICKS_PER_TURN = 8


class TriggerTime(NamedTuple):
    """A time as whole ns, and the ns to add to these. So a long run loses no precision."""

    coarse: int
    fine: float


def trigger_time(fragment: FragmentContents) -> TriggerTime:
    """Return the mean time of the inputs that fired, since the TLU's clock was started.

    A trigger with no fine time, as from the older EUDET TLU, has the time in its header.
    """
    fired = _fine_times(fragment)
    if not fired:
        return TriggerTime(fragment.begin, 0.0)
    # The fine time wraps, so the mean is taken on a circle.
    half = _FINE_STEPS // 2
    differences = [(each - fired[0] + half) % _FINE_STEPS - half for each in fired]
    mean = (fired[0] + sum(differences) / len(fired)) % _FINE_STEPS
    fine_ticks = mean * _TICKS_PER_TURN / _FINE_STEPS
    turn, tick = divmod(fragment.begin // _TICK, _TICKS_PER_TURN)
    if tick < int(fine_ticks):
        # The coarse time is taken later, when the fine time had wrapped.
        turn -= 1
    return TriggerTime(turn * _TICKS_PER_TURN * _TICK, fine_ticks * _TICK)


def _fine_times(fragment: FragmentContents) -> list[int]:
    """Return the fine times of the inputs that fired. The other inputs hold stale values."""
    block = fragment.blocks.get(0, b"")
    if len(block) == _INPUTS + 1:
        *times, inputs = block
    elif len(block) == 24:
        words = struct.unpack("<6I", block)
        inputs = words[0] >> 16
        times = list(struct.pack(">2I", words[2], words[4]))
    else:
        try:
            inputs = int(fragment.tags["TRIGGER"], 2)
            times = [int(fragment.tags[f"FINE_TS{i}"]) % _FINE_STEPS for i in range(_INPUTS)]
        except (KeyError, ValueError):
            return []
    return [times[i] for i in range(_INPUTS) if inputs >> i & 1]
