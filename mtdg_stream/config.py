"""Settings: what they are, and how a config file, the environment and flags combine."""

import difflib
import os
import re
import tomllib
from collections.abc import Mapping
from contextlib import suppress
from decimal import Decimal
from fnmatch import fnmatchcase
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any, Final, Literal, NamedTuple, Self, TypeVar, cast, get_args, get_origin
from zoneinfo import ZoneInfo

import msgspec
from msgspec import Meta, Struct
from msgspec.structs import FieldInfo

from mtdg_stream.calendars import zone_of
from mtdg_stream.errors import InputError
from mtdg_stream.text import decode

MAX_ORDER, MAX_WITHIN, MAX_BREAKS = 1000, 8, 4
SECOND = 10**9
DAY = 86_400 * SECOND
_UNITS = {"ns": 1, "us": 10**3, "µs": 10**3, "ms": 10**6, "s": SECOND, "m": 60 * SECOND}
_UNITS |= {"min": 60 * SECOND, "h": 3600 * SECOND}

#: A number with its unit, such as "20ms". Only 0 needs no unit.
Duration = str | float
#: Each is the module of that name in model/.
ModelName = Literal["gmm", "gmm-paper", "mle", "markov", "unconditional", "book", "mtd", "mtdg"]
PriceChange = Literal["mid", "trade-price"]
DEFAULT_RULE: Final = "mid"
_HOLD = "200ms"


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


def parse_hours(hours: str) -> list[tuple[int, int]]:
    """Each span's open and close, in seconds after midnight.

    >>> parse_hours("09:00-11:30,12:30-15:30")
    [(32400, 41400), (45000, 55800)]
    """
    clock, spans = r"\s*(\d{1,2}):([0-5]\d)(?::([0-5]\d))?\s*", []
    for text in (texts := hours.split(",")):
        if match := re.fullmatch(f"{clock}[-\u2013]{clock}", text):
            h1, m1, s1, h2, m2, s2 = (int(part or 0) for part in match.groups())
            if (start := h1 * 3600 + m1 * 60 + s1) < 86_400 and (stop := h2 * 3600 + m2 * 60 + s2) <= 86_400:
                spans.append((start, stop))
    if len(spans) < len(texts):
        raise InputError(f"hours: {hours!r} is not a range such as 09:30-16:00, or several with commas")
    length = sum((later - earlier) % 86_400 for earlier, later in pairwise(time for span in spans for time in span))
    if length > 86_400 or len(spans) > MAX_BREAKS + 1:
        raise InputError(f"hours: {hours!r} must be up to {MAX_BREAKS + 1} spans in order, within 24 hours")
    return spans


def parse_address(address: str, name: str) -> tuple[str, int]:
    """Host and port. A bare port is on loopback."""
    host, _, port = address.rpartition(":")
    if not (port.isascii() and port.isdigit() and int(port) < 65_536):
        raise InputError(f"{name}: {address!r} is not an address such as 127.0.0.1:8080")
    return host.strip("[]") or "127.0.0.1", int(port)


class Section(Struct, frozen=True, kw_only=True):
    """The settings that one part needs. Users write flat keys, and each goes to every section that has it.
    docs/configuration.md explains them."""

    def __post_init__(self) -> None:
        for field in msgspec.structs.fields(self):
            if (value := getattr(self, field.name)) is not None:
                _check(field.name, value)
                if field.type == Duration:
                    nanoseconds(value, field.name)


class Labelling(Section, frozen=True):
    """What a symbol's states depend on."""

    hours: str | None = None
    tz: str | None = None
    price_change: PriceChange | None = None  # None lets a tape's files decide
    merge_window: Duration = 0
    tick_rule: bool = False
    calendar: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.hours and self.calendar:
            raise InputError("calendar: it gives the hours, so leave hours out")

    @property
    def has_hours(self) -> bool:
        return bool(self.hours or self.calendar)

    @property
    def rule(self) -> PriceChange:
        return self.price_change or DEFAULT_RULE


