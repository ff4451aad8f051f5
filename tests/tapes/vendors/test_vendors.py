"""Each vendor's signs and quirks, on small files in its format."""

import json
from datetime import date
from types import SimpleNamespace

import databento_dbn as dbn
import pytest
import zstandard
from support import MS, T0, read, stream_quote, stream_trade, write, zipped

from mtdg_stream import InputError, Quote, Trade


def files(folder, sample):
    for name, content in sample.items():
        write(folder, name, content)
    return folder


LOBSTER = {
    "AMZN_2024-01-08_34200000_57600000_message_2.csv": (
        "36000.000000001,1,1,10,1000000,1\n36001.123456789,4,2,5,1000100,-1\n36002,5,0,7,1000050,1\n"
        "36003,6,0,900,1000000,-1\n36004,7,0,0,-1,-1\n36005,4,1,10,1000000,1\n"
    ),
    "AMZN_2024-01-08_34200000_57600000_orderbook_2.csv": (
        "1000100,5,1000000,10,1000200,8,-9999999999,0\n"
        + "1000200,8,1000000,10,9999999999,0,-9999999999,0\n" * 4
        + "1000200,8,-9999999999,0,9999999999,0,-9999999999,0\n"
    ),
}


@pytest.mark.parametrize("given", ["", *LOBSTER])
def test_lobster(tmp_path, given):
    tape = read(files(tmp_path, LOBSTER) / given)
    assert (tape.symbol, tape.labelling.hours, tape.labelling.tz) == ("AMZN", "09:30-16:00", "America/New_York")
    assert tape.messages[:3] == [
        Quote(T0 + 1, 100, 100.01, 10, 5),
        Trade(T0 + 1_123_456_789, 100.01, 5, "buy"),  # direction -1, and before its own book row
        Quote(T0 + 1_123_456_789, 100, 100.02, 10, 8),
    ]
    assert tape.messages[-2:] == [Trade(T0 + 5000 * MS, 100, 10, "sell"), Quote(T0 + 5000 * MS, 0, 100.02, 0, 8)]
    assert tape.skipped == {"hidden_execution": 1, "auction": 1, "halt": 1}


def test_lobster_in_a_zip_with_its_readme(tmp_path):
    archive = zipped(**{name.removesuffix(".csv"): text for name, text in LOBSTER.items()})
    assert read(write(tmp_path, "sample.zip", archive)).messages == read(files(tmp_path / "plain", LOBSTER)).messages


def test_lobster_needs_both_halves_whole(tmp_path):
    messages, book = LOBSTER
    with pytest.raises(InputError, match="a pair of files"):
        read(write(tmp_path, messages, LOBSTER[messages]))
    with pytest.raises(InputError, match="one of the two is truncated"):
        read(write(tmp_path, book, LOBSTER[book].split("\n", 1)[1]))


LEAN = {
    "ibm/20240108_trade.zip": zipped(
        **{"20240108_ibm_Trade_Tick": "36000005,1010000,100,N,1,0\n36000006,1005000,9,D,1,0\n36000007,9,9,N,1,1\n"}
    ),
    "ibm/20240108_quote.zip": zipped(
        **{
            "20240108_ibm_Quote_Tick": "36000000,1000000,300,0,0,N,1,0\n"
            "36000001,0,0,1010000,200,Q,1,0\n36000005,0,0,1020000,50,Q,1,0\n"
        }
    ),
}


@pytest.mark.parametrize("given", ["", *LEAN])
def test_lean(tmp_path, given):
    tape = read(files(tmp_path, LEAN) / given)
    assert (tape.symbol, tape.labelling.hours, tape.labelling.tz) == ("IBM", "09:30-16:00", "America/New_York")
    assert tape.messages == [
        Quote(T0, 100, 0, 300, 0),
        Quote(T0 + MS, 100, 101, 300, 200),
        Trade(T0 + 5 * MS, 101, 100, bid=100, ask=101, bid_size=300, ask_size=200),  # at the ask: a buy
        Quote(T0 + 5 * MS, 100, 102, 300, 50),
    ]
    assert tape.skipped == {"off_exchange": 1, "suspicious": 1}


