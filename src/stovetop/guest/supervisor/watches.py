"""Changes in folders, from inotify. All watches share one instance, since a user has only 128."""

from __future__ import annotations

import contextlib
import ctypes
import errno
import itertools
import os
import struct
from typing import Any

from .. import frames
from . import entries
from .processes import Waiting

_CREATE, _MOVED_TO, _MOVED_FROM = 0x100, 0x80, 0x40
_KINDS = {
    0x2: "write",
    0x4: "chmod",
    _MOVED_FROM: "rename",
    _MOVED_TO: "create",
    _CREATE: "create",
    0x200: "remove",
}
_OVERFLOW, _GONE, _ONLY_FOLDER, _IS_FOLDER = 0x4000, 0x8000, 0x1000000, 0x40000000
_EVENT = struct.Struct("iIII")
_MAX_UNREAD = 20_000


class _Watch:
    def __init__(self, path: str, recursive: bool, with_entries: bool) -> None:
        self.path = path
        self.recursive = recursive
        self.with_entries = with_entries
        self.folders: dict[int, str] = {}  # relative to `path`, by the kernel's number
        self.unread: list[dict[str, object]] = []
        self.error: OSError | None = None  # why it has missed some change
        self.is_renaming_stage = False

    def note(self, name: str, kind: str) -> None:
        entry = None
        if self.with_entries and kind not in ("remove", "rename"):
            with contextlib.suppress(OSError):
                entry = entries.describe(os.path.join(self.path, name))
        if len(self.unread) < _MAX_UNREAD:
            self.unread.append({"name": name, "kind": kind, "entry": entry})
        else:
            self.overflow()

    def overflow(self) -> None:
        self.error = OSError(errno.ENOBUFS, "changes came faster than they were read", self.path)


class Watches:
    def __init__(self) -> None:
        self.fds: list[int] = []  # the instance, once there is one
        self._by_number: dict[int, _Watch] = {}
        self._numbers = itertools.count(1)
        self._libc: Any = None

    def watch(self, path: str, recursive: bool, with_entries: bool) -> int:
        if not self.fds:
            self._libc = ctypes.CDLL(None, use_errno=True)
            self.fds.append(_checked(self._libc.inotify_init1(os.O_NONBLOCK | os.O_CLOEXEC), path))
        number = next(self._numbers)
        watch = self._by_number[number] = _Watch(path, recursive, with_entries)
        try:
            self._add(watch, "", is_new=False)
        except BaseException:
            self.unwatch(number)
            raise
        return number

    def changes(self, number: int, wait: bool) -> Waiting[list[dict[str, object]]]:
        while not (watch := self._find(number)).unread:
            if watch.error:
                raise watch.error
            if not wait:
                break
            yield {}
        unread, watch.unread = watch.unread, []
        return unread

    def unwatch(self, number: int) -> None:
        watch = self._find(number)
        self._drop(watch, list(watch.folders))
        del self._by_number[number]

    def catch_up(self) -> None:
        with contextlib.suppress(BlockingIOError):
            for fd in self.fds:
                data, start = os.read(fd, 1 << 20), 0
                while start < len(data):
                    folder, mask, _, length = _EVENT.unpack_from(data, start)
                    start += _EVENT.size + length
                    name = os.fsdecode(data[start - length : start].rstrip(b"\0"))
                    for watch in self._by_number.values():
                        self._hear(watch, folder, mask, name)

    def _hear(self, watch: _Watch, folder: int, mask: int, name: str) -> None:
        if mask & _OVERFLOW:
            watch.overflow()
        if mask & _GONE:
            watch.folders.pop(folder, None)
        if folder not in watch.folders or not name:
            return
        name, event = os.path.join(watch.folders[folder], name), mask & ~_IS_FOLDER
        if _is_stage(os.path.join(watch.path, name), event):
            watch.is_renaming_stage = event == _MOVED_FROM
            return
        watch.note(name, _KINDS[event])
        if watch.is_renaming_stage and event == _MOVED_TO:
            watch.is_renaming_stage = False
            watch.note(name, "write")
        if not (watch.recursive and mask & _IS_FOLDER):
            return
        if event == _MOVED_FROM:
            moved = [n for n, each in watch.folders.items() if f"{each}/".startswith(f"{name}/")]
            self._drop(watch, moved)
        elif event in (_CREATE, _MOVED_TO):
            try:
                self._add_if_there(watch, name, is_new=event == _CREATE)
            except OSError as error:
                watch.error = error

    def _add(self, watch: _Watch, name: str, is_new: bool) -> None:
        """Watch a folder. What a new one has already was made before it could be watched."""
        path = os.path.join(watch.path, name) if name else watch.path
        mask = sum(_KINDS) | _ONLY_FOLDER
        number = _checked(self._libc.inotify_add_watch(self.fds[0], os.fsencode(path), mask), path)
        watch.folders[number] = name
        for entry in list(os.scandir(path)) if watch.recursive else ():
            below = os.path.join(name, entry.name)
            if is_new:
                watch.note(below, "create")
            if entry.is_dir(follow_symlinks=False):
                self._add_if_there(watch, below, is_new)

    def _add_if_there(self, watch: _Watch, name: str, is_new: bool) -> None:
        with contextlib.suppress(FileNotFoundError, NotADirectoryError, PermissionError):
            self._add(watch, name, is_new)

    def _drop(self, watch: _Watch, folders: list[int]) -> None:
        for folder in folders:
            del watch.folders[folder]
            if not any(folder in other.folders for other in self._by_number.values()):
                self._libc.inotify_rm_watch(self.fds[0], folder)

    def _find(self, number: int) -> _Watch:
        if number not in self._by_number:
            raise OSError(errno.ENOENT, "there is no such watch")
        return self._by_number[number]


def _is_stage(path: str, event: int) -> bool:
    """Return whether it is an upload in progress. Linux calls a file with no name #INODE."""
    name = os.path.basename(path)
    if name[:1] == "#" and name[1:].isdigit() and _KINDS[event] in ("write", "chmod"):
        return not os.path.lexists(path)
    return name.startswith(frames.STAGE_PREFIX)


def _checked(result: int, path: str) -> int:
    if result >= 0:
        return result
    code = ctypes.get_errno()
    if code in (errno.EMFILE, errno.ENOSPC):
        raise OSError(errno.EAGAIN, "the host is out of watches; raise sysctl fs.inotify", path)
    raise OSError(code, os.strerror(code), path)
