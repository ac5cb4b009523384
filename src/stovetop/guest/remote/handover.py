"""One set of variables for a lease, though each host that serves it has an interpreter of its own.

The first to be asked for code takes an abstract socket, and so becomes the primary. Any other hands
its requests over, with its host's stdout and stderr. The primary outlives its own host.
"""

from __future__ import annotations

import contextlib
import os
import select
import signal
import socket
import struct
from typing import Callable

from .. import frames

_ADDRESS = b"\0stovetop interpreter"
_CREDENTIALS = struct.Struct("3i")


class Interpreters:
    def __init__(self, streams: list[int], run: Callable[[list[bytes]], list[bytes]]) -> None:
        """`streams` are our host's, and `run` answers a request in this process."""
        self._streams = streams
        self._run = run
        self._listener: socket.socket | None = None
        self._primary: socket.socket | None = None
        self._prints_to_own = True

    def find(self) -> int:
        """The pid of the primary, which may have become ours."""
        while not self._listener:
            link = socket.socket(socket.AF_UNIX)
            if not link.connect_ex(_ADDRESS):
                self._primary = link
                peer = link.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, _CREDENTIALS.size)
                return int(_CREDENTIALS.unpack(peer)[0])
            with contextlib.suppress(OSError), link:
                link.bind(_ADDRESS)
                link.listen()
                self._listener = link.dup()
        return os.getpid()

    def run(self, request: list[bytes]) -> list[bytes]:
        """After `find`."""
        if not self._primary:
            if not self._prints_to_own:
                self._print_to(self._streams[1:])
            return self._run(request)
        frame = frames.pack(frames.CODE, *request)
        try:
            with self._primary as link:
                link.sendmsg([frame[:1]], frames.rights(self._streams[1:]))
                link.sendall(frame[1:])
                return frames.receive(link)[1]
        except (EOFError, OSError):  # Our host must see that the interpreter has died.
            os.kill(os.getpid(), signal.SIGKILL)
            raise
        finally:
            self._primary = None

    def serve_until_asked(self) -> None:
        """Return once our own host has sent something, or gone."""
        while self._listener:
            ready, _, _ = select.select([self._streams[0], self._listener.fileno()], [], [])
            if self._streams[0] in ready:
                return
            self._serve_one(self._listener)

    def outlive_host(self) -> None:
        while self._listener:
            self._serve_one(self._listener)

    def _serve_one(self, listener: socket.socket) -> None:
        link, _ = listener.accept()
        link.settimeout(None)  # The holder's code may have set a default.
        with contextlib.suppress(EOFError, ConnectionError), link:
            _, request, streams = frames.receive(link)
            self._print_to(streams)
            for fd in streams:
                os.close(fd)
            link.sendall(frames.pack(frames.DONE, *self._run(request)))

    def _print_to(self, streams: list[int]) -> None:
        self._prints_to_own = streams == self._streams[1:]
        for number, fd in enumerate(streams, 1):
            os.dup2(fd, number)
