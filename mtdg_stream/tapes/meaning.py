"""What a table is, from its names and its first rows: whose dialect, and what each column is taken for."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import polars as pl

from mtdg_stream.config import SECOND, Reading
from mtdg_stream.errors import InputError
from mtdg_stream.tapes import sides
from mtdg_stream.tapes.columns import FRACTIONS, find_roles, lacking, plain
from mtdg_stream.tapes.dialect import Dialect
from mtdg_stream.tapes.files import ROW, NotATape, Notes
from mtdg_stream.tapes.prints import TYPES, spelled_reason
from mtdg_stream.tapes.times import TimeReader, date_in_name
from mtdg_stream.tapes.vendors.dialects import CTA, DIALECTS

#: The first rows, as text, by column. The columns of a table with no header are named "1", "2" and so on.
Sample = Mapping[str, Sequence[str]]
_BARS = "it holds bars (open, high, low, close), which do not show single trades"
_LIKE_A_SIDE = re.compile(r"side|aggress|initiat|taker|maker|buy|sell|^(trade)?dir|^bs|askbid|bidask$")
_LIKE_A_TYPE = re.compile(r"(type|kind|action|cond|conditions?|flags?|qualifiers?|status|indicator)$")
_LIKE_A_TIME = re.compile(r"time|stamp|epoch|unix|^ts|ts$|^(m|u|n|milli|micro|nano)s(ec(ond)?s?)?$")
_OF_ARRIVAL = re.compile(r"local|rec(v|eiv)|arriv|init|captur|participant|trf|insert|ingest|sent|send|event|funding")


class Meaning(NamedTuple):
    dialect: Dialect
    roles: dict[str, str]
    #: Columns of true and false that mark a print as no market trade, with the reason.
    marks: dict[str, str]


def has_no_header(names: Sequence[str]) -> bool:
    return bool(names) and all(name == str(k) for k, name in enumerate(names, 1))


def dialect_of(sample: Sample, file_name: str, settings: Reading) -> Dialect:
    """Raises NotATape for a table that holds something else."""
    names, first_row = list(sample), None
    if has_no_header(names):
        if _has_bars([_numbers(cells) for cells in sample.values()]):
            raise NotATape(_BARS)
        first_row = ",".join(cells[0].replace(",", ".") for cells in sample.values() if cells)
    plains = set(map(plain, names))
    dialect = next((d for d in DIALECTS if d.matches(plains, first_row, file_name)), Dialect(""))
    if dialect.not_a_tape:
        raise NotATape(f"it holds {dialect.not_a_tape}")
    if dialect.shape and ("price" in settings.columns or not _is_plausible(sample, dialect)):
        return Dialect("")
    keys = {re.sub(r"price|px|bid|ask|mid", "", plain(name)): name for name in names}
    ends = [keys.get(key) or keys.get(key[0]) for key in ("open", "high", "low")] + [
        keys.get("close") or keys.get("c") or keys.get("last")
    ]
    if all(ends) and not ("bid" in dialect.columns and (_numbers(sample[ends[0] or ""]) <= 0).all()):
        has_own_price = find_roles(names, {}).get("price") not in (None, *ends)
        if not has_own_price:
            raise NotATape(_BARS)
    return dialect


def _numbers(cells: Sequence[str]) -> np.ndarray:
    return np.array(
        [float(c.replace(",", ".")) if re.fullmatch(r"-?\d*[.,]?\d+([eE][-+]?\d+)?", c) else np.nan for c in cells]
    )


def _has_bars(columns: list[np.ndarray]) -> bool:
    for first, high, low, last in zip(columns, columns[1:], columns[2:], columns[3:], strict=False):
        are_ends = (high >= np.maximum(first, last)).all() and (low <= np.minimum(first, last)).all()
        if are_ends and len(high) > 1 and (high > low).any() and (high < 2 * low).all():
            return True
    return False


def _is_plausible(sample: Sample, dialect: Dialect) -> bool:
    """A shape is weak evidence. Its price must move like one, its quotes lie by it, and its size not."""
    price, size, bid, ask = (
        _numbers(sample.get(str(dialect.columns.get(r)), ())) for r in ("price", "size", "bid", "ask")
    )
    with np.errstate(all="ignore"):
        near = [np.mean(np.abs(other / price - 1) < 0.05) > 0.8 if len(other) else None for other in (size, bid, ask)]
        moves = len(price) > 2 and np.median(np.abs(np.diff(np.log(price)))) > 0.05
    return not moves and not near[0] and False not in near[1:] and not (len(bid) and np.mean(bid > ask) > 0.5)


def roles_of(names: Sequence[str], dialect: Dialect, settings: Reading) -> dict[str, str]:
    """The user's word goes before the vendor's, and that before the usual names."""
    own = dialect.columns
    if any(role in settings.columns for role in sides.ROLES):
        own = {role: name for role, name in own.items() if role not in (*sides.ROLES, "sell_size")}
    roles = find_roles(names, {**own, **settings.columns})
    if "bid" in own and "price" not in roles:
        roles = find_roles(names, {"price": "close", **own, **settings.columns})
    if chosen := [role for role in sides.ROLES if role in settings.columns]:
        roles = {role: name for role, name in roles.items() if role in chosen or role not in sides.ROLES}
    return roles


def understand(sample: Sample, file_name: str, settings: Reading, notes: Notes) -> Meaning:
    dialect = dialect_of(sample, file_name, settings)
    roles = roles_of(list(sample), dialect, settings)
    if role := lacking(roles):
        raise InputError(_what_is_lacking(sample, role))
    _settle_times(sample, roles, TimeReader(settings, Notes(), date_in_name(file_name), dialect), settings)
    if "price" in roles and "side" not in settings.columns:
        _find_the_side(sample, roles, settings)
    if not dialect.codes and any("@" in cell for cell in sample.get(roles.get("condition", ""), ())):
        dialect = dialect._replace(codes=CTA, off_exchange="D", standing="0 1")  # no other tape marks a sale so

    marks: dict[str, str] = {}
    for name in [name for name in sample if name and name not in roles.values()]:
        key = plain(name)
        if "price" in roles and (reason := spelled_reason(key)) and _words(sample[name]) <= sides.TRUTHS.keys():
            marks[name] = reason
        elif not dialect.vendor and _is_like_a_type(name, sample, settings):
            notes.warn(f"the column {name} looks like a type or a condition, and was not used: see --column")
    notes.vendor, notes.columns = dialect.vendor or None, notes.columns | roles
    notes.unused = [name for name in sample if name and name not in (*roles.values(), *marks)]
    if notes.unused:
        notes.columns["unused"] = " ".join(notes.unused[:12])
    if dialect.zone and dialect.zone != "UTC":
        notes.day_zone = dialect.zone
    return Meaning(dialect, roles, marks)


def _is_like_a_type(name: str, sample: Sample, settings: Reading) -> bool:
    """Unless the user has turned it off."""
    if not _LIKE_A_TYPE.search(plain(name)) or len(found := _words(sample[name])) < 2:
        return False
    is_off = any(role in settings.columns and usual == name for role, usual in find_roles(list(sample), {}).items())
    return not is_off and any(TYPES.get(word) != "" for word in found)


def _words(cells: Sequence[str]) -> set[str]:
    return {sides.word(cell) for cell in set(cells)}


def _what_is_lacking(sample: Sample, role: str) -> str:
    rows = [" | ".join(cell[:24] for cell in row[:12]) for row in list(zip(*sample.values(), strict=False))[:3]]
    if has_no_header(list(sample)):
        return (
            f"it has no header, and no vendor's shape that we know. Its first rows are: {' // '.join(rows)}. Give the "
            "positions, from 1, as in --column time=1 --column price=2, and likewise date, size, side, bid and ask"
        )
    shown = ", ".join(repr(name[:30]) for name in list(sample)[:20])
    first = f". Its first rows are: {' // '.join(rows)}" if rows else ""
    return f"found no {role} column among {shown or 'none'}: name it with --column {role}=NAME{first}"


def _settle_times(sample: Sample, roles: dict[str, str], reader: TimeReader, settings: Reading) -> None:
    """A column of fractions holds less than a second. Of columns that give the same time, the finest is taken."""
    for role, unit in FRACTIONS.items():
        if role in roles and role not in settings.columns and not (_numbers(sample[roles[role]]) * unit < SECOND).all():
            del roles[role]
    others = [
        n
        for n in sample
        if n not in roles.values() and _LIKE_A_TIME.search(k := plain(n)) and not _OF_ARRIVAL.search(k)
    ]
    if not others or {"time", "ts"} & settings.columns.keys() or FRACTIONS.keys() & roles.keys():
        return
    frame = pl.DataFrame({name: list(cells) for name, cells in sample.items() if name}).with_row_index(ROW)
    found = dict(_times(frame, [roles["time"], *others], roles.get("date"), reader))
    for name, times in found.items():
        best = found.get(roles["time"])
        if best is not None and _grain(times) < _grain(best):
            gaps = times - best
            gaps -= np.round(np.median(gaps) / (900 * SECOND)).astype(np.int64) * 900 * SECOND  # one may be local
            if (np.abs(gaps) < _grain(best)).all():
                roles["time"] = name


def _times(
    frame: pl.DataFrame, names: list[str], date: str | None, reader: TimeReader
) -> Iterator[tuple[str, np.ndarray]]:
    for name in names if len(frame) else ():
        with suppress(InputError):
            yield name, reader.afresh().read(frame, name, date).to_numpy()


def _grain(times: np.ndarray) -> int:
    return next(grain for grain in (60 * SECOND, *(10**k for k in range(9, -1, -1))) if not (times % grain).any())


def _find_the_side(sample: Sample, roles: dict[str, str], settings: Reading) -> None:
    """Under any name, or as two volumes. One that looks like a side and cannot be read is refused."""
    for role in ("type", "condition"):
        found = _words(sample.get(roles.get(role, ""), ()))
        if role not in settings.columns and _are_sides(found):
            name = roles.pop(role)
            roles.setdefault("side", name)
    if ("buy_size" in roles) != ("sell_size" in roles):
        roles.pop("buy_size", None), roles.pop("sell_size", None)
    if any(role in roles for role in sides.ROLES):
        return
    if "bid_size" in roles and "ask_size" in roles and all(sample[roles["price"]]):  # traded at the bid, and at the ask
        at_bid, at_ask = (_numbers(sample[roles[role]]) > 0 for role in ("bid_size", "ask_size"))
        if (at_bid != at_ask).all() and at_bid.any() and at_ask.any() and (_numbers(sample[roles["price"]]) > 0).all():
            roles["sell_size"], roles["buy_size"] = roles.pop("bid_size"), roles.pop("ask_size")
            return
    for name in [name for name in sample if name not in roles.values()]:
        key, found = plain(name), _words(sample[name])
        if _are_sides(found) and not has_no_header(list(sample)):
            roles["maker_side" if re.search("maker|passive|resting", key) else "side"] = name
            return
        is_like = (
            _LIKE_A_SIDE.search(key) and not re.search("(id|no|fee|broker|firm)$|tick", key) and 1 < len(found) <= 4
        )
        if is_like or _are_sides(found):
            raise InputError(
                f"the column {name} looks like a side ({', '.join(sorted(found))}), but not whose. Give it to "
                f"--column as side={name}, maker_side={name}, buyer_is_taker={name} or buyer_is_maker={name}; "
                "--column side= ignores it"
            )


def _are_sides(found: set[str]) -> bool:
    signs = {sides.WORDS.get(word) for word in found}
    return None not in signs and ({1, -1} <= signs or any(len(word) > 1 and sides.WORDS[word] for word in found))
