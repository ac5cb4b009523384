"""One connection to a slot's proxy: a plain request, or a tunnel that carries TLS or one of those.

Many sites can share an address, so what the server is told must name the host that was checked.
A connection carries one request, which leaves a second no way to ride on the first one's check.
"""

import asyncio
import contextlib
import os
import re
import socket
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine
from typing import Any

import h11

from ....config.network import Target, read_name, read_target
from . import hello
from .peer import Peer
from .rules import RefusedError

_HEAD_TIMEOUT = 30.0
_IDLE_TIMEOUT = 900.0  # A model's API can take ten minutes to begin its answer.
_HALF_CLOSED_TIMEOUT = 30.0
_LINGER = 2.0
_MAX_HEADERS = 200
_URL = re.compile(rb"http://([^/?#]*)/?(.*)", re.IGNORECASE)
_FOR_THIS_HOP = {
    *(b"connection", b"host", b"keep-alive", b"te", b"upgrade"),
    *(b"proxy-authenticate", b"proxy-authorization", b"proxy-connection"),
}
_Response = h11.Response | h11.InformationalResponse
_CLOSE = [(b"Connection", b"close")]
_WEBSOCKET = [(b"Connection", b"Upgrade"), (b"Upgrade", b"websocket")]


class _UnreachableError(Exception):
    pass


class Exchange:
    def __init__(
        self,
        client: socket.socket,
        connect: Callable[[Target], Awaitable[socket.socket]],
        refuse: Callable[[str], Awaitable[None]],
        turn: asyncio.Lock,
    ) -> None:
        """Take a client's socket. `turn` is shared by all the connections of one slot."""
        self._client = Peer(client, self._step)
        self._connect = connect
        self._refuse = refuse
        self._turn = turn
        self._idle = asyncio.timeout(_IDLE_TIMEOUT)
        self._idle_timeout = _IDLE_TIMEOUT
        self._can_answer = True

    async def serve(self) -> None:
        with contextlib.suppress(OSError, h11.ProtocolError):
            async with self._idle:
                try:
                    await self._carry_out()
                except RefusedError as refusal:
                    await self._refuse(str(refusal))
                    await self._answer(refusal.status, f"Refused by stovetop: {refusal}")
                except _UnreachableError as error:
                    await self._answer(502, str(error))
                # To close with input unread would reset the connection, and lose the answer.
                self._client.finish_writing()
                async with asyncio.timeout(_LINGER):
                    await self._client.drain()

    async def _step(self) -> None:
        """Wait for the slot's turn, and restart the idle timeout."""
        # However many connections a slot has, it gets one step in each round of the loop.
        async with self._turn:
            await asyncio.sleep(0)
        deadline = asyncio.get_running_loop().time() + self._idle_timeout
        if not self._idle.expired() and abs(deadline - (self._idle.when() or 0)) > 1:
            self._idle.reschedule(deadline)

    async def _shorten_timeout(self) -> None:
        """Shorten the idle timeout."""
        # A client that sends no more has most likely gone, and its slot needs the place.
        self._idle_timeout = _HALF_CLOSED_TIMEOUT
        await self._step()

    async def _carry_out(self) -> None:
        request = await self._request(b"", "a request is not HTTP, or its head is too large")
        if request.method == b"CONNECT":
            async with self._server(target := _target(request.target, 443)) as server:
                await self._tunnel(target, server)
        elif url := _URL.fullmatch(request.target):
            async with self._server(target := _target(url[1], 80)) as server:
                await self._forward(request, b"/" + url[2], target, server)
        else:
            raise RefusedError("a request is neither a CONNECT nor for an http:// URL", 400)

    async def _request(self, first: bytes, if_unreadable: str) -> h11.Request:
        self._client.speak_http(h11.SERVER, first)
        try:
            async with asyncio.timeout(_HEAD_TIMEOUT):
                request = await self._client.receive()
        except h11.RemoteProtocolError:
            raise RefusedError(if_unreadable, 400) from None
        if not isinstance(request, h11.Request):
            raise ConnectionAbortedError
        if len(request.headers) > _MAX_HEADERS:
            raise RefusedError(if_unreadable, 400)
        return request

    @contextlib.asynccontextmanager
    async def _server(self, target: Target) -> AsyncIterator[Peer]:
        try:
            sock = await self._connect(target)
        except OSError as error:
            why = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
            raise _UnreachableError(f"{target} cannot be reached: {why or 'timed out'}") from None
        with sock:
            yield Peer(sock, self._step)

    async def _tunnel(self, target: Target, server: Peer) -> None:
        client = self._client
        await client.write(b"HTTP/1.1 200 Connection established\r\n\r\n")
        first = client.http.trailing_data[0] or await client.read()
        if not first.startswith(hello.HANDSHAKE):
            unreadable = f"a tunnel to {target} carries neither TLS nor HTTP"
            request = await self._request(first, unreadable)
            if request.method == b"CONNECT" or not request.target.startswith(b"/"):
                raise RefusedError(f"a tunnel to {target} asks it to be a proxy")
            await self._forward(request, request.target, target, server)
            return
        self._can_answer = False
        try:
            async with asyncio.timeout(_HEAD_TIMEOUT):
                name, first = await hello.read(client, first)
        except ValueError:
            unreadable = f"a tunnel to {target} has a TLS handshake that cannot be read"
            raise RefusedError(unreadable) from None
        named = target.host if name is None else _name(name)
        if isinstance(target.host, str) and named != target.host:
            raise RefusedError(f"a tunnel to {target} asks by TLS for {named}")
        await self._join(server, first, b"")

    async def _forward(
        self, request: h11.Request, path: bytes, target: Target, server: Peer
    ) -> None:
        client = self._client
        host = (b"Host", str(target).removesuffix(":80").encode())
        headers = [host, *_passed_on(request), *(_WEBSOCKET if _upgrades(request) else _CLOSE)]
        server.speak_http(h11.CLIENT)
        await server.send(h11.Request(method=request.method, target=path, headers=headers))
        # A server may answer before it has the body, or to ask for it.
        async with _meanwhile(self._upload(server)):
            response = await self._response(target, server)
            self._can_answer = False
            if response.status_code != 101:
                await client.send(_copy(response, _CLOSE))
                await server.pass_body(client)
                return
        await client.send(_copy(response, _WEBSOCKET))
        await self._join(server, client.http.trailing_data[0], server.http.trailing_data[0])

    async def _upload(self, server: Peer) -> None:
        try:
            await self._client.pass_body(server)
            if await self._client.has_more():
                return
        except (OSError, h11.ProtocolError):
            server.finish_writing()  # Or it would wait for the rest.
        await self._shorten_timeout()

    async def _response(self, target: Target, server: Peer) -> _Response:
        with contextlib.suppress(OSError, h11.RemoteProtocolError):
            while isinstance(event := await server.receive(), _Response):
                if event.status_code == 101 or event.status_code >= 200:
                    return event
                await self._client.send(_copy(event, []))
        raise _UnreachableError(f"{target} gave no answer in HTTP")

    async def _join(self, server: Peer, from_client: bytes, from_server: bytes) -> None:
        async def send() -> None:
            with contextlib.suppress(OSError):
                await self._client.pass_bytes(server, from_client)
            await self._shorten_timeout()

        async with _meanwhile(send()) as upward:
            await server.pass_bytes(self._client, from_server)
            await upward

    async def _answer(self, status: int, text: str) -> None:
        """Send an error response, unless another has begun."""
        # The text is in the status line too, which is all that clients show if a CONNECT fails.
        if self._can_answer:
            answer = (
                f"HTTP/1.1 {status} {text}\r\nContent-Type: text/plain\r\n"
                f"Content-Length: {len(text) + 1}\r\nConnection: close\r\n\r\n{text}\n"
            )
            await self._client.write(answer.encode("ascii", "replace"))


