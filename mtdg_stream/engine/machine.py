"""One symbol's engine: the compiled step, with the days, the window and the model around it.

It never fits. It says when a fit is due, hands out the job, and takes the result between two messages.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import cache
from typing import NamedTuple, cast

import msgspec
import numba
import numpy as np

from mtdg_stream.alarms import OF_THE_FEED
from mtdg_stream.config import MAX_WITHIN, SECOND, Forecasting, Labelling, nanoseconds
from mtdg_stream.engine import state, step, timing
from mtdg_stream.engine.days import Calendar
from mtdg_stream.engine.labeller import NO_SEQ
from mtdg_stream.engine.state import FEED_COUNTS, PUBLISHED, SKIPS, STATE, Snapshot
from mtdg_stream.engine.window import ClosedDay, FitJob
from mtdg_stream.errors import FitError, InputError
from mtdg_stream.messages import SIGNS, STATES, Columns, Forecast, Horizon, Message, Outcome, Trade, Within, value_fault
from mtdg_stream.model.horizon import horizon_table, look_ahead
from mtdg_stream.model.kinds import NO_MEMORY, RING, Day, corrector_of, kind_of
from mtdg_stream.model.linear import Model

FIRST_FIT = 2000
INPUT_EVENTS = 50_000  # of a day, for which a corrector's inputs are kept
_NEVER = 2**62
_BATCH_FORECASTS = 2**15


class Published(NamedTuple):
    """Forecasts in bulk, all of one model. `mid` is the price that stood behind each."""

    n: np.ndarray
    revision: np.ndarray
    ts: np.ndarray
    probs: np.ndarray
    mid: np.ndarray


class Doubt(NamedTuple):
    """A kind of alarm that the feed has raised: when it last did, how often, and over how many events in all."""

    kind: str
    stands: bool
    since: int
    times: int
    events: int


def _kinds(suspect: int) -> list[str]:
    return [kind for k, kind in enumerate(OF_THE_FEED) if suspect >> k & 1]


@cache
def _compiled_step(memory: np.dtype[np.void], is_timed: bool) -> Callable[..., step.Row | None]:
    """`step_once` without numba's search for a matching signature, which takes longer than the step itself."""
    records, memories, rows = (numba.from_dtype(dtype)[::1] for dtype in (STATE, memory, PUBLISHED))
    whole, real = numba.int64, numba.optional(numba.float64)
    message = whole, numba.optional(whole), real, real, whole, *[real] * 4
    queues = numba.typeof(timing.new_queues() if is_timed else None)
    compiled = step.step_once.compile((records, numba.float64[:, :, ::1], memories, queues, rows, *message))  # type: ignore[attr-defined]
    return cast(Callable[..., step.Row | None], compiled)


