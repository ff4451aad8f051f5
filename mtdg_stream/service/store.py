"""The state folder: one SQLite database, written a group of changes at a time."""

import logging
import os
import sqlite3
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple

import msgspec
import platformdirs

from mtdg_stream.config import Config, nanoseconds, parse_hours
from mtdg_stream.engine.window import Day
from mtdg_stream.errors import InputError, MtdgError
from mtdg_stream.model.linear import Model

log = logging.getLogger(__name__)

VERSION = 1
_SCHEMA = f"""
BEGIN;
CREATE TABLE meta (key TEXT PRIMARY KEY, value TEXT NOT NULL);
CREATE TABLE symbols (symbol TEXT PRIMARY KEY, engine BLOB NOT NULL, lane BLOB NOT NULL);
-- A closed day is one row. The open day is a row per commit, each from its event `start`.
CREATE TABLE days (
    symbol TEXT, date TEXT, start INTEGER, states BLOB NOT NULL, inputs BLOB NOT NULL,
    PRIMARY KEY (symbol, date, start)
);
CREATE TABLE models (symbol TEXT, first_event INTEGER, id TEXT, date TEXT, document BLOB NOT NULL);
CREATE INDEX models_by_symbol ON models (symbol);
-- Messages that the broker had not acknowledged at their commit.
CREATE TABLE outbox (last INTEGER, messages BLOB NOT NULL);
-- The last commit's additions to the recorded tape, which are written after it and again after a crash.
CREATE TABLE recording (path TEXT, offset INTEGER, lines BLOB NOT NULL);
PRAGMA user_version = {VERSION};
COMMIT;
"""


class Served(NamedTuple):
    """A model, as its MQTT message, and where it took effect."""

    first_event: int
    id: str
    date: str
    document: bytes


@dataclass
class SymbolChanges:
    symbol: str
    engine: bytes
    lane: bytes
    closed: list[Day]
    today: Day  # from event `start`
    start: int
    models: list[Served]


@dataclass
class Changes:
    symbols: list[SymbolChanges] = field(default_factory=list)
    undelivered: list[tuple[int, str, bytes, bool]] = field(default_factory=list)
    delivered_through: int = 0
    recorded: dict[Path, bytes] = field(default_factory=dict)


class StoredSymbol(NamedTuple):
    symbol: str
    engine: bytes
    lane: bytes
    days: list[Day]
    model: Model | None
    served: Served | None


def state_folder(config: Config) -> Path:
    if config.state_dir:
        return Path(config.state_dir).expanduser()
    return platformdirs.user_state_path("mtdg-stream") / (config.instance or "default")


def record_folder(config: Config) -> Path | None:
    return Path(config.record).expanduser().absolute() if config.record else None


