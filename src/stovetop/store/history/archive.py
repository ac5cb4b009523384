"""One place that history is kept in. A thread does all the waiting, and a failure only warns."""

import asyncio
import contextlib
import logging
import math
import os
import queue
import threading
import time
from collections import Counter
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from typing import NamedTuple, TypeVar

from ...config.settings import REDIS_SCHEMES, PathText
from ...errors import ConfigError
from .counts import Counts, Store
from .redis import RedisStore
from .sqlite import SqliteStore

T = TypeVar("T")
log = logging.getLogger("stovetop")

_BATCH_TIME, _RETRY_TIME = 1.0, 5.0
_MAX_UNWRITTEN = 50_000  # seconds with claims, while the place cannot be written


class Archive:
    def __init__(self, place: PathText) -> None:
        self.problem: str | None = None
        self._store = _store(place)
        if isinstance(self._store, SqliteStore) and not os.path.isdir(self._store.folder):
            raise ConfigError(f"history: there is no folder {self._store.folder}; make it first")
        self._jobs: queue.SimpleQueue[Callable[[], None] | None] = queue.SimpleQueue()
        self._thread: threading.Thread | None = None
        self._closed: Future[None] | None = None
        self._unwritten: Counter[tuple[str, int]] = Counter()
        self._build_times: dict[str, float] = {}
        self._write_at = math.inf

    def open(self) -> None:
        """Open the store now, so that a fault shows before the first claim. Twice is harmless."""
        if not self._thread:
            self._submit(self._write_now)

    def add(self, pool: str, counts: Mapping[int, int], build_time: float | None = None) -> None:
        def keep() -> None:
            if build_time is not None:
                self._build_times[pool] = build_time
            if len(self._unwritten) < _MAX_UNWRITTEN:
                self._unwritten.update({(pool, second): n for second, n in counts.items()})
            if self._write_at == math.inf:
                self._write_at = time.monotonic() + _BATCH_TIME

        self._submit(keep)

    async def recall(self, pool: str, digest: Callable[[Counts], T]) -> tuple[T, float | None]:
        """Return `digest` of this replica's counts, run in the thread, and the last build time."""

        def fetch() -> tuple[T, float | None]:
            if not self._is_resting():
                self._write()
                try:
                    counts = self._store.read(pool, time.time(), in_all=False)
                    return digest(counts), self._store.build_time(pool) if counts else None
                except Exception as error:
                    self._failed(error)
            return digest([]), None

        return await asyncio.wrap_future(self._submit(fetch))

    async def close(self) -> None:
        """Try once more to write what is left, and close the store."""

        def finish() -> None:
            self._write()
            self._store.close()

        if not self._closed:
            self._closed = self._submit(finish)
            self._jobs.put(None)
        if not self._closed.done():
            await asyncio.shield(asyncio.wrap_future(self._closed))

    def _submit(self, work: Callable[[], T]) -> Future[T]:
        future: Future[T] = Future()

        def job() -> None:
            if future.set_running_or_notify_cancel():
                try:
                    future.set_result(work())
                except Exception as error:
                    future.set_exception(error)

        self._jobs.put(job)
        if not self._thread:  # An executor would refuse work from a pool that closes at exit.
            self._thread = threading.Thread(target=self._work, name="stovetop history", daemon=True)
            self._thread.start()
        return future

    def _work(self) -> None:
        while True:
            if (wait := self._write_at - time.monotonic()) <= 0:
                self._write()
                continue
            with contextlib.suppress(queue.Empty):
                if not (job := self._jobs.get(timeout=None if wait == math.inf else wait)):
                    return
                job()

    def _is_resting(self) -> bool:
        """Return whether a failure is recent, so that pools do not each wait for one timeout."""
        return bool(self.problem) and time.monotonic() < self._write_at < math.inf

    def _write(self) -> None:
        self._write_at = math.inf
        if self._unwritten or self.problem:
            self._write_now()

    def _write_now(self) -> None:
        try:
            self._store.add(self._unwritten, self._build_times, time.time())
        except Exception as error:
            self._failed(error)
        else:
            if self.problem:
                log.warning("stovetop: traffic history is being stored again")
            self._unwritten, self._build_times, self.problem = Counter(), {}, None

    def _failed(self, error: Exception) -> None:
        if not self.problem:
            log.warning("stovetop: traffic history is being kept in memory: %s", error)
        self.problem = f"traffic history is being kept in memory: {error}"
        self._write_at = time.monotonic() + _RETRY_TIME


class History(NamedTuple):
    """One pool's."""

    archive: Archive
    pool: str


def read(place: PathText, pool: str) -> Counts:
    """Return a pool's counts, of all replicas together."""
    with contextlib.closing(_store(place)) as store:
        return store.read(pool, time.time(), in_all=True)


def _store(place: PathText) -> Store:
    if (text := os.fspath(place)).startswith(REDIS_SCHEMES):
        return RedisStore(text)
    return SqliteStore(os.path.abspath(os.path.expanduser(text)))
