"""Every error that stovetop raises. A failure of the holder's code is a result, not an error."""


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


class FileError(StovetopError, OSError):
    """A file in a slot could not be read or written. `errno` says why."""


class MissingFileError(FileError, FileNotFoundError):
    """There is no such file in the slot."""
