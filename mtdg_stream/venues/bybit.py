"""Bybit's v5 streams, perpetuals and spot. `S` is the taker's side, and `seq` orders trades and the book exactly."""

from typing import Any

from mtdg_stream.venues.reader import Notice, Reader, Rejected
from mtdg_stream.venues.reorder import Reorder

_MILLISECOND, _TOPICS = 10**6, 10  # in one request, which is spot's limit


class Venue(Reader):
    NAME, MARK, PING, BARRED = "Bybit", r'"topic"|"conn_id"', ('{"op":"ping"}', 20), (403, 451)

    def __init__(self, reorder: Reorder) -> None:
        super().__init__(reorder)
        self._depths: dict[str, int] = {}

    @staticmethod
    def subscriptions(symbols: list[str]) -> list[object]:
        topics = [f"{channel}.{symbol}" for symbol in symbols for channel in ("publicTrade", "orderbook.1")]
        return [{"op": "subscribe", "args": topics[k : k + _TOPICS]} for k in range(0, len(topics), _TOPICS)]

    def take(self, data: dict[str, Any]) -> Notice:
        if data.get("success") is False:
            raise Rejected(str(data.get("ret_msg")))
        if "op" in data:
            return None
        channel, *rest = data["topic"].split(".")
        if channel == "orderbook" and int(rest[0]) <= self._depths.setdefault(name := data["data"]["s"], int(rest[0])):
            self._depths[name], update = int(rest[0]), data["data"]  # of several depths, the least is the quickest
            if data["type"] == "snapshot":
                book = self.snapshot(name, update["b"], update["a"])
            elif name in self.books and update["u"] == (book := self.books[name]).number + 1:
                book.update(update["b"], update["a"])
            else:
                return self.break_book(name)
            book.number = update["u"]
            self.quote(name, (data.get("cts") or data["ts"]) * _MILLISECOND, update["seq"])
        elif channel == "publicTrade":
            for trade in data["data"]:
                if trade.get("BT"):
                    self.skipped["off_book"] += 1
                else:
                    self.trade(trade["s"], trade["T"] * _MILLISECOND, trade["p"], trade["v"], trade["S"], trade["seq"])
        else:
            self.skipped["other_stream"] += 1
        return None
