"""The state folder as a Store, written a group of changes at a time."""

import logging
import shlex
import sqlite3
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from functools import partial
from itertools import groupby
from pathlib import Path
from typing import TypeVar

import msgspec

from mtdg_stream.config import Config
from mtdg_stream.errors import InputError
from mtdg_stream.messages import Message
from mtdg_stream.model.kinds import Day
from mtdg_stream.service.rules import difference
from mtdg_stream.service.seams import Changes, Publication, Served, StoredSymbol, SymbolChanges, Waiting
from mtdg_stream.store import recording
from mtdg_stream.store.folder import Folder, connect, state_folder
from mtdg_stream.store.schema import stored_rules

log = logging.getLogger(__name__)

T = TypeVar("T")


class SqliteStore(Folder):
    interval = 0.05

    def __init__(self, config: Config, *, is_temporary: bool = False) -> None:
        """A temporary one has no folder."""
        super().__init__(state_folder(config.storage))
        self._config, record = config, config.storage.record
        self._turn = threading.Lock()  # a transport may remember a value during a commit
        self._record = Path(record).expanduser().absolute() if record else None
        self._conflicts: dict[str, str] = {}
        with self.reported(), ExitStack() as stack:
            self._db = stack.enter_context(closing(connect("")) if is_temporary else self.writing(self._check_rules))
            self._resume_recording()
            self.close = stack.pop_all().close

    def _check_rules(self, db: sqlite3.Connection) -> None:
        """A symbol that has events under other rules is stopped. If that is every symbol, so is the service."""
        owned = self._config.serving.symbols
        stored = {symbol: rules for symbol, rules in stored_rules(db) if not owned or symbol in owned}
        for symbol, rules in stored.items():
            changed = difference(rules, self._config.of(symbol).labelling)
            if changed and db.execute("SELECT 1 FROM days WHERE symbol = ?", (symbol,)).fetchone():
                command = shlex.join(
                    [
                        "mtdg",
                        "state",
                        "remove",
                        "--state-dir",
                        str(self.folder),
                        *["--"] * symbol.startswith("-"),
                        symbol,
                    ]
                )
                self._conflicts[symbol] = (
                    f"it was stored under other labelling rules, {changed}: go back to those, or run {command}"
                )
        if self._conflicts and self._conflicts.keys() >= {*stored, *owned}:
            symbol, text = next(iter(self._conflicts.items()))
            more = f"; likewise {len(self._conflicts) - 1} more symbol(s)" * (len(self._conflicts) > 1)
            raise InputError(f"{symbol}: {text}{more}; or give another --state-dir")

    def recall(self, key: str, kind: type[T]) -> T | None:
        with self.reported():
            row = self._db.execute("SELECT value FROM meta WHERE key = ?", (key,)).fetchone()
            return msgspec.json.decode(row[0], type=kind) if row else None

    def remember(self, key: str, value: object) -> None:
        with self.reported(), self._turn, self._db:
            self._db.execute("REPLACE INTO meta VALUES (?, ?)", (key, msgspec.json.encode(value).decode()))

    def load(self, restore: Callable[[StoredSymbol], None], stop: Callable[[str, str], None]) -> None:
        with self.reported():
            for symbol, engine, worker, rules in self._db.execute("SELECT * FROM symbols").fetchall():
                own = self._config.of(symbol)
                if difference(rules, own.labelling):  # with no event, it just starts afresh
                    if symbol in self._conflicts:
                        stop(symbol, self._conflicts[symbol])
                    continue
                query = "SELECT date, states, inputs FROM days WHERE symbol = ? AND date >= ? ORDER BY date, start"
                pieces = map(
                    Day._make, self._db.execute(query, (symbol, self._oldest(symbol, own.forecasting.window + 1)))
                )
                days = []
                for date, group in groupby(pieces, lambda piece: piece.date):
                    _, states, inputs = zip(*group, strict=True)
                    days.append(Day(date, b"".join(states), b"".join(inputs)))
                query = "SELECT first_event, id, date, document FROM models WHERE symbol = ? ORDER BY rowid DESC"
                served = next(map(Served._make, self._db.execute(query + " LIMIT 1", (symbol,)).fetchall()), None)
                rows = self._db.execute("SELECT number, messages FROM backlog WHERE symbol = ? ORDER BY 1", (symbol,))
                waiting = [Waiting(number, msgspec.msgpack.decode(blob, type=list[Message])) for number, blob in rows]
                try:
                    restore(StoredSymbol(symbol, engine, worker, days, served, waiting))
                except InputError:
                    raise
                except (ValueError, TypeError) as error:
                    raise self.damaged(f"{symbol}: {error}") from None

    def _oldest(self, symbol: str, days: int) -> str:
        """The first of a symbol's last `days` days."""
        query = "SELECT date FROM days WHERE symbol = ? AND start = 0 ORDER BY date DESC LIMIT 1 OFFSET ?"
        return str((self._db.execute(query, (symbol, days - 1)).fetchone() or [""])[0])

    def undelivered(self) -> Iterator[Publication]:
        with self.reported():
            for (blob,) in self._db.execute("SELECT messages FROM outbox ORDER BY rowid").fetchall():
                yield from msgspec.msgpack.decode(blob, type=list[Publication])

    def prepare(self, changes: Changes) -> Callable[[], None]:
        return partial(self.commit, changes)

    def commit(self, changes: Changes) -> None:
        with self.reported(), self._turn:
            folder = self._record
            additions = [a for symbol in changes.symbols for a in recording.additions(folder, symbol)] if folder else []
            with self._db as db:
                for symbol in changes.symbols:
                    self._update(symbol)
                db.execute("DELETE FROM outbox WHERE last <= ?", (changes.delivered,))
                if left := changes.undelivered:
                    db.execute("INSERT INTO outbox VALUES (?, ?)", (left[-1].number, msgspec.msgpack.encode(left)))
                db.executemany("INSERT INTO recording VALUES (?, ?, ?)", additions)
            if additions:
                self._write_recording(additions)

    def _update(self, changes: SymbolChanges) -> None:
        db, symbol, today = self._db, changes.symbol, changes.today
        db.execute(
            "INSERT INTO symbols VALUES (?1, ?2, ?3, ?4) "
            "ON CONFLICT (symbol) DO UPDATE SET engine = ?2, worker = ?3, rules = ?4",
            (symbol, changes.engine, changes.worker, changes.rules),
        )
        for day in changes.closed:
            db.execute("DELETE FROM days WHERE symbol = ? AND date = ?", (symbol, day.date))
            if day.states:
                db.execute("INSERT INTO days VALUES (?, ?, 0, ?, ?)", (symbol, *day))
        if today.states:
            db.execute(
                "INSERT INTO days VALUES (?, ?, ?, ?, ?)",
                (symbol, today.date, changes.start, today.states, today.inputs),
            )
        for number, messages in changes.waiting:
            db.execute("INSERT INTO backlog VALUES (?, ?, ?)", (symbol, number, msgspec.msgpack.encode(messages)))
        if changes.worked_off:
            db.execute("DELETE FROM backlog WHERE symbol = ? AND number <= ?", (symbol, changes.worked_off))
        for model in changes.models:
            db.execute("INSERT INTO models VALUES (?, ?, ?, ?, ?)", (symbol, *model))
        if changes.closed:
            kept = max(self._config.storage.keep_days, self._config.of(symbol).forecasting.window)
            oldest = self._oldest(symbol, kept + bool(today.states))
            db.execute("DELETE FROM days WHERE symbol = ? AND date < ?", (symbol, oldest))
            newest_model = "SELECT max(rowid) FROM models WHERE symbol = ?1"
            db.execute(
                f"DELETE FROM models WHERE symbol = ?1 AND date < ?2 AND rowid < ({newest_model})", (symbol, oldest)
            )

    def _resume_recording(self) -> None:
        """Finish the last commit's additions, unless the recording has since been moved or ended."""
        if self._record:
            recording.prepare(self._record)
        pending = list(map(recording.Addition._make, self._db.execute("SELECT * FROM recording")))
        for path, _, lines in pending:
            if Path(path).parent.parent != self._record:
                log.warning("the earlier recording %s may lack its last %d messages", path, lines.count(b"\n"))
        self._write_recording([addition for addition in pending if Path(addition.path).parent.parent == self._record])

    def _write_recording(self, additions: list[recording.Addition]) -> None:
        for addition in additions:
            addition.write()
        with self._db:
            self._db.execute("DELETE FROM recording")
