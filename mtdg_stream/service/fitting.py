"""Fits in processes of their own: off the event loop, at low priority, and killed when overdue."""

import asyncio
import multiprocessing
import os
import threading
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess

from mtdg_stream.config import DEFAULT_RULE, Forecasting, ModelName
from mtdg_stream.engine.window import FitJob, refit
from mtdg_stream.errors import FitError
from mtdg_stream.model.kinds import Day
from mtdg_stream.model.linear import Model
from mtdg_stream.signals import children_ignore_ctrl_c

Fit = Callable[[FitJob], Model]
_STARTUP_SECONDS = 300  # a first start compiles


class ProcessDied(FitError):
    """Says nothing about the data, so the fit is worth another try."""


def _work(pipe: Connection, fit: Fit, model: ModelName, niceness: int) -> None:
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    with suppress(FitError):
        refit(FitJob((Day("warm-up", bytes(range(4)) * 8),), Forecasting(model=model, order=2), DEFAULT_RULE))
    if hasattr(os, "nice"):
        os.nice(niceness)
    with suppress(EOFError, ConnectionError):
        pipe.send(None)
        while True:
            job = pipe.recv()
            try:
                result: Model | str = fit(job)
            except Exception as error:
                result = str(error) if isinstance(error, FitError) else repr(error)
            pipe.send(result)


def _exit_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(0)


class FitProcess:
    """One process, made again after each fit that it does not survive."""

    def __init__(self, fit: Fit, model: ModelName, timeout: float, niceness: int) -> None:
        self._arguments, self._timeout = (fit, model, niceness), timeout
        self._process: BaseProcess | None = None
        self._is_ready = False

    def start(self) -> None:
        context = multiprocessing.get_context("spawn")
        self._pipe, theirs = context.Pipe()
        process = context.Process(target=_work, args=(theirs, *self._arguments), daemon=True)
        with children_ignore_ctrl_c():
            process.start()
        self._process, self._is_ready = process, False
        theirs.close()

    def close(self) -> None:
        if self._process:
            self._process.kill()
            self._process.join()
            self._process = None

    async def fit(self, job: FitJob) -> Model:
        def exchange(pipe: Connection) -> object:
            pipe.send(job)
            return pipe.recv()

        try:
            if self._process is None or not self._process.is_alive():
                self.start()
            if not self._is_ready:
                await asyncio.wait_for(asyncio.to_thread(self._pipe.recv), _STARTUP_SECONDS)
                self._is_ready = True
            result = await asyncio.wait_for(asyncio.to_thread(exchange, self._pipe), self._timeout)
        except (EOFError, OSError) as error:
            self.close()
            if isinstance(error, TimeoutError):
                raise FitError(f"it took more than {self._timeout:g} s, which is fit_timeout") from None
            raise ProcessDied("its process died, perhaps for want of memory") from None
        if not isinstance(result, Model):
            raise FitError(result if isinstance(result, str) else "it returned no model")
        return result
