"""Binance's WebSocket messages, put back into exchange order. Serves the live feed and recordings of it.

The quote that a trade causes often arrives before the trade, so messages are held for a moment.
- Futures messages all carry the exchange's time. They leave in that order, a trade before the quotes of its
  own millisecond.
- Spot quotes carry no time. A trade goes in after the last held quote that shows its price, or before the one
  among those that shows the size falling. Quotes get the exchange time that their arrival implies.
"""

import heapq
import re
from collections import Counter, deque
from collections.abc import Iterator
from decimal import Decimal
from itertools import count
from typing import Any

import msgspec
import polars as pl

from mtdg_stream.config import SECOND, Settings, nanoseconds
from mtdg_stream.errors import InputError
from mtdg_stream.feeds.columns import NUMBERS
from mtdg_stream.feeds.delimited import text_blocks
from mtdg_stream.feeds.source import ROW, Notes, Source
from mtdg_stream.messages import MIN_TS, SIGNS, Message, Quote, Trade, symbol_fault

LINE = re.compile(rb"\s*(\d+(?:\.\d+)?):?\s+(\{.*)")
_MILLISECOND = 10**6


class _Symbol:
    def __init__(self) -> None:
        self.timed: list[tuple[int, bool, int, Message]] = []  # a heap, in exchange order
        self.arrivals: deque[tuple[int, tuple[int, bool, int]]] = deque()
        self.untimed: deque[tuple[int, Quote]] = deque()
        self.standing: Quote | None = None
        self.ts = 0
        self.clock_offset: int | None = None
        self.last_ids: dict[str, int] = {}


class Sequencer:
    """Takes payloads with the time at which they arrived, and gives (symbol, message) in exchange order."""

    def __init__(self, hold: int, skipped: Counter[str]) -> None:
        self._hold, self._skipped, self._order = hold, skipped, count()
        self._symbols: dict[str, _Symbol] = {}
        self._out: list[tuple[str, Message]] = []

    def push(self, now: int, payload: bytes | str) -> None:
        try:
            data = msgspec.json.decode(payload, type=dict[str, Any])
            data = data.get("data", data)
            kind = data.get("e", "bookTicker" if "u" in data and "B" in data else None)
            if kind not in ("trade", "aggTrade", "bookTicker"):
                self._skipped["other_stream"] += 1
            elif kind != "bookTicker" and (data.get("X", "MARKET") != "MARKET" or not float(data["p"])):
                self._skipped["off_book"] += 1
            else:
                self._take(now, kind, data)
        except (msgspec.MsgspecError, KeyError, TypeError, AttributeError, ValueError, RecursionError) as error:
            raise InputError(
                f"not a Binance trade or quote: {'no key ' * isinstance(error, KeyError)}{error}"
            ) from None

    def _take(self, now: int, kind: str, data: dict[str, Any]) -> None:
        ts = data["T"] * _MILLISECOND if "T" in data or kind != "bookTicker" else MIN_TS
        if kind == "bookTicker":
            fields = {"type": "quote", "bid": data["b"], "ask": data["a"], "bid_size": data["B"], "ask_size": data["A"]}
        else:
            fields = {"type": "trade", "price": data["p"], "size": data["q"], "side": "sell" if data["m"] else "buy"}
        message: Message = msgspec.convert(fields | {"ts": ts}, Message, strict=False)
        name, number = data["s"], int(data[{"trade": "t", "aggTrade": "a", "bookTicker": "u"}[kind]])
        if fault := symbol_fault(name):
            raise ValueError(fault)
        symbol = self._symbols.get(name) or self._symbols.setdefault(name, _Symbol())
        if number <= symbol.last_ids.get(kind, -1):
            self._skipped["duplicate"] += 1
            return
        symbol.last_ids[kind] = number
        self._expire(name, symbol, now)
        if isinstance(message, Quote) and "T" not in data:
            symbol.untimed.append((now, message))
        elif isinstance(message, Trade) and "M" in data:  # only spot trades have this key
            symbol.clock_offset = ts - now
            for _ in range(_quotes_before(message, symbol) if ts > symbol.ts else 0):
                self._emit_untimed(name, symbol, ts - 1)
            self._emit(name, symbol, message)
        else:
            key = (ts, isinstance(message, Quote), next(self._order))
            heapq.heappush(symbol.timed, (*key, message))
            symbol.arrivals.append((now, key))

    def _emit(self, name: str, symbol: _Symbol, message: Message) -> None:
        symbol.ts = message.ts = max(symbol.ts, message.ts)
        if isinstance(message, Quote):
            symbol.standing = message
        self._out.append((name, message))

    def _emit_untimed(self, name: str, symbol: _Symbol, latest: int) -> None:
        arrived, quote = symbol.untimed.popleft()
        quote.ts = min(arrived + (symbol.clock_offset or 0), latest)
        self._emit(name, symbol, quote)

    def _expire(self, name: str, symbol: _Symbol, now: int) -> None:
        while symbol.arrivals and symbol.arrivals[0][0] + self._hold <= now:
            _, key = symbol.arrivals.popleft()
            while symbol.timed and symbol.timed[0][:3] <= key:
                self._emit(name, symbol, heapq.heappop(symbol.timed)[3])
        while symbol.untimed and symbol.untimed[0][0] + self._hold <= now:
            if symbol.clock_offset is not None:
                self._emit_untimed(name, symbol, 2**63)
            elif len(symbol.untimed) > 1 and symbol.untimed[1][0] + self._hold <= now:
                symbol.untimed.popleft()  # the exchange's clock is unknown until the first trade
                self._skipped["before_first_trade"] += 1
            else:
                break

    def release(self, now: int) -> list[tuple[str, Message]]:
        """All that is ready to leave at `now`."""
        for name, symbol in self._symbols.items():
            self._expire(name, symbol, now)
        out, self._out = self._out, []
        return out