def databento_records():
    day = SimpleNamespace(start_date=date(2024, 1, 8), end_date=date(2024, 1, 9), symbol="7")
    mappings = [SimpleNamespace(raw_symbol="ESH4", intervals=[day])]
    head = dbn.Metadata(
        "GLBX.MDP3", T0, dbn.SType.RAW_SYMBOL, dbn.SType.INSTRUMENT_ID, dbn.Schema.MBP_1, mappings=mappings
    )
    rows = [
        ("A", "B", 100, dbn.UNDEF_PRICE),
        ("T", "B", 101, 101 * 10**9),
        ("T", "A", 100, 101 * 10**9),
        ("T", "N", 100, 101 * 10**9),
    ]
    records = [
        dbn.MBP1Msg(
            1,
            7,
            T0 + k,
            price * 10**9,
            2,
            dbn.Action(action),
            dbn.Side(side),
            0,
            T0 + 99,
            levels=dbn.BidAskPair(100 * 10**9, ask, 3, 4),
        )
        for k, (action, side, price, ask) in enumerate(rows)
    ]
    return bytes(head) + b"".join(map(bytes, records))


def databento_csv(one, undefined):
    rows = [f"{T0 + 99},{T0},1,A,B,{one}0,2,{one}0,{undefined},3,4,ESH4"]
    rows += [
        f"{T0 + 99},{T0 + k + 1},1,T,{side},{one}{last},2,{one}0,{one}1,3,4,ESH4"
        for k, (side, last) in enumerate(["B1", "A0", "N0"])
    ]
    text = (
        "ts_recv,ts_event,publisher_id,action,side,price,size,bid_px_00,ask_px_00,bid_sz_00,ask_sz_00,symbol\n"
        + "\n".join(rows)
    )
    return text.replace(f"{one}0,", "100000000000," if undefined else "100.0,").replace(
        f"{one}1,", "101000000000," if undefined else "101.0,"
    )


DATABENTO = {
    "a.dbn": databento_records(),
    "a.dbn.zst": zstandard.compress(databento_records()),
    "decimal.csv": databento_csv("P", ""),
    "fixed_point.csv": databento_csv("P", 2**63 - 1),
}


@pytest.mark.parametrize("name", DATABENTO)
def test_databento(tmp_path, name):
    tape, book = read(write(tmp_path, name, DATABENTO[name])), {"bid": 100, "ask": 101, "bid_size": 3, "ask_size": 4}
    assert tape.symbol == "ESH4"
    assert tape.messages == [
        Quote(T0, 100, 0, 3, 4),
        Trade(T0 + 1, 101, 2, "buy", **book),
        Trade(T0 + 2, 100, 2, "sell", **book),
        Trade(T0 + 3, 100, 2, None, **book),
    ]


@pytest.mark.parametrize("length", [-5, 60])
def test_a_truncated_dbn_file_is_an_error(tmp_path, length):
    with pytest.raises(InputError, match="truncated"):
        read(write(tmp_path, "a.dbn", DATABENTO["a.dbn"][:length]))


BINANCE = {
    "spot trades": "1,101,2,202,{0}000,False,True\n1,100,2,200,{0}001,True,True\n",
    "spot aggTrades in microseconds": "1,101,2,5,5,{0}000000,False,True\n9,100,2,6,6,{0}001000,True,True\n",
    "old futures trades": "1,101,2,202,{0}000,false\n2,100,2,200,{0}001,true\n",
    "old futures aggTrades": "1,101,2,5,5,{0}000,FALSE\n2,100,2,6,6,{0}001,TRUE\n",
    "futures trades": "id,price,qty,quote_qty,time,is_buyer_maker\n1,101,2,202,{0}000,false\n2,100,2,200,{0}001,true\n",
    "aggTrades out of order": "3,100,2,6,6,{0}001,true\n1,101,2,5,5,{0}000,false\n",
}


