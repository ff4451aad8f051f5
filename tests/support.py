"""What several test files share."""

import io
import os
import random
import subprocess
import time
import zipfile
from dataclasses import dataclass, replace
from pathlib import Path
from typing import get_args

import msgspec
import pytest
from harness import MTDG

from mtdg_stream import Forecaster, Quote, Trade
from mtdg_stream.config import Labelling, ModelName, Settings, make
from mtdg_stream.engine.window import refit
from mtdg_stream.messages import encode
from mtdg_stream.tapes.tape import open_tapes

T0 = 1_704_726_000 * 10**9  # Monday 8 January 2024, 15:00 UTC
MS, MODELS = 10**6, get_args(ModelName)


def require(thing, reason):
    if not thing:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


def mtdg(*arguments, **options):
    return subprocess.run([*MTDG, *map(str, arguments)], capture_output=True, text=True, timeout=150, **options)


def offline(messages, symbol="X", **settings):
    """The forecasts that a service with these settings must publish, as JSON values."""
    forecaster = Forecaster(symbol, **{"order": 5} | settings)
    return [msgspec.json.decode(encode(f)) for message in messages for f in forecaster.push(message)]


def send(listener, messages, symbol="X", size=200):
    for start in range(0, len(messages), size):
        listener.session.publish(f"mtdg/feed/{symbol}", encode(messages[start : start + size]))


@dataclass
class Read:
    symbol: str
    messages: list
    labelling: Labelling
    skipped: dict
    warnings: list


def read_all(path, symbols=(), **settings):
    found = {}
    with open_tapes([path], make(Settings, settings), symbols) as tapes:
        for tape in tapes:
            settled, messages = tape.labelling(), [m for day in tape.days() for m in day.messages()]
            found[tape.symbol] = Read(tape.symbol, messages, settled, dict(tape.skipped), tape.warnings)
    return found


def read(path, symbols=(), **settings):
    (only,) = read_all(path, symbols, **settings).values()
    return only


def write(folder, name, content):
    path = folder / name
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


@dataclass
class ScriptedFit:
    """Runs in the worker process, and does what a file says."""

    script: Path

    def __call__(self, job):
        while (action := self.script.read_text()) in ("hang", ""):
            time.sleep(0.01)
        if action == "raise":
            raise ZeroDivisionError("no good")
        if action == "die":
            os._exit(1)
        model = refit(job)
        if action == "invalid":
            return replace(model, A=model.A * 50)
        return replace(model, price_change="trade-price") if action == "other rule" else model


def zipped(**members):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in members.items():
            archive.writestr(f"{name}.csv", text)
    return buffer.getvalue()


def stream_quote(u, ask, size=5, **more):
    return {"u": u, "s": "BTCUSDT", "b": "100", "B": "5", "a": str(ask), "A": str(size), **more}


def stream_trade(t, price, ms, **more):
    return {
        "e": "trade",
        "t": t,
        "s": "BTCUSDT",
        "p": str(price),
        "q": "1",
        "T": T0 // MS + ms,
        "m": price == 100,
        **more,
    }


class Unpausable:
    """Stands for an exchange, to the router."""

    can_pause = False


def market(seed, start=T0, gap=10 * MS):
    """A quote and a trade against it, without end."""
    rng, mid, sign, ts = random.Random(seed), 10_000, 1, start
    while True:
        sign, ts = sign if rng.random() < 0.8 else -sign, ts + 2 + int(rng.expovariate(1 / gap))
        quote = Quote(ts - 1, (mid - 1) / 100, (mid + 1) / 100, rng.randint(1, 9), rng.randint(1, 9))
        yield quote, Trade(ts, (mid + sign) / 100, rng.randint(1, 5), "buy" if sign > 0 else "sell")
        mid += sign * (rng.random() < 0.3)
