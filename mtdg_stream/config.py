"""Settings: what they are, and how a config file, the environment and flags combine."""

import difflib
import os
import re
import tomllib
from collections.abc import Mapping
from decimal import Decimal
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar
from zoneinfo import ZoneInfo

import msgspec
from msgspec import Meta, Struct

from mtdg_stream.errors import InputError
from mtdg_stream.text import decode

MAX_ORDER = 1000
SECOND = 10**9
DAY = 86_400 * SECOND
_UNITS = {"ns": 1, "us": 10**3, "µs": 10**3, "ms": 10**6, "s": SECOND, "m": 60 * SECOND}
_UNITS |= {"min": 60 * SECOND, "h": 3600 * SECOND}

#: A number with its unit, such as "20ms". Only 0 needs no unit.
Duration = str | float
ModelName = Literal["gmm", "gmm-paper", "mle", "markov", "unconditional", "book"]
PriceChange = Literal["mid", "trade-price"]


def nanoseconds(duration: Duration, name: str = "duration") -> int:
    """
    >>> nanoseconds("1.5ms")
    1500000
    """
    if duration in (0, "0"):
        return 0
    match = re.fullmatch(r"(\d{1,12}(?:\.\d+)?) ?(\w+)", str(duration).strip())
    if not match or match[2] not in _UNITS or Decimal(match[1]) * _UNITS[match[2]] > 365 * DAY:
        raise InputError(f'{name}: {duration!r} is not a duration such as "20ms" (ns, us, ms, s, m or h)')
    return int(Decimal(match[1]) * _UNITS[match[2]])


def seconds(duration: Duration) -> float:
    return nanoseconds(duration) / SECOND


def parse_hours(hours: str) -> tuple[int, int]:
    """The open and the close, in seconds after midnight."""
    clock = r"\s*(\d{1,2}):([0-5]\d)(?::([0-5]\d))?\s*"
    if match := re.fullmatch(f"{clock}[-\u2013]{clock}", hours):
        h1, m1, s1, h2, m2, s2 = (int(part or 0) for part in match.groups())
        start, stop = h1 * 3600 + m1 * 60 + s1, h2 * 3600 + m2 * 60 + s2
        if start < 86_400 and stop <= 86_400:
            return start, stop
    raise InputError(f"hours: {hours!r} is not a range such as 09:30-16:00")


def parse_address(address: str, name: str) -> tuple[str, int]:
    """Host and port. A bare port is on loopback."""
    host, _, port = address.rpartition(":")
    if not (port.isascii() and port.isdigit() and int(port) < 65_536):
        raise InputError(f"{name}: {address!r} is not an address such as 127.0.0.1:8080")
    return host.strip("[]") or "127.0.0.1", int(port)


class Settings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """How tapes are read, trades are labelled and states are forecast. docs/configuration.md has each key."""

    model: ModelName = "gmm"
    order: Annotated[int, Meta(ge=1, le=MAX_ORDER)] = 100
    window: Annotated[int, Meta(ge=1, le=1000)] = 10
    horizons: tuple[Annotated[int, Meta(ge=1, le=1000)], ...] = ()
    min_revision: Annotated[float, Meta(ge=0, le=1)] = 0.0

    hours: str | None = None
    tz: str | None = None
    price_change: PriceChange | None = None
    merge_window: Duration = 0
    tick_rule: bool = False

    format: str | None = None
    columns: dict[str, str] = {}
    date_order: Literal["dmy", "mdy"] | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    hold: Duration = "200ms"

    def __post_init__(self) -> None:
        if self.hours is not None:
            parse_hours(self.hours)
        if self.tz is not None:
            try:
                ZoneInfo(self.tz)
            except (KeyError, ValueError, OSError):
                raise InputError(f"tz: {self.tz!r} is not a time zone such as America/Toronto") from None
        if self.encoding is not None:
            try:
                "".encode(self.encoding)
            except (LookupError, ValueError):
                raise InputError(f"encoding: {self.encoding!r} is not an encoding such as cp1250") from None
        for field in msgspec.structs.fields(self):
            if field.type == Duration:
                nanoseconds(getattr(self, field.name), field.name)


