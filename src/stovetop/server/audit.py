"""The audit log. Recording only notes an event; a thread writes them out in batches."""

import asyncio
import contextlib
import itertools
import logging
import time
from collections import deque
from collections.abc import Callable, Collection
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from ..errors import DaemonError
from ..store.journal import Event, Journal

T = TypeVar("T")
log = logging.getLogger(__name__)

_BATCH_TIME = 0.1
_MAX_UNWRITTEN = 50_000  # while the database cannot be written
_MAX_TEXT = 1000
_PAGE = 500


class Audit:
    def __init__(self, journal: Journal, keep: int) -> None:
        self.keep = keep
        self.problem: str | None = None
        self.closed = False
        self._journal = journal
        self._last_id: int = journal.last_id or 0
        self._unwritten: deque[Event] = deque()
        self._dropped = 0
        self._recorded = asyncio.Event()
        self._batch_done = asyncio.Event()
        self._thread = ThreadPoolExecutor(1, "stovetop audit")
        self._writer = asyncio.create_task(self._keep_writing())

    def record(self, kind: str, **fields: str | None) -> None:
        if len(self._unwritten) >= _MAX_UNWRITTEN:
            self._dropped += 1
            return
        now = time.time()
        # By the clock, so that an event which a crash kept from the disk lends its id to no other.
        self._last_id = max(self._last_id + 1, int(now * 1e6))
        texts = {name: text and _storable(text) for name, text in fields.items()}
        self._unwritten.append(Event(self._last_id, now, kind, **texts))
        self._recorded.set()

    async def begin(self, lasting: Collection[str], reason_in: Callable[[str], str | None]) -> None:
        """Account for the leases that the last daemon left. Raises if that cannot be written.

        `reason_in` is given each one's pool, and answers if its slots outlive a daemon.
        """
        for lease in await self._in_thread(self._journal.open_leases):
            if lease["lease"] in lasting:
                continue
            if reason := reason_in(lease["pool"] or ""):
                self.record("release", **lease, reason=reason)
                continue
            reason = "the daemon died, and its slot with it"
            self.record("release", **lease, reason=reason)
            self.record("destroy", pool=lease["pool"], slot=lease["slot"], reason=reason)
        self.record("start")
        await self._write()

    async def after(self, last: int) -> list[Event]:
        """Return up to a page of the events after the id `last`."""
        unwritten = list(itertools.islice((e for e in self._unwritten if e.id > last), _PAGE))
        written = await self._in_thread(self._journal.after, last, _PAGE)
        newest = written[-1].id if written else last
        return [*written, *(event for event in unwritten if event.id > newest)][:_PAGE]

    async def id_before_last(self, count: int) -> int:
        return await self._in_thread(self._journal.id_before_last, count)

    async def ending(self, lease: str) -> Event | None:
        """Return the event of that lease's end, if it is still in the log."""
        for event in reversed(self._unwritten):
            if event.lease == lease and event.kind == "release":
                return event
        with contextlib.suppress(DaemonError):
            return await self._in_thread(self._journal.ending, _storable(lease))
        return None

    def next_batch(self) -> asyncio.Event:
        """Return an asyncio.Event that is set soon after the next event has been recorded."""
        return self._batch_done

    async def finish(self) -> None:
        """Write what is left. Followers get that too, and then stop."""
        self._writer.cancel()
        await asyncio.wait([self._writer])
        self.closed = True
        await self._try_to_write()

    def close(self) -> None:
        self._writer.cancel()
        self._thread.shutdown()
        self._journal.close()

    async def _keep_writing(self) -> None:
        while True:
            await self._recorded.wait()
            await asyncio.sleep(_BATCH_TIME * (10 if self.problem else 1))
            self._recorded.clear()
            await self._try_to_write()

    async def _try_to_write(self) -> None:
        try:
            await self._write()
        except DaemonError as error:
            if not self.problem:
                log.error("the audit log is being kept in memory: %s", error)
            self.problem = f"the audit log is being kept in memory: {error}"
            self._recorded.set()
        else:
            if self.problem:
                log.warning("the audit log is being written again")
            dropped, self._dropped, self.problem = self._dropped, 0, None
            if dropped:
                self.record("gap", reason=f"{dropped} events could be neither written nor kept")
        self._batch_done.set()
        self._batch_done = asyncio.Event()

    async def _write(self) -> None:
        batch = list(self._unwritten)
        await self._in_thread(self._journal.append, batch, self.keep)
        while batch and self._unwritten and self._unwritten[0].id <= batch[-1].id:
            self._unwritten.popleft()

    async def _in_thread(self, call: Callable[..., T], *args: object) -> T:
        return await asyncio.get_running_loop().run_in_executor(self._thread, call, *args)


def _storable(text: str) -> str:
    return text[:_MAX_TEXT].encode("utf-8", "backslashreplace").decode()
