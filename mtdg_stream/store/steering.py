"""What `mtdg state` does to a state folder. Each change is one transaction."""

import sqlite3
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, Literal

import msgspec

from mtdg_stream.engine.state import glance
from mtdg_stream.errors import InputError
from mtdg_stream.messages import encode
from mtdg_stream.model.linear import Model
from mtdg_stream.service.seams import Publication
from mtdg_stream.service.worker import with_order
from mtdg_stream.store.folder import Folder
from mtdg_stream.store.schema import stored_rules

#: Is told what would be destroyed, and raises unless that may be done.
Confirm = Callable[[str], None]
_TABLES = ("symbols", "days", "models", "backlog")
Db = sqlite3.Connection


def _describe(db: Db, symbol: str) -> dict[str, Any]:
    if not (row := db.execute("SELECT engine FROM symbols WHERE symbol = ?", (symbol,)).fetchone()):
        known = ", ".join(name for name, _ in stored_rules(db)[:20]) or "none"
        raise InputError(f"no symbol {symbol!r} is stored here; there are: {known}")
    days = db.execute("SELECT date, sum(length(states)) FROM days WHERE symbol = ? GROUP BY 1 ORDER BY 1", (symbol,))
    rows = db.execute("SELECT id, first_event, date FROM models WHERE symbol = ? ORDER BY rowid", (symbol,))
    models = [dict(zip(("id", "first_event", "date"), row, strict=True)) for row in rows]
    return glance(row[0]) | {
        "model": models[-1]["id"] if models else None,
        "days": [{"date": date, "events": events} for date, events in days],
        "models": models,
    }


def show(folder: Folder, symbol: str | None) -> dict[str, dict[str, Any]]:
    with folder.reading() as db:
        rules = dict(stored_rules(db))
        found = {name: _describe(db, name) for name in ([symbol] if symbol else rules)}
        return {name: facts | {"rules": msgspec.json.decode(rules[name])} for name, facts in found.items()}


def _model(db: Db, symbol: str, model_id: str | None) -> Model:
    ids = [model["id"] for model in _describe(db, symbol)["models"]]
    if not ids or model_id not in (None, *ids):
        raise InputError(
            f"{symbol} has no model {model_id or 'yet'}" + f"; it has {', '.join(dict.fromkeys(ids))}" * bool(ids)
        )
    query = "SELECT document FROM models WHERE symbol = ? AND id = ? ORDER BY rowid DESC"
    return Model.from_json(db.execute(query, (symbol, model_id or ids[-1])).fetchone()[0])


def export(folder: Folder, symbol: str, model_id: str | None) -> Model:
    with folder.reading() as db:
        return _model(db, symbol, model_id)


def backup(folder: Folder, target: Path) -> None:
    (partial := target.with_name(f"{target.name}.partial")).unlink(missing_ok=True)
    with folder.reading() as db, closing(sqlite3.connect(partial)) as copy:
        db.backup(copy)
    partial.replace(target)


@contextmanager
def _changing(folder: Folder, symbol: str) -> Iterator[tuple[Db, dict[str, Any]]]:
    with folder.reading() as db:
        _describe(db, symbol)
    with folder.writing() as db, folder.reported(), db:
        db.execute("BEGIN")
        yield db, _describe(db, symbol)


def _order(db: Db, symbol: str, order: Literal["refit", "serve"]) -> None:
    (worker,) = db.execute("SELECT worker FROM symbols WHERE symbol = ?", (symbol,)).fetchone()
    db.execute("UPDATE symbols SET worker = ? WHERE symbol = ?", (with_order(worker, order), symbol))


