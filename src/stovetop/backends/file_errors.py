"""What a holder is told when a file in a slot cannot be read or written.

`disk` is the room for the slot's files, if that is limited.
"""

import errno

from ..config.units import show_bytes
from ..errors import FileError, MissingFileError

KILLED = "The process that was handling the file was killed"
_MIN_READ_LIMIT = 1 << 30


def file_error(code: int, text: str, path: str, disk: int | None) -> FileError:
    if code == errno.ENOSPC and disk:
        text += f" (the slot's `disk` is {show_bytes(disk)})"
    return (MissingFileError if code == errno.ENOENT else FileError)(code, text, path)


def refuse_oversized(size: int, path: str, disk: int | None) -> None:
    """A sparse file can be of any size, whatever the disk's."""
    if disk and size > (limit := max(_MIN_READ_LIMIT, disk)):
        raise FileError(errno.EFBIG, f"File is larger than {show_bytes(limit)}", path)
