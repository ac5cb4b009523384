"""The Connect RPC protocol, in JSON: one message in a body, or a stream of them in frames.

Its libraries for Python serve ASGI or WSGI, and need code made from E2B's own definitions.
"""

import asyncio
import contextlib
import struct
from collections.abc import AsyncIterator, Awaitable, Callable
from typing import TypeVar

import msgspec
from aiohttp import StreamReader, web

from ...errors import ConfigError
from .. import bodies
from .failures import Failure, UnsupportedError

T = TypeVar("T")
Send = Callable[[object], Awaitable[None]]

STREAM = "application/connect+json"
_HEADER = struct.Struct(">BI")  # flags, and the length of what follows
_LAST = 2


def decode(text: bytes, kind: type[T]) -> T:
    try:
        return msgspec.json.decode(text.strip() or b"{}", type=kind)
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        raise ConfigError(f"the request cannot be read: {str(error)[:300]}") from None


def refuse_other_encodings(request: web.Request) -> None:
    if not request.content_type.endswith("json"):
        raise UnsupportedError("Connect's binary format", "send JSON, as the SDKs do")


def timeout(request: web.Request) -> float | None:
    text = request.headers.get("Connect-Timeout-Ms", "0")
    if not bodies.is_number(text, 10):
        raise ConfigError("Connect-Timeout-Ms must be a number of up to 10 digits")
    return int(text) / 1000 or None


async def messages(body: StreamReader, kind: type[T], limit: int) -> AsyncIterator[T]:
    while True:
        header = b""
        try:
            flags, length = _HEADER.unpack(header := await body.readexactly(_HEADER.size))
            bodies.refuse_larger(length, limit, "max_body")
            if flags:
                raise UnsupportedError("compressed frames")
            text = await body.readexactly(length)
        except asyncio.IncompleteReadError as error:
            if header or error.partial:
                raise ConfigError("the request ends in the middle of a frame") from None
            return
        yield decode(text, kind)


def failed(failure: Failure) -> web.Response:
    return bodies.answer(_error(failure), failure.status)


class Stream:
    """An answer in frames. Its status is always 200, and its last frame says how it ended."""

    def __init__(self, request: web.Request) -> None:
        self._request = request
        self._response = web.StreamResponse(headers={"Content-Type": STREAM})

    async def send(self, message: object) -> None:
        await self._response.prepare(self._request)
        await self._response.write(_frame(0, message))

    async def end(self, failure: Failure | None = None) -> web.StreamResponse:
        with contextlib.suppress(ConnectionError):
            await self._response.prepare(self._request)
            last = {"error": _error(failure)} if failure else {}
            await self._response.write_eof(_frame(_LAST, last))
        return self._response


def _error(failure: Failure) -> dict[str, str]:
    return {"code": failure.connect_code, "message": failure.message}


def _frame(flags: int, message: object) -> bytes:
    text = bodies.encode(message)
    return _HEADER.pack(flags, len(text)) + text
