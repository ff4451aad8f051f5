"""The health model. A symbol is healthy when its feed is arriving, is being accepted and makes sense, and its
forecasts are being delivered by a current model. Each way to fail that is a kind of alarm, with its remedy."""

from typing import NamedTuple


class Condition(NamedTuple):
    sign: str
    remedy: str


_PUBLISHER = "restart their publisher, or its subscription upstream"

#: Judged by engine/gauges.py, from the accepted feed alone and in its time. A state stores them by position.
OF_THE_FEED = {
    "quotes_stopped": Condition(
        "trades go on but quotes have stopped, so no trade seems to move the price", _PUBLISHER
    ),
    "trades_stopped": Condition("quotes go on but trades have stopped, for far longer than is usual", _PUBLISHER),
    "quotes_frozen": Condition("the quotes have shown one and the same book for far longer than is usual", _PUBLISHER),
    "trades_frozen": Condition("the trades keep repeating one trade, for far longer than is usual", _PUBLISHER),
    "quotes_invalid": Condition(
        "most trades meet a book that is crossed, locked or empty",
        "check that bid and ask are not swapped, and that they are the best of one book",
    ),
    "trades_off_quotes": Condition(
        "most trades print far from the quotes", "check that both are of one instrument, in one unit, and on time"
    ),
    "sides_contradict": Condition(
        "many sides contradict the quotes", "send the aggressor's side, or none, and each trade before its own quotes"
    ),
    "trades_skipped": Condition(
        "most trades make no event, for want of a quote or a side",
        "send quotes or sides; for a feed with no quotes, use --price-change trade-price, and --tick-rule if it has no "
        "sides (on a new --state-dir, if this one has events)",
    ),
    "price_jumps": Condition(
        "the price jumps as no market does", "check its unit, and that only one instrument is sent under this symbol"
    ),
}

#: Judged by service/health.py, by the clock.
OF_THE_SERVICE = {
    "silent": Condition("the feed is silent", "check the publisher, the symbol's spelling, the prefix and the ACL"),
    "lagging": Condition(
        "the feed's times are behind the clock", "check the publisher's clock and queue, and the load"
    ),
    "refused": Condition("much of the feed is refused or skipped", "correct the publisher; the log has more causes"),
    "gaps": Condition(
        "messages have been lost",
        "check the publisher and the broker's queue; number a symbol's trades and quotes together, in steps of 1, or "
        "leave seq out",
    ),
    "exchange": Condition("the exchange's feed is down", "check the network, the proxy and the address"),
    "barred": Condition(
        "the exchange does not serve this region, and is not tried again",
        'use a venue that does, such as coinbase in the United States, or binance_url = "wss://stream.binance.us:9443"',
    ),
    "rejected": Condition(
        "the exchange has refused a login or a subscription", "check the symbols, and the key if any"
    ),
    "denied": Condition("the broker does not let messages through", "correct its ACL, or raise its packet cap"),
    "backlog": Condition(
        "forecasts are not getting out in time", "check the broker and the readers of --out; use batch or conflate"
    ),
    "two_owners": Condition("another service is forecasting too", "stop one, or give each its own --symbol"),
    "two_partitions": Condition("the symbol's feed is split", "give all its producers one partitioner"),
    "stopped": Condition("the symbol is not being served", "its messages are refused meanwhile"),
    "fits_failing": Condition("the fit has failed", "mend the cause; a restart tries again, as does the next close"),
    "stale_model": Condition("the model is older than it should be", "raise fit_workers, or check the machine's load"),
    "worse_than_baseline": Condition("the model is losing to the baseline", "do not rely on it until this ends"),
}

CONDITIONS = OF_THE_FEED | OF_THE_SERVICE
#: This one speaks of the market, and not of the service.
HARMLESS = "worse_than_baseline"
NEVER_HEARD = "this symbol has never been heard"


def detail(kind: str, seen: str = "") -> str:
    """
    >>> detail("two_owners", "mtdg/status/b")
    'another service is forecasting too (mtdg/status/b): stop one, or give each its own --symbol'
    """
    sign, remedy = CONDITIONS[kind]
    return f"{sign}{f' ({seen})' if seen else ''}: {remedy}"
