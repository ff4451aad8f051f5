"""The paper's table of out-of-sample prediction errors, for any tapes or for tapes simulated from its two fits."""

import argparse
import sys
import tempfile
from pathlib import Path

from mtdg_stream import InputError, paper_model, replay
from mtdg_stream.backtest.results import figure
from mtdg_stream.tapes.simulated import write_tape

COLUMNS = {"A": "unconditional", "B": "mle", "C": "gmm-paper", "C, reweighted": "gmm"}
#: Table 1 of arXiv:1604.07556: the error and its standard error for models A, B and C.
PUBLISHED = {
    "MSFT": ((1.928, 0.003), (1.199, 0.004), (1.181, 0.004)),
    "BAC": ((1.744, 0.003), (0.799, 0.004), (0.785, 0.004)),
    "GE": ((1.922, 0.004), (1.169, 0.005), (1.153, 0.005)),
    "CSCO": ((1.919, 0.004), (1.112, 0.005), (1.098, 0.005)),
    "AAPL": ((2.643, 0.001), (2.211, 0.002), (2.192, 0.002)),
    "AMZN": ((2.579, 0.002), (2.196, 0.004), (2.183, 0.004)),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("paths", nargs="*", type=Path, help="tapes; without any, simulated ones")
    parser.add_argument("--hours")
    parser.add_argument("--tz")
    numbers = (
        ("order", 100, "lags"),
        ("window", 10, "days a fit"),
        ("jobs", 1, "processes"),
        ("days", 15, "simulated days"),
        ("events", 20_000, "simulated events a day"),
    )
    for name, default, text in numbers:
        parser.add_argument(f"--{name}", type=int, default=default, help=f"{text} ({default})")
    options = vars(parser.parse_args())
    paths, days, events = options.pop("paths"), options.pop("days"), options.pop("events")

    with tempfile.TemporaryDirectory() as folder:
        for stock in () if paths else ("MSFT", "AAPL"):
            write_tape(
                paper_model(stock.lower()).simulate(days * events), days, 0, stock, Path(folder, f"{stock}.parquet")
            )
        try:
            results = replay(paths or folder, model=list(COLUMNS.values()), **options)
        except InputError as error:
            parser.exit(2, f"{error}\n")

    print("| stock | tape | scored | " + " | ".join(f"{letter}: `{name}`" for letter, name in COLUMNS.items()) + " |")
    print("|---" * (3 + len(COLUMNS)) + "|")
    for symbol, result in results.symbols.items():
        cells = (f"{figure(score.cross_entropy)} ({figure(score.se)})" for score in result.models.values())
        print(f"| {symbol} | {'given' if paths else 'simulated'} | {result.scored:,} | {' | '.join(cells)} |")
        if symbol in PUBLISHED:
            print(
                f"| {symbol} | published | | {' | '.join(f'{epe:.3f} ({se:.3f})' for epe, se in PUBLISHED[symbol])} | |"
            )
        for warning in result.warnings:
            print(f"warning: {symbol}: {warning}", file=sys.stderr)
    if results.errors:
        parser.exit(2, "\n".join(results.errors.values()) + "\n")


if __name__ == "__main__":
    main()