@contextmanager
def _recording_reported(path: Path | str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise MtdgError(f"cannot record to {path}: {error.strerror}; make room, or change --record") from None


def _rules(config: Config) -> dict[str, Any]:
    """What the stored states depend on."""
    return {
        "hours": config.hours
        and "-".join(f"{t // 3600:02}:{t // 60 % 60:02}:{t % 60:02}" for t in parse_hours(config.hours)),
        "tz": config.tz or "UTC",
        "price_change": config.price_change or "mid",
        "merge_window": f"{nanoseconds(config.merge_window)}ns",
        "tick_rule": config.tick_rule,
    }


class Store:
    """One thread at a time may use it."""

    def __init__(self, config: Config) -> None:
        self.folder, self._config = state_folder(config), config
        self._path = self.folder / "state.sqlite"
        with self._reported(), ExitStack() as stack:
            self.folder.mkdir(parents=True, exist_ok=True, mode=0o700)
            self._lock(
                stack.enter_context(closing(sqlite3.connect(self.folder / "lock", timeout=0, check_same_thread=False)))
            )
            is_new = not self._path.exists() or self._inspect()
            self._db = stack.enter_context(closing(sqlite3.connect(self._path, check_same_thread=False)))
            self._db.execute("PRAGMA journal_mode = WAL")
            self._db.execute("PRAGMA synchronous = FULL")
            if is_new:
                self._db.executescript(_SCHEMA)
            self.remember("rules", _rules(config))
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

    def _inspect(self) -> bool:
        """Refuse a database that is not to be written to, without writing to it. Returns whether it is empty."""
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
                return True
            row = db.execute("SELECT value FROM meta WHERE key = 'rules'").fetchone()
            if row and db.execute("SELECT 1 FROM symbols").fetchone():
                stored, wanted = msgspec.json.decode(row[0]), _rules(self._config)
                if changed := [
                    f"{key} = {stored[key]} (not {wanted[key]})" for key in stored if stored[key] != wanted[key]
                ]:
                    raise InputError(
                        f"{self.folder} was made under other labelling rules, {', '.join(changed)}: "
                        "go back to those, or give another --state-dir"
                    )
        return False

    def recall(self, key: str) -> Any:
        with self._reported():
            row = self._db.execute("SELECT value FROM meta WHERE key = ?", (key,)).fetchone()
            return row and msgspec.json.decode(row[0])

    def remember(self, key: str, value: Any) -> None:
        with self._reported(), self._db:
            self._db.execute("REPLACE INTO meta VALUES (?, ?)", (key, msgspec.json.encode(value).decode()))

    def symbols(self) -> Iterator[StoredSymbol]:
        """Each symbol, with its window and the open day, and the model in service."""
        with self._reported():
            for symbol, engine, lane in self._db.execute("SELECT * FROM symbols").fetchall():
                rows = self._db.execute(
                    "SELECT date, states, inputs FROM days WHERE symbol = ?1 AND date >= ?2 ORDER BY date, start",
                    (symbol, self._oldest(symbol, self._config.window + 1)),
                )
                days = []
                for date, group in groupby(rows, lambda row: row[0]):
                    _, states, inputs = zip(*group, strict=True)
                    days.append(Day(date, b"".join(states), b"".join(inputs)))
                row = self._db.execute(
                    "SELECT first_event, id, date, document FROM models WHERE symbol = ? ORDER BY rowid DESC LIMIT 1",
                    (symbol,),
                ).fetchone()
                try:
                    yield StoredSymbol(
                        symbol, engine, lane, days, row and Model.from_json(row[3]), row and Served(*row)
                    )
                except InputError as error:
                    raise self.damaged(f"{symbol}: {error}") from None

    def _oldest(self, symbol: str, days: int) -> str:
        """The first of a symbol's last `days` days."""
        query = "SELECT date FROM days WHERE symbol = ? AND start = 0 ORDER BY date DESC LIMIT 1 OFFSET ?"
        return str((self._db.execute(query, (symbol, days - 1)).fetchone() or [""])[0])

    def undelivered(self) -> list[tuple[int, str, bytes, bool]]:
        with self._reported():
            rows = self._db.execute("SELECT messages FROM outbox ORDER BY rowid")
            return [
                message
                for (blob,) in rows
                for message in msgspec.msgpack.decode(blob, type=list[tuple[int, str, bytes, bool]])
            ]

    def commit(self, changes: Changes) -> None:
        """All of the changes or none, on the disk when this returns."""
        with self._reported():
            recording = [
                (str(path), path.stat().st_size if path.exists() else 0, lines)
                for path, lines in changes.recorded.items()
            ]
            with self._db as db:
                for symbol in changes.symbols:
                    self._update(symbol)
                db.execute("DELETE FROM outbox WHERE last <= ?", (changes.delivered_through,))
                if changes.undelivered:
                    db.execute(
                        "INSERT INTO outbox VALUES (?, ?)",
                        (changes.undelivered[-1][0], msgspec.msgpack.encode(changes.undelivered)),
                    )
                db.executemany("INSERT INTO recording VALUES (?, ?, ?)", recording)
            self._write_recording(recording)

    def _update(self, changes: SymbolChanges) -> None:
        db, symbol, today = self._db, changes.symbol, changes.today
        db.execute(
            "INSERT INTO symbols VALUES (?1, ?2, ?3) ON CONFLICT DO UPDATE SET engine = ?2, lane = ?3",
            (symbol, changes.engine, changes.lane),
        )
        for day in changes.closed:
            db.execute("DELETE FROM days WHERE symbol = ? AND date = ?", (symbol, day.date))
            db.execute("INSERT INTO days VALUES (?, ?, 0, ?, ?)", (symbol, *day))
        if today.states:
            db.execute(
                "INSERT INTO days VALUES (?, ?, ?, ?, ?)",
                (symbol, today.date, changes.start, today.states, today.inputs),
            )
        for model in changes.models:
            db.execute("INSERT INTO models VALUES (?, ?, ?, ?, ?)", (symbol, *model))
        if changes.closed:
            oldest = self._oldest(symbol, max(self._config.keep_days, self._config.window) + bool(today.states))
            db.execute("DELETE FROM days WHERE symbol = ? AND date < ?", (symbol, oldest))
            newest_model = "SELECT max(rowid) FROM models WHERE symbol = ?1"
            db.execute(
                f"DELETE FROM models WHERE symbol = ?1 AND date < ?2 AND rowid < ({newest_model})", (symbol, oldest)
            )

    def _resume_recording(self) -> None:
        """Finish the last commit's additions, unless the recording has since been moved or ended."""
        folder, pending = record_folder(self._config), self._db.execute("SELECT * FROM recording").fetchall()
        if folder:
            with _recording_reported(folder):
                folder.mkdir(parents=True, exist_ok=True)
                tempfile.TemporaryFile(dir=folder).close()
        for name, _, lines in pending:
            if Path(name).parent.parent != folder:
                log.warning("the earlier recording %s may lack its last %d messages", name, lines.count(b"\n"))
        self._write_recording([row for row in pending if Path(row[0]).parent.parent == folder])
        with self._db:
            self._db.execute("DELETE FROM recording")

    def _write_recording(self, additions: list[tuple[str, int, bytes]]) -> None:
        """Writing at a stored offset can be repeated, so the tape holds each committed message once."""
        for name, offset, lines in additions:
            with _recording_reported(name):
                Path(name).parent.mkdir(parents=True, exist_ok=True)
            with _recording_reported(name), open(os.open(name, os.O_RDWR | os.O_CREAT, 0o666), "r+b") as file:
                file.seek(min(offset, file.seek(0, os.SEEK_END)))
                file.write(lines)
                file.flush()
                os.fsync(file.fileno())
        if additions:
            with self._db:
                self._db.execute("DELETE FROM recording")
