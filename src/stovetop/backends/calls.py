"""One piece of code or one command to run in a slot, and what came of it."""

from collections.abc import AsyncIterator, Awaitable, Callable, Mapping, Sequence
from dataclasses import dataclass, field

from ..errors import ConfigError
from ..guest import frames

Sink = Callable[[bytes], Awaitable[None]]
Source = Callable[[], Awaitable[bytes]]  # It gives b"" at the end.

TIMED_OUT = 124  # the exit code, as timeout(1) has it
MAX_CONTEXTS = 32


@dataclass(slots=True)
class Call:
    """Python source if `code` is set, words for an agent if `prompt` is, else the command `argv`.

    Code with an `argv` is a whole program: it gets that `sys.argv`, and at its end its threads are
    joined and its exit handlers run. Code's `env` lasts for the call, and its `cwd` until another
    call names a different one.
    """

    code: str | None = None
    argv: Sequence[str] = ()
    env: Mapping[str, str] = field(default_factory=dict)
    cwd: str = ""
    stdin: bytes | AsyncIterator[bytes] | None = None
    timeout: float | None = None  # None stands for the pool's
    on_stdout: Sink | None = None
    on_stderr: Sink | None = None
    prompt: str | None = None
    context: str = ""  # which of the slot's interpreters runs the code
    rich: bool = False
    supervises: bool = False  # whether the command is our own supervisor, in place of `argv`

    def code_fields(self, env: Mapping[str, str], max_text: int) -> list[bytes]:
        """Those of a CODE frame."""
        assert self.code is not None
        source = self.code.encode("utf-8", "surrogatepass")
        fields = [source, frames.join_words(self.argv), frames.join_env(env), b"%d" % max_text]
        if self.rich or self.cwd or self.env:
            own = frames.join_words(["rich" * self.rich, self.cwd]) + frames.join_env(self.env)
            fields.append(own)
        return fields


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


def refuse_another_context(count: int) -> None:
    if count > MAX_CONTEXTS:
        raise ConfigError(f"a lease has at most {MAX_CONTEXTS} named contexts; use one again")
