"""Opening the database: checking it, and bringing its schema up to date. It deletes nothing."""

import contextlib
import os
import sqlite3
from collections.abc import Iterator, Sequence
from pathlib import Path

from ..errors import DaemonError
from . import disk

# Entry N takes the schema from version N to N + 1. Once released, an entry never changes.
MIGRATIONS = (
    """
    CREATE TABLE events (
        id INTEGER PRIMARY KEY,
        time REAL NOT NULL,
        kind TEXT NOT NULL,
        pool TEXT, slot TEXT, lease TEXT, token TEXT, role TEXT, tier TEXT, reason TEXT
    );
    CREATE INDEX events_of_ended_leases ON events (lease) WHERE kind = 'release';
    CREATE TABLE leases (
        id TEXT PRIMARY KEY,
        pool TEXT NOT NULL, slot TEXT NOT NULL, token TEXT NOT NULL
    );
    """,
    """
    ALTER TABLE events ADD COLUMN task TEXT;
    ALTER TABLE events ADD COLUMN outcome TEXT;
    """,
)


def connect(
    path: str, migrations: Sequence[str] = MIGRATIONS, kind: bytes = b"stov"
) -> sqlite3.Connection:
    """Open and migrate a database. `kind` is four bytes that tell one sort from another."""
    application = int.from_bytes(kind)
    with explained(path):
        os.close(os.open(path, os.O_CREAT | os.O_RDWR, 0o600))  # Its journals get the same mode.
        version = _inspect(path, len(migrations), application)
        database = sqlite3.connect(path, check_same_thread=False)
        try:
            database.execute("PRAGMA journal_mode = WAL")
            database.execute("PRAGMA synchronous = NORMAL")
            for number, script in enumerate(migrations[version:], version + 1):
                database.executescript(
                    f"BEGIN IMMEDIATE; {script}; PRAGMA application_id = {application};"
                    f"PRAGMA user_version = {number}; COMMIT"
                )
        except BaseException:
            database.close()
            raise
        return database


@contextlib.contextmanager
def explained(path: str) -> Iterator[None]:
    """Turn a failure of SQLite's or of the disk's into its cause and its fix."""
    try:
        yield
    except (sqlite3.Error, OSError) as error:
        name = getattr(error, "sqlite_errorname", "")
        if name.startswith(("SQLITE_CORRUPT", "SQLITE_NOTADB")):
            raise damaged(path, str(error)) from None
        raise unwritable(path, getattr(error, "strerror", None) or str(error), name) from None


def unwritable(path: str, cause: str, name: str = "") -> DaemonError:
    if name == "SQLITE_FULL" or disk.is_full(os.path.dirname(path)):
        cause = disk.FULL
    return DaemonError(f"{path} cannot be written: {cause}. Nothing was deleted")


def _inspect(path: str, newest: int, ours: int) -> int:
    """Return the schema's version. This only reads, so a damaged database stays as it was found."""
    if not os.path.getsize(path):
        with contextlib.suppress(FileNotFoundError):
            if os.path.getsize(f"{path}-wal"):  # SQLite would delete it.
                raise damaged(path, "it is empty, but its journal is not")
        return 0
    with contextlib.closing(sqlite3.connect(f"{Path(path).as_uri()}?mode=ro", uri=True)) as reader:
        verdict, application, version, tables = (
            reader.execute(query).fetchone()[0]
            for query in (
                "PRAGMA quick_check(1)",
                "PRAGMA application_id",
                "PRAGMA user_version",
                "SELECT count(*) FROM sqlite_master",
            )
        )
    if verdict != "ok":
        raise damaged(path, verdict.splitlines()[-1])
    if application != ours and (tables or version):
        raise damaged(path, "it is another program's database")
    if version > newest:
        raise DaemonError(
            f"{path} has schema version {version}, and this stovetop knows only up to {newest}. "
            "Upgrade stovetop, or set STOVETOP_STATE_DIR to another folder. Nothing was changed"
        )
    return int(version)


def damaged(path: str, how: str) -> DaemonError:
    return DaemonError(
        f"{path} is damaged ({how}). Nothing was deleted. Restore it from a copy, or move it and "
        "its -wal and -shm files to another folder to start with an empty one"
    )