class Engine:
    def __init__(self, symbol: str, labelling: Labelling, settings: Forecasting) -> None:
        self.symbol, self.labelling, self.settings, self.price_change = symbol, labelling, settings, labelling.rule
        self.model: Model | None = None
        self._date = ""
        self._window: tuple[ClosedDay, ...] = ()
        self.closes = 0  # how many days with events this object has closed
        self._last_closed: ClosedDay | None = None
        self._states, self._inputs = bytearray(), bytearray()  # today's, as in Day
        self._calendar = Calendar(labelling)
        self._requested = self._answered = 0
        self._chosen = False  # whether the model in service came from a file
        self._fit_at = FIRST_FIT  # the count of scored events at which a cold start fits again

        self.timing, self.silence = settings.timing, nanoseconds(settings.silence)
        if self.timing.within and not kind_of(settings.model).timed:
            raise InputError(f"within: {settings.model} says nothing about clock time; it needs the model book")
        self._corrector, self._T = (
            corrector_of(settings.model, self.timing),
            timing.new_queues() if any(self.timing) else None,
        )
        self._lead, self._seconds = self.timing.lead / SECOND or None, [span / SECOND for span in self.timing.within]
        self._says_more = bool(self._T or settings.horizons)
        self._within = [[column.data for column in probs.T] for probs in self._T[2]] if self._T else []
        self._inputs_after = ""  # the inputs of days up to this one were kept under other settings
        #: If a list, it is given the rows of timing.ASKED as they leave their queue, and at each close.
        self.outcomes: list[np.ndarray] | None = None
        self._S, self._M = np.zeros(1, STATE), np.zeros(1, self._corrector.memory if self._corrector else NO_MEMORY)
        self._s, self._settled = self._S[0], self._M["settled"]
        self._out = np.zeros(timing.MOST_AT_ONCE, PUBLISHED)
        self._step = _compiled_step(self._M.dtype, self._T is not None)
        self._last: Outcome | None = None
        self._set(seq=NO_SEQ, revision=-1, is_warmup=1, eta=0.25, frequencies=0.25)
        self._configure()
        self._use(None)

    def _set(self, **values: float | list[float] | np.ndarray) -> None:
        for name, value in values.items():
            self._S[name] = value

    def _configure(self) -> None:
        self._set(
            by_trade_price=self.price_change == "trade-price",
            tick_rule=self.labelling.tick_rule,
            merge_window=nanoseconds(self.labelling.merge_window),
            has_hours=self.labelling.has_hours,
            lead=self.timing.lead,
            spans=len(self.timing.within),
            span=np.pad(np.array(self.timing.within, np.int64), (0, MAX_WITHIN - len(self.timing.within))),
            silence=self.silence,
            min_revision=self.settings.min_revision,
        )

    # What callers may know

    ts = state.Field("ts", "The newest time taken, or 0.")
    n = state.Field("n", "The number of the event that is being forecast.")
    scored = state.Field("scored", "How many events have been settled.")
    messages = state.Field("messages", "How many messages have been taken.")
    close = state.Field("close", "When the present day closes.")
    end = state.Field("end", "When the next day begins.")

    @property
    def date(self) -> str:
        """The present day. Empty before the first message."""
        return self._date

    @property
    def is_open(self) -> bool:
        return bool(self._date and not self._s["is_closed"])

    @property
    def window(self) -> tuple[Day, ...]:
        """The closed days that the next fit will use."""
        return tuple(day.day() for day in self._window)

    @property
    def last_closed(self) -> tuple[Day, bool]:
        """The day that was closed last, and whether it went into the window."""
        assert self._last_closed
        return self._last_closed.day(), self._last_closed in self._window[-1:]

    def today(self, start: int = 0) -> Day:
        """The open day's settled events, from its event `start`."""
        return Day(self._date, bytes(self._states[start:]), bytes(self._inputs[start * self._settled.nbytes :]))

    @property
    def state_counts(self) -> list[int]:
        return [int(count) for count in self._s["state_counts"]]

    @property
    def recent_baseline(self) -> float:
        return float(self._s["recent_baseline"] / self._s["recent_weight"])

    @property
    def recent_excess(self) -> float:
        """By how much the recent loss is above the baseline's."""
        return float(self._s["recent_loss"] / self._s["recent_weight"]) - self.recent_baseline

    def counters(self) -> dict[str, int]:
        return {name: int(self._s[name]) for name in SKIPS + FEED_COUNTS}

    def doubts(self) -> list[Doubt]:
        s = self._s
        if not s["raised"].any():
            return []
        standing, figures = _kinds(s["suspect"]), (s[name].tolist() for name in ("since", "raised", "suspect_events"))
        return [
            Doubt(kind, kind in standing, *row) for kind, *row in zip(OF_THE_FEED, *figures, strict=False) if row[1]
        ]

    @property
    def look_ahead(self) -> str | None:
        """A warning, if today is forecast by a chosen model that has been fitted on it or on later days."""
        if self._chosen and self.model and self.model.days and self.n and "" < self._date <= max(self.model.days):
            return f"{self.model.id} was fitted up to {max(self.model.days)}, so the score up to there is look-ahead"
        return None

    def remarks(self) -> list[str]:
        """What the model's user should be told."""
        seen = [self.look_ahead] if self.look_ahead else []
        if not self._corrector:
            only_scored = f"{self.settings.model} is only scored at the lead; book is the model that is fitted for it"
            return seen + [only_scored] * bool(self._lead)
        left_out = f"{self.settings.model} forecasts only the next trade, so horizons are left out"
        return seen + [text for text in (self.settings.horizons and left_out, self._corrector.remark(self._M)) if text]

    # Messages

    def push(self, message: Message) -> list[Forecast]:
        """Take one trade or quote, and return the forecasts that it gives rise to, oldest first."""
        m, step_once = message, self._step
        try:
            if isinstance(m, Trade):
                row = step_once(
                    self._S, self._A, self._M, self._T, self._out,
                    m.ts, m.seq, m.price, m.size, SIGNS[m.side], m.bid, m.ask, m.bid_size, m.ask_size,
                )  # fmt: skip
            else:
                row = step_once(
                    self._S, self._A, self._M, self._T, self._out,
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
        if row[0] == step.NO_ROOM:
            self._make_room()
            return self.push(m)
        return self._forecasts(row[0]) + self._cold_start()

    def _forecasts(self, count: int) -> list[Forecast]:
        return [self._forecast(step.read(self._out, k, 1), k) for k in range(count)]

    def _make_room(self) -> None:
        if self._T:
            if self.outcomes is not None:
                self.outcomes.append(self._T[1][: self._s["asked_first"]])
            self._T = timing.refilled(self._s, *timing.waiting(self._s, self._T), self._T[2])

    def _forecast(self, row: step.Row, at: int = 0) -> Forecast:
        _, settles, last, loss, n, revision, ts, probs, p_buy, p_move, mean, baseline, day, recent, suspect, scored = (
            row
        )
        if settles:
            self._last = Outcome(scored - 1, STATES[last], loss)
            self._states.append(last)
            if self._corrector:
                self._keep_inputs(self._settled)
        forecast = Forecast(
            self.symbol, n, revision, ts, probs, p_buy, p_move, self.model_id, self.price_change,
            self._last, mean, baseline, day, recent, scored,
        )  # fmt: skip
        if suspect or self._says_more:
            forecast.lead, forecast.suspect = self._lead, _kinds(suspect) if suspect else None
            if self._seconds:
                forecast.within = list(map(Within, self._seconds, *self._within[at]))
            if self._horizon_table is not None:
                forecast.horizons = self._horizons(n, self._horizon_table)
        return forecast

    def _cold_start(self) -> list[Forecast]:
        if self.scored < self._fit_at:
            return []
        self._fit_at *= 2
        return [] if self._is_dead_day() or self._chosen else self._want_fit()

    def _horizons(self, n: int, table: np.ndarray) -> list[Horizon]:
        seen = min(len(table), n - self._s["ring_start"])
        recent = self._s["ring"][np.arange(n - 1, n - 1 - seen, -1) % RING]
        rows = look_ahead(self._s["eta"], table, self.settings.horizons, recent).tolist()
        return [Horizon(h, tuple(row[:4]), row[4]) for h, row in zip(self.settings.horizons, rows, strict=True)]

    def _keep_inputs(self, rows: np.ndarray) -> None:
        """Keep the inputs of the events just settled, as long as they line up with today's states."""
        kept = len(self._inputs) // self._settled.nbytes
        if kept + len(rows) == len(self._states) and self._date > self._inputs_after:
            self._inputs += rows[: INPUT_EVENTS - kept].tobytes()

    def run(self, columns: Columns) -> Iterator[Published | list[Forecast]]:
        """Take a tape's rows. Yields what `push` would return: the step's forecasts, which are of the
        model `model_id` and valid until the next item, and lists from closes and swaps."""
        out = np.empty(_BATCH_FORECASTS, PUBLISHED)
        inputs = np.empty((len(out), self._settled.size), self._settled.dtype)
        row = 0
        while row < len(columns.ts):
            row, count, refusal = step.run(
                self._S, self._A, self._M, self._T, out, inputs, tuple(columns), row, self._fit_at
            )
            settled = out["last_state"][:count][out["settles"][:count] != 0]
            self._states += settled.astype(np.uint8).tobytes()
            if self._corrector:
                self._keep_inputs(inputs[: len(settled)])
            self._recall_last()
            yield Published(*(out[name][:count] for name in Published._fields))
            if refusal == step.BAD_VALUE:
                raise InputError(f"{self.symbol}: {value_fault(columns.messages(row, row + 1)[0])}")
            if refusal == step.NO_ROOM:
                self._make_room()
            if refusal == step.NEW_DAY:
                yield self._next_day(int(columns.ts[row]))
            else:
                yield self._cold_start()

    def _recall_last(self) -> None:
        scored = self.scored
        self._last = Outcome(scored - 1, STATES[self._s["last_state"]], float(self._s["last_loss"])) if scored else None

    @property
    def forecast(self) -> Forecast | None:
        """The standing forecast: the last one published."""
        return self._forecasts(step.repeat(self._S, self._T, self._out))[0] if self._s["revision"] >= 0 else None

    # Days

    def _next_day(self, ts: int) -> list[Forecast]:
        session, forecasts = self._calendar.session(ts), self.close_day()
        self._s["breaks"][: len(session.breaks)] = np.reshape(session.breaks, (-1, 2))
        self._date = session.day.isoformat()
        self._set(open=session.open, close=session.close, end=session.end, is_closed=0, day_scored=0, day_loss=0)
        self._set(day_dead=0, break_count=len(session.breaks))
        self._set(late_before=min(ts, session.open))
        return forecasts

    def close_day(self, *, refit: bool = True) -> list[Forecast]:
        """End the trading day: settle its last event, and move it into the window."""
        if not self.is_open:
            return []
        self._make_room()
        forecasts = self._forecasts(step.close(self._S, self._A, self._M, self._T, self._out))
        self._make_room()
        self._set(is_closed=1)
        if not self._states:
            return forecasts
        self._last_closed, self.closes, is_dead = ClosedDay.of(self.today()), self.closes + 1, self._is_dead_day()
        self._states, self._inputs = bytearray(), bytearray()
        if is_dead:
            self._s["days_left_out"] += 1
            return forecasts
        self._window = (*self._window, self._last_closed)[-self.settings.window :]
        self._plan_cold_start()
        return forecasts + (self._want_fit() if refit and self._can_fit() else [])

    def _is_dead_day(self) -> bool:
        """Mostly labelled from dead quotes."""
        return bool(2 * self._s["day_dead"] > len(self._states))

    def _window_events(self) -> int:
        return sum(day.events for day in self._window)

    def _can_fit(self) -> bool:
        return self._window_events() > self.settings.order or len(self._window) == self.settings.window

    def _plan_cold_start(self) -> None:
        """Fits during the day go on until the window alone is enough."""
        if self._window_events() >= FIRST_FIT or len(self._window) == self.settings.window:
            self._fit_at = _NEVER
        while self._fit_at <= self.scored:
            self._fit_at *= 2

    def _take_days(self, days: Iterable[Day]) -> None:
        """The last of them goes on as today if that day is still open. The others fill the window."""
        window = list(days)
        if window and window[-1].date == self._date and self.is_open:
            _, states, inputs = window.pop()
            self._states, self._inputs = bytearray(states), bytearray(inputs)
        self._window = tuple(map(ClosedDay.of, window[-self.settings.window :]))

    def start_from(self, history: "Engine", resume_day: bool) -> None:
        """Take the window of an engine that has run over history and closed its day. Nothing at or before
        that history's end is forecast. With `resume_day`, its last day is still under way."""
        self._date = history.date
        self._set(**{name: history._s[name] for name in ("ts", "open", "close", "end", "breaks", "break_count")})
        self._set(is_closed=not resume_day, late_before=history.ts + 1)
        self._take_days(history.window)
        self._plan_cold_start()
        if self._window_events() + len(self._states) > self.settings.order and not self._chosen:
            self._want_fit()

    # Models

    def _want_fit(self) -> list[Forecast]:
        return [] if self.model and self.settings.refit == "never" else self._request_fit()

    def _request_fit(self) -> list[Forecast]:
        self._requested += 1
        return []

    @property
    def fit_is_due(self) -> bool:
        return self._requested > self._answered

    def fit_job(self) -> FitJob:
        with_today = self._states and self._fit_at < _NEVER and not (self._window and self._is_dead_day())
        days = [*self.window, self.today()] if with_today else self.window
        return FitJob(tuple(days), self.settings, self.price_change, self._requested)

    def give_up(self, job: FitJob) -> None:
        """The fit failed: the model in service stays until the next one is due."""
        self._answered = job.request

    def swap(self, job: FitJob, model: Model) -> list[Forecast]:
        """Put a fitted model in service, or raise FitError and leave the old one there."""
        self._check(model)
        forecasts = self._serve(model, lenient=False)
        self._answered, self._chosen = job.request, False
        return forecasts

    def adopt(self, model: Model, *, is_own: bool = False) -> list[Forecast]:
        """Put a model that the user has chosen in service, until the next day's fit. One of this symbol's own earlier
        models serves as far as it fits the settings."""
        try:
            self._check(replace(model, timing=self.timing) if is_own else model)
            if model.network is not None and not self._corrector and not is_own:
                raise FitError(f"it is a model of the kind {model.estimator}, not {self.settings.model}")
            forecasts = self._serve(model, lenient=True)
        except FitError as error:
            raise InputError(f"{self.symbol}: cannot serve {model.id}: {error}") from None
        self._answered, self._chosen = self._requested, not is_own
        return forecasts

    def _check(self, model: Model) -> None:
        model.check()
        if model.price_change != self.price_change:
            raise FitError(f"the model is for price_change = {model.price_change}, not {self.price_change}")
        if len(model.eta) != 4 or model.order >= RING:
            raise FitError("invalid model: it does not fit four states and the ring")
        if model.network is not None and model.timing != self.timing:
            raise FitError(f"the model is for {model.timing}, not {self.timing}")

    def _serve(self, model: Model, lenient: bool) -> list[Forecast]:
        self._use(model, lenient)
        self._make_room()
        self._set(is_warmup=0, eta=model.eta, frequencies=model.report.frequencies if model.report else model.eta)
        if self._s["revision"] < 0:
            return []
        return self._forecasts(step.republish(self._S, self._A, self._M, self._T, self._out, False))

    def _use(self, model: Model | None, lenient: bool = False) -> None:
        if self._corrector:  # a stored model of another kind serves without a correction until its refit
            is_other = lenient and model and (model.network is None or model.timing != self.timing)
            self._corrector.load(self._M, None if is_other else model, self.timing)
        self.model, self.model_id = model, model.id if model else "warmup"
        self._A = model.A if model else np.zeros((1, 4, 4))
        wanted = self.settings.horizons and not self._corrector
        self._horizon_table = horizon_table(self._A, self.settings.horizons) if wanted else None

    # Storage

    def snapshot(self) -> bytes:
        """All the state but the days and the model, which change seldom and are stored apart."""
        memory = state.stored(self._M) if self._corrector else None
        sent, asked = map(state.stored, timing.waiting(self._s, self._T)) if self._T else (None, None)
        rest = self._fit_at, self.timing, (sent, asked) if sent and asked else None, self._inputs_after, self._chosen
        return msgspec.msgpack.encode(Snapshot(state.stored(self._S), memory, self._date, self.fit_is_due, *rest))

    def restore(self, snapshot: bytes, days: Iterable[Day], model: Model | None) -> None:
        """Resume from a snapshot and the days up to it."""
        stored = msgspec.msgpack.decode(snapshot, type=Snapshot)
        state.restore(self._S, *stored.state)
        self._configure()
        self._use(model, lenient=True)
        is_same = stored.timing == self.timing
        if self._corrector and stored.memory and is_same:
            state.restore(self._M, *stored.memory)
        if self._T:
            queues = stored.queues if is_same and stored.queues else (None, None)
            sent, asked = (state.rows(old, new.dtype) for old, new in zip(queues, self._T, strict=False))
            if not is_same:
                self._set(asked_first=0, asked_learned=0, asked_due=0, within=1 / 3)
            self._T = timing.refilled(self._s, sent, asked, self._T[2])
        self._inputs_after = stored.inputs_after if is_same else stored.date
        days = (day if day.date > self._inputs_after else day._replace(inputs=b"") for day in days)
        self._recall_last()
        self._date, self._fit_at = stored.date, stored.fit_at
        self._take_days(days)
        self._chosen = stored.chosen
        self._requested = int(stored.fit_is_due and not (model and self.settings.refit == "never"))
        if self._corrector and not is_same:
            self.refit_now()

    def refit_now(self) -> None:
        """Ask for a fit outside the schedule, if there is enough to fit."""
        self._plan_cold_start()
        is_enough_today = len(self._states) >= FIRST_FIT and self._fit_at < _NEVER and not self._is_dead_day()
        if self._can_fit() or is_enough_today:
            self._want_fit()


def warm_up(settings: Forecasting) -> None:
    """Compile, or load from the cache, all that a live engine calls, so that no message waits for it."""
    engine = Engine("warm-up", Labelling(price_change="trade-price"), settings)
    engine.push(Trade(10**18, 1.0, side="buy"))
    engine.close_day()
    step.republish(engine._S, engine._A, engine._M, engine._T, engine._out, False)
    step.repeat(engine._S, engine._T, engine._out)
