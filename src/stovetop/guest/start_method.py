"""multiprocessing's default start method, for code that has no file.

From Python 3.14 the default is `forkserver`, whose workers get the functions of `__main__` by
importing its file. Without one, each worker dies on its first task, and a `Pool` waits for ever.
"""

from __future__ import annotations

import sys
from typing import Any

from .import_hook import after_import


def fork_when_needed() -> None:
    """Make the default `fork` while `__main__` has definitions that only a fork can have."""
    if sys.version_info >= (3, 14):
        after_import("multiprocessing.context", _change_default)


def _change_default(module: Any) -> None:
    default = module._default_context
    usual, fork = default._default_context, default.get_context("fork")
    if usual.get_start_method() != "forkserver":  # On macOS it is `spawn`, as a fork is unsafe.
        return

    # A fork of a process with threads can deadlock, so other code keeps Python's own choice.
    def chosen() -> Any:
        return fork if _has_definitions_but_no_file() else usual

    class Context(module.BaseContext):  # type: ignore[misc]
        _name = property(lambda _: chosen()._name)
        Process = property(lambda _: chosen().Process)

        def __reduce__(self) -> tuple[object, tuple[()]]:
            return type(chosen()), ()

    default._default_context = Context()


def _has_definitions_but_no_file() -> bool:
    names = vars(sys.modules["__main__"])
    return "__file__" not in names and any(
        callable(value) and getattr(value, "__module__", None) == "__main__"
        for value in list(names.values())
    )
