"""How a call ended, worked out from its process's reply or death."""

import os
import signal
from collections.abc import Sequence
from typing import NamedTuple

import msgspec

from ..config.units import show_bytes, show_seconds
from ..guest import frames
from .calls import Call, Cause, CodeCall

MAX_TEXT = 8 << 20  # of a value or an error, whatever `max_output` is
STDIN_WAS_PIPED = (
    "Its stdin was a pipe, since the slot has no room for a file of that size. "
    "Raise `memory` and `disk` if it needs a file."
)
_TIMED_OUT = 124  # the exit code, as timeout(1) has it
_NOT_STARTED = (126, 127)  # the exit codes, as a shell has them


class Outcome(NamedTuple):
    """A result without its output. The default is a success."""

    cause: Cause | None = None
    exit_code: int = 0
    error: str = ""
    value: str | None = None
    is_cut: bool = False
    displays: tuple[dict[str, str], ...] = ()

    def with_note(self, note: str) -> "Outcome":
        """Add a line to the error."""
        return self._replace(error=f"{self.error.rstrip()}\n{note}".lstrip("\n"))


def of_reply(call: Call, kind: int, fields: Sequence[bytes], cap: int) -> Outcome:
    """Read a DONE or FAILED frame. A guest may have sent anything, so missing fields are empty."""
    first, error, *values = fields if len(fields) > 1 else (b"", b"")
    if kind != frames.DONE:
        return Outcome("not_started", 1, _text(error, cap))
    code = number(first)
    if not isinstance(call, CodeCall):
        note = error.decode("utf-8", "replace")
        if note and code in _NOT_STARTED:
            return Outcome("not_started", code, note)
        return of_exit(code).with_note(note) if code else Outcome()
    code = _as_shell(code)
    cause = _cause_of_code(code, error) if code else None
    value = _text(values[0], cap) if values else None
    is_cut = len(error) > cap or (value is not None and len(values[0]) > cap)
    if not call.rich or len(values) != 3:
        return Outcome(cause, code, _text(error, cap), value, is_cut)
    displays = _displays(values[1])
    is_cut |= bool(values[2]) or displays is None
    return Outcome(cause, code, _text(error, cap), value or None, is_cut, displays or ())


def of_exit(code: int) -> Outcome:
    """Describe a command's end. A negative `code` is a signal."""
    if not code:
        return Outcome()
    cause: Cause = "exit" if code > 0 else "signal"
    return Outcome(cause, _as_shell(code), f"The command {describe_exit(code)}.")


def of_death(call: Call, how: str, status: int | None) -> Outcome:
    """Describe a process of ours that ended without a reply. `status` is its wait status."""
    code = _as_shell(1 if status is None else os.waitstatus_to_exitcode(status))
    if not isinstance(call, CodeCall):
        return Outcome("crash", code or 1, f"The process that was running the command {how}.")
    lost = "" if call.argv else " Its variables are lost; files remain."  # A program has ended.
    return Outcome("crash", code, f"The interpreter {how}.{lost}")


def of_timeout(call: Call, stopped: Outcome, why_slow: str) -> Outcome:
    """Describe a call that was stopped. For code, the traceback shows where it had got to."""
    detail = stopped.error if isinstance(call, CodeCall) else ""
    error = (
        f"Timed out after {show_seconds(call.timeout or 0)}. {why_slow}".rstrip() + f"\n{detail}"
    )
    return Outcome("timeout", _TIMED_OUT, error, displays=stopped.displays)


def of_missed_turn(call: Call) -> Outcome:
    waited = show_seconds(call.timeout or 0)
    error = f"Timed out after {waited}, waiting for other calls on this lease."
    return Outcome("timeout", _TIMED_OUT, error)


def out_of_memory(limit: int) -> str:
    return f"The slot ran out of memory ({show_bytes(limit)}). Raise `memory` if it needs more."


def lost_variables(how: str) -> str:
    return f"[stovetop] The interpreter {how} before this call, so its variables are lost.\n"


def cut_mark(cap: int) -> str:
    return f"\n[stovetop: cut at {show_bytes(cap)}; raise `max_output` to keep more]\n"


def number(field: bytes) -> int:
    """Read a small number from a guest. Anything else counts as 1."""
    return int(field) if len(field) <= 4 and field.removeprefix(b"-").isdigit() else 1


def describe_exit(code: int) -> str:
    if code >= 0:
        return f"exited with code {code}"
    try:
        return f"was killed by {signal.Signals(-code).name} ({signal.strsignal(-code)})"
    except ValueError:
        return f"was killed by signal {-code}"


def describe_status(status: int | None) -> str:
    """Say how a process ended, from its wait status if that is known."""
    return "ended" if status is None else describe_exit(os.waitstatus_to_exitcode(status))


def _cause_of_code(code: int, error: bytes) -> Cause:
    if not error.startswith(tag := frames.SYSTEM_EXIT.encode()):
        return "exception"
    argument = error[len(tag) :].partition(b"\n")[0]
    return "exit" if argument.removeprefix(b"-").isdigit() or code != 1 else "exit_message"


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
