"""Recovery from runaway forking, which would leave a slot unable to start anything.

A slot with no pid namespace of its own has `max_processes` 0, and is never culled: there, the
signal would reach every process of the user's.
"""

from __future__ import annotations

import contextlib
import errno
import os
import signal
import time


def cull_if_full(max_processes: int) -> str:
    """Cull the slot's processes if it is about full of them, and say so."""
    # The processes of a fork bomb come and go, so their number hovers just under the limit.
    return cull(max_processes) if max_processes and count() >= max(4, max_processes * 0.9) else ""


def cull(max_processes: int) -> str:
    """Kill every process in the slot but this one and init, and say so."""
    if not max_processes:
        raise BlockingIOError(errno.EAGAIN, "no further process can be started")
    # -1 stays within the slot's pid namespace, and the kernel lets no fork race past it.
    with contextlib.suppress(ProcessLookupError):
        os.kill(-1, signal.SIGKILL)
    deadline = time.monotonic() + 5
    while count() > 2 and time.monotonic() < deadline:
        reap()
        time.sleep(0.002)
    return culled(max_processes)


def culled(max_processes: int) -> str:
    return (
        f"The slot reached its limit of {max_processes} processes, so its other processes were "
        "killed. Raise `processes` if it needs more.\n"
    )


def count() -> int:
    try:
        return sum(name.isdigit() for name in os.listdir("/proc"))
    except OSError:  # The holder's code used up our descriptors.
        return 0


def reap() -> tuple[list[tuple[int, int]], bool]:
    """Return the pid and wait status of each child that has ended, and whether any is left."""
    ended = []
    try:
        while (child := os.waitpid(-1, os.WNOHANG))[0]:
            ended.append(child)
    except ChildProcessError:
        return ended, False
    return ended, True
