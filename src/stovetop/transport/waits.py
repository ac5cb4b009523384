"""The one place where the blocking client and the asynchronous one differ.

All the client's code is written as coroutines that wait only through a `Waits`. With `BLOCKING`
they never suspend, so `finish` can run them without an event loop.
"""

from __future__ import annotations

import select

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Awaitable, Sequence
    from typing import Any, TypeVar

    T = TypeVar("T")


class Waits:
    async def ready(
        self, readers: Sequence[int], writers: Sequence[int], timeout: float
    ) -> list[int]:
        """Wait for descriptors, and return the ready ones: none if `timeout` passes first."""
        return ready_now(readers, writers, timeout)

    async def resolve(self, host: str, port: int) -> Sequence[tuple[Any, ...]]:
        import socket

        return socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)


class OnLoop(Waits):
    async def ready(
        self, readers: Sequence[int], writers: Sequence[int], timeout: float
    ) -> list[int]:
        import asyncio

        loop, woken = asyncio.get_running_loop(), asyncio.Event()
        for fd in readers:
            loop.add_reader(fd, woken.set)
        for fd in writers:
            loop.add_writer(fd, woken.set)
        timer = loop.call_later(timeout, woken.set)
        try:
            await woken.wait()
        finally:
            timer.cancel()
            for fd in readers:
                loop.remove_reader(fd)
            for fd in writers:
                loop.remove_writer(fd)
        return ready_now(readers, writers)

    async def resolve(self, host: str, port: int) -> Sequence[tuple[Any, ...]]:
        import asyncio
        import socket

        return await asyncio.get_running_loop().getaddrinfo(host, port, type=socket.SOCK_STREAM)


BLOCKING, ON_LOOP = Waits(), OnLoop()


def ready_now(readers: Sequence[int], writers: Sequence[int] = (), timeout: float = 0) -> list[int]:
    poll = select.poll()
    for fd in {*readers, *writers}:
        poll.register(fd, select.POLLIN * (fd in readers) | select.POLLOUT * (fd in writers))
    return [fd for fd, _ in poll.poll(timeout * 1000)]


def finish(work: Awaitable[T]) -> T:
    try:
        next(work.__await__())
    except StopIteration as done:
        value: T = done.value
        return value
    raise AssertionError("a blocking call tried to suspend")
