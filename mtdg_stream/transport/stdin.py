"""Standard input as a Source: JSON lines."""

import asyncio
import codecs
import os
import threading
from collections.abc import Sequence
from concurrent.futures import CancelledError
from contextlib import AbstractAsyncContextManager, suppress
from functools import partial

import msgspec

from mtdg_stream.service.counters import Counters
from mtdg_stream.service.seams import Fault, Take
from mtdg_stream.tasks import background
from mtdg_stream.transport import payloads

_PUMP_SECONDS = 0.2  # in which the reading thread would have passed on what was waiting


class _Named(msgspec.Struct):
    symbol: str | None = None


class StdinSource:
    can_pause = is_online = True

    def __init__(self, symbols: Sequence[str], counters: Counters) -> None:
        self._only_symbol = symbols[0] if len(symbols) == 1 else None
        self._refuse = partial(counters.refuse, None)
        self._chunks, self._may_read, self.ended = asyncio.Queue[bytes](1), asyncio.Event(), asyncio.Event()
        self._may_read.set()

    def open(self, take: Take) -> AbstractAsyncContextManager[None]:
        # A daemon thread, because nothing can interrupt a read of a terminal or a file.
        threading.Thread(target=self._pump, args=[asyncio.get_running_loop()], daemon=True).start()
        return background(self._read(take))

    def pause(self, paused: bool) -> None:
        self._may_read.clear() if paused else self._may_read.set()

    def confirm(self, receipts: list[object]) -> None:
        """It gives none."""

    def faults(self) -> list[Fault]:
        return []

    async def catch_up(self) -> bool:
        await asyncio.sleep(0 if self.ended.is_set() else _PUMP_SECONDS)
        return True

    def _pump(self, loop: asyncio.AbstractEventLoop) -> None:
        with suppress(RuntimeError, CancelledError):
            chunk = b"start"
            while chunk:
                try:
                    chunk = os.read(0, 1 << 16)
                except OSError:
                    chunk = b""
                asyncio.run_coroutine_threadsafe(self._chunks.put(chunk), loop).result()

    async def _read(self, take: Take) -> None:
        rest = b""
        while chunk := await self._chunks.get():
            *lines, rest = (rest + chunk).split(b"\n")
            rest = rest[: payloads.MAX_PAYLOAD + 1]  # enough to be refused
            for line in lines:
                self._take_line(line, take)
            await self._may_read.wait()
        self._take_line(rest, take)
        self.ended.set()

    def _take_line(self, line: bytes, take: Take) -> None:
        line = line.removeprefix(codecs.BOM_UTF8)
        if not line.strip() or not (messages := payloads.decode(line, self._refuse)):
            return
        names = {self._only_symbol}
        with suppress(msgspec.MsgspecError):
            named = msgspec.json.decode(line, type=_Named | list[_Named])
            names = {one.symbol or self._only_symbol for one in (named if isinstance(named, list) else [named])}
        if len(names) == 1 and (symbol := names.pop()) is not None:
            take(symbol, messages, None)
        else:
            self._refuse("bad_symbol", 'a line needs one "symbol", or the service one --symbol', len(messages))
