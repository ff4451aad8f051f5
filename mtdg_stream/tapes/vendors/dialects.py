"""Vendors' tables, and tables that hold no trades. The first that matches a file is taken."""

from collections.abc import Callable
from functools import partial

import numpy as np
import polars as pl

from mtdg_stream.errors import InputError
from mtdg_stream.tapes.dialect import Codes, Dialect, words
from mtdg_stream.tapes.values import divided, integers

NEW_YORK = "America/New_York"
_NUMBER = r"\d+(\.\d+)?([eE]-?\d+)?"

#: The US consolidated tapes' letters. Sweeps (F), odd lots (I) and extended hours (T) are market trades.
CTA = Codes(
    r"[A-Z0-9]",
    {
        "auction": "O 5 6 X",
        "official_price": "M Q 9",
        "average_price": "B W",
        "late_report": "G L P U Z",
        "special_terms": "C H N R V 4 7",
    },
    not_firm="C L N U",
)
#: Polygon's numbers for the same.
_POLYGON = Codes(
    r"\d+",
    {
        "auction": "8 9 17 18 19 25 28",
        "official_price": "15 16 38",
        "average_price": "2",
        "late_report": "5 13 22 30 31 32 33",
        "special_terms": "7 10 20 21 29 52 53",
    },
)
#: Databento's publishers for FINRA's reporting facilities, and for ICE's and Eurex's off-market trades.
DATABENTO_OFF_EXCHANGE = "54 55 56 68 69 70 82 83 84 85 98 100 103 104"


def _bits(*cases: tuple[int, int, str], otherwise: str) -> Callable[[pl.Series], pl.Series]:
    """A converter that gives the word of the first case in which a cell's bits under a mask have a value."""

    def convert(column: pl.Series) -> pl.Series:
        flags = integers(column).fill_null(0).to_numpy()
        picks = np.select([flags & mask == value for mask, value, _ in cases], range(len(cases)), len(cases))
        return pl.Series(column.name, [*(word for *_, word in cases), otherwise]).gather(picks)

    return convert


