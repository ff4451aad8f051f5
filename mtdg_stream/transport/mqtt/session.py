"""An MQTT session that outlives its connections, in whichever version of the protocol the broker speaks."""

import asyncio
import logging
import math
import secrets
import time
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import AsyncExitStack, asynccontextmanager, suppress

from mtdg_stream.errors import MtdgError
from mtdg_stream.tasks import backoff
from mtdg_stream.transport.mqtt.access import Access
from mtdg_stream.transport.mqtt.link import Hello, Link, OnMessage, OtherVersion, Receipt, TakenOver, Terms
from mtdg_stream.transport.mqtt.link5 import Link5
from mtdg_stream.transport.mqtt.link311 import Link311
from mtdg_stream.transport.mqtt.sending import Report, Sending

log = logging.getLogger(__name__)

_FILTERS = 8  # in one request: AWS IoT takes no more
#: Not every broker says that a session was taken over. It shows as this many connections in a row that end soon.
_QUICK_ENDS, _QUICK_SECONDS = 3, 3
RETRY_SECONDS = 3


def new_client_id() -> str:
    """3.1.1 guarantees only 23 letters and digits. This leaves room for one more."""
    return "mtdg" + secrets.token_hex(9)


def _log(_: str, topic: str, text: str) -> None:
    log.warning("%s: %s", topic, text)


