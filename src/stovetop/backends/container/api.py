"""Requests to the Engine API. Each has a timeout, and every failure names the engine."""

import asyncio
import contextlib
import json
import struct
from collections.abc import AsyncIterator, Iterator, Mapping
from typing import Any

import aiohttp

from ...config.units import show_seconds
from ...errors import BuildError
from ...execution.streamed import REPLY_TIMEOUT
from . import address

_FRAME = struct.Struct(">B3xI")
_MAX_LINE = 1 << 20
_SILENT_TIMEOUT = 2.0  # for an engine that has already let one request time out


class ApiError(BuildError):
    """`status` is 0 if the engine gave no answer, and so may yet do what it was asked."""

    def __init__(self, message: str, status: int = 0) -> None:
        super().__init__(message)
        self.status = status


class Attached:
    """A process's standard streams, on a connection that the engine has given over to them."""

    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._reader, self._writer = reader, writer

    async def read(self) -> tuple[int, bytes]:
        try:
            while True:
                kind, length = _FRAME.unpack(await self._reader.readexactly(_FRAME.size))
                if length:
                    return int(kind != 1), await self._reader.readexactly(length)
        except (asyncio.IncompleteReadError, OSError):
            return 0, b""

    def write(self, data: bytes) -> None:
        if not self._writer.is_closing():
            self._writer.write(data)

    def close(self) -> None:
        self._writer.transport.abort()


class Api:
    """It looks for the engine at each request until it has found one."""

    def __init__(self) -> None:
        self.is_podman = False
        self._address: address.Address | None = None
        self._session: aiohttp.ClientSession | None = None
        self._version = ""
        self._is_silent = False

    @property
    def name(self) -> str:
        assert self._address
        return self._address.name

    @property
    def _setting(self) -> str:
        assert self._address
        return self._address.setting

    async def connect(self) -> None:
        """Find the engine and its version. Call this before any other request."""
        if not self._session:
            found = self._address = address.find()
            connector: aiohttp.BaseConnector
            if found.path is None:
                connector = aiohttp.TCPConnector(ssl=found.tls or True, limit=0)
            else:
                connector = aiohttp.UnixConnector(found.path, limit=0)
            self._session = aiohttp.ClientSession(
                found.url, connector=connector, read_bufsize=_MAX_LINE
            )
        if self._version:
            return
        async with self._response("GET", "/_ping", REPLY_TIMEOUT) as response:
            if not (version := response.headers.get("Api-Version")):
                raise ApiError(f"{self.name} is neither Docker nor Podman; check {self._setting}")
            self._version, self.is_podman = version, "Libpod-Api-Version" in response.headers

    async def call(
        self,
        method: str,
        path: str,
        body: object = None,
        timeout: float | None = None,
        **query: str,
    ) -> Any:
        route, timeout = self._route(path), timeout or REPLY_TIMEOUT
        async with self._response(method, route, timeout, json=body, params=query) as got:
            text = await got.read()
            return json.loads(text) if text[:1] in (b"{", b"[") else None

    async def follow(
        self, path: str, query: Mapping[str, str], headers: Mapping[str, str], data: object = None
    ) -> AsyncIterator[dict[str, Any]]:
        """Yield the messages of a pull or a build, which may be silent for any length of time."""
        options = {"params": query, "headers": headers, "data": data}
        async with self._response("POST", self._route(path), None, **options) as response:
            async for line in response.content:
                if line.strip():
                    yield json.loads(line)

    async def attach(self, path: str, body: object = None) -> Attached:
        """Open a process's streams by hand, since aiohttp upgrades only to WebSockets."""
        assert self._address
        found, content = self._address, json.dumps(body).encode() if body else b""
        head = (
            f"POST {self._route(path)} HTTP/1.1\r\nHost: localhost\r\nConnection: Upgrade\r\n"
            f"Upgrade: tcp\r\nContent-Type: application/json\r\nContent-Length: {len(content)}\r\n"
        )
        with self._explained(REPLY_TIMEOUT), contextlib.ExitStack() as undo:
            async with asyncio.timeout(REPLY_TIMEOUT):
                if found.path is None:
                    opening = asyncio.open_connection(found.host, found.port, ssl=found.tls)
                else:
                    opening = asyncio.open_unix_connection(found.path)
                reader, writer = await opening
                undo.callback(writer.transport.abort)
                writer.write(f"{head}\r\n".encode() + content)
                status = int((await reader.readuntil(b"\r\n\r\n"))[9:12])
                if status not in (101, 200):
                    raise ApiError(_message(await reader.read(4096)), status)
            undo.pop_all()
        return Attached(reader, writer)

    async def aclose(self) -> None:
        if self._session:
            await self._session.close()

    def _route(self, path: str) -> str:
        return f"/v{'4.0.0' if path.startswith('/libpod/') else self._version}{path}"

    @contextlib.asynccontextmanager
    async def _response(
        self, method: str, route: str, timeout: float | None, **options: Any
    ) -> AsyncIterator[aiohttp.ClientResponse]:
        assert self._session
        if timeout and self._is_silent:
            timeout = min(timeout, _SILENT_TIMEOUT)
        limits = aiohttp.ClientTimeout(total=timeout)
        with self._explained(timeout or 0):
            async with self._session.request(method, route, timeout=limits, **options) as response:
                self._is_silent = False
                if response.status >= 400:
                    said = _message(await response.read()) or f"HTTP {response.status}"
                    raise ApiError(said, response.status)
                yield response

    @contextlib.contextmanager
    def _explained(self, timeout: float) -> Iterator[None]:
        engine = f"the container engine at {self.name}"
        try:
            yield
        except TimeoutError:
            self._is_silent |= timeout >= REPLY_TIMEOUT
            raise ApiError(f"{engine} gave no answer in {show_seconds(timeout)}") from None
        except (aiohttp.ClientError, OSError, EOFError, ValueError) as error:
            cause = getattr(error, "strerror", None) or str(error) or type(error).__name__
            raise ApiError(
                f"{engine} cannot be reached ({cause}); start it, or check {self._setting}"
            ) from None


def _message(body: bytes) -> str:
    with contextlib.suppress(ValueError, KeyError, TypeError):
        return str(json.loads(body)["message"])[:1000].strip()
    return body[:1000].decode("utf-8", "replace").strip()
