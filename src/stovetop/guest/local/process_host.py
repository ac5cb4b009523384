"""A worktree's process host: every process that stovetop starts for the slot descends from it.

It kills them all when it is told to, when the slot's folder has gone, or when its host hangs up.
The exception is a lease that outlives its host: then it stays for as long as it has a child, and
the next host finds it by its socket. An agent ends with its host even then.
"""

from __future__ import annotations

import contextlib
import ctypes
import os
import select
import signal
import socket
import subprocess
import sys
import time
from typing import NoReturn

from .. import commands, frames, process_limit, serve
from ..interpreter import describe, ignore_signal, plain_interpreter
from . import record

_LOOK_EVERY = 1000  # milliseconds
_PR_SET_CHILD_SUBREAPER = 36
_KILL_TIMEOUT = 5.0  # for a process that is another user's by now, or stuck in the kernel


def main(folder: str, tree: str, host: str, *sources: str) -> None:
    """`sources` are pairs: a folder that is installed in this Python, and the slot's for it."""
    os.chdir(folder)
    # A process that detaches itself is then still ours. Only Linux offers this.
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, *map(ctypes.c_ulong, (1, 0, 0, 0)))
    signal.pthread_sigmask(signal.SIG_SETMASK, [])
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())
    process_host = ProcessHost(folder, tree, socket.socket(fileno=int(host)), sources)
    try:
        process_host.serve()
    finally:
        process_host.listener.close()  # Once a host has seen us go, it must not find us again.
        _kill_children()
    os._exit(0)


class ProcessHost:
    def __init__(
        self, folder: str, tree: str, host: socket.socket, sources: tuple[str, ...]
    ) -> None:
        self._is_ending = False
        self._sources = dict(zip(sources[::2], sources[1::2]))
        self._folder = folder
        self._tree = tree
        # By name, the pid and socket of each MCP server that waits for an agent.
        self._servers: dict[str, tuple[int, socket.socket]] = {}
        self._guests: dict[int, tuple[socket.socket, bytes]] = {}  # by pid: whose, and its id
        self._agent = 0  # its pid, until it is reaped
        self._callers: dict[int, socket.socket] = {}
        self._waiting = select.poll()
        self.listener = socket.socket(socket.AF_UNIX)
        with contextlib.suppress(FileNotFoundError):
            os.unlink(record.SOCKET)
        self.listener.bind(record.SOCKET)
        self.listener.listen()
        self._woken, self._wake = socket.socketpair()
        self._wake.setblocking(False)
        signal.signal(signal.SIGCHLD, ignore_signal)
        signal.set_wakeup_fd(self._wake.fileno(), warn_on_full_buffer=False)
        for sock in (self.listener, self._woken):
            self._waiting.register(sock, select.POLLIN)
        self._admit(host)

    def serve(self) -> None:
        while not self._is_ending and os.path.isdir(self._folder):
            for fd, _ in self._waiting.poll(_LOOK_EVERY):
                if fd == self.listener.fileno():
                    self._admit(self.listener.accept()[0])
                elif fd == self._woken.fileno():
                    self._woken.recv(4096)
                else:
                    self._hear(self._callers[fd])
            has_children = self._reap()
            if not self._callers and not (has_children and _has_lasting_lease()):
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
                self._agent = commands.spawn(argv, dict(os.environ), os.fsencode(self._tree), fds)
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
        """Send an MCP server's socket. Each serves one agent, so a new one follows one taken."""
        try:
            if name not in self._servers:
                self._servers[name] = self._start_server(name)
        except OSError as error:
            caller.sendall(frames.failure(error))
            return
        _, server = self._servers[name]
        caller.sendmsg([frames.pack(frames.DONE)], frames.rights([server.fileno()]))
        if for_good:
            self._servers.pop(name)[1].close()

    def _start_server(self, name: str) -> tuple[int, socket.socket]:
        spec = record.read()["servers"][name]
        argv, env = [spec["command"], *spec["args"]], {**os.environ, **spec["env"]}
        ours, theirs = socket.socketpair()
        with ours, theirs, open(f"mcp-{name}.log", "wb") as log:
            fds = [theirs.fileno(), log.fileno(), theirs.fileno()]
            return commands.spawn(argv, env, os.fsencode(self._tree), fds), ours.dup()

    def _reap(self) -> bool:
        ended, any_left = process_limit.reap()
        for pid, status in ended:
            for server in [name for name, (each, _) in self._servers.items() if each == pid]:
                self._servers.pop(server)[1].close()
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
        """Serve the host as a guest. This never returns to the process host's code above it."""
        try:
            signal.set_wakeup_fd(-1)
            signal.signal(signal.SIGINT, ignore_signal)
            for number in (signal.SIGCHLD, signal.SIGTERM):
                signal.signal(number, signal.SIG_DFL)
            servers = [server for _, server in self._servers.values()]
            for sock in (self.listener, self._woken, self._wake, *self._callers.values(), *servers):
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
            others = [path for path in sys.path if path not in self._sources]
            sys.path[:] = [*self._sources.values(), *others]
            serve.serve(host, plain_interpreter(has_limits=False), max_processes=0)
        except BaseException as error:
            os.write(2, describe(error).encode("utf-8", "backslashreplace"))
        finally:
            os._exit(1)


def _has_lasting_lease() -> bool:
    return bool(record.holder(record.read()).get("terms"))


def _kill_children() -> None:
    """Kill a generation at a time: a child keeps its pid until reaped, so none is mistaken."""
    deadline = time.monotonic() + _KILL_TIMEOUT
    while time.monotonic() < deadline and (pids := _children()):
        for pid in pids:
            with contextlib.suppress(OSError):
                os.kill(pid, signal.SIGKILL)
        time.sleep(0.001)
        process_limit.reap()


def _children() -> list[int]:
    me = os.getpid()
    with contextlib.suppress(FileNotFoundError), open(f"/proc/{me}/task/{me}/children") as file:
        return list(map(int, file.read().split()))
    # Without that file, the session that this process leads finds most orphans.
    with subprocess.Popen(["ps", "-A", "-o", "pid=", "-o", "ppid="], stdout=subprocess.PIPE) as ps:
        numbers = list(map(int, ps.communicate()[0].split()))
    found = []
    for pid, parent in zip(numbers[::2], numbers[1::2]):
        with contextlib.suppress(OSError):
            if pid not in (me, ps.pid) and me in (parent, os.getsid(pid)):
                found.append(pid)
    return found
