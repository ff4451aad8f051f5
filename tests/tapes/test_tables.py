"""Tables as people save them give the clean table's messages, or an error that names the cause."""

import gzip
import io
import json
import random

import pandas as pd
import polars as pl
import pytest
import zstandard
from harness import simulated
from support import T0, read, read_all, write, zipped

from mtdg_stream import InputError, Quote, Trade, replay
from mtdg_stream.messages import encode
from mtdg_stream.tapes import files, spool
from mtdg_stream.tapes.simulated import as_table

ROWS = [
    "ts,price,size,side,bid,ask",
    "1704726000000000,,,,1014.47,1014.5",
    "1704726000250000,1014.5,1200,buy,,",
    "1704726000250000,,,,1014.47,1014.6",
    "1704726001000001,1014.47,30,sell,,",
]
CLEAN = "\n".join(ROWS) + "\n"
MESSAGES = [
    Quote(T0, 1014.47, 1014.5),
    Trade(T0 + 250_000_000, 1014.5, 1200, "buy"),
    Quote(T0 + 250_000_000, 1014.47, 1014.6),
    Trade(T0 + 1_000_001_000, 1014.47, 30, "sell"),
]
FRAME = pl.read_csv(CLEAN.encode())


def written(method):
    getattr(FRAME, method)(buffer := io.BytesIO())
    return buffer.getvalue()


SAVED = {
    "clean.csv": CLEAN,
    "no_last_line_feed.csv": CLEAN.strip(),
    "bom.csv": CLEAN.encode("utf-8-sig"),
    "utf16.txt": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "utf16_no_bom.csv": CLEAN.encode("utf-16-le"),
    "code_page.csv": ("Société Générale\n" + CLEAN).encode("cp1252"),
    "crlf.csv": CLEAN.replace("\n", "\r\n"),
    "cr.csv": CLEAN.replace("\n", "\r"),
    "tabs.tsv": CLEAN.replace(",", "\t"),
    "decimal_commas.csv": CLEAN.replace(",", ";").replace(".", ","),
    "thousands.csv": CLEAN.replace(",", ";").replace(".", ",").replace("1014", "1.014").replace(";1200", ";1.200"),
    "quoted_thousands.csv": CLEAN.replace("1014.47", '"1,014.47"').replace(",1200", ',"1,200"'),
    "title.csv": "sep=,\nTrades, quotes and more,,,,\n\n" + CLEAN,
    "title_in_brackets.csv": "[Export]\n" + CLEAN,
    "empty_rows.csv": "\n\n,,,,,\n".join(ROWS) + "\n\n",
    "repeated_header.csv": "\n".join([*ROWS[:3], ROWS[0], *ROWS[3:]]),
    "spaces.csv": CLEAN.replace(",", " , "),
    "quoted.csv": "\n".join('"' + row.replace(",", '","') + '"' for row in ROWS),
    "trailing_commas.csv": CLEAN.replace("\n", ",,\n"),
    "newest_first.csv": "\n".join([ROWS[0], *ROWS[:0:-1]]),
    "other_names.csv": CLEAN.replace(ROWS[0], "Timestamp,PRICE,Qty,Aggressor Side,Bid Price,OFR"),
    "letters.csv": CLEAN.replace("buy", "B").replace("sell", "s"),
    "signs.csv": CLEAN.replace("buy", "+1").replace("sell", "-1"),
    "maker_flag.csv": CLEAN.replace("side", "isBuyerMaker").replace("buy", "FALSE").replace("sell", "TRUE"),
    "missing_words.csv": CLEAN.replace(",,,,", ",NA,NaN,null,"),
    "packed.csv.gz": gzip.compress(CLEAN.encode()),
    "packed.csv.zst": zstandard.compress(CLEAN[:40].encode()) + zstandard.compress(CLEAN[40:].encode()),
    "packed.zip": zipped(X=CLEAN),
    "columns.parquet": written("write_parquet"),
    "columns.feather": written("write_ipc"),
    "lines.jsonl": "\n\n".join(json.dumps({k: v for k, v in row.items() if v}) for row in FRAME.to_dicts()),
    "floats.jsonl": "\n".join(
        json.dumps(row) for row in pd.read_csv(io.StringIO(CLEAN), dtype={"ts": float}).to_dict("records")
    ),
    "grouped_times.csv": CLEAN.replace(",", ";")
    .replace("170472600", "1 704 726 00")
    .replace("0000000;", "0 000 000;")
    .replace("250000", " 250 000")
    .replace("000001", " 000 001"),
    "array.json": written("write_json"),
}


