"""From `--feed` to the venues' Sources."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterator

from mtdg_stream.config import Feeds
from mtdg_stream.errors import InputError
from mtdg_stream.messages import symbol_fault
from mtdg_stream.service.counters import Counters
from mtdg_stream.venues.connection import Gate, VenueSource
from mtdg_stream.venues.websocket import WebSocketSource

FEEDS = {key.removesuffix("_url").replace("_", "-"): key for key in Feeds.__struct_fields__ if key.endswith("_url")}
_MOST_SYMBOLS = 100  # on one WebSocket, which keeps its URL short and its streams within a venue's limit


def venue_sources(settings: Feeds, counters: Counters, only: Collection[str] | None = None) -> Iterator[VenueSource]:
    taken, gates = set[str](), defaultdict[str, Gate](Gate)
    for text in dict.fromkeys(feed for feed in settings.feeds if feed != "-"):
        feed, _, listed = text.partition(":")
        dataset, _, listed = listed.partition(":") if feed == "databento" else ("", "", listed)
        pairs = [re.fullmatch(r"\s*([\w.:-]+(?: +[\w.]+)?)(?:=(.+?))?\s*", one) for one in listed.split(",")]
        if feed not in FEEDS or not all(pair and not (pair[2] and symbol_fault(pair[2])) for pair in pairs):
            raise InputError(
                f"feed: {text!r} is not -, databento:DATASET:SYMBOLS, "
                f"or VENUE:SYMBOL,SYMBOL with one of {', '.join(FEEDS)}"
            )
        names = {(theirs := pair[1] if dataset else pair[1].upper()): pair[2] or theirs for pair in pairs if pair}
        for theirs, ours in names.items():
            if ours in taken:
                example = f"{text.removesuffix(listed)}{theirs}={ours}.{feed.upper()}"
                raise InputError(f"feed: {ours} comes twice; give one a name of its own, as in {example}")
            taken.add(ours)
        wanted, address = (
            [pair for pair in names.items() if only is None or pair[1] in only],
            getattr(settings, FEEDS[feed]),
        )
        if dataset and wanted:
            from mtdg_stream.transport.databento import DatabentoSource  # it loads the file reader

            yield DatabentoSource(dataset, address, dict(wanted), settings, counters, gates[feed])
        for start in range(0, 0 if dataset else len(wanted), _MOST_SYMBOLS):
            yield WebSocketSource(
                feed, address, dict(wanted[start : start + _MOST_SYMBOLS]), settings, counters, gates[feed]
            )
