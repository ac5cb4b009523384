"""The memory and processor time that a template's processes use, read from /proc. This blocks."""

import contextlib
import os
import re
from collections.abc import Iterator

from .. import Usage

_TICKS = os.sysconf("SC_CLK_TCK")


def measure(keeper: int, slots_memory: int | None) -> Usage:
    """`slots_memory` is what their cgroups count, if they have any. That includes their files."""
    parent = _children(keeper)
    anchor = [child for pid in parent for child in _children(pid)[:1]]
    everyone = [keeper, *_descendants(keeper)]
    if slots_memory is None:
        # Inits share the anchor's memory. Orphans are their children, and do count.
        inits = {child for pid in anchor for child in _children(pid)}
        memory = sum(_memory(pid) for pid in everyone if pid not in inits)
    else:
        memory = slots_memory + sum(map(_memory, (keeper, *parent, *anchor)))
    return Usage(memory, sum(map(_cpu, everyone)))


def _descendants(pid: int) -> Iterator[int]:
    waiting = _children(pid)
    while waiting:
        yield (child := waiting.pop())
        waiting += _children(child)


def _children(pid: int) -> list[int]:
    with contextlib.suppress(OSError):
        threads = os.listdir(f"/proc/{pid}/task")
        return [int(word) for tid in threads for word in _read(pid, f"task/{tid}/children").split()]
    return []


def _memory(pid: int) -> int:
    """Its share of the pages that no file backs. The kernel can take the others back."""
    rollup = _read(pid, "smaps_rollup") or _read(pid, "status")  # A process can hide the first.
    sizes = re.findall(rb"^(?:Pss_Anon|Pss_Shmem|RssAnon|RssShmem):\s*(\d+)", rollup, re.MULTILINE)
    return 1024 * sum(map(int, sizes))


def _cpu(pid: int) -> float:
    """Its own time, and that of the children that it has waited for."""
    return sum(map(int, _read(pid, "stat").rpartition(b")")[2].split()[11:15])) / _TICKS


def _read(pid: int, name: str) -> bytes:
    with contextlib.suppress(OSError), open(f"/proc/{pid}/{name}", "rb", buffering=0) as file:
        return file.readall()
    return b""
