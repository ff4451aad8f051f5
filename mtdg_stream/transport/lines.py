"""`--out` as a Sink: one forecast a line, to standard output or to the end of a file."""

import asyncio
import os
import queue
import stat
import threading
from collections.abc import AsyncIterator
from contextlib import ExitStack, asynccontextmanager, suppress
from pathlib import Path

from mtdg_stream.errors import InputError, MtdgError
from mtdg_stream.service.seams import Fault, Publication
from mtdg_stream.tasks import Watermark, background


class LinesSink:
    def __init__(self, target: str) -> None:
        self._target, self.delivered, self.is_online = target, Watermark(), False
        self._queue: queue.SimpleQueue[Publication | None] = queue.SimpleQueue()
        self._failure: asyncio.Queue[OSError] = asyncio.Queue()

    @asynccontextmanager
    async def open(self) -> AsyncIterator[None]:
        try:
            descriptor = os.dup(1) if self._target == "-" else _append_to(Path(self._target).expanduser())
        except OSError as error:
            raise InputError(f"--out: {self._target}: {error.strerror}") from None
        # A daemon thread, because nothing can interrupt a write to a pipe that is not read.
        threading.Thread(target=self._write, args=[descriptor, asyncio.get_running_loop()], daemon=True).start()
        self.is_online = True
        try:
            async with background(self._watch()):
                yield
        finally:
            self._queue.put(None)

    def send(self, publication: Publication) -> None:
        self._queue.put(publication)

    def faults(self) -> list[Fault]:
        return []

    async def _watch(self) -> None:
        error, self.is_online = await self._failure.get(), False
        if isinstance(error, BrokenPipeError):  # the reader has had enough, which is no fault
            raise error
        raise MtdgError(
            f"cannot write to {'standard output' if self._target == '-' else self._target}: {error.strerror}"
        )

    def _write(self, descriptor: int, loop: asyncio.AbstractEventLoop) -> None:
        with suppress(RuntimeError), ExitStack() as stack:  # the loop may have closed
            stack.callback(os.close, descriptor)
            is_file = self._target != "-" and stat.S_ISREG(os.fstat(descriptor).st_mode)
            try:
                while first := self._queue.get():
                    batch = [first, *(self._queue.get() for _ in range(self._queue.qsize()))]
                    text = memoryview(b"".join(one.lines for one in batch if one and one.kind == "forecast"))
                    if text:
                        while text := text[os.write(descriptor, text) :]:
                            pass
                        if is_file:  # the store is about to forget them
                            os.fsync(descriptor)
                    if not (last := batch[-1]):
                        break
                    loop.call_soon_threadsafe(self.delivered.rise, last.number)
            except OSError as error:
                loop.call_soon_threadsafe(self._failure.put_nowait, error)


def _append_to(path: Path) -> int:
    """A crash may have cut the last line short. It is ended, so that the next one stays whole."""
    descriptor = os.open(path, os.O_WRONLY | os.O_APPEND | os.O_CREAT | getattr(os, "O_BINARY", 0), 0o666)
    if path.is_file() and (size := path.stat().st_size):
        with path.open("rb") as file:
            file.seek(size - 1)
            os.write(descriptor, b"" if file.read(1) == b"\n" else b"\n")
    return descriptor