class Timing(NamedTuple):
    """`lead` and `within`, in nanoseconds."""

    lead: int = 0
    within: tuple[int, ...] = ()

    def __str__(self) -> str:
        within = ",".join(f"{span / 1e6:g}ms" for span in self.within)
        return f"lead = {self.lead / 1e6:g}ms" + (f" and within = {within}" if within else "")


class Forecasting(Section, frozen=True):
    model: ModelName = "gmm"
    order: Annotated[int, Meta(ge=1, le=MAX_ORDER)] = 100
    window: Annotated[int, Meta(ge=1, le=1000)] = 10
    horizons: tuple[Annotated[int, Meta(ge=1, le=1000)], ...] = ()
    min_revision: Annotated[float, Meta(ge=0, le=1)] = 0.0
    silence: Duration = "5m"
    lead: Duration = 0
    within: tuple[Duration, ...] = ()
    model_file: str | None = None
    refit: Literal["daily", "never"] = "daily"

    @property
    def timing(self) -> Timing:
        return Timing(nanoseconds(self.lead), tuple(map(nanoseconds, self.within)))


class Reading(Section, frozen=True):
    format: str | None = None
    columns: dict[str, str | int] = {}
    tz: str | None = None
    date_order: Literal["dmy", "mdy"] | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    venue: str | int | None = None
    conditions: Literal["market", "all"] = "market"
    hold: Duration = _HOLD


class Serving(Section, frozen=True):
    symbols: tuple[str, ...] = ()
    max_symbols: Annotated[int, Meta(ge=1)] = 10_000
    swap: Literal["when-ready", "at-boundary"] | None = None  # None is when-ready, but at-boundary for a filter
    fit_timeout: Duration = "10m"
    fit_workers: Annotated[int, Meta(ge=1, le=256)] = 1
    history: tuple[str, ...] = ()
    conflate: bool = False
    reorder: Duration = 0
    out: str | None = None
    http: str | None = None


class Broker(Section, frozen=True):
    broker: str | None = None
    listen: str | None = None
    prefix: str = "mtdg"
    instance: str | None = None
    symbols: tuple[str, ...] = ()
    batch: bool = False
    mqtt_version: Literal["auto", "5", "3.1.1", 5] = "auto"
    keep_alive: Duration = "60s"
    username: str | None = None
    password_file: str | None = None
    ca_file: str | None = None
    cert_file: str | None = None
    key_file: str | None = None
    partitions: Annotated[int, Meta(ge=1, le=10_000)] = 12
    kafka: dict[str, Any] = {}


class Storage(Section, frozen=True):
    state_dir: str | None = None
    instance: str | None = None
    keep_days: Annotated[int, Meta(ge=1)] = 30
    record: str | None = None


class Feeds(Section, frozen=True):
    feeds: tuple[str, ...] = ()
    hold: Duration = _HOLD
    watchdog: Duration = "60s"
    # Each address makes a --feed of that name, which the module in venues/ named by its first word serves.
    binance_url: str = "wss://stream.binance.com:9443"
    binance_futures_url: str = "wss://fstream.binance.com"
    coinbase_url: str = "wss://ws-feed.exchange.coinbase.com"
    bybit_url: str = "wss://stream.bybit.com/v5/public/linear"
    bybit_spot_url: str = "wss://stream.bybit.com/v5/public/spot"
    okx_url: str = "wss://ws.okx.com:8443/ws/v5/public"
    databento_url: str = ""  # the dataset's own gateway


def below_the_hold(settings: Forecasting, hold: Duration) -> list[str]:
    """A warning, if a lead is given that no subscriber to a held feed can have."""
    text = f"lead = {settings.lead} is below the feed's hold of {hold}, which adds to every subscriber's delay"
    return [text] if 0 < settings.timing.lead < nanoseconds(hold) else []


