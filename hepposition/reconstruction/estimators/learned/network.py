"""A small neural network that gives a mean and a variance: two hidden layers of rectifiers.

Samples lie along the last axis, in blocks of one fixed length, and no library of linear algebra is
called. So a sample's result depends neither on its neighbours nor on the number of threads.

`weights[layer, output, input]` is padded to one shape, and the last input is the bias.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from hepposition.common.jit import kernel
from hepposition.common.ragged import Array

HIDDEN = 24
SHAPE = (3, HIDDEN, HIDDEN + 1)
BLOCK = 256
# Weights that decay further would become denormal numbers, which are slow.
_LEAST_WEIGHT = 1e-9
# A cache line holds this many numbers of 4 bytes.
_LINE = 16
# A layer adds up this many inputs in the processor's registers, before it stores their sum.
_AT_ONCE = 12


def initial(inputs: int, random: np.random.Generator) -> Array:
    """Return random weights that give a mean of 0 and a variance of 1. 4 divides `inputs`."""
    weights = np.zeros(SHAPE, np.float32)
    weights[0, :, :inputs] = random.normal(0, inputs**-0.5, (HIDDEN, inputs))
    weights[1, :, :HIDDEN] = random.normal(0, HIDDEN**-0.5, (HIDDEN, HIDDEN))
    return weights


@kernel()
def outlier_weight(squared_pull: Any, outlier: float) -> Any:
    """Return a sample's weight in the loss: min(1, outlier / pull)⁴, for a number or an array."""
    return (outlier**2 / np.maximum(squared_pull, outlier**2)) ** 2


@kernel()
def _blocks(count: int, rows: int) -> Array:
    """Return zeros `[count, rows, BLOCK]` that start at a cache line.

    Vector instructions that straddle two cache lines take almost twice as long.
    """
    size = count * rows * BLOCK
    room = np.zeros(size + _LINE, np.float32)
    start = _LINE - np.int64(room.ctypes.data) // 4 % _LINE
    return room[start : start + size].reshape(count, rows, BLOCK)


@kernel(allocates=False, fastmath={"contract"})
def _layer(matrix: Array, x: Array, y: Array, outputs: int, inputs: int, least: float) -> None:
    """y = max(matrix · x + bias, least)."""
    floor = np.float32(least)
    flat = x.reshape(x.size)
    whole = inputs - inputs % _AT_ONCE
    for o in range(outputs):
        out, bias = y[o], matrix[o, HIDDEN]
        for s in range(BLOCK):
            out[s] = bias
        for i in range(0, whole, _AT_ONCE):
            factors, rows = matrix[o, i:], flat[i * BLOCK :]
            for s in range(BLOCK):
                total = out[s]
                for j in range(_AT_ONCE):
                    total = total + factors[j] * rows[j * BLOCK + s]
                out[s] = total
        for i in range(whole, inputs, 4):
            a, b, c, d = matrix[o, i], matrix[o, i + 1], matrix[o, i + 2], matrix[o, i + 3]
            p, q, r, t = x[i], x[i + 1], x[i + 2], x[i + 3]
            for s in range(BLOCK):
                out[s] = out[s] + a * p[s] + b * q[s] + c * r[s] + d * t[s]
        for s in range(BLOCK):
            y[o, s] = y[o, s] if y[o, s] > floor else floor


@kernel()
def _forward(weights: Array, x: Array, values: Array) -> None:
    """Fill `values[layer]`. The last has the mean and the logarithm of the variance."""
    for layer in range(3):
        _layer(
            weights[layer],
            values[layer - 1] if layer else x,
            values[layer],
            HIDDEN if layer < 2 else 2,
            HIDDEN if layer else len(x),
            0.0 if layer < 2 else -np.inf,
        )


@kernel()
def evaluate(weights: Array, features: Array, which: Array) -> Array:
    """Return rows of mean and ln(variance) by the network `weights[which[k]]`; NaN for -1."""
    n, inputs = features.shape
    result = np.empty((2, n), np.float32)
    waiting = _blocks(len(weights), inputs)
    place, count = np.empty((len(weights), BLOCK), np.int64), np.zeros(len(weights), np.int64)
    values = _blocks(3, HIDDEN)
    for k in range(n + len(weights)):
        # Past the last sample, each network works off what still waits.
        m = which[k] if k < n else k - n
        if m < 0:
            result[0, k] = result[1, k] = np.nan
            continue
        if k < n:
            for i in range(inputs):
                waiting[m, i, count[m]] = features[k, i]
            place[m, count[m]] = k
            count[m] += 1
        if count[m] == BLOCK or k >= n:
            _forward(weights[m], waiting[m], values)
            for s in range(count[m]):
                result[0, place[m, s]], result[1, place[m, s]] = values[2, 0, s], values[2, 1, s]
            count[m] = 0
    return result


