"""Reading a file of jobs: one JSON object on each line."""

import base64
import difflib
import json
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from ...config import text
from ...engine import arguments
from ...errors import ConfigError
from ...execution.calls import Call

MAX_LINE = 64 << 20  # characters
_KEYS = ("id", "code", "command", "stdin", "files", "timeout")


class Job(NamedTuple):
    id: str | int | float
    call: Call
    files: dict[str, bytes]
    ignored: list[str]  # keys that mean nothing to us


class BadJob(NamedTuple):
    id: str | int | float
    error: str


def numbered_lines(read: Callable[[], bytes]) -> Iterator[tuple[int, str]]:
    """Yield each line that is not blank, with its number."""
    for number, line in enumerate(text.lines(read, MAX_LINE), 1):
        if line.strip().strip("\x1a"):  # Some Windows programs end a file with Ctrl-Z.
            yield number, line


def parse(number: int, line: str) -> Job | BadJob:
    """Read one job. If it has no `id`, it takes its line's number."""
    name: str | int | float = number
    try:
        keys = {key: value for key, value in _object(line).items() if value is not None}
        given = keys.get("id", number)
        if (
            not isinstance(given, str | int | float)
            or given != given
            or given in (math.inf, -math.inf)
        ):
            raise ConfigError("id must be a string or a number")
        name = given
        ignored = _ignored(keys)
        return Job(name, _call(keys), _files(keys.get("files", {})), ignored)
    except ConfigError as error:
        return BadJob(name, f"line {number}: {error}")


def _object(line: str) -> dict[str, Any]:
    if len(line) > MAX_LINE:
        raise ConfigError("longer than 64 MiB; give large files through the pool's `mounts`")
    if text.is_garbled(line):
        raise ConfigError(text.NOT_UTF8)
    example = 'write each job on one line, as in {"code": "print(1)"}'
    try:
        value = json.loads(line)
    except json.JSONDecodeError as error:
        raise ConfigError(f"not JSON at column {error.colno} ({error.msg}); {example}") from None
    except (RecursionError, ValueError):
        raise ConfigError("JSON that is nested too deeply, or has too long a number") from None
    if not isinstance(value, dict):
        raise ConfigError(f"not a JSON object; {example}")
    return value


def _ignored(keys: dict[str, Any]) -> list[str]:
    """List the keys that are not ours, as in an export. Refuse one that looks misspelt."""
    others = [key for key in keys if key not in _KEYS]
    missing = [key for key in _KEYS if key not in keys]
    for key in others:
        if nearest := difflib.get_close_matches(key.strip()[:100].lower(), missing, 1, 0.75):
            raise ConfigError(f"unknown key {key!r:.200}; did you mean {nearest[0]!r}?")
    return others


def _call(keys: dict[str, Any]) -> Call:
    if ("code" in keys) == ("command" in keys):
        raise ConfigError("a job needs `code` or `command`, and only one of them")
    stdin = _content(keys["stdin"], "stdin") if "stdin" in keys else None
    if "command" in keys:
        return arguments.command_call(keys["command"], stdin, None, None, keys.get("timeout"))
    call = arguments.code_call(keys["code"], stdin, keys.get("timeout"))
    call.argv = ["-c"]
    return call


def _files(files: object) -> dict[str, bytes]:
    if not isinstance(files, dict):
        raise ConfigError('files must map paths to contents, as in {"in.txt": "text"}')
    return {
        arguments.path(path): _content(value, f"file {path!r:.200}")
        for path, value in files.items()
    }


def _content(value: object, what: str) -> bytes:
    if isinstance(value, str):
        return arguments.data(value, what)
    if isinstance(value, dict) and list(value) == ["base64"] and isinstance(value["base64"], str):
        try:
            return base64.b64decode("".join(value["base64"].split()), validate=True)
        except ValueError:
            raise ConfigError(f"{what} is not valid base64") from None
    raise ConfigError(f'{what} must be a string, or {{"base64": "..."}} for bytes')
