"""One end of an exchange: a socket, read as bytes or as HTTP. Nothing is read ahead of its use."""

import asyncio
import contextlib
import socket
from collections.abc import Awaitable, Callable

import h11

from ....execution.forked import pipes

MAX_HEAD = 32768
_READ = 65536
_HEAD_READ = 4096


class Peer:
    def __init__(self, sock: socket.socket, step: Callable[[], Awaitable[None]]) -> None:
        """Wrap a socket. `step` is awaited between any two pieces of work."""
        self._sock = sock
        self._step = step
        self._loop = asyncio.get_running_loop()
        sock.setblocking(False)
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def speak_http(self, role: type[h11.CLIENT] | type[h11.SERVER], first: bytes = b"") -> None:
        self.http = h11.Connection(role, MAX_HEAD)
        if first:
            self.http.receive_data(first)

    async def read(self, most: int = _HEAD_READ) -> bytes:
        data = await self._loop.sock_recv(self._sock, most)
        await self._step()
        return data

    async def has_more(self) -> bool:
        """Wait for the next byte or the end, and take neither. Return whether it is a byte."""
        await pipes.until_ready(self._sock.fileno())
        return bool(self._sock.recv(1, socket.MSG_PEEK))

    async def write(self, data: bytes) -> None:
        await self._loop.sock_sendall(self._sock, data)

    def finish_writing(self) -> None:
        with contextlib.suppress(OSError):
            self._sock.shutdown(socket.SHUT_WR)

    async def receive(self) -> object:
        """Return the next of h11's events."""
        await self._step()
        while (event := self.http.next_event()) is h11.NEED_DATA:
            in_body = self.http.their_state is h11.SEND_BODY
            self.http.receive_data(await self.read(_READ if in_body else _HEAD_READ))
        return event

    async def send(self, event: h11.Event) -> None:
        await self.write(self.http.send(event) or b"")

    async def pass_body(self, to: "Peer") -> None:
        while isinstance(event := await self.receive(), h11.Data):
            await to.send(event)
        await to.send(h11.EndOfMessage())

    async def pass_bytes(self, to: "Peer", first: bytes) -> None:
        try:
            await to.write(first)
            while data := await self.read(_READ):
                await to.write(data)
        finally:
            to.finish_writing()

    async def drain(self) -> None:
        while await self.read(_READ):
            pass
