"""Makes an overlay's folder movable, by rebuilding it in the upper layer.

An overlay renames a folder of a lower layer only with `redirect_dir`, which takes the host's root.
It does rename files, so they are moved to a new folder, which then takes the name of the old one.
"""

from __future__ import annotations

import _thread
import contextlib
import os
import stat
from collections.abc import Callable, Iterator

from .. import linux

_locks: dict[int, _thread.LockType] = {}  # by device number, which the kernel uses again


def lift(parent: int, name: bytes, device: int, check_wanted: Callable[[], None]) -> None:
    """Rebuild a folder, unless it is movable already. If this fails, its content is as before."""
    lock = _locks.setdefault(device, _thread.allocate_lock())
    while not lock.acquire(timeout=0.05):
        check_wanted()
    try:
        if os.fstat(parent).st_dev == device:
            _lift(parent, name)
    finally:
        lock.release()


def _lift(parent: int, name: bytes) -> None:
    # This refuses a mount point. From our namespace, removing one would uncover what it hides.
    with _opened(parent, name, os.O_PATH) as entry:
        was = os.fstat(entry)
        times = was.st_atime_ns, was.st_mtime_ns
        os.utime(name, ns=times, dir_fd=parent, follow_symlinks=False)  # Any change copies it up.
        # An overlay counts no links for a folder that it merges from several layers.
        if not stat.S_ISDIR(was.st_mode) or os.fstat(entry).st_nlink != 1:
            return
    with _opened(parent, name, os.O_DIRECTORY) as old:
        os.fchmod(old, 0o700)
        try:
            names = [os.fsencode(each) for each in os.listdir(old)]
            for each in names:
                _lift(old, each)
            _replace(parent, name, old, names, was)
        finally:
            with contextlib.suppress(OSError):  # If all went well, it is gone.
                _restore(old, was)


def _replace(parent: int, name: bytes, old: int, names: list[bytes], was: os.stat_result) -> None:
    spare = b".stovetop-" + os.urandom(8).hex().encode()
    os.mkdir(spare, 0o700, dir_fd=parent)
    with _opened(parent, spare, os.O_DIRECTORY) as new:
        if os.listdir(new):  # The holder has put another in its place, perhaps with a mount point.
            return
        moved = []
        try:
            for each in names:
                _move(old, new, each)
                moved.append(each)
            _restore(new, was)
            os.rename(spare, name, src_dir_fd=parent, dst_dir_fd=parent)
        except OSError:
            os.fchmod(new, 0o700)
            for each in moved:
                _move(new, old, each)
            os.rmdir(spare, dir_fd=parent)
            raise


def _move(source: int, target: int, name: bytes) -> None:
    try:
        os.rename(name, name, src_dir_fd=source, dst_dir_fd=target)
    except PermissionError:  # A folder must be writable for its ".." to change.
        with _opened(source, name, os.O_DIRECTORY) as folder:
            was = os.fstat(folder)
            os.fchmod(folder, 0o700)
            try:
                os.rename(name, name, src_dir_fd=source, dst_dir_fd=target)
            finally:
                _restore(folder, was)


def _restore(folder: int, was: os.stat_result) -> None:
    os.fchmod(folder, stat.S_IMODE(was.st_mode))
    os.utime(folder, ns=(was.st_atime_ns, was.st_mtime_ns))


@contextlib.contextmanager
def _opened(parent: int, name: bytes, flags: int) -> Iterator[int]:
    resolve = linux.RESOLVE_BENEATH | linux.RESOLVE_NO_XDEV
    fd = linux.open_resolving(parent, name, flags | os.O_NOFOLLOW, resolve)
    try:
        yield fd
    finally:
        os.close(fd)
