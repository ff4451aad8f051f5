"""The state folder: one SQLite database, written a group of changes at a time."""

import logging
import sqlite3
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from itertools import groupby
from pathlib import Path
from typing import TypeVar

import msgspec
import platformdirs

from mtdg_stream.config import Labelling, Storage, nanoseconds, parse_hours
from mtdg_stream.errors import InputError, MtdgError
from mtdg_stream.messages import Message
from mtdg_stream.model.kinds import Day
from mtdg_stream.service.seams import Changes, Publication, Served, StoredSymbol, SymbolChanges, Waiting
from mtdg_stream.store import recording
from mtdg_stream.store.schema import VERSION, migrate

log = logging.getLogger(__name__)

T = TypeVar("T")


def state_folder(settings: Storage) -> Path:
    if settings.state_dir:
        return Path(settings.state_dir).expanduser()
    return platformdirs.user_state_path("mtdg-stream") / (settings.instance or "default")


def _rules(rules: Labelling) -> dict[str, object]:
    """What the stored states depend on."""
    return {
        "hours": rules.hours
        and "-".join(f"{t // 3600:02}:{t // 60 % 60:02}:{t % 60:02}" for t in parse_hours(rules.hours)),
        "tz": rules.tz or "UTC",
        "price_change": rules.rule,
        "merge_window": f"{nanoseconds(rules.merge_window)}ns",
        "tick_rule": rules.tick_rule,
    }


class SqliteStore:
    def __init__(self, settings: Storage, rules: Labelling, window: int, *, is_temporary: bool = False) -> None:
        """A temporary one has no folder, and SQLite removes it at the end."""
        self.folder, self._rules = state_folder(settings), _rules(rules)
        self._path, self._window, self._keep_days = self.folder / "state.sqlite", window, settings.keep_days
        self._turn = threading.Lock()  # a transport may remember a value during a commit
        self._record = Path(settings.record).expanduser().absolute() if settings.record else None
        with self._reported(), ExitStack() as stack:
            if not is_temporary:
                self.folder.mkdir(parents=True, exist_ok=True, mode=0o700)
                lock = sqlite3.connect(self.folder / "lock", timeout=0, check_same_thread=False)
                self._lock(stack.enter_context(closing(lock)))
                if self._path.exists():
                    self._inspect()
            self._db = sqlite3.connect("" if is_temporary else self._path, check_same_thread=False)
            stack.callback(self._db.close)
            self._db.execute("PRAGMA journal_mode = WAL")
            self._db.execute("PRAGMA synchronous = FULL")
            migrate(self._db)
            if self.recall("rules", dict[str, object]) != self._rules:
                self._db.execute("DELETE FROM symbols")  # committed with the rules
            self.remember("rules", self._rules)
            self._resume_recording()
            self.close = stack.pop_all().close

    @contextmanager
    def _reported(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, OSError, msgspec.MsgspecError) as error:
            if isinstance(error, OSError | sqlite3.OperationalError):
                raise MtdgError(f"cannot keep the state in {self.folder}: {error}") from None
            raise self.damaged(str(error)) from None

    def damaged(self, cause: str) -> MtdgError:
        return MtdgError(
            f"{self._path} is damaged ({cause}) and was left as it is: restore a backup, or give another --state-dir"
        )

    def _lock(self, lock: sqlite3.Connection) -> None:
        """SQLite's own file lock works on every platform, and ends with its process."""
        try:
            lock.execute("PRAGMA journal_mode = OFF")
            lock.execute("BEGIN EXCLUSIVE")
        except sqlite3.OperationalError as error:
            if error.sqlite_errorname != "SQLITE_BUSY":
                raise
            raise MtdgError(
                f"another process is using the state folder {self.folder}: stop it, or give another --state-dir"
            ) from None

    def _inspect(self) -> None:
        """Refuse a database that is not to be written to, without writing to it."""
        mode = "mode=ro" if self._path.with_name("state.sqlite-wal").exists() else "immutable=1"
        with closing(sqlite3.connect(f"{self._path.absolute().as_uri()}?{mode}", uri=True)) as db:
            (version,) = db.execute("PRAGMA user_version").fetchone()
            if version > VERSION:
                raise InputError(
                    f"{self.folder} has state format {version}, newer than this version's {VERSION}: "
                    "upgrade mtdg-stream, or give another --state-dir"
                )
            if (verdict := db.execute("PRAGMA quick_check(1)").fetchone()[0]) != "ok":
                raise self.damaged(" ".join(verdict.split()))
            if version == 0:
                if db.execute("SELECT 1 FROM sqlite_master").fetchone():
                    raise self.damaged("it is some other program's database")
                return
            row = db.execute("SELECT value FROM meta WHERE key = 'rules'").fetchone()
            if row and db.execute("SELECT 1 FROM days").fetchone():  # with no event, there is nothing to protect
                stored, wanted = msgspec.json.decode(row[0]), self._rules
                if changed := [
                    f"{key} = {stored[key]} (not {wanted[key]})" for key in stored if stored[key] != wanted[key]
                ]:
                    raise InputError(
                        f"{self.folder} was made under other labelling rules, {', '.join(changed)}: "
                        "go back to those, or give another --state-dir"
                    )

    def recall(self, key: str, kind: type[T]) -> T | None:
        with self._reported():
            row = self._db.execute("SELECT value FROM meta WHERE key = ?", (key,)).fetchone()
            return msgspec.json.decode(row[0], type=kind) if row else None

    def remember(self, key: str, value: object) -> None:
        with self._reported(), self._turn, self._db:
            self._db.execute("REPLACE INTO meta VALUES (?, ?)", (key, msgspec.json.encode(value).decode()))

    def load(self, restore: Callable[[StoredSymbol], None]) -> None:
        with self._reported():
            for symbol, engine, worker in self._db.execute("SELECT symbol, engine, worker FROM symbols").fetchall():
                query = "SELECT date, states, inputs FROM days WHERE symbol = ? AND date >= ? ORDER BY date, start"
                pieces = map(Day._make, self._db.execute(query, (symbol, self._oldest(symbol, self._window + 1))))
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
                except (ValueError, TypeError) as error:
                    raise self.damaged(f"{symbol}: {error}") from None

    def _oldest(self, symbol: str, days: int) -> str:
        """The first of a symbol's last `days` days."""
        query = "SELECT date FROM days WHERE symbol = ? AND start = 0 ORDER BY date DESC LIMIT 1 OFFSET ?"
        return str((self._db.execute(query, (symbol, days - 1)).fetchone() or [""])[0])

    def undelivered(self) -> Iterator[Publication]:
        with self._reported():
            for (blob,) in self._db.execute("SELECT messages FROM outbox ORDER BY rowid").fetchall():
                yield from msgspec.msgpack.decode(blob, type=list[Publication])

    def commit(self, changes: Changes) -> None:
        with self._reported(), self._turn:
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
            "INSERT INTO symbols VALUES (?1, ?2, ?3) ON CONFLICT (symbol) DO UPDATE SET engine = ?2, worker = ?3",
            (symbol, changes.engine, changes.worker),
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
            oldest = self._oldest(symbol, max(self._keep_days, self._window) + bool(today.states))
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
