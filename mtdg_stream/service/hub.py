"""Where messages meet their lanes, forecasts leave, and fitted models come back. All on one event loop."""

import asyncio
import logging
import time
from collections.abc import Callable
from functools import partial

from mtdg_stream.config import SECOND, Config
from mtdg_stream.errors import FitError
from mtdg_stream.messages import Forecast, Message, encode, symbol_fault
from mtdg_stream.service import payloads
from mtdg_stream.service.journal import Journal
from mtdg_stream.service.lane import Lane, Parcel
from mtdg_stream.service.mqtt import Receipt, Session
from mtdg_stream.service.refit import Worker
from mtdg_stream.service.tally import Tally
from mtdg_stream.service.topics import symbol_of

log = logging.getLogger(__name__)

#: Bytes of forecasts that may await the broker. Beyond that the feed waits in the lanes.
OUTBOX = 1 << 20
#: Bytes of feed that may wait in the lanes. Beyond the first, a source that can wait is no longer read. Beyond
#: the second, one that cannot loses messages.
INBOX_PAUSE, INBOX_DROP = 4 << 20, 32 << 20
_PARCEL_OVERHEAD = 400
#: After the close by the clock, the feed must have been quiet or past the close for this long.
CLOSE_GRACE = 2 * SECOND
_BATCH = 1000


