"""Leads `display`, `plt.show` and `Image.show` to the displays of the call in progress.

A library is changed as it is imported, since a cell does that and shows a figure in one go.
Outside a rich call, each function does what it did before.
"""

from __future__ import annotations

import builtins
import functools
import os
import sys
from collections.abc import Callable
from typing import Any

from .displays import Displays


class Screen:
    def __init__(self) -> None:
        self.displays: Displays | None = None
        self._changes: dict[str, Callable[[Any], None]] = {
            "IPython.core.display_functions": self._change_ipython,
            "IPython.display": self._change_ipython,
            "matplotlib.figure": self._change_figure,
            "matplotlib.pyplot": self._change_pyplot,
            "PIL.Image": self._change_pillow,
        }
        vars(builtins).setdefault("display", print)
        self._change_ipython(builtins)
        for name in [name for name in self._changes if name in sys.modules]:
            self._changes.pop(name)(sys.modules[name])
        sys.meta_path.insert(0, self)

    def find_spec(self, name: str, path: Any, target: Any = None) -> Any:
        if name not in self._changes:
            return None
        others = (each for each in sys.meta_path if each is not self and hasattr(each, "find_spec"))
        specs = (each.find_spec(name, path, target) for each in others)
        spec: Any = next(filter(None, specs), None)
        if spec and hasattr(spec.loader, "exec_module"):
            load = spec.loader.exec_module

            def load_and_change(module: Any) -> None:
                load(module)
                if change := self._changes.pop(module.__name__, None):
                    change(module)

            spec.loader.exec_module = load_and_change
        return spec

    def _divert(self, owner: Any, name: str, instead: Callable[..., object]) -> None:
        original = getattr(owner, name)

        @functools.wraps(original)
        def diverted(*args: object, **options: object) -> object:
            if self.displays:
                return instead(self.displays, *args, **options)
            return original(*args, **options)

        setattr(owner, name, diverted)

    def _change_ipython(self, module: Any) -> None:
        def display(displays: Displays, *values: Any, raw: bool = False, **_: object) -> None:
            for value in values:
                (displays.add if raw else displays.show)(value)

        self._divert(module, "display", display)

    def _change_figure(self, module: Any) -> None:
        self._divert(module.Figure, "show", _show_itself)

    def _change_pyplot(self, module: Any) -> None:
        self._divert(module, "show", lambda displays, *_, **__: displays.show_figures())

    def _change_pillow(self, module: Any) -> None:
        self._divert(module.Image, "show", _show_itself)
        save = module.Image.save

        @functools.wraps(save)
        def save_and_show(image: Any, fp: object, *args: object, **options: object) -> None:
            save(image, fp, *args, **options)
            is_cells_own = sys._getframe(1).f_globals.get("__name__") == "__main__"
            if self.displays and is_cells_own and isinstance(fp, (str, os.PathLike)):
                self.displays.show(image)

        module.Image.save = save_and_show


def _show_itself(displays: Displays, value: object, *args: object, **options: object) -> None:
    displays.show(value)
