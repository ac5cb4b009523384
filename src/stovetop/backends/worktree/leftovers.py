"""Worktrees that no process looks after: held ones, lasting leases, and what a crash left."""

import contextlib
import functools
import logging
import os
import shutil
import time
from collections.abc import Callable, Iterator
from typing import Any

from ...config import search
from ...errors import StovetopError, UnsavedWorkError
from ...store.worktrees import NEW_RECORD, TASK_BRANCHES, Record, SlotFolder, folders, scan
from .. import Ending, Home
from .kept import VANISHED, KeptWorktree, take_lock
from .repository import admin_folder

log = logging.getLogger("stovetop")

_UNBORN_AFTER = 10.0  # A folder is made a moment before it is locked.


def take(folder: SlotFolder, wanted: Callable[[Record], object]) -> KeptWorktree | None:
    """Lock and return the worktree, if nobody has it and it is still `wanted` once it is ours."""
    with contextlib.suppress(FileNotFoundError):
        if folder.lock():
            if (record := folder.read()) and wanted(record):
                return KeptWorktree(folder, record)
            folder.unlock()
    return None


def find(state: str, name: str) -> tuple[SlotFolder, Record] | None:
    """Find a worktree by its own name, or its lease's id."""
    for folder, record in scan(state):
        if name in (folder.name, _lease(record)):
            return folder, record
    return None


def lasting(home: Home) -> Iterator[tuple[SlotFolder, Record]]:
    """Yield the lasting leases of one configuration."""
    # Another may share its state folder, and its pools' names.
    for folder, record in scan(home.state, but_ours=True):
        if record.lasting and search.origin_of(home.state, folder.name) == home.config:
            yield folder, record


def view(folder: SlotFolder, record: Record) -> dict[str, Any] | None:
    """Describe a worktree as `status` lists it. Return None for one that is idle."""
    if not record.holder and not record.held:
        return None
    return {
        "path": folder.tree,
        "pool": record.pool,
        "state": "held" if record.held else "leased",
        "lease": _lease(record),
        "branch": record.branch,
        "reason": record.held,
    }


async def release(
    folder: SlotFolder, record: Record, force: bool, is_adopted: Callable[[], bool]
) -> list[str] | None:
    """Release a worktree, and return the refs that `force` saved.

    Return None if a daemon has taken the lease up, and must be asked.
    """

    def is_same(now: Record | None) -> bool:
        """Check that it has not been reset and leased again while we waited."""
        return bool(now and (now.held or now.holder) and _lease(now) == _lease(record))

    if not is_same(record):
        return []
    if not record.held and not record.lasting and not _try_lock(folder):
        if record.pool and (record.branch or "").startswith(TASK_BRANCHES):
            raise StovetopError(f"a task has {folder.tree}; `stovetop task cancel` ends it")
        raise StovetopError(f"{folder.tree} is leased from a program's own Pool, which must end it")
    if not await take_lock(folder, lambda: is_same(folder.read()) and not is_adopted()):
        return None if is_same(folder.read()) else []
    kept = take(folder, is_same)
    return await end(kept, Ending.FORCED if force else Ending.RELEASED) if kept else []


async def sweep(state: str, on_held: Callable[[SlotFolder, Record, str], None]) -> None:
    """Remove what a dead process left, and what has vanished. Whatever has work is held."""
    for folder in folders(state, but_ours=True):
        is_stray = functools.partial(_is_stray, folder)
        try:
            if not (record := folder.read()):
                _remove_if_unborn(folder)
            elif is_stray(record) and (kept := take(folder, is_stray)):
                await end(kept, Ending.IMPOSED)
        except UnsavedWorkError as held:
            assert record
            on_held(folder, record, str(held))
        except OSError as error:
            log.info("%s could not be removed: %s", folder.tree, error)


def _remove_if_unborn(folder: SlotFolder) -> None:
    """Remove a folder whose maker was killed before it wrote the record, or made any worktree."""
    with contextlib.suppress(FileNotFoundError, NotADirectoryError):
        is_old = time.time() - os.stat(folder.path).st_mtime > _UNBORN_AFTER
        if is_old and not os.path.lexists(folder.tree) and folder.lock():
            try:
                if set(os.listdir(folder.path)) <= {search.CONFIG_NOTE, NEW_RECORD}:
                    shutil.rmtree(folder.path)
            finally:
                folder.unlock()


def _lease(record: Record) -> str | None:
    return record.holder.id if record.holder else None


def _is_stray(folder: SlotFolder, record: Record) -> bool:
    if os.path.lexists(folder.tree):
        return not record.held and not record.lasting
    was_looked_at = (record.held or "").startswith(VANISHED)
    return not was_looked_at or not os.path.isdir(admin_folder(record.repo, folder.name))


def _try_lock(folder: SlotFolder) -> bool:
    with contextlib.suppress(FileNotFoundError):
        return folder.lock()
    return True


async def end(kept: KeptWorktree, ending: Ending) -> list[str]:
    try:
        saved = await kept.vacate(ending)
        await kept.destroy()
    finally:
        kept.folder.unlock()
    return saved
