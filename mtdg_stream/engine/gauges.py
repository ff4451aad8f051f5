"""Whether the accepted feed makes sense. `s.suspect` has a bit for each kind of alarms.OF_THE_FEED that stands.

The first four kinds are waits: for the next quote or trade, and for the next that differs. A wait is too long once it
has lasted for `silence`, and for many times as many messages as is the symbol's pace: the length of the wait in which a
random message falls. The others are shares of the recent orders. Nothing here changes a label
or a probability.
"""

from mtdg_stream.alarms import OF_THE_FEED
from mtdg_stream.config import SECOND
from mtdg_stream.jit import Record, jit_inner

QUOTES, TRADES, QUOTE_NEWS, TRADE_NEWS, INVALID, FAR, CONTRARY, SKIPPED, JUMPS = range(len(OF_THE_FEED))
_DEAD_QUOTES = 1 << QUOTES | 1 << QUOTE_NEWS | 1 << INVALID | 1 << FAR

#: How many paces make each wait too long: at least twice the most that real stock tapes show, pre-open included.
_PACES, _PACE_MEMORY, _MANY = (20, 100, 40, 40), 100_000, 5000
#: A share is a mean over about this many orders. It must stay above its limit for a while, and ends at half of it.
_ORDERS, _MOMENT = 48, 5 * SECOND
#: A real book can be locked for minutes, so that takes this many orders, and `silence` unless they are unbroken.
_LOCKED_ORDERS, _UNBROKEN = 400, 0.9999


@jit_inner
def _raise(s: Record, kind: int) -> None:
    if not s.suspect >> kind & 1:
        s.suspect |= 1 << kind
        s.since[kind], s.raised[kind] = s.ts, s.raised[kind] + 1


@jit_inner
def _end_wait(s: Record, kind: int) -> None:
    run = s.run[kind]
    if s.suspect >> kind & 1:  # an outage is no pace, but one that keeps coming back is learned in the end
        s.suspect ^= 1 << kind
        s.pace_squares[kind] *= 1.5
    elif run:
        keep = max(1 - run * (1 / _PACE_MEMORY), 0.0)
        s.pace_squares[kind] = s.pace_squares[kind] * keep + run * run
        s.pace_sum[kind], s.pace_count[kind] = s.pace_sum[kind] * keep + run, s.pace_count[kind] + 1
    s.wait[kind] = s.run[kind] = 0


@jit_inner
def _go_on_waiting(s: Record, kind: int) -> None:
    s.run[kind] += 1
    if s.wait[kind] > s.silence:
        if s.pace_count[kind]:
            pace = s.pace_squares[kind] / s.pace_sum[kind]
            is_long = s.run[kind] > pace * _PACES[kind] * (1 + 10 / s.pace_count[kind])
        else:  # with no pace to go by, only a busy feed shows it soon
            is_long = s.run[kind] > _MANY or s.run[kind] > _PACES[kind] + 5 * s.wait[kind] / SECOND
        if is_long:
            _raise(s, kind)


@jit_inner
def _arrive(s: Record, half: int, first: float, second: float, third: float, fourth: float) -> None:
    """A half of the feed has sent these values. NaN, for one that is absent, is made to equal itself."""
    news, last = half + 2, s.last_sent[half]
    s.wait[news] += min(s.wait[half], s.silence / 4)
    _end_wait(s, half)
    third, fourth = third if third == third else 0.0, fourth if fourth == fourth else 0.0
    if (last[0] != first) | (last[1] != second) | (last[2] != third) | (last[3] != fourth):
        last[0], last[1], last[2], last[3] = first, second, third, fourth
        _end_wait(s, news)
    else:
        _go_on_waiting(s, news)


