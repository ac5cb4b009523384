"""The host's ends of a program's standard streams."""

import asyncio
import contextlib
import fcntl
import os
import sys
import termios
from collections.abc import AsyncIterator

from ..active_call import IDLE_PAUSE, Capture

_READ = 65536
_PAGE = 4096
_NONE = bytes(4)


def pipe() -> tuple[int, int]:
    read, write = os.pipe()
    # Opening /dev/stdout opens the pipe anew, perhaps as a user other than the one who made it.
    os.fchmod(read, 0o666)
    return read, write


class OutputPipe:
    """Reads a pipe until it ends, into the capture of the call in progress.

    It reads between calls too, slowly, and keeps `cap` bytes for the next call. So a background
    process is neither blocked nor killed by its own output, and cannot keep the host busy.
    """

    def __init__(self, cap: int) -> None:
        self._fd, self.writer = pipe()  # The caller hands `writer` on, and closes it.
        self.closed = False
        self._cap = cap
        self._capture: Capture | None = None  # the call's, or else for the next call
        self._in_call = False
        self._reading = False
        self._loop = asyncio.get_running_loop()
        os.set_blocking(self._fd, False)
        # Linux shrinks every new pipe of a user whose pipes have room for 64 MiB in all, which a
        # large pool's would. So ours start small, and grow if they are used.
        self._resize(_PAGE)
        self._resume()

    def begin(self, capture: Capture) -> None:
        if self._capture:
            capture.inherit(self._capture)
        self._capture, self._in_call = capture, True
        self._resume()

    def end(self, is_last: bool) -> None:
        """End the call. All that was written before it ended is in the pipe by now."""
        if not self.closed and (size := fcntl.ioctl(self._fd, termios.FIONREAD, _NONE)) != _NONE:
            self._read(int.from_bytes(size, sys.byteorder))
        self._capture, self._in_call = None, False
        if is_last:
            self._cap = 0
            self._read(_READ)  # Most often this finds the end, and closes the pipe.
        self._resume()

    def close(self) -> None:
        if not self.closed:
            self._pause()
            self.closed = True
            os.close(self._fd)

    def _on_readable(self) -> None:
        has_read = self._read(_READ)
        if self._capture and (delivery := self._capture.delivery):
            self._pause()
            delivery.add_done_callback(lambda _: self._resume())
        elif has_read and not self._in_call:
            self._pause()
            self._loop.call_later(IDLE_PAUSE, self._resume)

    def _read(self, most: int) -> bool:
        if self.closed:
            return False
        try:
            data = os.read(self._fd, most)
        except BlockingIOError:
            return False
        if not data:
            self.close()
            return False
        if len(data) > self._size // 2 and self._size < _READ:
            self._resize(_READ)
        self._capture = self._capture or Capture(self._cap)
        self._capture.add(data)
        return True

    def _resize(self, size: int) -> None:
        self._size = size
        with contextlib.suppress(OSError, AttributeError):  # Only Linux can, and it may refuse.
            fcntl.fcntl(self._fd, fcntl.F_SETPIPE_SZ, size)

    def _pause(self) -> None:
        if self._reading:
            self._reading = False
            self._loop.remove_reader(self._fd)

    def _resume(self) -> None:
        if not (self._reading or self.closed):
            self._reading = True
            self._loop.add_reader(self._fd, self._on_readable)


def output_pipes(cap: int, undo: contextlib.ExitStack) -> list[OutputPipe]:
    """Make a stdout and a stderr, which `undo` closes if their writers are never handed on."""
    pair = []
    for _ in range(2):
        pair.append(output_pipe := OutputPipe(cap))
        undo.callback(output_pipe.close)
        undo.callback(os.close, output_pipe.writer)
    return pair


def feed(source: bytes | AsyncIterator[bytes]) -> tuple[int, asyncio.Task[None]]:
    """Return a pipe to read `source` from, and the task that fills it and then closes it."""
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
    """Close the pipes in a fork of the host program, or their readers would never see the end."""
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
