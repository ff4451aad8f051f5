"""The state folder and its one SQLite database: opened to be read beside a service, or alone to be changed."""

import sqlite3
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

import msgspec
import platformdirs

from mtdg_stream.config import Storage
from mtdg_stream.errors import InputError, MtdgError
from mtdg_stream.store.schema import VERSION, migrate


def state_folder(settings: Storage) -> Path:
    if settings.state_dir:
        return Path(settings.state_dir).expanduser()
    return platformdirs.user_state_path("mtdg-stream") / (settings.instance or "default")


class Folder:
    def __init__(self, path: Path) -> None:
        self.folder, self._path = path, path / "state.sqlite"

    @contextmanager
    def reported(self) -> Iterator[None]:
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

    @contextmanager
    def reading(self, *, is_alone: bool = False) -> Iterator[sqlite3.Connection]:
        """As of one moment, and without writing to it."""
        if not self._path.exists():
            raise InputError(f"{self.folder} holds no state: give the service's --state-dir or --instance")
        mode = "immutable=1" if is_alone and not self._path.with_name("state.sqlite-wal").exists() else "mode=ro"
        with self.reported(), closing(sqlite3.connect(f"{self._path.absolute().as_uri()}?{mode}", uri=True)) as db:
            db.execute("BEGIN")
            if (version := db.execute("PRAGMA user_version").fetchone()[0]) > VERSION:
                raise InputError(
                    f"{self.folder} has state format {version}, newer than this version's {VERSION}: "
                    "upgrade mtdg-stream, or give another --state-dir"
                )
            if version == 0 and db.execute("SELECT 1 FROM sqlite_master").fetchone():
                raise self.damaged("it is some other program's database")
            yield db

    @contextmanager
    def writing(self, check: Callable[[sqlite3.Connection], None] = lambda _: None) -> Iterator[sqlite3.Connection]:
        """Locked, and in the newest format. What `check` refuses is left as it was."""
        with ExitStack() as stack:
            with self.reported():
                self.folder.mkdir(parents=True, exist_ok=True, mode=0o700)
                lock = sqlite3.connect(self.folder / "lock", timeout=0, check_same_thread=False)
                self._lock(stack.enter_context(closing(lock)))
                if self._path.exists():
                    with self.reading(is_alone=True) as db:
                        if (verdict := db.execute("PRAGMA quick_check(1)").fetchone()[0]) != "ok":
                            raise self.damaged(" ".join(verdict.split()))
                        if db.execute("SELECT 1 FROM sqlite_master").fetchone():
                            check(db)
                db = stack.enter_context(closing(connect(self._path)))
            yield db


def connect(path: Path | str) -> sqlite3.Connection:
    """An empty path is a temporary database, which SQLite removes at the end."""
    db = sqlite3.connect(path, check_same_thread=False)
    db.execute("PRAGMA journal_mode = WAL")
    db.execute("PRAGMA synchronous = FULL")
    migrate(db)
    return db
