"""`gmm`, corrected by a small network from the order book: what it remembers, and the inputs that it makes of it.

Every input is a ratio, a sign or a count, so the units of price and size do not matter. Pairs are indexed
0 for the bid and 1 for the ask; the inputs see them as the side that the last trade hit and the other one.
No input depends on the time of a quote, which would hint at the time of the next trade.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mtdg_stream.config import Timing
from mtdg_stream.errors import FitError
from mtdg_stream.jit import Record, fields, jit_inner
from mtdg_stream.model import gmm
from mtdg_stream.model.kinds import RING, Corrector, Day, Kind
from mtdg_stream.model.linear import FLOOR, Model
from mtdg_stream.model.network import CENTRE, HIDDEN, INPUTS, ONLINE_RATE, SHAPE, forward, initial_weights, learn, train

# Where each input stands. Stored weights and days depend on this order.
LINEAR, ONE = 0, 4  # the linear forecast takes four places
EXCESS_VOLUME, VOLUME, FILLS, PREVIOUS_VOLUME, PREVIOUS_GAP, GAP = range(5, 11)
GAP_AVERAGES, QUOTES_IN_GAP = 11, 13
LAST_EVENTS, EVENT_AVERAGES = 14, 26  # four of each, with three places: same side, same side and moved, moved
HAS_MOVED, IS_CROSSED, NO_QUOTE_YET, QUOTES, MOVE_SIGN, MOVE, SPREAD, IS_ONE_TICK = range(38, 46)
MID_AGAINST_FAST, MID_AGAINST_SLOW, IMBALANCE, IMBALANCE_IF_MOVED, HIT_SIDE = range(46, 51)
# From HIT_SIDE on, and then again for the other side:
SIZE, SIZE_IF_MOVED, NEAR_LEAST, RETREATED, ADVANCED, SIZE_CHANGE, SIZE_BEFORE, LAST_CHANGE = range(8)
FLOW, IS_FRESH, HITS, AT_OWN_TRADE, PAST_OWN_TRADE, AT_OTHER_TRADE, THINNESS, SIDE_INPUTS = range(8, 16)

_SPANS = (4.0, 16.0, 64.0, 400.0)  # events
_SLOW = 500.0

MARKET = (
    fields("i8", "sign met_sign")  # the side from which the inputs are seen; 0 before a day's first event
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
# Inputs: of the standing forecast, of the one that the open event met, and of the last settled event.
BOOK = np.dtype(fields(("f4", SHAPE), "weights") + fields(("f4", INPUTS), "inputs met settled") + MARKET)


@jit_inner
def _copy(source: np.ndarray, target: np.ndarray) -> None:
    for i in range(INPUTS):
        target[i] = source[i]


@jit_inner
def _sign(x: float) -> float:
    return 1.0 * (x > 0) - 1.0 * (x < 0)


@jit_inner
def _clip(x: float) -> float:
    return min(max(x, -3.0), 3.0)


@jit_inner
def take_quote(b: Record, s: Record, bid: int, ask: int, bid_size: float, ask_size: float) -> bool:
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


@jit_inner
def settle(b: Record, state: int) -> None:
    """Learn from the open event, now that its state is known."""
    _copy(b.met, b.settled)
    if b.met_sign:
        learn(b.weights, b.met, b.hidden, state if b.met_sign > 0 else 3 - state, ONLINE_RATE, 0.0, False)
    average(b, state)


@jit_inner
def average(b: Record, state: int) -> None:
    sign, moved = 1.0 if state > 1 else -1.0, 1.0 * (state in (0, 3))
    for k in range(len(_SPANS)):
        for j, value in enumerate((sign, sign * moved, moved)):
            b.averages[k, j] += (value - b.averages[k, j]) / _SPANS[k]


@jit_inner
def take_fill(b: Record, s: Record, size: float, opens: bool) -> bool:
    if opens:
        _open_event(b, s)
    b.fills += 1
    b.volume += size if size > 0 else 0.0
    b.inputs[VOLUME] = _clip(math.log(b.volume) - b.usual_volume) if b.volume and b.sized_events else 0.0
    b.inputs[EXCESS_VOLUME] = max(b.inputs[VOLUME], 0.0)
    b.inputs[FILLS] = min(math.log(b.fills), 3.0)
    return True


@jit_inner
def _open_event(b: Record, s: Record) -> None:
    """Bring the slow averages up to date, and set the inputs that stay the same until the next event."""
    x, sign = b.inputs, s.sign
    _copy(x, b.met)
    b.met_sign = b.sign
    b.events += 1
    slow = 1 / min(b.events, _SLOW)
    if b.volume:
        b.sized_events += 1
        b.usual_volume += (math.log(b.volume) - b.usual_volume) / min(b.sized_events, _SLOW)
    x[PREVIOUS_VOLUME], x[PREVIOUS_GAP] = x[VOLUME], x[GAP]
    gap = math.log(abs(s.event_ts - b.previous_ts) + 1e3) if b.previous_ts else b.usual_gap
    b.usual_gap += (gap - b.usual_gap) * (slow if b.usual_gap else 1.0)
    x[GAP] = _clip((gap - b.usual_gap) / 2)
    spread, mid = b.price[1] - b.price[0], float(b.price[0] + b.price[1])
    b.usual_spread += (spread - b.usual_spread) * (slow if b.usual_spread else 1.0)
    for k in range(2):
        b.gap_averages[k] += (x[GAP] - b.gap_averages[k]) / _SPANS[k]
        b.mid_averages[k] += (mid - b.mid_averages[k]) / (_SPANS[k] if b.mid_averages[k] else 1.0)
        x[GAP_AVERAGES + k] = b.gap_averages[k]
        b.price_before[k], b.size_before[k] = b.price[k], b.size[k]
    x[QUOTES_IN_GAP] = math.log1p(b.quotes) / 2
    b.hits[int(sign > 0)] += 1
    b.previous_ts, b.fills, b.volume, b.quotes = s.event_ts, 0, 0.0, 0

    for lag in range(4):
        state = s.ring[(s.n - 1 - lag) % RING] if s.n - 1 - lag >= s.ring_start else -1
        same, moved = (sign if state > 1 else -sign) * (state >= 0), state in (0, 3)
        last, mean = LAST_EVENTS + 3 * lag, EVENT_AVERAGES + 3 * lag
        x[last], x[last + 1], x[last + 2] = same / 2, same * moved, moved
        scale = math.sqrt(_SPANS[lag]) / 2
        x[mean] = _clip(sign * b.averages[lag, 0] * scale)
        x[mean + 1] = _clip(sign * b.averages[lag, 1] * scale * 2)
        x[mean + 2] = 2 * (b.averages[lag, 2] - b.averages[3, 2]) if lag < 3 else b.averages[3, 2]


@jit_inner
def _read_book(b: Record, s: Record, moved: bool) -> None:
    """Set the inputs that quotes change."""
    x, sign, hit = b.inputs, s.sign, int(s.sign > 0)
    x[HAS_MOVED], x[IS_CROSSED], x[NO_QUOTE_YET], x[QUOTES] = (
        moved,
        b.is_crossed,
        b.quotes == 0,
        math.sqrt(min(b.quotes, 64)) / 3,
    )
    if not b.price[0] or not b.price_before[0]:
        x[MOVE_SIGN:] = 0
        return
    spread, mid = b.price[1] - b.price[0], b.price[0] + b.price[1]
    move = sign * (mid - b.price_before[0] - b.price_before[1])
    x[MOVE_SIGN], x[MOVE] = _sign(move), _clip(move / (2 * b.usual_spread))
    x[SPREAD], x[IS_ONE_TICK] = _clip(math.log(spread / b.usual_spread) * 2), spread < 1.5 * b.tick
    x[MID_AGAINST_FAST] = _clip(sign * (mid - b.mid_averages[0]) / (3 * b.usual_spread))
    x[MID_AGAINST_SLOW] = _clip(sign * (mid - b.mid_averages[1]) / (6 * b.usual_spread))
    lean = b.size[hit] - b.size[1 - hit]
    x[IMBALANCE] = 2 * lean / (1 + abs(lean))
    x[IMBALANCE_IF_MOVED] = x[IMBALANCE] * moved
    for k in range(2):
        side, at = hit if k == 0 else 1 - hit, HIT_SIDE + SIDE_INPUTS * k
        outward, size = 2 * side - 1, _clip(b.size[side] - b.usual_size)
        shift = outward * (b.price[side] - b.price_before[side])
        traded_here, traded_there = (s.last_buy, s.last_sell) if side else (s.last_sell, s.last_buy)
        x[at + SIZE], x[at + SIZE_IF_MOVED], x[at + THINNESS] = size, size * moved, max(-size - 0.5, 0.0)
        x[at + NEAR_LEAST] = 2 / (1 + 2 * (b.size[side] - b.least_size)) if b.sized_quotes else 0.0
        x[at + RETREATED], x[at + ADVANCED] = shift > 0, shift < 0
        x[at + SIZE_CHANGE] = 0.0 if shift else _clip(b.size[side] - b.size_before[side])
        x[at + SIZE_BEFORE] = _clip(b.size_before[side] - b.usual_size)
        x[at + LAST_CHANGE], x[at + FLOW] = 1.5 * b.last_change[side], 3 * b.flow[side]
        x[at + IS_FRESH], x[at + HITS] = 2 / (1 + b.level_age[side] / 2), math.sqrt(min(b.hits[side], 16)) / 2
        x[at + AT_OWN_TRADE] = b.price[side] == traded_here
        x[at + PAST_OWN_TRADE] = _sign(outward * (b.price[side] - traded_here)) if traded_here else 0.0
        x[at + AT_OTHER_TRADE] = b.price[side] == traded_there


@jit_inner
def correct(b: Record, s: Record, linear: tuple[float, ...], state: int) -> tuple[float, ...]:
    look(b, s, linear, state)
    return predict(b, False)


@jit_inner
def look(b: Record, s: Record, linear: tuple[float, ...], state: int) -> None:
    x = b.inputs
    for j in range(4):
        x[LINEAR + j] = math.log(np.float32(linear[j if s.sign > 0 else 3 - j])) + CENTRE
    x[ONE], b.sign = 1.0, s.sign
    _read_book(b, s, state in (0, 3))


@jit_inner
def predict(b: Record, is_wide: bool) -> tuple[float, ...]:
    p0, p1, p2, p3 = forward(b.weights, b.inputs, b.hidden, is_wide)
    if b.sign < 0:
        p0, p1, p2, p3 = p3, p2, p1, p0
    room = 1 - 4 * FLOOR
    return FLOOR + room * p0, FLOOR + room * p1, FLOOR + room * p2, FLOOR + room * p3


@jit_inner
def close(b: Record, forget_prices: bool) -> None:
    b.inputs[:], b.sign = 0, 0
    if forget_prices:
        b.price[:], b.mid_averages[:], b.previous_ts = 0, 0, 0


def _train(linear: Model, days: Sequence[Day]) -> Model:
    """The stored inputs hold the forecasts of older models: put the new one's in their place."""
    rows, outcomes = [], []
    for day in days:
        x = np.frombuffer(day.inputs, np.float32).reshape(-1, INPUTS)[1:].copy()
        states = np.frombuffer(day.states, np.uint8)[: len(x) + 1]
        logs, after_buy = np.log(linear.predict(states)[1:]) + CENTRE, states[:-1] > 1
        x[:, LINEAR:ONE] = np.where(after_buy[:, None], logs, logs[:, ::-1])
        rows.append(x)
        outcomes.append(np.where(after_buy, states[1:], 3 - states[1:]))
    return replace(
        linear,
        network=train(initial_weights(), np.concatenate(rows), np.concatenate(outcomes)).ravel().astype(np.float64),
    )


def _load(memory: np.ndarray, model: Model | None, _: Timing) -> None:
    weights = model.network if model else initial_weights()
    if weights is None or weights.size != memory["weights"].size:
        raise FitError("invalid model: it has no network for the book")
    memory["weights"] = weights.reshape(SHAPE)


def remark(memory: np.ndarray) -> str | None:
    lacks_sizes = memory["events"][0] >= 20 and not memory["sized_quotes"][0]
    return "no quote sizes: book uses only prices and the trades" if lacks_sizes else None


_HOOKS = {hook.__name__: hook for hook in (take_quote, take_fill, settle, correct, close)}
KIND = Kind(gmm.estimate, corrector=Corrector(BOOK, _HOOKS, _train, _load, remark), timed="timed")
