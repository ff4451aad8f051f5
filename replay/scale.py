"""What the service and the replay cost as symbols, order, messages and tapes grow. All tapes are simulated."""

import argparse
import asyncio
import json
import os
import socket
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

import psutil
from bench_compute import ROUNDS, SLICE, pushing
from harness import MTDG, Listener, Mosquitto, Process, free_port, serve, simulated, until
from measure import race

from mtdg_stream import Quote, fit, paper_model
from mtdg_stream.config import DAY, Config, Forecasting, Labelling, Storage
from mtdg_stream.engine.machine import Engine
from mtdg_stream.messages import encode
from mtdg_stream.model.kinds import Day
from mtdg_stream.service.seams import Changes
from mtdg_stream.service.worker import Worker
from mtdg_stream.store.sqlite import SqliteStore
from mtdg_stream.transport.mqtt.access import Access
from mtdg_stream.transport.mqtt.session import Session
from mtdg_stream.transport.playing import payloads

Rows = Iterator[dict[str, Any]]
_EVENTS_A_DAY = 20_000
#: CONNECT, and SUBSCRIBE to everything, for a socket that will then never read.
_STALL = b"\x10\x0d\x00\x04MQTT\x04\x02\x00\x00\x00\x01s\x82\x06\x00\x01\x00\x01#\x00"


def megabytes(service: Process, with_workers: bool = True) -> int:
    parent = psutil.Process(service.child.pid)
    return int(sum(p.memory_info().rss for p in (parent, *(parent.children() if with_workers else ()))) >> 20)


def _stock_the_state(folder: Path, count: int) -> int:
    """Give each symbol ten days, the last still open. Returns a time on that day."""
    today = simulated(1, _EVENTS_A_DAY)[0]
    windows = [paper_model("aapl" if k % 2 else "msft").simulate(9 * _EVENTS_A_DAY, k) for k in range(20)]
    with closing(SqliteStore(Config(storage=Storage(state_dir=str(folder / "state"))))) as store:
        for k in range(count):
            states = windows[k % 20].reshape(9, -1)
            days = [Day(f"2023-12-{d + 11}", day.tobytes()) for d, day in enumerate(states)]
            list((engine := Engine(f"S{k}", Labelling(), Forecasting())).run(today))
            engine.give_up(engine.fit_job())  # the cold start's fits are not what is measured
            worker = Worker(engine, print, 0, waits_for_fits=False, records=False)
            store.commit(Changes([worker.changes()._replace(closed=days)]))
    return int(today.ts[-1])


async def _all_close_at_once(folder: Path, count: int) -> dict[str, Any]:
    today, started = _stock_the_state(folder, count), time.monotonic()
    room = os.environ | {"MTDG_MAX_SYMBOLS": str(count + 1)}  # and the probe
    with Mosquitto(folder) as broker, serve(folder, "--broker", broker.url, env=room) as service:
        listener = Listener(broker.access)
        async with listener.open() as session:
            await listener.online()
            start_seconds, started, waits, peak = time.monotonic() - started, time.monotonic(), list[float](), 0
            for k in range(count):
                session.publish(f"mtdg/feed/S{k}", encode(Quote(today + DAY, 1, 2)))
            while listener.count("swaps") + listener.count("fit_failures") < count:
                sent = time.monotonic()
                trade = {"type": "trade", "ts": today + len(waits), "price": 2, "bid": 1, "ask": 2}
                session.publish("mtdg/feed/PROBE", encode(trade))
                await until(lambda: any(f["symbol"] == "PROBE" and f["n"] > len(waits) for f in listener.forecasts))
                waits.append(time.monotonic() - sent)
                peak = max(peak, megabytes(service))
                listener.models.clear()
                listener.forecasts.clear()
                await asyncio.sleep(0.2)
            return {
                "symbols": count,
                "start_seconds": round(start_seconds, 1),
                "peak_mb_with_worker": peak,
                "refit_queue_seconds": round(time.monotonic() - started, 1),
                "fit_failures": listener.count("fit_failures"),
                "forecasts_during_the_queue": len(waits),
                "slowest_of_them_seconds": round(max(waits), 3),
                "state_mb": sum(file.stat().st_size for file in (folder / "state").iterdir()) >> 20,
            }