class Session(Sending):
    def __init__(
        self,
        access: Access,
        filters: Sequence[str] = (),
        *,
        client_id: str | None = None,
        persistent: bool = False,
        will: tuple[str, bytes] | None = None,
        optional_filters: Sequence[str] = (),
        stale_filters: Sequence[str] = (),
        on_connect: Callable[[Terms], None] = lambda _: None,
        report: Report = _log,
        lost: "set[Session] | None" = None,
    ) -> None:
        """The broker keeps a `persistent` session, and queues for it, between connections. Sessions that
        share `lost`, the set of those that are cut off, log an outage once."""
        super().__init__(report)
        self.access, self._filters, self._stale_filters = access, filters, stale_filters
        self._optional_filters, self.taken_over_at = optional_filters, -math.inf
        self._hello = Hello(client_id or new_client_id(), persistent, will)
        self._on_connect, self._lost = on_connect, set() if lost is None else lost
        self.connected, self.connections = asyncio.Event(), 0
        #: The version in use, and the filters that the broker denies.
        self.version, self.denied_filters = "", list[str]()
        self._is_reading = True

    @asynccontextmanager
    async def open(self, receive: OnMessage = lambda *_: None) -> AsyncIterator["Session"]:
        """Connect, or raise MtdgError. After that, a lost connection is made again for as long as it takes."""
        task, first = asyncio.create_task(self._stay_connected(receive)), asyncio.create_task(self.connected.wait())
        try:
            await asyncio.wait([first, task], return_when=asyncio.FIRST_COMPLETED)
            if task.done():
                task.result()
            yield self
        finally:
            first.cancel()
            while not task.done():  # in Python 3.11 wait_for can swallow a cancellation
                task.cancel()
                await asyncio.wait([task], timeout=2)

    async def _stay_connected(self, receive: OnMessage) -> None:
        failures, quick_ends, clock, earlier = 0, 0, asyncio.get_running_loop().time, self.connections
        while True:
            since = None
            try:
                async with AsyncExitStack() as stack:
                    link, terms = await self._connect(stack, receive)
                    since = clock()
                    await self._serve(link, terms)
            except OSError as error:
                cause = str(error) or "it does not answer"
                if self.connections == earlier:
                    raise MtdgError(f"cannot connect to the broker at {self.access}: {cause}") from None
                is_taken = isinstance(error, TakenOver)
            finally:
                is_suspect = self.detach()
                self.connected.clear()
            if since is not None:  # one that ends at once must not restart the backoff
                failures, quick_ends = 0, quick_ends + 1 if clock() - since < _QUICK_SECONDS and not is_suspect else 0
            if is_taken or (since is not None and quick_ends >= _QUICK_ENDS):
                text = f"another client {'has taken' if is_taken else 'seems to keep taking'} this session over"
                self.taken_over_at = time.monotonic()
                self._report("sessions_taken_over", self._hello.client_id, text)
            elif not self._lost:
                log.warning("lost the broker at %s (%s); trying again", self.access, cause)
            self._lost.add(self)
            await asyncio.sleep(backoff(max(failures, quick_ends)))
            failures += 1

    async def _connect(self, stack: AsyncExitStack, receive: OnMessage) -> tuple[Link, Terms]:
        """MQTT 5 first, unless 3.1.1 is what worked last. A client that has failed once can keep failing, so each
        attempt gets its own."""
        link: Link
        worked, self.version = self.version, ""
        if (self.access.version or worked) != "3.1.1":
            try:
                link = Link5(self.access, receive, self.on_answer)
                terms, self.version = await stack.enter_async_context(link.connect(self._hello)), "5"
                return link, terms
            except OtherVersion:
                if self.access.version or worked:  # a broker that is shutting down hangs up too
                    raise
        link = Link311(self.access, receive, self.on_answer)
        terms, self.version = await stack.enter_async_context(link.connect(self._hello)), "3.1.1"
        return link, terms

    async def _serve(self, link: Link, terms: Terms) -> None:
        self.denied_filters = await self._subscribe(link, self._filters)
        for name in self.denied_filters:
            self._report("subscriptions_denied", name, "the broker denied the subscription")
        for name in (
            await self._subscribe(link, self._optional_filters)
            if not self.connections or not terms.session_present
            else ()
        ):
            log.info("the broker denies %s, so whatever comes there goes unseen", name)
        for start in range(0, len(self._stale_filters), _FILTERS):  # only now, or a message could fall between
            await link.unsubscribe(self._stale_filters[start : start + _FILTERS])
        self.connections += 1
        self.connected.set()
        self.attach(link, terms)
        link.set_reading(self._is_reading)
        self._on_connect(terms)
        if self._lost == {self}:
            log.info("connected to %s again", self.access)
        self._lost.discard(self)
        while not (await asyncio.wait([link.ended], timeout=RETRY_SECONDS))[0]:
            self.try_denied_again()
            if self._is_reading:
                self.denied_filters = await self._subscribe(link, self.denied_filters)
        raise link.ended.result()

    async def _subscribe(self, link: Link, filters: Sequence[str]) -> list[str]:
        """Returns those that were denied."""
        grants: list[bool] = []
        for start in range(0, len(filters), _FILTERS):
            grants += await link.subscribe(filters[start : start + _FILTERS])
        return [name for name, is_granted in zip(filters, grants, strict=False) if not is_granted]

    async def subscribe_again(self) -> None:
        """Brings the retained messages once more. May raise OSError."""
        if self._link:
            await self._subscribe(self._link, self._filters)

    async def round_trip(self) -> bool:
        """Whether the broker has answered, and so has sent all that it had for this session."""
        if link := self._link:
            with suppress(OSError):
                await link.unsubscribe(["ping"])
                return True
        return False

    async def glance(self, topics: Sequence[str]) -> bool:
        """Bring what is retained on these topics. Returns whether the broker has answered, and allowed it."""
        if link := self._link:
            with suppress(OSError):
                denied = await self._subscribe(link, topics)
                for start in range(0, len(topics), _FILTERS):
                    await link.unsubscribe(topics[start : start + _FILTERS])
                return not denied
        return False

    def ack(self, receipt: Receipt | None) -> None:
        """In the order of arrival. One from an earlier connection is void: the broker sends that message again."""
        if receipt:
            receipt[0].ack(receipt[1])

    def set_reading(self, reading: bool) -> None:
        """Stop reading the socket, which holds the broker back, or go on."""
        self._is_reading = reading
        if self._link:
            self._link.set_reading(reading)
