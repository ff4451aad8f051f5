"""One symbol's engine: the compiled step, with the days, the window and the model around it.

It never fits. It says when a fit is due, hands out the job, and takes the result between two messages.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import cache
from typing import Any, cast

import msgspec
import numba
import numpy as np

from mtdg_stream.config import Settings, nanoseconds
from mtdg_stream.engine import state, step
from mtdg_stream.engine.book import BOOK
from mtdg_stream.engine.days import Calendar
from mtdg_stream.engine.labeller import NO_SEQ
from mtdg_stream.engine.state import PUBLISHED, RING, SKIPS, STATE, TALLIES, Layout
from mtdg_stream.engine.window import INPUT_BYTES, INPUT_EVENTS, Day, FitJob
from mtdg_stream.errors import FitError, InputError
from mtdg_stream.messages import SIGNS, STATES, Columns, Forecast, Horizon, Message, Outcome, Trade, value_fault
from mtdg_stream.model import network
from mtdg_stream.model.horizon import horizon_table, look_ahead
from mtdg_stream.model.linear import Model

FIRST_FIT = 2000
_NEVER = 2**62
_BATCH_FORECASTS = 2**15


class _Snapshot(msgspec.Struct):
    state: tuple[Layout, bytes]
    book: tuple[Layout, bytes] | None
    date: str
    fit_is_due: bool
    fit_at: int


_LAYOUTS = {dtype: msgspec.Raw(msgspec.msgpack.encode(state.layout(dtype))) for dtype in (STATE, BOOK)}


@cache
def _compiled_step(with_book: bool) -> Callable[..., Any]:
    """`step_once` without numba's search for a matching signature, which takes longer than the step itself."""
    books = numba.from_dtype(BOOK)[::1] if with_book else numba.none
    arrays = numba.from_dtype(STATE)[::1], numba.float64[:, :, ::1], books, numba.from_dtype(PUBLISHED)[::1]
    whole, real = numba.int64, numba.optional(numba.float64)
    dispatcher: Any = step.step_once
    return cast(
        Callable[..., Any], dispatcher.compile((*arrays, whole, numba.optional(whole), real, real, whole, *[real] * 4))
    )


