"""Copying a workspace, where an overlay cannot serve. Unlike shutil, it skips sockets and pipes."""

from __future__ import annotations

import errno
import os


def copy_tree(source: str, to: str) -> None:
    """Copy files, links and folders, with their modes and times."""
    for entry in os.scandir(source):
        new = os.path.join(to, entry.name)
        if entry.is_symlink():
            os.symlink(os.readlink(entry), new)
            continue
        if entry.is_dir():
            os.mkdir(new)
            copy_tree(entry.path, new)
        elif entry.is_file():
            _copy_file(entry.path, new)
        else:
            continue
        was = entry.stat()
        os.chmod(new, was.st_mode & 0o777)
        os.utime(new, ns=(was.st_atime_ns, was.st_mtime_ns))


def _copy_file(source: str, to: str) -> None:
    try:
        with open(source, "rb") as old, open(to, "wb") as new:
            new.writelines(iter(lambda: old.read(1 << 20), b""))
    except OSError as error:
        fix = "; raise `disk` and `memory`" if error.errno == errno.ENOSPC else ""
        why = f"on this machine slots need a copy of it, and {os.path.basename(source)} failed"
        raise OSError(0, f"workspace: {why} ({error.strerror}){fix}") from None
