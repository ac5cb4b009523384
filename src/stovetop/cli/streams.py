"""Blocking input and output, for commands that run on an event loop."""

import asyncio
import contextlib
import os
import select
import threading
from collections.abc import AsyncIterator, Iterator
from typing import TypeVar

T = TypeVar("T")

_CHUNK = 65536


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


def read(fd: int) -> bytes:
    while True:
        try:
            return os.read(fd, _CHUNK)
        except BlockingIOError:  # Some programs hand their children non-blocking pipes.
            select.select([fd], [], [])


def write(fd: int, data: bytes) -> None:
    rest = memoryview(data)
    while rest:
        try:
            rest = rest[os.write(fd, rest) :]
        except BlockingIOError:
            select.select([], [fd], [])
