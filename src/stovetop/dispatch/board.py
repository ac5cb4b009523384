"""Every task, in memory, and on its way to the disk. Nothing else changes a task."""

import asyncio
import contextlib
import itertools
import logging
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from ..errors import DaemonError
from ..store import tasks
from ..store.tasks import ENDED, Batch, Entry, State, Task, TaskStore

T = TypeVar("T")
log = logging.getLogger(__name__)

_PIECES = ("agent", "thought")
_BATCH_TIME = 0.25
_RETRY_TIME = 2.0


class Board:
    def __init__(self, store: TaskStore, on_outcome: Callable[[Task], None]) -> None:
        self.tasks = {task.id: task for task in store.tasks()}
        self.waiting = {task.id: task for task in self.tasks.values() if task.state == "waiting"}
        self.active = {t.id: t for t in self.tasks.values() if t.state in ("running", "blocked")}
        self.problem: str | None = None
        self.is_closed = False
        self.on_change: Callable[[], None] = lambda: None
        self._store = store
        self._on_outcome = on_outcome
        self._unsaved: dict[str, Task] = {}
        self._entries: list[tuple[str, Entry]] = []
        self._changed = asyncio.Event()
        self._has_news = asyncio.Event()
        self._saving = asyncio.Lock()
        self._thread = ThreadPoolExecutor(1, "stovetop tasks")
        self._saver = asyncio.create_task(self._keep_saving())

    async def add(self, new: Sequence[Task]) -> None:
        """Store new tasks, and only then list them. Do not cancel this."""
        await self._in_thread(lambda: self._store.write(Batch(list(map(tasks.encode, new)), ())))
        for task in new:
            self.tasks[task.id] = self.waiting[task.id] = task
            self._on_outcome(task)
        self.on_change()

    def update(self, task: Task, **fields: Any) -> None:
        """Change a task's fields. They are stored soon, or by `save`."""
        for name, value in fields.items():
            setattr(task, name, value)
        self._unsaved[task.id] = task
        self._has_news.set()
        self.on_change()

    def move(
        self, task: Task, state: State, outcome: str, reason: str | None = None, **fields: Any
    ) -> None:
        ended_at = time.time() if state in ENDED else None
        self.update(task, state=state, outcome=outcome, reason=reason, ended_at=ended_at, **fields)
        for group in (self.waiting, self.active):
            group.pop(task.id, None)
        if state not in ENDED:
            (self.waiting if state == "waiting" else self.active)[task.id] = task
        self.note(task, "state", ": ".join(filter(None, (outcome, reason))))
        self._on_outcome(task)
        self._changed.set()
        self._changed = asyncio.Event()

    def explain_wait(self, task: Task, outcome: str, reason: str) -> None:
        """Say why a task waits. This is not stored, since every daemon decides it anew."""
        is_news, task.outcome, task.reason = outcome != task.outcome, outcome, reason
        if is_news:
            self._on_outcome(task)

    def note(self, task: Task, kind: str, text: str) -> None:
        """Add an entry to a task's transcript."""
        storable = text.encode("utf-8", "backslashreplace").decode()
        self._entries.append((task.id, Entry(time.time(), kind, storable)))
        self._has_news.set()

    async def transcript(self, task: Task) -> list[Entry]:
        async with self._saving:
            stored = await self._in_thread(self._store.transcript, task.id)
            entries = [*stored, *(entry for name, entry in self._entries if name == task.id)]
        return [entry for _, entry in _joined([(task.id, entry) for entry in entries])]

    async def next_move(self) -> None:
        await self._changed.wait()

    async def save(self) -> None:
        """Return once every change so far is on the disk, or raise DaemonError."""
        if error := await asyncio.shield(self._save()):
            raise error

    async def close(self) -> None:
        self.is_closed = True
        self._saver.cancel()
        await self._save()
        self._thread.shutdown()
        self._store.close()

    async def _save(self) -> DaemonError | None:
        async with self._saving:
            changed, self._unsaved, count = self._unsaved, {}, len(self._entries)
            batch = Batch(list(map(tasks.encode, changed.values())), _joined(self._entries))
            try:
                if changed or count:
                    await self._in_thread(self._store.write, batch)
            except DaemonError as error:
                self._unsaved = changed | self._unsaved
                if not self.problem:
                    log.error("no further task can start: %s", error)
                self.problem = f"no further task can start: {error}"
                self._has_news.set()
                return error
            del self._entries[:count]
            if self.problem:
                self.problem = None
                self.on_change()
            return None

    async def _keep_saving(self) -> None:
        while True:
            await self._has_news.wait()
            await asyncio.sleep(_RETRY_TIME if self.problem else _BATCH_TIME)
            self._has_news.clear()
            with contextlib.suppress(DaemonError):
                await self.save()

    async def _in_thread(self, call: Callable[..., T], *args: object) -> T:
        try:
            running = asyncio.get_running_loop().run_in_executor(self._thread, call, *args)
        except RuntimeError:
            raise DaemonError("the daemon is stopping") from None
        return await running


def _joined(entries: Sequence[tuple[str, Entry]]) -> list[tuple[str, Entry]]:
    """Group entries by task, in order, and join the pieces of one message into one entry."""
    joined = []
    by_task = sorted(entries, key=lambda pair: pair[0])
    for (task, kind), group in itertools.groupby(by_task, lambda pair: (pair[0], pair[1].kind)):
        run = [entry for _, entry in group]
        if kind in _PIECES:
            run = [Entry(run[0].time, kind, "".join(entry.text for entry in run))]
        joined += [(task, entry) for entry in run]
    return joined
