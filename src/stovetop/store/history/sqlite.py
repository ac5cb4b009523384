"""History in a file of its own, so that damage to it cannot keep a daemon from starting."""

import contextlib
import math
import os
import sqlite3
from collections.abc import Iterator, Mapping

from .. import database
from .counts import KEPT, Batch, Counts

# Once released, an entry never changes.
MIGRATIONS = (
    """
    CREATE TABLE claims (
        second INTEGER NOT NULL, pool TEXT NOT NULL, count INTEGER NOT NULL,
        PRIMARY KEY (second, pool)
    ) WITHOUT ROWID;
    CREATE TABLE build_times (pool TEXT PRIMARY KEY, seconds REAL NOT NULL);
    """,
)
_ADD = """
    INSERT INTO claims VALUES (?, ?, ?)
    ON CONFLICT (second, pool) DO UPDATE SET count = count + excluded.count
"""
_READ = "SELECT second, count FROM claims WHERE second >= ? AND pool = ? ORDER BY second"
_READ_BUILD_TIME = "SELECT seconds FROM build_times WHERE pool = ?"


class SqliteStore:
    def __init__(self, path: str) -> None:
        self.folder = os.path.dirname(path)
        self._path = path
        self._database: sqlite3.Connection | None = None

    def add(self, batch: Batch, build_times: Mapping[str, float], now: float) -> None:
        with self._opened() as opened, opened:
            opened.executemany(_ADD, ((second, pool, n) for (pool, second), n in batch.items()))
            opened.executemany("REPLACE INTO build_times VALUES (?, ?)", build_times.items())
            opened.execute("DELETE FROM claims WHERE second < ?", (math.floor(now - KEPT),))

    def read(self, pool: str, now: float, in_all: bool) -> Counts:
        if not os.path.lexists(self._path):
            return []
        with self._opened() as opened:
            return opened.execute(_READ, (math.floor(now - KEPT), pool)).fetchall()

    def build_time(self, pool: str) -> float | None:
        with self._opened() as opened:
            row = opened.execute(_READ_BUILD_TIME, (pool,)).fetchone()
        return float(row[0]) if row else None

    def close(self) -> None:
        if self._database:
            self._database.close()
            self._database = None

    @contextlib.contextmanager
    def _opened(self) -> Iterator[sqlite3.Connection]:
        try:
            with database.explained(self._path):
                if not self._database:
                    self._database = database.connect(self._path, MIGRATIONS, b"stoh")
                yield self._database
        except BaseException:
            self.close()  # The file may be mended or replaced before the next try.
            raise
