"""Coinbase's Exchange feed. A match's side is the maker's. The book's updates have times, but no numbers."""

from datetime import datetime
from typing import Any

from mtdg_stream.venues.reader import Notice, Reader, Rejected


def _time(text: str) -> int:
    moment = datetime.fromisoformat(text)
    return int(moment.replace(microsecond=0).timestamp()) * 10**9 + moment.microsecond * 1000


class Venue(Reader):
    NAME, MARK = "Coinbase", r'"product_ids?"'

    @staticmethod
    def subscriptions(symbols: list[str]) -> list[object]:
        """level2 itself needs a login. The heartbeat keeps a quiet product from looking like a dead connection."""
        return [{"type": "subscribe", "product_ids": symbols, "channels": ["matches", "level2_batch", "heartbeat"]}]

    def take(self, data: dict[str, Any]) -> Notice:
        kind, name = data["type"], data.get("product_id", "")
        if kind == "error":
            raise Rejected(f"{data.get('message')}: {data.get('reason')}")
        if kind == "snapshot":
            self.snapshot(name, data["bids"], data["asks"])
        elif kind == "last_match":  # the last one before the connection, which shows what a break has cost
            self.skipped["snapshot_trade"] += self.is_new(name, "trade", int(data["trade_id"]), 1)
        elif kind in ("match", "l2update"):
            ts, book = _time(data["time"]), self.books.get(name)
            if book and not book.number:  # a snapshot has no time of its own
                book.number = 1
                self.quote(name, ts - 1)
            if kind == "match" and self.is_new(name, "trade", int(data["trade_id"]), 1):
                self.trade(name, ts, data["price"], data["size"], {"buy": "sell", "sell": "buy"}[data["side"]])
            elif kind == "l2update" and book:
                book.update(
                    *([change[1:] for change in data["changes"] if change[0] == side] for side in ("buy", "sell"))
                )
                self.quote(name, ts)
        elif kind not in ("subscriptions", "heartbeat"):
            self.skipped["other_stream"] += 1
        return None
