"""git-crypt's keys, which it looks for in each worktree's own git folder."""

from pathlib import Path

from .repository import Repository

_KEYS = "git-crypt/keys"


def users_keys(repo: Repository) -> dict[str, bytes]:
    """Return the keys that the user's checkout is unlocked with, by their names."""
    for folder in repo.copies.git_folders:
        if keys := {key.name: key.read_bytes() for key in Path(folder, _KEYS).glob("*")}:
            return keys
    return {}


def give(admin: str, keys: dict[str, bytes]) -> None:
    """Copy keys for a worktree. Through a link, its `git-crypt lock` would delete the user's."""
    for name, key in keys.items():
        (path := Path(admin, _KEYS, name)).parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        path.touch(mode=0o600)
        path.write_bytes(key)
