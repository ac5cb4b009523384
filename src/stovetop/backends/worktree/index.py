"""What git says of one working tree's files."""

import contextlib
import os
import shutil
import tempfile
from collections.abc import AsyncIterator
from typing import NamedTuple

from .git import Git

GITLINK = "160000"


class Index(NamedTuple):
    files: list[str]
    submodules: dict[str, str]  # the commit of each, by its path
    hidden: list[str]  # files that git has been told not to look at, and that may have changed
    skipped: bool  # whether any file is left out of the tree, as in a sparse checkout

    def present(self, git: Git) -> list[str]:
        """Return the submodules that are checked out."""
        return [path for path in self.submodules if is_repository(git, path)]


def is_repository(git: Git, path: str) -> bool:
    folder = os.path.join(git.folder, path)
    return not os.path.islink(folder.rstrip("/")) and os.path.exists(os.path.join(folder, ".git"))


async def read(git: Git) -> Index:
    files, submodules, hidden, skipped = [], {}, [], False
    for entry in await git.paths("ls-files", "--stage", "-v", "-z"):
        about, _, path = entry.partition("\t")
        files.append(path)
        if about.startswith(GITLINK, 2):
            submodules[path] = about.split()[2]
        elif about[0] == "h":
            hidden.append(path)
        elif about[0] in "Ss":
            skipped = True
            if os.path.lexists(os.path.join(git.folder, path)):
                hidden.append(path)
    return Index(files, submodules, hidden, skipped)


async def changes(git: Git) -> dict[str, str]:
    """Return each path's two letters of `git status`. A repository's path ends with a slash."""
    options = ("--untracked-files=all", "--no-renames", "--ignore-submodules=dirty")
    return {x[3:]: x[:2] for x in await git.paths("status", "--porcelain=v1", "-z", *options)}


async def git_folder(git: Git) -> str:
    return git.git_dir or await git("rev-parse", "--absolute-git-dir")


@contextlib.asynccontextmanager
async def scratch(git: Git, hidden: list[str]) -> AsyncIterator[Git]:
    """Yield the same tree with a copy of its index, in which nothing is hidden."""
    with tempfile.TemporaryDirectory(prefix="stovetop-") as folder:
        copy = git.but(GIT_INDEX_FILE=os.path.join(folder, "index"))
        with contextlib.suppress(FileNotFoundError):
            # With its time, by which git tells which entries it cannot trust.
            shutil.copy2(os.path.join(await git_folder(git), "index"), folder)
        for flag in ("--no-assume-unchanged", "--no-skip-worktree") if hidden else ():
            await copy("update-index", flag, "-z", "--stdin", stdin=hidden)
        yield copy
