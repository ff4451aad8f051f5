"""Binance's WebSocket streams, spot and futures, live or recorded. Spot quotes carry no time."""

from typing import Any, Literal

import msgspec

from mtdg_stream.errors import InputError
from mtdg_stream.messages import MIN_TS, Message, Quote, Trade, symbol_fault
from mtdg_stream.venues.reorder import Reorder


def urls(feed: str, base: str, symbols: list[str]) -> list[str]:
    """The connections that bring these symbols."""
    routes = (
        {"/market": ["aggTrade"], "/public": ["bookTicker"]} if "futures" in feed else {"": ["trade", "bookTicker"]}
    )
    return [
        f"{base}{route}/stream?streams="
        + "/".join(f"{symbol.lower()}@{kind}" for symbol in symbols for kind in kinds)
        + ("" if route else "&timeUnit=MICROSECOND")
        for route, kinds in routes.items()
    ]


class Reader:
    def __init__(self, reorder: Reorder) -> None:
        self._reorder, self._skipped = reorder, reorder.skipped
        self._last_ids: dict[tuple[str, str], int] = {}

    def read(self, now: int, payload: bytes | str) -> Literal["leaving"] | None:
        try:
            data = msgspec.json.decode(payload, type=dict[str, Any])
            data = data.get("data", data)
            kind = data.get("e", "bookTicker" if "u" in data and "B" in data else None)
            if kind == "serverShutdown":
                return "leaving"
            if kind not in ("trade", "aggTrade", "bookTicker"):
                self._skipped["other_stream"] += 1
            elif not self._is_new(kind, data):
                self._skipped["duplicate"] += 1
            elif kind != "bookTicker" and (data.get("X", "MARKET") != "MARKET" or not float(data["p"])):
                self._skipped["off_book"] += 1
            else:
                self._take(now, kind, data)
        except (msgspec.MsgspecError, KeyError, TypeError, AttributeError, ValueError, RecursionError) as error:
            raise InputError(
                f"not a Binance trade or quote: {'no key ' * isinstance(error, KeyError)}{error}"
            ) from None
        return None

    def _is_new(self, kind: str, data: dict[str, Any]) -> bool:
        """The ids of spot trades and of pooled ones step by 1. The others jump as a matter of course."""
        name, number = data["s"], int(data[{"trade": "t", "aggTrade": "a", "bookTicker": "u"}[kind]])
        if fault := symbol_fault(name):
            raise ValueError(fault)
        last = self._last_ids.get((name, kind))
        if last is not None and number <= last:
            return False
        if last is not None and number > last + 1 and (kind == "aggTrade" or "M" in data):
            self._reorder.lose(name, number - last - 1)
        self._last_ids[name, kind] = number
        return True

    def _take(self, now: int, kind: str, data: dict[str, Any]) -> None:
        name, ts = data["s"], data["T"] if "T" in data or kind != "bookTicker" else MIN_TS // 1000
        ts *= 1000 if ts >= MIN_TS // 1000 else 10**6  # from microseconds or milliseconds
        if kind == "bookTicker":
            fields = {"type": "quote", "bid": data["b"], "ask": data["a"], "bid_size": data["B"], "ask_size": data["A"]}
        else:
            fields = {"type": "trade", "price": data["p"], "size": data["q"], "side": "sell" if data["m"] else "buy"}
        message: Message = msgspec.convert(fields | {"ts": ts}, Message, strict=False)
        if isinstance(message, Quote) and "T" not in data:
            self._reorder.add_untimed(now, name, message)
        elif isinstance(message, Trade) and "M" in data:  # only spot trades have this key
            self._reorder.add_among_untimed(now, name, message)
        else:
            self._reorder.add(now, name, message)
