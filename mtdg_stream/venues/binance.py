"""Binance's streams, spot and futures. Spot quotes carry no time."""

from typing import Any

import msgspec

from mtdg_stream.messages import MIN_TS, Message, Quote, Trade
from mtdg_stream.venues.reader import Notice, Reader

_IDS = {"trade": "t", "aggTrade": "a", "bookTicker": "u"}


class Venue(Reader):
    NAME, MARK = "Binance", r"\{"

    @staticmethod
    def urls(feed: str, base: str, symbols: list[str]) -> list[str]:
        routes = (
            {"/market": ["aggTrade"], "/public": ["bookTicker"]} if "futures" in feed else {"": ["trade", "bookTicker"]}
        )
        return [
            f"{base}{route}/stream?streams="
            + "/".join(f"{symbol.lower()}@{kind}" for symbol in symbols for kind in kinds)
            + ("" if route else "&timeUnit=MICROSECOND")
            for route, kinds in routes.items()
        ]

    def take(self, data: dict[str, Any]) -> Notice:
        data = data.get("data", data)
        kind, is_spot = data.get("e", "bookTicker" if "u" in data and "B" in data else None), "M" in data
        if kind == "serverShutdown":
            return "leaving"
        if kind not in _IDS:
            self.skipped["other_stream"] += 1
        # The ids of spot trades and of pooled ones step by 1. The others jump as a matter of course.
        elif self.is_new(data["s"], kind, int(data[_IDS[kind]]), kind == "aggTrade" or is_spot):
            if kind != "bookTicker" and (data.get("X", "MARKET") != "MARKET" or not float(data["p"])):
                self.skipped["off_book"] += 1
            else:
                self._take(kind, data)
        return None

    def _take(self, kind: str, data: dict[str, Any]) -> None:
        name, ts = data["s"], data["T"] if "T" in data or kind != "bookTicker" else MIN_TS // 1000
        ts *= 1000 if ts >= MIN_TS // 1000 else 10**6  # from microseconds or milliseconds
        if kind == "bookTicker":
            fields = {"type": "quote", "bid": data["b"], "ask": data["a"], "bid_size": data["B"], "ask_size": data["A"]}
        else:
            fields = {"type": "trade", "price": data["p"], "size": data["q"], "side": "sell" if data["m"] else "buy"}
        message: Message = msgspec.convert(fields | {"ts": ts}, Message, strict=False)
        if isinstance(message, Quote) and "T" not in data:
            self.reorder.add_untimed(self.now, name, message)
        elif isinstance(message, Trade) and "M" in data:
            self.reorder.add_among_untimed(self.now, name, message)
        else:
            self.reorder.add(self.now, name, message)
