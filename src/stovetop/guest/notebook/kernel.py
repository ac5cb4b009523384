"""Running cells, and what lasts from one to the next."""

from __future__ import annotations

import builtins
import re
from types import CodeType
from typing import Any

from ..source import run_part
from . import cells
from .event_loop import EventLoop
from .magics import Magics
from .screen import Screen

_COROUTINE = 0x80  # in a code object's flags
_FUTURE_ANNOTATIONS = 0x1000000  # there, and for `compile`
_ASKS_FOR_LOOP = re.compile(r"(?m)^(\w+ *= *)?(asyncio\.)?get_running_loop\(")  # in no `try`


class Kernel:
    def __init__(self) -> None:
        self.screen = Screen()
        self.loop = EventLoop()
        self._magics = Magics(self.screen, self._evaluate)
        self._values: list[object] = ["", "", ""]  # the last that cells have shown, newest first
        self._flags = 0  # As in IPython, a `from __future__ import` holds for later cells too.
        setattr(builtins, cells.MAGIC, self._magics.call)

    def run(self, source: str, filename: str, namespace: dict[str, Any]) -> object:
        """Run a cell, and return the value that it shows."""
        with self.loop.during_cell(), self._magics.autoreload.around_cell():
            value = self._evaluate(source, filename, namespace)
        # As in Python's own prompt they are built-ins, and so yield to the code's variables. A `_`
        # that is there already is gettext's.
        if value is not None and vars(builtins).get("_", self._values[0]) is self._values[0]:
            self._values = [value, *self._values[:2]]
            vars(builtins).update(zip(("_", "__", "___"), self._values))
        return value

    def _evaluate(self, source: str, filename: str, namespace: dict[str, Any]) -> object:
        source, parts = cells.compile_cell(source, filename, namespace, self._flags)
        self._flags |= parts[0].co_flags & _FUTURE_ANNOTATIONS
        if any(part.co_flags & _COROUTINE for part in parts) or _ASKS_FOR_LOOP.search(source):
            value = self.loop.run(_await_parts(parts, namespace))
        else:
            value = [run_part(part, namespace) for part in parts][-1]
        return None if value is None or cells.is_silenced(source) else value


async def _await_parts(parts: list[CodeType], namespace: dict[str, Any]) -> object:
    for part in parts:
        value = run_part(part, namespace)
        value = await value if part.co_flags & _COROUTINE else value
    return value