class Config(Settings, frozen=True, kw_only=True):
    """The settings, and all that concerns the service and its broker."""

    broker: str | None = None
    listen: str = "127.0.0.1:1883"
    prefix: str = "mtdg"
    instance: str | None = None
    symbols: tuple[str, ...] = ()
    batch: bool = False

    username: str | None = None
    password_file: str | None = None
    ca_file: str | None = None
    cert_file: str | None = None
    key_file: str | None = None

    swap: Literal["when-ready", "at-boundary"] = "when-ready"
    fit_timeout: Duration = "10m"
    fit_workers: Annotated[int, Meta(ge=1, le=256)] = 1
    history: tuple[str, ...] = ()

    state_dir: str | None = None
    keep_days: Annotated[int, Meta(ge=1)] = 30
    record: str | None = None
    http: str | None = None
    silence: Duration = "5m"
    max_symbols: Annotated[int, Meta(ge=1)] = 10_000

    feeds: tuple[str, ...] = ()
    binance_url: str = "wss://stream.binance.com:9443"
    binance_futures_url: str = "wss://fstream.binance.com"
    watchdog: Duration = "60s"

    def __post_init__(self) -> None:
        super().__post_init__()
        if not re.fullmatch(r"[^+#$/][^+#]*(?<!/)", self.prefix) or not self.prefix.isprintable():
            raise InputError(f"prefix: {self.prefix!r} is not a topic such as mtdg or desk/mtdg")
        if self.instance is not None and not re.fullmatch(r"\w[\w.-]{0,63}", self.instance):
            raise InputError(f"instance: {self.instance!r} may hold only letters, digits, '.', '_' and '-'")
        for name in ("listen", "http"):
            if getattr(self, name) is not None:
                parse_address(getattr(self, name), name)
        for name in ("fit_timeout", "silence", "watchdog"):
            if not nanoseconds(getattr(self, name)):
                raise InputError(f"{name}: must be longer than 0")


S = TypeVar("S", bound=Settings)


def make(kind: type[S], values: Mapping[str, Any], origin: str = "") -> S:
    """Settings from plain values, with an error that names the key and where it came from."""
    where = f"{origin}: " if origin else ""
    for key in values:
        if key not in kind.__struct_fields__:
            near = difflib.get_close_matches(key, kind.__struct_fields__, n=1)
            raise InputError(f"{where}unknown key {key!r}" + (f"; did you mean {near[0]!r}?" if near else ""))
    try:
        return msgspec.convert(values, kind, strict=False)
    except msgspec.ValidationError as error:
        cause, _, key = str(error).partition(" - at `$.")
        key = re.split(r"[`\[]", key)[0]
        for field in msgspec.inspect.type_info(kind).fields:  # type: ignore[attr-defined]
            options = getattr(field.type, "types", [field.type])
            choices = [value for option in options for value in getattr(option, "values", ())]
            if field.name == key and choices:
                cause = f"{values[key]!r} is not one of {', '.join(choices)}"
        raise InputError(f"{where}{key + ': ' if key else ''}{cause}") from None


def _from_file(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(decode(path.read_bytes()))
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path}: not valid TOML: {error}") from None


def _from_environment() -> dict[str, Any]:
    values: dict[str, Any] = {}
    for field in msgspec.structs.fields(Config):
        if text := os.environ.get(f"MTDG_{field.name.upper()}"):
            is_list = isinstance(field.default, tuple)
            values[field.name] = [part.strip() for part in text.split(",")] if is_list else text
    return values


def load_config(path: Path | None = None, **flags: Any) -> Config:
    """A flag overrides the environment (MTDG_<KEY>), which overrides the file. None is no flag."""
    values: dict[str, Any] = {}
    for origin, layer in ((str(path), _from_file(path) if path else {}), ("environment", _from_environment())):
        make(Config, layer, origin)
        values |= layer
    return make(Config, values | {key: value for key, value in flags.items() if value is not None})