def _check(key: str, value: object) -> None:
    """What a key's type does not say."""
    text = str(value)
    if key == "hours":
        parse_hours(text)
    elif key in ("listen", "http"):
        parse_address(text, key)
    elif key in ("fit_timeout", "silence", "watchdog", "keep_alive") and not nanoseconds(cast(Duration, value), key):
        raise InputError(f"{key}: must be longer than 0")
    elif key == "lead" and nanoseconds(cast(Duration, value), key) > 60 * SECOND:
        raise InputError("lead: must be at most 1m")
    elif key == "within":
        spans = [nanoseconds(span, key) for span in cast(tuple[Duration, ...], value)]
        if len(set(spans)) < len(spans) or len(spans) > MAX_WITHIN or not all(0 < s <= 300 * SECOND for s in spans):
            raise InputError(f"within: give up to {MAX_WITHIN} different durations, above 0 and at most 5m")
    elif key == "prefix" and not (re.fullmatch(r"[^+#$/][^+#]*(?<!/)", text) and text.isprintable()):
        raise InputError(f"prefix: {text!r} is not a topic such as mtdg or desk/mtdg")
    elif key == "instance" and not re.fullmatch(r"\w[\w.-]{0,63}", text):
        raise InputError(f"instance: {text!r} may hold only letters, digits, '.', '_' and '-'")
    elif key in ("tz", "encoding"):
        try:
            ZoneInfo(text) if key == "tz" else "".encode(text)
        except (LookupError, ValueError, OSError):
            example = "a time zone such as America/Toronto" if key == "tz" else "an encoding such as cp1250"
            raise InputError(f"{key}: {text!r} is not {example}") from None


class Markets(Section, frozen=True):
    #: Each has `symbols`, patterns, and the settings that differ for those.
    markets: tuple[dict[str, Any], ...] = ()


class Settings(Struct, frozen=True, dict=True):
    """All that a replay needs."""

    labelling: Labelling = Labelling()
    forecasting: Forecasting = Forecasting()
    reading: Reading = Reading()
    markets: Markets = Markets()

    @cached_property
    def by_market(self) -> list[tuple[list[str], Self]]:
        """Each market's patterns and settings."""
        found, allowed = [], {*Labelling.__struct_fields__, *Forecasting.__struct_fields__}
        for k, market in enumerate(self.markets.markets, 1):
            own, origin = {key: value for key, value in market.items() if key != "symbols"}, f"market {k}"
            patterns = [given] if isinstance(given := market.get("symbols"), str) else given
            if not patterns or not isinstance(patterns, list | tuple) or not all(isinstance(p, str) for p in patterns):
                raise InputError(f'{origin}: it needs symbols, a list of patterns such as ["*.TO"]')
            if others := sorted(own.keys() & keys_of(Config).keys() - allowed):
                raise InputError(f"{origin}: {others[0]} is for the whole service, and belongs above the markets")
            values = as_keys(self, type(self)) | {"markets": ()}
            if "calendar" in own or ("hours" in own and self.labelling.calendar):
                values |= {"calendar": None, "hours": None} | ({"tz": None} if "calendar" in own else {})
            if "model_file" in own:
                values = {key: value for key, value in values.items() if key not in ("model", "order")}
            found.append((list(patterns), make(type(self), values | own, origin)))
        return found

    def of(self, symbol: str) -> Self:
        """Those of the first market that has this symbol, or else these."""
        return next((own for patterns, own in self.by_market if any(fnmatchcase(symbol, p) for p in patterns)), self)


class Config(Settings, frozen=True):
    serving: Serving = Serving()
    broker: Broker = Broker()
    storage: Storage = Storage()
    feeds: Feeds = Feeds()

    def __post_init__(self) -> None:
        if self.serving.conflate and self.forecasting.timing.lead:
            raise InputError("conflate would drop forecasts that lead scores: give one or the other")


S = TypeVar("S", bound=Settings)


