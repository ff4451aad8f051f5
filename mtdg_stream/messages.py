"""The types that cross a boundary. Their field names are the JSON keys."""

import math
from itertools import count, repeat
from typing import TYPE_CHECKING, Annotated, Literal, NamedTuple

import msgspec
from msgspec import Meta, Struct

if TYPE_CHECKING:
    from numpy import ndarray

STATES = ("sell_c", "sell_nc", "buy_nc", "buy_c")

#: Nanoseconds from 1973 to 2223. A time in seconds, milliseconds or microseconds falls below the range.
MIN_TS, MAX_TS = 10**17, 8 * 10**18
#: The sum of two prices must fit an int64 in units of 1e-9.
MIN_PRICE, MAX_PRICE = 1e-9, 4e9
MAX_SIZE = 1e18
MAX_SYMBOL_BYTES = 64

Timestamp = Annotated[int, Meta(ge=MIN_TS, le=MAX_TS)]
Seq = Annotated[int, Meta(ge=0, le=2**63 - 1)]
Level = Annotated[float, Meta(ge=0, le=MAX_PRICE)]
Size = Annotated[float, Meta(ge=0, le=MAX_SIZE)]
Probs = tuple[float, float, float, float]
SIGNS: dict[Literal["buy", "sell"] | None, int] = {"buy": 1, "sell": -1, None: 0}
SIDES = {sign: side for side, sign in SIGNS.items()}


class Trade(Struct, tag="trade", omit_defaults=True, gc=False):
    """One fill. `side` is the aggressor's; `bid` and `ask` are the book just before the trade."""

    ts: Timestamp
    price: Annotated[float, Meta(gt=0, le=MAX_PRICE)]
    size: Size | None = None
    side: Literal["buy", "sell"] | None = None
    seq: Seq | None = None
    bid: Level | None = None
    ask: Level | None = None
    bid_size: Size | None = None
    ask_size: Size | None = None


class Quote(Struct, tag="quote", omit_defaults=True, gc=False):
    """The best bid and ask. An empty side has the price 0."""

    ts: Timestamp
    bid: Level
    ask: Level
    bid_size: Size | None = None
    ask_size: Size | None = None
    seq: Seq | None = None


Message = Trade | Quote


class Columns(NamedTuple):
    """Messages in bulk. A row with a price is a trade. NaN marks what is absent; `side` is 1, -1 or 0."""

    ts: "ndarray"
    price: "ndarray"
    size: "ndarray"
    side: "ndarray"
    bid: "ndarray"
    ask: "ndarray"
    bid_size: "ndarray"
    ask_size: "ndarray"

    def messages(self, start: int = 0, stop: int | None = None, seq: int | None = None) -> list[Message]:
        """Rows as messages, numbered from `seq` if it is given."""
        lists = [[None if x != x else x for x in column[start:stop].tolist()] for column in self]
        rows = zip(*lists, repeat(None) if seq is None else count(seq), strict=False)
        return [
            Quote(ts, bid, ask, bid_size, ask_size, number)
            if price is None
            else Trade(ts, price, size, SIDES[side], number, bid, ask, bid_size, ask_size)
            for ts, price, size, side, bid, ask, bid_size, ask_size, number in rows
        ]


class Outcome(Struct, gc=False):
    """A settled event, and the loss of the forecast that stood when it opened."""

    n: int
    state: str
    loss: float


class Horizon(Struct, gc=False):
    """The event `h` trades ahead, and the expected up-moves less down-moves up to and including it."""

    h: int
    probs: Probs
    net_moves: float


class Within(Struct, gc=False):
    """That another event opens within `seconds` of the forecast's `ts`, and that the mid is then higher or lower."""

    seconds: float
    p_trade: float
    p_up: float
    p_down: float


class Forecast(Struct, omit_defaults=True, gc=False):
    """The probabilities of event `n`, in the order of `STATES`, and the score so far."""

    symbol: str
    n: int
    revision: int
    ts: int
    probs: Probs
    p_buy: float
    p_move: float
    model: str
    price_change: str
    last: Outcome | None
    cross_entropy: float | None
    baseline: float | None
    day_cross_entropy: float | None
    recent_cross_entropy: float | None
    scored: int
    horizons: list[Horizon] | None = None
    suspect: list[str] | None = None
    lead: float | None = None
    within: list[Within] | None = None


class Alarm(Struct):
    """`symbol` is None for the whole service. `since` is in the feed's time where the feed is the judge."""

    symbol: str | None
    kind: str
    since: int = 0
    detail: str = ""


class Status(Struct):
    """A last will holds only `state`."""

    state: str
    price_change: str = ""
    symbols: int = 0
    fits_pending: int = 0
    counters: dict[str, int] = {}
    skipped: dict[str, int] = {}
    refused: dict[str, int] = {}
    alarms: list[Alarm] = []
    more_alarms: int = 0
    process: str = ""
    serving: list[str] = []
    partitions: dict[int, float] = {}


encode, encode_lines = msgspec.json.Encoder().encode, msgspec.json.Encoder().encode_lines
#: All that decoding a payload can raise.
BAD_JSON = (msgspec.MsgspecError, UnicodeDecodeError, RecursionError)


def symbol_fault(symbol: str) -> str | None:
    """Why `symbol` cannot be used, if it cannot."""
    if not symbol or not symbol.isprintable():
        return "a symbol must be printable text, and not empty"
    if len(symbol.encode()) > MAX_SYMBOL_BYTES:
        return f"a symbol has at most {MAX_SYMBOL_BYTES} bytes"
    return None


def value_fault(message: object) -> str:
    """Why a message that was built in Python, or decoded without checks, was declined."""
    values = message if isinstance(message, dict) else msgspec.to_builtins(message, enc_hook=lambda x: x.item())
    for name, value in values.items():
        if isinstance(value, float) and not math.isfinite(value):
            return f"{name} is {'NaN' if math.isnan(value) else 'infinite'}"
        if name == "ts" and isinstance(value, int) and not MIN_TS <= value <= MAX_TS:
            return f"ts {value} is not a time in nanoseconds since the epoch"
        if isinstance(value, int | float) and value < 0 and name in Trade.__struct_fields__:
            return f"{name} is negative: {value}"
        if name in ("price", "bid", "ask") and isinstance(value, float) and 0 < value < MIN_PRICE:
            return f"{name} {value} is below {MIN_PRICE}, the smallest that can be told from 0: scale the prices up"
    try:
        msgspec.convert(values, Message)
    except msgspec.ValidationError as error:
        return str(error)
    return "not a valid trade or quote"
