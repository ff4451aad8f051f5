"""What `lead` and `within` add to the step: two queues of forecasts that wait for the feed's time to pass.

`T` is the queues and a place for the step's `within`, or None without those settings, which compiles all of this away.
The forecasts that an event could still meet are `sent[s.sent_first : s.sent_end]`. Of those in `asked`, the ones before
`s.asked_due[k]` have their outcome for duration k, before `s.asked_learned` all outcomes, and before `s.asked_first`
they are done with.
"""

import numpy as np
from numpy import ndarray

from mtdg_stream.config import MAX_WITHIN
from mtdg_stream.jit import Record, fields, jit_inner
from mtdg_stream.model import kinds
from mtdg_stream.model.kinds import NOTE, SLOTS

MOST_AT_ONCE = 3  # forecasts from one message
SENT = np.dtype(fields("i8", "ts n sign") + fields(("f8", 4), "probs baseline") + fields(("i1", NOTE), "note"))
#: `outcomes` are as in model/within.py. `probs` are as in kinds.look_within.
ASKED = np.dtype(
    fields("i8", "ts n sign revision mid")
    + fields(("f4", (MAX_WITHIN, 5)), "probs")
    + fields(("i1", MAX_WITHIN), "outcomes")
    + fields(("i1", NOTE), "note")
)
_ROOM = 256
Queues = tuple[ndarray, ndarray, ndarray]


def new_queues() -> Queues:
    return np.zeros(_ROOM, SENT), np.zeros(_ROOM, ASKED), np.zeros((MOST_AT_ONCE, MAX_WITHIN, 3))


def waiting(s: Record, T: Queues) -> tuple[ndarray, ndarray]:
    return T[0][s["sent_first"] : s["sent_end"]], T[1][s["asked_first"] : s["asked_end"]]


def refilled(s: Record, sent: ndarray, asked: ndarray, within: ndarray) -> Queues:
    """New queues that start with what was waiting, and have room for as much again."""
    T = np.zeros(2 * len(sent) + _ROOM, SENT), np.zeros(2 * len(asked) + _ROOM, ASKED), within
    T[0][: len(sent)], T[1][: len(asked)] = sent, asked
    s["asked_due"] -= s["asked_first"]
    s["asked_learned"] -= s["asked_first"]
    s["sent_first"], s["sent_end"], s["asked_first"], s["asked_end"] = 0, len(sent), 0, len(asked)
    return T


@jit_inner
def is_full(s: Record, T: Queues | None) -> bool:
    if T is None:
        return False
    return bool(s.sent_end + MOST_AT_ONCE > len(T[0]) or s.asked_end + MOST_AT_ONCE > len(T[1]))


@jit_inner
def _mid(s: Record) -> int:
    return int(s.trade_price if s.by_trade_price else s.mid)


@jit_inner
def _catch_up(s: Record, sent: ndarray) -> None:
    while s.sent_first + 1 < s.sent_end and sent[s.sent_first + 1].ts <= s.ts - s.lead:
        s.sent_first += 1


@jit_inner
def publish(s: Record, M: ndarray, T: Queues | None) -> None:
    """Besides each event's first forecast, at most one of its revisions is learned from, picked in advance."""
    if T is None:
        return
    sent, asked, _ = T
    _catch_up(s, sent)
    s.sent_end += s.sent_end - s.sent_first < 2 or sent[s.sent_end - 1].ts != s.ts
    row = sent[s.sent_end - 1]
    row.ts, row.n, row.sign = s.ts, s.n, s.sign
    for j in range(4):
        row.probs[j], row.baseline[j] = s.probs[j], s.frequencies[j]
    kinds.note(M[0], row)
    if s.spans:
        kinds.look_within(M[0], s.within)
        if s.sign and s.revision in (0, 1 + (s.n * 40_503 >> 4) % (1 << s.n % 7)):
            ask, s.asked_end = asked[s.asked_end], s.asked_end + 1
            ask.ts, ask.n, ask.sign, ask.revision, ask.mid = s.ts, s.n, s.sign, s.revision, _mid(s)
            ask.outcomes[:] = -1
            for k in range(s.spans):
                for j in range(5):
                    ask.probs[k, j] = s.within[k, j]
            kinds.note(M[0], ask)


@jit_inner
def report(s: Record, T: Queues | None, at: int) -> None:
    if T is None:
        return
    for k in range(s.spans):
        for j in range(3):
            T[2][at % MOST_AT_ONCE, k, j] = s.within[k, j]


@jit_inner
def meet(s: Record, M: ndarray, T: Queues | None) -> None:
    """The event that opens is scored against the newest forecast that is `lead` old, or else the oldest."""
    if T is None:
        return
    if s.sent_end:
        _catch_up(s, T[0])
        row = T[0][s.sent_first]
        for j in range(4):
            s.met[j], s.met_baseline[j] = row.probs[j], row.baseline[j]
        kinds.meet(M[0], row, s.n)


@jit_inner
def pass_time(s: Record, M: ndarray, T: Queues | None) -> None:
    """Before a message is taken: what ended before its time has its outcome."""
    if T is None:
        return
    asked, known = T[1], s.asked_end
    for k in range(s.spans):
        while s.asked_due[k] < s.asked_end and asked[s.asked_due[k]].ts + s.span[k] < s.ts:
            row = asked[s.asked_due[k]]
            move = (_mid(s) - row.mid) * row.sign
            row.outcomes[k] = (0 if move > 0 else 2 if move < 0 else 1) + 3 * (s.n > row.n)
            s.asked_due[k] += 1
        known = min(known, s.asked_due[k])
    while s.asked_learned < known:
        kinds.learn_within(M[0], asked[s.asked_learned])
        s.asked_learned += 1


@jit_inner
def settle(s: Record, M: ndarray, T: Queues | None) -> None:
    if T is None:
        return
    for slot in range(min(SLOTS, s.asked_learned - s.asked_first)):
        kinds.keep_within(M[0], T[1][s.asked_first], slot, s.scored - 1)
        s.asked_first += 1


@jit_inner
def close(s: Record) -> None:
    """What a close cuts off has no outcome."""
    s.asked_due[:] = s.asked_learned = s.asked_first = s.asked_end
