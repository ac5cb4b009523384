"""Turning a call's input into a regular file, which a program can measure, seek in and map.

The guest makes the file, so that it counts against the slot's memory. One of the host's would be
the host's to pay for, for as long as the holder kept it open.
"""

from __future__ import annotations

import contextlib
import ctypes
import os
from collections.abc import Iterable
from typing import BinaryIO

# Not `os.memfd_create`, which Pythons that were built for an old glibc lack, such as conda's.
_memfd_create = getattr(ctypes.CDLL(None), "memfd_create", None)
_MFD_CLOEXEC = 1
_PIPE_SIZE = 65536


def store(pipe: int) -> None:
    """Read a pipe to its end, and put a file of its content at the same descriptor."""
    fd = file_of(iter(lambda: os.read(pipe, _PIPE_SIZE), b""))
    os.dup2(fd, pipe, os.get_inheritable(pipe))
    os.close(fd)


def file_of(pieces: Iterable[bytes]) -> int:
    """Return a descriptor at the start of a nameless file that holds the pieces."""
    try:
        with _nameless_file() as file:
            for piece in pieces:
                file.write(piece)
            file.seek(0)
            with contextlib.suppress(OSError):  # Read-only, as a shell's `<` gives, if it can be.
                return os.open(f"/proc/self/fd/{file.fileno()}", os.O_RDONLY)
            return os.dup(file.fileno())
    except OSError as error:
        raise OSError(error.errno, error.strerror, "stdin") from None


def _nameless_file() -> BinaryIO:
    if _memfd_create and (fd := _memfd_create(b"stdin", _MFD_CLOEXEC)) >= 0:
        return os.fdopen(fd, "wb")
    import tempfile

    return tempfile.TemporaryFile()
