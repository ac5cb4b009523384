"""The processes of a worktree whose process host was killed, known by an environment variable."""

import contextlib
import os
import select
import sys
import time
from collections.abc import Mapping

from ...store.worktrees import SlotFolder
from .. import processes

_MARK = "_STOVETOP_SLOT"
_KILL_TIMEOUT = 5.0  # for one that is stuck in the kernel


def marked(env: Mapping[str, str], folder: SlotFolder) -> dict[str, str]:
    return {**env, _MARK: folder.path}


def end(folder: SlotFolder) -> None:
    """Kill the processes of a worktree with no process host. This blocks, and needs Linux."""
    mark = os.fsencode(f"\0{_MARK}={folder.path}\0")
    deadline = time.monotonic() + _KILL_TIMEOUT
    while sys.platform == "linux" and time.monotonic() < deadline:
        pids = map(int, filter(str.isdecimal, os.listdir("/proc")))
        if not (found := [pid for pid in pids if pid != os.getpid() and _has(pid, mark)]):
            return
        for pid in found:
            with contextlib.suppress(OSError):
                _kill(pid, mark, deadline)


def _has(pid: int, mark: bytes) -> bool:
    return mark in b"\0" + processes.read(pid, "environ")


def _kill(pid: int, mark: bytes, deadline: float) -> None:
    from ...guest.jail import linux  # It cannot be imported on another system.

    process = linux.pidfd_open(pid)
    try:
        if _has(pid, mark):  # The pid may have gone to another since it was found.
            linux.pidfd_kill(process)
            ending = select.poll()
            ending.register(process, select.POLLIN)
            ending.poll(max(0, deadline - time.monotonic()) * 1000)
    finally:
        os.close(process)
