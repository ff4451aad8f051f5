"""What the venues' readers share: trades by their ids, and the best quotes from a book's updates."""

from collections.abc import Iterable, Sequence
from typing import Any, ClassVar, Literal

import msgspec

from mtdg_stream.errors import InputError
from mtdg_stream.messages import Message, Quote, Trade, symbol_fault
from mtdg_stream.venues.reorder import Reorder

#: The venue is about to hang up; or a book needs a new snapshot, and so a new connection.
Notice = Literal["leaving", "broken"] | None
#: Each starts with a price and a size, as text. A size of 0 takes the level away.
Levels = Iterable[Sequence[str]]


class Rejected(InputError):
    """The venue has refused a subscription or a login."""


class Depth:
    """One symbol's levels: from a price to its own text and its size's."""

    def __init__(self) -> None:
        self.sides: tuple[dict[float, Sequence[str]], dict[float, Sequence[str]]] = {}, {}
        self._best = [0.0, 0.0]
        #: The venue's number of the last update.
        self.number = 0

    def update(self, bids: Levels, asks: Levels) -> None:
        for k, (side, levels, better) in enumerate(zip(self.sides, (bids, asks), (max, min), strict=True)):
            for level in levels:
                if float(level[1]):
                    side[price := float(level[0])] = level
                    self._best[k] = better(self._best[k] or price, price)
                else:
                    side.pop(float(level[0]), None)
            if self._best[k] not in side:
                self._best[k] = better(side, default=0.0)

    def best(self) -> tuple[float, ...]:
        sizes = (float(side[price][1]) if price else 0.0 for side, price in zip(self.sides, self._best, strict=True))
        return *self._best, *sizes


class Reader:
    """A venue's module has a subclass, `Venue`, and nothing else."""

    NAME: ClassVar[str]
    #: Found in the first lines of a recording of its traffic.
    MARK: ClassVar[str]
    #: What to send, and every how many seconds, where the protocol's own pings will not do.
    PING: ClassVar[tuple[str, float] | None] = None
    #: The answers to a handshake that mean a barred region.
    BARRED: ClassVar[tuple[int, ...]] = (451,)

    def __init__(self, reorder: Reorder) -> None:
        self.reorder, self.skipped = reorder, reorder.skipped
        self.books: dict[str, Depth] = {}
        self.now = 0  # when the present payload arrived
        self._last_ids: dict[tuple[str, str], int] = {}
        self._best: dict[str, tuple[float, ...]] = {}
        self._broken: set[str] = set()

    @staticmethod
    def urls(feed: str, base: str, symbols: list[str]) -> list[str]:
        """The connections that bring these symbols."""
        return [base]

    @staticmethod
    def subscriptions(symbols: list[str]) -> list[object]:
        """What to send on each new connection."""
        return []

    def take(self, data: dict[str, Any]) -> Notice:
        raise NotImplementedError

    def read(self, now: int, payload: bytes | str) -> Notice:
        """Raises InputError for a payload that cannot be read."""
        self.now = now
        try:
            return self.take(msgspec.json.decode(payload, type=dict[str, Any]))
        except Rejected:
            raise
        except (msgspec.MsgspecError, LookupError, TypeError, AttributeError, ValueError, RecursionError) as error:
            raise InputError(
                f"not a {self.NAME} trade or quote: {'no key ' * isinstance(error, KeyError)}{error}"
            ) from None

    def is_new(self, name: str, kind: str, number: int, step: int = 0) -> bool:
        """Where ids should rise by `step`, a larger jump is counted as lost trades."""
        if fault := symbol_fault(name):
            raise ValueError(fault)
        if (last := self._last_ids.get((name, kind))) is not None and number <= last:
            self.skipped["duplicate"] += 1
            return False
        if last is not None and step and number > last + step:
            self.reorder.lose(name, number - last - step)
        self._last_ids[name, kind] = number
        return True

    def trade(self, name: str, ts: int, price: str, size: str, side: str, number: int | None = None) -> None:
        fields = {"ts": ts, "price": price, "size": size, "side": side.lower()}
        if name in self._broken:  # it would seem to move no price
            self.skipped["broken_book"] += 1
        else:
            self._add(name, msgspec.convert(fields, Trade, strict=False), number)

    def snapshot(self, name: str, bids: Levels, asks: Levels) -> Depth:
        (book := Depth()).update(bids, asks)
        self.books[name] = book
        self._broken.discard(name)
        return book

    def quote(self, name: str, ts: int, number: int | None = None) -> None:
        """The book's best, if that has changed."""
        if (best := self.books[name].best()) != self._best.get(name):
            fields = dict(zip(("ts", "bid", "ask", "bid_size", "ask_size"), (ts, *best), strict=True))
            self._add(name, msgspec.convert(fields, Quote), number)
            self._best[name] = best

    def break_book(self, name: str) -> Notice:
        """Until its next snapshot."""
        if self.books.pop(name, None):
            self.skipped["book_gap"] += 1
            self._broken.add(name)
        return "broken" if name in self._broken else None

    def hang_up(self) -> None:
        self._broken.update(self.books)
        self.books.clear()

    def _add(self, name: str, message: Message, number: int | None) -> None:
        if fault := symbol_fault(name):
            raise ValueError(fault)
        self.reorder.add(self.now, name, message, number)
