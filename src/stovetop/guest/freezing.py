"""Stopping every other process of a sandbox, and letting them go on.

A cgroup's freezer would do it unseen, but not every machine lets us make cgroups.
"""

from __future__ import annotations

import contextlib
import os
import signal

_left_stopped: set[int] = set()  # by the holder, as with Ctrl-Z


def freeze(max_processes: int) -> None:
    assert max_processes  # Without a pid namespace of its own, -1 is every process of the user's.
    _left_stopped.clear()
    _left_stopped.update(pid for pid in _pids() if _is_stopped(pid))
    with contextlib.suppress(ProcessLookupError):
        os.kill(-1, signal.SIGSTOP)


def thaw(max_processes: int) -> None:
    assert max_processes
    # Children first, so that a shell does not find its job stopped.
    for pid in sorted(set(_pids()) - _left_stopped, reverse=True):
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.kill(pid, signal.SIGCONT)


def _pids() -> list[int]:
    return [int(name) for name in os.listdir("/proc") if name.isdigit()]


def _is_stopped(pid: int) -> bool:
    with contextlib.suppress(OSError), open(f"/proc/{pid}/stat", "rb") as file:
        return file.read().rpartition(b") ")[2].startswith(b"T")
    return False
