"""The symbols that a service has, and which it admits."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial

from mtdg_stream.config import Config
from mtdg_stream.engine.machine import Engine
from mtdg_stream.errors import InputError
from mtdg_stream.messages import symbol_fault
from mtdg_stream.model.chosen import chosen_model
from mtdg_stream.service.counters import Counters
from mtdg_stream.service.seams import StoredSymbol
from mtdg_stream.service.worker import Worker


class Symbols(dict[str, Worker]):
    def __init__(
        self, config: Config, counters: Counters, clock: Callable[[], int], expected: Sequence[str] = ()
    ) -> None:
        """`expected` are the symbols that a source has asked for."""
        self._config, self.counters, self.clock = config, counters, clock
        self._owned = frozenset(config.serving.symbols)
        if unowned := [symbol for symbol in expected if not self.owns(symbol)]:
            raise InputError(
                f"feed: {unowned[0]} is not among this instance's symbols: add it there, or leave --symbol out"
            )
        #: The symbols that may not be served, with the reason and its remedy.
        self.stopped: dict[str, str] = {}
        #: Engines that have run over the history of symbols that may turn out to have no state.
        self.pasts: dict[str, Engine] = {}
        self._expected = (*config.serving.symbols, *expected)
        for symbol in self._expected:
            if fault := symbol_fault(symbol):
                raise InputError(f"symbols: {symbol!r}: {fault}")

    def owns(self, symbol: str) -> bool:
        return not self._owned or symbol in self._owned

    def _new(self, symbol: str) -> Worker:
        own, refuse = self._config.of(symbol), partial(self.counters.refuse, symbol)
        engine, waits = Engine(symbol, own.labelling, own.forecasting), own.serving.swap == "at-boundary"
        return Worker(engine, refuse, self.clock(), waits_for_fits=waits, records=bool(own.storage.record))

    def add(self, symbol: str) -> Worker:
        worker = self._new(symbol)
        if model := chosen_model(settings := worker.engine.settings, symbol):
            worker.adopt(model)
        elif settings.model_file or settings.refit == "never":
            self.counters.warn("model", symbol, "it has no model file, so it starts with the warm-up")
        if past := self.pasts.get(symbol):
            worker.start_from(past, resume_day=self.clock() < past.close)
        self[symbol] = worker
        return worker

    def restore(self, stored: StoredSymbol) -> None:
        """The stored model wins over a model file, unless that is to be kept for good."""
        if self.owns(stored.symbol):
            (worker := self._new(stored.symbol)).restore(stored)
            self[stored.symbol], engine = worker, worker.engine
            model = (
                chosen_model(engine.settings, engine.symbol)
                if engine.settings.refit == "never" or not engine.model
                else None
            )
            if model and (not engine.model or model.to_document() != engine.model.to_document()):
                worker.adopt(model)

    def stop(self, symbol: str, reason: str) -> None:
        self.stopped[symbol] = reason

    def add_expected(self, symbols: Iterable[str] | None = None) -> None:
        for symbol in self._expected if symbols is None else symbols:
            if symbol not in self and symbol not in self.stopped:
                self.add(symbol)

    def admit(self, symbol: str, messages: int) -> Worker | None:
        """A new symbol's worker. If it may have none, its messages are counted as refused."""
        if symbol in self.stopped:
            self.counters.refuse(symbol, "stopped", self.stopped[symbol], messages)
        elif fault := symbol_fault(symbol):
            self.counters.refuse(symbol, "bad_symbol", fault, messages)
        elif not self.owns(symbol):
            self.counters.refuse(symbol, "not_owned", "it is not among this instance's symbols", messages)
        elif len(self) + len(self.stopped) >= (most := self._config.serving.max_symbols):
            self.counters.refuse(symbol, "too_many_symbols", f"max_symbols is {most}", messages)
        else:
            try:
                return self.add(symbol)
            except InputError as error:
                self.stop(symbol, f"{error}; mend that, and restart")
                return self.admit(symbol, messages)
        return None
