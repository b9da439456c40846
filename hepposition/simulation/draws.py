"""Random numbers that depend on a key alone, so that events can be made in any order.

Keys form a tree: seed, event, purpose, track, plane, and so on. A leaf is 64 random bits.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import scipy

from hepposition.common.jit import Function, helper
from hepposition.common.ragged import Array

Key: TypeAlias = Any  # np.uint64
Record: TypeAlias = Any  # an item of a structured array

# Steps of the event loops are cached as part of the loops only, since numba does not notice changes
# to what a cached function calls.
STEP_OPTIONS = {"fastmath": True}


def step(function: Function, **options: Any) -> Function:
    """Compile a step of the event loops. Only compiled code can call it."""
    return helper(**options, **STEP_OPTIONS)(function)


def inlined(function: Function) -> Function:
    """Compile a `step` whose code is copied into its callers."""
    return step(function, forceinline=True)


# The first branch of an event's key for each purpose.
TRACKS, CHARGE, NOISE, NOISE_HITS = range(0, 4 << 40, 1 << 40)

# A quantile table has 64 nodes in each halving of the probability, towards both tails.
_HALVINGS = 53
_NODES = _HALVINGS * 64 + 2
_FIRST_NODE = (1023 - _HALVINGS - 1) * 64
_FRACTION_BITS = 46


def quantile_table(isf: Callable[[Array], Array]) -> Array:
    """Return the table for `lookup`, from a distribution's inverse survival function."""
    tail = ((_FIRST_NODE + np.arange(_NODES, dtype=np.int64)) << _FRACTION_BITS).view(np.float64)
    return np.concatenate([isf(1 - np.maximum(tail, 2.0**-53)), isf(tail)], dtype=np.float32)


_NORMAL = quantile_table(lambda probability: -scipy.special.ndtri(probability))
_EXPONENTIAL = quantile_table(lambda probability: -np.log(probability))
_COSINE = np.cos(np.arange(1024) * 2 * np.pi / 1024)


@inlined
def branch(key: Key, index: Any) -> Key:
    """Return output number `index` of the SplitMix64 generator that starts at `key`."""
    z = key + (np.uint64(index) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@inlined
def uniform(bits: Key) -> float:
    """Return a uniform random number in the open interval (0, 1)."""
    return float(np.int64(bits >> np.uint64(11)) | 1) * 2.0**-53


@inlined
def locate(bits: Key) -> tuple[Any, Any]:
    """Return a draw's node and fraction: the floating-point bits of its tail probability."""
    side = np.int64(bits) >> 63
    tail = np.float64((np.int64(bits) ^ side) | 2**10).view(np.int64)
    node = (tail >> _FRACTION_BITS) - (_FIRST_NODE + 64 * 64) + (side & _NODES)
    return np.uint32(node), np.float32(np.int32((tail >> _FRACTION_BITS - 24) & 2**24 - 1))


@inlined
def interpolate(table: Array, node: Any, fraction: Any) -> Any:
    """Return the table's value at a node and fraction from `locate`."""
    low = table[node]
    return low + fraction * np.float32(2**-24) * (table[node + np.uint32(1)] - low)


@inlined
def lookup(table: Array, bits: Key) -> Any:
    """Draw from a quantile table. The value rises with `bits`."""
    node, fraction = locate(bits)
    return interpolate(table, node, fraction)


@inlined
def normal(bits: Key) -> Any:
    """Draw from the standard normal distribution."""
    return lookup(_NORMAL, bits)


@inlined
def exponential(bits: Key) -> Any:
    """Draw from the exponential distribution of mean 1."""
    return lookup(_EXPONENTIAL, bits)


@inlined
def poisson(key: Key, mean: float) -> int:
    """Draw a Poisson count: the number of exponential waiting times that fit into `mean`."""
    count = 0
    while mean > 0:
        mean -= exponential(branch(key, count))
        count += 1
    return max(count - 1, 0)


@inlined
def direction(bits: Key) -> tuple[float, float]:
    """Draw one of 1024 equally likely azimuths, and return its cosine and sine."""
    index = np.int64(bits >> np.uint64(54))
    return _COSINE[index], _COSINE[(index - 256) & 1023]
