"""Clearing what a holder left in git's own folder for a worktree."""

import glob
import os
import shutil
import stat

from ...errors import SlotLostError
from . import history, index, repository
from .git import Git
from .made import mark
from .stand_in import OWN_SETTINGS
from .threads import in_thread

_SPARSE = "info/sparse-checkout"
_SETTINGS = ("config", "config.worktree", "info/*", "hooks/*", f"{OWN_SETTINGS}/**")
_NEEDED = (
    *("HEAD", "index", "commondir", "gitdir", "modules", "config.worktree", "info"),
    *(OWN_SETTINGS, "git-crypt"),
    *("refs", "logs", "reftable"),  # Git empties these, since it alone knows their format.
)
_OWN_REFS = ("refs/worktree", "refs/bisect", "refs/rewritten")


async def settings(git: Git, admin: str) -> dict[str, bytes]:
    """Read git's settings for the worktree, and its submodules' with their branches and hooks."""
    found, submodules = {}, list(repository.submodule_folders(admin))
    for folder in (admin, *submodules):
        for name in (name for each in _SETTINGS for name in _files(folder, each)):
            with open(path := os.path.join(folder, name), "rb") as file:
                found[os.path.relpath(path, admin)] = file.read()
    for folder in submodules:
        refs = await Git(folder, git.env, folder)("for-each-ref", "refs/heads", "refs/stash")
        found[os.path.relpath(folder, admin)] = os.fsencode(refs)
    return found


async def refuse_changed(git: Git, admin: str, as_built: dict[str, bytes]) -> None:
    is_changed = await settings(git, admin) != as_built
    if is_changed or await _is_tampered(git, is_sparse=_SPARSE in as_built):
        raise SlotLostError("its holder changed git's settings for it, or made files read-only")


async def clear(git: Git, admin: str) -> None:
    """Remove its reflogs, its refs and the like."""
    for entry in list(os.scandir(admin)):
        if entry.name not in _NEEDED and not entry.name.startswith("sharedindex."):
            (shutil.rmtree if entry.is_dir(follow_symlinks=False) else os.unlink)(entry.path)
    await _delete_own_refs(git, admin)
    await empty_reflogs(git, "HEAD")
    for folder in repository.submodule_folders(admin):
        await _delete_own_refs(inner := Git(folder, git.env, folder), folder)
        await empty_reflogs(inner, "--all")


async def empty_reflogs(git: Git, which: str) -> None:
    """Drop every entry. The reflogs stay, so git goes on adding to them."""
    await git("reflog", "expire", "--expire=all", "--expire-unreachable=all", which)


async def _delete_own_refs(git: Git, own: str) -> None:
    """Delete the refs that no other worktree sees, except HEAD."""
    roots = ("--include-root-refs", "*") if history.has_reftable(own) else ()  # as ORIG_HEAD
    listed = await git("for-each-ref", "--format=%(refname)", *roots, *_OWN_REFS)
    if orders := [f"delete {ref}\0" for ref in listed.split("\n") if ref not in ("", "HEAD")]:
        await git("update-ref", "--no-deref", "-z", "--stdin", stdin=orders)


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
