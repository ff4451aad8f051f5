"""The seven rules, the standing forecast, and the order of messages."""

import math
from datetime import datetime

import pytest
from support import T0

from mtdg_stream import Forecaster, InputError, Quote, Trade
from mtdg_stream.config import DAY, SECOND, Labelling
from mtdg_stream.engine.days import Calendar


def q(t, bid, ask, **more):
    return Quote(T0 + t, bid, ask, **more)


def t(t, price, side=None, **more):
    return Trade(T0 + t, price, side=side, **more)


def run(*messages, **settings):
    forecaster = Forecaster("X", **settings)
    forecasts = [f for message in messages for f in forecaster.push(message)] + forecaster.close_day()
    states = list({f.last.n: f.last.state for f in forecasts if f.last}.values())
    return states, {name: count for name, count in forecaster.counters.items() if count and name != "messages"}


def test_1_mids_are_compared_in_fixed_point():
    assert 0.1 + 0.7 != 0.3 + 0.5
    assert run(q(0, 0.1, 0.7), t(1, 0.7), q(2, 0.3, 0.5))[0] == ["buy_nc"]


@pytest.mark.parametrize(("bid", "ask"), [(0, 11), (11, 11), (12, 11), (10, 0)])
def test_2_an_invalid_quote_leaves_the_mid_standing(bid, ask):
    assert run(q(0, 10, 11), t(1, 11), q(2, bid, ask)) == (["buy_nc"], {"invalid_quotes": 1})


def test_3_signs_and_skips():
    states, counts = run(
        t(0, 10, "buy"),
        q(1, 10, 11),
        t(2, 10.6),
        t(3, 10.5),
        t(4, 10.4),
        t(5, 10, "buy"),
        q(6, 11, 11),
        t(7, 11),
        t(8, 11, "sell"),
    )
    assert states == ["buy_nc", "sell_nc", "buy_nc", "sell_nc"]
    assert counts == {"no_quote": 1, "at_mid": 1, "invalid_quote": 1, "invalid_quotes": 1, "sides_disagree": 1}


def test_4_fills_of_one_order_are_one_event():
    fills = q(0, 10, 11), t(1, 11), q(1, 10, 12), t(1, 12), t(1, 10), t(500, 10), t(1200, 10)
    assert run(*fills)[0] == ["buy_c", "sell_nc", "sell_nc", "sell_nc"]
    assert run(*fills, merge_window="1us")[0] == ["buy_c", "sell_nc", "sell_nc"]


def test_5_the_mid_before_the_next_event_decides():
    there_and_back, late_move = (q(2, 10, 12), q(3, 10, 11)), q(5, 9, 11)
    assert run(q(0, 10, 11), t(1, 11), *there_and_back, t(4, 11), late_move)[0] == ["buy_nc", "buy_c"]
    assert run(t(1, 11, bid=10, ask=11), t(2, 10, bid=10, ask=12))[0] == ["buy_c", "sell_nc"]


def test_6_the_trade_price_rule():
    trades = (
        t(0, 11, "buy"),
        t(1, 10, "sell"),
        t(2, 11, "buy"),
        t(3, 11, "buy"),
        t(3, 12, "buy"),
        t(4, 12, "buy"),
        t(5, 9, "sell"),
    )
    assert run(*trades, price_change="trade-price")[0] == ["buy_nc", "sell_nc", "buy_nc", "buy_c", "buy_nc", "sell_c"]
    assert Forecaster("X", price_change="trade-price").push(trades[0])[-1].price_change == "trade-price"


def test_the_tick_rule_is_used_only_on_request():
    trades = t(0, 10), t(1, 11), t(2, 11), t(3, 10)
    assert run(*trades, price_change="trade-price") == ([], {"no_side": 4})
    assert run(*trades, price_change="trade-price", tick_rule=True) == (["buy_nc", "buy_nc", "sell_nc"], {"no_side": 1})


def test_7_each_open_starts_afresh_and_the_close_is_exclusive():
    hour = 3600 * SECOND
    tape = q(-1, 10, 11), q(0, 10, 11), t(hour - 1, 11), q(hour, 10, 12), t(DAY, 11), q(DAY + 1, 10, 11), t(DAY + 2, 10)
    assert run(*tape, hours="10:00-11:00", tz="America/New_York") == (
        ["buy_nc", "sell_nc"],
        {"outside_hours": 2, "no_quote": 1},
    )
    assert run(q(0, 10, 11), t(1, 11), t(DAY, 10))[0] == ["buy_nc", "sell_nc"]  # without hours the mid carries over


