"""Play a simulated tape through Mosquitto while killing the service, restarting the broker and repeating messages.

Passes if a subscriber has received every forecast of an undisturbed run, value for value, and nothing else.
"""

import argparse
import asyncio
import json
import random
import sys
import tempfile
from collections import Counter
from pathlib import Path
from typing import Any

import msgspec
from harness import Listener, Mosquitto, Process, numbered, serve, simulated, until

from mtdg_stream import Forecaster, replay
from mtdg_stream.messages import Message, Trade, encode

SYMBOL = "DRILL"
_ARRAY = 20


def undisturbed(messages: list[Message], model: str) -> tuple[dict[tuple[int, int], Any], list[int], dict[str, int]]:
    """Every forecast by its key, the positions of the messages that bring on a fit, and the counters."""
    forecaster, forecasts, fits = Forecaster(SYMBOL, model=model), dict[tuple[int, int], Any](), []
    for position, message in enumerate(messages):
        before = forecaster.model
        forecasts |= {(f.n, f.revision): msgspec.json.decode(encode(f)) for f in forecaster.push(message)}
        fits += [position] if forecaster.model is not before else []
    return forecasts, fits, forecaster.counters


async def drill(
    folder: Path, kills: int, restarts: int, days: int, events: int, model: str, seed: int, mqtt_version: str = "5"
) -> dict[str, Any]:
    rng, messages = random.Random(seed), numbered(simulated(days, events, seed))
    expected, fits, counters = undisturbed(messages, model)
    arrays = [messages[start : start + _ARRAY] for start in range(0, len(messages), _ARRAY)]
    in_refits = {position // _ARRAY: position for position in rng.sample(fits, min(len(fits), -(-kills // 5)))}
    others = rng.sample(sorted({*range(1, len(arrays))} - {*in_refits}), kills - len(in_refits) + restarts)
    faults = (
        dict.fromkeys(in_refits, "refit")
        | dict.fromkeys(others[restarts:], "kill")
        | dict.fromkeys(others[:restarts], "broker")
    )
    done: Counter[str] = Counter()

    with Mosquitto(folder, f"persistence true\npersistence_location {folder}/") as broker:
        flags: tuple[str, ...] = (
            "--broker",
            broker.url,
            "--swap",
            "at-boundary",
            "--model",
            model,
            "--record",
            str(folder / "tape"),
        )
        flags += ("--mqtt-version", mqtt_version)
        listener = Listener(broker.access, client_id="drill")
        async with listener.open() as session:
            with serve(folder, *flags) as service:
                await listener.online()
                for k, array in enumerate(arrays):
                    session.publish(f"mtdg/feed/{SYMBOL}", encode(array))
                    if rng.random() < 0.1:
                        session.publish(
                            f"mtdg/feed/{SYMBOL}", encode(repeated := arrays[rng.randint(max(k - 5, 0), k)])
                        )
                        done["duplicates"] += len(repeated)
                    if k in faults:
                        # A kill for a refit waits for the last event before it. The others land amid a backlog.
                        position = in_refits[k] + 1 if k in in_refits else max(k - rng.randint(1, 15), 0) * _ARRAY
                        event = sum(isinstance(message, Trade) for message in messages[:position])
                        done[await _strike(faults[k], event, rng, listener, service, broker)] += 1
                last = expected[max(expected)]
                await until(lambda: last in listener.forecasts[-3:] and listener.count("messages") >= len(messages))
                exit_code = service.stop()
                await until(lambda: listener.status["state"] == "offline")

    received = {(f["n"], f["revision"]): f for f in listener.forecasts}
    recorded = replay(folder / "tape", model="unconditional").symbols[SYMBOL]
    checks = {
        "every_forecast_received": received.keys() == expected.keys(),
        "every_copy_equals_the_undisturbed_one": all(
            f == expected.get((f["n"], f["revision"])) for f in listener.forecasts
        ),
        "each_message_counted_once": listener.count("messages") == counters["messages"] and not listener.count("gaps"),
        "duplicates_counted": listener.count("duplicate") >= done["duplicates"],
        "each_message_recorded_once": recorded.messages == len(messages) and recorded.events == days * events,
        "clean_exit": exit_code == 0,
    }
    return {
        "passed": all(checks.values()),
        "checks": checks,
        "kills": done["kill"] + done["refit"],
        "kills_during_a_refit": done["refit"],
        "broker_restarts": done["broker"],
        "duplicates_injected": done["duplicates"],
        "forecasts": len(expected),
        "forecasts_received_again": len(listener.forecasts) - len(received),
        "cross_entropy": received[max(received)]["cross_entropy"],
        "undisturbed_cross_entropy": last["cross_entropy"],
    }


async def _strike(
    fault: str, event: int, rng: random.Random, listener: Listener, service: Process, broker: Mosquitto
) -> str:
    """Wait until the service is at work on `event`, then strike. Returns what was hit."""
    await until(lambda: listener.forecasts and listener.forecasts[-1]["n"] >= event)
    if fault == "broker":
        broker.stop()
        broker.start()
        return fault
    await asyncio.sleep(rng.uniform(0, 0.06))  # spreads the kills over the interval between two commits
    service.stop(kill=True)
    hit_a_refit = fault == "refit" and all(model["first_event"] < event for model in listener.models)
    starts = service.log.count("online:")
    service.start()
    await until(lambda: service.log.count("online:") > starts)
    return "refit" if hit_a_refit else "kill"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in (("kills", 50), ("restarts", 5), ("days", 12), ("events", 2500), ("seed", 0)):
        parser.add_argument(f"--{name}", type=int, default=default, help=f"default {default}")
    parser.add_argument("--model", default="gmm")
    parser.add_argument("--mqtt-version", choices=["5", "3.1.1"], default="5")
    with tempfile.TemporaryDirectory() as folder:
        result = asyncio.run(drill(Path(folder), **vars(parser.parse_args())))
    print(json.dumps(result, indent=2))
    sys.exit(0 if result["passed"] else 1)


if __name__ == "__main__":
    main()
