"""Stopping every other process of a sandbox, and letting them go on.

A cgroup's freezer would do it unseen, but not every machine lets us make cgroups.
"""

from __future__ import annotations

import contextlib
import os
import signal
import time

_PATIENCE = 2.0
_left_stopped: set[int] = set()  # by the holder, as with Ctrl-Z


def freeze(max_processes: int) -> None:
    assert max_processes  # Without a pid namespace of its own, -1 is every process of the user's.
    _left_stopped.clear()
    _left_stopped.update(pid for pid in _pids() if _state(pid) == b"T")
    # Parents first, so that a shell does not find its job stopped.
    deadline = time.monotonic() + _PATIENCE
    for pid in _pids():
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.kill(pid, signal.SIGSTOP)
            while _state(pid) in (b"R", b"S") and time.monotonic() < deadline:
                time.sleep(0.0002)
    with contextlib.suppress(ProcessLookupError):
        os.kill(-1, signal.SIGSTOP)


def thaw(max_processes: int) -> None:
    assert max_processes
    for pid in [pid for pid in reversed(_pids()) if pid not in _left_stopped]:
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.kill(pid, signal.SIGCONT)


def _pids() -> list[int]:
    """Of all but init and us, oldest first."""
    return sorted({int(name) for name in os.listdir("/proc") if name.isdigit()} - {1, os.getpid()})


def _state(pid: int) -> bytes:
    with contextlib.suppress(OSError), open(f"/proc/{pid}/stat", "rb") as file:
        return file.read().rpartition(b") ")[2][:1]
    return b""
