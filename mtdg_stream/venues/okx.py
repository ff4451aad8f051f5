"""OKX's v5 public channels. `side` is the taker's. A connection starts with the last trade before it."""

import heapq
import zlib
from itertools import zip_longest
from typing import Any

from mtdg_stream.venues.reader import Depth, Notice, Reader, Rejected
from mtdg_stream.venues.reorder import Reorder

_MILLISECOND, _CHECKED_LEVELS, _UPGRADE = 10**6, 25, "64008"


def _checksum(book: Depth) -> int:
    bids, asks = heapq.nlargest(_CHECKED_LEVELS, book.sides[0]), heapq.nsmallest(_CHECKED_LEVELS, book.sides[1])
    levels = (
        side[price] for pair in zip_longest(bids, asks) for side, price in zip(book.sides, pair, strict=True) if price
    )
    return zlib.crc32(":".join(f"{level[0]}:{level[1]}" for level in levels).encode())


class Venue(Reader):
    NAME, MARK, PING = "OKX", r'"arg"\s*:', ("ping", 20)

    def __init__(self, reorder: Reorder) -> None:
        super().__init__(reorder)
        self._channels: dict[str, str] = {}
        #: Until a symbol's first trade on a connection: the time of its first book, or 0.
        self._starts: dict[str, int | None] = {}

    @staticmethod
    def subscriptions(symbols: list[str]) -> list[object]:
        channels = [{"channel": channel, "instId": symbol} for symbol in symbols for channel in ("trades", "bbo-tbt")]
        return [{"op": "subscribe", "args": channels}]

    def hang_up(self) -> None:
        super().hang_up()
        self._starts.clear()

    def take(self, data: dict[str, Any]) -> Notice:
        if data.get("event") == "error":
            raise Rejected(f"{data.get('msg')} ({data.get('code')})")
        if "event" in data:
            return "leaving" if data.get("code") == _UPGRADE else None
        channel, name, notice = data["arg"]["channel"], data["arg"].get("instId"), None
        if channel == "trades":
            for trade in data["data"]:
                self._trade(name, trade)
        elif channel == "bbo-tbt" or (channel.startswith("books") and self._channels.get(name, channel) == channel):
            self._channels[name] = channel
            for update in data["data"]:
                notice = self._book(name, update, data.get("action") == "update")
        else:
            self.skipped["other_stream"] += 1
        return notice

    def _trade(self, name: str, trade: dict[str, Any]) -> None:
        """One of a taker's fills at one price stands for `count` of them, and has the last id."""
        ts, start, self._starts[name] = int(trade["ts"]) * _MILLISECOND, self._starts.get(name, 0), None
        if self.is_new(name, "trade", int(trade["tradeId"]), int(trade.get("count", 0))):
            if start is not None and ts < (start or 2**63):
                self.skipped["snapshot_trade"] += 1
            else:
                self.trade(name, ts, trade["px"], trade["sz"], trade["side"])

    def _book(self, name: str, update: dict[str, Any], is_change: bool) -> Notice:
        if not is_change:
            book = self.snapshot(name, update["bids"], update["asks"])
        elif name in self.books and update.get("prevSeqId", 0) == (book := self.books[name]).number:
            book.update(update["bids"], update["asks"])
        else:
            return self.break_book(name)
        if update.get("checksum") and update["checksum"] % 2**32 != _checksum(book):
            return self.break_book(name)
        book.number, ts = update.get("seqId", 0), int(update["ts"]) * _MILLISECOND
        self._starts.setdefault(name, ts)
        self.quote(name, ts)
        return None
