"""Files in and out of a slot, a chunk at a time. A relative path starts at the workspace.

A write that fails leaves the old file as it was. One of a single chunk is made in place, and undone
if it fails. A longer one is staged in a file that has no name, so nothing is left of it however
this process ends. Once it is whole, it is renamed over the old file. Where that would change more
than the content, as for a file with hard links, it is copied into the old file instead.
"""

from __future__ import annotations

import contextlib
import errno
import os
import stat
from typing import BinaryIO

from . import frames

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT)

# A file stays open from its first chunk to its last, so that replacing it cannot mix two versions.
_reading: list[BinaryIO] = []
_writing: list[_Stage] = []


def read(path: bytes, offset: int) -> bytes:
    if offset == 0:
        close()
        _reading.append(open(path, "rb", opener=_open_regular))  # noqa: SIM115
    chunk = _reading[0].read(frames.CHUNK)
    if len(chunk) < frames.CHUNK:
        close()
    return chunk


def write(path: bytes, offset: int, data: bytes, is_last: bool) -> None:
    if offset == 0:
        close()
        if is_last and _write_in_place(path, data):
            return
        _writing.append(_Stage(path))
    try:
        _writing[0].add(data)
        if is_last:
            _writing[0].commit()
            close()
    except OSError:
        close()
        raise


def close() -> None:
    """Give up the transfer that is in progress, if any."""
    while _reading:
        _reading.pop().close()
    while _writing:
        os.close(_writing.pop().fd)


def _write_in_place(path: bytes, data: bytes) -> bool:
    """Write all of a file. Return False, having changed nothing, if it must be staged."""
    try:
        fd, is_new = _open_regular(path, os.O_RDWR), False
    except FileNotFoundError:
        _make_folders(path)
        fd, is_new = _open_regular(path, os.O_RDWR | os.O_CREAT), True
    except OSError as error:
        # It may be write-only, or too large for an overlay to copy up from its lower layer.
        if error.errno in (errno.EACCES, *_NO_ROOM):
            return False
        raise
    try:
        size = os.fstat(fd).st_size
        old = os.pread(fd, min(size, len(data)), 0)
        try:
            _write_at(fd, data, 0)
            os.ftruncate(fd, len(data))
        except OSError:
            with contextlib.suppress(OSError):
                os.ftruncate(fd, size)
                _write_at(fd, old, 0)  # If this fails too, it is past what was changed.
                if is_new:
                    os.unlink(os.path.realpath(path))
            raise
    finally:
        os.close(fd)
    return True


class _Stage:
    """The new content of a file, until it is whole."""

    def __init__(self, path: bytes) -> None:
        self._path = path
        self._size = 0
        self._is_torn = False  # whether `fd` lacks some of what was added
        self._old = _writable_file(path)
        folder = os.path.dirname(os.path.realpath(path))
        while not os.path.exists(folder):
            folder = os.path.dirname(folder)
        try:
            self.fd = _create_unnamed(folder, self._mode())
        except OSError:
            if not self._old:
                raise
            self.fd = _create_unnamed(os.environb.get(b"TMPDIR") or b"/tmp", 0o600)

    def add(self, data: bytes) -> None:
        try:
            _write_at(self.fd, data, self._size)
        except OSError as error:
            if error.errno in _NO_ROOM and self._old and self._old.st_size:
                raise OSError(error.errno, f"{error.strerror}{frames.BOTH_MUST_FIT}") from None
            raise
        self._size += len(data)

    def commit(self) -> None:
        _make_folders(self._path)
        old = self._old = _writable_file(self._path)
        # A write clears the set-id bits or keeps them, by rules that are best left to the kernel.
        if old and (old.st_nlink != 1 or old.st_mode & (stat.S_ISUID | stat.S_ISGID)):
            self._copy_in_place()
            return
        if old:
            os.fsync(self.fd)  # NFS may report a full disk no sooner.
        try:
            self._rename(os.path.realpath(self._path))
        except OSError:
            # It is a mount or another user's, or its folder is closed to us.
            if not old or self._is_torn:
                raise
            self._copy_in_place()

    def _rename(self, target: bytes) -> None:
        name = _temporary_name(os.path.dirname(target))
        try:
            if not _link(self.fd, name):
                self._move_to(_create(name, self._mode()))
            if self._old:
                _copy_attributes(target, self._old, self.fd)
            os.rename(name, target)
        except OSError:
            with contextlib.suppress(OSError):
                os.unlink(name)
            raise

    def _move_to(self, fd: int) -> None:
        unnamed, self.fd, self._is_torn = self.fd, fd, True
        try:
            _move(unnamed, fd, 0)
        finally:
            os.close(unnamed)
        self._is_torn = False

    def _copy_in_place(self) -> None:
        """Get all the room that the content needs before any of the old is overwritten."""
        fd = _open_regular(self._path, os.O_WRONLY)
        try:
            old = os.fstat(fd)
            try:
                if old.st_blocks * 512 < old.st_size:
                    _fill_holes(fd, min(old.st_size, self._size))
                _move(self.fd, fd, old.st_size)
            except OSError:
                os.ftruncate(fd, old.st_size)
                raise
            _move(self.fd, fd, 0)
            os.ftruncate(fd, self._size)
        finally:
            os.close(fd)

    def _mode(self) -> int:
        return self._old.st_mode & 0o777 if self._old else 0o666


