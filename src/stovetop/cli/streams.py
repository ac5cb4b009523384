"""Blocking input and output, for commands that run on an event loop."""

import asyncio
import contextlib
import queue
import threading
from collections.abc import AsyncIterator, Callable, Iterator
from typing import TypeVar

T = TypeVar("T")


async def in_thread(items: Iterator[T], ahead: int) -> AsyncIterator[T]:
    """Iterate without blocking the loop, or the program's exit, reading at most `ahead` early."""
    loop = asyncio.get_running_loop()
    room = threading.Semaphore(ahead)
    ready: asyncio.Queue[list[T] | Exception] = asyncio.Queue()

    def produce() -> None:
        last: list[T] | Exception = []
        try:
            for item in items:
                room.acquire()
                loop.call_soon_threadsafe(ready.put_nowait, [item])
        except Exception as error:
            last = error
        with contextlib.suppress(RuntimeError):  # The loop has closed.
            loop.call_soon_threadsafe(ready.put_nowait, last)

    threading.Thread(target=produce, daemon=True).start()
    while got := await ready.get():
        if isinstance(got, Exception):
            raise got
        room.release()
        yield got[0]


class Writer:
    """Writes in a thread, so that a slow reader holds up neither time-outs nor Ctrl-C."""

    def __init__(self, write: Callable[[bytes], None]) -> None:
        self._write = write
        self._error: OSError | None = None
        self._queue: queue.SimpleQueue[tuple[bytes, asyncio.Event] | None] = queue.SimpleQueue()
        self._loop = asyncio.get_running_loop()
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    async def __call__(self, data: bytes) -> None:
        """Write `data`. Cancelling this ends the wait, not the write."""
        written = asyncio.Event()
        self._queue.put((data, written))
        await written.wait()
        if self._error:
            raise self._error

    def finish(self) -> None:
        """Block until all is written."""
        self._queue.put(None)
        self._thread.join()

    def _run(self) -> None:
        for data, written in iter(self._queue.get, None):
            try:
                self._write(data)
            except OSError as error:
                self._error = error
            with contextlib.suppress(RuntimeError):  # The loop has closed.
                self._loop.call_soon_threadsafe(written.set)
