"""Feeds that the service fetches for itself: Binance's WebSocket streams, and standard input."""

import asyncio
import logging
import os
import re
import threading
import time
from collections.abc import Callable, Coroutine
from concurrent.futures import CancelledError
from contextlib import suppress
from functools import partial
from typing import Any

import msgspec
from websockets.asyncio.client import connect
from websockets.exceptions import WebSocketException

from mtdg_stream.config import Config, nanoseconds, seconds
from mtdg_stream.errors import InputError
from mtdg_stream.feeds.binance_stream import Sequencer
from mtdg_stream.service import payloads
from mtdg_stream.service.backoff import backoff
from mtdg_stream.service.hub import Hub

log = logging.getLogger(__name__)

Source = Callable[[Hub], Coroutine[Any, Any, None]]
_RELEASE_SECONDS = 0.005
_MOST_SYMBOLS = 100  # on one connection, which keeps its URL short and its streams within Binance's limit


def sources_of(config: Config) -> list[Source]:
    """Each runs for as long as its feed lasts."""
    sources: list[Source] = []
    taken: set[str] = set()
    for feed in dict.fromkeys(config.feeds):
        if feed == "-":
            sources.append(_standard_input)
            continue
        if not (found := re.fullmatch(r"(binance|binance-futures):(\w+(?:, ?\w+)*)", feed)):
            raise InputError(f"feed: {feed!r} is not -, binance:BTCUSDT,ETHUSDT or binance-futures:BTCUSDT")
        symbols = list(dict.fromkeys(re.findall(r"\w+", found[2].lower())))
        if twice := [symbol for symbol in symbols if symbol in taken]:
            raise InputError(
                f"feed: {twice[0].upper()} comes twice; spot and futures need an instance and a prefix each"
            )
        taken.update(symbols)
        for start in range(0, len(symbols), _MOST_SYMBOLS):
            sources.append(partial(_binance, _urls(config, found[1], symbols[start : start + _MOST_SYMBOLS])))
    return sources


def _urls(config: Config, market: str, symbols: list[str]) -> list[str]:
    if market == "binance":
        base, routes = config.binance_url, {"": ["trade", "bookTicker"]}
    else:
        base, routes = config.binance_futures_url, {"/market": ["aggTrade"], "/public": ["bookTicker"]}
    if not re.match(r"wss?://\S+$", base):
        raise InputError(f"{base!r} is not a WebSocket address such as wss://stream.binance.com:9443")
    streams = {
        route: "/".join(f"{symbol}@{kind}" for symbol in symbols for kind in kinds) for route, kinds in routes.items()
    }
    return [f"{base.rstrip('/')}{route}/stream?streams={names}" for route, names in streams.items()]


async def _binance(urls: list[str], hub: Hub) -> None:
    sequencer = Sequencer(nanoseconds(hub.config.hold), hub.tally.feed_skips)
    async with asyncio.TaskGroup() as group:
        for url in urls:
            group.create_task(_listen(url, sequencer, hub))
        while True:
            await asyncio.sleep(_RELEASE_SECONDS)
            for symbol, message in sequencer.release(time.monotonic_ns()):
                hub.take(symbol, [message], 0, can_wait=False)


async def _listen(url: str, sequencer: Sequencer, hub: Hub) -> None:
    """The library echoes Binance's pings. An open socket proves nothing, so silence ends a connection too."""
    name, watchdog, failures = url.partition("?")[0], seconds(hub.config.watchdog), 0
    while True:
        started = time.monotonic()
        try:
            async with connect(
                url, ping_interval=None, close_timeout=1, proxy=None if url.startswith("ws:") else True
            ) as stream:
                log.info("connected to %s", name)
                while True:
                    async with asyncio.timeout(watchdog):
                        payload = await stream.recv()
                    try:
                        sequencer.push(time.monotonic_ns(), payload)
                    except InputError as error:
                        hub.tally.refuse(name, "invalid", str(error))
        except (WebSocketException, OSError) as error:
            cause = str(error) or f"silent for {watchdog:g} s; if that persists, check the symbols"
        hub.tally.counts["feed_reconnects"] += 1
        hub.tally.warn("feed", name, f"lost the stream ({cause}); whatever it sends until it is back is lost")
        failures = failures + 1 if time.monotonic() - started < 30 else 0
        await asyncio.sleep(backoff(failures))


class _Named(msgspec.Struct):
    symbol: str | None = None


async def _standard_input(hub: Hub) -> None:
    loop, chunks = asyncio.get_running_loop(), asyncio.Queue[bytes](1)

    def pump() -> None:  # a daemon thread, because nothing can interrupt a read of a terminal or a file
        with suppress(RuntimeError, CancelledError):
            chunk = b"start"
            while chunk:
                try:
                    chunk = os.read(0, 1 << 16)
                except OSError:
                    chunk = b""
                asyncio.run_coroutine_threadsafe(chunks.put(chunk), loop).result()

    threading.Thread(target=pump, daemon=True).start()
    rest = b""
    while chunk := await chunks.get():
        *lines, rest = (rest + chunk).split(b"\n")
        rest = rest[: payloads.MAX_PAYLOAD + 1]  # enough to be refused
        for line in lines:
            _take_line(line, hub)
        await hub.room()
    _take_line(rest, hub)


def _take_line(line: bytes, hub: Hub) -> None:
    line = line.removeprefix(b"\xef\xbb\xbf")
    if not line.strip():
        return
    refuse = partial(hub.tally.refuse, "standard input")
    if not (messages := payloads.decode(line, refuse)):
        return
    names = set[str | None]()
    with suppress(msgspec.MsgspecError):
        named = msgspec.json.decode(line, type=_Named | list[_Named])
        names = {one.symbol for one in (named if isinstance(named, list) else [named])}
    if names <= {None} and len(hub.config.symbols) == 1:
        names = {hub.config.symbols[0]}
    if len(names) == 1 and (symbol := names.pop()) is not None:
        hub.take(symbol, messages, len(line), can_wait=True)
    else:
        hub.tally.refuse(
            "standard input", "bad_symbol", 'a line needs one "symbol", or the service one --symbol', len(messages)
        )
