"""The compiled step: one message in, forecasts out. The per-message path and the batch path both call it.

Invariants:
- The standing forecast is for event `s.n`, and `s.probs` is what was last published for it.
- An event is scored against `s.probs` as it stood when the event opened, or `lead` before, and against nothing else.
- The open event's state is provisional: a quote or a fill may flip it until the next event settles it.

`S` and `M` are arrays of one record, the engine's state and the model's memory. `T` is as in
timing.py. `A` is the model's lag matrices, and forecasts are written to `out` from position `at`.
Each function returns the next free position.
"""

import math

import numpy as np
from numpy import ndarray

from mtdg_stream.engine import gauges, labeller, timing
from mtdg_stream.jit import Record, jit_inner, jit_lean
from mtdg_stream.messages import MAX_PRICE, MAX_SIZE, MAX_TS, MIN_PRICE, MIN_TS, Probs
from mtdg_stream.model import kinds
from mtdg_stream.model.kinds import RING

#: What `step` returns in place of a position, having changed nothing.
NEW_DAY, BAD_VALUE, NO_ROOM = -1, -2, -3
RECENT_EVENTS = 1000
Maybe = float | None
Timed = timing.Queues | None
#: What `step` returned; whether the forecast settles an event, its state and loss; and the forecast's numbers.
Row = tuple[int, bool, int, float, int, int, int, Probs, float, float, Maybe, Maybe, Maybe, Maybe, int, int]


@jit_inner
def _report(s: Record, T: Timed, out: ndarray, at: int, settles: bool) -> int:
    row = out[at]
    row.n, row.revision, row.ts, row.scored, row.settles = s.n, s.revision, s.published_ts, s.scored, settles
    for j in range(4):
        row.probs[j] = s.probs[j]
    row.last_state, row.last_loss, row.suspect = s.last_state, s.last_loss, s.published_suspect
    row.cross_entropy, row.baseline = s.loss / s.scored, s.baseline_loss / s.scored
    row.day_cross_entropy, row.recent_cross_entropy = s.day_loss / s.day_scored, s.recent_loss / s.recent_weight
    row.mid = s.trade_price * 1e-9 if s.by_trade_price else s.mid * 0.5e-9
    timing.report(s, T, at)
    return at + 1


@jit_inner
def _sum_older_lags(s: Record, A: ndarray) -> None:
    """All of the forecast but the open event's term, which alone can change before the next event."""
    p0, p1, p2, p3 = s.eta[0], s.eta[1], s.eta[2], s.eta[3]
    for g in range(abs(s.sign), min(len(A), s.n - s.ring_start)):
        lag, state = np.uint64(g), s.ring[(s.n - 1 - g) & (RING - 1)]
        p0, p1, p2, p3 = p0 + A[lag, state, 0], p1 + A[lag, state, 1], p2 + A[lag, state, 2], p3 + A[lag, state, 3]
    s.older_lags[0], s.older_lags[1], s.older_lags[2], s.older_lags[3] = p0, p1, p2, p3


@jit_inner
def _forecast(s: Record, A: ndarray, M: ndarray) -> tuple[float, ...]:
    older = s.older_lags
    if not s.sign:
        return older[0], older[1], older[2], older[3]
    state = s.ring[(s.n - 1) % RING]
    linear = (
        older[0] + A[0, state, 0],
        older[1] + A[0, state, 1],
        older[2] + A[0, state, 2],
        older[3] + A[0, state, 3],
    )
    return kinds.correct(M[0], s, linear, state)


@jit_inner
def _publish(s: Record, M: ndarray, T: Timed, probs: tuple[float, ...], out: ndarray, at: int, settles: bool) -> int:
    s.probs[0], s.probs[1], s.probs[2], s.probs[3] = probs
    s.revision, s.published_ts, s.published_suspect = s.revision + 1, s.ts, s.suspect
    timing.publish(s, M, T)
    return _report(s, T, out, at, settles)


@jit_inner
def _revise(s: Record, A: ndarray, M: ndarray, T: Timed, out: ndarray, at: int, memory_changed: bool) -> int:
    """Publish again if the open event's state, or the model's memory, has changed the forecast by enough."""
    if not s.sign:
        return at
    state = labeller.open_state(s)
    flipped = state != s.ring[(s.n - 1) % RING]
    if not flipped and not memory_changed:
        return at
    s.ring[(s.n - 1) % RING] = state
    probs, change = _forecast(s, A, M), 0.0
    for j in range(4):
        change = max(change, abs(probs[j] - s.probs[j]))
    return _publish(s, M, T, probs, out, at, False) if change >= s.min_revision and (flipped or change > 0) else at


