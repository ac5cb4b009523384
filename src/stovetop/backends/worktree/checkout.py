"""Putting a commit's files, and its submodules', in a worktree."""

import contextlib
import os
import shutil
from typing import NamedTuple

from . import git_crypt, index
from .git import Git, GitError
from .repository import Repository, UsersCopy, locked
from .threads import in_thread

_FROM_FILES = ("-c", "protocol.file.allow=always")


class Move(NamedTuple):
    paths: list[str]  # that differ between the two commits
    was_forced: bool  # over something that `setup` or `copy` made
    submodules: dict[str, tuple[str, str]]  # the old and the new commit of each that moved


def ours(git: Git) -> Git:
    """Have the reflog tell the pool's moves from a holder's, which may leave commits behind."""
    return git.but(GIT_REFLOG_ACTION="stovetop")


async def add(repo: Repository, git: Git, commit: str, keys: dict[str, bytes]) -> None:
    # Only the first step needs the lock, and the second takes the time.
    async with locked(repo.common):
        options = ("--quiet", "--no-checkout", "--detach")
        await repo.git("worktree", "add", *options, git.folder, commit)
    git_crypt.give(await index.git_folder(git), keys)
    await ours(git)("reset", "--hard", "--quiet")


async def move(git: Git, old: str, new: str) -> Move:
    """Check out `new` in a worktree that is known to have nobody's work in it."""
    options = ("-r", "-z", "--no-renames", "--ignore-submodules=none")
    fields = await git.paths("diff-tree", *options, old, new)
    paths, submodules = fields[1::2], {}
    for about, path in zip(fields[::2], paths, strict=True):
        before, after, was_at, is_at = about[1:].split()[:4]
        if after == index.GITLINK:
            submodules[path] = was_at, is_at
        elif before == index.GITLINK:  # Git would leave its files behind.
            with contextlib.suppress(FileNotFoundError):
                await in_thread(shutil.rmtree, os.path.join(git.folder, path))
    try:
        await detach_at(git, new)
    except GitError:
        await ours(git)("checkout", "--quiet", "--force", "--detach", new, "--")
        return Move(paths, True, submodules)
    return Move(paths, False, submodules)


async def changed_in_submodules(git: Git, move: Move) -> list[str]:
    """Return the paths that a move changed inside submodules, once those are checked out."""
    changed = []
    for path, commits in move.submodules.items():
        if index.is_repository(git, path):
            listing = ("--name-only", *commits)
            try:
                names = await git.within(path).paths("diff-tree", "-r", "-z", *listing)
            except GitError:  # It is new, or lacks the old commit.
                names = await git.within(path).paths("ls-files", "-z")
            changed += [f"{path}/{name}" for name in names]
    return changed


async def detach_at(git: Git, commit: str) -> None:
    await ours(git)("checkout", "--quiet", "--no-overwrite-ignore", "--detach", commit, "--")


async def update_submodules(git: Git, users: UsersCopy) -> list[str]:
    """Check out the submodules and return their commits. The user's config is not written to."""
    if not os.path.exists(os.path.join(git.folder, ".gitmodules")):
        return []
    listed, commits = await index.read(git), []
    for path, name in (await _wanted_submodules(git)).items():
        # A sparse checkout may have left it out.
        if path in listed.submodules and os.path.isdir(os.path.join(git.folder, path)):
            theirs = users.of_submodule(path, name)
            source = theirs.git_folders[0] if theirs.git_folders and "=" not in name else None
            await _check_out_submodule(git, path, name, source, listed.submodules[path])
            if index.is_repository(git, path):
                inner = await update_submodules(git.within(path), theirs)
                commits += [listed.submodules[path], *inner]
    return commits


async def _check_out_submodule(
    git: Git, path: str, name: str, source: str | None, commit: str
) -> None:
    """Check out one submodule, from the user's own copy if there is one."""
    # That needs no network, and has what they have not pushed.
    inner = git.within(path)
    if source and not index.is_repository(git, path):
        await git.maybe(
            *_FROM_FILES, "-c", f"submodule.{name}.url={source}", *_update_command(path)
        )
        url = await Git(source, git.env, source).maybe("config", "remote.origin.url")
        if url and index.is_repository(git, path):
            await inner("config", "remote.origin.url", url)
    has_commit = False
    if index.is_repository(git, path):
        is_filled = os.listdir(inner.folder) != [".git"]
        if is_filled and await inner.maybe("rev-parse", "HEAD") == commit:
            return
        if source:
            options = ("--no-tags", "--no-recurse-submodules")
            await inner.maybe(*_FROM_FILES, "fetch", *options, source, commit)
        has_commit = await inner.maybe("cat-file", "-t", commit) == "commit"
    await git(*_update_command(path, *["--no-fetch"] * has_commit))


async def _wanted_submodules(git: Git) -> dict[str, str]:
    """Return the names of the submodules to check out, by their paths."""
    listed = await git.maybe("config", "--file", ".gitmodules", "--null", "--list")
    listed += await git.maybe("config", "--null", "--get-regexp", r"^submodule\..*\.update$")
    settings = dict(item.partition("\n")[::2] for item in listed.split("\0"))
    return {
        path: key.removeprefix("submodule.").removesuffix(".path")
        for key, path in settings.items()
        if key.endswith(".path") and settings.get(key.removesuffix("path") + "update") != "none"
    }


def _update_command(path: str, *options: str) -> tuple[str, ...]:
    command = ("submodule", "--quiet", "update", "--checkout", "--force")
    return "-c", "submodule.active=.", *command, *options, "--", f":(literal){path}"
