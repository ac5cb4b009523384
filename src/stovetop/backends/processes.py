"""Processes, their memory and their CPU time, read from /proc. This blocks."""

import contextlib
import os
import re
from collections.abc import Iterator

from ..guest.jail.spec import is_within

_TICKS = os.sysconf("SC_CLK_TCK")


def descendants(pid: int) -> Iterator[int]:
    waiting = children(pid)
    while waiting:
        yield (child := waiting.pop())
        waiting += children(child)


def children(pid: int) -> list[int]:
    with contextlib.suppress(OSError):
        threads = os.listdir(f"/proc/{pid}/task")
        return [int(word) for tid in threads for word in read(pid, f"task/{tid}/children").split()]
    return []


def memory(pid: int) -> int:
    """Return a process's share of the pages that no file backs; the kernel can free the rest."""
    rollup = read(pid, "smaps_rollup") or read(pid, "status")  # A process can hide the first.
    sizes = re.findall(rb"^(?:Pss_Anon|Pss_Shmem|RssAnon|RssShmem):\s*(\d+)", rollup, re.MULTILINE)
    return 1024 * sum(map(int, sizes))


def cpu(pid: int, folder: str = ".") -> float:
    """Return a process's CPU time, with that of the children that it has waited for.

    `folder` can lead from its folder in /proc to that of another process.
    """
    return sum(map(int, read(pid, f"{folder}/stat").rpartition(b")")[2].split()[11:15])) / _TICKS


def read(pid: int, name: str) -> bytes:
    """Return one of a process's files in /proc, or nothing if that cannot be read."""
    with contextlib.suppress(OSError), open(f"/proc/{pid}/{name}", "rb", buffering=0) as file:
        return file.readall()
    return b""


def working_in(folder: str) -> int | None:
    """Return the pid of some other process whose working directory is `folder`, or in it."""
    with contextlib.suppress(FileNotFoundError):
        for pid in map(int, filter(str.isdecimal, os.listdir("/proc"))):
            with contextlib.suppress(OSError):
                if is_within(os.readlink(f"/proc/{pid}/cwd"), folder) and pid != os.getpid():
                    return pid
    return None
