"""All that the core knows of the world: where messages come from, where forecasts go, and what keeps the state."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import AbstractAsyncContextManager
from pathlib import Path
from typing import Literal, NamedTuple, Protocol, TypeVar

from msgspec import Struct

from mtdg_stream.messages import Message
from mtdg_stream.model.kinds import Day
from mtdg_stream.tasks import Watermark

T = TypeVar("T")
#: Given a symbol, its next messages (there may be none), and a receipt or None.
Take = Callable[[str, list[Message], object], None]


#: What an end knows to be wrong: a symbol or None, a kind of alarm, and what was seen.
Fault = tuple[str | None, str, str]


class End(Protocol):
    @property
    def is_online(self) -> bool: ...

    def faults(self) -> Iterable[Fault]: ...


class Source(End, Protocol):
    #: Whether `pause` holds the feed back. If not, what the service has no room for is lost and counted.
    can_pause: bool

    def open(self, take: Take) -> AbstractAsyncContextManager[object]:
        """Give each symbol's messages in order, for the length of the block."""

    def pause(self, paused: bool) -> None: ...

    def confirm(self, receipts: list[object]) -> None:
        """What came with these receipts is durable, and need not be given again. They come in their order."""

    async def catch_up(self) -> bool:
        """Give what had been sent before this call, as far as it has been confirmed. False if that is in doubt."""


class Publication(Struct, array_like=True, gc=False):
    """`lines` is JSON: forecasts, each with its line feed, or one model or status. Numbers rise by 1.
    Empty lines say that the symbol has none of that kind, so that an older one must not be left standing."""

    number: int
    kind: Literal["forecast", "model", "status"]
    symbol: str
    lines: bytes


class Sink(End, Protocol):
    #: The number up to which every publication has been delivered.
    delivered: Watermark

    def open(self) -> AbstractAsyncContextManager[object]:
        """Deliver for the length of the block, which fails if that becomes impossible."""

    def send(self, publication: Publication) -> None:
        """Never waits, and may be called before `open`. The core sends little beyond `delivered`."""


class Served(NamedTuple):
    """A model as it was published, and where it took effect."""

    first_event: int
    id: str
    date: str
    document: bytes


class Waiting(NamedTuple):
    """Messages that were confirmed to their source while they waited for a fit or for a sink."""

    number: int
    messages: list[Message]


class StoredSymbol(NamedTuple):
    """`days` are the window and the open day."""

    symbol: str
    engine: bytes
    worker: bytes
    days: list[Day]
    served: Served | None
    waiting: list[Waiting]


class SymbolChanges(NamedTuple):
    """`today` is the open day from its event `start`. A closed day with no states is to be dropped.
    `accepted` has the messages to record, by day.
    `waiting` adds to the stored backlog, and what is numbered up to `worked_off` can go."""

    symbol: str
    engine: bytes
    worker: bytes
    closed: Sequence[Day]
    today: Day
    start: int
    models: Sequence[Served]
    accepted: dict[str, list[Message]]
    waiting: Sequence[Waiting] = ()
    worked_off: int = 0
    rules: str = "{}"


class Changes(NamedTuple):
    """`undelivered` adds to the stored publications, and those up to `delivered` can go."""

    symbols: Sequence[SymbolChanges] = ()
    undelivered: Sequence[Publication] = ()
    delivered: int = 0


class Store(Protocol):
    """One thread at a time uses it."""

    #: Seconds for which a commit waits for company.
    interval: float

    def load(self, restore: Callable[[StoredSymbol], None], stop: Callable[[str, str], None]) -> None:
        """Hand over each symbol, or name it to `stop` with the reason if its labelling rules have changed.
        A ValueError or TypeError from `restore` means that the store is damaged."""

    def undelivered(self) -> Iterable[Publication]: ...

    def prepare(self, changes: Changes) -> Callable[[], None]:
        """Called on the event loop, at the moment of the changes. The result runs in a thread, and makes all of
        them durable or none."""


class Host(Protocol):
    """The service, to a Store whose symbols come and go while it runs."""

    @property
    def is_taking(self) -> bool: ...

    def take_over(
        self, stored: Iterable[StoredSymbol], expected: Iterable[str], stopped: Mapping[str, str]
    ) -> None: ...

    def let_go(self, symbols: Iterable[str]) -> None:
        """What they have not committed is dropped."""

    async def flush(self) -> None:
        """Commit now."""


class Notebook(Protocol):
    """Where a transport keeps the few values that must last as long as the state."""

    folder: Path

    def recall(self, key: str, kind: type[T]) -> T | None: ...

    def remember(self, key: str, value: object) -> None: ...