@jit_inner
def _own_up(s: Record, M: ndarray, T: Timed, out: ndarray, at: int) -> int:
    """The same probabilities again, if an alarm has risen or ended since they were published."""
    if s.suspect == s.published_suspect:
        return at
    return _publish(s, M, T, (s.probs[0], s.probs[1], s.probs[2], s.probs[3]), out, at, False)


@jit_inner
def _settle(s: Record, M: ndarray, T: Timed) -> None:
    """Score the open event."""
    state = s.last_state = s.ring[(s.n - 1) % RING]
    s.last_loss, baseline = -2 * math.log(s.met[state]), -2 * math.log(s.met_baseline[state])
    s.scored, s.loss, s.baseline_loss = s.scored + 1, s.loss + s.last_loss, s.baseline_loss + baseline
    s.day_scored, s.day_loss = s.day_scored + 1, s.day_loss + s.last_loss
    keep = 1 - 1 / RECENT_EVENTS
    s.recent_loss, s.recent_baseline = keep * s.recent_loss + s.last_loss, keep * s.recent_baseline + baseline
    s.recent_weight = keep * s.recent_weight + 1
    s.state_counts[state] += 1
    if s.is_warmup:
        for j in range(4):
            s.eta[j] = s.frequencies[j] = (s.state_counts[j] + 1) / (s.scored + 4)
    kinds.settle(M[0], state)
    timing.settle(s, M, T)


@jit_inner
def _is_in_a_break(s: Record, ts: int) -> bool:
    is_inside = False
    for k in range(s.break_count):
        is_inside |= s.breaks[k, 0] <= ts < s.breaks[k, 1]
    return is_inside


@jit_inner
def step(
    S: ndarray, A: ndarray, M: ndarray, T: Timed, out: ndarray, at: int, is_trade: bool, ts: int, seq: int,
    price: float, size: float, side: int, bid: float, ask: float, bid_size: float, ask_size: float,
) -> int:  # fmt: skip
    """Take a trade or a quote; NaN marks what it does not carry. Publishes at most three forecasts."""
    s = S[0]
    has_quote = not (math.isnan(bid) or math.isnan(ask))
    if not (MIN_TS <= ts <= MAX_TS and (MIN_PRICE <= price <= MAX_PRICE if is_trade else has_quote)):
        return BAD_VALUE
    if has_quote and not (0 <= bid <= MAX_PRICE and 0 <= ask <= MAX_PRICE):
        return BAD_VALUE
    if 0 < bid < MIN_PRICE or 0 < ask < MIN_PRICE:
        return BAD_VALUE
    if size < 0 or bid_size < 0 or ask_size < 0 or size > MAX_SIZE or bid_size > MAX_SIZE or ask_size > MAX_SIZE:
        return BAD_VALUE
    if ts >= s.end:
        return NEW_DAY
    if timing.is_full(s, T):
        return NO_ROOM
    if not labeller.admit(s, ts, seq):
        return at
    if s.is_closed or not s.open <= ts < s.close or _is_in_a_break(s, ts):
        s.outside_hours += 1
        return at
    gauges.tick(s)
    timing.pass_time(s, M, T)
    if s.revision < 0:
        _sum_older_lags(s, A)
        at = _publish(s, M, T, _forecast(s, A, M), out, at, False)

    if has_quote:  # on a trade it is the book before that trade, and is taken as a quote that came first
        low, high, before = labeller.fixed(bid), labeller.fixed(ask), at
        labeller.take_quote(s, low, high)
        gauges.take_quote(s, bid, ask, bid_size, ask_size, not is_trade)
        at = _revise(s, A, M, T, out, at, kinds.take_quote(M[0], s, low, high, bid_size, ask_size))
        has_quote = at > before
    sign = labeller.sign_trade(s, labeller.fixed(price), side) if is_trade else 0
    if is_trade:
        gauges.take_trade(s, price, size, side, sign)
    if not sign:
        return _own_up(s, M, T, out, at)

    opens = not labeller.is_fill(s, ts, sign)
    settles = opens and s.sign != 0
    if opens:
        s.own_quote_revisions += has_quote
        gauges.take_event(s)
        baseline = s.frequencies[0], s.frequencies[1], s.frequencies[2], s.frequencies[3]
        if settles:
            _settle(s, M, T)
        for j in range(4):
            s.met[j], s.met_baseline[j] = s.probs[j], baseline[j]
        timing.meet(s, M, T)
    labeller.take_fill(s, ts, labeller.fixed(price), sign, opens)
    changed = kinds.take_fill(M[0], s, size, opens)
    if not opens:
        return _own_up(s, M, T, out, _revise(s, A, M, T, out, at, changed))
    s.ring[s.n % RING] = labeller.open_state(s)
    s.n, s.revision = s.n + 1, -1
    _sum_older_lags(s, A)
    return _publish(s, M, T, _forecast(s, A, M), out, at, settles)


