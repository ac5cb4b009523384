"""Lines in and bytes out, as the file that the SDK's stdio transport takes.

Its own reads and writes cannot be cancelled, so SIGTERM would have to wait for the client.
"""

import io
from collections.abc import AsyncIterator

import anyio

from ..backends.calls import Sink


class Wire(anyio.AsyncFile[str]):
    def __init__(self, lines: AsyncIterator[str], sink: Sink) -> None:
        super().__init__(io.StringIO())
        self._lines = lines
        self._sink = sink

    async def readline(self) -> str:
        return (await anext(self._lines, "")).encode("utf-8", "replace").decode()

    async def write(self, line: str) -> int:
        await self._sink(line.encode())
        return len(line)

    async def flush(self) -> None:
        pass
