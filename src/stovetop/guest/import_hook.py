"""Changing a module as it is imported, since one call may both import and use it."""

from __future__ import annotations

import sys
from collections.abc import Callable
from typing import Any


class _Finder:
    """Finds nothing itself, but wraps the loader of each module that is waited for."""

    def __init__(self) -> None:
        self.changes: dict[str, Callable[[Any], None]] = {}

    def find_spec(self, name: str, path: Any, target: Any = None) -> Any:
        if name not in self.changes:
            return None
        others = (each for each in sys.meta_path if each is not self and hasattr(each, "find_spec"))
        specs = (each.find_spec(name, path, target) for each in others)
        spec: Any = next(filter(None, specs), None)
        if spec and hasattr(spec.loader, "exec_module"):
            load = spec.loader.exec_module

            def load_and_change(module: Any) -> None:
                load(module)
                if change := self.changes.pop(module.__name__, None):
                    change(module)

            spec.loader.exec_module = load_and_change
        return spec


_finder = _Finder()


def after_import(name: str, change: Callable[[Any], None]) -> None:
    """Call `change` with the module once it has been imported, which may be now."""
    if name in sys.modules:
        change(sys.modules[name])
        return
    _finder.changes[name] = change
    if _finder not in sys.meta_path:
        sys.meta_path.insert(0, _finder)
