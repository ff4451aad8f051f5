"""What the `book` model remembers of the order book, and the inputs that it makes of it.

Every input is a ratio, a sign or a count, so the units of price and size do not matter. Pairs are indexed
0 for the bid and 1 for the ask; the inputs see them as the side that the last trade hit and the other one.
No input depends on the time of a quote, which would hint at the time of the next trade.

The inputs, by position. Stored weights and days depend on this order.

    0-4     the linear forecast, and the constant 1
    5-8     the open event's volume if above the usual, its volume, its fills; the previous event's volume
    9-13    the gaps before the previous and the open event, two averages of those, and the quotes in the last gap
    14-25   each of the last four settled events: same side, same side and moved, moved
    26-37   the same three, averaged over each of _SPANS
    38-41   the open event has moved the price; the book is crossed; no quote yet; how many quotes
    42-49   the mid's move (2), the spread (2), the mid against its averages (2), the imbalance (2)
    50-79   15 for the side that was hit, then 15 for the other: see _read_book
"""

import math
from typing import Any

import numpy as np

from mtdg_stream.engine.state import RING, fields
from mtdg_stream.jit import jit_lean
from mtdg_stream.model.linear import FLOOR
from mtdg_stream.model.network import CENTRE, HIDDEN, INPUTS, ONLINE_RATE, SHAPE, forward, learn

_SPANS = (4.0, 16.0, 64.0, 400.0)  # events
_SLOW = 500.0

BOOK = np.dtype(
    fields(("f4", SHAPE), "weights")
    # Inputs: of the standing forecast, of the one that the open event met, and of the last settled event.
    + fields(("f4", INPUTS), "inputs met settled")
    + fields("i8", "sign met_sign")  # the side from which they are seen; 0 before a day's first event
    + fields(("f4", 4 + HIDDEN), "hidden")
    # The book now, and just before the open event. Sizes are logarithms.
    + fields(("i8", 2), "price price_before")
    + fields(("f8", 2), "size size_before last_change flow level_age hits")
    + fields("i8", "tick quotes sized_quotes is_crossed")
    + fields("f8", "least_size usual_size usual_spread")
    # The events so far.
    + fields("i8", "events sized_events fills previous_ts")
    + fields("f8", "volume usual_volume usual_gap")
    + fields(("f8", (len(_SPANS), 3)), "averages")
    + fields(("f8", 2), "mid_averages gap_averages")
)


@jit_lean
def copy(source: np.ndarray, target: np.ndarray) -> None:
    for i in range(INPUTS):
        target[i] = source[i]


@jit_lean
def _sign(x: float) -> float:
    return 1.0 * (x > 0) - 1.0 * (x < 0)


@jit_lean
def _clip(x: float) -> float:
    return min(max(x, -3.0), 3.0)


@jit_lean
def take_quote(b: Any, bid: int, ask: int, bid_size: float, ask_size: float) -> bool:
    """Whether the quote changed anything. A size of NaN or 0 leaves the known one standing."""
    was_crossed, b.is_crossed = b.is_crossed, not 0 < bid < ask
    if b.is_crossed:
        return not was_crossed
    prices = (bid, ask)
    sizes = (math.log(bid_size) if bid_size > 0 else b.size[0], math.log(ask_size) if ask_size > 0 else b.size[1])
    if prices == (b.price[0], b.price[1]) and sizes == (b.size[0], b.size[1]):
        return bool(was_crossed)
    if bid_size > 0 and ask_size > 0:
        if not b.sized_quotes:
            b.size[0], b.size[1] = b.size_before[0], b.size_before[1] = sizes
            b.least_size = min(sizes)
        b.sized_quotes += 1
        b.least_size = min(b.least_size, min(sizes))
        b.usual_size += ((sizes[0] + sizes[1]) / 2 - b.usual_size) / min(b.sized_quotes, 10 * _SLOW)
    b.tick = min(b.tick or ask - bid, ask - bid)
    for side in range(2):
        step = (prices[side] - b.price[side]) * (1 - 2 * side) if b.price[side] else 0  # > 0: towards the mid
        if step:
            b.tick = min(b.tick, abs(step))
        b.last_change[side] = _sign(step) if step else _sign(sizes[side] - b.size[side]) / 2
        b.flow[side] += (b.last_change[side] - b.flow[side]) / 4
        b.level_age[side] = 0 if step else b.level_age[side] + 1
        b.hits[side] = 0 if step else b.hits[side]
        b.price[side], b.size[side] = prices[side], sizes[side] if b.sized_quotes else 0.0
    b.quotes += 1
    return True


