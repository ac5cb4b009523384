"""Saving unsaved work to refs of the user's repository, before its worktree is dropped.

A ref names one commit, whose files are the worktree's. Its first parent is HEAD; its others are
what was staged, if that differs, and each commit that is on no branch.
"""

import os
import shutil

from . import index
from .git import Git, GitError
from .history import SAVED
from .threads import in_thread
from .unsaved import Work

IDENTITY = {
    f"GIT_{who}_{what}": value
    for who in ("AUTHOR", "COMMITTER")
    for what, value in (("NAME", "stovetop"), ("EMAIL", "stovetop@localhost"))
}


async def save(found: list[Work], top: Git, common: str, name: str) -> list[str]:
    """Save the work to refs, and return their names.

    Raises GitError unless all of it is safe. Nothing in the worktree is changed.
    """
    commits = {}
    for work in found:
        commit = await _snapshot(work, f"Unsaved work of {name}/{work.prefix}".rstrip("/"))
        if work.is_apart:
            await _carry_over(work.git, commit, common)
        # This fails unless the whole of the commit's history is there.
        await top("rev-list", "--objects", "--quiet", commit, "--not", "--branches", "--")
        commits[f"{SAVED}/{name}-{commit[:7]}"] = commit
    for ref, commit in commits.items():
        await top("-c", "core.fsync=all", "update-ref", ref, commit)
    return list(commits)


async def _snapshot(work: Work, message: str) -> str:
    git = work.git
    async with index.scratch(git, work.hidden) as scratch:
        staged = await scratch.maybe("write-tree")  # Conflicts make this fail.
        if git.folder != git.git_dir:  # Else the worktree's files are gone.
            await add(scratch, [path for path in work.files if not path.endswith("/")])
        tree = await scratch("write-tree")
    head = (await git.maybe("rev-parse", "--verify", "--quiet", "HEAD")).split()
    tips = work.tips()
    if work.is_apart and await git("rev-parse", "--is-shallow-repository") == "true":
        copies = await _rootless(work, head)
        head, tips = [copies[each] for each in head], [copies[each] for each in tips]
    parents = list(head)
    if staged and staged not in (tree, await git.maybe("rev-parse", "--quiet", "HEAD^{tree}")):
        parents.append(await _commit(git, staged, f"{message}: what was staged", head))
    return await _commit(git, tree, message, [*parents, *tips])


async def add(git: Git, paths: list[str]) -> None:
    # Those that are gone come first, since a file may have taken a folder's place.
    gone = [path for path in paths if not _can_be_added(git, path)]
    await git("update-index", "--force-remove", "-z", "--stdin", stdin=gone)
    there = sorted(set(paths) - set(gone))
    update = ("-c", "core.safecrlf=false", "update-index", "--add", "--replace", "-z", "--stdin")
    await git(*update, stdin=there)
    # Git passes over a name such as .GIT without failing.
    for path in set(there) - set(await git.paths("ls-files", "-z")):
        raise GitError(f"git will not store a file named {path!r}; rename it")


def _can_be_added(git: Git, path: str) -> bool:
    full = os.path.join(git.folder, path)
    parent = os.path.dirname(full)
    if os.path.realpath(parent) != parent or not os.path.lexists(full):
        return False
    return os.path.islink(full) or not os.path.isdir(full) or index.is_repository(git, path)


async def _commit(git: Git, tree: str, message: str, parents: list[str]) -> str:
    links = (word for parent in dict.fromkeys(parents) for word in ("-p", parent))
    make = ("-c", "core.fsync=all", "commit-tree", "--no-gpg-sign", *links, tree)
    return await git.but(**IDENTITY)(*make, stdin=os.fsencode(f"{message}\n"))


async def _rootless(work: Work, head: list[str]) -> dict[str, str]:
    """Copy a shallow clone's own commits, since no other repository has their ancestors."""
    copies: dict[str, str] = {}
    for commit in (*(each for each in head if each not in work.commits), *reversed(work.commits)):
        message = await work.git("log", "-1", "--format=%B", commit, "--")
        parents = [copies[each] for each in work.commits.get(commit, ()) if each in copies]
        copies[commit] = await _commit(work.git, f"{commit}^{{tree}}", message.strip(), parents)
    return copies


async def _carry_over(git: Git, commit: str, common: str) -> None:
    """Copy a commit and its history into the user's repository, with the content of LFS files."""
    # The pack is written in the target, which may be on another disk.
    into = git.but(
        GIT_OBJECT_DIRECTORY=os.path.join(common, "objects"),
        GIT_ALTERNATE_OBJECT_DIRECTORIES=_quoted(await _git_path(git, "objects")),
    )
    pack = os.path.join(common, "objects", "pack", "pack")
    await into("pack-objects", "--quiet", "--revs", pack, stdin=f"{commit}\n".encode())
    if os.path.isdir(large := await _git_path(git, "lfs/objects")):
        target = os.path.join(common, "lfs", "objects")
        await in_thread(lambda: shutil.copytree(large, target, dirs_exist_ok=True))


async def _git_path(git: Git, name: str) -> str:
    return os.path.join(git.folder, await git("rev-parse", "--git-common-dir"), name)


def _quoted(path: str) -> str:
    """Quote a path for a colon-separated list."""
    return '"' + path.replace("\\", "\\\\").replace('"', '\\"') + '"'