@jit_inner
def tick(s: Record) -> None:
    """A pause of the whole feed counts for little: that is the clock's to judge."""
    passed = min(s.ts - s.judged_ts, s.silence // 4) if s.judged_ts else 0
    s.judged_ts = s.ts
    s.wait[QUOTES] += passed
    s.wait[TRADES] += passed


@jit_inner
def take_quote(s: Record, bid: float, ask: float, bid_size: float, ask_size: float, is_alone: bool) -> None:
    _arrive(s, QUOTES, bid, ask, bid_size, ask_size)
    if is_alone:
        _go_on_waiting(s, TRADES)


@jit_inner
def _sample(s: Record, kind: int, is_bad: bool, limit: float, patience: int, orders: int) -> None:
    share = s.share[kind] = s.share[kind] + (is_bad - s.share[kind]) * (1 / _ORDERS) + 1e-30  # never subnormal
    if share > limit:
        s.above_since[kind], s.above_orders[kind] = s.above_since[kind] or s.ts, s.above_orders[kind] + 1
        if s.ts - s.above_since[kind] >= patience and s.above_orders[kind] > orders:
            _raise(s, kind)
    elif s.above_since[kind] and (share < limit / 2 or not s.suspect >> kind & 1):
        s.above_since[kind] = s.above_orders[kind] = 0
        s.suspect &= ~(1 << kind)


@jit_inner
def take_trade(s: Record, price: float, size: float, side: int, sign: int) -> None:
    """`sign` is 0 for a trade that was skipped."""
    before, is_new_order = s.last_sent[TRADES, 0], s.ts != s.order_ts
    _arrive(s, TRADES, price, side + 0.0, size, 0.0)
    if not is_new_order:  # the later fills of a sweep are far from the quote as a matter of course
        return
    if s.mid or not s.by_trade_price:
        _go_on_waiting(s, QUOTES)
    s.order_ts, moment = s.ts, min(s.silence, _MOMENT)
    bid, ask = s.last_sent[QUOTES, 0], s.last_sent[QUOTES, 1]
    spread = ask - bid if s.quote_is_valid else price / 20
    if s.quote_is_valid or not s.mid or sign:
        _sample(s, SKIPPED, sign == 0, 0.5, s.silence if s.mid else moment, 0)
    if s.mid or bid or ask:
        _sample(
            s, INVALID, not s.quote_is_valid, 0.5, moment if s.share[INVALID] > _UNBROKEN else s.silence, _LOCKED_ORDERS
        )
    if s.quote_is_valid and not s.suspect & (1 << QUOTES | 1 << QUOTE_NEWS):
        is_far = max(bid - price, price - ask) > 2 * spread
        _sample(s, FAR, is_far, 0.5, moment, 0)
        if side and not is_far and abs(2 * price - bid - ask) > spread / 2:
            _sample(s, CONTRARY, (2 * price > bid + ask) != (side > 0), 0.35, moment, 0)

    is_jump = before > 0 and abs(price - before) > max(10 * spread, min(price, before) / 20)
    if is_jump and not before / 2 <= price <= 2 * before:  # one of these is enough, and stands for a moment
        s.share[JUMPS], s.leap_ts = 1, s.ts
    _sample(s, JUMPS, is_jump or s.ts - s.leap_ts < moment, 0.25, 0, 0)


@jit_inner
def take_event(s: Record) -> None:
    """An alarm comes late, so it also condemns the events since the mid last moved."""
    s.unmoved = s.unmoved + 1 if s.mid == s.judged_mid else 1
    s.judged_mid = s.mid
    if s.suspect:
        for kind in range(JUMPS + 1):
            s.suspect_events[kind] += s.suspect >> kind & 1
        if s.suspect & _DEAD_QUOTES and not s.by_trade_price:
            s.day_dead, s.unmoved = s.day_dead + s.unmoved, 0


@jit_inner
def close(s: Record) -> None:
    """With hours, a day starts with a clean record. The paces are kept."""
    s.unmoved = 0
    if s.has_hours:
        s.suspect = s.judged_ts = 0
        s.wait[:], s.run[:], s.share[:], s.above_since[:], s.above_orders[:], s.last_sent[:] = 0, 0, 0, 0, 0, 0
