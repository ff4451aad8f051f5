"""The benchmark's rows through Mosquitto: the service, state store on, beside a bare echo relay on the same codec."""

import asyncio
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import uvloop
from harness import Mosquitto, Process, serve, simulated, until
from measure import Row

from mtdg_stream.config import DAY
from mtdg_stream.messages import Trade, encode
from mtdg_stream.transport.mqtt.link import Receipt
from mtdg_stream.transport.mqtt.session import Session

_PINGS, _TURNS, _REFITS, _ARRAY = 400, 8, 6, 500


class Driver:
    """Sends trades, each of which brings exactly one forecast, and counts what comes back."""

    def __init__(self, broker: Mosquitto) -> None:
        self.session = Session(broker.access, ["+/forecast/X", "mtdg/model/+"])
        self.forecasts = self.models = 0
        self._wanted, self._done = 0, asyncio.Event()
        self._trades = [m for m in simulated(1, 700_000)[0].messages() if isinstance(m, Trade)]
        self._sent: dict[str, int] = {}
        self._day = 0

    def receive(self, topic: str, payload: bytes, receipt: Receipt | None, _: bool) -> None:
        self.session.ack(receipt)
        if "/model/" in topic:
            self.models += 1
            return
        self.forecasts += payload.count(b'"ts"')
        if self.forecasts >= self._wanted:
            self._done.set()

    def payloads(self, prefix: str, count: int, array: int = 1) -> list[bytes]:
        start = self._sent.get(prefix, 0)
        trades, self._sent[prefix] = self._trades[start : start + count], start + count
        return [encode(trades[k] if array == 1 else trades[k : k + array]) for k in range(0, count, array)]

    async def round_trip(self, prefix: str, payloads: list[bytes], forecasts: int) -> float:
        self._wanted = self.forecasts + forecasts
        self._done.clear()
        started = time.perf_counter()
        for payload in payloads:
            self.session.publish(f"{prefix}/feed/X", payload)
        await self._done.wait()
        return time.perf_counter() - started

    async def pings(self, prefix: str, go_on: Callable[[int], bool]) -> list[float]:
        """One trade at a time, a millisecond apart."""
        times: list[float] = []
        while go_on(len(times)):
            await asyncio.sleep(0.001)
            times.append(await self.round_trip(prefix, self.payloads(prefix, 1), 1) * 1e3)
        return times

    async def rate(self, prefix: str, count: int, array: int = 1) -> float:
        return count / await self.round_trip(prefix, self.payloads(prefix, count, array), count)

    def close_others(self) -> None:
        """Give other symbols the first trade of a later day, so that each needs a refit."""
        self._day += 1
        for k in range(_REFITS):
            self.session.publish(
                f"mtdg/feed/OTHER{k}", encode(Trade(self._trades[0].ts + self._day * DAY, 1.0, side="buy"))
            )

    def fill_others(self) -> None:
        for k in range(_REFITS):
            day = [Trade(t.ts + self._day * DAY, t.price, t.size, t.side) for t in self._trades[1:1900]]
            self.session.publish(f"mtdg/feed/OTHER{k}", encode(day))

    async def prepare(self, services: list[Process]) -> None:
        """X gets a model, and a second day in which no fit is due. The others get a day."""
        yesterday = encode([Trade(t.ts - DAY, t.price, t.size, t.side) for t in self._trades[:1900]])
        self.fill_others()
        for prefix in ("mtdg", "batch"):
            self.session.publish(f"{prefix}/feed/X", yesterday)
            self.session.publish(f"{prefix}/feed/X", self.payloads(prefix, 1, 2)[0])
        await until(lambda: all("X: gmm" in service.log for service in services))
        await asyncio.sleep(2)


async def _measure(folder: Path) -> list[Row]:
    with ExitStack() as stack:
        broker = stack.enter_context(Mosquitto(folder))
        flags = ("--broker", broker.url, "--price-change", "trade-price", "--window", "1")
        relay = Process(
            [sys.executable, str(Path(__file__).with_name("baselines.py")), str(broker.port)], folder / "relay.log"
        )
        services = [serve(folder / "one", *flags), serve(folder / "batch", *flags, "--prefix", "batch", "--batch")]
        for process in (relay, *services):
            stack.enter_context(process)
        await until(lambda: all("online:" in process.log for process in (relay, *services)))
        driver = Driver(broker)
        async with driver.session.open(driver.receive):
            await driver.prepare(services)
            echo, calm, refitting, rates = list[float](), list[float](), list[float](), []
            for _ in range(_TURNS):
                echo += await driver.pings("echo", lambda done: done < _PINGS)
                calm += await driver.pings("mtdg", lambda done: done < _PINGS)
                wanted = driver.models + _REFITS
                driver.close_others()
                refitting += await driver.pings("mtdg", lambda _: driver.models < wanted)  # noqa: B023
                driver.fill_others()
                await asyncio.sleep(2)  # their forecasts must be out of the way
            for _ in range(3):
                rates.append(
                    [
                        await driver.rate("echo", 10_000),
                        await driver.rate("mtdg", 10_000),
                        await driver.rate("batch", 200_000, _ARRAY),
                    ]
                )

    median, echo_median = float(np.median(calm)), float(np.median(echo))
    busy, quiet = float(np.percentile(refitting, 99)), float(np.percentile(calm, 99))
    relayed, single, batched = np.median(rates, axis=0).tolist()
    return [
        Row("feed to subscriber, median", "ms", median, echo_median, "echo relay", median / echo_median, at_most=1.25),
        Row("its 99th percentile during refits", "ms", busy, quiet, "no refits", busy / quiet, at_most=2),
        Row("messages, one per payload", "/s", single, relayed, "echo relay", single / relayed, at_least=0.7),
        Row(
            "messages, arrays in and batch = true", "/s", batched, relayed, "echo relay", batched / relayed, at_least=15
        ),
    ]


def transport(folder: Path) -> Iterator[Row]:
    yield from uvloop.run(_measure(folder))
