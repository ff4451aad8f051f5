"""Measure each piece of work beside its baseline, in one run. docs/performance.md explains the rows."""

import argparse
import os
import platform
import tempfile
from pathlib import Path

import bench_compute
import bench_kafka
import bench_transport
import msgspec
from harness import MOSQUITTO
from measure import Row
from rich.console import Console

from mtdg_stream.config import Settings

SECTIONS = {
    section.__name__: section
    for section in (
        *(bench_compute.step, bench_compute.book, bench_compute.score, bench_compute.fits, bench_compute.read),
        *(bench_transport.transport, bench_kafka.kafka, bench_kafka.failover),
    )
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--json", action="store_true")
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=list(SECTIONS))
    parser.add_argument("--tape", type=Path, help="also time the reading of this folder of like CSV files")
    options, rows, console = parser.parse_args(), list[Row](), Console(stderr=True)
    for name in options.only:
        if name == "transport" and not MOSQUITTO:
            console.print("The transport rows are left out: they need Mosquitto.")
            continue
        with tempfile.TemporaryDirectory() as folder, console.status(f"Measuring {name}"):
            rows += SECTIONS[name](Path(folder))
    if options.tape:
        rows.append(bench_compute.reading(options.tape.name, options.tape, Settings()))

    machine = f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}"
    if options.json:
        print(msgspec.json.format(msgspec.json.encode({"machine": machine, "rows": rows})).decode())
        return
    print(f"{machine}\n\n| work | mtdg-stream | baseline | ratio | target |\n|---|---|---|---|---|")
    for row in rows:
        ours, baseline = (
            f"{x:,.0f}{row.unit}" if x >= 1000 else f"{x:.3g} {row.unit}" for x in (row.ours, row.baseline)
        )
        target = (f"at least {row.at_least}" if row.at_least else f"at most {row.at_most}") + (
            "" if row.met else ": missed"
        )
        print(f"| {row.work} | {ours} | {row.against}, {baseline} | {row.ratio:.2f} | {target} |")


if __name__ == "__main__":
    main()
