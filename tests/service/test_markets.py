"""Several markets in one service, and feeds from two publishers."""

import random
from datetime import datetime
from itertools import takewhile
from zoneinfo import ZoneInfo

import polars as pl
import pytest
from harness import numbered, simulated, until
from msgspec import to_builtins
from msgspec.structs import replace
from support import market, offline, send, write

from mtdg_stream import InputError, Trade, replay
from mtdg_stream.config import SECOND, load_config
from mtdg_stream.service import monitor

MARKETS = [
    {"symbols": ["*.TO"], "hours": "09:30-16:00", "tz": "America/Toronto", "model": "markov"},
    {"symbols": ["IBM"], "calendar": "XNYS"},
    {"symbols": ["????.T"], "hours": "09:00-11:30,12:30-15:30", "tz": "Asia/Tokyo", "order": 3},
    {"symbols": ["*USD*", "IBM"], "price_change": "trade-price"},
]
#: When each trades, from 2 July 2024 on. New York has a half day and then a holiday.
SPANS = {
    "K.TO": ("America/Toronto", [(day, 9.5, 16) for day in (2, 3, 4, 5)]),
    "IBM": ("America/New_York", [(2, 9.5, 16), (3, 9.5, 13), (5, 9.5, 16)]),
    "7203.T": ("Asia/Tokyo", [(day, *span) for day in (2, 3, 4, 5) for span in ((9, 11.5), (12.5, 15.5))]),
    "BTCUSD": ("UTC", [(1, 23, 24 * 4 + 22)]),
}


def at(zone, day, hour):
    return int(datetime(2024, 7, day, tzinfo=ZoneInfo(zone)).timestamp() + hour * 3600) * SECOND


def feed(symbol):
    zone, spans = SPANS[symbol]
    pairs, messages = market(len(symbol)), []
    for day, start, stop in spans:
        for ts in range(at(zone, day, start), at(zone, day, stop), 200 * SECOND):
            messages += (replace(message, ts=ts + k) for k, message in enumerate(next(pairs)))
    return messages


async def test_four_markets_equal_their_replays_and_raise_no_alarm(serving, monkeypatch):
    monkeypatch.setattr(monitor, "ROUND_SECONDS", 0.01)
    feeds = {symbol: feed(symbol) for symbol in SPANS}
    now, sent = [feeds["BTCUSD"][0].ts], 0
    settings = {"markets": MARKETS, "symbols": list(SPANS), "swap": "at-boundary"}
    async with serving({"clock": lambda: now[0]}, **settings) as (service, _):
        waiting = {symbol: list(messages) for symbol, messages in feeds.items()}
        while waiting["BTCUSD"]:
            now[0] += 200 * SECOND
            for symbol, messages in waiting.items():
                if due := list(takewhile(lambda message: message.ts <= now[0], messages)):
                    service.router.take(service._sources[0], symbol, due, None)
                    sent, messages[: len(due)] = sent + len(due), []
            await service.finish()
            await service.monitor.make_round()
            assert not [key for key in service.monitor.health.alarms if key[1] != "worse_than_baseline"]
        now[0] = at("Asia/Tokyo", 8, 12.5) + 301 * SECOND  # after lunch on Monday
        await until(
            lambda: (
                {("7203.T", "silent"), ("BTCUSD", "silent")}
                == {k for k in service.monitor.health.alarms if k[1] == "silent"}
            )
        )
        await until(lambda: not any(worker.engine.is_open for worker in service.symbols.values()))
        await service.finish()
        live = {symbol: worker.engine.forecast for symbol, worker in service.symbols.items()}
    rows = [to_builtins(m) | {"symbol": symbol} for symbol, messages in feeds.items() for m in messages]
    results = replay(pl.DataFrame(rows, infer_schema_length=None), order=5, markets=MARKETS).symbols
    assert {symbol: (r.days, *r.models, r.price_change) for symbol, r in results.items()} == {
        "7203.T": (4, "gmm", "mid"), "BTCUSD": (5, "gmm", "trade-price"),
        "IBM": (3, "gmm", "mid"), "K.TO": (4, "markov", "mid"),
    }  # fmt: skip
    for symbol, result in results.items():
        assert next(iter(result.models.values())).cross_entropy == pytest.approx(live[symbol].cross_entropy, abs=1e-12)


def test_local_times_are_in_their_markets_zone_and_closed_hours_do_not_count(tmp_path):
    times = ["03 12:00", "03 12:45", "03 13:15", "04 10:00"]
    rows = "".join(f"{symbol},2024-07-{time}:00,10,B,9,11\n" for symbol in ("IBM", "7203.T") for time in times)
    results = replay(write(tmp_path, "all.csv", "symbol,time,price,side,bid,ask\n" + rows), markets=MARKETS).symbols
    assert [(r.events, r.skipped["outside_hours"]) for r in results.values()] == [(3, 1), (2, 2)]
    assert "no zone" not in str([r.warnings for r in results.values()])


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"markets": [{"hours": "09:00-10:00"}]}, "market 1: it needs symbols"),
        ({"markets": [{"symbols": ["A"], "broker": "x"}]}, "market 1: broker is for the whole service"),
        ({"markets": [{"symbols": ["A"], "horus": "x"}]}, "market 1: unknown key 'horus'; did you mean 'hours'"),
        ({"calendar": "XNYX"}, "did you mean 'XNYS'"),
        ({"calendar": "XNYS", "hours": "09:00-10:00"}, "leave hours out"),
        ({"hours": "09:00-13:00,12:00-15:00"}, "spans in order"),
    ],
)
def test_what_is_wrong_with_a_market_is_named(settings, cause):
    with pytest.raises(InputError, match=cause):
        load_config(**settings)


async def test_two_publishers_are_sorted_by_time(serving, mosquitto):
    tape, rng = numbered(simulated(1, 150)), random.Random(0)
    trades, quotes = (
        [replace(m, seq=k) for k, m in enumerate(m for m in tape if isinstance(m, Trade) == half)] for half in (1, 0)
    )
    async with serving(broker=mosquitto.url, reorder="500ms") as (_, listener):
        send(listener, quotes, size=rng.randint(5, 20))
        send(listener, [*trades, *trades[-5:]], size=rng.randint(5, 20))
        await until(lambda: listener.count("messages") == len(tape) and listener.count("duplicate") == 5)
        assert listener.forecasts == offline(tape) and not listener.count("gaps")