@kernel(allocates=False, fastmath={"contract", "reassoc"})
def _gradient(slope: Array, x: Array, gradient: Array, outputs: int, inputs: int) -> None:
    """gradient = slope · xᵀ, and the sum of `slope` for the bias."""
    for o in range(outputs):
        for i in range(0, inputs, 4):
            a = b = c = d = bias = np.float32(0)
            of, p, q, r, t = slope[o], x[i], x[i + 1], x[i + 2], x[i + 3]
            for s in range(BLOCK):
                a += of[s] * p[s]
                b += of[s] * q[s]
                c += of[s] * r[s]
                d += of[s] * t[s]
                bias += of[s]
            gradient[o, i], gradient[o, i + 1], gradient[o, i + 2] = a, b, c
            gradient[o, i + 3], gradient[o, HIDDEN] = d, bias


@kernel()
def _backward(weights: Array, x: Array, values: Array, slopes: Array, gradient: Array) -> None:
    """Fill the gradient of the weights, from `slopes[2]`, that of the two outputs."""
    turned = np.zeros((HIDDEN, HIDDEN + 1), np.float32)
    for layer in range(2, -1, -1):
        below = values[layer - 1] if layer else x
        outputs = HIDDEN if layer < 2 else 4
        _gradient(slopes[layer], below, gradient[layer], outputs, len(below))
        if layer:
            for o in range(HIDDEN):
                for i in range(HIDDEN):
                    turned[i, o] = weights[layer, o, i]
            back = slopes[layer - 1]
            _layer(turned, slopes[layer], back, len(below), outputs, -np.inf)
            for o in range(HIDDEN):
                for s in range(BLOCK):
                    back[o, s] = back[o, s] if below[o, s] > 0 else np.float32(0)


@kernel()
def descend(
    weights: Array,
    features: Array,
    target: Array,
    noise: Array,
    starts: Array,
    rates: Array,
    prior: float,
    outlier: float,
) -> None:
    """Improve `weights` by a step of Adam for each of the `rates`, on the block from its start.

    The loss is the mean of ½ ln V + (target − mean)² / 2V with V = variance + noise, each sample
    times `outlier_weight`, plus ½ `prior` · Σ weights² without the biases.
    """
    n, inputs = features.shape
    x = _blocks(1, inputs)[0]
    values = _blocks(3, HIDDEN)
    slopes = _blocks(3, HIDDEN)
    gradient = np.zeros(weights.shape, np.float32)
    mean, square = np.zeros(weights.shape), np.zeros(weights.shape)
    for step in range(len(rates)):
        for s in range(BLOCK):
            k = starts[step] + s
            for i in range(inputs):
                x[i, s] = features[k - n if k >= n else k, i]
        _forward(weights, x, values)
        for s in range(BLOCK):
            k = starts[step] + s
            k = k - n if k >= n else k
            own = math.exp(min(max(values[2, 1, s], -12.0), 12.0))
            total, miss = own + noise[k], values[2, 0, s] - target[k]
            squared_pull = miss * miss / total
            weight = outlier_weight(squared_pull, outlier) / (BLOCK * total)
            slopes[2, 0, s], slopes[2, 1, s] = weight * miss, weight * own * (1 - squared_pull) / 2
        _backward(weights, x, values, slopes, gradient)
        rate = rates[step] * math.sqrt(1 - 0.99 ** (step + 1.0)) / (1 - 0.9 ** (step + 1.0))
        for layer in range(3):
            for o in range(HIDDEN):
                for i in range(HIDDEN + 1):
                    g = gradient[layer, o, i] + prior * (i < HIDDEN) * weights[layer, o, i]
                    mean[layer, o, i] += 0.1 * (g - mean[layer, o, i])
                    square[layer, o, i] += 0.01 * (g * g - square[layer, o, i])
                    moved = weights[layer, o, i] - rate * mean[layer, o, i] / (
                        math.sqrt(square[layer, o, i]) + 1e-8
                    )
                    weights[layer, o, i] = moved if abs(moved) > _LEAST_WEIGHT else 0
