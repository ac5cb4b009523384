"""The user's repository: finding it and its base, and its list of worktrees."""

import asyncio
import contextlib
import fcntl
import os
from collections.abc import AsyncIterator, Iterator, Mapping
from typing import NamedTuple

from ...errors import ConfigError
from .git import Git, GitError

_USUAL_BRANCHES = ("main", "master", "trunk")
_RETRY = 0.002


class UsersCopy(NamedTuple):
    """Where the user has a repository, and so may have its submodules."""

    checkout: str
    git_folders: list[str]

    def of_submodule(self, path: str, name: str) -> "UsersCopy":
        checkout = os.path.join(self.checkout, path)
        places = [*(f"{each}/modules/{name}" for each in self.git_folders), f"{checkout}/.git"]
        return UsersCopy(checkout, list(filter(os.path.isdir, places)))


class Repository:
    """Making one blocks for a few milliseconds, and runs nothing that the repository names."""

    def __init__(self, path: str, base: str | None, env: Mapping[str, str]) -> None:
        if not os.path.isdir(path):
            raise ConfigError(f"repo: {path} is not a folder; name a git repository")
        self.git = Git(os.path.realpath(path), env)
        try:
            ask = ("rev-parse", "--is-inside-work-tree", "--absolute-git-dir")
            in_checkout, own = self.git.now(*ask).split("\n", 1)
            common = self.git.now("rev-parse", "--git-common-dir")
        except GitError as error:
            raise ConfigError(f"repo: {_why_not(path, error.said)}") from None
        self.common = os.path.realpath(os.path.join(self.git.folder, common))
        self.copies = UsersCopy(self.git.folder, [own, self.common])
        self.has_checkout = in_checkout == "true"
        self.base = base or self._main_branch()
        try:
            self.git.now(*_commit_of(self.base))
        except GitError:
            if self.git.now("for-each-ref", "--count=1"):
                raise self._no_base() from None
            raise ConfigError(f"repo: {path} has no commit yet; make one first") from None
        # As a branch's full name, where it is one that does not depend on what is checked out.
        full = self.git.now("rev-parse", "--verify", "--symbolic-full-name", self.base)
        if full in (f"refs/heads/{self.base}", f"refs/remotes/{self.base}"):
            self.base = full

    async def tip(self) -> str:
        try:
            return await self.commit(self.base)
        except GitError:
            if os.path.isdir(self.git.folder):
                raise self._no_base() from None
            raise ConfigError(f"repo: {self.git.folder} is no longer there") from None

    async def commit(self, name: str) -> str:
        return await self.git(*_commit_of(name))

    def _no_base(self) -> ConfigError:
        return ConfigError(
            f"base: {self.base!r} is no commit in {self.git.folder}; name a branch that it has"
        )

    def _main_branch(self) -> str:
        """Guess the main branch. The one that the user happens to be on is the last resort."""
        remotes = self._target("refs/remotes/origin/HEAD", "refs/remotes/origin/")
        current = self._target("HEAD", "refs/heads/")
        names = [*([] if self.has_checkout else current), *remotes, *_USUAL_BRANCHES, *current]
        refs = [f"refs/{kind}/{name}" for name in names for kind in ("heads", "remotes/origin")]
        there = self.git.now("for-each-ref", "--format=%(refname)", *refs).split("\n")
        return next((ref for ref in refs if ref in there), "HEAD")

    def _target(self, link: str, prefix: str) -> list[str]:
        try:
            return [self.git.now("symbolic-ref", link).removeprefix(prefix)]
        except GitError:
            return []


def admin_folder(common: str, name: str) -> str:
    """Return where git keeps a worktree's HEAD and index, under the worktree's own name."""
    return os.path.join(common, "worktrees", name)


def registered_at(admin: str) -> str | None:
    """Return where git believes that worktree to be."""
    try:
        with open(os.path.join(admin, "gitdir"), "rb") as file:
            link = os.fsdecode(file.read().removesuffix(b"\n"))
    except (FileNotFoundError, NotADirectoryError):
        return None
    return os.path.dirname(os.path.normpath(os.path.join(admin, link)))


def worktrees_in(common: str, tree: str) -> dict[str, str]:
    """Return git's folder for each worktree inside `tree`, such as an agent's own, by its path."""
    found = {}
    with contextlib.suppress(FileNotFoundError):
        for name in os.listdir(os.path.join(common, "worktrees")):
            path = registered_at(admin := admin_folder(common, name))
            if path and path.startswith(f"{tree}/"):
                found[path] = admin
    return found


def checkouts(common: str) -> list[str]:
    """Return the repository's worktrees, with its main one if that is where git has it."""
    return [*worktrees_in(common, ""), *[os.path.dirname(common)] * common.endswith("/.git")]


def submodule_folders(admin: str) -> Iterator[str]:
    """Yield git's folder for each submodule. It stays when the submodule's files are removed."""
    for parent, folders, files in os.walk(os.path.join(admin, "modules")):
        if "HEAD" in files and "objects" in folders:
            folders[:] = [name for name in folders if name == "modules"]
            yield parent


@contextlib.asynccontextmanager
async def locked(common: str) -> AsyncIterator[None]:
    """Take turns with every stovetop on this repository.

    Git fails if it reads the list of worktrees while one is being added, or finds the config
    locked, and it lets two worktrees take one branch at the same moment.
    """
    fd = os.open(common, os.O_RDONLY)
    try:
        while True:
            with contextlib.suppress(BlockingIOError):
                fcntl.flock(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
                break
            await asyncio.sleep(_RETRY)
        yield
    finally:
        fcntl.flock(fd, fcntl.LOCK_UN)  # A fork of the host program may have it open too.
        os.close(fd)


def _commit_of(name: str) -> tuple[str, ...]:
    return "rev-parse", "--verify", "--quiet", "--end-of-options", f"{name}^{{commit}}"


def _why_not(path: str, said: str) -> str:
    if "not a git repository" not in said:
        return f"git cannot open {path}: {said}"
    above = os.path.realpath(path)
    while above != (above := os.path.dirname(above)):
        if os.path.exists(os.path.join(above, ".git")):
            return f"{path} is not a git repository, but a folder in one; name that: {above}"
    return f"{path} is not a git repository; name one, or run `git init` there"
