"""One made-up market, written in many vendors' ways, must give the same trades."""

import bz2
import io
import json
import lzma
import random
import zipfile
from datetime import datetime
from typing import NamedTuple
from zoneinfo import ZoneInfo

import databento_dbn as dbn
import numpy as np
import polars as pl
import pytest
from support import MS, T0, mtdg, read, read_all, write

from mtdg_stream import InputError, Quote, Trade
from mtdg_stream.tapes import spool


class Row(NamedTuple):
    ts: int
    price: float
    size: int
    sign: int
    bid: float
    ask: float

    ms = property(lambda r: r.ts // MS)

    def at(self, form, zone="UTC"):
        return datetime.fromtimestamp(self.ts // 10**9, ZoneInfo(zone)).strftime(
            form.replace("%f", f"{self.ms % 1000:03}")
        )

    def pick(self, buy, sell):
        return buy if self.sign > 0 else sell


def rows():
    rng, ts, cents = random.Random(0), T0, 5000
    for _ in range(60):
        ts, cents, sign = ts + rng.randint(1, 40_000) * MS, cents + rng.choice([-1, 0, 0, 1]), rng.choice([1, 1, -1])
        yield Row(ts, (cents + sign) / 100, rng.randint(100, 900), sign, (cents - 1) / 100, (cents + 1) / 100)


ROWS, NY = list(rows()), "America/New_York"


def table(header, cells, separator=","):
    groups = [found if isinstance(found, list) else [found] for found in map(cells, ROWS)]
    lines = [separator.join(map(str, line)) for group in groups for line in group]
    return "\n".join([header, *lines] if header else lines) + "\n"


def as_bytes(save):
    save(buffer := io.BytesIO())
    return buffer.getvalue()


def workbook(cells):
    def cell(value):
        if isinstance(value, str):
            return f'<c t="inlineStr"><is><t>{value}</t></is></c>'
        return f"<c><v>{value}</v></c>"

    data = "".join(f"<row>{''.join(map(cell, row))}</row>" for row in cells)
    office = "http://schemas.openxmlformats.org/officeDocument/2006/relationships"
    link = '<Relationships><Relationship Id="r" Type="{}/{}" Target="{}"/></Relationships>'.format
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as book:
        book.writestr("_rels/.rels", link(office, "officeDocument", "xl/workbook.xml"))
        book.writestr("xl/_rels/workbook.xml.rels", link(office, "worksheet", "worksheets/s.xml"))
        book.writestr(
            "xl/workbook.xml", f'<workbook xmlns:r="{office}"><sheets><sheet name="S" r:id="r"/></sheets></workbook>'
        )
        book.writestr("xl/worksheets/s.xml", f"<worksheet><sheetData>{data}</sheetData></worksheet>")
    return buffer.getvalue()


def simple(header, cells):
    """The time, price and size, and more."""
    return table(f"ts,price,size,{header}", lambda r: [(r.ms, r.price, r.size, *more) for more in cells(r)])


PLAIN = simple("side", lambda r: [[r.pick("buy", "sell")]])
EVENTS = [(3 << 30 | 2 | 1 << r.pick(29, 28), r.ts, r.ts, r.price, r.size) for r in ROWS] + [
    (3 << 30 | 1, T0, T0, 1, 1)
]
NAUTILUS = {
    "price": [round(r.price * 10**9).to_bytes(8, "little") for r in ROWS],
    "size": [(r.size * 10**16).to_bytes(16, "little") for r in ROWS],
    "aggressor_side": [r.pick(1, 2) for r in ROWS],
} | {name: [r.ts for r in ROWS] for name in ("ts_event", "ts_init")}
SIGNED = {
    "maker words.csv": simple("makerSide", lambda r: [[r.pick("ask", "bid")]]),
    "true is a buy.csv": simple("is_buy", lambda r: [[r.sign > 0]]),
    "side under any name.csv": simple("Richtung", lambda r: [[r.pick("Kauf", "Verkauf")]]),
    "side as the type.csv": simple("type", lambda r: [[r.pick("B", "S")]]),
    "signed size.csv": table("ts,price,amount", lambda r: (r.ms, r.price, r.size * r.sign)),
    "two volumes.csv": table(
        "ts,price,buy_volume,sell_volume", lambda r: (r.ms, r.price, *r.pick((r.size, 0), (0, r.size)))
    ),
    "volumes at the quotes.csv": simple("bid_volume,ask_volume", lambda r: [r.pick((0, r.size), (r.size, 0))]),
    "spelled conditions.csv": simple(
        "side,condition", lambda r: [(r.sign, "Regular"), (1, "Opening Auction"), (1, "late")]
    ),
    "marked.csv": simple("side,is_cancelled", lambda r: [(r.sign, False), (1, True)]),
    "size 0.csv": table("ts,price,size,side", lambda r: [(r.ms, 1, 0, 1), (r.ms, r.price, r.size, r.sign)]),
    "order log.csv": simple("side,action", lambda r: [(1, "add"), (r.sign, "execute"), (1, "cancel")]),
    "coinbase.csv": simple("side,product_id,trade_id", lambda r: [(r.pick("sell", "buy"), "X", 1)]),
    "polygon crypto.csv": table(
        "ticker,conditions,participant_timestamp,price,size", lambda r: ("X", r.pick(2, 1), r.ts, r.price, r.size)
    ),
    "metatrader.csv": table(
        "<DATE>\t<TIME>\t<BID>\t<ASK>\t<LAST>\t<VOLUME>\t<FLAGS>",
        lambda r: [
            (r.at("%Y.%m.%d"), r.at("%H:%M:%S.%f"), r.bid, r.ask, r.price, r.size, flags)
            for flags in (r.pick(56, 88), 6)
        ],
        "\t",
    ),
    "last on quote rows.csv": table(
        "ts,last,size,side,bid,ask", lambda r: [(r.ms, r.price, size, r.sign, r.bid, r.ask) for size in (r.size, "")]
    ),
    "finer time.csv": table(
        "time,local_time_us,epoch_ms,price,size,side",
        lambda r: (r.at("%Y-%m-%d %H:%M:%S", NY), r.ms * 1000 + 7, r.ms, r.price, r.size, r.sign),
    ),
    "fractions.csv": table(
        "time,millis,price,size,side", lambda r: (r.ms // 1000, r.ms % 1000, r.price, r.size, r.sign)
    ),
    "fractions twice.csv": simple("side,ms", lambda r: [(r.sign, r.ms % 1000)]),
    "digits.csv": table("time,price,size,side", lambda r: (r.at("%Y%m%d%H%M%S%f"), r.price, r.size, r.sign)),
    "clock 2024-01-08.csv": table("time,price,size,side", lambda r: (r.at("%H%M%S%f"), r.price, r.size, r.sign)),
    "since midnight.csv": table(
        "date,time,price,size,side", lambda r: (20240108, r.ms % 86_400_000, r.price, r.size, r.sign)
    ),
    "kraken.csv": table("", lambda r: (r.ms / 1000, r.price, r.size, r.pick("b", "s"), "m", "", 1)),
    "freqtrade.json": json.dumps(
        [[r.ms, "1", None, r.pick("buy", "sell"), r.price, r.size, 1.5] for r in ROWS], indent=1
    ),
    "wrapped.json": json.dumps(
        {"ok": 1, "data": [{"ts": r.ms, "px": r.price, "sz": r.size, "side": r.sign} for r in ROWS]}
    ),
    "packed.csv.xz": lzma.compress(PLAIN.encode()),
    "packed.csv.bz2": bz2.compress(PLAIN.encode()),
    "book.xlsx": workbook([["My trades"], ["ts", "price", "size", "side"], *([r.ms, *r[1:4]] for r in ROWS)]),
    "hftbacktest.npz": as_bytes(
        lambda f: np.savez(
            f, data=np.array(EVENTS, [("ev", "u8"), ("exch_ts", "i8"), ("local_ts", "i8"), ("px", "f8"), ("qty", "f8")])
        )
    ),
    "nautilus.parquet": as_bytes(pl.DataFrame(NAUTILUS).write_parquet),
    "databento.parquet": as_bytes(
        pl.DataFrame(
            [(r.ts, 1, "T", r.pick("B", "A"), r.price, r.size, r.size % 2) for r in ROWS],
            ["ts_event", "publisher_id", "action", "side", "price", "size", "flags"],
            orient="row",
        ).write_parquet
    ),
}
PRINTS = [("N", "@F I", "00"), ("D", "@", "00"), ("N", "@  W", "00"), ("N", "@", "08")]
UNSIGNED = {
    "wrds.csv": table(
        "DATE,TIME_M,SYM_ROOT,PRICE,SIZE,EX,TR_SCOND,TR_CORR",
        lambda r: [(20240108, r.at("%H:%M:%S.%f", NY), "X", r.price, r.size, *codes) for codes in PRINTS],
    ),
    "EQY_US_ALL_TRADE_20240108.txt": table(
        "Time|Symbol|Trade Price|Trade Volume|Exchange|Sale Condition|Trade Correction Indicator",
        lambda r: [(r.at("%H%M%S%f000000", NY), "X", r.price, r.size, *codes) for codes in PRINTS],
        "|",
    )
    + "END|20240108|240||||\n",
    "polygon.csv": table(
        "ticker,sip_timestamp,price,size,exchange,conditions",
        lambda r: [("X", r.ts, r.price, r.size, *codes) for codes in [(11, '"14,37"'), (4, ""), (11, '"37,2"')]],
    ),
    "alpaca.json": json.dumps(
        {
            "trades": [
                {"t": r.at("%Y-%m-%dT%H:%M:%S.%fZ"), "x": "V", "p": r.price, "s": r.size, "c": c, "z": "C"}
                for r in ROWS
                for c in (["@", "I"], ["@", "Q"])
            ]
        }
    ),
    "kibot.txt": table("", lambda r: (r.at("%m/%d/%Y,%H:%M:%S.%f", NY), r.price, r.bid, r.ask, r.size)),
    "ninja.Last.txt": table("", lambda r: (r.at("%Y%m%d %H%M%S %f0000"), r.price, r.size), ";"),
    "crypto/20240108_btcusd_tick_trade.csv": table("", lambda r: (r.ms % 86_400_000, r.price, r.size)),
    "20240108_es_tick_trade_202403.csv": table("", lambda r: (r.ms % 86_400_000, r.price, r.size, "usa", "", 0)),
}


def trades_of(tape):
    return [(m.ts, m.price, m.size, {"buy": 1, "sell": -1}.get(m.side)) for m in tape.messages if isinstance(m, Trade)]


@pytest.mark.parametrize("name", SIGNED | UNSIGNED)
def test_the_same_trades(tmp_path, name):
    tape = read(write(tmp_path, name, (SIGNED | UNSIGNED)[name]), tick_rule=True)
    assert trades_of(tape) == [(*r[:3], r.sign if name in SIGNED else None) for r in ROWS]


def test_prints_are_counted_by_reason_or_kept(tmp_path):
    path = write(tmp_path, "X.csv", UNSIGNED["wrds.csv"])
    assert read(path, tick_rule=True).skipped == dict.fromkeys(["off_exchange", "average_price", "cancelled"], 60)
    assert len(read(path, tick_rule=True, conditions="all").messages) == 240


REFUSED = [
    (table("time,open,high,low,close", lambda r: (r.ms, 2, 3, 1, 2)), "bars", None),
    (table("", lambda r: (r.ms, r.bid, r.ask, r.bid, r.ask, r.size)), "bars", None),
    (table("ts,last_price,funding_rate", lambda r: (r.ms, r.price, 0)), "ticker", None),
    (table("ts,last,volume", lambda r: (r.ms, r.price, r.ms - ROWS[0].ms + 1)), "snapshots", None),
    (
        table("ts,last,size,bid,ask", lambda r: [(r.ms, r.price, r.size, r.bid - k, r.ask) for k in range(3)]),
        "snapshots",
        None,
    ),
    (
        simple("side", lambda r: [[r.pick(1, 0)]]),
        "0 or 1.*buyer_is_taker=side",
        {"columns": {"buyer_is_taker": "side"}},
    ),
    (simple("side", lambda r: [[r.pick("ask", "bid")]]), "maker_side=side", {"columns": {"maker_side": "side"}}),
    (
        simple("type", lambda r: [[r.pick(0, 1)]]),
        "looks like a type",
        {"columns": {"buyer_is_maker": "type", "type": ""}},
    ),
    (simple("type", lambda r: [[r.pick(0, 1)]]), "looks like a type", {"columns": {"buyer_is_maker": "type"}}),
    (
        simple("TakerCode", lambda r: [[r.pick(1, 2)]]),
        "looks like a side.*side=TakerCode",
        {"columns": {"side": "TakerCode"}},
    ),
    (
        simple("side,cond", lambda r: [[r.sign, r.pick("x7", "")]]),
        "'x7' is not understood.*--conditions all",
        {"conditions": "all"},
    ),
    (
        table("", lambda r: (r.size, r.ms, r.price, r.sign)),
        f"no header.*{ROWS[0].size} . {ROWS[0].ms}.*--column time=1",
        {"columns": {"time": 2, "price": "3", "size": 1, "side": 4}},
    ),
]


@pytest.mark.parametrize(("text", "cause", "advice"), REFUSED, ids=range(len(REFUSED)))
def test_a_refusal_says_what_the_table_is_and_its_advice_works(tmp_path, text, cause, advice):
    path = write(tmp_path, "X.csv", text)
    with pytest.raises(InputError, match=cause):
        read(path, tick_rule=True, **{"columns": {"price": "close"}} if "close" in text else {})
    if advice:
        assert trades_of(read(path, **advice)) == [r[:4] for r in ROWS]


def test_what_is_no_tape_is_left_out_beside_one_and_inspect_shows_the_rest(tmp_path):
    write(tmp_path, "X.csv", simple("side,note", lambda r: [(r.sign, "hi")]))
    for name, text in (("X_1m.csv", REFUSED[0][0]), ("X_liquidations.csv", PLAIN), ("X_2024-01-06.csv", "ts,price\n")):
        write(tmp_path, name, text)
    shown = mtdg("inspect", tmp_path)
    assert shown.returncode == 0 and "3 file(s) are no tapes" in shown.stderr
    assert "note" in shown.stdout.split("not used")[1] and f"at {ROWS[0].price}: " in shown.stdout


QUOTES = "ts,ex,bid,ask,bid_size,ask_size\n" + "".join(
    f"{T0 + k},{row}\n"
    for k, row in enumerate(["N,10,13,1,1", "P,10,12,2,2", "P,0,12,0,2", "Z,9,20,3,3", "Z,14,15,3,3", "Z,9,20,3,3"])
)


@pytest.mark.parametrize("rows", [2, 10**6])
def test_the_best_across_venues_and_one_venue_alone(tmp_path, monkeypatch, rows):
    monkeypatch.setattr(spool, "SPAN_ROWS", rows)
    monkeypatch.setattr(spool, "_STRIDE", 1)
    write(tmp_path, "X_quotes.csv", QUOTES)
    write(tmp_path, "X_trades.csv", f"ts,ex,price\n{T0 + 2},N,12\n{T0 + 6},P,12\n")
    quotes = [(10, 13, 1, 1), (10, 12, 3, 2), (10, 12, 1, 2), (10, 12, 1, 2), (14, 15, 3, 3), (9, 20, 3, 3)]
    expected = [Quote(T0 + k, *quote) for k, quote in enumerate(quotes)]
    first, second = Trade(T0 + 2, 12, None, None, None, *quotes[1]), Trade(T0 + 6, 12, None, None, None, *quotes[5])
    assert read(tmp_path).messages == [*expected[:2], first, *expected[2:], second]
    assert read(tmp_path, venue="n").messages == [expected[0], Trade(T0 + 2, 12, None, None, None, *quotes[0])]
    with pytest.raises(InputError, match="nothing of the venue Q, only of N, P, Z"):
        read(tmp_path, venue="Q")


def test_a_book_that_is_often_locked_is_reported(tmp_path):
    path = write(tmp_path, "X.csv", f"ts,ex,price,bid,ask\n{T0},N,,10,11\n{T0},P,,11,12\n{T0 + 1},N,11,,\n")
    assert "--venue" in read(path).warnings[0]


def test_live_dbn_with_two_publishers(tmp_path):
    head = dbn.Metadata("DBEQ.BASIC", T0, None, dbn.SType.INSTRUMENT_ID, None)
    raw = dbn.SType.RAW_SYMBOL
    records = [
        dbn.SystemMsg(T0, "Heartbeat"),
        dbn.SymbolMappingMsg(0, 7, T0, raw, "ACME", raw, "ACME", T0, T0 + 10**12),
    ]
    for k, (publisher, action, bid, ask) in enumerate([(39, "A", 10, 13), (40, "A", 9, 12), (39, "T", 10, 13)]):
        levels = dbn.BidAskPair(bid * 10**9, ask * 10**9, 1, 1)
        records.append(
            dbn.MBP1Msg(publisher, 7, T0 + k, 13 * 10**9, 2, dbn.Action(action), dbn.Side("B"), 0, T0, levels=levels)
        )
    tape = read(write(tmp_path, "live.dbn", bytes(head) + b"".join(map(bytes, records))))
    assert (tape.symbol, tape.messages[-1]) == ("ACME", Trade(T0 + 2, 13, 2, "buy", None, 10, 12, 1, 1))


def test_a_databento_batch_names_its_symbols_in_a_side_file(tmp_path):
    header = "ts_event,publisher_id,instrument_id,action,side,price,size\n"
    write(tmp_path, "glbx-20240108.trades.csv", header + f"{T0},1,42,T,B,10.5,1\n")
    write(tmp_path, "glbx-20240106.trades.csv", header)
    write(tmp_path, "glbx-20240108.ohlcv-1m.csv", f"ts_event,publisher_id,open,high,low,close\n{T0},1,1,1,1,1\n")
    write(tmp_path, "symbology.csv", "raw_symbol,instrument_id,date\nESH4,42,2024-01-08\n")
    assert read(tmp_path).symbol == "ESH4"


@pytest.mark.parametrize(
    "pattern",
    ["ACME_{}.csv", "ACME/000{}.csv", "ACME/trades{}.csv", "ACME ({}).csv", "ACME.csv.{}", "ACME_202401081{}.csv"],
)
def test_pieces_are_joined(tmp_path, pattern):
    header, *lines = PLAIN.splitlines(True)
    for k in range(3):
        write(tmp_path, pattern.format(k + 1), "".join([header, *lines[20 * k : 20 * k + 20]]))
    tape = read(tmp_path)
    assert (tape.symbol, len(tape.messages)) == ("ACME", 60)


@pytest.mark.parametrize("pattern", ["00000{}", "CL{}", "SPY_45{}"])
def test_numbered_tickers_stay_apart(tmp_path, pattern):
    names = [write(tmp_path, f"{pattern.format(k)}.csv", PLAIN).stem for k in (1, 2)]
    assert list(read_all(tmp_path)) == names
