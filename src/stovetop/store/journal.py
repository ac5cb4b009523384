"""The audit log, and the leases that it has seen begin and not end. Every call blocks."""

from collections.abc import Sequence
from typing import Any

import msgspec
from msgspec.structs import astuple

from . import database


class Event(msgspec.Struct, omit_defaults=True, gc=False):
    """One entry of the audit log. Further kinds and fields may be added."""

    id: int
    time: float
    kind: str
    pool: str | None = None
    slot: str | None = None
    lease: str | None = None
    token: str | None = None
    role: str | None = None
    tier: str | None = None
    reason: str | None = None
    task: str | None = None
    outcome: str | None = None


_COLUMNS = ", ".join(Event.__struct_fields__)
# A batch that failed may have been written all the same, and is then written again.
_INSERT = (
    f"INSERT OR IGNORE INTO events ({_COLUMNS}) "
    f"VALUES ({', '.join('?' * len(Event.__struct_fields__))})"
)


class Journal:
    """For one thread at a time."""

    def __init__(self, path: str) -> None:
        self.path = path
        self._database = database.connect(path)
        ((self._count, self.last_id),) = self._query("SELECT count(*), max(id) FROM events")

    def append(self, events: Sequence[Event], keep: int) -> None:
        """Add `events`, and drop the oldest beyond `keep`."""
        ended = {event.lease for event in events if event.kind == "release"}
        begun = [e for e in events if e.kind in ("claim", "adopt") and e.lease not in ended]
        with database.explained(self.path), self._database as db:
            count = self._count + db.executemany(_INSERT, map(astuple, events)).rowcount
            db.executemany("DELETE FROM leases WHERE id = ?", ((lease,) for lease in ended))
            db.executemany(
                "INSERT OR IGNORE INTO leases (id, pool, slot, token) VALUES (?, ?, ?, ?)",
                ((e.lease, e.pool, e.slot, e.token) for e in begun),
            )
            if count > keep:
                oldest = "SELECT id FROM events ORDER BY id LIMIT ?"
                db.execute(f"DELETE FROM events WHERE id IN ({oldest})", (count - keep,))
        self._count = min(count, keep)

    def after(self, last: int, most: int) -> list[Event]:
        query = f"SELECT {_COLUMNS} FROM events WHERE id > ? ORDER BY id LIMIT ?"
        return [Event(*row) for row in self._query(query, last, most)]

    def id_before_last(self, count: int) -> int:
        """Return the id after which the last `count` events come."""
        rows = self._query("SELECT id FROM events ORDER BY id DESC LIMIT 1 OFFSET ?", count)
        return int(rows[0][0]) if rows else 0

    def ending(self, lease: str) -> Event | None:
        query = f"SELECT {_COLUMNS} FROM events WHERE kind = 'release' AND lease = ?"
        # A pod's lease has one for each daemon that it outlived. The last is its end.
        events = (Event(*row) for row in self._query(query, lease))
        return max(events, key=lambda event: event.id, default=None)

    def open_leases(self) -> list[dict[str, str]]:
        rows = self._query("SELECT id, pool, slot, token FROM leases")
        return [dict(zip(("lease", "pool", "slot", "token"), row, strict=True)) for row in rows]

    def close(self) -> None:
        self._database.close()

    def _query(self, query: str, *values: object) -> list[Any]:
        with database.explained(self.path):
            return self._database.execute(query, values).fetchall()
