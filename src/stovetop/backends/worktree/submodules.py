"""Checking out a worktree's submodules, without writing to the repository's configuration."""

import os

from . import index
from .git import Git
from .repository import UsersCopy

_FROM_FILES = ("-c", "protocol.file.allow=always")


async def update(git: Git, users: UsersCopy) -> list[str]:
    """Check out the submodules, recursively, and return their commits."""
    if not os.path.exists(os.path.join(git.folder, ".gitmodules")):
        return []
    listed, commits = await index.read(git), []
    for path, name in (await _wanted(git)).items():
        # A sparse checkout may have left it out.
        if path in listed.submodules and os.path.isdir(os.path.join(git.folder, path)):
            theirs = users.of_submodule(path, name)
            source = theirs.git_folders[0] if theirs.git_folders and "=" not in name else None
            await _check_out(git, path, name, source, listed.submodules[path])
            if index.is_repository(git, path):
                commits += [listed.submodules[path], *await update(git.within(path), theirs)]
    return commits


async def _check_out(git: Git, path: str, name: str, source: str | None, commit: str) -> None:
    """Check out one submodule, from the user's own copy if there is one.

    That needs no network, and has what they have not pushed.
    """
    inner = git.within(path)
    if source and not index.is_repository(git, path):
        await git.maybe(*_FROM_FILES, "-c", f"submodule.{name}.url={source}", *_update(path))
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
    await git(*_update(path, *["--no-fetch"] * has_commit))


async def _wanted(git: Git) -> dict[str, str]:
    """Return the names of the submodules to check out, by their paths."""
    listed = await git.maybe("config", "--file", ".gitmodules", "--null", "--list")
    listed += await git.maybe("config", "--null", "--get-regexp", r"^submodule\..*\.update$")
    settings = dict(item.partition("\n")[::2] for item in listed.split("\0"))
    return {
        path: key.removeprefix("submodule.").removesuffix(".path")
        for key, path in settings.items()
        if key.endswith(".path") and settings.get(key.removesuffix("path") + "update") != "none"
    }


def _update(path: str, *options: str) -> tuple[str, ...]:
    command = ("submodule", "--quiet", "update", "--checkout", "--force")
    return "-c", "submodule.active=.", *command, *options, "--", f":(literal){path}"
