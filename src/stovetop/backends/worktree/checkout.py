"""Putting a commit's files in a worktree."""

import contextlib
import fnmatch
import os
import shutil
from collections.abc import Sequence
from typing import NamedTuple

from . import history, index
from .git import Git, GitError
from .repository import Repository, locked
from .threads import in_thread


class Move(NamedTuple):
    paths: list[str]  # that differ between the two commits
    was_forced: bool  # over something that `setup` or `copy` made

    def touches(self, patterns: Sequence[str]) -> bool:
        """Return whether any pattern matches a changed path, in any folder."""
        anywhere = [f"*/{pattern}" for pattern in patterns]
        paths = [f"/{path}" for path in self.paths]
        return any(fnmatch.filter(paths, pattern) for pattern in anywhere)


def ours(git: Git) -> Git:
    """Have the reflog tell the pool's moves from a holder's, which may leave commits behind."""
    return git.but(GIT_REFLOG_ACTION="stovetop")


async def add(repo: Repository, git: Git, commit: str) -> None:
    # Only the first step needs the lock, and the second takes the time.
    async with locked(repo.common):
        options = ("--quiet", "--no-checkout", "--detach")
        await repo.git("worktree", "add", *options, git.folder, commit)
    history.keep_reflog(await index.git_folder(git))
    await ours(git)("reset", "--hard", "--quiet")


async def move(git: Git, old: str, new: str) -> Move:
    """Check out `new` in a worktree that is known to have nobody's work in it."""
    options = ("-r", "-z", "--no-renames", "--ignore-submodules=none")
    fields = await git.paths("diff-tree", *options, old, new)
    paths = fields[1::2]
    for about, path in zip(fields[::2], paths, strict=True):
        before, after = about[1:].split()[:2]
        if before == index.GITLINK != after:  # Git would leave its files behind.
            with contextlib.suppress(FileNotFoundError):
                await in_thread(shutil.rmtree, os.path.join(git.folder, path))
    try:
        await detach_at(git, new)
    except GitError:
        await ours(git)("checkout", "--quiet", "--force", "--detach", new, "--")
        return Move(paths, was_forced=True)
    return Move(paths, was_forced=False)


async def detach_at(git: Git, commit: str) -> None:
    await ours(git)("checkout", "--quiet", "--no-overwrite-ignore", "--detach", commit, "--")