@jit_lean
def settle(b: Any, state: int) -> None:
    """Learn from the open event, now that its state is known."""
    copy(b.met, b.settled)
    if b.met_sign:
        learn(b.weights, b.met, b.hidden, state if b.met_sign > 0 else 3 - state, ONLINE_RATE, 0.0)
    sign, moved = 1.0 if state > 1 else -1.0, 1.0 * (state in (0, 3))
    for k in range(len(_SPANS)):
        for j, value in enumerate((sign, sign * moved, moved)):
            b.averages[k, j] += (value - b.averages[k, j]) / _SPANS[k]


@jit_lean
def take_fill(b: Any, s: Any, size: float, opens: bool) -> None:
    if opens:
        _open_event(b, s)
    b.fills += 1
    b.volume += size if size > 0 else 0.0
    b.inputs[6] = _clip(math.log(b.volume) - b.usual_volume) if b.volume and b.sized_events else 0.0
    b.inputs[5] = max(b.inputs[6], 0.0)
    b.inputs[7] = min(math.log(b.fills), 3.0)


@jit_lean
def _open_event(b: Any, s: Any) -> None:
    """Bring the slow averages up to date, and set the inputs that stay the same until the next event."""
    x, sign = b.inputs, s.sign
    copy(x, b.met)
    b.met_sign = b.sign
    b.events += 1
    slow = 1 / min(b.events, _SLOW)
    if b.volume:
        b.sized_events += 1
        b.usual_volume += (math.log(b.volume) - b.usual_volume) / min(b.sized_events, _SLOW)
    x[8], x[9] = x[6], x[10]  # the previous event's volume and gap
    gap = math.log(abs(s.event_ts - b.previous_ts) + 1e3) if b.previous_ts else b.usual_gap
    b.usual_gap += (gap - b.usual_gap) * (slow if b.usual_gap else 1.0)
    x[10] = _clip((gap - b.usual_gap) / 2)
    spread, mid = b.price[1] - b.price[0], float(b.price[0] + b.price[1])
    b.usual_spread += (spread - b.usual_spread) * (slow if b.usual_spread else 1.0)
    for k in range(2):
        b.gap_averages[k] += (x[10] - b.gap_averages[k]) / _SPANS[k]
        b.mid_averages[k] += (mid - b.mid_averages[k]) / (_SPANS[k] if b.mid_averages[k] else 1.0)
        x[11 + k] = b.gap_averages[k]
        b.price_before[k], b.size_before[k] = b.price[k], b.size[k]
    x[13] = math.log1p(b.quotes) / 2
    b.hits[int(sign > 0)] += 1
    b.previous_ts, b.fills, b.volume, b.quotes = s.event_ts, 0, 0.0, 0

    for lag in range(4):
        state = s.ring[(s.n - 1 - lag) % RING] if s.n - 1 - lag >= s.ring_start else -1
        same, moved = (sign if state > 1 else -sign) * (state >= 0), state in (0, 3)
        x[14 + 3 * lag], x[15 + 3 * lag], x[16 + 3 * lag] = same / 2, same * moved, moved
        scale = math.sqrt(_SPANS[lag]) / 2
        x[26 + 3 * lag] = _clip(sign * b.averages[lag, 0] * scale)
        x[27 + 3 * lag] = _clip(sign * b.averages[lag, 1] * scale * 2)
        x[28 + 3 * lag] = 2 * (b.averages[lag, 2] - b.averages[3, 2]) if lag < 3 else b.averages[3, 2]


