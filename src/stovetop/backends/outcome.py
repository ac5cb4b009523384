"""From a guest's reply, or its death, to what the holder is told."""

import os
import signal
from typing import NamedTuple

import msgspec

from ..config.units import show_bytes, show_seconds
from ..guest import frames
from .calls import TIMED_OUT, Call, Result
from .pipes import cut_mark
from .wire import Frame

MAX_TEXT = 8 << 20  # of a value or an error, whatever `max_output` is


class Outcome(NamedTuple):
    exit_code: int
    error: str = ""
    value: str | None = None
    cut: bool = False
    displays: tuple[dict[str, str], ...] = ()


def of_reply(call: Call, reply: Frame, cap: int) -> Outcome:
    # A guest may have sent anything, so a missing field is empty.
    first, error, *values = reply.fields if len(reply.fields) > 1 else (b"", b"")
    code = number(first) if reply.kind == frames.DONE else 1
    if call.code is None:
        said = error.decode("utf-8", "replace")
        if code < 0 or (code and not said):
            said = f"The command {describe_exit(code)}.\n{said}"
        return Outcome(_as_shell(code), said)
    value = _text(values[0], cap) if values else None
    cut = len(error) > cap or (value is not None and len(values[0]) > cap)
    if not call.rich or len(values) != 3:
        return Outcome(_as_shell(code), _text(error, cap), value, cut)
    displays = _displays(values[1])
    cut |= bool(values[2]) or displays is None
    return Outcome(_as_shell(code), _text(error, cap), value or None, cut, displays or ())


def of_death(call: Call, how: str, status: int | None) -> Outcome:
    code = _as_shell(1 if status is None else os.waitstatus_to_exitcode(status))
    if call.code is None:
        return Outcome(code or 1, f"The process that was running the command {how}.")
    return Outcome(code, f"The interpreter {how}. Its variables are lost; files remain.")


def out_of_memory(limit: int) -> str:
    return f"The slot ran out of memory ({show_bytes(limit)}). Raise `memory` if it needs more."


def lost_variables(how: str) -> str:
    return f"[stovetop] The interpreter {how} before this call, so its variables are lost.\n"


def of_timeout(call: Call, outcome: Outcome) -> Outcome:
    """For code, the traceback of its interruption shows where it was."""
    detail = "" if call.code is None else outcome.error
    error = f"Timed out after {show_seconds(call.timeout or 0)}.\n{detail}"
    return Outcome(TIMED_OUT, error, displays=outcome.displays)


def as_result(
    told: Outcome,
    output: list[tuple[str, bool]],
    *,
    answered: bool,
    timed_out: bool,
    duration: float,
) -> Result:
    """`output` has stdout and stderr, each with whether it was cut."""
    (stdout, out_cut), (stderr, err_cut) = output
    return Result(
        ok=told.exit_code == 0 and answered,
        exit_code=told.exit_code,
        stdout=stdout,
        stderr=stderr,
        value=told.value,
        error=told.error.rstrip("\n") or None,
        timed_out=timed_out,
        truncated=out_cut or err_cut or told.cut,
        duration=duration,
        displays=told.displays,
    )


def number(field: bytes) -> int:
    """A small number from a guest; 1 if it is not one."""
    return int(field) if len(field) <= 4 and field.removeprefix(b"-").isdigit() else 1


def describe_exit(code: int) -> str:
    if code >= 0:
        return f"exited with code {code}"
    try:
        return f"was killed by {signal.Signals(-code).name} ({signal.strsignal(-code)})"
    except ValueError:
        return f"was killed by signal {-code}"


def _displays(field: bytes) -> tuple[dict[str, str], ...] | None:
    try:
        return msgspec.json.decode(field, type=tuple[dict[str, str], ...])
    except (msgspec.DecodeError, UnicodeError):
        return None


def _as_shell(code: int) -> int:
    return (128 - code if code < 0 else code) & 0xFF


def _text(field: bytes, cap: int) -> str:
    text = field[:cap].decode("utf-8", "replace")
    return text + cut_mark(cap) if len(field) > cap else text
