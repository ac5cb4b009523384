"""An event loop in a thread of its own, for callers that have none."""

import asyncio
import contextlib
import os
import queue
import threading
from collections import deque
from collections.abc import Awaitable, Callable
from typing import Any, NamedTuple, TypeVar

from ..errors import PoolClosedError
from .engine import FORKED

T = TypeVar("T")
OnCaller = Callable[..., Awaitable[Any]]  # takes a function and its arguments


class _Done(NamedTuple):
    value: Any
    error: BaseException | None


class Errand:
    """One call across the bridge. Through it, the loop can have the calling thread do things."""

    def __init__(self) -> None:
        self.inbox: queue.SimpleQueue[_Done | Callable[[], None]] = queue.SimpleQueue()
        self.task: asyncio.Task[Any] | None = None

    async def on_caller(self, function: Callable[..., T], *args: object) -> T:
        loop, done = asyncio.get_running_loop(), asyncio.Event()
        returned: list[T] = []

        def job() -> None:
            returned.append(function(*args))
            with contextlib.suppress(RuntimeError):  # It may have closed the pool.
                loop.call_soon_threadsafe(done.set)

        self.inbox.put(job)
        await done.wait()
        return returned[0]


class Bridge:
    def __init__(self) -> None:
        self._loop = asyncio.new_event_loop()
        self._pid = os.getpid()
        self._lock = threading.Lock()
        self._closed = False
        self._stop = asyncio.Event()
        # The loop's own way in for threads takes a socket, two reads and an exception each time.
        self._posted: deque[Callable[[], None]] = deque()
        self._bell, self._bell_pull = os.pipe()
        self._loop.add_reader(self._bell, self._answer_bell)
        self._thread = threading.Thread(target=self._run, name="stovetop", daemon=True)
        self._thread.start()

    def call(
        self,
        work: Callable[[], Awaitable[T]],
        undo: Callable[[T], None] | None = None,
        errand: Errand | None = None,
    ) -> T:
        """Run `work` on the loop and wait for it.

        If the wait is interrupted, as by Ctrl-C, the work is cancelled; if it is too late for
        that, `undo` is run on the loop with the result that nobody will receive.
        """
        if os.getpid() != self._pid:
            raise PoolClosedError(FORKED)
        mine = errand or Errand()

        async def run() -> _Done:
            try:
                done = _Done(await work(), None)
            except asyncio.CancelledError:
                done = _Done(None, PoolClosedError("the pool is closed"))
            except BaseException as error:
                done = _Done(None, error)
            mine.inbox.put(done)
            return done

        def start() -> None:
            mine.task = self._loop.create_task(run())

        def abort() -> None:
            if mine.task and not mine.task.cancel() and undo and not mine.task.result().error:
                undo(mine.task.result().value)

        try:
            if not self._post(start):
                raise PoolClosedError("the pool is closed")
            while not isinstance(item := mine.inbox.get(), _Done):
                item()
        except BaseException:
            self._post(abort)
            raise
        if item.error:
            raise item.error
        value: T = item.value
        return value

    def attend(self, work: Callable[[OnCaller], Awaitable[T]]) -> T:
        """Run `work` as `call` does, and let it run blocking functions in the caller's thread."""
        errand = Errand()
        return self.call(lambda: work(errand.on_caller), errand=errand)

    def close(self) -> None:
        if os.getpid() == self._pid:
            self._post(self._stop.set, is_last=True)
            self._thread.join()

    def _post(self, callback: Callable[[], None], is_last: bool = False) -> bool:
        with self._lock:
            if self._closed:
                return False
            self._posted.append(callback)
            self._closed = is_last
            os.write(self._bell_pull, b"!")
            return True

    def _answer_bell(self) -> None:
        os.read(self._bell, 4096)
        while self._posted:
            self._posted.popleft()()

    def _run(self) -> None:
        # On its way out, the runner cancels what is left, so no caller waits for ever.
        with asyncio.Runner(loop_factory=lambda: self._loop) as runner:
            runner.run(self._stop.wait())
        with self._lock:  # The last to post may still be ringing.
            os.close(self._bell)
            os.close(self._bell_pull)
