"""Compiling source so that its last expression gives a value, and running it."""

from __future__ import annotations

import _ast
import builtins
import linecache
import re
from types import CodeType, FunctionType
from typing import Any

from .recursion import call_at_depth

_SPARE_DEPTH = -10  # To turn a tree into objects takes a few more levels than to compile it.


def compile_parts(source: str, filename: str, flags: int = 0) -> list[CodeType]:
    """Compile the statements, and apart from them a last one that is an expression."""
    lines = [line + "\n" for line in source.split("\n")]
    linecache.cache[filename] = (len(source), None, lines, filename)
    try:
        tree: Any = compile(source, filename, "exec", flags | _ast.PyCF_ONLY_AST, True)
        if not (tree.body and isinstance(tree.body[-1], _ast.Expr)):
            return [compile(tree, filename, "exec", flags, True)]
        last = _ast.Expression(tree.body.pop().value)
        parts = [compile(tree, filename, "exec", flags, True)] if tree.body else []
        return [*parts, compile(last, filename, "eval", flags, True)]
    except RecursionError:
        pass
    return call_at_depth(_SPARE_DEPTH, lambda: _compile_text(source, filename, flags))


def run_part(part: CodeType, namespace: dict[str, Any]) -> Any:
    """Run code with as much room for recursion as a program's top level has."""
    namespace.setdefault("__builtins__", builtins)
    # Whether a call of `eval` counts as a level varies with the version, and with specialisation.
    return call_at_depth(0, FunctionType(part, namespace))


def evaluate(source: str, filename: str, namespace: dict[str, Any]) -> object:
    """Run `source`, and return the value of its last statement if that is an expression."""
    for part in compile_parts(source, filename):
        value = run_part(part, namespace)
    return value


def _compile_text(source: str, filename: str, flags: int) -> list[CodeType]:
    """Compile the parts from their text, which may nest up to three times as deeply as a tree."""
    try:
        tree: Any = compile(source, filename, "exec", flags | _ast.PyCF_ONLY_AST, True)
        last = tree.body[-1]
    except RecursionError:
        last = None
    if not isinstance(last, _ast.Expr):
        return [compile(source, filename, "exec", flags, True)]
    text = source.encode()  # A tree's columns count bytes.
    starts = [0, *(newline.end() for newline in re.finditer(b"\r\n?|\n", text))]
    start = starts[last.lineno - 1] + last.col_offset
    end = starts[(last.end_lineno or 1) - 1] + (last.end_col_offset or 0)
    expression = "\n" * (last.lineno - 1) + text[start:end].decode()
    return [
        compile(text[:start].decode(), filename, "exec", flags, True),
        compile(expression, filename, "eval", flags, True),
    ]
