"""Every error that stovetop raises. A failure of the holder's code is a result, not an error."""

import errno


class StovetopError(Exception):
    """The base of them all."""


class ConfigError(StovetopError, ValueError):
    """A setting, an argument or an input file is wrong."""


class WrongStateError(ConfigError):
    """What was asked of a task or a lease would make sense in another state."""


class BuildError(StovetopError):
    """A slot could not be built."""


class IsolationError(BuildError):
    """This machine cannot give a sandbox its isolation. The message says why, and how to get it."""


class PoolTimeoutError(StovetopError, TimeoutError):
    """A claim, or a wait for the pool to fill, ran out of time."""


class PoolClosedError(StovetopError):
    """The pool is closed, or belongs to the process that this one was forked from."""


class ClaimRefusedError(StovetopError):
    """A policy forbids the claim, so it used no slot. The message says which."""


class DaemonError(StovetopError):
    """The daemon cannot be reached, does not accept the token, or is at one of its limits."""


class LeaseEndedError(StovetopError):
    """The lease was released, or expired, or its slot died."""


class UnsavedWorkError(StovetopError):
    """The slot is held, and not destroyed, because it has work that exists nowhere else."""


class SlotLostError(StovetopError):
    """The slot is dead. `used` is false if it is certain that no request ever reached it."""

    def __init__(self, cause: str, used: bool = True) -> None:
        super().__init__(cause)
        self.used = used


class FileError(StovetopError, OSError):
    """A file in a slot could not be read or written. `errno` says why.

    As with OSError, the `errno` chooses a subclass, such as one that is a PermissionError.
    """

    def __new__(cls, *args: object) -> "FileError":
        kind = _FILE_ERRORS.get(args[0], cls) if args and isinstance(args[0], int) else cls
        return OSError.__new__(kind, *args)


class MissingFileError(FileError, FileNotFoundError):
    """There is no such file in the slot."""


class FilePermissionError(FileError, PermissionError):
    """The slot's user may not do that to the file."""


class FileIsADirectoryError(FileError, IsADirectoryError):
    """The path names a directory."""


class FileNotADirectoryError(FileError, NotADirectoryError):
    """The path leads through something that is not a directory."""


class FileInTheWayError(FileError, FileExistsError):
    """Something is at the path already."""


# OSError's other subclasses are about connections and processes. A caller would take those for a
# failure of its own connection to the slot.
_FILE_ERRORS: dict[int, type[FileError]] = {
    errno.ENOENT: MissingFileError,
    errno.EACCES: FilePermissionError,
    errno.EPERM: FilePermissionError,
    errno.EISDIR: FileIsADirectoryError,
    errno.ENOTDIR: FileNotADirectoryError,
    errno.EEXIST: FileInTheWayError,
}
