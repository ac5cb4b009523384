"""The content of one file on its way into a slot."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import NamedTuple

from .calls import Source

_SLOWEST_DISK = 1 << 20  # bytes a second


class Piece(NamedTuple):
    offset: int
    data: bytes
    is_last: bool

    @property
    def end(self) -> int:
        return self.offset + len(self.data)

    @property
    def extra_time(self) -> float:
        """The seconds to allow beyond a plain request's, since the last may copy the whole file."""
        return self.is_last * self.end / _SLOWEST_DISK


class Upload:
    def __init__(self, data: bytes, more: Source | None) -> None:
        # Set once the file is being replaced, or what was staged removed. Neither may be cut short.
        self.must_finish = False
        self._data = data
        self._start = 0  # the offset of `_data` in the file
        self._more = more

    async def piece(self, offset: int, size: int) -> Piece:
        """Return up to `size` bytes. The latest piece can be asked for again, for another try."""
        if self._more and self._start + len(self._data) <= offset + size:
            gathered = bytearray(self._data[offset - self._start :])
            while len(gathered) <= size and (part := await self._more()):
                gathered += part
            if len(gathered) <= size:
                self._more = None
            self._data, self._start = bytes(gathered), offset
        start = offset - self._start
        self.must_finish = len(self._data) <= start + size
        return Piece(offset, self._data[start : start + size], self.must_finish)

    async def run(self, write: Callable[[], Awaitable[None]]) -> None:
        """Await `write`, and pass a cancellation on to it only once, unless it `must_finish`."""
        task = asyncio.ensure_future(write())
        try:
            await asyncio.shield(task)
        except asyncio.CancelledError:
            if not self.must_finish:
                task.cancel()
            task.add_done_callback(lambda _: task.cancelled() or task.exception())
            await asyncio.wait([task])
            raise
