"""Play simulated tapes to three workers on Kafka while killing, freezing, thawing and adding workers.

Passes if a subscriber has received every forecast of an undisturbed run, value for value, and nothing else.
"""

import argparse
import asyncio
import json
import random
import signal
import sys
import tempfile
import time
from collections import Counter
from collections.abc import AsyncIterator
from contextlib import ExitStack
from itertools import count
from pathlib import Path
from typing import Any

from harness import Process, Tansu, kafka_worker, numbered, simulated, until

from mtdg_stream import Forecast, Forecaster
from mtdg_stream.config import Broker
from mtdg_stream.messages import Message, encode
from mtdg_stream.tasks import background
from mtdg_stream.transport.kafka.access import Cluster
from mtdg_stream.transport.kafka.client import Subscription

_ARRAY = 50
Key = tuple[str, int, int]


def _key(forecast: Forecast) -> Key:
    return forecast.symbol, forecast.n, forecast.revision


async def drill(
    folder: Path, faults: int, symbols: int, days: int, events: int, seed: int, session_ms: int
) -> dict[str, Any]:
    rng, flags = random.Random(seed), ("--swap", "at-boundary", "--order", "20")
    tapes = {f"S{k}": numbered(simulated(days, events, seed + k)) for k in range(symbols)}
    expected, reaches = dict[Key, Forecast](), list[list[Key]]([] for _ in range(faults + 1))
    # The feed comes in a round for each fault and one more, with no seq.
    rounds: list[list[tuple[str, list[Message]]]] = [[] for _ in reaches]
    for symbol, tape in tapes.items():
        forecaster = Forecaster(symbol, order=20)
        for start in range(0, len(tape), _ARRAY):
            array, turn = tape[start : start + _ARRAY], start * len(rounds) // len(tape)
            for message in array:
                message.seq = None
            found = {_key(f): f for message in array for f in forecaster.push(message)}
            rounds[turn].append((symbol, array))
            reaches[turn] += list(found)[-1:]
            expected.update(found)
    received, wrong, done, waits = Counter[Key](), list[Key](), Counter[str](), list[float]()

    async def listen(forecasts: AsyncIterator[Forecast]) -> None:
        async for forecast in forecasts:
            received[key := _key(forecast)] += 1
            wrong.extend([key] * (expected.get(key) != forecast))

    with Tansu(folder) as broker, ExitStack() as stack:
        cluster, names = Cluster(Broker(broker=broker.url)), count()

        def add() -> Process:
            return stack.enter_context(
                kafka_worker(folder / str(next(names)), broker.url, *flags, session_ms=session_ms)
            )

        async with Subscription(cluster.settings, cluster).open() as forecasts, background(listen(forecasts)):
            workers, producer = [add() for _ in range(3)], cluster.producer()
            await until(lambda: all("partitions:" in worker.log for worker in workers))
            kinds = (
                rng.sample(["kill", "freeze", "add", "kill"] * faults, faults)
                if faults > 3
                else ["kill", "freeze", "add"][:faults]
            )
            for arrays, keys, fault in zip(rounds, reaches, [*kinds, "none"], strict=True):
                half, victim = len(arrays) // 2, rng.choice(workers)
                arrays = [one for _, one in sorted(enumerate(arrays), key=lambda pair: (pair[1][1][0].ts, pair[0]))]
                for k, (symbol, array) in enumerate(arrays):
                    producer.produce(cluster.topic("feed"), encode(array), symbol)
                    if k == half:
                        await asyncio.sleep(rng.uniform(0, 2.5))  # spreads the faults between two checkpoints
                        if fault in ("kill", "freeze"):
                            victim.child.send_signal(signal.SIGKILL if fault == "kill" else signal.SIGSTOP)
                struck = time.monotonic()
                if fault == "kill" or (fault == "add" and len(workers) > 3):
                    workers.remove(victim)
                    victim.stop(kill=fault == "kill")
                workers += [add() for _ in range(fault == "add" or len(workers) < 2)]
                await until(lambda: producer.poll(0) >= 0 and all(key in received for key in keys), 180)  # noqa: B023
                waits += [time.monotonic() - struck] * (fault == "kill")
                if fault == "freeze":
                    await asyncio.sleep(max(struck + session_ms / 1000 + 1 - time.monotonic(), 0))
                    victim.child.send_signal(signal.SIGCONT)
                done[fault] += fault != "none"
            has_died = any(worker.child.poll() is not None for worker in workers)
    checks = {
        "every_forecast_received": received.keys() >= expected.keys(),
        "every_copy_is_right": not wrong,
        "none_died": not has_died,
    }
    return {
        "passed": all(checks.values()),
        "checks": checks,
        "faults": +done,
        "forecasts": len(expected),
        "forecasts_received_again": received.total() - len(received),
        "longest_wait_after_a_kill": round(max(waits, default=0), 1),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in {
        "faults": 20,
        "symbols": 12,
        "days": 12,
        "events": 1000,
        "seed": 0,
        "session-ms": 6000,
    }.items():
        parser.add_argument(f"--{name}", type=int, default=default, help=f"default {default}")
    with tempfile.TemporaryDirectory() as folder:
        result = asyncio.run(drill(Path(folder), **vars(parser.parse_args())))
    print(json.dumps(result, indent=2))
    sys.exit(0 if result["passed"] else 1)


if __name__ == "__main__":
    main()
