"""The syntax that a cell has beyond Python's: `!command`, a few `%magics`, and `await`."""

from __future__ import annotations

import _ast
import builtins
import functools
import os
import re
import sys
import types
from typing import Any

AWAIT = _ast.PyCF_ALLOW_TOP_LEVEL_AWAIT
_COROUTINE = 0x80  # in a code object's flags
_MAGIC = "_stovetop_magic"


def parse(source: str, filename: str) -> tuple[str, Any]:
    """The cell as Python, and its tree. Only a line that Python refuses is taken for a magic."""
    while True:
        try:
            return source, compile(source, filename, "exec", _ast.PyCF_ONLY_AST | AWAIT, True)
        except SyntaxError as error:
            rewritten = _rewrite(source, (error.lineno or 1) - 1)
            if rewritten == source:
                raise
            source = rewritten


def is_silenced(source: str, last: Any) -> bool:
    """Whether a semicolon follows the last expression."""
    line = re.split("\r\n|\r|\n", source)[last.end_lineno - 1].encode("utf-8", "surrogatepass")
    return bool(line[last.end_col_offset :].lstrip().startswith(b";"))


def run(code: types.CodeType, namespace: dict[str, object]) -> object:
    value = eval(code, namespace)
    if not code.co_flags & _COROUTINE:
        return value
    task = _loop().create_task(value)
    try:
        return _loop().run_until_complete(task)
    finally:
        task.cancel()  # If it was interrupted, it must not go on during the next cell.


@functools.lru_cache(maxsize=None)
def _loop() -> Any:
    """One for all cells, since what they make may be bound to it."""
    import asyncio

    return asyncio.new_event_loop()


def _rewrite(source: str, number: int) -> str:
    lines = source.split("\n")
    if indented := re.match(r"(?:\s*\n)?([ \t]+)\S", source):
        return re.sub(f"(?m)^{indented[1]}", "", source)
    match = re.fullmatch(r"(\s*)(!|%%?\w+)(.*)", "".join(lines[number : number + 1]))
    if not match:
        return source
    indent, name, text = match.groups()
    end = number + 1
    if name.startswith("%%"):
        text, end = "\n".join(lines[end:]), len(lines)
    while text.rstrip().endswith("\\") and end < len(lines):
        text, end = f"{text.rstrip()}\n{lines[end]}", end + 1
    setattr(builtins, _MAGIC, _magic)
    gap = "\n" * (end - number - 1)  # so that later lines keep their numbers
    lines[number:end] = [f"{indent}{_MAGIC}({name!r}, {text.strip()!r}){gap}"]
    return "\n".join(lines)


def _magic(name: str, text: str) -> None:
    if not name.startswith("%%"):
        caller = sys._getframe(1)
        text = _expand(text, {**caller.f_globals, **caller.f_locals})
    if name == "!":
        _shell(text)
    elif name in ("%%bash", "%%sh"):
        if code := _shell(text):
            raise ChildProcessError(f"the {name} cell exited with code {code}")
    elif name == "%pip":
        _shell(f'"$0" -m pip {text}', sys.executable)
    elif name == "%cd":
        os.chdir(os.path.expanduser(text or "~"))
    elif name != "%matplotlib":  # Figures are always shown inline.
        raise NotImplementedError(
            f"there is no {name} here; a cell has !COMMAND, %pip, %cd, %matplotlib and %%bash"
        )


def _expand(text: str, variables: dict[str, object]) -> str:
    """`{name}` and `$name` stand for Python's variables, where there are such."""
    return re.sub(
        r"(?<!\$)\{(\w+)\}|\$(\w+)",
        lambda match: str(variables.get(match[1] or match[2], match[0])),
        text,
    )


def _shell(script: str, *words: str) -> int:
    import subprocess

    sys.stdout.flush()
    shell = "/bin/bash" if os.path.exists("/bin/bash") else "/bin/sh"
    return subprocess.call([shell, "-c", "--", script, *words])