class Engine:
    def __init__(self, symbol: str, settings: Settings) -> None:
        self.symbol, self.settings = symbol, settings
        self.price_change: str = settings.price_change or "mid"
        self.model: Model | None = None
        self.window: list[Day] = []
        self.date = ""
        self.states, self.inputs = bytearray(), bytearray()  # today's, as in Day
        self._calendar = Calendar(settings.hours, settings.tz)
        self._requested = self._answered = 0
        self._fit_at = FIRST_FIT  # the count of scored events at which a cold start fits again

        self._S = np.zeros(1, STATE)
        self._s: Any = self._S[0]
        self._books = np.zeros(1, BOOK) if settings.model == "book" else None
        self._out = np.zeros(2, PUBLISHED)
        self._step = _compiled_step(self._books is not None)
        self._last: Outcome | None = None
        self._set(seq=NO_SEQ, revision=-1, is_warmup=1, eta=0.25, frequencies=0.25)
        self._configure()
        self._use(None)

    def _set(self, **values: Any) -> None:
        for name, value in values.items():
            self._S[name] = value

    def _configure(self) -> None:
        self._set(
            by_trade_price=self.price_change == "trade-price",
            tick_rule=self.settings.tick_rule,
            merge_window=nanoseconds(self.settings.merge_window),
            has_hours=self.settings.hours is not None,
            min_revision=self.settings.min_revision,
        )

    def __getitem__(self, name: str) -> Any:
        """A field of the STATE record."""
        return self._s[name].tolist()

    def counters(self) -> dict[str, int]:
        return {name: int(self._s[name]) for name in SKIPS + TALLIES}

    @property
    def lacks_sizes(self) -> bool:
        """Whether `book` has had to do without quote sizes for long enough to say so."""
        return self._books is not None and self["n"] >= 20 and not self._books["sized_quotes"][0]

    # Messages

    def push(self, message: Message) -> list[Forecast]:
        """Take one trade or quote, and return the forecasts that it gives rise to, oldest first."""
        m, step_once = message, self._step
        try:
            if isinstance(m, Trade):
                row = step_once(
                    self._S, self._A, self._books, self._out,
                    m.ts, m.seq, m.price, m.size, SIGNS[m.side], m.bid, m.ask, m.bid_size, m.ask_size,
                )  # fmt: skip
            else:
                row = step_once(
                    self._S, self._A, self._books, self._out,
                    m.ts, m.seq, None, None, 0, m.bid, m.ask, m.bid_size, m.ask_size,
                )  # fmt: skip
        except (KeyError, TypeError, ValueError, OverflowError):
            raise InputError(f"{self.symbol}: {value_fault(m)}") from None
        if row is None:
            return []
        if row[0] == 1 and row[-1] < self._fit_at:  # nearly always
            return [self._forecast(row)]
        if row[0] == step.NEW_DAY:
            return self._next_day(m.ts) + self.push(m)
        if row[0] == step.BAD_VALUE:
            raise InputError(f"{self.symbol}: {value_fault(m)}")
        return self._forecasts(row[0]) + self._cold_start()

    def _forecasts(self, count: int) -> list[Forecast]:
        return [self._forecast(step.read(self._out, k, 1)) for k in range(count)]

    def _forecast(self, row: Any) -> Forecast:
        _, settles, last, loss, n, revision, ts, probs, p_buy, p_move, mean, baseline, day, recent, scored = row
        if settles:
            self._last = Outcome(scored - 1, STATES[last], loss)
            self.states.append(last)
            if self._books is not None:
                self._keep_inputs(self._books["settled"])
        forecast = Forecast(
            self.symbol, n, revision, ts, probs, p_buy, p_move, self.model_id, self.price_change,
            self._last, mean, baseline, day, recent, scored,
        )  # fmt: skip
        if self._horizon_table is not None:
            forecast.horizons = self._horizons(n, self._horizon_table)
        return forecast

    def _cold_start(self) -> list[Forecast]:
        if self["scored"] < self._fit_at:
            return []
        self._fit_at *= 2
        return self._request_fit()

    def _horizons(self, n: int, table: np.ndarray) -> list[Horizon]:
        seen = min(len(table), n - self["ring_start"])
        recent = self._s["ring"][np.arange(n - 1, n - 1 - seen, -1) % RING]
        rows = look_ahead(self._s["eta"], table, self.settings.horizons, recent).tolist()
        return [Horizon(h, tuple(row[:4]), row[4]) for h, row in zip(self.settings.horizons, rows, strict=True)]

    def _keep_inputs(self, rows: np.ndarray) -> None:
        """Keep the inputs of the events just settled, as long as they line up with today's states."""
        kept = len(self.inputs) // INPUT_BYTES
        if kept + len(rows) == len(self.states):
            self.inputs += rows[: INPUT_EVENTS - kept].tobytes()

    def run(self, columns: Columns) -> Iterator[np.ndarray | list[Forecast]]:
        """Take a tape's rows. Yields what `push` would return: arrays of PUBLISHED rows from the step, valid
        until the next item and all of the model `model_id`, and lists from closes and swaps."""
        out = np.empty(_BATCH_FORECASTS, PUBLISHED)
        inputs = np.empty((0 if self._books is None else len(out), network.INPUTS), np.float32)
        row = 0
        while row < len(columns.ts):
            row, count, refusal = step.run(
                self._S, self._A, self._books, out, inputs, tuple(columns), row, self._fit_at
            )
            settled = out["last_state"][:count][out["settles"][:count] != 0]
            self.states += settled.astype(np.uint8).tobytes()
            if self._books is not None:
                self._keep_inputs(inputs[: len(settled)])
            self._recall_last()
            yield out[:count]
            if refusal == step.BAD_VALUE:
                raise InputError(f"{self.symbol}: {value_fault(columns.messages(row, row + 1)[0])}")
            if refusal == step.NEW_DAY:
                yield self._next_day(int(columns.ts[row]))
            else:
                yield self._cold_start()

    def _recall_last(self) -> None:
        scored = self["scored"]
        self._last = Outcome(scored - 1, STATES[self["last_state"]], self["last_loss"]) if scored else None

    @property
    def forecast(self) -> Forecast | None:
        """The standing forecast: the last one published."""
        return self._forecasts(step.repeat(self._S, self._out))[0] if self["revision"] >= 0 else None

    # Days

    def _next_day(self, ts: int) -> list[Forecast]:
        forecasts = self.close_day()
        session = self._calendar.session(ts)
        self.date = session.day.isoformat()
        self._set(open=session.open, close=session.close, end=session.end, is_closed=0, day_scored=0, day_loss=0)
        self._set(late_before=min(ts, session.open))
        return forecasts

    def close_day(self, *, refit: bool = True) -> list[Forecast]:
        """End the trading day: settle its last event, and move it into the window."""
        if self["is_closed"] or not self.date:
            return []
        forecasts = self._forecasts(step.close(self._S, self._A, self._books, self._out))
        self._set(is_closed=1)
        if not self.states:
            return forecasts
        self.window = [*self.window, self.today()][-self.settings.window :]
        self.states, self.inputs = bytearray(), bytearray()
        self._plan_cold_start()
        return forecasts + (self._request_fit() if refit and self._can_fit() else [])

    def today(self) -> Day:
        return Day(self.date, bytes(self.states), bytes(self.inputs))

    def _window_events(self) -> int:
        return sum(len(day.states) for day in self.window)

    def _can_fit(self) -> bool:
        return self._window_events() > self.settings.order or len(self.window) == self.settings.window

    def _plan_cold_start(self) -> None:
        """Fits during the day go on until the window alone is enough."""
        if self._window_events() >= FIRST_FIT or len(self.window) == self.settings.window:
            self._fit_at = _NEVER
        while self._fit_at <= self["scored"]:
            self._fit_at *= 2

    def _take_days(self, days: Iterable[Day]) -> None:
        """The last of them goes on as today if that day is still open. The others fill the window."""
        self.window = list(days)
        if self.window and self.window[-1].date == self.date and not self["is_closed"]:
            _, states, inputs = self.window.pop()
            self.states, self.inputs = bytearray(states), bytearray(inputs)
        self.window = self.window[-self.settings.window :]

    def start_from(self, history: "Engine", resume_day: bool) -> list[Forecast]:
        """Take the window of an engine that has run over history and closed its day. Nothing at or before
        that history's end is forecast. With `resume_day`, its last day is still under way."""
        self.date = history.date
        self._set(**{name: history[name] for name in ("ts", "open", "close", "end")})
        self._set(is_closed=not resume_day, late_before=history["ts"] + 1)
        self._take_days(history.window)
        self._plan_cold_start()
        return self._request_fit() if self._window_events() + len(self.states) > self.settings.order else []

    # Models

    def _request_fit(self) -> list[Forecast]:
        self._requested += 1
        return []

    @property
    def fit_is_due(self) -> bool:
        return self._requested > self._answered

    def fit_job(self) -> FitJob:
        days = [*self.window, self.today()] if self.states and self._fit_at < _NEVER else self.window
        return FitJob(tuple(days), self.settings.model, self.settings.order, self.price_change, self._requested)

    def give_up(self, job: FitJob) -> None:
        """The fit failed: the model in service stays until the next one is due."""
        self._answered = job.request

    def swap(self, job: FitJob, model: Model) -> list[Forecast]:
        """Put a fitted model in service, or raise FitError and leave the old one there."""
        model.check()
        if model.price_change != self.price_change:
            raise FitError(f"the model is for price_change = {model.price_change}, not {self.price_change}")
        if len(model.eta) != 4 or model.order >= RING:
            raise FitError("invalid model: it does not fit four states and the ring")
        if self._books is not None and (model.network is None or model.network.size != self._books["weights"].size):
            raise FitError("invalid model: it has no network for the book")
        self._answered = job.request
        self._use(model)
        self._set(is_warmup=0, eta=model.eta, frequencies=model.report.frequencies if model.report else model.eta)
        if self["revision"] < 0:
            return []
        return self._forecasts(step.republish(self._S, self._A, self._books, self._out, False))

    def _use(self, model: Model | None) -> None:
        self.model, self.model_id = model, model.id if model else "warmup"
        self._A = model.A if model else np.zeros((1, 4, 4))
        wanted = self.settings.horizons and self._books is None
        self._horizon_table = horizon_table(self._A, self.settings.horizons) if wanted else None
        if self._books is not None:
            fitted = model.network if model else None
            self._books["weights"] = network.initial_weights() if fitted is None else fitted.reshape(network.SHAPE)

    # Storage

    def snapshot(self) -> bytes:
        """All the state but the days and the model, which change seldom and are stored apart."""
        records: list[Any] = [r if r is None else (_LAYOUTS[r.dtype], r.tobytes()) for r in (self._S, self._books)]
        return msgspec.msgpack.encode(_Snapshot(records[0], records[1], self.date, self.fit_is_due, self._fit_at))

    def restore(self, snapshot: bytes, days: Iterable[Day], model: Model | None) -> None:
        """Resume from a snapshot and the days up to it."""
        stored = msgspec.msgpack.decode(snapshot, type=_Snapshot)
        state.restore(self._S, *stored.state)
        self._configure()
        self._use(model)
        if self._books is not None and stored.book is not None:
            state.restore(self._books, *stored.book)
        self._recall_last()
        self.date, self._fit_at = stored.date, stored.fit_at
        self._take_days(days)
        self._requested = int(stored.fit_is_due)

    def refit_now(self) -> None:
        """Ask for a fit outside the schedule, if there is a model to replace."""
        self._plan_cold_start()
        if self.model is not None:
            self._request_fit()


def warm_up(settings: Settings) -> None:
    """Compile, or load from the cache, all that a live engine calls, so that no message waits for it."""
    engine = Engine("warm-up", msgspec.structs.replace(settings, hours=None, price_change="trade-price"))
    engine.push(Trade(10**18, 1.0, side="buy"))
    engine.close_day()
    step.republish(engine._S, engine._A, engine._books, engine._out, False)
    step.repeat(engine._S, engine._out)
