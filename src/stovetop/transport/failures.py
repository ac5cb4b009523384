"""Errors as they cross the wire: each has a code, an HTTP status and a Python class."""

from __future__ import annotations

from .. import errors

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

# The daemon gives an error the first code that its class fits, unless it chose one.
CODES: dict[str, tuple[int, type[errors.StovetopError]]] = {
    "wrong_state": (409, errors.WrongStateError),
    "invalid": (400, errors.ConfigError),
    "unknown_pool": (404, errors.ConfigError),
    "unknown_task": (404, errors.ConfigError),
    "key_reused": (409, errors.ConfigError),
    "too_large": (413, errors.ConfigError),
    "refused": (403, errors.ClaimRefusedError),
    "too_many_leases": (429, errors.ClaimRefusedError),
    "lease_ended": (410, errors.LeaseEndedError),
    "unknown_lease": (404, errors.LeaseEndedError),
    "no_such_file": (404, errors.MissingFileError),
    "held": (409, errors.UnsavedWorkError),
    "file_failed": (409, errors.FileError),
    "no_isolation": (503, errors.IsolationError),
    "build_failed": (503, errors.BuildError),
    "timed_out": (503, errors.PoolTimeoutError),
    "closed": (503, errors.PoolClosedError),
    "unavailable": (503, errors.DaemonError),
    "unauthorized": (401, errors.DaemonError),
    "forbidden": (403, errors.DaemonError),
    "unknown_route": (404, errors.DaemonError),
    "wrong_method": (405, errors.DaemonError),
    "too_slow": (408, errors.DaemonError),
    "busy": (429, errors.DaemonError),
    "internal": (500, errors.StovetopError),
}


def failure(code: str, message: str) -> errors.StovetopError:
    return from_fields({"code": code, "message": message})


def code_of(error: errors.StovetopError) -> str:
    fitting = (code for code, (_, kind) in CODES.items() if isinstance(error, kind))
    return error.__dict__.get("_code") or next(fitting)


def to_fields(error: errors.StovetopError) -> dict[str, Any]:
    if isinstance(error, errors.FileError):
        return {"code": code_of(error), "message": error.strerror, "errno": error.errno}
    return {"code": code_of(error), "message": str(error)}


def from_fields(fields: dict[str, Any], path: str | None = None) -> errors.StovetopError:
    _, kind = CODES.get(fields["code"], CODES["internal"])  # A later daemon may have more codes.
    if "errno" in fields:
        error = kind(fields["errno"], fields["message"], path)
    else:
        error = kind(fields["message"])
    error.__dict__["_code"] = fields["code"]
    return error
