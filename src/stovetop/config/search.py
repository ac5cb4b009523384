"""Finding `stovetop.toml`. Every command starts here, so it imports next to nothing."""

import os

from ..errors import ConfigError

NAME = "stovetop.toml"


def find(given: str | os.PathLike[str] | None = None) -> str | None:
    """The absolute path of the file that is in force, if there is one."""
    if given := given or os.environ.get("STOVETOP_CONFIG"):
        return os.fspath(given) if os.path.isabs(given) else os.path.join(os.getcwd(), given)
    folder, below = os.getcwd(), None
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


def identity(path: str) -> str:
    """One name for a file, however it was reached. The file itself may be a link that moves."""
    folder, name = os.path.split(path)
    return os.path.join(os.path.realpath(folder), name)