def symbols(folder: Path, counts: Sequence[int] = (10, 100, 1000, 10_000)) -> Rows:
    """Full windows of 20,000 events a day, all closing at once."""
    for count in counts:
        (folder / str(count)).mkdir()
        yield asyncio.run(_all_close_at_once(folder / str(count), count))


def orders(_: Path) -> Rows:
    states = paper_model("msft").simulate(10 * _EVENTS_A_DAY)
    for order in (10, 100, 1000):
        fit(states, order=2)
        report = fit(states, order=order).report
        assert report
        (step,) = race(pushing(True, order=order, model="mle"), rounds=ROUNDS)
        yield {
            "order": order,
            "microseconds_a_trade": round(step / SLICE * 1e6, 2),
            "gmm_fit_seconds": round(report.seconds, 2),
        }


async def _soak(folder: Path, embedded: bool, stalled: bool) -> dict[str, Any]:
    """The feed is sent flat out, which is faster than the service publishes."""
    days, readings = simulated(20, 10_000), []
    with ExitStack() as stack:
        access = Access("127.0.0.1", free_port()) if embedded else stack.enter_context(Mosquitto(folder)).access
        flags = ("--listen", f"127.0.0.1:{access.port}") if embedded else ("--broker", str(access))
        service = stack.enter_context(serve(folder, *flags, "--http", "127.0.0.1:0"))
        await until(lambda: "online" in service.log)
        if stalled:
            stack.enter_context(socket.create_connection((access.host, access.port))).sendall(_STALL)
        status: list[bytes] = []

        def receive(_: str, payload: bytes, receipt: Any, __: bool) -> None:
            status[:] = [payload]
            session.ack(receipt)

        session = Session(access, ["mtdg/status"])
        async with session.open(receive):
            sent, tenth = 0, sum(len(day.ts) for day in days) // 10
            for _, count, payload in payloads(days, None, 100):
                session.publish("mtdg/feed/X", payload)
                await session.drain(1 << 20)
                if (sent := sent + count) in (tenth, 10 * tenth):
                    await until(lambda: status and json.loads(status[0])["counters"]["messages"] == sent, 600)
                    readings.append(megabytes(service, with_workers=False))
    broker = "embedded" if embedded else "Mosquitto"
    growth = f"{readings[1] / readings[0] - 1:+.1%}"
    return {
        "broker": broker,
        "stalled_subscriber": stalled,
        "messages": [tenth, sent],
        "mb": readings,
        "growth": growth,
    }


def soak(folder: Path) -> Rows:
    for k, (embedded, stalled) in enumerate([(False, False), (False, True), (True, False), (True, True)]):
        (folder / str(k)).mkdir()
        yield asyncio.run(_soak(folder / str(k), embedded, stalled))


def tapes(folder: Path) -> Rows:
    """One CSV file of a million rows a day."""
    for days in (5, 50):
        subprocess.run(
            [*MTDG, "simulate", "--days", str(days), "--events", "500000", "--out", folder / "tape.csv"], check=True
        )
        started = time.monotonic()
        child = subprocess.Popen([*MTDG, "replay", folder / "tape.csv", "--window", "3"], stdout=subprocess.DEVNULL)
        _, status, usage = os.wait4(child.pid, 0)
        assert status == 0
        yield {
            "rows": days * 1_000_001,
            "seconds": round(time.monotonic() - started, 1),
            "peak_mb": usage.ru_maxrss >> 10,
        }


def main() -> None:
    sections: dict[str, Callable[[Path], Rows]] = {
        section.__name__: section for section in (symbols, orders, soak, tapes)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=sections, default=list(sections))
    for name in parser.parse_args().only:
        with tempfile.TemporaryDirectory() as folder:
            for row in sections[name](Path(folder)):
                print(json.dumps(row), flush=True)


if __name__ == "__main__":
    main()
