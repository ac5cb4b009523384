"""Saving unsaved work to refs of the user's repository, before its worktree is dropped.

A ref names one commit, whose files are the worktree's. Its first parent is HEAD; its others are
what was staged, if that differs, and each commit that is on no branch.
"""

import asyncio
import os
import shutil

from . import index
from .git import Git
from .unsaved import SAVED, Work

_IDENTITY = {
    f"GIT_{who}_{what}": value
    for who in ("AUTHOR", "COMMITTER")
    for what, value in (("NAME", "stovetop"), ("EMAIL", "stovetop@localhost"))
}


async def save(found: list[Work], top: Git, name: str) -> list[str]:
    """Raises GitError unless all of it is safe. Nothing in the worktree is changed."""
    refs = []
    for work in found:
        commit = await _commit(work, f"Unsaved work of {name}/{work.prefix}".rstrip("/"))
        if work.is_apart:
            await work.git("update-ref", f"{SAVED}/{name}", commit)
            source = await index.git_folder(work.git)
            options = ("--quiet", "--no-tags", "--no-write-fetch-head", "--no-recurse-submodules")
            await top(
                "-c", "protocol.file.allow=always", "fetch", *options, source, f"{SAVED}/{name}"
            )
            await _keep_large_files(source, await top("rev-parse", "--git-common-dir"), top)
        # This fails unless the whole of the commit's history has arrived.
        await top("rev-list", "--objects", "--quiet", commit, "--not", "--branches", "--")
        refs.append(ref := f"{SAVED}/{name}-{commit[:7]}")
        await top("update-ref", ref, commit)
    return refs


async def _commit(work: Work, message: str) -> str:
    git = work.git.but(**_IDENTITY)

    async def commit(tree: str, subject: str, parents: list[str]) -> str:
        links = (word for parent in dict.fromkeys(parents) for word in ("-p", parent))
        return await git("commit-tree", "--no-gpg-sign", "-m", subject, *links, tree)

    head = (await git.maybe("rev-parse", "--verify", "--quiet", "HEAD")).split()
    async with index.scratch(git, work.hidden) as scratch:
        staged = await scratch.maybe("write-tree")  # Conflicts make this fail.
        paths = [path for path in work.files if not path.endswith("/")]
        if git.folder != git.git_dir:  # Else the worktree's files are gone.
            # Those that are gone come first, since a file may have taken a folder's place.
            gone = [path for path in paths if not _can_be_added(git, path)]
            await scratch("update-index", "--force-remove", "-z", "--stdin", stdin=gone)
            there = sorted(set(paths) - set(gone))
            await scratch("update-index", "--add", "--replace", "-z", "--stdin", stdin=there)
        tree = await scratch("write-tree")
    parents = list(head)
    if staged and staged not in (tree, await git.maybe("rev-parse", "--quiet", "HEAD^{tree}")):
        parents.append(await commit(staged, f"{message}: what was staged", head))
    inner = {parent for its in work.commits.values() for parent in its}
    return await commit(tree, message, [*parents, *(c for c in work.commits if c not in inner)])


def _can_be_added(git: Git, path: str) -> bool:
    full = os.path.join(git.folder, path)
    parent = os.path.dirname(full)
    if os.path.realpath(parent) != parent or not os.path.lexists(full):
        return False
    return os.path.islink(full) or not os.path.isdir(full) or index.is_repository(git, path)


async def _keep_large_files(source: str, common: str, top: Git) -> None:
    """LFS keeps a file's content beside a repository's objects, and a fetch does not bring it."""
    if os.path.isdir(objects := os.path.join(source, "lfs", "objects")):
        target = os.path.join(top.folder, common, "lfs", "objects")
        await asyncio.to_thread(shutil.copytree, objects, target, dirs_exist_ok=True)