@contextlib.asynccontextmanager
async def _meanwhile(work: Coroutine[Any, Any, None]) -> AsyncIterator[asyncio.Task[None]]:
    """Run `work` during the block. Unlike in a TaskGroup, its failure cancels nothing else."""
    task = asyncio.create_task(work)
    try:
        yield task
    finally:
        task.cancel()
        await asyncio.gather(task, return_exceptions=True)


def _target(authority: bytes, default_port: int) -> Target:
    try:
        return read_target(authority.decode("ascii"), default_port)
    except ValueError:
        raise RefusedError("a request's host is not a plain name or address", 400) from None


def _name(text: str) -> str:
    try:
        return read_name(text)
    except ValueError:
        return "another host"


def _upgrades(request: h11.Request) -> bool:
    """Return whether a request may upgrade its connection.

    Only to a WebSocket: HTTP/2 would let further requests name any host.

    Nor with a body. A server that declines stays open, and might take that for the next request.
    """
    headers = {name: value.lower() for name, value in request.headers}
    has_body = b"transfer-encoding" in headers or headers.get(b"content-length", b"0") != b"0"
    return headers.get(b"upgrade") == b"websocket" and not has_body


def _passed_on(message: h11.Request | _Response) -> list[tuple[bytes, bytes]]:
    dropped = _FOR_THIS_HOP
    if any(name == b"transfer-encoding" for name, _ in message.headers):
        dropped = dropped | {b"content-length"}  # With both, a server might see two requests.
    return [pair for pair in message.headers.raw_items() if pair[0].lower() not in dropped]


def _copy(response: _Response, more: list[tuple[bytes, bytes]]) -> h11.Event:
    headers = _passed_on(response) + more
    return type(response)(status_code=response.status_code, reason=response.reason, headers=headers)
