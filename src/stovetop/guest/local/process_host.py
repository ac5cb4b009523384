"""A worktree's keeper: every process that stovetop starts for the slot descends from it.

It kills them all when it is told to, when the slot's folder has gone, or when its host hangs up.
The exception is a lease that outlives its host: then it stays for as long as it has a child, and
the next host finds it by its socket. An agent ends with its host even then.
"""

from __future__ import annotations

import contextlib
import os
import select
import signal
import socket
import sys
from typing import NoReturn

from .. import commands, frames, serve
from ..interpreter import describe, ignore_signal, plain_interpreter
from . import children, record
from .servers import Servers

_LOOK_EVERY = 1000  # milliseconds


def main(folder: str, tree: str, host: str) -> None:
    os.chdir(folder)
    children.adopt_orphans()
    signal.pthread_sigmask(signal.SIG_SETMASK, [])
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())
    process_host = ProcessHost(folder, tree, socket.socket(fileno=int(host)))
    try:
        process_host.serve()
    finally:
        process_host.door.close()  # Once a host has seen us go, it must not find us again.
        children.kill_all()
    os._exit(0)


class ProcessHost:
    def __init__(self, folder: str, tree: str, host: socket.socket) -> None:
        self._is_ending = False
        self._folder = folder
        self._tree = tree
        self._servers = Servers(tree)
        self._guests: dict[int, tuple[socket.socket, bytes]] = {}  # by pid: whose, and its id
        self._agent = 0  # its pid, until it is reaped
        self._callers: dict[int, socket.socket] = {}
        self._waiting = select.poll()
        self.door = socket.socket(socket.AF_UNIX)
        with contextlib.suppress(FileNotFoundError):
            os.unlink(record.SOCKET)
        self.door.bind(record.SOCKET)
        self.door.listen()
        self._woken, self._wake = socket.socketpair()
        self._wake.setblocking(False)
        signal.signal(signal.SIGCHLD, ignore_signal)
        signal.set_wakeup_fd(self._wake.fileno(), warn_on_full_buffer=False)
        for sock in (self.door, self._woken):
            self._waiting.register(sock, select.POLLIN)
        self._admit(host)

    def serve(self) -> None:
        while not self._is_ending and os.path.isdir(self._folder):
            for fd, _ in self._waiting.poll(_LOOK_EVERY):
                if fd == self.door.fileno():
                    self._admit(self.door.accept()[0])
                elif fd == self._woken.fileno():
                    self._woken.recv(4096)
                else:
                    self._hear(self._callers[fd])
            has_children = self._reap()
            if not self._callers and not (
                has_children and record.holder(record.read()).get("terms")
            ):
                return

    def _admit(self, caller: socket.socket) -> None:
        caller.set_inheritable(False)
        caller.setblocking(True)
        self._callers[caller.fileno()] = caller
        self._waiting.register(caller, select.POLLIN)

    def _hear(self, caller: socket.socket) -> None:
        try:
            kind, fields, fds = frames.receive(caller)
            if kind == frames.END:
                self._is_ending = True
            elif kind == frames.FORK:
                self._fork(caller, fields[0], fds)
            elif kind == frames.AGENT:
                self._start_agent(caller, fields[0], frames.split_words(fields[1]), fds)
            elif kind == frames.SERVER:
                self._give_server(caller, fields[0].decode(), fields[1] == frames.TAKE)
            else:
                self._signal(caller, fields[0], int(fields[1]))
                caller.sendall(frames.pack(frames.SIGNAL))
        except (EOFError, ConnectionError):
            if self._agent and self._guests[self._agent][0] is caller:
                self._kill_agent()
            self._signal(caller, None, signal.SIGINT)  # Nobody waits for their code any more.
            self._waiting.unregister(caller)
            self._callers.pop(caller.fileno()).close()

    def _signal(self, caller: socket.socket, name: bytes | None, number: int) -> None:
        for pid, (whose, each) in self._guests.items():
            if whose is caller and name in (each, None):
                os.kill(pid, number)

    def _start_agent(
        self, caller: socket.socket, name: bytes, argv: list[str], fds: list[int]
    ) -> None:
        self._kill_agent()
        try:
            if argv:
                env = {**os.environ, "PWD": self._tree}  # Some trust it over the kernel.
                self._agent = commands.spawn(argv, env, os.fsencode(self._tree), fds)
                self._guests[self._agent] = caller, name
        except OSError as error:
            os.write(fds[1], os.fsencode(f"{argv[0]}: {error.strerror}\n"))
            caller.sendall(frames.pack(frames.EXITED, name, b"%d" % (127 << 8)))
        finally:
            for fd in fds:
                os.close(fd)

    def _kill_agent(self) -> None:
        for kill in (os.killpg, os.kill) if self._agent else ():
            with contextlib.suppress(OSError):
                kill(self._agent, signal.SIGKILL)

    def _give_server(self, caller: socket.socket, name: str, for_good: bool) -> None:
        try:
            server = self._servers.socket_of(name)
        except OSError as error:
            caller.sendall(frames.failure(error))
            return
        caller.sendmsg([frames.pack(frames.DONE)], frames.rights([server.fileno()]))
        if for_good:
            self._servers.forget(name)

    def _reap(self) -> bool:
        ended, any_left = children.reap()
        for pid, status in ended:
            self._servers.exited(pid)
            if pid == self._agent:
                self._agent = 0
            if pid in self._guests:
                caller, name = self._guests.pop(pid)
                with contextlib.suppress(OSError):
                    caller.sendall(frames.pack(frames.EXITED, name, b"%d" % status))
        return any_left

    def _fork(self, caller: socket.socket, name: bytes, fds: list[int]) -> None:
        try:
            if (pid := os.fork()) == 0:
                self._become_guest(*fds)
            self._guests[pid] = caller, name
        except OSError as error:
            os.write(fds[0], frames.failure(error))
            caller.sendall(frames.pack(frames.EXITED, name, b"256"))
        finally:
            for fd in fds:
                os.close(fd)

    def _become_guest(self, channel: int, stdout: int, stderr: int) -> NoReturn:
        """Never returns, whatever happens: the code above this call is the keeper's."""
        try:
            signal.set_wakeup_fd(-1)
            signal.signal(signal.SIGINT, ignore_signal)
            for number in (signal.SIGCHLD, signal.SIGTERM):
                signal.signal(number, signal.SIG_DFL)
            servers = [server for _, server in self._servers.waiting.values()]
            for sock in (self.door, self._woken, self._wake, *self._callers.values(), *servers):
                sock.close()
            os.setpgid(0, 0)
            for fd, to in ((stdout, 1), (stderr, 2)):
                os.dup2(fd, to)
                os.close(fd)
            host = socket.socket(fileno=channel)
            host.setblocking(True)
            try:
                os.chdir(self._tree)
            except OSError as error:
                host.sendall(frames.failure(error))
                raise
            host.sendall(frames.pack(frames.DONE))
            serve.serve(host, plain_interpreter(has_limits=False), max_processes=0)
        except BaseException as error:
            os.write(2, describe(error).encode("utf-8", "backslashreplace"))
        finally:
            os._exit(1)
