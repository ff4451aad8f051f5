"""One symbol in the service: its engine, the messages that wait for it, and what it has yet to store."""

import time
from collections import deque
from itertools import takewhile
from typing import Literal

import msgspec

from mtdg_stream.config import DAY, SECOND
from mtdg_stream.engine.machine import Engine
from mtdg_stream.engine.window import FitJob
from mtdg_stream.errors import InputError
from mtdg_stream.messages import Forecast, Message, encode
from mtdg_stream.model.kinds import Day
from mtdg_stream.model.linear import Model
from mtdg_stream.service.counters import Refuse
from mtdg_stream.service.rules import rules_of
from mtdg_stream.service.seams import Served, StoredSymbol, SymbolChanges, Waiting

#: A feed is live if its times are this close to the clock. A time further ahead of the clock is refused.
LIVE, CLOCK_SKEW = 300 * SECOND, 60 * SECOND
#: The clock cannot judge a played tape, so a leap this long waits for the next message to bear it out.
LEAP = 7 * DAY


class Batch(msgspec.Struct, gc=False):
    """The messages of one payload. It gets a number if it is stored."""

    messages: list[Message]
    arrived: float
    taken: int = 0
    number: int = 0


class _Snapshot(msgspec.Struct):
    is_live: bool
    leap: Message | None
    fitted_as: tuple[str, int, int]
    taken: int = 0  # of the first batch that waits
    fit_failure: str = ""
    #: What `mtdg state` has asked of the next start.
    order: Literal["refit", "serve"] | None = None


def with_order(snapshot: bytes, order: Literal["refit", "serve"]) -> bytes:
    """ "serve" is for a model that has been stored last, and "refit" does not undo it."""
    own = msgspec.msgpack.decode(snapshot, type=_Snapshot)
    own.order = "serve" if own.order == "serve" else order
    return msgspec.msgpack.encode(own)


