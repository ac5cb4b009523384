"""Stepping in when a module is imported, since one piece of code may both import and use it."""

from __future__ import annotations

import contextlib
import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import Any


class _Finder:
    """Finds nothing itself, but wraps the loader of each module that is waited for."""

    def __init__(self) -> None:
        self.wrappers: dict[str, Callable[[Any], AbstractContextManager[None]]] = {}

    def find_spec(self, name: str, path: Any, target: Any = None) -> Any:
        if name not in self.wrappers:
            return None
        others = (each for each in sys.meta_path if each is not self and hasattr(each, "find_spec"))
        specs = (each.find_spec(name, path, target) for each in others)
        spec: Any = next(filter(None, specs), None)
        if spec and hasattr(spec.loader, "exec_module"):
            load = spec.loader.exec_module

            def load_wrapped(module: Any) -> None:
                with self.wrappers.get(module.__name__, contextlib.nullcontext)(module):
                    load(module)
                self.wrappers.pop(module.__name__, None)

            spec.loader.exec_module = load_wrapped
        return spec


_finder = _Finder()


def around_import(name: str, wrapper: Callable[[Any], AbstractContextManager[None]]) -> None:
    """Have the module's first import run inside `wrapper(module)`."""
    _finder.wrappers[name] = wrapper
    if _finder not in sys.meta_path:
        sys.meta_path.insert(0, _finder)


def after_import(name: str, change: Callable[[Any], None]) -> None:
    """Call `change` with the module once it has been imported, which may be now."""

    @contextlib.contextmanager
    def then_change(module: Any) -> Iterator[None]:
        yield
        change(module)

    if name in sys.modules:
        change(sys.modules[name])
    else:
        around_import(name, then_change)


def forget(*names: str) -> None:
    """Stop waiting for these modules."""
    for name in names:
        _finder.wrappers.pop(name, None)
    if not _finder.wrappers and _finder in sys.meta_path:
        sys.meta_path.remove(_finder)
