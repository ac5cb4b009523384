"""A guest: one process in a slot, which answers the host's requests one at a time."""

from __future__ import annotations

import contextlib
import os
import signal
import socket
import time

from . import commands, files, frames
from .interpreter import Interpreter
from .supervisor.loop import supervise

_FREEZE_TIMEOUT = 2.0

_left_stopped: set[int] = set()  # pids that the holder had stopped before a freeze, as with Ctrl-Z


def serve(host: socket.socket, interpreter: Interpreter, max_processes: int) -> None:
    """Answer requests until the host hangs up."""
    try:
        while True:
            answer(host, interpreter, max_processes)
            interpreter.idle(host.fileno())
    except (EOFError, ConnectionError):
        return


def answer(host: socket.socket, interpreter: Interpreter, max_processes: int) -> None:
    kind, fields, fds = frames.receive(host)
    if kind == frames.STOP:
        return  # The command ended by itself first.
    reply: list[bytes] = []
    try:
        if kind == frames.CODE:
            reply = interpreter.run(fields, fds, max_processes)
        elif kind == frames.EXEC:
            reply = commands.run(fields, fds, max_processes, host)
        elif kind == frames.READ:
            reply = [files.read(fields[0], int(fields[1]))]
        elif kind == frames.WRITE:
            files.write(fields[0], int(fields[1]), fields[2], is_last=bool(fields[3]))
        elif kind == frames.DISCARD:
            files.close()
        elif kind == frames.SUPERVISE:
            os.environ.update(frames.split_env(fields[1]))
            supervise(fds[2], fds[0], max_processes)
        elif kind == frames.FREEZE:
            _freeze(max_processes)
        elif kind == frames.THAW:
            _thaw(max_processes)
    except OSError as error:
        host.sendall(frames.failure(error))
    else:
        host.sendall(frames.pack(frames.DONE, *reply))


def _freeze(max_processes: int) -> None:
    """Stop every other process of a sandbox, until `_thaw`."""
    # A cgroup's freezer would do it unseen, but not every machine lets us make cgroups.
    assert max_processes  # Without a pid namespace of its own, -1 is every process of the user's.
    _left_stopped.clear()
    _left_stopped.update(pid for pid in _pids() if _state(pid) == b"T")
    # Parents first, so that a shell does not find its job stopped.
    deadline = time.monotonic() + _FREEZE_TIMEOUT
    for pid in _pids():
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.kill(pid, signal.SIGSTOP)
            while _state(pid) in (b"R", b"S") and time.monotonic() < deadline:
                time.sleep(0.0002)
    with contextlib.suppress(ProcessLookupError):
        os.kill(-1, signal.SIGSTOP)


def _thaw(max_processes: int) -> None:
    assert max_processes
    for pid in [pid for pid in reversed(_pids()) if pid not in _left_stopped]:
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.kill(pid, signal.SIGCONT)


def _pids() -> list[int]:
    """Return the pids of all but init and us, oldest first."""
    return sorted({int(name) for name in os.listdir("/proc") if name.isdigit()} - {1, os.getpid()})


def _state(pid: int) -> bytes:
    with contextlib.suppress(OSError), open(f"/proc/{pid}/stat", "rb") as file:
        return file.read().rpartition(b") ")[2][:1]
    return b""
