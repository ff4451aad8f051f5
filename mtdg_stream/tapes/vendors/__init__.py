"""One module per vendor's file format, each with a `FORMAT`."""

#: In the order in which they are asked to recognise a file. What none of them knows is taken for a table.
NAMES = ("lobster", "binance-stream", "databento", "tardis", "binance", "lean")