class Worker:
    def __init__(self, engine: Engine, refuse: Refuse, now: int, *, waits_for_fits: bool, records: bool) -> None:
        self.symbol, self.engine, self.refuse = engine.symbol, engine, refuse
        self.backlog: deque[Batch] = deque()
        self.is_live, self.heard_at, self.last_sent = False, now, 0  # that is the time in the last message
        self.fit_failure, self.swapped_at = "", 0.0
        self.served: Served | None = None
        self.is_gone = False  # to another service
        self.is_unsaved = False  # whether the start has changed it
        self.swaps: deque[int] = deque(maxlen=30)  # first events, for the live page
        self._waits_for_fits, self._records = waits_for_fits, records
        self._accepted: dict[str, list[Message]] = {}  # since the last commit, by day
        self._fitted_as = (engine.settings.model, engine.settings.order, engine.settings.window)
        self._leap: Message | None = None
        self._closed: list[Day] = []
        self._models: list[Served] = []
        self._stored = self._day_end = self._numbered = self._worked_off = 0

    def take(self, batch: Batch, now: int, forecasts: list[Forecast]) -> bool:
        """Run a batch's messages through the engine. Returns False if the rest must wait for a fit."""
        engine, messages, waits = self.engine, batch.messages, self._waits_for_fits
        push, ordinary = engine.push, 0  # a message before that time needs no care
        for k in range(batch.taken, len(messages)):
            batch.taken, message = k, messages[k]
            if waits and engine.fit_is_due:
                return False
            try:
                if message.ts >= ordinary and not (self._leap or self._records):
                    ordinary = min(self._day_end, now + CLOCK_SKEW if self.is_live else now - LIVE)
                if message.ts < ordinary:
                    forecasts += push(message)
                elif self._take_with_care(message, now, forecasts):
                    ordinary = 0
                else:
                    return False
            except InputError as error:
                self.refuse("invalid", str(error).removeprefix(f"{self.symbol}: "))
            except Exception as error:  # one symbol's fault never stops another
                self.refuse("fault", repr(error))
        return True

    def _take_with_care(self, message: Message, now: int, forecasts: list[Forecast]) -> bool:
        if message.ts > now + CLOCK_SKEW:
            ahead = (message.ts - now) / SECOND
            self.refuse("future", f"ts {message.ts} is {ahead:,.0f} s in the future by this machine's clock")
            return True
        if self._leap and message.ts >= self._leap.ts and message != self._leap:
            if not self._push(self._leap, forecasts):
                return False
            self._leap = None
            if self.waits_for_a_fit:
                return False
        if (self._leap is None and message.ts < self._day_end) or self._is_credible(message, now):
            if not self._push(message, forecasts):
                return False
            self.is_live = self.is_live or message.ts > now - LIVE
        return True

    def _is_credible(self, message: Message, now: int) -> bool:
        """Holds a leap back, and refuses the one that is held if the feed goes on from where it was."""
        newest = self.engine.ts
        if self._leap and message != self._leap and message.ts > newest:
            self.refuse("future", f"ts {self._leap.ts} leaps into the future, and the next message did not follow it")
            self._leap = None
        if newest and message.ts > newest + LEAP and not (self.is_live and message.ts > now - LIVE):
            self._leap = message
        return message != self._leap

    def _push(self, message: Message, forecasts: list[Forecast]) -> bool:
        if is_new_day := message.ts >= self._day_end:
            forecasts += self.close_day()
            if self.waits_for_a_fit:
                return False
        taken = self._records and self.engine.messages
        forecasts += self.engine.push(message)
        if self._records and self.engine.messages > taken:
            self._accepted.setdefault(self.engine.date, []).append(message)
        if is_new_day:
            self._day_end = self.engine.end
        return True

    @property
    def waits_for_a_fit(self) -> bool:
        return self._waits_for_fits and self.engine.fit_is_due

    def is_overdue(self, now: int) -> bool:
        """Whether the day is still open, though by the clock it has closed."""
        return self.engine.close <= now and self.engine.is_open

    def close_day(self) -> list[Forecast]:
        closes, forecasts = self.engine.closes, self.engine.close_day()
        if self.engine.closes > closes:
            day, is_kept = self.engine.last_closed
            self._closed.append(day if is_kept else Day(day.date, b""))
            self._stored = 0
        return forecasts

    def swap(self, job: FitJob, model: Model) -> list[Forecast]:
        return self._serve(model, self.engine.swap(job, model))

    def adopt(self, model: Model) -> None:
        self._serve(model, self.engine.adopt(model))
        self.is_unsaved = True

    def _serve(self, model: Model, forecasts: list[Forecast]) -> list[Forecast]:
        first = self.engine.n
        document = encode({"symbol": self.symbol, "first_event": first} | model.to_document())
        self.served = Served(first, model.id, self.engine.date, document)
        self._models.append(self.served)
        self.fit_failure, self.swapped_at = "", time.perf_counter()
        self.swaps.append(first)
        return forecasts

    def start_from(self, history: Engine, resume_day: bool) -> None:
        self.engine.start_from(history, resume_day)
        self.is_unsaved = True
        self._closed, self._day_end, self.is_live = list(self.engine.window), self.engine.end, resume_day

    def changes(self) -> SymbolChanges:
        """All that is new since the last call."""
        new = list(takewhile(lambda batch: not batch.number, reversed(self.backlog)))[::-1]
        for batch in new:
            batch.number = self._numbered = self._numbered + 1
        done, taken = (self.backlog[0].number - 1, self.backlog[0].taken) if self.backlog else (self._numbered, 0)
        backlog = [Waiting(batch.number, batch.messages) for batch in new], done if done > self._worked_off else 0
        own = msgspec.msgpack.encode(_Snapshot(self.is_live, self._leap, self._fitted_as, taken, self.fit_failure))
        start, self._worked_off = self._stored, done
        rest = self._closed, self.engine.today(start), start, self._models, self._accepted, *backlog
        changes = SymbolChanges(self.symbol, self.engine.snapshot(), own, *rest, rules_of(self.engine.labelling))
        self._closed, self._models, self._accepted, self._stored = [], [], {}, start + len(changes.today.states)
        return changes

    def restore(self, stored: StoredSymbol) -> None:
        own, engine = msgspec.msgpack.decode(stored.worker, type=_Snapshot), self.engine
        engine.restore(stored.engine, stored.days, Model.from_json(stored.served.document) if stored.served else None)
        self.is_live, self._leap, self.served, self._day_end = own.is_live, own.leap, stored.served, engine.end
        self.is_unsaved = own.order is not None
        self._stored, self._numbered = len(engine.today().states), max((w.number for w in stored.waiting), default=0)
        self.backlog += (Batch(messages, time.perf_counter(), number=number) for number, messages in stored.waiting)
        if self.backlog:
            self.backlog[0].taken = own.taken
        if own.order == "serve" and engine.model:
            engine.adopt(engine.model, is_own=True)
        elif own.fitted_as != self._fitted_as or own.fit_failure or own.order:
            engine.refit_now()
