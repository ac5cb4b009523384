"""Our errors as the statuses and words by which E2B's SDKs choose an exception."""

import errno
from typing import NamedTuple

from ...errors import FileError, LeaseEndedError, StovetopError
from ...transport.failures import CODES, code_of

_KILLED = "The sandbox was killed or reached its end of life"


class Failure(NamedTuple):
    status: int
    message: str

    @property
    def connect_code(self) -> str:
        return _CONNECT_CODES.get(self.status, "internal")


class UnsupportedError(StovetopError):
    def __init__(self, what: str, instead: str = "") -> None:
        super().__init__(f"stovetop does not support {what}{instead and '; ' + instead}")


class NotFoundError(StovetopError):
    pass


class AbsentError(StovetopError):
    """The sandbox is not running. The SDKs look for the words `was not found`."""

    def __init__(self, why: str = _KILLED) -> None:
        super().__init__(f"A running sandbox was not found. {why}")


_BY_CLASS = {UnsupportedError: 501, NotFoundError: 404, AbsentError: 502}
_BY_ERRNO = {
    **dict.fromkeys((errno.ENOENT, errno.ESRCH), 404),
    **dict.fromkeys((errno.EACCES, errno.EPERM, errno.EROFS), 403),
    **dict.fromkeys((errno.EINVAL, errno.EISDIR, errno.ENOTDIR, errno.ENAMETOOLONG), 400),
    **dict.fromkeys((errno.ENOTTY, errno.EPIPE, errno.E2BIG, errno.ENOTEMPTY), 400),
    errno.EEXIST: 409,
    errno.ENOSPC: 507,
}
_CONNECT_CODES = {
    400: "invalid_argument",
    401: "unauthenticated",
    403: "permission_denied",
    404: "not_found",
    409: "already_exists",
    413: "invalid_argument",
    429: "resource_exhausted",
    501: "unimplemented",
    502: "unavailable",
    504: "deadline_exceeded",
}


def explain(error: StovetopError) -> Failure:
    if isinstance(error, LeaseEndedError):
        return Failure(502, str(AbsentError(f"{_KILLED}: {error}")))
    if isinstance(error, FileError):
        message = f"{error.filename}: {error.strerror}" if error.filename else str(error.strerror)
        return Failure(_BY_ERRNO.get(error.errno or 0, 500), message)
    if code_of(error) == "wrong_state":  # It was paused just as the request began.
        return Failure(502, str(AbsentError("It is paused")))
    return Failure(_BY_CLASS.get(type(error)) or CODES[code_of(error)][0], str(error))
