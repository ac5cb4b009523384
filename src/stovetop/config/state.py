"""Where stovetop keeps its state."""

import os

from ..errors import DaemonError
from .search import identity

SOCKET = "daemon.sock"
PID = "daemon.pid"  # The daemon holds a lock on it for as long as it lives.
LOG = "daemon.log"
DATABASE = "state.db"
TRAFFIC = "traffic.db"
TASKS = "tasks.db"
TOKEN = "token"
TOKENS = "tokens"
CONTAINERS = "containers"

_MAX_ADDRESS = 103  # of a Unix socket, on Linux and macOS alike


def state_folders() -> list[str]:
    """Return every folder that may hold this user's state, of any configuration."""
    chosen = os.environ.get("STOVETOP_STATE_DIR")
    return [os.path.abspath(path) for path in (chosen, _base()) if path]


def state_folder(config: str | None) -> str:
    """Return the folder for one configuration file. Stored state depends on this name."""
    if chosen := os.environ.get("STOVETOP_STATE_DIR"):
        return os.path.abspath(chosen)
    if config is None:
        return os.path.join(_base(), "default")
    path = os.fsencode(identity(config))
    label = os.path.basename(os.path.dirname(path))[:24].decode("ascii", "ignore")
    # A remainder serves as the hash, since hashlib takes longer to import than a claim does.
    return os.path.join(_base(), f"{label}-{int.from_bytes(path) % (2**64 - 59):016x}")


def prepare(folder: str) -> None:
    """Make the folder, or check that no other user can put files in it."""
    fix = "set STOVETOP_STATE_DIR to a folder of your own"
    try:
        os.makedirs(folder, mode=0o700, exist_ok=True)
        found = os.stat(folder)
    except OSError as error:
        raise DaemonError(f"{folder} cannot be made: {error.strerror}; {fix}") from None
    if found.st_uid not in (0, os.geteuid()) or found.st_mode & 0o002:
        raise DaemonError(f"other users can write to the state folder {folder}; {fix}")


def is_locked(folder: str) -> bool:
    """Return whether another process is this folder's daemon, even one starting or stopping."""
    try:
        fd = os.open(os.path.join(folder, PID), os.O_RDWR)
    except (FileNotFoundError, NotADirectoryError):
        return False
    try:
        os.lockf(fd, os.F_TEST, 0)
    except (BlockingIOError, PermissionError):
        return True
    finally:
        os.close(fd)
    return False


def locked_folders() -> list[str]:
    """Return those of this user's default state folders that have a daemon."""
    names = sorted(os.listdir(_base())) if os.path.isdir(_base()) else []
    return list(filter(is_locked, (os.path.join(_base(), name) for name in names)))


def pid_in(folder: str) -> int | None:
    try:
        with open(os.path.join(folder, PID), "rb") as file:
            return int(file.read(32))
    except (OSError, ValueError):
        return None


def has_our_socket(folder: str) -> bool:
    try:
        return os.stat(os.path.join(folder, SOCKET)).st_uid == os.geteuid()
    except OSError:
        return False


class SocketAddress:
    """Within `with`, an address for the Unix socket at `path`, however long that is."""

    def __init__(self, path: str) -> None:
        self._path = path
        self._folder: int | None = None

    def __enter__(self) -> str:
        if len(os.fsencode(self._path)) <= _MAX_ADDRESS or not os.path.isdir("/proc/self/fd"):
            return self._path
        folder, name = os.path.split(self._path)
        self._folder = os.open(folder, os.O_RDONLY)
        return f"/proc/self/fd/{self._folder}/{name}"

    def __exit__(self, *exc_info: object) -> None:
        if self._folder is not None:
            os.close(self._folder)


def _base() -> str:
    base = os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state")
    return os.path.abspath(os.path.join(base, "stovetop"))
