"""Databento's live MBP-1 as a Source, through its own client. The records are read by the file reader's code.

After a break, an intraday replay starts from the oldest of the books' last times. What a book has already had is told
by that time, and by how many of its records have had it.
"""

import asyncio
import logging
import os
import re
import time
from collections import defaultdict
from collections.abc import Mapping
from contextlib import AbstractAsyncContextManager, suppress
from typing import Any, NoReturn

import databento_dbn as dbn
from msgspec.structs import replace

from mtdg_stream.config import SECOND, Feeds, parse_address
from mtdg_stream.errors import InputError
from mtdg_stream.messages import Message
from mtdg_stream.service.counters import Counters
from mtdg_stream.service.seams import Take
from mtdg_stream.tapes.arrays import checked, complete
from mtdg_stream.tapes.best import Book
from mtdg_stream.tapes.files import Notes
from mtdg_stream.tapes.vendors.databento import of_records
from mtdg_stream.tasks import background
from mtdg_stream.venues.connection import Gate, VenueSource

try:
    import databento
except ImportError:
    raise InputError('databento: needs the databento extra: in the checkout, run pip install ".[databento]"') from None

log = logging.getLogger(__name__)

_BATCH_SECONDS, _MOST_BATCHED = 0.005, 50_000
_REPLAYED = 23 * 3600 * SECOND  # the gateway keeps 24 hours


class DatabentoSource(VenueSource):
    def __init__(
        self, dataset: str, address: str, names: Mapping[str, str], settings: Feeds, counters: Counters, gate: Gate
    ) -> None:
        if not (key := os.environ.get("DATABENTO_API_KEY", "").strip()):
            raise InputError("databento: set DATABENTO_API_KEY")
        # One gateway's records come in order, and need no hold.
        super().__init__(names, replace(settings, hold=0), counters, gate)
        self._dataset, self._key, self.urls = dataset, key, [f"databento:{dataset}"]
        place = parse_address(address.rpartition("//")[2], "databento_url") if address else ()
        self._gateway: dict[str, Any] = dict(zip(("gateway", "port"), place, strict=False))
        self._last: dict[tuple[int, int], tuple[int, int]] = {}  # by instrument and publisher
        self._repeats: dict[tuple[int, int], int] = {}
        self._first = 0  # the time from which a book that has had no record is owed them
        self._instruments: dict[str, str] = {}
        self._batch: list[bytes] = []
        self._books, self._notes = defaultdict[str, Book](Book), Notes()

    def open(self, take: Take) -> AbstractAsyncContextManager[None]:
        async def both() -> None:
            async with super(DatabentoSource, self).open(take):
                await self._read_batches()

        return background(both())

    def _subscribe(self, client: Any) -> None:
        start = min((ts for ts, _ in self._last.values()), default=self._first) or None
        start = start and max(start, max((ts for ts, _ in self._last.values()), default=start) - _REPLAYED)
        for kind in ("raw_symbol", "continuous"):
            if symbols := [s for s in self.names if bool(re.search(r"\.[cnv]\.\d+$", s)) == (kind == "continuous")]:
                client.subscribe(self._dataset, "mbp-1", symbols, kind, start)

    async def listen(self, url: str, name: str) -> NoReturn:
        await self.gate.wait()
        heartbeat = max(int(self.watchdog / 3), 5)
        client = databento.Live(self._key, heartbeat_interval_s=heartbeat, slow_reader_behavior="warn", **self._gateway)
        self._repeats, is_rejected = {book: count for book, (_, count) in self._last.items()}, False
        try:
            await asyncio.to_thread(self._subscribe, client)
            log.info("connected to %s", name)
            records = aiter(client)
            while True:
                async with asyncio.timeout(self.watchdog):
                    record = await anext(records)
                self.is_up(url)
                if isinstance(record, dbn.MBP1Msg):
                    self._take(record)
                    if self.rejections and not is_rejected:
                        self.rejections.clear()
                    while len(self._batch) > _MOST_BATCHED:
                        await asyncio.sleep(_BATCH_SECONDS)
                elif isinstance(record, dbn.SymbolMappingMsg):
                    self._instruments[str(record.instrument_id)] = record.stype_in_symbol
                    self._first = self._first or record.ts_event
                elif isinstance(record, dbn.ErrorMsg):
                    self.reject(url, record.err.replace(self._key, "..."))
                    is_rejected = True
        except StopAsyncIteration:
            raise ConnectionError("the gateway hung up") from None
        except (databento.BentoError, ValueError) as error:
            cause = str(error).replace(self._key, "...")
            if re.search("auth|key|licen[cs]e", cause, re.I) and not re.search("timed out|lost", cause):
                self.reject(url, cause)
            raise ConnectionError(cause) from None
        finally:
            with suppress(ValueError):
                client.terminate()

    def _take(self, record: dbn.MBP1Msg) -> None:
        book, ts = (record.instrument_id, record.publisher_id), record.ts_event
        last, count = self._last.get(book, (0, 0))
        if book in self._repeats:
            if ts < last or (ts == last and self._repeats[book]):
                self._repeats[book] -= ts == last
                return
            del self._repeats[book]
        self._last[book] = (last, count) if ts < last else (ts, count * (ts == last) + 1)
        self._batch.append(bytes(record))

    async def _read_batches(self) -> None:
        while True:
            await asyncio.sleep(_BATCH_SECONDS)
            batch, self._batch = self._batch, []
            try:
                found = await asyncio.to_thread(self._messages, b"".join(batch)) if batch else []
            except InputError as error:
                self.counters.refuse(None, "invalid", f"{self.urls[0]}: {error}", len(batch))
                continue
            self.counters.feed_skips.update(self._notes.skipped)
            self._notes.skipped.clear()
            for instrument, messages in found:
                if symbol := self._instruments.get(instrument):
                    for message in messages:
                        self.reorder.add(time.monotonic_ns(), symbol, message)
                else:
                    self.counters.refuse(
                        None, "invalid", f"{self.urls[0]}: no symbol is mapped to {instrument}", len(messages)
                    )

    def _messages(self, records: bytes) -> list[tuple[str, list[Message]]]:
        groups = (
            group
            for frame in of_records(records, self._notes)
            for group in frame.partition_by("symbol", as_dict=True).items()
        )
        return [(key, complete(checked(rows, self._notes), self._books[key], {}).messages()) for (key,), rows in groups]
