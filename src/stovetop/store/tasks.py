"""Tasks and their transcripts, in `tasks.db`. Every call blocks."""

import json
from collections.abc import Sequence
from typing import Literal, NamedTuple

import msgspec

from . import database
from .worktrees import TASK_BRANCHES

# As in `database`. A task is one JSON object, so a new field needs only a default.
MIGRATIONS = (
    """
    CREATE TABLE tasks (number INTEGER PRIMARY KEY, id TEXT NOT NULL UNIQUE, task TEXT NOT NULL);
    CREATE TABLE transcripts (
        number INTEGER PRIMARY KEY,
        task TEXT NOT NULL, time REAL NOT NULL, kind TEXT NOT NULL, text TEXT NOT NULL
    );
    CREATE INDEX transcripts_by_task ON transcripts (task);
    """,
)

State = Literal["waiting", "running", "blocked", "done", "failed", "cancelled"]
ENDED = ("done", "failed", "cancelled")


class Spec(msgspec.Struct, kw_only=True):
    """What a task's author says of it. docs/tasks.md explains each field."""

    id: str = ""
    title: str
    description: str = ""
    kind: str = "task"
    priority: int = 2
    tags: list[str] = []
    files: list[str] = []
    dependencies: list[str] = []
    pool: str | None = None
    manual: bool = False


class Term(msgspec.Struct, frozen=True):
    name: str
    value: float
    weight: float


class Score(msgspec.Struct, frozen=True):
    """Of one task for one member, or with no `member` for a new one. docs/tasks.md has the sums."""

    member: str | None
    terms: list[Term]
    score: float
    floor: float
    rank: float
    recycle: str | None  # why the member's context would be cleared first


class Attempt(msgspec.Struct, kw_only=True):
    """Stored before an agent is prompted, with all that it takes to finish without the pool."""

    pool: str
    member: str
    path: str
    repo: str  # the user's checkout
    start: str  # the commit that its branch was at
    push: str | None
    timeout: float | None  # for the commit and the push
    is_finishing: bool = False  # whether the agent has ended its turn
    is_committed: bool = False  # whether all of its work has been on its branch


class Task(Spec, kw_only=True):
    token: str
    created_at: float
    waiting_since: float
    state: State = "waiting"
    outcome: str = "added"
    reason: str | None = None
    assigned: str | None = None  # the pool that it was given to by hand
    attempts: int = 0
    attempt: Attempt | None = None
    scores: list[Score] = []  # when it was dispatched; the first is its member's
    started_at: float | None = None
    ended_at: float | None = None

    @property
    def branch(self) -> str:
        return TASK_BRANCHES + self.id


class Entry(msgspec.Struct):
    time: float
    kind: str
    text: str


class Batch(NamedTuple):
    tasks: Sequence[tuple[str, str]]  # each one's id, and what `encode` gave
    entries: Sequence[tuple[str, Entry]]


def encode(task: Task) -> tuple[str, str]:
    # Python's own JSON, because a path need not be UTF-8.
    return task.id, json.dumps(msgspec.to_builtins(task))


class TaskStore:
    """For one thread at a time."""

    def __init__(self, path: str) -> None:
        self.path = path
        self._database = database.connect(path, MIGRATIONS, b"stta")
        with database.explained(path):
            # If a loss of power undid the start of a task, that task would run twice.
            self._database.execute("PRAGMA synchronous = FULL")

    def tasks(self) -> list[Task]:
        """Return every task, in the order in which they were added."""
        with database.explained(self.path):
            rows = self._database.execute("SELECT id, task FROM tasks ORDER BY number").fetchall()
        return [self._decode(*row) for row in rows]

    def write(self, batch: Batch) -> None:
        """Write all of a batch, or none of it."""
        with database.explained(self.path), self._database as db:
            db.executemany(
                "INSERT INTO tasks (id, task) VALUES (?, ?) "
                "ON CONFLICT (id) DO UPDATE SET task = excluded.task",
                batch.tasks,
            )
            db.executemany(
                "INSERT INTO transcripts (task, time, kind, text) VALUES (?, ?, ?, ?)",
                ((task, each.time, each.kind, each.text) for task, each in batch.entries),
            )

    def transcript(self, task: str) -> list[Entry]:
        query = "SELECT time, kind, text FROM transcripts WHERE task = ? ORDER BY number"
        with database.explained(self.path):
            return [Entry(*row) for row in self._database.execute(query, (task,))]

    def close(self) -> None:
        self._database.close()

    def _decode(self, name: str, stored: str) -> Task:
        try:
            return msgspec.convert(json.loads(stored), Task)
        except ValueError as error:
            raise database.damaged(self.path, f"task {name}: {error}") from None
