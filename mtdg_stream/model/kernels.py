"""The compiled loops over an array of states.

Both sums over the lags work on blocks: a few neighbouring states pack into one byte-sized code, so that one
table look-up stands for several lags. The events before the first count as state 0, and are then taken out.
"""

import numpy as np
from numba.extending import intrinsic
from numpy.typing import NDArray

from mtdg_stream.jit import jit

Floats = NDArray[np.float64]
States = NDArray[np.uint8]


@intrinsic
def _ones(_, word):  # type: ignore[no-untyped-def]
    """The number of set bits."""
    return word(word), lambda context, builder, signature, arguments: builder.ctpop(arguments[0])


_CHUNK = 2048  # events whose codes and sums stay in the first-level cache


@jit
def _block_codes(states: States, m: int, order: int) -> tuple[NDArray[np.uint8], NDArray[np.int64], int]:
    """codes[blocks * width + t] packs the `width` states before event t; digits[code, d] is that at lag d + 1."""
    width = 1
    while m ** (width + 1) <= 256:
        width += 1
    blocks = -(-order // (2 * width)) * 2  # the loops take two at a time
    codes = np.zeros(blocks * width + len(states), np.uint8)
    for d in range(min(width, len(states))):
        place, later = np.uint8(m**d), codes[blocks * width + d + 1 :]
        for t in range(len(later)):
            later[t] += place * states[t]
    digits = np.empty((m**width, width), np.int64)
    for code in range(m**width):
        for d in range(width):
            digits[code, d] = code // m**d % m
    return codes, digits, blocks


@jit
def lag_sums(A: Floats, states: States, targets: States) -> Floats:
    """For each event t, the sum over lags g of A[g - 1, states[t - g], targets[t]]."""
    order, m = A.shape[:2]
    codes, digits, blocks = _block_codes(states, m, order)
    size, width = digits.shape
    tables = np.zeros((blocks, m * 256))
    for g in range(order):
        for j in range(m):
            for code in range(size):
                tables[g // width, j * 256 + code] += A[g, digits[code, g % width], j]
    sums = np.zeros(len(states))
    for start in range(0, len(states), _CHUNK):
        out, target = sums[start : start + _CHUNK], targets[start : start + _CHUNK]
        for k in range(0, blocks, 2):
            near, far = tables[k], tables[k + 1]
            near_codes, far_codes = codes[start + (blocks - k) * width :], codes[start + (blocks - k - 1) * width :]
            for t in range(len(out)):
                row = np.uint64(target[t]) << np.uint64(8)
                out[t] += near[row + near_codes[t]] + far[row + far_codes[t]]
    for t in range(min(order, len(states))):
        sums[t] -= A[t:, 0, targets[t]].sum()
    return sums


@jit
def pair_sums(states: States, weights: Floats, m: int, order: int) -> Floats:
    """out[g, i, j] adds weights[t] over the events t in state j whose g-th predecessor is in state i."""
    codes, digits, blocks = _block_codes(states, m, order)
    size, width = digits.shape
    tables = np.zeros((blocks, m * 256))
    for start in range(0, len(states), _CHUNK):
        weight, target = weights[start : start + _CHUNK], states[start : start + _CHUNK]
        for k in range(0, blocks, 2):
            near, far = tables[k], tables[k + 1]
            near_codes, far_codes = codes[start + (blocks - k) * width :], codes[start + (blocks - k - 1) * width :]
            for t in range(len(weight)):
                row, amount = np.uint64(target[t]) << np.uint64(8), weight[t]
                near[row + near_codes[t]] += amount
                far[row + far_codes[t]] += amount
    out = np.zeros((order + 1, m, m))
    for g in range(order):
        for j in range(m):
            for code in range(size):
                out[g + 1, digits[code, g % width], j] += tables[g // width, j * 256 + code]
    for t in range(len(states)):
        out[0, states[t], states[t]] += weights[t]
        for g in range(t + 1, order + 1):
            out[g, 0, states[t]] -= weights[t]
    return out


def pair_counts(states: States, m: int, order: int) -> Floats:
    """`pair_sums` with weights of 1, 64 events at a time: a state is a bit set, and a lag is a shift."""
    words = len(states) // 64 + 1
    bits = np.zeros((m, 8 * (words + order // 64 + 1)), np.uint8)
    for state in range(m):
        bits[state, : -(-len(states) // 8)] = np.packbits(states == state, bitorder="little")
    return _shifted_overlaps(bits.view("<u8"), words, order)


@jit
def _shifted_overlaps(bits: NDArray[np.uint64], words: int, order: int) -> Floats:
    m, one = len(bits), np.uint64(1)
    out, later = np.zeros((order + 1, m, m)), np.empty(words, np.uint64)
    for g in range(order + 1):
        shift = np.uint64(g & 63)
        for j in range(m):
            low, high = bits[j, g >> 6 :], bits[j, (g >> 6) + 1 :]
            for w in range(words):
                later[w] = (low[w] >> shift) | ((high[w] << one) << (np.uint64(63) - shift))
            for i in range(m):
                earlier, count = bits[i], np.uint64(0)
                for w in range(words):
                    count += _ones(earlier[w] & later[w])
                out[g, i, j] = count
    return out


@jit
def draw(eta: Floats, A: Floats, uniforms: Floats) -> States:
    """One state per uniform number, each from the forecast given those before it."""
    states = np.zeros(len(uniforms), np.uint8)
    for t in range(len(uniforms)):
        left, state = uniforms[t], 0
        while state < len(eta) - 1:
            left -= eta[state]
            for g in range(min(t, len(A))):
                left -= A[g, states[t - 1 - g], state]
            if left < 0:
                break
            state += 1
        states[t] = state
    return states
