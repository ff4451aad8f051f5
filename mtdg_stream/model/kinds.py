"""The model seam. A model is the module of its name in this package, and that module's `KIND` declares it."""

from collections.abc import Callable, Mapping, Sequence
from importlib import import_module
from typing import NamedTuple

import numpy as np
from numba import from_dtype
from numba.extending import overload

from mtdg_stream.config import Timing
from mtdg_stream.jit import Record
from mtdg_stream.model.kernels import Floats, States
from mtdg_stream.model.linear import Model

NOTE, SLOTS = 120, 2
RING = 1024  # states that the step keeps: a power of two above the largest order


class Sample(NamedTuple):
    """What an estimator is given. `pairs` counts the pairs of states up to `order` apart."""

    days: list[States]
    pairs: Floats
    order: int
    symmetric: bool
    #: The lags to fit, if not all.
    lags: tuple[int, ...] = ()

    @property
    def rows(self) -> list[int]:
        """The places in A of the lags to fit."""
        return [lag - 1 for lag in self.lags] or list(range(self.order))


class Estimate(NamedTuple):
    model: Model
    parameter_count: int
    status: str
    named: Mapping[str, float] = {}
    standard_errors: Mapping[str, float] = {}


class Day(NamedTuple):
    """One byte per settled event, and for the first events the inputs of the model's Corrector, if it has one."""

    date: str
    states: bytes
    inputs: bytes = b""


class Corrector(NamedTuple):
    """Corrects the linear forecast from more than the states. It remembers what it needs in one record of the
    type `memory`, whose field `settled` holds the inputs to keep for the event that was last settled."""

    memory: np.dtype[np.void]
    #: Compiled functions, by the names of the hooks below.
    hooks: Mapping[str, Callable[..., object]]
    #: Adds weights to a linear model, from the days that it was fitted on.
    train: Callable[[Model, Sequence[Day]], Model]
    #: Puts a model's weights, or the first ones, into the memory. Raises FitError if they do not fit.
    load: Callable[[np.ndarray, Model | None, Timing], None]
    #: What its user should be told about the feed so far.
    remark: Callable[[np.ndarray], str | None]


class Kind(NamedTuple):
    estimate: Callable[[Sample], Estimate]
    has_order: bool = True
    #: Such a model can also leave some out.
    counts_all_lags: bool = True
    corrector: Corrector | None = None
    #: The module whose CORRECTOR takes its place under `lead` or `within`.
    timed: str | None = None


_correctors: dict[object, Corrector] = {}


def kind_of(name: str) -> Kind:
    kind: Kind = import_module(f"{__package__}.{name.replace('-', '_')}").KIND
    return kind


def corrector_of(name: str, timing: Timing) -> Corrector | None:
    kind = kind_of(name)
    corrector = import_module(f"{__package__}.{kind.timed}").CORRECTOR if kind.timed and any(timing) else kind.corrector
    if corrector:
        _correctors[from_dtype(corrector.memory)] = corrector
    return corrector


# The compiled step calls these hooks. The memory's type picks the Corrector's own when the step is compiled, so
# the choice costs nothing. The bodies here are what a linear model does.

NO_MEMORY = np.dtype([("settled", "f4", 0), ("unused", "f4")])


def take_quote(memory: Record, s: Record, bid: int, ask: int, bid_size: float, ask_size: float) -> bool:
    """Whether the forecast may have changed. `s` is the engine's record, to be read only."""
    return False


def take_fill(memory: Record, s: Record, size: float, opens: bool) -> bool:
    """Likewise."""
    return False


def settle(memory: Record, state: int) -> None:
    """The open event has ended in `state`."""


def correct(memory: Record, s: Record, linear: tuple[float, ...], state: int) -> tuple[float, ...]:
    """The forecast, from the linear one. `state` is the open event's."""
    return linear


def close(memory: Record, forget_prices: bool) -> None:
    """The day has ended."""


# These are called only under `lead` or `within`. `row` is a record of engine/timing.py, with room for NOTE bytes.


def note(memory: Record, row: Record) -> None:
    """Keep in `row.note` what it takes to learn from the standing forecast."""


def meet(memory: Record, row: Record, n: int) -> None:
    """Event `n` has opened, and is scored against that row's forecast."""


def look_within(memory: Record, probs: Record) -> None:
    """For each duration, write p_trade, p_up and p_down, and then the frequencies of a trade and of either move."""


def learn_within(memory: Record, row: Record) -> None:
    """That row's outcomes are known."""


def keep_within(memory: Record, row: Record, slot: int, n: int) -> None:
    """Put that row among what is kept for event `n`, which has just been settled."""


def _dispatch(hook: Callable[..., object]) -> None:
    def choose(memory: object, *_: object) -> object:
        chosen = _correctors[memory].hooks.get(hook.__name__, hook) if memory in _correctors else hook
        return getattr(chosen, "py_func", chosen)

    overload(hook, strict=False, jit_options={"_nrt": False, "forceinline": True, "error_model": "numpy"})(choose)


for _hook in (take_quote, take_fill, settle, correct, close, note, meet, look_within, learn_within, keep_within):
    _dispatch(_hook)
