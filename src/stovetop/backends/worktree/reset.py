"""Clearing what a holder left in git's own folder for a worktree."""

import os
import shutil

from .. import SlotLostError
from . import index
from .git import Git

_SPARSE = "info/sparse-checkout"
_SETTINGS = ("config.worktree", _SPARSE)
_NEEDED = ("HEAD", "index", "commondir", "gitdir", "modules", "reftable", "config.worktree", "info")


def settings(admin: str) -> dict[str, bytes]:
    """Those that are the worktree's own."""
    found = {}
    for name in _SETTINGS:
        if os.path.exists(path := os.path.join(admin, name)):
            with open(path, "rb") as file:
                found[name] = file.read()
    return found


async def clear(git: Git, admin: str, as_built: dict[str, bytes]) -> None:
    """Remove its reflog, its refs and the like. Raises if git has been set up differently."""
    listed = await index.read(git)
    if settings(admin) != as_built or listed.hidden or (listed.skipped and _SPARSE not in as_built):
        raise SlotLostError("its holder changed git's settings for it")
    for entry in list(os.scandir(admin)):
        if entry.name not in _NEEDED and not entry.name.startswith("sharedindex."):
            (shutil.rmtree if entry.is_dir(follow_symlinks=False) else os.unlink)(entry.path)
