"""Group commits. A message is acknowledged only once its effect is on the disk; forecasts do not wait for that."""

import asyncio
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

from mtdg_stream.config import Config
from mtdg_stream.messages import encode
from mtdg_stream.service.lane import Lane
from mtdg_stream.service.mqtt import Receipt, Session
from mtdg_stream.service.store import Changes, Store, record_folder
from mtdg_stream.service.topics import status_topic
from mtdg_stream.text import file_name

#: A commit waits this long for company, or until this many messages await their acknowledgement. That is half
#: of Mosquitto's default window, so the feed keeps coming while the disk works.
INTERVAL, RECEIPTS = 0.05, 10


class Journal:
    def __init__(self, store: Store, feed: Session, session: Session, config: Config) -> None:
        self._store, self._feed, self._session = store, feed, session
        self._record = record_folder(config)
        self._lanes: dict[Lane, None] = {}
        self._receipts: list[Receipt] = []
        self._has_work, self._is_urgent = asyncio.Event(), asyncio.Event()
        self._thread = ThreadPoolExecutor(1, "store")
        self._in_progress: tuple[asyncio.Future[None], list[Receipt]] | None = None

        # What the last run left undelivered goes out first, numbered so that its delivery clears its rows.
        left = store.undelivered()
        session.published = left[-1][0] if left else 0
        for _, topic, payload, retain in left:
            if topic != status_topic(config):  # an old "online" would invite the feed too soon
                session.publish(topic, payload, retain)
        self._stored_through = self._left_through = session.published

    def note(self, lane: Lane | None, receipt: Receipt | None = None) -> None:
        """A lane has changed, or a message has been dealt with, or both."""
        if lane is not None:
            self._lanes[lane] = None
        if receipt is not None:
            self._receipts.append(receipt)
            if len(self._receipts) >= RECEIPTS:
                self._is_urgent.set()
        self._has_work.set()

    async def run(self) -> None:
        while True:
            await self._has_work.wait()
            with suppress(TimeoutError):
                async with asyncio.timeout(INTERVAL):
                    await self._is_urgent.wait()
            await self.commit()

    async def commit(self) -> None:
        await self._finish()
        self._has_work.clear()
        self._is_urgent.clear()
        delivered = self._session.delivered_through
        changes = Changes(
            [lane.changes() for lane in self._lanes],
            list(self._session.undelivered(after=self._stored_through)),
            delivered if delivered >= self._left_through else 0,
            {path: lines for lane in self._lanes for path, lines in self._recording(lane).items()},
        )
        self._in_progress = (asyncio.wrap_future(self._thread.submit(self._store.commit, changes)), self._receipts)
        self._lanes, self._receipts, self._stored_through = {}, [], self._session.published
        await self._finish()

    async def _finish(self) -> None:
        """A commit that has failed fails every later one too: they build on it."""
        if self._in_progress:
            written, receipts = self._in_progress
            await asyncio.shield(written)
            self._in_progress = None
            for receipt in receipts:
                self._feed.ack(receipt)

    def _recording(self, lane: Lane) -> dict[Path, bytes]:
        if not self._record or not lane.accepted:
            return {}
        days, lane.accepted = lane.accepted, {}
        start = b'{"symbol":%s,' % encode(lane.symbol)
        return {
            self._record / file_name(lane.symbol) / f"{date}.jsonl": b"".join(
                start + encode(m)[1:] + b"\n" for m in messages
            )
            for date, messages in days.items()
        }

    def close(self) -> None:
        self._thread.shutdown()
