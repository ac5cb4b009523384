"""The commands that a cell runs."""

from __future__ import annotations

import contextlib
import os
import re
import signal
import sys
from collections.abc import Iterator
from typing import List

from ..stdin import file_of


class Lines(List[str]):
    """A command's output, with the attributes of IPython's `SList`."""

    l = property(list)  # noqa: E741
    n = property("\n".join)
    s = property(" ".join)


def expand(text: str, variables: dict[str, object]) -> str:
    """Expand `$name` and `{name...}` if Python has that name, and else leave them to the shell."""

    def value(match: re.Match[str]) -> str:
        is_quoted = match["plain"] and text.count("'", 0, match.start()) % 2
        name = match["plain"] or match["first"]
        if (name in variables or (match["whole"] or "").startswith(f"{name}(")) and not is_quoted:
            with contextlib.suppress(SyntaxError, NameError):
                return str(eval(match["plain"] or match["whole"], variables))
        return match[0]

    return re.sub(r"\$(?P<plain>\w+)|(?<!\$)\{(?P<whole>(?P<first>\w+)[^{}]*)\}", value, text)


def program() -> str:
    return "/bin/bash" if os.path.exists("/bin/bash") else "/bin/sh"


def run(argv: list[str], script: str | None = None) -> int:
    """Run a program, with any `script` as its stdin, and return its exit code."""
    import subprocess

    sys.stdout.flush()
    process = None
    stdin = None if script is None else file_of([script.encode("utf-8", "surrogateescape")])
    try:
        with _interrupt_put_off():  # Popen would lose the child if it were interrupted.
            process = subprocess.Popen(argv, stdin=stdin, start_new_session=True)
        return process.wait()
    except KeyboardInterrupt:
        if process:
            with process, contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
        raise
    finally:
        if stdin is not None:
            os.close(stdin)


@contextlib.contextmanager
def captured(fd: int) -> Iterator[list[str]]:
    """Divert a standard stream, for child processes too. At the end, the list gets its text."""
    import tempfile

    text: list[str] = []
    with tempfile.TemporaryFile("a+", encoding="utf-8", errors="replace", newline="") as file:
        _flush()
        original = os.dup(fd)
        try:
            os.dup2(file.fileno(), fd)
            yield text
        finally:
            try:
                _flush()
            finally:
                os.dup2(original, fd)
                os.close(original)
            file.seek(0)
            text.append(file.read())


def _flush() -> None:
    sys.stdout.flush()
    sys.stderr.flush()


@contextlib.contextmanager
def _interrupt_put_off() -> Iterator[None]:
    """Hold back SIGINT until the block ends. A signal mask would be inherited by a child."""
    import threading

    if threading.current_thread() is not threading.main_thread():  # It is never interrupted.
        yield
        return
    received = []
    handler = signal.signal(signal.SIGINT, lambda number, _: received.append(number))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if received:
            signal.raise_signal(signal.SIGINT)
