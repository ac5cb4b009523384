"""The syntax that a cell has beyond Python's: `!command`, `%magic`, `name?` and `await`."""

from __future__ import annotations

import _ast
import io
import re
from collections.abc import Container
from types import CodeType

from ..source import compile_parts

MAGIC = "_stovetop_magic"  # the built-in function that such a line becomes a call of

_MAGIC_LINE = re.compile(r"(\s*)([\w.,* ]+=\s*)?(!!?|%%?\w+)(.*)")
_HELP_LINE = re.compile(r"(\s*)(\?{0,2})([\w.]+)(\?{0,2})\s*")
_BARE_MAGIC = re.compile(r"\s*(cat|cd|ls|mkdir|pip|pwd)( +[^=,:( \n].*)?\s*")


def compile_cell(
    source: str, filename: str, names: Container[str], flags: int
) -> tuple[str, list[CodeType]]:
    """Return the cell as Python, and compiled. Only a line that Python refuses is a magic.

    The exception is a cell of one line such as `cd /tmp`, unless `names` has its first word.
    """
    if (bare := _BARE_MAGIC.fullmatch(source)) and bare[1] not in names:
        source = f"%{source.strip()}"
    if first := re.match(r"\s*%%", source):  # Python must not see its body, and warn of it.
        source = _rewrite(_dedent(source), first[0].count("\n"))
    while True:
        try:
            return source, compile_parts(source, filename, flags | _ast.PyCF_ALLOW_TOP_LEVEL_AWAIT)
        except SyntaxError as error:
            if (rewritten := _dedent(source)) == source:
                rewritten = _rewrite(source, (error.lineno or 1) - 1)
            if rewritten == source:
                raise
            source = rewritten


def is_silenced(source: str) -> bool:
    """Return whether Python source ends with a semicolon."""
    if ";" not in source:
        return False
    import tokenize

    words = (each.string for each in tokenize.generate_tokens(io.StringIO(source, None).readline))
    return [word for word in words if word.strip() and word[0] != "#"][-1:] == [";"]


def _dedent(source: str) -> str:
    indented = re.match(r"(?:\s*\n)?([ \t]+)\S", source)
    return re.sub(f"(?m)^{indented[1]}", "", source) if indented else source


def _rewrite(source: str, number: int) -> str:
    """Rewrite a line, counted from 0, as a call of MAGIC if it is one."""
    lines = source.split("\n")
    line = "".join(lines[number : number + 1])
    if (asked := _HELP_LINE.fullmatch(line)) and (marks := asked[2] or asked[4]):
        line = f"{asked[1]}%pinfo{'2' * (marks == '??')} {asked[3]}"
    if not (match := _MAGIC_LINE.fullmatch(line)):
        return source
    indent, target, name, text = match.groups("")
    if name == "!!" or (target and name == "!"):
        name = "%sx"
    end, body = number + 1, None
    if name.startswith("%%"):
        end, body = len(lines), "\n".join(lines[end:])
    while text.rstrip().endswith("\\") and end < len(lines):
        text, end = f"{text.rstrip()}\n{lines[end]}", end + 1
    gap = "\n" * (end - number - 1)  # so that later lines keep their numbers
    lines[number:end] = [f"{indent}{target}{MAGIC}({name!r}, {text.strip()!r}, {body!r}){gap}"]
    return "\n".join(lines)