@pytest.mark.parametrize(("hours", "carries_over"), [("14:00-16:00", False), (None, True)])
def test_7_the_ring_carries_over_only_without_hours(hours, carries_over):
    forecaster = Forecaster("X", hours=hours, order=2)
    for message in (q(0, 10, 11), *(t(k + 1, 11 - k // 20 % 2) for k in range(200)), q(DAY, 10, 11)):
        forecaster.push(message)
    assert (forecaster.forecast.probs != pytest.approx(tuple(forecaster.model.eta))) == carries_over


@pytest.mark.parametrize(
    ("hours", "moment", "day", "opens", "closes"),
    [
        ("09:30-16:00", "2024-03-08T12:00-05:00", "2024-03-08", "2024-03-08T14:30Z", "2024-03-08T21:00Z"),
        ("09:30-16:00", "2024-03-11T12:00-04:00", "2024-03-11", "2024-03-11T13:30Z", "2024-03-11T20:00Z"),
        ("18:00-17:00", "2024-03-09T18:00-05:00", "2024-03-10", "2024-03-09T23:00Z", "2024-03-10T21:00Z"),
        ("17:00-17:00", "2024-01-08T16:59-05:00", "2024-01-08", "2024-01-07T22:00Z", "2024-01-08T22:00Z"),
        (None, "2024-11-03T23:30-05:00", "2024-11-03", "2024-11-03T04:00Z", "2024-11-04T05:00Z"),
    ],
)
def test_7_overnight_hours_and_daylight_saving(hours, moment, day, opens, closes):
    def ns(text):
        return int(datetime.fromisoformat(text).timestamp()) * SECOND

    session = Calendar(Labelling(hours=hours, tz="America/New_York")).session(ns(moment))
    assert (session.day.isoformat(), session.open, session.close) == (day, ns(opens), ns(closes))


def test_a_quote_that_flips_the_open_event_revises_the_forecast():
    forecaster = Forecaster("X")
    keys = [
        [(f.n, f.revision) for f in forecaster.push(m)]
        for m in (q(0, 10, 11), t(1, 11), q(2, 10, 12), q(3, 10, 13), q(4, 10, 11), t(5, 12, bid=10, ask=12))
    ]
    assert keys == [[(0, 0)], [(1, 0)], [(1, 1)], [], [(1, 2)], [(1, 3), (2, 0)]]
    assert forecaster.counters["own_quote_revisions"] == 1


def test_duplicates_gaps_late_messages_and_restarts():
    def numbered(*pairs):
        return run(*(q(ts, 10, 11, seq=seq) for seq, ts in pairs))[1]

    assert numbered((1, 5), (2, 5), (2, 5), (1, 4)) == {"duplicate": 2}
    assert numbered((1, 1), (5, 2)) == {"gaps": 1, "missing": 3}
    assert numbered((1, 5), (2, 4)) == {"out_of_order": 1}
    assert numbered((None, 5), (None, 5), (None, 4)) == {"late": 1}
    assert numbered((8, 1), (9, 2), (1, 3), (9, 2), (2, 4)) == {"publisher_restarts": 1, "late": 1}
    assert numbered((1, DAY), (2, 0), (3, DAY + 1)) == {"late": 1}  # its day has closed


@pytest.mark.parametrize(
    ("message", "cause"),
    [
        (t(1, math.nan), "price is NaN"),
        (t(1, -2.0), "price is negative"),
        (t(1, 0.0), r"> 0.0 - at `\$.price`"),
        (q(1, 10, math.inf), "ask is infinite"),
        (t(1, 11, size=-1), "size is negative"),
        (t(1, 11, "long"), r"'long' - at `\$.side`"),
        (Trade(T0 // 10**6, 11), "not a time in nanoseconds"),
        (Trade(10**30, 11), "not a time in nanoseconds"),
        (Trade(T0, None), "price"),
    ],
)
def test_a_bad_value_is_named_and_changes_nothing(message, cause):
    forecaster = Forecaster("X")
    forecaster.push(q(0, 10, 11))
    with pytest.raises(InputError, match=cause):
        forecaster.push(message)
    assert forecaster.counters["messages"] == 1
