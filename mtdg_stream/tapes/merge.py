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
    Standing,
    attach_quotes,
    complete,
    doubts,
    in_order,
    joined,
    last_quote,
    repeats,
    taken,
    trades_after_quotes,
)
from mtdg_stream.tapes.best import Book
from mtdg_stream.tapes.spool import Part, spans

_OFTEN = 0.15


class SymbolTape:
    """One symbol. `skipped` and `warnings` are complete once `days` has run to its end."""

    def __init__(self, symbol: str, settings: Settings) -> None:
        self.symbol, self._settings = symbol, settings.of(symbol)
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
        if skipped := ", ".join(
            f"{count:,} as {reason}" for reason, count in self.skipped.items() if reason != "empty_row"
        ):
            hint = f" (skipped: {skipped})"
        else:
            hint = ", only quotes" if self.has("quotes") else ""
            if "price" not in (notes := self.parts[0].notes).columns and notes.unused:
                hint += f", as no column is named like a trade's price (not used: {' '.join(notes.unused[:12])})"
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
        if (venue := self._settings.reading.venue) is not None:
            if bare := [part.name for part in self.parts if "venue" not in part.notes.columns]:
                raise InputError(f"{bare[0]}: it names no venues, so --venue cannot pick from it")
            if not self.rows:
                seen = ", ".join(sorted({name for part in self.parts for name in part.notes.venues}))
                raise InputError(f"{name}: it has nothing of the venue {venue}, only of {seen}")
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
        hours, zone = self.parts[0].notes.hours, self.parts[0].notes.day_zone
        hours = None if given.calendar else hours
        if hours and given.hours is None and given.tz not in (None, zone):
            raise InputError(f"{name}: its default hours are {hours} in {zone}: give --hours with --tz {given.tz}")
        rule = given.rule if self.has("quotes") else "trade-price"
        return msgspec.structs.replace(given, hours=given.hours or hours, tz=given.tz or zone, price_change=rule)

    def warn(self, text: str) -> None:
        if text not in self.warnings:
            self.warnings.append(text)

    def days(self) -> Iterator[Columns]:
        """One UTC day after another; a large one in several stretches."""
        stale, book = list[tuple[int, int]](), Book()
        for day in sorted({day for part in self.parts for day in part.days}):
            parts, standing, unquoted = [part for part in self.parts if day in part.days], Standing(), 0
            for span in spans(parts, day):
                if (arrays := self._merged(parts, day, span)) is None:
                    continue
                columns, before = complete(arrays, book, standing), standing
                standing = last_quote(columns) or standing
                unquoted = unquoted * (standing is before) + (
                    self.has("quotes") and trades_after_quotes(columns, standing)
                )
                if any("trades" not in part.has for part in parts):
                    attach_quotes(columns, before)
                for text in doubts(columns, self.has("quotes")):
                    self.warn(text)
                yield columns
            stale += [(day, unquoted)] if unquoted else []
        if book.invalid_share > _OFTEN:
            self.warn(
                f"the best quotes across venues are locked or one-sided at {book.invalid_share:.0%} of the "
                "trades, as when a file lacks withdrawals: --venue takes one venue's trades and quotes alone"
            )
        if stale:
            first = datetime.fromtimestamp(stale[0][0] * 86_400, UTC).date()
            self.warn(
                f"the quotes end long before the trades on {len(stale)} day(s), first on {first}: "
                f"{sum(count for _, count in stale):,} trades meet a stale mid or none; cut them off with --hours, "
                "or give --price-change trade-price"
            )

    def _merged(self, parts: list[Part], day: int, span: tuple[int, int]) -> Arrays | None:
        pieces = self._without_copies([(part, rows) for part in parts if (rows := part.day(day, *span))])
        if not pieces:
            return None
        # At one timestamp a trade goes before the quotes of another file, which it may have caused.
        pieces.sort(key=lambda piece: ("trades" not in piece[0].has, piece[1]["ts"][0]))
        arrays = joined([arrays for _, arrays in pieces])
        if "seq" in arrays and (repeated := repeats(arrays)).any():
            self.skipped["repeated_in_recording"] += int(repeated.sum())
            arrays = taken(arrays, ~repeated)
        return arrays if len(pieces) == 1 else in_order(arrays)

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
