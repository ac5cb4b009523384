"""One set of variables for a context, though each host that serves it has its own interpreter.

The first to be asked for code takes an abstract socket, and so becomes the primary. Any other hands
its requests over, with its host's stdout and stderr. The primary outlives its own host.
"""

from __future__ import annotations

import contextlib
import fcntl
import os
import select
import signal
import socket
import struct
from typing import Callable

from .. import frames

_ADDRESS = "\0stovetop interpreter"
_CREDENTIALS = struct.Struct("3i")


class Interpreters:
    def __init__(
        self,
        streams: list[int],
        run: Callable[[list[bytes]], list[bytes]],
        idle: Callable[..., None],
        context: str,
    ) -> None:
        """Take our host's `streams`, `run`, which answers a request here, and `idle`."""
        self._streams = streams
        self._run, self._idle = run, idle
        self._address = f"{_ADDRESS} {context}".rstrip().encode()
        self._listener: socket.socket | None = None
        self._link: socket.socket | None = None  # to the other interpreter of this request
        self._prints_to_own = True
        os.register_at_fork(after_in_child=self._forget)

    def find(self) -> int:
        """Return the pid of the primary, once it is free for a request. We may have become it."""
        while not self._listener:
            with socket.socket(socket.AF_UNIX) as link, contextlib.suppress(OSError):
                if link.connect_ex(self._address):
                    link.bind(self._address)
                    link.listen()
                    self._listener = link.dup()
                elif self._await(link).recv(1):
                    self._link = link.dup()
                    peer = link.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, _CREDENTIALS.size)
                    return int(_CREDENTIALS.unpack(peer)[0])
        if _ready(self._streams[0], timeout=0):  # It gave up while we served another.
            raise EOFError
        return os.getpid()

    def run(self, request: list[bytes]) -> list[bytes]:
        """Have the primary answer a request. Call `find` first."""
        if not self._link:
            if not self._prints_to_own:
                self._print_to(self._streams[1:])
            return self._run_while_open(self._streams[0], request)
        frame = frames.pack(frames.CODE, *request)
        try:
            with self._link as link:
                link.sendmsg([frame[:1]], frames.rights(self._streams[1:]))
                link.sendall(frame[1:])
                return frames.receive(self._await(link))[1]
        except (EOFError, OSError):  # Our host must see that the interpreter has died.
            os.kill(os.getpid(), signal.SIGKILL)
            raise
        finally:
            self._link = None

    def serve_until_asked(self) -> None:
        """Return once our own host has sent something, or gone."""
        host = self._streams[0]
        while self._listener:
            self._idle(host, self._listener.fileno())
            if host in _ready(host, self._listener.fileno()):
                return
            self._serve_one(self._listener)

    def outlive_host(self) -> None:
        while self._listener:
            self._idle(self._listener.fileno())
            self._serve_one(self._listener)

    def _await(self, link: socket.socket) -> socket.socket:
        """Wait until `link` is readable."""
        # Our host sends nothing during a request, so any news of it is that it has gone.
        if self._streams[0] in _ready(self._streams[0], link.fileno()):
            raise EOFError
        return link

    def _serve_one(self, listener: socket.socket) -> None:
        link = self._link = listener.accept()[0]
        link.settimeout(None)  # The holder's code may have set a default.
        with contextlib.suppress(EOFError, ConnectionError), link:
            link.send(b"!")
            _, request, streams = frames.receive(link)
            self._print_to(streams)
            for fd in streams:
                os.close(fd)
            link.sendall(frames.pack(frames.DONE, *self._run_while_open(link.fileno(), request)))
        self._link = None

    def _run_while_open(self, fd: int, request: list[bytes]) -> list[bytes]:
        """Run a request for as long as `fd` is open."""
        # The kernel interrupts the code if its caller hangs up, since nobody else then would.
        with contextlib.suppress(OSError):
            fcntl.fcntl(fd, fcntl.F_SETOWN, os.getpid())
            fcntl.fcntl(fd, fcntl.F_SETSIG, signal.SIGINT)
            fcntl.fcntl(fd, fcntl.F_SETFL, os.O_ASYNC)
        reply = self._run(request)
        with contextlib.suppress(OSError):
            fcntl.fcntl(fd, fcntl.F_SETFL, 0)
        return reply

    def _print_to(self, streams: list[int]) -> None:
        self._prints_to_own = streams == self._streams[1:]
        for number, fd in enumerate(streams, 1):
            os.dup2(fd, number)

    def _forget(self) -> None:
        """Close our sockets in a fork, which could outlive us and keep others waiting for ever."""
        for each in (self._listener, self._link):
            if each:
                each.close()
        self._listener = self._link = None


def _ready(*fds: int, timeout: float | None = None) -> list[int]:
    poll = select.poll()
    for fd in fds:
        poll.register(fd, select.POLLIN)
    return [fd for fd, _ in poll.poll(timeout)]
