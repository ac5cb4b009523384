"""Checking out a worktree's submodules, without writing to the repository's configuration."""

import os

from . import index
from .git import Git


async def update(git: Git, users_own: str) -> list[str]:
    """Returns the commits that it checked out. `users_own` is the git folder to borrow from."""
    if not os.path.exists(os.path.join(git.folder, ".gitmodules")):
        return []
    listed, commits = await index.read(git), []
    for path, name in (await _wanted(git)).items():
        # A sparse checkout may have left it out.
        if path in listed.submodules and os.path.isdir(os.path.join(git.folder, path)):
            source = os.path.join(users_own, "modules", name)
            if not index.is_repository(git, path) and os.path.isdir(source) and "=" not in name:
                await _clone_users_own(git, path, name, source)
            await git("-c", "submodule.active=.", *_update(path))
            if index.is_repository(git, path):
                commits += [listed.submodules[path], *await update(git.within(path), source)]
    return commits


async def _wanted(git: Git) -> dict[str, str]:
    """Their names, by their paths."""
    listed = await git.maybe("config", "--file", ".gitmodules", "--null", "--list")
    settings = dict(item.partition("\n")[::2] for item in listed.split("\0"))
    return {
        path: key.removeprefix("submodule.").removesuffix(".path")
        for key, path in settings.items()
        if key.endswith(".path") and settings.get(key.removesuffix("path") + "update") != "none"
    }


async def _clone_users_own(git: Git, path: str, name: str, source: str) -> None:
    """That needs no network. If it lacks the commit, the submodule's own remote is tried next."""
    settings = (
        "submodule.active=.",
        "protocol.file.allow=always",
        f"submodule.{name}.url={source}",
    )
    await git.maybe(*(word for setting in settings for word in ("-c", setting)), *_update(path))
    url = await Git(source, git.env, source).maybe("config", "remote.origin.url")
    if url and index.is_repository(git, path):
        await git.within(path)("config", "remote.origin.url", url)


def _update(path: str) -> tuple[str, ...]:
    return "submodule", "--quiet", "update", "--checkout", "--force", "--", f":(literal){path}"
