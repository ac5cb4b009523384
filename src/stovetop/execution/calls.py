"""The kinds of call that a holder can make in a slot, and their result."""

from collections.abc import AsyncIterator, Awaitable, Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Literal

from ..guest import frames

Sink = Callable[[bytes], Awaitable[None]]
Source = Callable[[], Awaitable[bytes]]  # It returns b"" at the end.
Stdin = bytes | AsyncIterator[bytes] | None
Cause = Literal[
    "exit", "exit_message", "exception", "signal", "timeout", "not_started", "crash", "agent"
]

MAX_CONTEXTS = 32  # besides the default one


@dataclass(slots=True, kw_only=True)
class Call:
    """What all kinds have in common."""

    stdin: Stdin = None
    stdin_size: int | None = None  # of one that is still coming, if that is known
    timeout: float | None = None  # A lease replaces None with its pool's.
    on_stdout: Sink | None = None
    on_stderr: Sink | None = None

    def stdin_is_within(self, most: float) -> bool:
        """Return whether there is a stdin whose size is known, and at most so many bytes."""
        size = len(self.stdin) if isinstance(self.stdin, bytes) else self.stdin_size
        return size is not None and size <= most


@dataclass(slots=True)
class CodeCall(Call):
    """Python source for the interpreter of one context.

    With an `argv` it is a whole program: it gets that `sys.argv`, and at its end its threads are
    joined and its exit handlers run. `env` lasts for the call, and `cwd` until another call names
    a different one.
    """

    code: str
    _: KW_ONLY
    argv: Sequence[str] = ()
    env: Mapping[str, str] = field(default_factory=dict)
    cwd: str = ""
    context: str = ""
    rich: bool = False

    def frame_fields(
        self, claim_env: Mapping[str, str], max_text: int, stores_stdin: bool = False
    ) -> list[bytes]:
        """Encode the call as the fields of a CODE frame."""
        source = self.code.encode("utf-8", "surrogatepass")
        argv, env = frames.join_words(self.argv), frames.join_env(claim_env)
        fields = [source, argv, env, b"%d" % max_text]
        if self.rich or self.cwd or self.env or stores_stdin:
            own = frames.join_words(["rich" * self.rich, self.cwd]) + frames.join_env(self.env)
            fields += [own, frames.STORE] if stores_stdin else [own]
        return fields


@dataclass(slots=True)
class CommandCall(Call):
    """A program and its arguments."""

    argv: Sequence[str]
    _: KW_ONLY
    env: Mapping[str, str] = field(default_factory=dict)
    cwd: str = ""


@dataclass(slots=True)
class PromptCall(Call):
    """One turn of the slot's agent."""

    text: str


@dataclass(slots=True)
class StreamCall(Call):
    """A duplex stream to a new supervisor in the slot: bytes in by `stdin`, out by `on_stdout`.

    It may last as long as the lease, so it takes no turn from other calls.
    """


@dataclass(frozen=True, slots=True, kw_only=True)
class Result:
    """What `run_code`, `exec` and `prompt` return. docs/python.md explains each field."""

    ok: bool
    exit_code: int
    stdout: str
    stderr: str
    value: str | None = None
    error: str | None = None
    timed_out: bool = False
    truncated: bool = False
    duration: float
    displays: tuple[dict[str, str], ...] = ()
    cause: Cause | None = None
