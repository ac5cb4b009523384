"""Deleting a worktree's files, which takes seconds, without making anyone wait."""

import asyncio
import contextlib
import os
import subprocess
import threading
from collections.abc import Sequence
from typing import Any

_TRASH = "trash"
# Package managers leave folders read-only. Files keep their modes, since a cache may share them.
_DELETE = """rm -rf -- "$1" || {
  find "$1" -type d ! -perm -700 -exec chmod u+rwx {} \\; ; rm -rf -- "$1"
}"""
_SETTLE_TIMEOUT = 2.0

_deleting: dict[str, subprocess.Popen[bytes]] = {}


def detach(argv: Sequence[str], **options: Any) -> subprocess.Popen[bytes]:
    """Start a process that may outlive us."""
    quiet: dict[str, Any] = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
    process = subprocess.Popen(argv, cwd="/", start_new_session=True, **(quiet | options))
    with contextlib.suppress(RuntimeError):  # At the program's end, there is no need to reap it.
        threading.Thread(target=process.wait, name="stovetop reaper", daemon=True).start()
    return process


def prepare(state: str) -> str:
    """Make the trash folder. Call it ahead of need, since a full disk has no room for one."""
    os.makedirs(trash := os.path.join(state, _TRASH), mode=0o700, exist_ok=True)
    return trash


def throw_away(state: str, folder: str) -> None:
    """Move a folder of the state folder's out of sight, and start to delete it."""
    os.rename(folder, target := os.path.join(prepare(state), os.path.basename(folder)))
    _delete(target)


def empty(state: str) -> None:
    """Start again on whatever an earlier deletion left."""
    with contextlib.suppress(FileNotFoundError):
        for name in os.listdir(os.path.join(state, _TRASH)):
            _delete(os.path.join(os.path.realpath(state), _TRASH, name))


async def settle() -> None:
    """Give deletions a moment. Those of a large tree go on after this process has ended."""
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(_SETTLE_TIMEOUT):
            while any(process.poll() is None for process in list(_deleting.values())):
                await asyncio.sleep(0.005)


def _delete(path: str) -> None:
    for done in [each for each, process in list(_deleting.items()) if process.poll() is not None]:
        _deleting.pop(done, None)
    if path not in _deleting:
        with contextlib.suppress(OSError):  # It stays for the next `empty`.
            _deleting[path] = detach(["nice", "/bin/sh", "-c", _DELETE, "sh", path])