class Hub:
    # The feed has a connection of its own, so that it can be left unread while the forecasts' acknowledgements
    # still come in. The broker's window would not hold it back: Mosquitto 2.0.11 reopens it whole at each ack.
    feed: Session
    session: Session
    journal: Journal

    def __init__(self, config: Config, clock: Callable[[], int]) -> None:
        self.config, self.clock, self.tally = config, clock, Tally()
        self.lanes: dict[str, Lane] = {}
        self.inbox_bytes = 0
        self.is_taking = True
        self.fits: asyncio.Queue[Lane] = asyncio.Queue()  # bounded by `_fitting`: each lane at most once
        self._fitting: set[Lane] = set()
        self._stalled: dict[Lane, None] = {}
        self._progress = asyncio.Event()
        self._behind_at = 0  # when the feed last showed that it had yet to reach a close
        self._owned = frozenset(config.symbols)

    def owns(self, symbol: str) -> bool:
        return not self._owned or symbol in self._owned

    def add_lane(self, symbol: str) -> Lane:
        lane = self.lanes[symbol] = Lane(symbol, self.config, partial(self.tally.refuse, symbol))
        lane.heard_at = self.clock()
        return lane

    # In

    def on_message(self, topic: str, payload: bytes, receipt: Receipt | None, retained: bool) -> None:
        symbol = symbol_of(topic)
        if not self.is_taking:
            return
        if retained:  # it would come again at every subscription
            self.tally.refuse(symbol, "retained", "a retained message on a feed topic is stale")
            self.journal.note(None, receipt)
            return
        arrived = time.perf_counter()
        messages = payloads.decode(payload, partial(self.tally.refuse, symbol))
        self.take(symbol, messages, len(payload), True, receipt, arrived)
        if self.inbox_bytes > INBOX_PAUSE:
            self.feed.set_reading(False)

    def take(
        self,
        symbol: str,
        messages: list[Message],
        size: int,
        can_wait: bool,
        receipt: Receipt | None = None,
        arrived: float = 0,
    ) -> None:
        lane = (self.lanes.get(symbol) or self._admit(symbol, len(messages))) if messages else None
        if lane and not can_wait and self.inbox_bytes > INBOX_DROP:
            self.tally.refuse(symbol, "overflow", "the feed is too far ahead of the service", len(messages))
        elif lane:
            lane.backlog.append(Parcel(messages, size + _PARCEL_OVERHEAD, receipt, arrived or time.perf_counter()))
            self.inbox_bytes += size + _PARCEL_OVERHEAD
            lane.heard_at = self.clock()
            self.advance(lane)
            return
        if receipt:
            self.journal.note(None, receipt)

    def _admit(self, symbol: str, messages: int) -> Lane | None:
        if fault := symbol_fault(symbol):
            self.tally.refuse(symbol, "bad_symbol", fault, messages)
        elif not self.owns(symbol):
            self.tally.refuse(symbol, "not_owned", "it is not among this instance's symbols", messages)
        elif len(self.lanes) >= self.config.max_symbols:
            self.tally.refuse(symbol, "too_many_symbols", f"max_symbols is {self.config.max_symbols}", messages)
        else:
            return self.add_lane(symbol)
        return None

    async def room(self, inbox_bytes: int = INBOX_PAUSE) -> None:
        while self.inbox_bytes > inbox_bytes:
            self._progress.clear()
            await self._progress.wait()

    def advance(self, lane: Lane) -> None:
        """Work through a lane's backlog until it is empty, or must wait for a fit or for the broker."""
        now = self.clock()
        while lane.backlog and self.is_taking:
            if self.session.queued_bytes > OUTBOX:
                self._stalled[lane] = None
                break
            parcel, forecasts = lane.backlog[0], list[Forecast]()
            try:
                is_done = lane.take(parcel, now, forecasts)
            except Exception as error:  # one symbol's fault never stops another
                lane.refuse("fault", repr(error))
                parcel.taken += 1
                self._publish(lane, forecasts)
                continue
            self._publish(lane, forecasts)
            self.journal.note(lane, parcel.receipt if is_done else None)
            if not is_done:
                break
            lane.backlog.popleft()
            self.inbox_bytes -= parcel.size
            self._progress.set()
            self.tally.latency.observe(time.perf_counter() - parcel.arrived)
            if lane.is_live and parcel.messages[-1].ts < now - CLOSE_GRACE and lane.is_overdue(now):
                self._behind_at = now
        if self.inbox_bytes < INBOX_PAUSE // 2:
            self.feed.set_reading(True)
        self.request_fit(lane)

    # Out

    def _publish(self, lane: Lane, forecasts: list[Forecast]) -> None:
        self.tally.counts["forecasts"] += len(forecasts)
        if self.config.batch:
            for start in range(0, len(forecasts), _BATCH):
                self.session.publish(lane.forecast_topic, encode(forecasts[start : start + _BATCH]), True)
        else:
            for forecast in forecasts:
                self.session.publish(lane.forecast_topic, encode(forecast), True)

    def on_delivery(self) -> None:
        if self._stalled and self.session.queued_bytes < OUTBOX // 2:
            stalled, self._stalled = self._stalled, {}
            for lane in stalled:
                asyncio.get_running_loop().call_soon(self.advance, lane)

    @property
    def is_connected(self) -> bool:
        return self.feed.connected.is_set() and self.session.connected.is_set()

    def expect_backlog(self) -> None:
        """The broker may hold feed from before a close."""
        self._behind_at = self.clock()

    def publish_standing(self) -> None:
        """The broker may have lost what it retained."""
        for lane in self.lanes.values():
            if lane.served:
                self.session.publish(lane.model_topic, lane.served.document, True)
            if forecast := lane.engine.forecast:
                self._publish(lane, [forecast])

    # Days and models

    def close_if_due(self, lane: Lane) -> None:
        now = self.clock()
        if lane.is_live and lane.is_overdue(now - CLOSE_GRACE) and not lane.backlog:
            is_reading = self.is_connected and self.inbox_bytes < INBOX_PAUSE // 2
            has_caught_up = is_reading and now - self._behind_at >= CLOSE_GRACE
            if has_caught_up or lane.engine["ts"] >= lane.engine["close"]:
                self._publish(lane, lane.close_day())
                self.journal.note(lane)
                self.request_fit(lane)

    def request_fit(self, lane: Lane) -> None:
        if lane.engine.fit_is_due and lane not in self._fitting:
            self._fitting.add(lane)
            self.fits.put_nowait(lane)

    @property
    def fits_pending(self) -> int:
        return len(self._fitting)

    async def run_fits(self, worker: Worker) -> None:
        while True:
            lane = await self.fits.get()
            job, started = lane.engine.fit_job(), time.perf_counter()
            try:
                model = await worker.fit(job)
                forecasts = lane.swap(job, model)
            except FitError as error:
                lane.engine.give_up(job)
                self.tally.counts["fit_failures"] += 1
                log.error("%s: the fit failed, and %s stays in service: %s", lane.symbol, lane.engine.model_id, error)
            else:
                assert lane.served
                self.tally.counts["swaps"] += 1
                self.tally.fit_seconds.observe(time.perf_counter() - started)
                self.session.publish(lane.model_topic, lane.served.document, True)
                self._publish(lane, forecasts)
                log.info("%s: %s serves from event %d", lane.symbol, model.id, lane.served.first_event)
            self._fitting.discard(lane)
            self.journal.note(lane)
            self.advance(lane)
            self.fits.task_done()
