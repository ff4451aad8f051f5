"""The database's formats. A new database is made in format 1 and migrated like any other."""

import sqlite3

import msgspec

_FORMAT_1 = (
    "CREATE TABLE meta (key TEXT PRIMARY KEY, value TEXT NOT NULL)",
    "CREATE TABLE symbols (symbol TEXT PRIMARY KEY, engine BLOB NOT NULL, lane BLOB NOT NULL)",
    # A closed day is one row. The open day is a row per commit, each from its event `start`.
    "CREATE TABLE days (symbol TEXT, date TEXT, start INTEGER, states BLOB NOT NULL, inputs BLOB NOT NULL,"
    " PRIMARY KEY (symbol, date, start))",
    "CREATE TABLE models (symbol TEXT, first_event INTEGER, id TEXT, date TEXT, document BLOB NOT NULL)",
    "CREATE INDEX models_by_symbol ON models (symbol)",
    # What had not been delivered at its commit.
    "CREATE TABLE outbox (last INTEGER, messages BLOB NOT NULL)",
    # The last commit's additions to the recorded tape, which are written after it and again after a crash.
    "CREATE TABLE recording (path TEXT, offset INTEGER, lines BLOB NOT NULL)",
)


_SHARED_RULES = "SELECT value FROM meta WHERE key = 'rules'"


def stored_rules(db: sqlite3.Connection) -> list[tuple[str, str]]:
    """Each symbol with its rules, in any format."""
    column = "rules" if db.execute("PRAGMA user_version").fetchone()[0] > 1 else f"({_SHARED_RULES})"
    return db.execute(f"SELECT symbol, {column} FROM symbols ORDER BY 1").fetchall()


def _to_1(db: sqlite3.Connection) -> None:
    for statement in _FORMAT_1:
        db.execute(statement)


def _to_2(db: sqlite3.Connection) -> None:
    """The outbox held MQTT messages, and holds publications for any sink. Messages that wait are stored. Each symbol
    has labelling rules of its own."""
    db.execute("ALTER TABLE symbols RENAME COLUMN lane TO worker")
    db.execute("ALTER TABLE symbols ADD COLUMN rules TEXT")
    db.execute(f"UPDATE symbols SET rules = ({_SHARED_RULES})")
    db.execute("DELETE FROM meta WHERE key = 'rules'")
    db.execute("CREATE TABLE backlog (symbol TEXT, number INTEGER, messages BLOB, PRIMARY KEY (symbol, number))")
    for row, blob in db.execute("SELECT rowid, messages FROM outbox").fetchall():
        publications = []
        for number, _, payload, _ in msgspec.msgpack.decode(blob):
            values = found if isinstance(found := msgspec.json.decode(payload), list) else [found]
            if "symbol" in values[0]:  # not the status
                kind, lines = (
                    "forecast" if "probs" in values[0] else "model",
                    msgspec.json.Encoder().encode_lines(values),
                )
                publications.append((number, kind, values[0]["symbol"], lines))
        db.execute("UPDATE outbox SET messages = ? WHERE rowid = ?", (msgspec.msgpack.encode(publications), row))


_MIGRATIONS = (_to_1, _to_2)
VERSION = len(_MIGRATIONS)


def migrate(db: sqlite3.Connection) -> None:
    """To the newest format, in one transaction."""
    with db:
        db.execute("BEGIN")
        for version in range(db.execute("PRAGMA user_version").fetchone()[0], VERSION):
            _MIGRATIONS[version](db)
            db.execute(f"PRAGMA user_version = {version + 1}")