def _quotes_before(trade: Trade, symbol: _Symbol) -> int:
    """How many of the held spot quotes came before a trade."""
    quotes = [symbol.standing, *(quote for _, quote in symbol.untimed)]
    touch = [
        (0.0, 0.0) if q is None else (q.ask, q.ask_size or 0) if trade.side == "buy" else (q.bid, q.bid_size or 0)
        for q in quotes
    ]
    matches = [k for k, (price, _) in enumerate(touch) if price == trade.price]
    if not matches:
        past = [(price - trade.price) * SIGNS[trade.side] > 0 for price, _ in touch[1:]]
        return past.index(True) if True in past else len(past)
    last = first = matches[-1]
    while first - 1 in matches:
        first -= 1
    return next((k for k in range(first, last) if touch[k + 1][1] < touch[k][1]), last)


def read(source: Source, settings: Settings, notes: Notes) -> Iterator[pl.DataFrame]:
    """A recording: each line is the time of arrival, in nanoseconds or seconds, and the payload."""
    sequencer, number, now = Sequencer(nanoseconds(settings.hold), notes.skipped), 0, 0
    for block in text_blocks(source.blocks(), settings.encoding, notes):
        for line in block.splitlines():
            number += 1
            if found := LINE.match(line):
                arrived = Decimal(found[1].decode())
                now = int(arrived if arrived >= MIN_TS else arrived * SECOND)
                try:
                    sequencer.push(now, found[2])
                except InputError as error:
                    raise InputError(f"row {number}: {error}") from None
            else:
                notes.skipped["not_a_message"] += 1
        yield _frame(sequencer.release(now), number)
    yield _frame(sequencer.release(2**63), number)


def _frame(messages: list[tuple[str, Message]], row: int) -> pl.DataFrame:
    return pl.DataFrame(
        [
            (row, name, m.ts, SIGNS[getattr(m, "side", None)], *(getattr(m, key, None) for key in NUMBERS))
            for name, m in messages
        ],
        schema={
            ROW: pl.Int64,
            "symbol": pl.String,
            "ts": pl.Int64,
            "side": pl.Int8,
            **dict.fromkeys(NUMBERS, pl.Float64),
        },
        orient="row",
    )
