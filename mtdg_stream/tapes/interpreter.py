"""From a table's own columns to the readers' common ones, by what `meaning` has made of it."""

from collections.abc import Iterable

import numpy as np
import polars as pl

from mtdg_stream.config import Reading
from mtdg_stream.errors import InputError
from mtdg_stream.tapes import best, prints, sides, values
from mtdg_stream.tapes.columns import FRACTIONS, NUMBERS, plain
from mtdg_stream.tapes.containers import Frames
from mtdg_stream.tapes.files import ROW, NotATape, Notes, refuse
from mtdg_stream.tapes.meaning import Meaning
from mtdg_stream.tapes.times import TimeReader, date_in_name

SIDE_SIZES = ("signed_size", "buy_size", "sell_size")
_FIRST_ROWS = 20_000
_SNAPSHOTS = "its rows are snapshots of the market, which do not show single trades"


class Interpreter:
    """Holds a file to what its first rows settled."""

    def __init__(self, file_name: str, settings: Reading, notes: Notes, meaning: Meaning, semicolons: bool) -> None:
        self._settings, self._notes, self._semicolons = settings, notes, semicolons
        self._dialect, self._roles, self._marks = meaning
        self._times = TimeReader(settings, notes, date_in_name(file_name), meaning.dialect)
        self._mark: str | None = settings.decimal
        self._is_first, self._has_types, self._has_bare_quotes = True, False, meaning.dialect.trades_carry_venue_quotes
        self._sides = set[int]()
        self._unknown: dict[str, set[str]] = {}  # by role, the words that were not understood

    def run(self, frames: Iterable[pl.DataFrame]) -> Frames:
        roles, notes = self._roles, self._notes
        for frame in frames:
            notes.keep_order |= {"type", "ts", "seq"} <= set(frame.columns)  # a recorded feed
            if frame[roles["time"]].null_count():
                frame = notes.drop(
                    frame, "empty_row", pl.all_horizontal(frame[name].is_null() for name in roles.values())
                )
            if "venue" in roles and self._settings.venue is not None:
                frame = best.of_one_venue(frame, roles["venue"], self._settings.venue, notes)
            if len(frame):
                yield self._interpret(frame)
                self._is_first = False
        if self._sides == {0, 1}:
            notes.warn("the sides are buy or unknown, never sell: if 0 means a sell, give --column buyer_is_taker=NAME")

    def _column(self, frame: pl.DataFrame, role: str) -> pl.Series:
        column, convert = frame[self._roles[role]], self._dialect.convert.get(role)
        return convert(column).alias(column.name) if convert else column

    def _interpret(self, frame: pl.DataFrame) -> pl.DataFrame:
        roles = self._roles
        numeric = {role: self._column(frame, role) for role in NUMBERS + SIDE_SIZES if role in roles}
        self._mark = self._mark or values.decimal_mark(numeric.values(), self._semicolons)
        out = {ROW: frame[ROW], "ts": self._times.read(frame, roles["time"], roles.get("date"))}
        for role in FRACTIONS.keys() & roles.keys():
            out["ts"] += self._times.fractions(
                frame, roles[role], FRACTIONS[role], out["ts"] if self._is_first else None
            )
        out |= {role: values.numbers(frame, column, self._mark or ".") for role, column in numeric.items()}
        if self._notes.keep_order and "seq" in frame:
            out["seq"] = frame["seq"].cast(pl.Float64, strict=False)
        reasons: list[pl.Series] = []  # for each row, why it is skipped, or ""
        if "price" in out:
            reasons += self._follow_types(frame, out) if "type" in roles else ()
            if "bid" in roles and not self._has_types:
                self._drop_repeats(out)
            self._sign(frame, out)
            if self._settings.conditions != "all":
                reasons += self._sift(frame, out)
        if "symbol" in roles:
            out["symbol"] = self._symbols(frame, reasons)
        if "venue" in roles and "bid" in out:
            self._name_venues(frame, out)
        result = pl.DataFrame({role: column for role, column in out.items() if role not in SIDE_SIZES})
        if not reasons:
            return result
        reason = pl.select(pl.coalesce(column.replace("", None) for column in reasons)).to_series()
        self._notes.skipped.update(dict(reason.drop_nulls().value_counts().iter_rows()))
        if "bid" in out:  # the row's quote is still taken
            has_quote = (out["bid"].is_not_null() | out["ask"].is_not_null()) & (reason != "other_type")
            result = result.with_columns(
                pl.when(reason.is_null()).then(role).alias(role) for role in ("price", "size") if role in out
            )
            return result.filter(reason.is_null() | has_quote)
        return result.filter(reason.is_null())

    def _symbols(self, frame: pl.DataFrame, reasons: list[pl.Series]) -> pl.Series:
        column = frame[self._roles["symbol"]]
        symbols = column.cast(pl.String).str.strip_chars()
        is_bad = symbols.fill_null("") == ""
        refuse(frame, is_bad & (reasons[0] == "") if reasons else is_bad, column, "a row needs a symbol")
        if "symbol_suffix" in self._roles:
            suffix = frame[self._roles["symbol_suffix"]].cast(pl.String).str.strip_chars().fill_null("")
            if (suffix != "").any():
                return (symbols + "." + suffix).zip_with(suffix != "", symbols)
        return symbols

    def _not_understood(self, role: str, column: pl.Series, is_unknown: pl.Series, remedy: str) -> None:
        """A word that never changes tells no row from another. Others might mark what is no trade."""
        seen = self._unknown.setdefault(role, set())
        seen.update(values.translated(column.filter(is_unknown), str, pl.String).unique().head(8))
        if seen and not is_unknown.all():
            seen.add("")
        shown = ", ".join(repr(word[:20]) for word in sorted(seen) if word)
        if len(seen) > 1:
            raise InputError(f"the column {column.name} looks like a {role}, but {shown} is not understood: {remedy}")
        if seen:
            self._notes.warn(
                f"the column {column.name} is {shown} in every row, which is not understood and was ignored"
            )

    def _follow_types(self, frame: pl.DataFrame, out: dict[str, pl.Series]) -> list[pl.Series]:
        """Once a column has named a trade or a quote, a row that it calls anything else is about something else."""
        column = self._column(frame, "type")
        kinds = values.translated(column, lambda text: prints.TYPES.get(sides.word(text), "?"), pl.String)
        found = set(kinds.unique())
        self._has_types |= bool(found & {"trade", "quote", "other"}) or (
            found <= {"bid", "ask"} and "bid" not in self._roles
        )
        if not self._has_types:
            remedy = (
                f"if it is the side, give it to --column as side={column.name} or buyer_is_taker={column.name} "
                "(1 is a buy) or buyer_is_maker; if every row is a trade, --column type= ignores it"
            )
            self._not_understood("type", column, kinds != "", remedy)
            return []
        is_side = {side: kinds == side for side in ("bid", "ask") if side in found and side not in self._roles}
        for side in ("bid", "ask") if is_side else ():  # one price column serves trades and both sides
            for new, old in ((side, "price"), (f"{side}_size", "size")):
                if old in out:
                    out[new] = pl.select(pl.when(kinds == side).then(out[old])).to_series()
        is_trade = kinds.is_in(
            ["trade", ""] if "trade" not in found and "other" not in found and "quote" not in found else ["trade"]
        )
        for role in {"price", "size"} & out.keys():
            out[role] = pl.select(pl.when(is_trade).then(out[role])).to_series()
        is_other = ~is_trade & ~kinds.is_in(["quote", "bid", "ask"] if "bid" in out else [])
        return [_where(is_other, "other_type")]

    def _drop_repeats(self, out: dict[str, pl.Series]) -> None:
        """A last price stands on every row. Only its size shows which rows are trades, if anything does."""
        name, price, size = self._roles["price"], out["price"], out.get("size")
        if not plain(name).startswith("last") and price.has_nulls():
            return
        repeats, is_last = (price == price.shift()).fill_null(False), plain(name).startswith("last")
        if size is not None and (is_sized := size.fill_null(0) > 0).any() and not is_sized.all():
            is_quote = ~is_sized & (repeats | is_last) & out["bid"].is_not_null()
            out["price"] = pl.select(pl.when(~is_quote).then(price)).to_series()
        elif is_last and not price.has_nulls():
            moves = (out["bid"] != out["bid"].shift()) | (out["ask"] != out["ask"].shift())
            stale = repeats & (size == size.shift()) if size is not None else repeats
            stale &= ~((price == out["bid"]) | (price == out["ask"])) if size is None else pl.Series([True])
            if (stale & moves).sum() > max(10, moves.sum() / 3):
                raise NotATape(f"{_SNAPSHOTS}: {name} repeats while the quotes move, and no column marks the trades")
            self._notes.warn(f"every row has a {name}, and is taken as a trade: if these are snapshots, that is wrong")

    def _sign(self, frame: pl.DataFrame, out: dict[str, pl.Series]) -> None:
        roles = self._roles
        if self._is_first and "size" in out:
            sizes = out["size"].head(_FIRST_ROWS).to_numpy()
            self._look_at_sizes(sizes[(out["price"].head(_FIRST_ROWS).to_numpy() > 0) & ~np.isnan(sizes)])
        if "signed_size" in roles:
            out["size"] = out.setdefault("signed_size", out.get("size", out["price"])).abs()
        role = next((role for role in sides.ROLES if role in roles), None)
        if role == "signed_size":
            out["side"] = out[role].fill_nan(None).sign().fill_null(0).cast(pl.Int8)
        elif role == "buy_size":
            out["side"] = sides.of_volumes(frame, out[role], out["sell_size"])
            out.setdefault("size", out[role].fill_null(0) + out["sell_size"].fill_null(0))
        elif role:
            column, is_trade = self._column(frame, role), _is_trade(out)
            is_settled = role == "maker_side" or role in self._settings.columns or "taker" in plain(column.name)
            out["side"] = sides.signs(frame, column, role, is_trade, is_settled)
            if -1 not in self._sides and role in ("side", "maker_side"):
                self._sides.update(np.unique(out["side"].to_numpy()[is_trade.to_numpy()][:_FIRST_ROWS]).tolist())
                zeros = prints.is_among(column.filter(is_trade), "0").sum() if len(self._sides - {0}) == 1 else 0
                if zeros >= 5 and len(self._sides) == 2:
                    raise InputError(
                        f"{column.name} is 0 or 1: give --column buyer_is_taker={column.name} if 1 is a buy, or "
                        f"--column buyer_is_maker={column.name} if 1 is a sell"
                    )

    def _look_at_sizes(self, sizes: np.ndarray) -> None:
        roles = self._roles
        if "signed_size" not in roles and (sizes < 0).sum() > len(sizes) / 20:
            self._notes.columns["signed_size"] = roles["signed_size"] = roles["size"]
        elif len(sizes) >= 30 and ((steps := np.diff(sizes)) < 0).sum() < (rises := (steps > 0).sum()) / 50:
            is_last = plain(roles["price"]).startswith("last")
            if is_last or ((steps == 0).any() and "bid" in roles and rises > 20):
                raise NotATape(f"{_SNAPSHOTS}: {roles['size']} is the day's total so far")

    def _sift(self, frame: pl.DataFrame, out: dict[str, pl.Series]) -> Iterable[pl.Series]:
        """The reasons why prints are no market trades."""
        roles, dialect = self._roles, self._dialect
        has_empty = "size" in out and (out["size"].min() or 0) == 0
        if not (has_empty or self._marks or roles.keys() & {"correction", "condition", "venue"}):
            return
        is_trade = _is_trade(out)
        remedy = "take out the rows that are no market trades, or give --conditions all to keep them all"
        if "correction" in roles:
            column = frame[roles["correction"]]
            is_changed = (
                is_trade & ~prints.is_among(column, dialect.standing + " false n no") & (values.words(column) != "")
            )
            if not dialect.codes and plain(column.name) not in ("corr", "trcorr"):
                self._not_understood("condition", column.filter(is_trade), is_changed.filter(is_trade), remedy)
            else:
                yield _where(is_changed & ~prints.is_among(column, "1"), "cancelled")
        if "condition" in roles:
            found = prints.reasons(frame[roles["condition"]], dialect.codes)
            self._not_understood(
                "condition", frame[roles["condition"]].filter(is_trade), found.filter(is_trade).is_null(), remedy
            )
            yield pl.select(pl.when(is_trade).then(found)).to_series().fill_null("")
        for name, reason in self._marks.items():
            is_marked = values.translated(frame[name], lambda text: sides.TRUTHS.get(sides.word(text)) == 1, pl.Boolean)
            yield _where(is_trade & is_marked, reason)
        if "venue" in roles and self._settings.venue is None:
            listed = dialect.off_exchange + " FINRA TRF ADF"
            yield _where(is_trade & prints.is_among(frame[roles["venue"]], listed), "off_exchange")
        if has_empty and (is_empty := is_trade & (out["size"] == 0)).any():
            yield _where(is_empty, "size_zero")

    def _name_venues(self, frame: pl.DataFrame, out: dict[str, pl.Series]) -> None:
        """The quote on a trade's row is the best of all, unless the table has venues' quotes on rows of their own."""
        if plain(self._roles.get("bid", "")).startswith(("best", "nbb")):
            if self._settings.venue is not None:
                raise InputError("its quotes are the best of all venues: --venue needs each venue's own")
            return
        self._has_bare_quotes |= "price" not in out or not (out["price"].fill_null(0) > 0).all()
        if self._has_bare_quotes:
            out["venue"] = best.numbered(frame[self._roles["venue"]])
            if (codes := self._dialect.codes) and codes.not_firm and "condition" in self._roles and "price" not in out:
                is_gone = prints.is_among(frame[self._roles["condition"]], codes.not_firm)
                out |= {side: out[side].set(is_gone, 0) for side in ("bid", "ask")}


def _is_trade(out: dict[str, pl.Series]) -> pl.Series:
    return pl.Series(out["price"].to_numpy() > 0)


def _where(is_so: pl.Series, reason: str) -> pl.Series:
    return pl.Series(["", reason]).gather(is_so.fill_null(False).cast(pl.UInt8))
