"""The host's end of a socket that carries frames. It never blocks, and trusts no length."""

import asyncio
import contextlib
import errno
import os
import socket
import sys
from collections import deque
from collections.abc import Callable, Sequence
from typing import NamedTuple

from ...guest import frames
from . import descriptors

# The host program may not ignore SIGPIPE. macOS may lack this flag, and has a socket option for it.
_NO_SIGPIPE = getattr(socket, "MSG_NOSIGNAL", 0)
_SO_NOSIGPIPE = 0x1022


class Frame(NamedTuple):
    kind: int
    fields: list[bytes]
    fds: list[int]


class Wire:
    def __init__(
        self,
        sock: socket.socket,
        on_frame: Callable[[Frame], None],
        on_close: Callable[[], None],
        *,
        max_frame: int,
        accept_fds: bool = False,
    ) -> None:
        """`on_frame` may raise ValueError to refuse a frame, which closes the wire."""
        self.closed = False
        self.unread = False  # whether the peer went without reading all that it was sent
        self.violation: str | None = None
        self._sock = sock
        self._on_frame = on_frame
        self._on_close = on_close
        self._max_frame = max_frame
        self._fd_space = frames.FD_SPACE if accept_fds else 0
        self._inbox = bytearray()
        self._inbox_fds: list[int] = []
        self._outbox: deque[tuple[memoryview, Sequence[int]]] = deque()
        self._writing = False
        self._loop = asyncio.get_running_loop()
        sock.setblocking(False)
        if sys.platform == "darwin":
            with contextlib.suppress(OSError):  # It is refused once the peer has gone.
                sock.setsockopt(socket.SOL_SOCKET, _SO_NOSIGPIPE, 1)
        self._loop.add_reader(sock.fileno(), self._read)

    def send(self, frame: bytes, fds: Sequence[int] = ()) -> None:
        """Queue a frame. Our copies of `fds` are closed once they are sent, or never will be."""
        self._outbox.append((memoryview(frame), fds))
        if self.closed:
            self._drop_outbox()
        elif not self._writing:
            self._write()

    def finish(self) -> None:
        """Take in what a peer that has gone left behind, and close."""
        # Bounded, since a process that inherited the peer's end could write for ever.
        for _ in range(16):
            if self.closed or not self._read():
                break
        self.close()

    def close(self) -> None:
        if self.closed:
            return
        self.closed = True
        self._loop.remove_reader(self._sock.fileno())
        self._drop_outbox()
        _close_all(self._inbox_fds)
        self._sock.close()
        self._on_close()

    def _read(self) -> bool:
        try:
            data, ancillary, _, _ = self._sock.recvmsg(65536, self._fd_space)
        except BlockingIOError:
            return False
        except OSError as error:
            # A Unix socket is reset, not just closed, when its peer had data waiting.
            self.unread |= isinstance(error, ConnectionResetError)
            data, ancillary = b"", []
        if not data:
            self.close()
            return False
        for fd in frames.descriptors(ancillary):
            os.set_inheritable(fd, False)
            self._inbox_fds.append(fd)
        self._inbox += data
        try:
            self._deliver()
        except ValueError as error:
            self.violation = str(error)
            self.close()
        return True

    def _deliver(self) -> None:
        while len(self._inbox) >= frames.HEADER.size and not self.closed:
            kind, length = frames.HEADER.unpack_from(self._inbox)
            if length > self._max_frame:
                raise ValueError("an oversized frame")
            end = frames.HEADER.size + length
            if len(self._inbox) < end:
                return
            fields = frames.split(bytes(self._inbox[frames.HEADER.size : end]))
            del self._inbox[:end]
            # A read stops after the frame that brings descriptors, so they are the last one's.
            fds = [] if self._inbox else self._inbox_fds
            if fds:
                self._inbox_fds = []
            self._on_frame(Frame(kind, fields, fds))

    def _write(self) -> None:
        while self._outbox:
            data, fds = self._outbox[0]
            try:
                sent = self._sock.sendmsg([data], frames.rights(fds), _NO_SIGPIPE)
            except BlockingIOError:
                break
            except OSError as error:
                if error.errno == errno.ETOOMANYREFS and descriptors.raise_limit():
                    continue
                self._drop_outbox()
                self.finish()
                return
            self._outbox.popleft()
            _close_all(fds)
            if sent < len(data):
                self._outbox.appendleft((data[sent:], ()))
        self._want_writable(bool(self._outbox))

    def _drop_outbox(self) -> None:
        while self._outbox:
            self.unread = True
            _close_all(self._outbox.popleft()[1])
        self._want_writable(False)

    def _want_writable(self, wanted: bool) -> None:
        if wanted and not self._writing:
            self._loop.add_writer(self._sock.fileno(), self._write)
        elif self._writing and not wanted:
            self._loop.remove_writer(self._sock.fileno())
        self._writing = wanted


def _close_all(fds: Sequence[int]) -> None:
    for fd in fds:
        os.close(fd)