def keys_of(kind: type[Settings]) -> dict[str, FieldInfo]:
    return {key.name: key for section in msgspec.structs.fields(kind) for key in msgspec.structs.fields(section.type)}


def as_keys(settings: Settings, kind: type[Settings] = Settings) -> dict[str, Any]:
    """The flat keys that `make` turns back into these settings."""
    sections = (getattr(settings, name) for name in reversed(kind.__struct_fields__))
    return {key: value for section in sections for key, value in msgspec.structs.asdict(section).items()}


def changed(settings: S, **values: object) -> S:
    return make(type(settings), as_keys(settings, type(settings)) | values)


def make(kind: type[S], values: Mapping[str, object], origin: str = "") -> S:
    """Settings from flat keys, with an error that names the key and where it came from."""
    where, keys = f"{origin}: " if origin else "", keys_of(kind)
    for key in values:
        if key not in keys:
            near = difflib.get_close_matches(key, keys, n=1)
            raise InputError(f"{where}unknown key {key!r}" + (f"; did you mean {near[0]!r}?" if near else ""))
    if isinstance(values.get("model_file"), os.PathLike):
        values = {**values, "model_file": str(values["model_file"])}
    if isinstance(within := values.get("within"), str):
        values = {**values, "within": [part.strip() for part in within.split(",")]}
    values = _implied(values) | {key: value for key, value in values.items() if value is not None}
    try:  # a section passes over the keys that are not its own
        settings = msgspec.convert(dict.fromkeys(kind.__struct_fields__, values), kind, strict=False)
    except msgspec.ValidationError as error:
        cause, _, path = str(error).partition(" - at `$.")
        key = re.split(r"[`\[]", path)[0].partition(".")[2]
        options = [keys[key].type, *get_args(keys[key].type)] if key else []
        if choices := [value for option in options if get_origin(option) is Literal for value in get_args(option)]:
            cause = f"{values[key]!r} is not one of {', '.join(sorted({*map(str, choices)}))}"
        raise InputError(f"{where}{key + ': ' if key else ''}{cause}") from None
    settings.of("")  # checks the markets
    return settings


def _implied(values: Mapping[str, object]) -> dict[str, object]:
    """The defaults that a calendar and a model file bring."""
    implied: dict[str, object] = {"tz": zone_of(str(values["calendar"]))} if values.get("calendar") else {}
    if values.get("model_file"):
        path = Path(str(values["model_file"])).expanduser()
        with suppress(OSError, ValueError, LookupError, TypeError):  # loading it will say what is wrong
            document = msgspec.json.decode(decode(min(path.glob("*.json"), default=path).read_bytes()))
            if document["estimator"] in get_args(ModelName):
                implied["model"] = document["estimator"]
                implied |= {"order": order} if (order := len(document["parameters"]["A"])) > 1 else {}
    return implied


def _from_file(path: Path) -> dict[str, object]:
    try:
        return tomllib.loads(decode(path.read_bytes()))
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path}: not valid TOML: {error}") from None


def _from_environment() -> dict[str, object]:
    values: dict[str, object] = {}
    for field in keys_of(Config).values():
        if (text := os.environ.get(f"MTDG_{field.name.upper()}")) and field.name not in ("markets", "kafka"):
            is_list = isinstance(field.default, tuple)
            comma = r",(?=\s*(?:[\w-]+:|-\s*(?:,|$)))" if field.name == "feeds" else ","  # a feed lists its symbols
            values[field.name] = [part.strip() for part in re.split(comma, text)] if is_list else text
    return values


def load_config(path: Path | None = None, **flags: object) -> Config:
    """A flag overrides the environment (MTDG_<KEY>), which overrides the file. None is no flag."""
    values: dict[str, object] = {}
    for origin, layer in ((str(path), _from_file(path) if path else {}), ("environment", _from_environment())):
        make(Config, layer, origin)
        values |= layer
    return make(Config, values | {key: value for key, value in flags.items() if value is not None})