def rollback(folder: Folder, symbol: str, model_id: str | None) -> str:
    """Without an id, to the model before the one in service. Returns the id."""
    with _changing(folder, symbol) as (db, facts):
        ids = list(dict.fromkeys(model["id"] for model in facts["models"]))
        if not model_id and not (ids and ids.index(facts["model"])):
            raise InputError(f"{symbol} has no earlier model to go back to")
        model = _model(db, symbol, model_id or ids[ids.index(facts["model"]) - 1])
        document = encode({"symbol": symbol, "first_event": facts["n"]} | model.to_document())
        db.execute("INSERT INTO models VALUES (?, ?, ?, ?, ?)", (symbol, facts["n"], model.id, facts["date"], document))
        _order(db, symbol, "serve")
    return model.id


def forget(folder: Folder, symbol: str, date: str, confirm: Confirm) -> bool:
    """Returns whether the model in service was fitted on that day, and so will be fitted again."""
    with _changing(folder, symbol) as (db, facts):
        days = {day["date"]: day["events"] for day in facts["days"]}
        if date not in days:
            raise InputError(f"{symbol} has no day {date}; it has {', '.join(days) or 'none'}")
        if facts["is_open"] and date == facts["date"]:
            raise InputError(f"{date} is still open for {symbol}: forget it once the service has closed it")
        confirm(f"the {days[date]:,} events of {symbol} on {date}")
        db.execute("DELETE FROM days WHERE symbol = ? AND date = ?", (symbol, date))
        if is_used := bool(facts["model"]) and date in _model(db, symbol, None).days:
            _order(db, symbol, "refit")
    return is_used


def _take_out(db: Db, symbol: str) -> list[Publication]:
    """Returns what it had yet to deliver."""
    for table in _TABLES:
        db.execute(f"DELETE FROM {table} WHERE symbol = ?", (symbol,))
    left = []
    for row, blob in db.execute("SELECT rowid, messages FROM outbox ORDER BY 1").fetchall():
        publications = msgspec.msgpack.decode(blob, type=list[Publication])
        left += [one for one in publications if one.symbol == symbol]
        rest = msgspec.msgpack.encode([one for one in publications if one.symbol != symbol])
        db.execute("UPDATE outbox SET messages = ? WHERE rowid = ?", (rest, row))
    return left


def _publish_later(db: Db, publications: list[Publication]) -> None:
    (last,) = db.execute("SELECT coalesce(max(last), 0) FROM outbox").fetchone()
    numbered = [msgspec.structs.replace(one, number=k) for k, one in enumerate(publications, last + 1)]
    if numbered:
        db.execute("INSERT INTO outbox VALUES (?, ?)", (numbered[-1].number, msgspec.msgpack.encode(numbered)))


def remove(folder: Folder, symbol: str, confirm: Confirm) -> None:
    with _changing(folder, symbol) as (db, facts):
        confirm(f"{symbol}, with its {len(facts['days'])} day(s), {len(facts['models'])} model(s) and its score")
        _take_out(db, symbol)
        _publish_later(db, [Publication(0, "forecast", symbol, b""), Publication(0, "model", symbol, b"")])


def move(folder: Folder, symbol: str, other: Folder) -> None:
    """It arrives before it leaves. If that is cut short, it is in both folders, and moving it again finishes."""
    if folder.folder.resolve() == other.folder.resolve():
        raise InputError("--to: that is the folder that it is in")

    def rows(db: Db, table: str) -> list[tuple[object, ...]]:
        return db.execute(f"SELECT * FROM {table} WHERE symbol = ? ORDER BY rowid", (symbol,)).fetchall()

    with _changing(folder, symbol) as (db, _), other.writing() as target, other.reported():
        tables, undelivered = {table: rows(db, table) for table in _TABLES}, _take_out(db, symbol)
        if (there := rows(target, "symbols")) and there != tables["symbols"]:
            raise InputError(f"{other.folder} has a {symbol} of its own: remove that first")
        if not there:
            with target:
                _take_out(target, symbol)
                for table, found in tables.items():
                    for row in found:
                        target.execute(f"INSERT INTO {table} VALUES ({', '.join('?' * len(row))})", row)
                _publish_later(target, undelivered)
