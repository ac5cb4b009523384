"""The state folder, as its one daemon holds it: the lock, the socket and generated secrets."""

import contextlib
import os
import secrets
import socket
import stat
from collections.abc import Iterator

from ..config import state
from ..errors import DaemonError
from ..store.database import unwritable

PREFIX = "e2b_"  # of a generated token. Some versions of E2B's SDKs refuse a key without it.


class Folder:
    def __init__(self, path: str) -> None:
        """Take the lock. Only the end of the process gives it up, so `down` can wait for that."""
        self.path = path
        state.prepare(path)
        with self._writing(state.PID) as name:
            self._lock = os.open(name, os.O_CREAT | os.O_RDWR, 0o600)
            try:
                os.lockf(self._lock, os.F_TLOCK, 0)
            except (BlockingIOError, PermissionError):
                os.close(self._lock)
                pid = state.pid_in(path) or "unknown"
                raise DaemonError(
                    f"a daemon (pid {pid}) is already running with the state folder {path}; stop "
                    "it with `stovetop down`, or set STOVETOP_STATE_DIR to another folder"
                ) from None
            os.ftruncate(self._lock, os.pwrite(self._lock, b"%d\n" % os.getpid(), 0))

    def file(self, name: str) -> str:
        return os.path.join(self.path, name)

    def is_ours(self) -> bool:
        """Return False once the folder is removed, after which another daemon could take it."""
        try:
            return os.path.samestat(os.fstat(self._lock), os.stat(self.file(state.PID)))
        except OSError as error:
            return not isinstance(error, FileNotFoundError)

    def bind(self) -> socket.socket:
        """Bind the socket, and close it to other users. Nobody can connect until it listens."""
        with self._writing(state.SOCKET) as name, contextlib.ExitStack() as undo:
            with contextlib.suppress(FileNotFoundError):
                if stat.S_ISSOCK(os.lstat(name).st_mode):
                    os.unlink(name)  # A killed daemon left it.
            sock = undo.enter_context(socket.socket(socket.AF_UNIX))
            with state.SocketAddress(name) as address:
                sock.bind(address)
            os.chmod(name, 0o600)
            undo.pop_all()
        return sock

    def secret(self, name: str) -> str:
        """Return the path of a file that holds a secret, which is generated the first time."""
        with self._writing(name) as path:
            if not os.path.exists(path):
                os.makedirs(os.path.dirname(path), mode=0o700, exist_ok=True)
                with open(f"{path}.new", "w", opener=_for_owner) as new:
                    new.write(f"{PREFIX}{secrets.token_hex(24)}\n")
                    new.flush()
                    os.fsync(new.fileno())
                os.rename(new.name, path)
        return path

    def leave(self) -> None:
        if self.is_ours():
            with contextlib.suppress(OSError):
                os.ftruncate(self._lock, 0)  # Another process may get this pid.
                os.unlink(self.file(state.SOCKET))

    @contextlib.contextmanager
    def _writing(self, name: str) -> Iterator[str]:
        try:
            yield self.file(name)
        except OSError as error:
            raise unwritable(self.file(name), error.strerror or str(error)) from None


def _for_owner(path: str, flags: int) -> int:
    return os.open(path, flags, 0o600)