def _fixed_point(column: pl.Series) -> pl.Series:
    """Little-endian integers: of 16 bytes in units of 1e-16, or of 8 in units of 1e-9."""
    if column.dtype != pl.Binary:
        return divided(column, 1e9) if column.dtype in (pl.Int64, pl.UInt64) else column
    if (width := column.bin.size().unique().to_list()) not in ([8], [16]):
        raise InputError(f"column {column.name} is not of 8 or 16 bytes in every row")
    whole = column.bin.reinterpret(dtype=pl.Int128 if width == [16] else pl.Int64)
    return divided(whole.cast(pl.Float64), 1e9) if width == [8] else divided((whole // 10**7).cast(pl.Float64), 1e9)


def _databento_price(column: pl.Series) -> pl.Series:
    """Decimals, or integers in units of 1e-9 of which the largest means undefined."""
    values = column.cast(pl.Float64, strict=False)
    values = values.set(values.fill_null(0) > 9e18, None)
    is_fixed = (values.drop_nulls() >= 1e6).any() and (values.drop_nulls() % 1 == 0).all()
    return (divided(values, 1e9) if is_fixed else values).fill_nan(None).fill_null(0)


_PRICES, _SIZES = ("price", "bid", "ask"), ("size", "bid_size", "ask_size")
_taq = partial(Dialect, zone=NEW_YORK, codes=CTA, off_exchange="D", standing="0 1")
_UPDATES, _TICKER = "changes to a book's levels, not trades", "a ticker of funding and marks, whose last price repeats"

DIALECTS = (
    Dialect("Tardis", "localtimestamp issnapshot", not_a_tape=_UPDATES),
    Dialect("Tardis", "localtimestamp strikeprice markiv", not_a_tape="an options chain, whose last price repeats"),
    Dialect("", "fundingrate|openinterest|markprice lastprice|last", not_a_tape=_TICKER),
    Dialect("", "fundingrate|lastfundingrate", not_a_tape="funding rates, not trades"),
    Dialect(
        "", file_name=r"(?<![a-z])(liquidation|forceorder)", not_a_tape="liquidations, whose fills are among the trades"
    ),
    Dialect("Databento", "rawsymbol instrumentid date", not_a_tape="a list of symbols"),
    Dialect(
        "Databento",
        "tsevent publisherid action side",
        off_exchange=DATABENTO_OFF_EXCHANGE,
        trades_carry_venue_quotes=True,
        columns={"type": "action", "condition": ""},
        convert={"type": words({"t": "trade"}, "quote"), "side": words({"a": "sell"})}
        | dict.fromkeys(_PRICES, _databento_price),
    ),
    Dialect(
        "NautilusTrader",
        "tsevent tsinit aggressorside|bidprice",
        convert=dict.fromkeys(_PRICES + _SIZES, _fixed_point)
        | {"side": words({"2": "sell", "0": "", "no_aggressor": ""})},
    ),
    Dialect("NautilusTrader", "tsevent tsinit", not_a_tape="neither trade ticks nor quote ticks"),
    Dialect(  # a row that only the local side sees repeats one that the exchange does
        "hftbacktest",
        "ev exchts localts px qty",
        columns={"type": "ev", "side": "ev"},
        convert={
            "type": _bits((3 << 30, 1 << 30, "other"), (0xFF, 2, "trade"), otherwise="other"),
            "side": _bits((1 << 29, 1 << 29, "buy"), (1 << 28, 1 << 28, "sell"), otherwise=""),
        },
    ),
    _taq("WRDS TAQ", "symroot timem"),
    _taq("NYSE Daily TAQ", "time exchange symbol salecondition|quotecondition tradeprice|offerprice"),
    _taq("monthly TAQ", "symbol time ex cond|ofr"),
    _taq("Alpaca", "timestamp conditions tape exchange|bidexchange", zone="UTC"),
    _taq(
        "Alpaca",
        "t x p s c z",
        zone="UTC",
        columns={"time": "t", "venue": "x", "price": "p", "size": "s", "condition": "c"},
    ),
    Dialect(
        "Alpaca",
        "t bp ap",
        columns={"time": "t", "bid": "bp", "ask": "ap", "bid_size": "bs", "ask_size": "as", "side": ""},
    ),
    Dialect("Polygon", "siptimestamp", codes=_POLYGON, off_exchange="4", standing="0 1"),
    Dialect(
        "Polygon crypto",
        "ticker participanttimestamp conditions price",
        columns={"time": "participanttimestamp", "side": "conditions", "condition": ""},
        convert={"side": words({"1": "sell", "2": "buy"}, "unknown")},
    ),
    Dialect("Coinbase", "productid side makerorderid|tradeid|orderid", columns={"maker_side": "side"}),
    Dialect("Interactive Brokers", "tickattriblast", codes=CTA, off_exchange="FINRA"),
    Dialect("Binance", "a p q f l t m", columns={"time": "T", "price": "p", "size": "q", "buyer_is_maker": "m"}),
    Dialect(  # 8: the last price is new; 32 and 64: a buy and a sell
        "MetaTrader 5",
        "bid ask last volume flags",
        columns={"type": "flags", "side": "flags", "condition": ""},
        convert={
            "type": _bits((8, 8, "trade"), otherwise="quote"),
            "side": _bits((96, 32, "buy"), (96, 64, "sell"), otherwise=""),
        },
    ),
    Dialect(  # each row is one trade, if the export was of ticks
        "Sierra Chart",
        "open high low last|close numberoftrades|oftrades bidvolume askvolume",
        columns={"bid": "low", "ask": "high", "buy_size": "askvolume", "sell_size": "bidvolume"},
    ),
    Dialect("tushare", "time price change volume amount type", zone="Asia/Shanghai"),
    Dialect("Kraken", shape=rf"\d{{10}}(\.\d+)?(,{_NUMBER}){{2}}", columns={"time": 1, "price": 2, "size": 3}),
    Dialect(
        "Kraken",
        shape=rf"\d{{10}}(\.\d+)?(,{_NUMBER}){{2}},[bs],[lm](,.*)?",
        columns={"time": 1, "price": 2, "size": 3, "side": 4},
    ),
    Dialect(
        "Kibot",
        shape=rf"\d\d?/\d\d?/\d{{4}},[\d:.]{{7,}}(,{_NUMBER}){{4}}",
        zone=NEW_YORK,
        date_order="mdy",
        columns={"date": 1, "time": 2, "price": 3, "bid": 4, "ask": 5, "size": 6},
    ),
    Dialect(
        "Kibot",
        shape=rf"\d\d?/\d\d?/\d{{4}},[\d:.]{{7,}}(,{_NUMBER}){{2}}",
        zone=NEW_YORK,
        date_order="mdy",
        columns={"date": 1, "time": 2, "price": 3, "size": 4},
    ),
    Dialect(
        "NinjaTrader", shape=r"\d{8} \d{6}\b.*", file_name=r"\.(bid|ask)\.", not_a_tape="one side's quotes, not trades"
    ),
    Dialect(
        "NinjaTrader",
        shape=rf"\d{{8}} \d{{6}}( \d{{7}})?(,{_NUMBER}){{4}}",
        zone="UTC",
        columns={"time": 1, "price": 2, "bid": 3, "ask": 4, "size": 5},
    ),
    Dialect(
        "NinjaTrader",
        shape=rf"\d{{8}} \d{{6}}( \d{{7}})?(,{_NUMBER}){{2}}",
        zone="UTC",
        columns={"time": 1, "price": 2, "size": 3},
    ),
    Dialect(
        "freqtrade",
        shape=rf"\d{{13}},[^,]*,[^,]*,(buy|sell)(,{_NUMBER}){{3}}",
        columns={"time": 1, "side": 4, "price": 5, "size": 6},
    ),
    Dialect(
        "Bitfinex",
        shape=rf"\d+,\d{{13}},-?{_NUMBER},{_NUMBER}",
        file_name="bitfinex",
        columns={"time": 2, "signed_size": 3, "price": 4},
    ),
)