def _writable_file(path: bytes) -> os.stat_result | None:
    """Raise what opening `path` to write would. To open it would have an overlay copy it up."""
    try:
        found = os.stat(path)
    except FileNotFoundError:
        return None
    _check_regular(found.st_mode)
    if not os.access(path, os.W_OK):
        os.close(_open_regular(path, os.O_WRONLY))
    return found


def _make_folders(path: bytes) -> None:
    folder = os.path.dirname(path)
    if folder and not os.path.exists(folder):
        os.makedirs(folder, exist_ok=True)


def _temporary_name(folder: bytes) -> bytes:
    return os.path.join(folder, frames.encode(frames.STAGE_PREFIX + os.urandom(8).hex()))


def _create(path: bytes, mode: int) -> int:
    return os.open(path, os.O_RDWR | os.O_CREAT | os.O_EXCL, mode)


def _create_unnamed(folder: bytes, mode: int) -> int:
    # Only Linux has O_TMPFILE, and not on NFS, nor on an overlay before 6.10.
    with contextlib.suppress(AttributeError, OSError):
        return os.open(folder, os.O_RDWR | os.O_TMPFILE, mode)
    fd = _create(name := _temporary_name(folder), mode)
    os.unlink(name)
    return fd


def _link(fd: int, name: bytes) -> bool:
    """Give a name to an open file. That works only for one made with O_TMPFILE."""
    try:
        # Without a `src_dir_fd`, Python calls link, which does not follow the symlink.
        os.link(f"/proc/self/fd/{fd}", name, src_dir_fd=fd)
    except OSError:
        return False
    return True


def _copy_attributes(path: bytes, old: os.stat_result, fd: int) -> None:
    """Give `fd` the owner, mode and extended attributes, ACLs among them, of the file at `path`."""
    new = os.fstat(fd)
    if (new.st_uid, new.st_gid) != (old.st_uid, old.st_gid):
        os.fchown(fd, old.st_uid, old.st_gid)
    wanted, present = _attributes(path), _attributes(fd)
    for name in present.keys() - wanted.keys():
        os.removexattr(fd, name)
    for name, value in wanted.items() - present.items():
        os.setxattr(fd, name, value)
    os.fchmod(fd, stat.S_IMODE(old.st_mode))


def _attributes(file: bytes | int) -> dict[str, bytes]:
    try:
        names = os.listxattr(file)
    except (AttributeError, OSError):
        return {}
    # Any write drops a file's capabilities.
    return {name: os.getxattr(file, name) for name in names if name != "security.capability"}


def _fill_holes(fd: int, size: int) -> None:
    try:
        os.posix_fallocate(fd, 0, size)
    except (AttributeError, OSError) as error:  # macOS and some file systems cannot.
        if getattr(error, "errno", 0) in _NO_ROOM:
            raise


def _move(source: int, to: int, start: int) -> None:
    """Move the bytes of `source` from `start` on, last first, so that few are on the disk twice."""
    end = os.fstat(source).st_size
    while end > start:
        begin = max(start, end - frames.CHUNK)
        data = os.pread(source, end - begin, begin)
        os.ftruncate(source, end := begin)
        _write_at(to, data, begin)


def _write_at(fd: int, data: bytes, offset: int) -> None:
    written = 0
    while written < len(data):
        written += os.pwrite(fd, data[written:], offset + written)


def _open_regular(path: str | bytes, flags: int) -> int:
    fd = os.open(path, flags | os.O_NONBLOCK, 0o666)
    try:
        _check_regular(os.fstat(fd).st_mode)
    except OSError:
        os.close(fd)
        raise
    return fd


def _check_regular(mode: int) -> None:
    # A named pipe would block for ever, and a device such as /dev/zero never ends.
    if stat.S_ISDIR(mode):
        raise OSError(errno.EISDIR, "Is a directory")
    if not stat.S_ISREG(mode):
        raise OSError(errno.EINVAL, "Not a regular file")
