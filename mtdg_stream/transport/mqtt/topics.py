"""The topics, and symbols within them."""

from urllib.parse import unquote

from mtdg_stream.config import Broker

_ESCAPES = str.maketrans({"%": "%25", "/": "%2F", "+": "%2B", "#": "%23"})


def topic(settings: Broker, kind: str, symbol: str | None = None) -> str:
    """A symbol's "feed", "forecast" or "model" topic, or the filter for every symbol's.

    >>> topic(Broker(), "feed", "BTC/USD")
    'mtdg/feed/BTC%2FUSD'
    """
    return f"{settings.prefix}/{kind}/{'+' if symbol is None else symbol.translate(_ESCAPES)}"


def filters(settings: Broker, kind: str) -> list[str]:
    return [topic(settings, kind, symbol) for symbol in settings.symbols] or [topic(settings, kind)]


def wider_filters(settings: Broker) -> list[str]:
    """For the feeds of symbols whose slashes have not been escaped."""
    named = [f"{settings.prefix}/feed/{s}" for s in settings.symbols if "/" in s and not {*"+#%"} & {*s}]
    return named if settings.symbols else [f"{settings.prefix}/feed/+/+/#"]


def symbol_of(settings: Broker, name: str) -> str:
    """
    >>> symbol_of(Broker(prefix="a/b"), "a/b/feed/BTC/USD")
    'BTC/USD'
    """
    return unquote(name[len(settings.prefix) + 1 :].partition("/")[2])


def status_topic(settings: Broker) -> str:
    return f"{settings.prefix}/status" + (f"/{settings.instance}" if settings.instance else "")
