"""`%autoreload`: before each cell, modules whose source has changed are loaded again."""

from __future__ import annotations

import contextlib
import os
import sys
from collections.abc import Iterator
from types import FunctionType, ModuleType
from typing import Any


class Autoreload:
    def __init__(self) -> None:
        self.is_on = False
        self._seen: dict[str, int] = {}  # by module: when its source was changed

    @contextlib.contextmanager
    def around_cell(self) -> Iterator[None]:
        if self.is_on:
            self.reload_changed()
        try:
            yield
        finally:
            if self.is_on:
                self.note_new_modules()

    def note_new_modules(self) -> None:
        self._seen = {**dict(_sources()), **self._seen}

    def reload_changed(self) -> None:
        for name, changed in list(_sources()):
            if self._seen.setdefault(name, changed) != changed:
                self._seen[name] = changed
                try:
                    _reload(sys.modules[name])
                except Exception as error:  # This cell may be the one that mends it.
                    print(f"[autoreload of {name} failed: {error!r}]", file=sys.stderr)


def _sources() -> Iterator[tuple[str, int]]:
    for name, module in list(sys.modules.items()):
        # To ask a lazy module for an attribute would load it.
        path = vars(module).get("__file__") if type(module) is ModuleType else None
        if isinstance(path, str) and path.endswith(".py") and name != "__main__":
            with contextlib.suppress(OSError):
                yield name, os.stat(path).st_mtime_ns


def _reload(module: ModuleType) -> None:
    import importlib.util

    with contextlib.suppress(OSError):  # It would pass for current if the change took no second.
        os.remove(importlib.util.cache_from_source(str(module.__file__)))
    earlier = dict(vars(module))
    importlib.reload(module)
    for name, old in earlier.items():
        if isinstance(old, (FunctionType, type)) and old.__module__ == module.__name__:
            setattr(module, name, _updated(old, getattr(module, name, old)))


def _updated(old: Any, new: Any) -> Any:
    """Return `old` with the code of `new` if it can take that, since others refer to it."""
    if old is new or type(old) is not type(new):
        return new
    if isinstance(old, type):
        for name, member in list(vars(new).items()):
            with contextlib.suppress(AttributeError, TypeError):
                if not hasattr(member, "__objclass__"):  # That would serve only the new class.
                    setattr(old, name, _updated(vars(old).get(name), member))
        _rebind_super(old, new)
        return old
    if isinstance(old, FunctionType) and not old.__closure__ and not new.__closure__:
        for name in ("__code__", "__defaults__", "__kwdefaults__", "__doc__"):
            setattr(old, name, getattr(new, name))
        return old
    return new


def _rebind_super(old: type, new: type) -> None:
    """Have `super()` in the new methods start from the class that they have moved to."""
    for member in vars(new).values():
        for cell in getattr(member, "__closure__", None) or ():
            with contextlib.suppress(ValueError):
                if cell.cell_contents is new:
                    cell.cell_contents = old
