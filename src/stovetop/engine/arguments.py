"""Checks on what callers pass, made before any slot is taken or touched."""

import io
import os
import re
from collections.abc import Mapping, Sequence

from ..config.settings import check_env, check_word
from ..config.text import is_garbled
from ..config.units import seconds
from ..errors import ConfigError
from ..execution.calls import CodeCall, CommandCall, PromptCall
from .live_lease import Request

Duration = float | str | None
Data = bytes | bytearray | memoryview | str
PathText = str | os.PathLike[str]
Command = str | Sequence[PathText]

_CONTEXT = re.compile(r"[\w.-]{1,64}", re.ASCII)


def request(
    env: Mapping[str, str] | None,
    role: str | None,
    timeout: Duration,
    needs: Sequence[str] = (),
    branch: str | None = None,
    start: str | None = None,
) -> Request:
    for word, what in ((role, "role"), (branch, "branch"), (start, "start")):
        if word is not None:
            check_word(word, what)
    if not isinstance(needs, list | tuple | set | frozenset):
        raise ConfigError(f'needs must be a list, as in ["gpu"], not a {type(needs).__name__}')
    for need in needs:
        check_word(need, "each of needs")
    return Request(variables(env), role, duration(timeout), tuple(needs), branch, start)


def code_call(
    code: str, stdin: Data | None, timeout: Duration, context: str | None = None, rich: bool = False
) -> CodeCall:
    if not isinstance(code, str):
        raise ConfigError(f"code must be a str, not {type(code).__name__}")
    if context is not None and not (isinstance(context, str) and _CONTEXT.fullmatch(context)):
        raise ConfigError("a context's name has 1 to 64 ASCII letters, digits, dots, - and _")
    return CodeCall(
        code,
        stdin=_stdin(stdin),
        timeout=duration(timeout),
        context=context or "",
        rich=bool(rich),
    )


def command_call(
    command: Command,
    stdin: Data | None,
    env: Mapping[str, str] | None,
    cwd: PathText | None,
    timeout: Duration,
) -> CommandCall:
    argv = ["/bin/sh", "-c", "--", command] if isinstance(command, str) else command
    if not isinstance(argv, list | tuple) or not argv:
        raise ConfigError("a command is a shell string, or a list of a program and its arguments")
    return CommandCall(
        words(argv),
        env=variables(env),
        cwd="" if cwd is None else _word(cwd, "cwd"),
        stdin=_stdin(stdin),
        timeout=duration(timeout),
    )


def prompt_call(text: str, timeout: Duration) -> PromptCall:
    if not isinstance(text, str):
        raise ConfigError(f"a prompt must be a str, not {type(text).__name__}")
    if is_garbled(text):
        raise ConfigError("a prompt is not valid Unicode")
    return PromptCall(text, timeout=duration(timeout))


def words(argv: Sequence[PathText]) -> list[str]:
    return [_word(word, "a command's argument") for word in argv]


def path(value: PathText) -> str:
    return _word(value, "a path")


def data(value: Data, what: str = "a file's content") -> bytes:
    if isinstance(value, str):
        try:
            return value.encode("utf-8", "surrogateescape")
        except UnicodeError:
            raise ConfigError(f"{what} is not valid Unicode") from None
    if not isinstance(value, bytes | bytearray | memoryview):
        raise ConfigError(f"{what} must be bytes or a str, not {type(value).__name__}")
    return bytes(value)


def binary_file(value: object, method: str) -> None:
    if isinstance(value, io.TextIOBase) or not hasattr(value, method):
        mode = "rb" if method == "read" else "wb"
        raise ConfigError(
            f'expected a binary file, as from open(..., "{mode}"), not a {type(value).__name__}'
        )


def duration(value: Duration, what: str = "timeout") -> float | None:
    try:
        return None if value is None else seconds(value)
    except ValueError as error:
        raise ConfigError(f"{what}: {error}") from None


def expiry(given: Duration) -> float | None:
    if (span := duration(given, "expiry")) == 0:
        raise ConfigError('expiry: must be more than 0; write "never" to turn it off')
    return span


def expected(count: int, within: Duration) -> tuple[int, float]:
    if not isinstance(count, int) or isinstance(count, bool) or count < 0:
        raise ConfigError(f"the number of claims to expect must be a whole one, not {count!r}")
    if not (span := duration(within, "within")) or span > 3600:
        raise ConfigError('within: must be more than 0 and at most "1h"; for longer use a schedule')
    return count, span


def variables(env: Mapping[str, str] | None) -> dict[str, str]:
    if env is None:
        return {}
    check_env(env)
    return dict(env)


def _stdin(stdin: Data | None) -> bytes | None:
    return None if stdin is None else data(stdin, "stdin")


def _word(value: PathText, what: str) -> str:
    word = os.fspath(value) if isinstance(value, os.PathLike) else value
    check_word(word, what)
    return word
