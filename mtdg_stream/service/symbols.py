"""The symbols that a service has, and which it admits."""

from collections.abc import Callable, Sequence
from functools import partial

from mtdg_stream.config import Config
from mtdg_stream.engine.machine import Engine
from mtdg_stream.errors import InputError
from mtdg_stream.messages import symbol_fault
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
        for symbol in (*config.serving.symbols, *expected):
            if fault := symbol_fault(symbol):
                raise InputError(f"symbols: {symbol!r}: {fault}")
            self.add(symbol)

    def owns(self, symbol: str) -> bool:
        return not self._owned or symbol in self._owned

    def add(self, symbol: str) -> Worker:
        config, refuse = self._config, partial(self.counters.refuse, symbol)
        engine, waits = Engine(symbol, config.labelling, config.forecasting), config.serving.swap == "at-boundary"
        self[symbol] = Worker(engine, refuse, self.clock(), waits_for_fits=waits, records=bool(config.storage.record))
        return self[symbol]

    def restore(self, stored: StoredSymbol) -> None:
        if self.owns(stored.symbol):
            self.add(stored.symbol).restore(stored)

    def admit(self, symbol: str, messages: int) -> Worker | None:
        """A new symbol's worker. If it may have none, its messages are counted as refused."""
        if fault := symbol_fault(symbol):
            self.counters.refuse(symbol, "bad_symbol", fault, messages)
        elif not self.owns(symbol):
            self.counters.refuse(symbol, "not_owned", "it is not among this instance's symbols", messages)
        elif len(self) >= (most := self._config.serving.max_symbols):
            self.counters.refuse(symbol, "too_many_symbols", f"max_symbols is {most}", messages)
        else:
            return self.add(symbol)
        return None
