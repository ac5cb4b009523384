"""Files in and out of a slot, through a shell. Relative paths start at the workspace."""

import errno
import os
import posixpath
import re

from ...errors import FileError
from ...guest import frames
from ..executor import TRANSFER_KILLED, file_error
from ..upload import Piece
from . import ROOT, scripts
from .process_stream import StreamRequest

_IN_MESSAGES = (
    errno.EISDIR,
    errno.ENOENT,
    errno.EROFS,
    errno.EACCES,
    errno.ENOTDIR,
    errno.ENAMETOOLONG,
    errno.ELOOP,
    errno.EPERM,
    errno.EDQUOT,
    errno.ETXTBSY,
)
_NO_FORK = re.compile(r"cannot fork|can't fork|fork: ")
_BY_NAME = {name.encode(): code for code, name in errno.errorcode.items()}


def reading(path: str) -> bytes:
    return b"_st_enter; _st_read " + scripts.path_word(path)


def writing(path: str, piece: Piece) -> bytes:
    """Return the job that writes a file of one piece."""
    write = b"_st_overwrite %s %d" % (scripts.path_word(path), piece.end)
    return _with_content(piece, b"%s; %s" % (_preparing(path), write))


def finding_stage(path: str) -> bytes:
    return b"_st_enter; _st_find_stage %s %s" % (scripts.path_word(path), scripts.quote(ROOT))


class Stage:
    """The jobs that write a file of several pieces."""

    def __init__(self, path: str, found: StreamRequest) -> None:
        """`found` is the answer to `finding_stage`."""
        folder = found.output[0].kept.replace(b"\0", b"").decode("utf-8", "surrogateescape")
        self._name = scripts.quote(f"{folder}/{frames.STAGE_PREFIX}{os.urandom(8).hex()}")
        self._path = path
        self.replaces = [b"replaces"] in found.records
        self.removing = b'"$_st_rm" -f %s </dev/null' % self._name

    def adding(self, piece: Piece) -> bytes:
        name, file = self._name, scripts.path_word(self._path)
        job = (
            b"_st_add_to_stage " + name if piece.offset else b"_st_begin_stage %s %s" % (name, file)
        )
        if piece.is_last:
            commit = b"_st_commit %s %s %d" % (name, file, piece.end)
            job = b"%s || exit; %s; %s" % (job, _preparing(self._path), commit)
        return _with_content(piece, job)


def _with_content(piece: Piece, job: bytes) -> bytes:
    return b"_st_enter; _st_content() { %s; }; %s" % (scripts.printing(piece.data), job)


def _preparing(path: str) -> bytes:
    file, folder = scripts.path_word(path), scripts.path_word(posixpath.dirname(path))
    return b"_st_prepare %s %s" % (file, folder)


def refusal(request: StreamRequest) -> tuple[int, bytes] | None:
    """Return the errno, and what it is about, if a job found that it could not go on."""
    for kind, *words in request.records:
        if kind == b"fail" and words:
            return _BY_NAME.get(words[0], errno.EIO), b"".join(words[1:])
    return None


def check(
    request: StreamRequest, path: str, disk: int, otherwise: int, replaces: bool = False
) -> None:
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
    elif _NO_FORK.search(said):
        otherwise = errno.EAGAIN
    code, _ = refusal(request) or (next(named, otherwise), b"")
    text = "Not a regular file" if code == errno.EINVAL else os.strerror(code)
    if code == errno.ENOSPC and replaces:
        text += frames.BOTH_MUST_FIT
    raise file_error(code, text, path, disk)
