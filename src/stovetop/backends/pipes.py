"""The host's ends of a program's standard streams."""

import asyncio
import contextlib
import fcntl
import os
import sys
import termios
from collections.abc import AsyncIterator, Callable

from ..config.units import show_bytes
from .calls import Sink

_READ = 65536
_PAGE = 4096
_NONE = bytes(4)
IDLE_PAUSE = 0.01  # between reads of output that no call is waiting for


def pipe() -> tuple[int, int]:
    read, write = os.pipe()
    # Opening /dev/stdout opens the pipe anew, perhaps as a user other than the one who made it.
    os.fchmod(read, 0o666)
    return read, write


def cut_mark(cap: int) -> str:
    return f"\n[stovetop: cut at {show_bytes(cap)}; raise `max_output` to keep more]\n"


class Outlet:
    """Reads a pipe until it ends, keeping the first `cap` bytes since the last `take`.

    It reads between calls too, slowly, so that a background process is neither blocked nor killed
    by its own output, and cannot keep the host busy.
    """

    def __init__(self, cap: int) -> None:
        self._fd, self.writer = pipe()  # The caller hands `writer` on, and closes it.
        self.closed = False
        self._cap = cap
        self._kept = bytearray()
        self._cut = False
        self._in_call = False
        self._sink: Sink | None = None
        self._on_error: Callable[[BaseException], None] | None = None
        self._delivery: asyncio.Task[None] | None = None
        self._reading = False
        self._loop = asyncio.get_running_loop()
        os.set_blocking(self._fd, False)
        # Linux shrinks every new pipe of a user whose pipes have room for 64 MiB in all, which a
        # large pool's would. So ours start small, and grow if they are used.
        self._resize(_PAGE)
        self._resume()

    def begin(
        self, sink: Sink | None = None, on_error: Callable[[BaseException], None] | None = None
    ) -> None:
        """Start a call. `sink` gets every byte, and the program waits whenever the sink does."""
        self._in_call, self._sink, self._on_error = True, sink, on_error
        if sink and self._kept:
            self._deliver(bytes(self._kept))
        else:
            self._resume()

    async def take(self) -> tuple[str, bool]:
        """End the call: its output as text, and whether that was cut."""
        rest = self._drain()
        if self._sink and rest:
            self._deliver(rest)
        if self._delivery:
            self._in_call = False  # What comes after this is the next call's.
            await asyncio.wait([self._delivery])
        text, cut = self._kept.decode("utf-8", "replace"), self._cut
        self._end_call()
        return (text + cut_mark(self._cap) if cut else text), cut

    def drop(self) -> None:
        """End the call, and drop its output."""
        self._drain()
        self._end_call()

    def discard(self) -> None:
        """No further call will come, so keep nothing."""
        self._cap = 0
        self._read(_READ)  # Most often this finds the end, and closes.

    def close(self) -> None:
        """Close the pipe, and stop waiting for the sink."""
        if self._delivery:
            self._delivery.cancel()
        self._close_pipe()

    def _end_call(self) -> None:
        if self._delivery:
            self._delivery.cancel()
        self._in_call, self._sink, self._delivery = False, None, None
        self._kept, self._cut = bytearray(), False
        self._resume()

    def _drain(self) -> bytes:
        """All that was written before the call ended is in the pipe by now."""
        waiting = _NONE if self.closed else fcntl.ioctl(self._fd, termios.FIONREAD, _NONE)
        return b"" if waiting == _NONE else self._read(int.from_bytes(waiting, sys.byteorder))

    def _close_pipe(self) -> None:
        if not self.closed:
            self._pause()
            self.closed = True
            os.close(self._fd)

    def _readable(self) -> None:
        data = self._read(_READ)
        if data and self._sink:
            self._deliver(data)
        elif data and not self._in_call:
            self._pause()
            self._loop.call_later(IDLE_PAUSE, self._resume)

    def _read(self, most: int) -> bytes:
        if self.closed:
            return b""
        try:
            data = os.read(self._fd, most)
        except BlockingIOError:
            return b""
        if not data:
            self._close_pipe()
        elif len(data) > self._size // 2 and self._size < _READ:
            self._resize(_READ)
        room = max(0, self._cap - len(self._kept))
        self._kept += data[:room]
        self._cut |= len(data) > room
        return data

    def _resize(self, size: int) -> None:
        self._size = size
        with contextlib.suppress(OSError, AttributeError):  # Only Linux can, and it may refuse.
            fcntl.fcntl(self._fd, fcntl.F_SETPIPE_SZ, size)

    def _deliver(self, data: bytes) -> None:
        async def deliver(earlier: asyncio.Task[None] | None) -> None:
            try:
                if earlier:
                    await earlier
                if self._sink:
                    await self._sink(data)
            except Exception as error:
                self._sink = None
                if self._on_error:
                    self._on_error(error)
            if self._in_call:
                self._delivery = None
                self._resume()

        self._pause()
        self._delivery = self._loop.create_task(deliver(self._delivery))

    def _pause(self) -> None:
        if self._reading:
            self._reading = False
            self._loop.remove_reader(self._fd)

    def _resume(self) -> None:
        if not (self._reading or self.closed or self._delivery):
            self._reading = True
            self._loop.add_reader(self._fd, self._readable)


def outlets(cap: int, undo: contextlib.ExitStack) -> list[Outlet]:
    """A stdout and a stderr, which `undo` closes if their writers are never handed on."""
    pair = []
    for _ in range(2):
        pair.append(outlet := Outlet(cap))
        undo.callback(outlet.close)
        undo.callback(os.close, outlet.writer)
    return pair


def feed(source: bytes | AsyncIterator[bytes]) -> tuple[int, asyncio.Task[None]]:
    """A pipe to read `source` from, and the task that fills it. Cancelling the task closes it."""
    read, write = pipe()
    os.set_blocking(write, False)

    async def fill() -> None:
        try:
            if isinstance(source, bytes):
                await _write_all(write, source)
            else:
                async for chunk in source:
                    await _write_all(write, chunk)
        except BrokenPipeError:
            pass  # The program did not want the rest.

    def close(_: object) -> None:
        _feeding.discard(write)
        os.close(write)

    _feeding.add(write)
    task = asyncio.create_task(fill())
    task.add_done_callback(close)
    return read, task


def _stop_feeding() -> None:
    """A fork of the host program must not keep a command from seeing the end of its input."""
    while _feeding:
        os.close(_feeding.pop())


_feeding: set[int] = set()
os.register_at_fork(after_in_child=_stop_feeding)


async def _write_all(fd: int, data: bytes) -> None:
    rest = memoryview(data)
    while rest:
        try:
            rest = rest[os.write(fd, rest[:_READ]) :]
        except BlockingIOError:
            await until_ready(fd, writing=True)


async def until_ready(fd: int, writing: bool = False) -> None:
    loop = asyncio.get_running_loop()
    add, remove = (
        (loop.add_writer, loop.remove_writer) if writing else (loop.add_reader, loop.remove_reader)
    )
    ready = asyncio.Event()
    add(fd, ready.set)
    try:
        await ready.wait()
    finally:
        remove(fd)
