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


def symbol_of(name: str) -> str:
    return unquote(name.rpartition("/")[2])


def status_topic(settings: Broker) -> str:
    return f"{settings.prefix}/status" + (f"/{settings.instance}" if settings.instance else "")
