"""A guest: one process in a slot, which answers the host's requests one at a time."""

from __future__ import annotations

import contextlib
import errno
import os
import signal
import socket
import stat
import time
from typing import BinaryIO

from . import commands, frames
from .interpreter import Interpreter
from .supervisor.loop import supervise

_FREEZE_TIMEOUT = 2.0

# A file stays open from its first chunk to its last, so that replacing it cannot mix two versions.
_reading: list[BinaryIO] = []
_left_stopped: set[int] = set()  # pids that the holder had stopped before a freeze, as with Ctrl-Z


def serve(host: socket.socket, interpreter: Interpreter, max_processes: int) -> None:
    """Answer requests until the host hangs up."""
    try:
        while True:
            answer(host, interpreter, max_processes)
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
            reply = [_read(fields[0], int(fields[1]))]
        elif kind == frames.WRITE:
            _write(fields[0], int(fields[1]), fields[2])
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


def _read(path: bytes, offset: int) -> bytes:
    """Return one chunk of a file. A relative path starts at the workspace, as for `_write`."""
    if offset == 0:
        _finish_reading()
        _reading.append(open(path, "rb", opener=_open_regular))  # noqa: SIM115
    chunk = _reading[0].read(frames.CHUNK)
    if len(chunk) < frames.CHUNK:
        _finish_reading()
    return chunk


def _write(path: bytes, offset: int, data: bytes) -> None:
    folder = os.path.dirname(path)
    if folder and not os.path.exists(folder):
        os.makedirs(folder, exist_ok=True)
    with open(path, "r+b" if offset else "wb", opener=_open_regular) as file:
        file.seek(offset)
        file.write(data)


def _finish_reading() -> None:
    while _reading:
        _reading.pop().close()


def _open_regular(path: str, flags: int) -> int:
    # A named pipe would block for ever, and a device such as /dev/zero never ends.
    fd = os.open(path, flags | os.O_NONBLOCK, 0o666)
    mode = os.fstat(fd).st_mode
    if stat.S_ISREG(mode):
        return fd
    os.close(fd)
    if stat.S_ISDIR(mode):
        raise OSError(errno.EISDIR, "Is a directory")
    raise OSError(errno.EINVAL, "Not a regular file")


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
