"""Against the values of an independent implementation. These need MTDG_TEST_DATA."""

import csv

import pytest
from support import read

from mtdg_stream import STATES, Trade, replay

TORONTO = {"hours": "09:30-16:00", "tz": "America/Toronto"}


@pytest.mark.parametrize("symbol", ["BBDb.TO", "K.TO", "MGa.TO", "SJRb.TO", "SU.TO", "TLM.TO"])
def test_toronto(data, symbol):
    reference = next(
        row for row in csv.DictReader((data / "reference.csv").read_text().splitlines()) if row["symbol"] == symbol
    )
    others = ["gmm-paper", "mle", "book"] if symbol == "SJRb.TO" else []  # every model on every stock takes minutes
    result = replay(data / "toronto" / symbol, model=["unconditional", "gmm", *others], **TORONTO).symbols[symbol]
    assert (result.state_counts, result.scored) == (
        [int(reference[state]) for state in STATES],
        int(reference["scored"]),
    )
    for name, score in result.models.items():
        if name == "book":
            assert score.cross_entropy < float(reference["trial_online"])
        else:
            assert score.cross_entropy == pytest.approx(float(reference[name]), abs=0.001)


def test_lobster(data):
    counts = {
        symbol: result.state_counts
        for symbol, result in replay(data / "lobster", model="unconditional").symbols.items()
    }
    assert counts == {"AMZN": [1872, 1404, 1062, 2253], "AAPL": [1059, 426, 525, 1280], "MSFT": [7, 26, 1, 1]}


@pytest.mark.parametrize(
    ("symbol", "counts", "scored", "baseline", "gmm"),
    [
        ("BAC", [666, 71276, 102919, 670], 76_418, 1.4617, 0.6282),
        ("IBM", [16622, 14704, 13809, 15481], 20_766, 2.7691, 2.4866),
    ],
)
def test_lean(data, symbol, counts, scored, baseline, gmm):
    result = replay(data / "lean" / symbol.lower(), window=3).symbols[symbol]
    assert (result.state_counts, result.scored) == (counts, scored)
    assert (result.baseline, result.models["gmm"].cross_entropy) == pytest.approx((baseline, gmm), abs=1e-4)


def test_databentos_book_and_trades_files_give_the_same_signed_trades(data):
    book, trades = (
        [(m.ts, m.price, m.size, m.side) for m in read(path).messages if isinstance(m, Trade)]
        for path in sorted((data / "databento").glob("futures_*"))
    )
    assert book == trades and len(book) == 120


@pytest.mark.parametrize("folder", ["databento", "taq", "tardis", "bybit", "binance-archive"])
def test_the_other_tapes_are_read(data, folder):
    results = replay(data / folder, model="unconditional")
    assert not results.errors and not results.ignored_files
    assert all(result.events for result in results.symbols.values())
    if folder in ("databento", "taq"):
        assert {result.side_agreement for result in results.symbols.values()} == {1.0}