@jit_lean
def _read_book(b: Any, s: Any, moved: bool) -> None:
    """Set the inputs that quotes change."""
    x, sign, hit = b.inputs, s.sign, int(s.sign > 0)
    x[38], x[39], x[40], x[41] = moved, b.is_crossed, b.quotes == 0, math.sqrt(min(b.quotes, 64)) / 3
    if not b.price[0] or not b.price_before[0]:
        x[42:] = 0
        return
    spread, mid = b.price[1] - b.price[0], b.price[0] + b.price[1]
    move = sign * (mid - b.price_before[0] - b.price_before[1])
    x[42], x[43] = _sign(move), _clip(move / (2 * b.usual_spread))
    x[44], x[45] = _clip(math.log(spread / b.usual_spread) * 2), spread < 1.5 * b.tick
    x[46] = _clip(sign * (mid - b.mid_averages[0]) / (3 * b.usual_spread))
    x[47] = _clip(sign * (mid - b.mid_averages[1]) / (6 * b.usual_spread))
    lean = b.size[hit] - b.size[1 - hit]
    x[48] = 2 * lean / (1 + abs(lean))
    x[49] = x[48] * moved
    for k in range(2):
        side, at = hit if k == 0 else 1 - hit, 50 + 15 * k
        outward, size = 2 * side - 1, _clip(b.size[side] - b.usual_size)
        shift = outward * (b.price[side] - b.price_before[side])
        traded_here, traded_there = (s.last_buy, s.last_sell) if side else (s.last_sell, s.last_buy)
        # How large the queue is, and how near to the smallest ever seen.
        x[at], x[at + 1], x[at + 14] = size, size * moved, max(-size - 0.5, 0.0)
        x[at + 2] = 2 / (1 + 2 * (b.size[side] - b.least_size)) if b.sized_quotes else 0.0
        # What has become of it since the trade.
        x[at + 3], x[at + 4] = shift > 0, shift < 0
        x[at + 5] = 0.0 if shift else _clip(b.size[side] - b.size_before[side])
        x[at + 6] = _clip(b.size_before[side] - b.usual_size)
        # What the last quotes did to it, how long its price has stood, and how often that price was hit.
        x[at + 7], x[at + 8] = 1.5 * b.last_change[side], 3 * b.flow[side]
        x[at + 9], x[at + 10] = 2 / (1 + b.level_age[side] / 2), math.sqrt(min(b.hits[side], 16)) / 2
        # Where it lies against the last trades of either sign.
        x[at + 11] = b.price[side] == traded_here
        x[at + 12] = _sign(outward * (b.price[side] - traded_here)) if traded_here else 0.0
        x[at + 13] = b.price[side] == traded_there


@jit_lean
def correct(b: Any, s: Any, linear: tuple[float, float, float, float], state: int) -> tuple[float, float, float, float]:
    """The forecast, from the linear one and the book. `state` is the open event's."""
    x = b.inputs
    for j in range(4):
        x[j] = math.log(np.float32(linear[j if s.sign > 0 else 3 - j])) + CENTRE
    x[4], b.sign = 1.0, s.sign
    _read_book(b, s, state in (0, 3))
    p0, p1, p2, p3 = forward(b.weights, x, b.hidden)
    if s.sign < 0:
        p0, p1, p2, p3 = p3, p2, p1, p0
    room = 1 - 4 * FLOOR
    return FLOOR + room * p0, FLOOR + room * p1, FLOOR + room * p2, FLOOR + room * p3


@jit_lean
def close(b: Any, forget_prices: bool) -> None:
    b.inputs[:], b.sign = 0, 0
    if forget_prices:
        b.price[:], b.mid_averages[:], b.previous_ts = 0, 0, 0
