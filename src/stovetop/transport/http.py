"""One HTTP/1.1 request and its response, which may both be under way at once."""

from __future__ import annotations

import _socket
import os
import time

from .endpoint import Endpoint, NotConnectedError, UnreachableError
from .waits import Waits

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Awaitable, Callable

    Source = Callable[[], Awaitable[bytes]]  # It returns b"" at the end.

IDLE_TIMEOUT = 30.0
_QUICK = 0.25
_PIECE = 1 << 16
_MAX_LINE = 1 << 16
_LAST_CHUNK = b"0\r\n\r\n"
_UNRESERVED = frozenset(b"abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789-_")


def quote(text: str) -> str:
    """Escape text as one segment of a path, or one value of a query."""
    data = text.encode("utf-8", "surrogateescape")
    return "".join(chr(byte) if byte in _UNRESERVED else f"%{byte:02X}" for byte in data)


class Exchange:
    """Use it in `with`. To leave before the response has ended hangs up, which cancels the work.

    A response may take any time. But after each `timeout` seconds of silence, the daemon has as
    long again to show on another connection that it is alive.
    """

    def __init__(self, endpoint: Endpoint, waits: Waits, timeout: float = IDLE_TIMEOUT) -> None:
        self.status = 0
        self._endpoint = endpoint
        self._waits = waits
        self._timeout = timeout
        self._sock: _socket.socket | None = None
        self._outbox = memoryview(b"")
        self._more: Source | int | None = None
        self._inbox = bytearray()
        self._left = 0  # of the body, or of its current chunk
        self._chunked = self._until_closed = self._ended = self._fails_if_idle = False
        self._reusable = True
        self._sent_at = 0.0

    def __enter__(self) -> Exchange:
        return self

    def __exit__(self, *exc_info: object) -> None:
        unfinished = self._outbox or self._more is not None or self._inbox or not self._ended
        if self._sock and self._reusable and not unfinished:
            self._endpoint.keep(self._sock)
        elif self._sock:
            self._hang_up(_socket.SHUT_RDWR)  # To close is not enough, if a fork has a copy.
            self._sock.close()

    async def request(
        self,
        method: str,
        target: str,
        body: bytes = b"",
        more: Source | int | None = None,
        headers: str = "",
    ) -> None:
        """Return once `status` is known. `more` continues the body, and may be a descriptor."""
        endpoint = self._endpoint
        try:
            self._sock = await endpoint.connection(self._waits, self._timeout)
        except UnreachableError as error:
            raise NotConnectedError(*error.args) from None
        if more is None:
            headers += f"Content-Length: {len(body)}\r\n"
        else:
            headers, body = headers + "Transfer-Encoding: chunked\r\n", body and _chunk(body)
        head = f"{method} {endpoint.prefix}{target} HTTP/1.1\r\n{endpoint.headers}{headers}\r\n"
        self._outbox, self._more = memoryview(head.encode() + body), more
        self._sent_at = time.monotonic()
        self._send()
        await self._read_head()

    async def withdraw(self, timeout: float) -> None:
        """Hang up our half, which cancels the work, and see whether an answer came all the same."""
        if not self._sock:
            raise self._endpoint.unreachable("nothing was sent")
        self._reusable, self._fails_if_idle = False, True
        try:
            # A server may drop an answer that is about to go out, so a quick one is waited for.
            self._timeout = max(0.001, self._sent_at + _QUICK - time.monotonic())
            await self._read_head()
        except UnreachableError:
            self._hang_up(_socket.SHUT_WR)
            self._timeout = timeout
            await self._read_head()

    async def read(self) -> bytes:
        """Read the next piece of the response's body, or b"" at its end."""
        if self._chunked and not self._left and not self._ended:
            await self._next_chunk()
        while not self._ended and not self._inbox:
            await self._receive()
        if self._ended:
            return b""
        piece = bytes(self._inbox[: None if self._until_closed else self._left])
        del self._inbox[: len(piece)]
        self._left -= len(piece)
        self._ended = not (self._left or self._chunked or self._until_closed)
        return piece

    async def read_all(self) -> bytes:
        pieces = []
        while piece := await self.read():
            pieces.append(piece)
        return b"".join(pieces)

    def _hang_up(self, how: int) -> None:
        assert self._sock
        try:  # noqa: SIM105  contextlib is slow to import
            _socket.socket.shutdown(self._sock, how)  # Beneath any TLS, which may still be read.
        except OSError:
            pass

    async def _read_head(self) -> None:
        if self.status:
            return
        status = 100
        while status < 200:
            first, *lines = (await self._until(b"\r\n\r\n")).lower().split(b"\r\n")
            status = self._number(first[9:12] if first.startswith(b"http/1.") else b"", 10)
        self.status = status
        fields = {name: value.strip() for name, _, value in (x.partition(b":") for x in lines)}
        self._reusable &= first.startswith(b"http/1.1") and fields.get(b"connection") != b"close"
        self._chunked = fields.get(b"transfer-encoding") == b"chunked"
        if self.status == 204:
            self._ended = True
        elif not self._chunked:
            self._until_closed = b"content-length" not in fields
            self._left = self._number(fields.get(b"content-length", b"0"), 10)
            self._ended = not (self._left or self._until_closed)

    async def _next_chunk(self) -> None:
        line = await self._until(b"\r\n") or await self._until(b"\r\n")  # The last one's end.
        self._left = self._number(line.partition(b";")[0], 16)
        while not self._left and not self._ended:
            self._ended = not await self._until(b"\r\n")

    async def _until(self, end: bytes) -> bytes:
        while (at := self._inbox.find(end)) < 0:
            if len(self._inbox) > _MAX_LINE:
                raise self._endpoint.unreachable("the answer is not HTTP")
            await self._receive()
        found = bytes(self._inbox[:at])
        del self._inbox[: at + len(end)]
        return found

    def _number(self, text: bytes, base: int) -> int:
        try:
            if not text.strip().isalnum():  # `int` would also take a sign, or a _.
                raise ValueError
            return int(text, base)
        except ValueError:
            raise self._endpoint.unreachable("the answer is not HTTP") from None

    async def _receive(self) -> None:
        """Add to the inbox, sending what there is to send meanwhile."""
        assert self._sock
        while True:
            await self._wait(self._sock.fileno())
            self._send()
            try:
                # More than a TLS record holds, so none is left half read where poll cannot see it.
                data = self._sock.recv(_PIECE)
            except self._endpoint.again:
                continue
            except OSError as error:
                raise self._endpoint.unreachable(error.strerror or str(error)) from None
            if not data and not self._until_closed:
                raise self._endpoint.unreachable("it closed the connection")
            self._inbox += data
            if not data:
                self._ended, self._reusable = True, False
            return

    async def _wait(self, sock: int) -> None:
        more = None if self._outbox else self._more
        if callable(more):
            self._queue(await more())
        source = [more] if isinstance(more, int) else []
        started = time.monotonic()
        ready = await self._waits.ready([sock, *source], [sock] * bool(self._outbox), self._timeout)
        if source and source[0] in ready:
            try:
                self._queue(os.read(source[0], _PIECE))
            except BlockingIOError:
                pass
            except OSError:
                self._queue(b"")
        elif not ready and time.monotonic() - started > self._timeout / 2:
            await self._probe()

    def _queue(self, data: bytes) -> None:
        self._outbox = memoryview(_chunk(data) if data else _LAST_CHUNK)
        if not data:
            self._more = None

    def _send(self) -> None:
        assert self._sock
        try:
            while self._outbox:
                self._outbox = self._outbox[self._sock.send(self._outbox[:_PIECE]) :]
        except self._endpoint.again:
            pass
        except OSError:  # It has hung up, perhaps after an answer that says why.
            self._outbox, self._more, self._reusable = memoryview(b""), None, False

    async def _probe(self) -> None:
        if self._fails_if_idle:
            raise self._endpoint.unreachable("it has stopped answering")
        with Exchange(self._endpoint, self._waits, self._timeout) as probe:
            probe._fails_if_idle = True
            await probe.request("GET", "/healthz")
            await probe.read_all()


def _chunk(data: bytes) -> bytes:
    return b"%x\r\n%b\r\n" % (len(data), data)
