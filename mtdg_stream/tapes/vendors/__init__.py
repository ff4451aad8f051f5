"""One module per vendor's file format, each with a `FORMAT`. A venue's recorded traffic needs none: see stream.py."""

#: In the order in which they are asked to recognise a file. What none of them knows is taken for a table.
NAMES = (
    "lobster",
    "coinbase-stream",
    "bybit-stream",
    "okx-stream",
    "binance-stream",
    "databento",
    "tardis",
    "binance",
    "lean",
)
