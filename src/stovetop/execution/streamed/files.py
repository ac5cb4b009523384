"""Files in and out of a slot, through a shell. Relative paths start at the workspace."""

import errno
import os
import posixpath

from ...errors import FileError
from ..executor import TRANSFER_KILLED, file_error
from . import scripts
from .process_stream import StreamRequest

_IN_MESSAGES = (
    errno.EISDIR,
    errno.ENOENT,
    errno.EROFS,
    errno.EACCES,
    errno.ENOTDIR,
    errno.ENAMETOOLONG,
    errno.ELOOP,
)
_BY_NAME = {name.encode(): code for code, name in errno.errorcode.items()}


def reading(path: str) -> bytes:
    return b"_st_enter; _st_read " + scripts.path_word(path)


def writing(path: str, data: bytes, is_first: bool) -> bytes:
    file, folder = scripts.path_word(path), scripts.path_word(posixpath.dirname(path))
    start = b"_st_create %s %s" % (file, folder) if is_first else b"_st_regular %s -w" % file
    return b"_st_enter; %s; { %s; } >>%s" % (start, scripts.printing(data), file)


def refusal(request: StreamRequest) -> tuple[int, bytes] | None:
    """Return the errno, and what it is about, if a job found that it could not go on."""
    for kind, *words in request.records:
        if kind == b"fail" and words:
            return _BY_NAME.get(words[0], errno.EIO), b"".join(words[1:])
    return None


def check(request: StreamRequest, path: str, disk: int, otherwise: int) -> None:
    """Raise if the transfer failed. A shell gives no errno, so that is read from its message."""
    status = request.status
    if status == b"0":
        return
    if not status.isdigit() or int(status) > 128:
        raise FileError(errno.EIO, TRANSFER_KILLED, path)
    said = request.output[1].text().lower()
    named = (code for code in _IN_MESSAGES if os.strerror(code).lower() in said)
    if "directory nonexistent" in said:  # dash has words of its own.
        otherwise = errno.ENOENT
    code, _ = refusal(request) or (next(named, otherwise), b"")
    text = "Not a regular file" if code == errno.EINVAL else os.strerror(code)
    raise file_error(code, text, path, disk)
