"""Messages put back into exchange order. The quote that a trade causes often arrives first, so they are held a moment.

- Messages that carry the exchange's time leave in that order, or in that of its numbers, a trade before the
  quotes of its own time.
- Where quotes carry none, a trade goes in after the last held quote that shows its price, or before the one among
  those that shows the size falling. Those quotes get the exchange time that their arrival implies.
"""

import heapq
from collections import Counter, defaultdict, deque
from collections.abc import Callable
from itertools import count

from mtdg_stream.messages import SIGNS, Message, Quote, Trade


class _Symbol:
    def __init__(self) -> None:
        self.timed: list[tuple[int, bool, int, Message]] = []  # a heap, in exchange order
        self.arrivals: deque[tuple[int, tuple[int, bool, int]]] = deque()
        self.untimed: deque[tuple[int, Quote]] = deque()
        self.standing: Quote | None = None
        self.ts = 0
        self.clock_offset: int | None = None


class Reorder:
    """Takes messages with the time `now` at which they arrived, and gives (symbol, message) in exchange order."""

    def __init__(
        self, hold: int, skipped: Counter[str], lose: Callable[[str, int], None], keeps_times: bool = False
    ) -> None:
        """A venue's reader tells `lose` how many of a symbol's trades never came.
        A message that comes too late gets the newest time that has left, unless the times are to be kept."""
        self._keeps_times, self._holding = keeps_times, dict[str, None]()
        self._hold, self.skipped, self.lose, self._order = hold, skipped, lose, count()
        self._symbols: dict[str, _Symbol] = defaultdict(_Symbol)
        self._out: list[tuple[str, Message]] = []

    def add(self, now: int, name: str, message: Message, number: int | None = None) -> None:
        """`number` is its place in the exchange's own order, if all of the symbol's messages have one."""
        symbol, key = self._expire(name, now), (number or message.ts, isinstance(message, Quote), next(self._order))
        heapq.heappush(symbol.timed, (*key, message))
        symbol.arrivals.append((now, key))

    def add_untimed(self, now: int, name: str, quote: Quote) -> None:
        self._expire(name, now).untimed.append((now, quote))

    def add_among_untimed(self, now: int, name: str, trade: Trade) -> None:
        symbol = self._expire(name, now)
        symbol.clock_offset = trade.ts - now
        for _ in range(_quotes_before(trade, symbol) if trade.ts > symbol.ts else 0):
            self._emit_untimed(name, symbol, trade.ts - 1)
        self._emit(name, symbol, trade)

    def _emit(self, name: str, symbol: _Symbol, message: Message) -> None:
        symbol.ts = max(symbol.ts, message.ts)
        message.ts = message.ts if self._keeps_times else symbol.ts
        if isinstance(message, Quote):
            symbol.standing = message
        self._out.append((name, message))

    def _emit_untimed(self, name: str, symbol: _Symbol, latest: int) -> None:
        arrived, quote = symbol.untimed.popleft()
        quote.ts = min(arrived + (symbol.clock_offset or 0), latest)
        self._emit(name, symbol, quote)

    def _expire(self, name: str, now: int) -> _Symbol:
        symbol, self._holding[name] = self._symbols[name], None
        while symbol.arrivals and symbol.arrivals[0][0] + self._hold <= now:
            _, key = symbol.arrivals.popleft()
            while symbol.timed and symbol.timed[0][:3] <= key:
                self._emit(name, symbol, heapq.heappop(symbol.timed)[3])
        while symbol.untimed and symbol.untimed[0][0] + self._hold <= now:
            if symbol.clock_offset is not None:
                self._emit_untimed(name, symbol, 2**63)
            elif len(symbol.untimed) > 1 and symbol.untimed[1][0] + self._hold <= now:
                symbol.untimed.popleft()  # the exchange's clock is unknown until the first trade
                self.skipped["before_first_trade"] += 1
            else:
                break
        return symbol

    def release(self, now: int) -> list[tuple[str, Message]]:
        """All that is ready to leave at `now`."""
        for name in list(self._holding):
            if not ((symbol := self._expire(name, now)).arrivals or symbol.untimed):
                del self._holding[name]
        out, self._out = self._out, []
        return out


def _quotes_before(trade: Trade, symbol: _Symbol) -> int:
    """How many of the held quotes came before a trade."""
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
