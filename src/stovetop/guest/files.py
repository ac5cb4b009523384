"""Files in and out of a slot, a chunk at a time. Relative paths start at the workspace."""

from __future__ import annotations

import errno
import os
import stat
from typing import BinaryIO

from .frames import CHUNK

# A file stays open from its first chunk to its last, so that replacing it cannot mix two versions.
_reading: list[BinaryIO] = []


def read(path: bytes, offset: int) -> bytes:
    if offset == 0:
        _finish_reading()
        _reading.append(open(path, "rb", opener=_open_regular))  # noqa: SIM115
    chunk = _reading[0].read(CHUNK)
    if len(chunk) < CHUNK:
        _finish_reading()
    return chunk


def write(path: bytes, offset: int, data: bytes) -> None:
    folder = os.path.dirname(path)
    if folder and not os.path.exists(folder):
        os.makedirs(folder, exist_ok=True)
    with open(path, "r+b" if offset else "wb", opener=_open_regular) as file:
        file.seek(offset)
        file.write(data)


def _finish_reading() -> None:
    while _reading:
        _reading.pop().close()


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
