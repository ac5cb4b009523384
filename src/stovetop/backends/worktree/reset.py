"""Clearing what a holder left in git's own folder for a worktree."""

import glob
import os
import shutil
import stat

from ...errors import SlotLostError
from . import history, index, repository
from .git import Git
from .made import mark
from .threads import in_thread

_SPARSE = "info/sparse-checkout"
_SETTINGS = ("config", "config.worktree", "info/*", "hooks/*", "refs/heads/**", "refs/stash")
_NEEDED = ("HEAD", "index", "commondir", "gitdir", "modules", "reftable", "config.worktree", "info")


def settings(admin: str) -> dict[str, bytes]:
    """Read git's settings for the worktree, and its submodules' with their branches and hooks."""
    found = {}
    for folder in (admin, *repository.submodule_folders(admin)):
        for name in (name for each in _SETTINGS for name in _files(folder, each)):
            with open(path := os.path.join(folder, name), "rb") as file:
                found[os.path.relpath(path, admin)] = file.read()
    return found


async def refuse_changed(git: Git, admin: str, as_built: dict[str, bytes]) -> None:
    if settings(admin) != as_built or await _is_tampered(git, is_sparse=_SPARSE in as_built):
        raise SlotLostError("its holder changed git's settings for it, or made files read-only")


def clear(admin: str) -> None:
    """Remove its reflogs, its refs and the like."""
    for entry in list(os.scandir(admin)):
        if entry.name not in _NEEDED and not entry.name.startswith("sharedindex."):
            (shutil.rmtree if entry.is_dir(follow_symlinks=False) else os.unlink)(entry.path)
    for folder in repository.submodule_folders(admin):
        shutil.rmtree(os.path.join(folder, "logs"), ignore_errors=True)
    history.keep_reflog(admin)


def clear_history(admin: str) -> None:
    """Empty its own reflog."""
    history.keep_reflog(admin)
    os.truncate(os.path.join(admin, "logs", "HEAD"), 0)


async def _is_tampered(git: Git, is_sparse: bool) -> bool:
    listed = await index.read(git)
    if listed.hidden or (listed.skipped and not is_sparse):
        return True
    if await in_thread(_any_read_only, git.folder, listed.files):
        return True
    return any([await _is_tampered(git.within(path), False) for path in listed.present(git)])


def _any_read_only(tree: str, files: list[str]) -> bool:
    for path in {*files, *map(os.path.dirname, files)}:
        if (known := mark(os.path.join(tree, path))) and not known[0] & stat.S_IWUSR:
            return True
    return False


def _files(folder: str, pattern: str) -> list[str]:
    found = glob.glob(pattern, root_dir=folder, recursive=True)
    return [n for n in found if not n.endswith(".sample") and os.path.isfile(f"{folder}/{n}")]
