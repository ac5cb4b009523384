"""Keeping hold of every process that a slot starts, and ending them all."""

from __future__ import annotations

import contextlib
import ctypes
import os
import signal
import subprocess
import sys
import time

_PR_SET_CHILD_SUBREAPER = 36
_PATIENCE = 5.0  # for a process that is another user's by now, or stuck in the kernel


def adopt_orphans() -> None:
    """Then a process that detaches itself is still ours. Only Linux offers this."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, *map(ctypes.c_ulong, (1, 0, 0, 0)))


def reap() -> tuple[list[tuple[int, int]], bool]:
    """The children that have ended, with their statuses, and whether any is left."""
    ended = []
    try:
        while (child := os.waitpid(-1, os.WNOHANG))[0]:
            ended.append(child)
    except ChildProcessError:
        return ended, False
    return ended, True


def kill_all() -> None:
    """A generation at a time: a child keeps its pid until it is reaped, so none is mistaken."""
    deadline = time.monotonic() + _PATIENCE
    while time.monotonic() < deadline and (pids := _ours()):
        for pid in pids:
            with contextlib.suppress(OSError):
                os.kill(pid, signal.SIGKILL)
        time.sleep(0.001)
        reap()


def _ours() -> list[int]:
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