@jit_inner
def _or_nan(value: float | None) -> float:
    return math.nan if value is None else value + 0.0


@jit_inner
def _or_none(value: float) -> float | None:
    return None if math.isnan(value) else value


@jit_lean
def read(out: ndarray, at: int, count: int) -> Row:
    """A published row as Python values, which is quicker than reading its fields from Python."""
    row, p = out[at], out[at].probs
    return (
        count, row.settles != 0, row.last_state, row.last_loss,
        row.n, row.revision, row.ts, (p[0], p[1], p[2], p[3]), p[2] + p[3], p[0] + p[3],
        _or_none(row.cross_entropy), _or_none(row.baseline),
        _or_none(row.day_cross_entropy), _or_none(row.recent_cross_entropy), row.suspect, row.scored,
    )  # fmt: skip


@jit_lean
def step_once(
    S: ndarray, A: ndarray, M: ndarray, T: Timed, out: ndarray, ts: int, seq: int | None,
    price: Maybe, size: Maybe, side: int, bid: Maybe, ask: Maybe, bid_size: Maybe, ask_size: Maybe,
) -> Row | None:  # fmt: skip
    """`step` for a message's own fields. Returns None, or the first row of `out` led by what `step` returned."""
    number = labeller.NO_SEQ if seq is None else seq + 0
    values = _or_nan(price), _or_nan(size), side, _or_nan(bid), _or_nan(ask), _or_nan(bid_size), _or_nan(ask_size)
    count = step(S, A, M, T, out, 0, price is not None, ts, number, *values)
    return read(out, 0, count) if count else None


@jit_lean
def run(
    S: ndarray,
    A: ndarray,
    M: ndarray,
    T: Timed,
    out: ndarray,
    inputs: Record,
    columns: Record,
    start: int,
    pause_at: int,
) -> tuple[int, int, int]:
    """Step through a tape's rows from `start`: until they end, `out` is full, `pause_at` events are scored, or
    `step` declines one. Returns the next row, the forecasts written, and `step`'s refusal or 0."""
    ts, price, size, side, bid, ask, bid_size, ask_size = columns
    s, at, first = S[0], 0, S[0].scored
    for i in range(start, len(ts)):
        if at + 3 > len(out) or s.scored >= pause_at:
            return i, at, 0
        is_trade, scored = not math.isnan(price[i]), s.scored
        values = price[i], size[i], side[i], bid[i], ask[i], bid_size[i], ask_size[i]
        after = step(S, A, M, T, out, at, is_trade, ts[i], s.seq + 1, *values)
        if after < 0:
            return i, at, after
        at = after
        if s.scored > scored:
            for k in range(inputs.shape[1]):
                inputs[scored - first, k] = M[0].settled[k]
    return len(ts), at, 0


@jit_lean
def close(S: ndarray, A: ndarray, M: ndarray, T: Timed, out: ndarray) -> int:
    """Settle the open event against the last valid mid. With hours, empty the ring and forget the prices."""
    s = S[0]
    settles = s.sign != 0
    if settles:
        _settle(s, M, T)
    s.sign = 0
    if s.has_hours:
        labeller.forget_prices(s)
        s.ring_start = s.n
    kinds.close(M[0], s.has_hours)
    gauges.close(s)
    timing.close(s)
    return republish(S, A, M, T, out, True) if settles else _own_up(s, M, T, out, 0)


@jit_lean
def republish(S: ndarray, A: ndarray, M: ndarray, T: Timed, out: ndarray, settles: bool) -> int:
    s = S[0]
    _sum_older_lags(s, A)
    return _publish(s, M, T, _forecast(s, A, M), out, 0, settles)


@jit_lean
def repeat(S: ndarray, T: Timed, out: ndarray) -> int:
    """The standing forecast once more, under the same key."""
    return _report(S[0], T, out, 0, False)
