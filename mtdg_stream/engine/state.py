"""The records that the compiled step reads and writes, and their stored form.

A stored record carries its layout and is read back by field name, so a field may be added but never renamed.
"""

from functools import cache

import msgspec
import numpy as np

from mtdg_stream.config import MAX_BREAKS, MAX_WITHIN, Timing
from mtdg_stream.jit import Record, fields
from mtdg_stream.model.kinds import RING

#: Why a message made no event.
SKIPS = ("outside_hours", "no_quote", "invalid_quote", "at_mid", "no_side", "duplicate", "late")
#: What else happened to the feed. docs/service.md says what each counts.
FEED_COUNTS = (
    *("messages", "gaps", "missing", "publisher_restarts", "out_of_order"),
    *("invalid_quotes", "sides_agree", "sides_disagree", "own_quote_revisions", "days_left_out"),
)


STATE = np.dtype(
    # Settings.
    fields("i8", "by_trade_price tick_rule merge_window has_hours silence")
    + fields("f8", "min_revision")
    # The feed: its newest seq and ts, and the ts below which a message is late whatever its seq.
    + fields("i8", "seq ts late_before")
    # The trading day.
    + fields("i8", "open close end is_closed break_count")
    + fields(("i8", (MAX_BREAKS, 2)), "breaks")
    # The labeller. Prices are in units of 1e-9, and a mid is kept doubled; 0 means none yet.
    + fields("i8", "mid quote_is_valid trade_price tick_sign last_buy last_sell")
    # The open event, if `sign` is not 0: the price that decides its state, and the forecasts that it met.
    + fields("i8", "sign event_ts event_level")
    + fields(("f8", 4), "met met_baseline")
    # The standing forecast, for event n. ring[k % RING] is the state of event k, from `ring_start` on.
    + fields("i8", "n ring_start revision published_ts is_warmup")
    + fields(("f8", 4), "eta frequencies older_lags probs")
    # The score.
    + fields("i8", "scored day_scored last_state")
    + fields("f8", "last_loss loss baseline_loss day_loss recent_loss recent_baseline recent_weight")
    + fields(("i8", 4), "state_counts")
    + fields("i8", " ".join(SKIPS + FEED_COUNTS))
    # The gauges. Each array has room for more kinds.
    + fields("i8", "suspect published_suspect judged_ts order_ts leap_ts judged_mid unmoved day_dead")
    + fields(("f8", 4), "wait run pace_squares pace_sum pace_count")
    + fields(("f8", (2, 4)), "last_sent")
    + fields(("f8", 12), "share")
    + fields(("i8", 12), "above_since above_orders since raised suspect_events")
    # `lead`, `within` and their queues, as timing.py has them.
    + fields("i8", "lead spans sent_first sent_end asked_first asked_learned asked_end")
    + fields(("i8", MAX_WITHIN), "span asked_due")
    + fields(("f8", (MAX_WITHIN, 5)), "within")
    + fields(("u1", RING), "ring")
)

#: One forecast as the step publishes it. `settles` marks the first to report event `scored - 1`.
PUBLISHED = np.dtype(
    fields("i8", "n revision ts scored settles last_state suspect")
    + fields(("f8", 4), "probs")
    + fields("f8", "last_loss cross_entropy baseline day_cross_entropy recent_cross_entropy mid")
)


class Field:
    """An integer field of an engine's STATE, as a read-only attribute."""

    def __init__(self, name: str, doc: str) -> None:
        self._name, self.__doc__ = name, doc

    def __get__(self, engine: Record, _: object = None) -> int:
        return int(engine._s[self._name])


#: A record's layout, already encoded, and its bytes.
Stored = tuple[msgspec.Raw, bytes]


class Snapshot(msgspec.Struct):
    """An engine, but for its days and its model."""

    state: Stored
    memory: Stored | None = msgspec.field(name="book")
    date: str
    fit_is_due: bool
    fit_at: int
    timing: Timing = Timing()
    queues: tuple[Stored, Stored] | None = None
    inputs_after: str = ""
    chosen: bool = False


def glance(snapshot: bytes) -> dict[str, object]:
    """What to show of a stored engine."""
    stored = msgspec.msgpack.decode(snapshot, type=Snapshot)
    (s,) = rows(stored.state, STATE)
    scored = int(s["scored"])
    means = {
        key: float(s[name] / scored) if scored else None
        for key, name in (("cross_entropy", "loss"), ("baseline", "baseline_loss"))
    }
    return {
        "date": stored.date,
        "is_open": bool(stored.date and not s["is_closed"]),
        "n": int(s["n"]),
        "scored": scored,
    } | means


@cache
def _layout(dtype: np.dtype[np.void]) -> msgspec.Raw:
    layout = [(name, dtype[name].base.str, dtype[name].shape) for name in dtype.names or ()]
    return msgspec.Raw(msgspec.msgpack.encode(layout))


def stored(record: np.ndarray) -> Stored:
    return _layout(record.dtype), record.tobytes()


def restore(record: np.ndarray, layout: msgspec.Raw, data: bytes) -> None:
    old = np.frombuffer(data, _fields(layout))
    for name in old.dtype.names or ():
        record[name] = old[name]


def rows(kept: Stored | None, dtype: np.dtype[np.void]) -> np.ndarray:
    """Any number of records, as `dtype`."""
    size = np.dtype(_fields(kept[0])).itemsize if kept else 1
    records = np.zeros(len(kept[1]) // size if kept else 0, dtype)
    if kept:
        restore(records, *kept)
    return records


def _fields(layout: msgspec.Raw) -> list[tuple[str, str, tuple[int, ...]]]:
    return msgspec.msgpack.decode(layout, type=list[tuple[str, str, tuple[int, ...]]])
