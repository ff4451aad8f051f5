"""One symbol's files, merged into exchange order, and what they settle about its settings."""

from collections import Counter
from collections.abc import Iterator
from datetime import UTC, datetime

import msgspec
import numpy as np

from mtdg_stream.config import Labelling, Settings
from mtdg_stream.errors import InputError
from mtdg_stream.messages import Columns
from mtdg_stream.tapes.arrays import (
    Arrays,
    attach_quotes,
    complete,
    doubts,
    in_order,
    joined,
    repeats,
    taken,
    trades_after_quotes,
)
from mtdg_stream.tapes.finding import FORMATS
from mtdg_stream.tapes.spool import Part


class SymbolTape:
    """One symbol. `skipped` and `warnings` are complete once `days` has run to its end."""

    def __init__(self, symbol: str, settings: Settings) -> None:
        self.symbol, self._settings = symbol, settings
        self.parts: list[Part] = []
        self.fault: str | None = None
        self.skipped: Counter[str] = Counter()
        self.warnings: list[str] = []

    @property
    def rows(self) -> int:
        return sum(part.rows for part in self.parts)

    def has(self, what: str) -> bool:
        return any(what in part.has for part in self.parts)

    @property
    def no_trades(self) -> str | None:
        """What to tell the user, if the files hold none."""
        unused = self.parts[0].notes.columns.get("unused")
        hint = f"; if the price is among {unused}, give --column price=NAME" if unused else ""
        return None if self.has("trades") else f"{self.parts[0].name}: it holds no trades{hint}"

    def labelling(self) -> Labelling:
        """The caller's rules, with what they leave open settled by the files. Raises what is wrong."""
        if self.fault:
            raise InputError(self.fault)
        given, name = self._settings.labelling, self.parts[0].name
        used = {role for part in self.parts for role in part.notes.columns}
        for role, column in self._settings.reading.columns.items():
            if column and used and role not in used | {"ts"}:
                raise InputError(f"{name}: it has no column {column!r}, which --column gives as the {role}")
        if text := self.no_trades:
            if not self.has("quotes"):
                raise InputError(text)
            self.warn(text)
        if not self.has("quotes"):
            if given.price_change == "mid":
                raise InputError(f"{name}: no quotes, so the mid is unknown: give --price-change trade-price")
            if not self.has("sides") and not given.tick_rule:
                raise InputError(
                    f"{name}: no quotes and no sides, so trades have no sign: give --column side=NAME, or --tick-rule"
                )
            if given.price_change is None:
                self.warn("no quotes: price changes follow the trade-price rule")
        hours, zone = FORMATS[self.parts[0].format].hours, FORMATS[self.parts[0].format].zone
        if hours and given.hours is None and given.tz not in (None, zone):
            raise InputError(f"{name}: its default hours are {hours} in {zone}: give --hours with --tz {given.tz}")
        rule = given.rule if self.has("quotes") else "trade-price"
        return msgspec.structs.replace(given, hours=given.hours or hours, tz=given.tz or zone, price_change=rule)

    def warn(self, text: str) -> None:
        if text not in self.warnings:
            self.warnings.append(text)

    def days(self) -> Iterator[Columns]:
        """One UTC day after another."""
        stale: list[tuple[int, int]] = []
        for day in sorted({day for part in self.parts for day in part.days}):
            pieces = self._without_copies([(part, part.day(day)) for part in self.parts if day in part.days])
            # At one timestamp a trade goes before the quotes of another file, which it may have caused.
            pieces.sort(key=lambda piece: ("trades" not in piece[0].has, piece[1]["ts"][0]))
            arrays = joined([arrays for _, arrays in pieces])
            if "seq" in arrays and (repeated := repeats(arrays)).any():
                self.skipped["repeated_in_recording"] += int(repeated.sum())
                arrays = taken(arrays, ~repeated)
            columns = complete(arrays if len(pieces) == 1 else in_order(arrays))
            if self.has("quotes") and (unquoted := trades_after_quotes(columns)):
                stale.append((day, unquoted))
            if any("trades" not in part.has for part, _ in pieces):
                attach_quotes(columns)
            for text in doubts(columns, self.has("quotes")):
                self.warn(text)
            yield columns
        if stale:
            first = datetime.fromtimestamp(stale[0][0] * 86_400, UTC).date()
            self.warn(
                f"the quotes end long before the trades on {len(stale)} day(s), first on {first}: "
                f"{sum(count for _, count in stale):,} trades meet a stale mid or none; cut them off with --hours, "
                "or give --price-change trade-price"
            )

    def _without_copies(self, pieces: list[tuple[Part, Arrays]]) -> list[tuple[Part, Arrays]]:
        """Where two files hold the same trades, such as trades and aggTrades, keep the richer one's."""
        if sum("trades" in part.has for part, _ in pieces) < 2:
            return pieces
        kept: list[tuple[Part, Arrays]] = []
        spans: list[tuple[Part, np.ndarray]] = []
        for part, arrays in sorted(pieces, key=lambda piece: ("quotes" not in piece[0].has, -piece[0].rows)):
            times = arrays["ts"][~np.isnan(arrays["price"])] if "price" in arrays else np.empty(0)
            for other, theirs in spans:
                shared = times[(times >= theirs[0]) & (times <= theirs[-1])]
                if not len(shared) or ((times[0] == theirs[-1] or times[-1] == theirs[0]) and times[0] != theirs[0]):
                    continue
                if np.isin(shared, theirs).mean() < 0.9:
                    self.warn(f"{part.name} and {other.name} overlap in time with different trades, and were merged")
                    continue
                self.warn(f"{part.name} repeats trades of {other.name}; the repeats were skipped")
                fresh = (arrays["ts"] < min(theirs[0], shared[0])) | (arrays["ts"] > theirs[-1])
                fresh &= len(shared) < len(times) or "quotes" not in other.has
                self.skipped["repeated_in_other_file"] += int((~fresh).sum())
                arrays = taken(arrays, fresh)
            if len(arrays["ts"]):
                kept.append((part, arrays))
                spans += [(part, times)] if len(times) else []
        return kept
