"""Finding `stovetop.toml`. Every command starts here, so it imports next to nothing."""

import os

from ..errors import ConfigError

NAME = "stovetop.toml"
WORKTREES, SLOTS, CONFIG_NOTE = "worktrees", "slots", "config"  # in a state folder


def find(given: str | os.PathLike[str] | None = None) -> str | None:
    """Return the absolute path of the file that is in force, if there is one."""
    if given := given or os.environ.get("STOVETOP_CONFIG"):
        return os.fspath(given) if os.path.isabs(given) else os.path.join(os.getcwd(), given)
    folder, below = os.getcwd(), None
    # A worktree has a copy of the file, which would lead to another state folder and daemon.
    if (slot := worktree_at(folder)) and (origin := origin_of(*slot)):
        return origin
    while folder != below:
        if os.path.isfile(path := os.path.join(folder, NAME)):
            # Anyone can put a file in /tmp, and its `python` would run with our rights.
            if (owner := os.lstat(path).st_uid) not in (0, os.geteuid()):
                raise ConfigError(
                    f"{path} belongs to another user (id {owner}); to trust it, use --config"
                )
            return path
        folder, below = os.path.dirname(folder), folder
    return None


def worktree_at(path: str) -> tuple[str, str] | None:
    """Return the state folder and the name of the worktree that `path` is in, or was in."""
    above, marker = os.path.realpath(path), f"/{WORKTREES}/"
    while marker in above:
        above, _, rest = above.rpartition(marker)
        try:
            if os.stat(os.path.join(above, SLOTS)).st_uid == os.geteuid():
                return above, rest.partition("/")[0]
        except OSError:
            continue
    return None


def origin_of(state: str, name: str) -> str | None:
    """Return the configuration that a worktree came from."""
    try:
        with open(os.path.join(state, SLOTS, name, CONFIG_NOTE), "rb") as note:
            return os.fsdecode(note.read())
    except OSError:
        return None


def identity(path: str) -> str:
    """Return one name for a file, however it was reached. The file may be a link that moves."""
    folder, name = os.path.split(path)
    return os.path.join(os.path.realpath(folder), name)