@pytest.mark.parametrize("name", SAVED)
def test_a_table_as_saved(tmp_path, name):
    assert read(write(tmp_path, name, SAVED[name])).messages == MESSAGES


@pytest.mark.parametrize(
    "name", ["crlf.csv", "utf16.txt", "title.csv", "quoted.csv", "newest_first.csv", "lines.jsonl"]
)
def test_blocks_may_end_anywhere(tmp_path, monkeypatch, name):
    blocks = files.File.blocks
    monkeypatch.setattr(files.File, "blocks", lambda self, size=7: blocks(self, size))
    content = SAVED[name]
    if name == "lines.jsonl":
        content = written("write_ndjson")
    assert read(write(tmp_path, name, content)).messages == MESSAGES


@pytest.mark.parametrize(
    ("header", "cell", "settings", "after_t0"),
    [
        ("time", "1704726000", {}, 0),
        ("time", "1704726000.123456789", {}, 123_456_789),
        ("time", "1704726000123", {}, 123_000_000),
        ("time", "1704726000123456789", {}, 123_456_789),
        ("time", "2024-01-08T15:00:00.123456789Z", {}, 123_456_789),
        ("Date-Time", "2024-01-08T10:00:00.5-05", {}, 500_000_000),
        ("time", "2024-01-08 20:30:00+05:30", {"tz": "America/Chicago"}, 0),
        ("time", "2024-01-08 10:00:00", {"tz": "America/New_York"}, 0),
        ("DATE,TIME_M", "20240108,10:00:00.000001", {"tz": "America/New_York"}, 1000),
        ("Date[G],Time[G]", "08-JAN-2024,15:00:00", {"tz": "America/New_York"}, 0),
        ("date,time", "1/8/2024,3:00:00 PM", {"date_order": "mdy"}, 0),
        ("time", "08.01.24 15:00:00", {"date_order": "dmy"}, 0),
        ("time", "15:00:00", {}, 0),  # the date is in the file's name
    ],
)
def test_times(tmp_path, header, cell, settings, after_t0):
    path = write(tmp_path, "X_2024-01-08.csv", f"{header},price,side\n{cell},10,buy\n")
    assert read(path, **settings).messages[0].ts == T0 + after_t0


def test_one_date_that_can_only_be_day_first_settles_the_others(tmp_path):
    path = write(tmp_path, "X.csv", "time,price,side\n08/01/2024 15:00:00,10,buy\n13/01/2024 15:00:00,10,buy\n")
    assert read(path).messages[0].ts == T0