@pytest.mark.parametrize("kind", BINANCE)
@pytest.mark.parametrize("name", ["BTCUSDT-trades-2024-01-08", "BTCUSDT"])
def test_binance_archives(tmp_path, kind, name):
    tape = read(write(tmp_path, f"{name}.zip", zipped(**{name: BINANCE[kind].format(T0 // 10**9)})))
    assert (tape.symbol, tape.messages) == ("BTCUSDT", [Trade(T0, 101, 2, "buy"), Trade(T0 + MS, 100, 2, "sell")])


BINANCE_PAIR = {
    "BTCUSDT-trades-2024-01-08.csv": BINANCE["futures trades"].format(T0 // 10**9),
    "BTCUSDT-aggTrades-2024-01-08.csv": BINANCE["old futures aggTrades"].format(T0 // 10**9),
    "BTCUSDT-bookTicker-2024-01-08.csv": f"1,100,3,101,4,{T0 // MS - 1},{T0 // MS + 7}\n"
    f"2,100,3,102,4,{T0 // MS},{T0 // MS + 7}\n",
    "BTCUSDT-trades-2024-01-08.zip.CHECKSUM": "abc  BTCUSDT-trades-2024-01-08.zip",
}


def test_binance_trades_go_before_the_quotes_of_their_millisecond_and_count_once(tmp_path):
    tape = read(files(tmp_path, BINANCE_PAIR))
    assert [(type(m), m.ask) for m in tape.messages] == [(Quote, 101), (Trade, 101), (Quote, 102), (Trade, 102)]
    assert tape.skipped == {"repeated_in_other_file": 2}


US = T0 // 1000
TARDIS = {
    "quotes.csv": "exchange,symbol,timestamp,local_timestamp,ask_amount,ask_price,bid_price,bid_amount\n"
    f"deribit,X,{US},{US + 9},4,101,100,3\nderibit,X,{US + 3},{US + 10},,,100,3\n",
    "trades.csv": "exchange,symbol,timestamp,local_timestamp,id,side,price,amount\n"
    f"deribit,X,{US + 2},{US + 11},a,sell,100,1\nderibit,X,{US + 1},{US + 12},b,buy,101,1\n",
}


def test_tardis(tmp_path):
    first, buy, sell, last = read(files(tmp_path, TARDIS)).messages
    assert (first, last) == (Quote(T0, 100, 101, 3, 4), Quote(T0 + 3000, 100, 0, 3, None))
    assert [(m.ts - T0, m.side, m.price) for m in (buy, sell)] == [(1000, "buy", 101), (2000, "sell", 100)]


def recording(*payloads):
    return "".join(f"{T0 + ms * MS} {json.dumps({'stream': 'x', 'data': data})}\n" for ms, data in payloads)


FUTURES = recording(
    (0, stream_quote(1, 101, e="bookTicker", T=T0 // MS)),
    (5, stream_quote(2, 102, e="bookTicker", T=T0 // MS + 4)),
    (6, {"e": "depthUpdate"}),
    (9, stream_trade(1, 101, 4, X="MARKET")),
    (9, stream_trade(1, 101, 4, X="MARKET")),
    (10, stream_trade(2, 90, 5, X="INSURANCE_FUND")),
)


def order_of(tape):
    return [m.side if isinstance(m, Trade) else (m.ask, m.ask_size) for m in tape.messages]


def test_a_futures_trade_goes_before_the_quote_that_it_caused(tmp_path):
    path = write(tmp_path, "usdm.txt", FUTURES)
    assert order_of(read(path)) == [(101, 5), "buy", (102, 5)]
    assert order_of(read(path, hold="1ms")) == [(101, 5), (102, 5), "buy"]
    assert read(path).skipped == {"other_stream": 1, "duplicate": 1, "off_book": 1}


def test_a_spot_trade_goes_before_the_quotes_that_show_its_effect(tmp_path):
    quotes = stream_quote(1, 101), stream_quote(2, 101, size=9), stream_quote(3, 101, size=8), stream_quote(4, 102)
    text = recording(*enumerate(quotes), (9, stream_trade(1, 101, 4, M=True)), (400, stream_trade(2, 100, 395, M=True)))
    tape = read(write(tmp_path, "spot.txt", text))
    assert order_of(tape) == [(101, 5), (101, 9), "buy", (101, 8), (102, 5), "sell"]
    assert [m.ts for m in tape.messages if isinstance(m, Trade)] == [T0 + 4 * MS, T0 + 395 * MS]


def test_format_overrides_detection(tmp_path):
    path = write(tmp_path, "quotes.csv", TARDIS["quotes.csv"])
    write(tmp_path, "trades.csv", TARDIS["trades.csv"])
    assert read(path.parent, format="table").messages[-1].ask == 101


SAMPLES = {"lobster": LOBSTER, "lean": LEAN, "binance": BINANCE_PAIR, "tardis": TARDIS, "stream": {"x.txt": FUTURES}}
SAMPLES |= {name: {name: content} for name, content in DATABENTO.items()}
