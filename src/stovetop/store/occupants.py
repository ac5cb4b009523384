"""The user's own processes that a worktree's release leaves without their folder.

The side that asks for the release looks for them, since only it knows which shell is its own. It
reads /proc, so it finds none on another system, or for a daemon on another machine.
"""

import contextlib
import json
import os
from collections.abc import Callable, Iterator

from ..config import search

_SHOWN = 5


@contextlib.contextmanager
def reported(name: str, warn: Callable[[str], None]) -> Iterator[None]:
    """Warn of those that outlive a release in the block. `name` is the slot's or its lease's."""
    found = dict(_using(name))
    yield
    # Those that stovetop started have been killed by now.
    if left := [f"{pid} ({command})" for pid, command in found.items() if _link(pid, "cwd")]:
        listed = ", ".join(left[:_SHOWN]) + ", ..." * (len(left) > _SHOWN)
        what, them = ("process", "it") if len(left) == 1 else ("processes", "them")
        warn(f"the worktree is being removed from under {what} {listed}; stop {them}")


def _using(name: str) -> Iterator[tuple[int, str]]:
    """Yield each process, other than our callers, that runs in the worktree or names it."""
    ours = set(_lineage(os.getpid()))
    pids = filter(str.isdecimal, os.listdir("/proc")) if os.path.isdir("/proc") else ()
    for pid in sorted(set(map(int, pids)) - ours):
        argv = os.fsdecode(_read(f"/proc/{pid}/cmdline")).split("\0")
        paths = (_link(pid, "cwd"), _link(pid, "exe"), *(arg.rpartition("=")[2] for arg in argv))
        if any(_is_in(name, path) for path in paths):
            command = "".join(c for c in " ".join(argv).strip() if c.isprintable())
            yield pid, command[:60]


def _is_in(name: str, path: str) -> bool:
    if not (os.path.isabs(path) and f"/{search.WORKTREES}/" in path):
        return False
    if not (slot := search.worktree_at(path)):
        return False
    with contextlib.suppress(ValueError, LookupError, TypeError):
        record = os.path.join(slot[0], search.SLOTS, slot[1], "record.json")
        return name == slot[1] or name == json.loads(_read(record))["holder"]["id"]
    return False


def _lineage(pid: int) -> Iterator[int]:
    while fields := _read(f"/proc/{pid}/stat").rpartition(b")")[2].split():
        yield pid
        pid = int(fields[1])


def _link(pid: int, name: str) -> str:
    with contextlib.suppress(OSError):
        return os.readlink(f"/proc/{pid}/{name}")
    return ""


def _read(path: str) -> bytes:
    with contextlib.suppress(OSError), open(path, "rb") as file:
        return file.read()
    return b""
