"""The clients of whichever broker an address names."""

from collections.abc import AsyncGenerator
from importlib import import_module
from types import ModuleType

from mtdg_stream.config import Broker, load_config
from mtdg_stream.errors import InputError
from mtdg_stream.messages import Forecast


def is_kafka(settings: Broker) -> bool:
    return (settings.broker or "").startswith("kafka://")


def part_of(settings: Broker, name: str) -> ModuleType:
    """Each transport has the modules `access`, with `access_to`; `client`, with `Subscription`; and `play`."""
    try:
        return import_module(f"{__package__}.{'kafka' if is_kafka(settings) else 'mqtt'}.{name}")
    except ModuleNotFoundError as error:
        if error.name != "confluent_kafka":
            raise
        raise InputError('kafka:// needs the kafka extra: in the checkout, run pip install ".[kafka]"') from None


async def subscribe(*symbols: str, broker: str | None = None, **settings: object) -> AsyncGenerator[Forecast, None]:
    """The forecasts for `symbols`, or for all, starting with those that stand. Reconnects by itself.

    Keywords are settings such as `prefix` and `ca_file`, over those in the environment. docs/python.md has
    an example. Raises MtdgError if the first connection fails, and logs a warning if forecasts were lost.
    """
    given = load_config(None, broker=broker, symbols=symbols or None, **settings).broker
    access = part_of(given, "access").access_to(given)
    async with part_of(given, "client").Subscription(given, access).open() as forecasts:
        async for forecast in forecasts:
            yield forecast
