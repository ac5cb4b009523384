"""Files in and out of a slot, a chunk at a time. Relative paths start at the workspace."""

from __future__ import annotations

import errno
import os
import stat

from .frames import CHUNK


def read(path: bytes, offset: int) -> bytes:
    with open(path, "rb", opener=_open_regular) as file:
        file.seek(offset)
        return file.read(CHUNK)


def write(path: bytes, offset: int, data: bytes) -> None:
    folder = os.path.dirname(path)
    if folder and not os.path.exists(folder):
        os.makedirs(folder, exist_ok=True)
    with open(path, "r+b" if offset else "wb", opener=_open_regular) as file:
        file.seek(offset)
        file.write(data)


def _open_regular(path: str, flags: int) -> int:
    # A named pipe would block for ever, and a device such as /dev/zero never ends.
    fd = os.open(path, flags | os.O_NONBLOCK, 0o666)
    mode = os.fstat(fd).st_mode
    if stat.S_ISREG(mode):
        return fd
    os.close(fd)
    if stat.S_ISDIR(mode):
        raise OSError(errno.EISDIR, "Is a directory")
    raise OSError(errno.EINVAL, "Not a regular file")
