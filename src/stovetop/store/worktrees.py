"""What is stored of each worktree, so that any process can take it up when its own has gone.

    STATE/worktrees/NAME/          the worktree
    STATE/slots/NAME/record.json   a Record
    STATE/slots/NAME/config        the path of the stovetop.toml that it comes from, if any

Whoever looks after a slot holds a lock on its folder under `slots`. Nobody does for one that is
held, or for a lease that has outlived its daemon.
"""

import contextlib
import fcntl
import json
import os
from collections.abc import Iterator
from typing import Any

import msgspec

from ..config.search import CONFIG_NOTE, SLOTS, WORKTREES
from .holders import Holder, Terms

FORMAT = 1
RECORD, NEW_RECORD = "record.json", "record.json.new"
TASK_BRANCHES = "stovetop/"  # how the name of each begins


class Record(msgspec.Struct, kw_only=True):
    format: int = FORMAT
    pool: str | None  # None for a program's own Pool
    repo: str  # its common git folder
    env: dict[str, str]
    max_output: int
    servers: dict[str, dict[str, Any]]
    disposable: bool = True  # whether all that is in the worktree is known to be the pool's own
    commits: list[str] = []  # that the pool checked out: the worktree's, then its submodules'
    branch: str | None = None
    holder: Holder | None = None
    held: str | None = None  # what is unsaved

    @property
    def lasting(self) -> Terms | None:
        return None if self.held or not self.holder else self.holder.terms


class SlotFolder:
    def __init__(self, state: str, name: str) -> None:
        self.state = os.path.realpath(state)
        self.name = name
        self.path = os.path.join(self.state, SLOTS, name)
        self.tree = os.path.join(self.state, WORKTREES, name)
        self._lock: int | None = None

    def file(self, name: str) -> str:
        return os.path.join(self.path, name)

    def create(self, record: Record, config: str | None) -> None:
        for folder in (os.path.dirname(self.tree), os.path.dirname(self.path)):
            os.makedirs(folder, mode=0o700, exist_ok=True)
        os.mkdir(self.path, 0o700)
        self.lock()
        if config:
            with open(self.file(CONFIG_NOTE), "wb") as note:
                note.write(os.fsencode(config))
        self.write(record)

    def lock(self) -> bool:
        """Take the lock, or return False. Raise FileNotFoundError if the slot is gone."""
        if self._lock is None:
            fd = os.open(self.path, os.O_RDONLY)
            try:
                fcntl.flock(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
                os.stat(self.path)  # The last to have the lock may have removed it.
            except OSError as error:
                os.close(fd)
                if isinstance(error, BlockingIOError):
                    return False
                raise
            _locks[fd] = self.path
            self._lock = fd
        return True

    def unlock(self) -> None:
        if self._lock is not None:
            _locks.pop(self._lock, None)
            os.close(self._lock)
            self._lock = None

    def read(self) -> Record | None:
        """Return the record, or None if it is gone, damaged or too new. Leave such a slot alone."""
        with contextlib.suppress(OSError, ValueError), open(self.file(RECORD), "rb") as file:
            record = msgspec.convert(json.load(file), Record)
            return record if record.format <= FORMAT else None
        return None

    def write(self, record: Record) -> None:
        # Python's own JSON, because a path or a variable need not be UTF-8.
        with open(new := self.file(NEW_RECORD), "w") as file:
            file.write(json.dumps(msgspec.to_builtins(record)))
        os.rename(new, self.file(RECORD))

    def sync(self) -> None:
        """Have the record outlast a loss of power. This blocks."""
        for path in (self.file(RECORD), self.path):
            fd = os.open(path, os.O_RDONLY)
            try:
                os.fsync(fd)
            finally:
                os.close(fd)


def scan(state: str, but_ours: bool = False) -> Iterator[tuple[SlotFolder, Record]]:
    """Yield each slot with its record. `but_ours` skips those that this process looks after."""
    for folder in folders(state, but_ours):
        if record := folder.read():
            yield folder, record


def folders(state: str, but_ours: bool) -> list[SlotFolder]:
    slots = os.path.join(os.path.realpath(state), SLOTS)
    try:
        names = sorted(os.listdir(slots))
    except OSError:
        return []
    ours = set(_locks.copy().values() if but_ours else ())
    return [SlotFolder(state, name) for name in names if os.path.join(slots, name) not in ours]


def _drop_locks() -> None:
    """Drop the locks in a fork of the host program, which must not keep its parent's slots."""
    null = os.open(os.devnull, os.O_RDONLY)
    while _locks:
        os.dup2(null, _locks.popitem()[0], inheritable=False)
    os.close(null)


_locks: dict[int, str] = {}  # each slot's folder, by the descriptor
os.register_at_fork(after_in_child=_drop_locks)
