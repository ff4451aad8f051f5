"""`book` under `lead` or `within`. It also sees the pace of trading, and learns from the forecasts that are scored.

A forecast's inputs are kept as a note, a byte each. For each event a day keeps a row of samples: the note that it met,
and up to SLOTS notes whose outcomes in clock time have become known.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mtdg_stream.config import MAX_WITHIN, Timing
from mtdg_stream.errors import FitError
from mtdg_stream.jit import Record, fields, jit_inner
from mtdg_stream.model import book, network, within
from mtdg_stream.model.book import HAS_MOVED, LINEAR, ONE
from mtdg_stream.model.kinds import NOTE, SLOTS, Corrector, Day
from mtdg_stream.model.linear import FLOOR, Model
from mtdg_stream.model.network import CENTRE, INPUTS, MORE

#: Nanoseconds over which the counts of buys, sells, quotes, moves of the mid and changes of the queues decay.
_SPANS = (1e6, 1e7, 1e8, 1e9, 1e10, 1e11)
BUYS, SELLS, QUOTES, MOVES, PRESSURE = range(5)
# Where the further inputs stand: five for each span, and then these.
AGE, IS_NEW, QUOTE_AGE, MID_AGE, DEPLETION, TWO_AGO, REFILL, RUSH, LEAN, LEAN_BEFORE = range(
    INPUTS + 5 * len(_SPANS), INPUTS + MORE
)
_STEP = 1 / 16  # of a note's inputs
#: A sample is a note; what it is (0 for nothing); how many events before its row's it was made, in two bytes of 7
#: bits, plus 1; and its outcomes.
KIND, BACK, OUTCOMES, _SAMPLE = NOTE, NOTE + 1, NOTE + 3, NOTE + 3 + MAX_WITHIN
_FIRST, _REVISION = 1, 2
_NO_SAMPLES = np.empty((0, NOTE), np.float32), np.empty((0, _SAMPLE), np.int8)
#: Under a lead, the network starts by taking back this much of the linear forecast's confidence.
_DISTRUST, _ONLINE_RATE = 0.7, 0.0005

TIMED = np.dtype(
    fields(("f4", (network.SHAPE[0], network.SHAPE[1] + MORE)), "weights")
    + fields(("f4", within.SHAPE), "within_weights")
    + fields(("f4", NOTE), "inputs met recalled")
    + fields(("f4", within.SHAPE[0] + within.HIDDEN), "units")
    + book.MARKET
    + fields("i8", "has_lead spans counted_ts quote_ts quote_gap mid_ts mid earlier_ts last_ts met_back noted_sign")
    + fields(("f8", (5, len(_SPANS))), "counts")
    + fields("f8", "recent_volume online_rate")
    + fields(("f8", (MAX_WITHIN, 2)), "frequencies")
    + fields(("f8", MAX_WITHIN), "shares")
    + fields(("i1", NOTE), "met_note")
    + fields(("i1", (1 + SLOTS) * _SAMPLE), "settled")
)


@jit_inner
def _pass_time(b: Record, ts: int) -> None:
    if ts > b.counted_ts:
        for k in range(len(_SPANS)):
            passed = (ts - b.counted_ts) / _SPANS[k]
            kept = math.exp(-passed) if passed < 30 else 0.0
            for what in range(5):
                b.counts[what, k] = b.counts[what, k] * kept if abs(b.counts[what, k]) > 1e-9 else 0.0
            b.recent_volume *= kept if k == 3 else 1.0
        b.counted_ts = ts


@jit_inner
def _count(b: Record, what: int, amount: float) -> None:
    for k in range(len(_SPANS)):
        b.counts[what, k] += amount


@jit_inner
def take_quote(b: Record, s: Record, bid: int, ask: int, bid_size: float, ask_size: float) -> bool:
    prices, sizes = (b.price[0], b.price[1]), (b.size[0], b.size[1])
    if not book.take_quote(b, s, bid, ask, bid_size, ask_size):
        return False
    _pass_time(b, s.ts)
    _count(b, QUOTES, 1.0)
    if prices == (b.price[0], b.price[1]):  # the bid's queue growing, or the ask's shrinking
        _count(b, PRESSURE, b.size[0] - sizes[0] - b.size[1] + sizes[1])
    b.quote_gap, b.quote_ts = s.ts - b.quote_ts, s.ts
    if s.mid != b.mid:
        _count(b, MOVES, (1.0 if s.mid > b.mid else -1.0) * (b.mid > 0))
        b.mid, b.mid_ts = s.mid, s.ts
    return True


@jit_inner
def take_fill(b: Record, s: Record, size: float, opens: bool) -> bool:
    _pass_time(b, s.ts)
    b.recent_volume += size if size > 0 else 0.0
    if opens:
        _count(b, BUYS if s.sign > 0 else SELLS, 1.0)
        b.earlier_ts, b.last_ts = b.last_ts, s.ts
    return book.take_fill(b, s, size, opens)


@jit_inner
def _log(value: float) -> float:
    return math.log(np.float32(value))


@jit_inner
def _age(nanoseconds: int) -> float:
    """0 at 30 ms."""
    return min(_log((nanoseconds + 3e5) / 3e7) / 3, 3.0)


@jit_inner
def correct(b: Record, s: Record, linear: tuple[float, ...], state: int) -> tuple[float, ...]:
    book.look(b, s, linear, state)
    _pass_time(b, s.ts)
    x, same, other = b.inputs, BUYS if s.sign > 0 else SELLS, SELLS if s.sign > 0 else BUYS
    for k in range(len(_SPANS)):
        at, scale, moves = INPUTS + 5 * k, 1 / (1 + 0.15 * k * k), s.sign * b.counts[MOVES, k]
        x[at], x[at + 1] = _log(1 + b.counts[same, k]) * scale, _log(1 + b.counts[other, k]) * scale
        x[at + 2], x[at + 3] = _log(1 + b.counts[QUOTES, k]) * scale / 2, 2 * moves / (1 + k + abs(moves))
        pressure = 4 * s.sign * b.counts[PRESSURE, k] / (1 + k)
        x[at + 4] = 2 * pressure / (1 + abs(pressure))
    hit = int(s.sign > 0)
    x[LEAN] = 2 * math.tanh((b.size[hit] - b.size[1 - hit]) / 2)
    x[LEAN_BEFORE] = 2 * math.tanh((b.size_before[hit] - b.size_before[1 - hit]) / 2)
    x[AGE], x[IS_NEW], x[TWO_AGO] = _age(s.ts - b.last_ts), s.ts == b.last_ts, _age(s.ts - b.earlier_ts)
    x[QUOTE_AGE], x[MID_AGE] = _age(s.ts - b.quote_ts or b.quote_gap), _age(s.ts - b.mid_ts)
    traded = _log(b.recent_volume / math.exp(b.usual_volume) + 0.05) if b.sized_events else 0.0
    x[RUSH] = min(traded / 2, 3.0)
    x[DEPLETION] = min(max(traded - b.size[hit] + b.usual_size, -6.0), 6.0) / 3
    x[REFILL] = min(max(traded - b.size[1 - hit] + b.usual_size, -6.0), 6.0) / 3
    return book.predict(b, b.has_lead != 0)


@jit_inner
def note(b: Record, row: Record) -> None:
    for i in range(NOTE):
        row.note[i] = np.int8(np.rint(min(max(b.inputs[i] * np.float32(1 / _STEP), np.float32(-127)), np.float32(127))))


@jit_inner
def _recall(b: Record, noted: np.ndarray) -> None:
    for i in range(NOTE):
        b.recalled[i] = noted[i] * np.float32(_STEP)


@jit_inner
def meet(b: Record, row: Record, n: int) -> None:
    b.noted_sign, b.met_back = row.sign, n - row.n
    for i in range(NOTE):
        b.met_note[i] = row.note[i]


@jit_inner
def _keep(b: Record, slot: int, noted: np.ndarray, kind: int, back: int) -> None:
    at = slot * _SAMPLE
    for i in range(NOTE):
        b.settled[at + i] = noted[i]
    b.settled[at + KIND] = kind * (back + 1 < 2**14)
    b.settled[at + BACK], b.settled[at + BACK + 1] = (back + 1) & 127, (back + 1) >> 7 & 127


@jit_inner
def settle(b: Record, state: int) -> None:
    b.settled[:] = 0
    if b.noted_sign:
        outcome = b.settled[OUTCOMES] = state if b.noted_sign > 0 else 3 - state
        _keep(b, 0, b.met_note, _FIRST, b.met_back)
        _recall(b, b.met_note)
        network.learn(b.weights, b.recalled, b.hidden, outcome, b.online_rate, 0.0, b.has_lead != 0)
    book.average(b, state)


@jit_inner
def look_within(b: Record, probs: Record) -> None:
    if b.sign:
        within.forward(b.within_weights, b.inputs, b.units, b.spans)
    for k in range(b.spans):
        at, toward = within.HIDDEN + 4 * k, 0 if b.sign > 0 else 2
        probs[k, 3], probs[k, 4] = b.frequencies[k, 0], b.frequencies[k, 1]
        if b.sign:
            probs[k, 0] = FLOOR + (1 - 2 * FLOOR) * b.units[at]
            probs[k, 1] = FLOOR + (1 - 3 * FLOOR) * b.units[at + 1 + toward]
            probs[k, 2] = FLOOR + (1 - 3 * FLOOR) * b.units[at + 3 - toward]
        else:
            probs[k, 0], probs[k, 1], probs[k, 2] = b.frequencies[k, 0], b.frequencies[k, 1], b.frequencies[k, 1]


@jit_inner
def learn_within(b: Record, row: Record) -> None:
    _recall(b, row.note)
    within.learn(b.within_weights, b.recalled, b.units, row.outcomes, b.shares[: b.spans], within.ONLINE_RATE, 0.0)


@jit_inner
def keep_within(b: Record, row: Record, slot: int, n: int) -> None:
    _keep(b, 1 + slot, row.note, _REVISION if row.revision else _FIRST, n - row.n)
    for k in range(MAX_WITHIN):
        b.settled[(1 + slot) * _SAMPLE + OUTCOMES + k] = row.outcomes[k]


@jit_inner
def close(b: Record, forget_prices: bool) -> None:
    book.close(b, forget_prices)
    b.mid *= not forget_prices


def _samples(linear: Model, days: Sequence[Day], slots: slice) -> tuple[np.ndarray, np.ndarray]:
    """Their inputs, with the new linear model's forecasts in the place of older ones'; and the samples themselves."""
    inputs, found = [_NO_SAMPLES[0]], [_NO_SAMPLES[1]]
    for day in days:
        rows = np.frombuffer(day.inputs, np.int8).reshape(-1, 1 + SLOTS, _SAMPLE)[:, slots]
        event = np.arange(len(rows))[:, None] + 1 - rows[..., BACK] - 128 * rows[..., BACK + 1].astype(np.int64)
        is_used = (rows[..., KIND] > 0) & (event > 0)
        samples, event = rows[is_used], event[is_used]
        x, states = samples[:, :NOTE] * np.float32(_STEP), np.frombuffer(day.states[: len(rows)] + b"\0", np.uint8)
        after_buy, moved = states[event - 1] > 1, x[:, HAS_MOVED] > 0
        stood = np.where(after_buy, 2 + moved, 1 - moved)  # the open event's state, as it then was
        logs = np.log(linear.predict(states)[event] - linear.A[0, states[event - 1]] + linear.A[0, stood]) + CENTRE
        x[:, LINEAR:ONE] = np.where(after_buy[:, None], logs, logs[:, ::-1])
        inputs.append(x)
        found.append(samples)
    return np.concatenate(inputs), np.concatenate(found)


def _frequencies(outcomes: np.ndarray) -> np.ndarray:
    """Of a trade, and of a move in either one direction, by duration."""
    known = (outcomes >= 0).sum(axis=0)
    trades, moves = (outcomes >= 3).sum(axis=0), ((outcomes >= 0) & (outcomes % 3 != 1)).sum(axis=0)
    return np.stack([(trades + 1) / (known + 2), (moves / 2 + 1) / (known + 3)], axis=1)


def _repeats(rows: np.ndarray) -> float:
    """How many events share the note that a random one met. A burst within the lead is one observation, not many."""
    ends = np.flatnonzero(np.r_[True, (rows[1:, :NOTE] != rows[:-1, :NOTE]).any(axis=1), True])
    return max(float((np.diff(ends) ** 2).sum() / ends[-1]), 1.0)


def _fitted(timing: Timing, met: tuple[np.ndarray, np.ndarray], asked: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    """The two networks, the frequencies, and the shares and repeats that slow their learning, in one array."""
    (x, samples), weights = met, network.initial_weights(MORE)
    weights[range(4), range(LINEAR, ONE)] = -_DISTRUST * bool(timing.lead)
    x, repeats = x if timing.lead else np.ascontiguousarray(x[:, :INPUTS]), _repeats(samples) if timing.lead else 1.0
    network.train(weights, x, samples[:, OUTCOMES].astype(np.uint8), repeats)
    (x, samples), spans = asked, len(timing.within)
    outcomes = np.ascontiguousarray(samples[:, OUTCOMES : OUTCOMES + spans])
    frequencies, shares = _frequencies(outcomes[samples[:, KIND] == _FIRST]), within.shares_of(outcomes)
    clock = within.train(within.initial_weights(frequencies, ONE), x, outcomes, shares)[
        : (within.HIDDEN + 4 * spans) * bool(spans)
    ]
    return np.concatenate([weights.ravel(), clock.ravel(), frequencies.ravel(), shares, [repeats]], dtype=np.float64)


def _train(linear: Model, days: Sequence[Day]) -> Model:
    met, asked = _samples(linear, days, slice(1)), _samples(linear, days, slice(1, None))
    return replace(linear, network=_fitted(linear.timing, met, asked))


def _load(memory: np.ndarray, model: Model | None, timing: Timing) -> None:
    spans, size = len(timing.within), memory["weights"].size
    packed = model.network if model else _fitted(timing, _NO_SAMPLES, _NO_SAMPLES)
    clock_size = (within.HIDDEN + 4 * spans) * within.SHAPE[1] * bool(spans)
    if packed is None or packed.size != size + clock_size + 3 * spans + 1:
        raise FitError(f"invalid model: it has no network for {timing}")
    weights, clock, frequencies, shares, (repeats,) = np.split(packed, [size, size + clock_size, -1 - spans, -1])
    memory["has_lead"], memory["spans"], memory["online_rate"] = timing.lead > 0, spans, _ONLINE_RATE / repeats
    memory["weights"] = weights.reshape(memory["weights"].shape)
    memory["within_weights"][0, : clock_size // within.SHAPE[1]] = clock.reshape(-1, within.SHAPE[1])
    memory["frequencies"][0, :spans], memory["shares"][0, :spans] = frequencies.reshape(-1, 2), shares


_HOOKS = (take_quote, take_fill, settle, correct, close, note, meet, look_within, learn_within, keep_within)
CORRECTOR = Corrector(TIMED, {hook.__name__: hook for hook in _HOOKS}, _train, _load, book.remark)
