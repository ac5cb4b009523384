"""One slot's proxy. It runs on the pool's event loop, so all that a holder can ask is bounded."""

import asyncio
import functools
import socket
from collections.abc import Callable

from ....execution.forked import descriptors, pipes
from ....guest import frames
from .exchange import Exchange
from .gateway import Gateway

_CONNECTIONS = 128  # Further ones wait in the slot's own backlog.
_LOOKUPS = 4
_REFUSALS_AT_ONCE = 200
_REFUSAL_INTERVAL = 0.1  # after those
_RETRY = 0.1


class Proxy:
    def __init__(self, gateway: Gateway, on_refusal: Callable[[str], None]) -> None:
        """Hand `door` to a process in the slot, which sends a listening socket through it."""
        ours, theirs = socket.socketpair()
        self.door = theirs.detach()  # The caller closes it.
        self._on_refusal = on_refusal
        self._connect = functools.partial(gateway.connect, lookups=asyncio.Semaphore(_LOOKUPS))
        self._capacity = asyncio.Semaphore(min(_CONNECTIONS, descriptors.slot_limit() // 8))
        self._turn = asyncio.Lock()
        self._loop = asyncio.get_running_loop()
        self._refusals_paid_at = 0.0
        self._tasks: set[asyncio.Task[None]] = set()
        self._own(self._loop.create_task(self._listen(ours)), ours)

    def stop(self) -> None:
        for task in self._tasks:
            task.cancel()

    async def close(self) -> None:
        self.stop()
        if self._tasks:
            await asyncio.wait(self._tasks)

    async def _listen(self, door: socket.socket) -> None:
        with door:
            await pipes.until_ready(door.fileno())
            _, ancillary, _, _ = door.recvmsg(1, frames.FD_SPACE, socket.MSG_CMSG_CLOEXEC)
        for fd in frames.descriptors(ancillary):  # There is none if the slot could not be made.
            with socket.socket(fileno=fd) as listener:
                listener.setblocking(False)
                while True:
                    await self._accept(listener)

    async def _accept(self, listener: socket.socket) -> None:
        await self._capacity.acquire()
        await pipes.until_ready(listener.fileno())
        try:
            client, _ = listener.accept()
        except OSError:  # Most likely we are out of descriptors, until some connection ends.
            self._capacity.release()
            await asyncio.sleep(_RETRY)
            return
        descriptors.make_room_beyond(client.fileno())
        task = self._loop.create_task(self._serve(client))
        task.add_done_callback(lambda _: self._capacity.release())
        self._own(task, client)

    async def _serve(self, client: socket.socket) -> None:
        await Exchange(client, self._connect, self._refuse, self._turn).serve()

    async def _refuse(self, reason: str) -> None:
        """Report a refusal. A flood is slowed rather than left out, so that it can hide none."""
        now = self._loop.time()
        self._refusals_paid_at = max(self._refusals_paid_at, now) + _REFUSAL_INTERVAL
        delay = self._refusals_paid_at - now - _REFUSALS_AT_ONCE * _REFUSAL_INTERVAL
        try:
            await asyncio.sleep(delay)
        finally:
            self._on_refusal(reason)

    def _own(self, task: asyncio.Task[None], sock: socket.socket) -> None:
        # By a callback, since a task that is cancelled before it starts runs none of its code.
        task.add_done_callback(lambda _: sock.close())
        task.add_done_callback(self._tasks.discard)
        self._tasks.add(task)
