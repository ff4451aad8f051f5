"""The topics, and symbols within them."""

from urllib.parse import unquote

from mtdg_stream.config import Config

_ESCAPES = str.maketrans({"%": "%25", "/": "%2F", "+": "%2B", "#": "%23"})


def topic(config: Config, kind: str, symbol: str | None = None) -> str:
    """A symbol's "feed", "forecast" or "model" topic, or the filter for every symbol's.

    >>> topic(Config(), "feed", "BTC/USD")
    'mtdg/feed/BTC%2FUSD'
    """
    return f"{config.prefix}/{kind}/{'+' if symbol is None else symbol.translate(_ESCAPES)}"


def filters(config: Config, kind: str) -> list[str]:
    return [topic(config, kind, symbol) for symbol in config.symbols] or [topic(config, kind)]


def symbol_of(name: str) -> str:
    return unquote(name.rpartition("/")[2])


def status_topic(config: Config) -> str:
    return f"{config.prefix}/status" + (f"/{config.instance}" if config.instance else "")