@pytest.mark.parametrize(
    ("text", "settings", "cause"),
    [
        ("time,price,side\n01/02/2024 10:00:00,1,B\n", {}, "row 2: time '01/02/2024' may be day first.*--date-order"),
        ("time,price,side\n1.17811E+15,1,B\n", {}, "row 2: time '1.17811E.15' was rounded by a spreadsheet"),
        ("time,price,side\n45299.625,1,B\n", {}, "row 2: time '45299.625' is not a time"),
        ("time,price,side\n10:00:00,1,B\n", {}, "row 2: .*has no date.*--column date="),
        ("time,price,side\n2024-11-03 01:30:00,1,B\n", {"tz": "America/New_York"}, "row 2: .*changes its clocks"),
        ("time;price;side\n1704726000;1,234;B\n", {}, "'1,234' may hold a decimal mark.*--decimal"),
        (CLEAN.replace("1704726001000001", "1704726001"), {}, "row 5: ts 1704726001 is not in microseconds"),
        ("\n" + CLEAN.replace("1014.47,30", "abc,30"), {}, "row 6: price 'abc' is not a number"),
        (CLEAN.replace("1014.47,30", "-3,30"), {}, "row 5: price -3.0 is negative"),
        (CLEAN.replace("1200", "1,200"), {}, "row 3: "),
        (CLEAN.replace("sell", "ask"), {}, "row 5: side 'ask' is not an aggressor side"),
        (CLEAN[:-14], {}, "row 5: it has 2 cells, and the table has 6 columns"),
        (CLEAN + "Total,,1230,,,\n", {}, "row 6: ts 'Total' is not a time"),
        ("ts,PR,side\n1704726000,1,B\n", {}, "found no price column among 'ts', 'PR', 'side'.*--column price=NAME"),
        (CLEAN, {"columns": {"side": "Seite"}}, "has no column 'Seite'"),
        ("ts,price\n1704726000,1\n", {}, "no quotes and no sides.*--tick-rule"),
        ("ts,price,side\n1704726000,1,B\n", {"price_change": "mid"}, "no quotes"),
        ("", {}, "the file is empty"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_refused_with_file_row_and_remedy(tmp_path, text, settings, cause):
    with pytest.raises(InputError, match=f"X.csv: .*{cause}"):
        read(write(tmp_path, "X.csv", text), **settings)


@pytest.mark.parametrize(
    "name", ["packed.csv.gz", "packed.csv.zst", "packed.zip", "columns.parquet", "columns.feather"]
)
def test_a_truncated_archive_is_an_error(tmp_path, name):
    with pytest.raises(InputError, match=f"{name}: .*truncated"):
        read(write(tmp_path, name, SAVED[name][:-9]))


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("time,price,side\n2024-01-08 10:00:00,1,B\n", "name no zone.*--tz"),
        ("time,price,side\n2024-01-08T10:00Z,1,B\n", "no seconds"),
        ("time,price,side\n1704726000,1,B\n", "trade-price rule"),
        ("time,price,side\n" + "1704726000,1,B\n1704726000,3,S\n" * 20, "as if instruments were mixed"),
        ("time,price,side\n" + "1704726000,10,B\n1704726000,11,S\n" * 20, "--column maker_side"),
        ("time,last,bid,ask\n1704726000,2,1,2\n", "if these are snapshots"),
        ("time,price,side\n" + "1178110000000000,1,B\n" * 10, "as if a spreadsheet had rounded"),
        ("time,price,side\n1704726000,1,1\n1704726001,1,0\n", "if 0 means a sell"),
        (CLEAN.replace("buy", "S").replace("sell", "B"), "100% of the sides contradict the quotes"),
        (
            CLEAN + "".join(f"1704726{k}000000,1014.5,1,buy,,\n" for k in range(100, 130)),
            "quotes end long before.*30 trades",
        ),
        ("ts,price,bid,ask\n1704726000,2,1,2\n1704726001,3,1,3\n", "came only with the trade itself"),
    ],
)
def test_what_is_doubtful_is_flagged(tmp_path, text, warning):
    (result,) = replay(write(tmp_path, "X.csv", text), model="unconditional").symbols.values()
    assert pl.Series(result.warnings).str.contains(warning).any(), result.warnings


def test_a_column_can_be_named_or_turned_off(tmp_path):
    path = write(tmp_path, "X.csv", CLEAN.replace("price", "PR"))
    assert read(path, columns={"price": "pr"}).messages == MESSAGES
    assert read(path, columns={"price": "PR", "side": ""}).messages[1].side is None


def test_refinitiv_rows_are_typed_and_quotes_may_be_one_sided(tmp_path):
    text = """#RIC,Date-Time,Type,Price,Volume,Bid Price,Bid Size,Ask Price,Ask Size
K.TO,2024-01-08T15:00:00Z,Quote,,,10,1,11,2
K.TO,2024-01-08T15:00:00Z,Quote,,,,,12,3
K.TO,2024-01-08T15:00:00Z,Auction,99,500,,,,
K.TO,2024-01-08T15:00:00Z,Trade,12,100,,,,
K.TO,2024-01-08T15:00:00Z,Trade,,100,,,,
"""
    tape = read(write(tmp_path, "export.csv", text))
    assert tape.messages == [Quote(T0, 10, 11, 1, 2), Quote(T0, 10, 12, 1, 3), Trade(T0, 12, 100)]
    assert (tape.symbol, tape.skipped) == ("K.TO", {"other_type": 1, "no_price": 1})


@pytest.mark.parametrize("kind", ["polars", "pandas", "pandas with a time index"])
def test_data_frames(kind):
    frame = FRAME if kind == "polars" else pd.read_csv(io.StringIO(CLEAN))
    if "index" in kind:
        frame.index = (
            pd.DatetimeIndex(pd.to_datetime(frame.pop("ts"), unit="us", utc=True)).tz_convert("Asia/Tokyo").rename(None)
        )
    result = replay(frame, hours="15:00-15:01").symbols["tape"]
    assert result.state_counts == [0, 1, 0, 1]


def test_symbols_and_days_may_lie_anywhere_and_spill_to_disk(tmp_path, monkeypatch):
    monkeypatch.setattr(spool, "MEMORY_BUDGET", 5000)
    tapes = {"A": simulated(3, 50, seed=1), "B/x": simulated(3, 50, seed=2)}
    rows = pl.concat(as_table(day).with_columns(symbol=pl.lit(name)) for name in tapes for day in tapes[name])
    rows = rows.sample(fraction=1, shuffle=True, seed=0)
    rows.filter(pl.col("price").is_null()).write_csv(tmp_path / "quotes.csv")
    rows.filter(pl.col("price").is_not_null()).write_parquet(tmp_path / "trades.parquet")
    write(tmp_path, "README.txt", "not a tape")
    for name, tape in read_all(tmp_path).items():
        expected = [m for day in tapes[name] for m in day.messages()]
        assert [(type(m), m.ts) for m in tape.messages] == [(type(m), m.ts) for m in expected]
    assert list(read_all(tmp_path, ["B/x"])) == ["B/x"]


def test_the_symbol_comes_from_the_flag_or_a_name(tmp_path):
    for name in ("K.TO_2024-01-08.csv", "BAC/2024-01-08.csv", "IBM/trades/part-0.csv"):
        write(tmp_path, name, CLEAN)
    assert list(read_all(tmp_path)) == ["BAC", "IBM", "K.TO"]
    assert read(tmp_path, ["K.TO"]).messages == MESSAGES
    assert read(tmp_path / "BAC", ["Other"]).symbol == "Other"
    with pytest.raises(InputError, match="no K here; the files hold BAC, IBM, K.TO"):
        read(tmp_path, ["K"])


@pytest.mark.parametrize(
    "path",
    [
        "symbol=AAPL/date=2024-01-08/5f2b8c1d9e0a4b7c8d6e5f4a3b2c1d0e-0.csv",
        "ticker=AAPL/year=2024/month=1/day=8/x.csv",
        "AAPL/day=8/part-00000-5f2b8c1d-9e0a-4b7c-8d6e-5f4a3b2c1d0e.c000.snappy.csv",
        "trades_2024-01-08_AAPL.csv",
        "20240108_093000_AAPL.csv",
        "AAPL_08-01-2024.csv",
        "AAPL2024-01-08.csv",
        "AAPL_2024-01-08_2024-01-09_v2.csv",
        "AAPL/2024/01/08.csv",
    ],
)
def test_symbols_in_paths(tmp_path, path):
    assert read(write(tmp_path, path, CLEAN)).symbol == "AAPL"


def test_the_best_quotes_win_over_a_venues_and_a_makers_side_is_turned_round(tmp_path):
    path = write(tmp_path, "X.csv", "ts,price,side,BID,ASK,BEST_BID,BEST_ASK\n1704726000,11,sell,9,12,10,11\n")
    assert read(path, columns={"maker_side": "side"}).messages == [Trade(T0, 11, None, "buy", bid=10, ask=11)]


def test_one_price_column_may_serve_trades_bids_and_asks(tmp_path):
    write(tmp_path, "X_quotes.csv", "ts,type,price,size\n1704726000,BID,10,1\n1704726000,ASK,11,2\n")
    write(tmp_path, "X_trades.csv", "ts,type,price,size\n1704726001,TRADE,11,5\n")
    assert read(tmp_path).messages[1:] == [Quote(T0, 10, 11, 1, 2), Trade(T0 + 10**9, 11, 5, None, None, 10, 11, 1, 2)]


def test_a_feed_that_was_recorded_twice_counts_once(tmp_path):
    messages = simulated(1, 20)[0].messages(seq=1)
    tape = read(write(tmp_path, "X.jsonl", b"\n".join(map(encode, messages * 2))))
    assert ([m.ts for m in tape.messages], tape.skipped) == ([m.ts for m in messages], {"repeated_in_recording": 41})


def test_a_copy_of_a_file_is_not_counted_twice(tmp_path):
    write(tmp_path, "X.csv", CLEAN)
    write(tmp_path, "X.csv.gz", SAVED["packed.csv.gz"])
    tape = read(tmp_path)
    assert (tape.messages, tape.skipped) == (MESSAGES, {"repeated_in_other_file": 4})


def damaged(content, rng):
    content = bytearray(content if isinstance(content, bytes) else content.encode())
    for _ in range(rng.randint(1, 3)):
        at = rng.randrange(len(content))
        junk = rng.choice(
            [b"", b",", b"\n", b'"', b"-", b"\0", b"9" * 25, b"e999", b":", b"[", b"{}", rng.randbytes(2)]
        )
        content[at : at + rng.choice([0, 1, 1, 9])] = junk
    return bytes(content)


def test_damage_gives_a_result_or_a_clear_error(tmp_path):
    from test_vendors import SAMPLES

    rng, refusals = random.Random(0), 0
    iso = {
        "X.csv": "date,time,symbol,price,side\n2024-01-08,10:00:00.5-05:00,X,10,B\n2024-01-08,10:00:01-05:00,X,11,S\n"
    }
    samples = [{name: content} for name, content in SAVED.items()] + 3 * [iso, *SAMPLES.values()]
    for k in range(400):
        files = samples[k % len(samples)]
        victim = rng.choice(list(files))
        for name, content in files.items():
            write(tmp_path / str(k), name, damaged(content, rng) if name == victim else content)
        try:
            replay(tmp_path / str(k), model="unconditional")
        except InputError as error:
            assert str(tmp_path / str(k)) in str(error)
            refusals += 1
    assert 80 < refusals < 370


def test_several_days_under_one_name_are_flagged(tmp_path):
    days = write(tmp_path, "X_20240105.csv", "Tag,time,price,side\n2,10:00:00,1,B\n2,15:00:00,1,B\n3,10:00:00,1,B\n")
    assert "the clock turns back" in read(days).warnings[0]


@pytest.mark.parametrize("name", ["trade_status", "SaleIndicator"])
def test_an_unused_status_column_is_named(tmp_path, name):
    rows = "".join(f"{1704726000 + k},{100 + k % 3},buy,{('ok', 'busted')[k % 2]}\n" for k in range(20))
    (path := tmp_path / "X.csv").write_text(f"time,price,side,{name}\n{rows}")
    warnings = replay(path, model="unconditional").symbols["X"].warnings
    assert any(f"{name} looks like a type or a condition" in text for text in warnings)
