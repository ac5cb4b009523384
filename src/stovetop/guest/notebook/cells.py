"""The syntax that a cell has beyond Python's: `!command`, a few `%magics`, and `await`."""

from __future__ import annotations

import _ast
import builtins
import contextlib
import functools
import os
import re
import signal
import sys
import types
from collections.abc import Iterator
from typing import Any

from ..source import compile_parts, run_part

AWAIT = _ast.PyCF_ALLOW_TOP_LEVEL_AWAIT
_COROUTINE = 0x80  # in a code object's flags
_MAGIC = "_stovetop_magic"


def evaluate(source: str, filename: str, namespace: dict[str, Any]) -> object:
    """Run a cell, and return the value that it shows."""
    source, tree = parse(source, filename)
    parts = compile_parts(source, filename, AWAIT)
    if awaits(parts):
        value = run_in_loop(parts, namespace)
    else:
        value = [run_part(part, namespace) for part in parts][-1]
    return None if value is None or is_silenced(source, tree.body[-1]) else value


def parse(source: str, filename: str) -> tuple[str, Any]:
    """Return the cell as Python, and its tree. Only a line that Python refuses is a magic."""
    while True:
        try:
            return source, compile(source, filename, "exec", _ast.PyCF_ONLY_AST | AWAIT, True)
        except SyntaxError as error:
            rewritten = _rewrite(source, (error.lineno or 1) - 1)
            if rewritten == source:
                raise
            source = rewritten


def is_silenced(source: str, last: Any) -> bool:
    """Return whether a semicolon follows the last expression."""
    line = re.split("\r\n|\r|\n", source)[last.end_lineno - 1].encode("utf-8", "surrogatepass")
    return bool(line[last.end_col_offset :].lstrip().startswith(b";"))


def awaits(parts: list[types.CodeType]) -> bool:
    return any(part.co_flags & _COROUTINE for part in parts)


def run_in_loop(parts: list[types.CodeType], namespace: dict[str, object]) -> object:
    """Run every part in the event loop, as one that does not await may make tasks for the next."""
    errors = []

    async def run() -> object:
        value = None
        try:
            for part in parts:
                value = eval(part, namespace)
                value = await value if awaits([part]) else value
        except BaseException as error:  # Raised through the loop, it would have the loop's frames.
            errors.append(error)
        return value

    task = _loop().create_task(run())
    try:
        value = _loop().run_until_complete(task)
    finally:
        task.cancel()  # If it was interrupted, it must not go on during the next cell.
    if errors:
        raise errors[0]
    return value


@functools.lru_cache(maxsize=None)
def _loop() -> Any:
    """Return the one event loop of all cells, since what they make may be bound to it."""
    import asyncio

    return asyncio.new_event_loop()


def _rewrite(source: str, number: int) -> str:
    """Rewrite a line, counted from 0, as a call of `_magic` if it is one."""
    if indented := re.match(r"(?:\s*\n)?([ \t]+)\S", source):
        return re.sub(f"(?m)^{indented[1]}", "", source)
    lines = source.split("\n")
    if first := re.match(r"\s*%%", source):  # Python may stumble first on any line of its body.
        number = first[0].count("\n")
    match = re.fullmatch(r"(\s*)(!|%%?\w+)(.*)", "".join(lines[number : number + 1]))
    if not match:
        return source
    indent, name, text = match.groups()
    end, body = number + 1, None
    if name.startswith("%%"):
        end, body = len(lines), "\n".join(lines[end:])
    while text.rstrip().endswith("\\") and end < len(lines):
        text, end = f"{text.rstrip()}\n{lines[end]}", end + 1
    setattr(builtins, _MAGIC, _magic)
    gap = "\n" * (end - number - 1)  # so that later lines keep their numbers
    lines[number:end] = [f"{indent}{_MAGIC}({name!r}, {text.strip()!r}, {body!r}){gap}"]
    return "\n".join(lines)


def _magic(name: str, text: str, body: str | None) -> None:
    import shlex

    caller = sys._getframe(1)
    text = _expand(text, {**caller.f_globals, **caller.f_locals})
    if name == "!":
        _shell("-c", "--", text)
    elif name in ("%%bash", "%%sh"):
        if code := _shell(*shlex.split(text), "-c", "--", body or ""):
            raise ChildProcessError(f"the {name} cell exited with code {code}")
    elif name == "%pip":
        _shell("-c", f'"$0" -m pip {text}', sys.executable)
    elif name == "%cd":
        os.chdir(os.path.expanduser(" ".join(shlex.split(text)) or "~"))
    elif name != "%matplotlib":  # Figures are always shown inline.
        raise NotImplementedError(
            f"there is no {name} here; a cell has !COMMAND, %pip, %cd, %matplotlib and %%bash"
        )


def _expand(text: str, variables: dict[str, object]) -> str:
    """Expand `$name` and `{name...}` if Python has that name, and else leave them to the shell."""

    def value(match: re.Match[str]) -> str:
        is_quoted = match["plain"] and text.count("'", 0, match.start()) % 2
        name = match["plain"] or match["first"]
        if (name in variables or (match["whole"] or "").startswith(f"{name}(")) and not is_quoted:
            with contextlib.suppress(SyntaxError, NameError):
                return str(eval(match["plain"] or match["whole"], variables))
        return match[0]

    return re.sub(r"\$(?P<plain>\w+)|(?<!\$)\{(?P<whole>(?P<first>\w+)[^{}]*)\}", value, text)


def _shell(*words: str) -> int:
    import subprocess

    sys.stdout.flush()
    shell = "/bin/bash" if os.path.exists("/bin/bash") else "/bin/sh"
    process = None
    try:
        with _interrupt_put_off():  # Popen would lose the child if it were interrupted.
            process = subprocess.Popen([shell, *words], start_new_session=True)
        return process.wait()
    except KeyboardInterrupt:
        if process:
            with process, contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
        raise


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
