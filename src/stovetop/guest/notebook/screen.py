"""Leads `display`, and the `show` of libraries, to the displays of the call in progress.

Outside a rich call, each function does what it did before.
"""

from __future__ import annotations

import builtins
import functools
import os
import sys
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

from ..import_hook import after_import
from .displays import TEXT, Displays

_STATIC_RENDERERS = {"png": "image/png", "jpeg": "image/jpeg", "svg": "image/svg+xml"}


class Screen:
    def __init__(self) -> None:
        self.displays: Displays | None = None
        vars(builtins).setdefault("display", print)
        self._change_display(builtins)
        after_import("IPython.core.display_functions", self._change_ipython)
        after_import("IPython.display", self._change_ipython)
        after_import("matplotlib.figure", self._change_figure)
        after_import("matplotlib.pyplot", self._change_pyplot)
        after_import("PIL.Image", self._change_pillow)
        after_import("plotly.io._renderers", self._change_plotly)

    def _divert(self, owner: Any, name: str, instead: Callable[..., object]) -> None:
        original = getattr(owner, name)

        @functools.wraps(original)
        def diverted(*args: object, **options: object) -> object:
            if self.displays:
                return instead(self.displays, *args, **options)
            return original(*args, **options)

        setattr(owner, name, diverted)

    def _change_ipython(self, module: Any) -> None:
        def publish(displays: Displays, data: dict[str, object], *_: object, **__: object) -> None:
            displays.add(data)

        self._change_display(module)
        self._divert(module, "publish_display_data", publish)
        self._divert(module, "clear_output", lambda *_, **__: None)

    def _change_display(self, module: Any) -> None:
        def display(displays: Displays, *values: Any, raw: bool = False, **options: object) -> Any:
            for value in values:
                (displays.add if raw else displays.show)(value)
            # What has been shown cannot be changed, so an update is one more display.
            handle = SimpleNamespace(display=module.display, update=module.display)
            return handle if options.get("display_id") else None

        self._divert(module, "display", display)

    def _change_figure(self, module: Any) -> None:
        self._divert(module.Figure, "show", _show_itself)

    def _change_pyplot(self, module: Any) -> None:
        self._divert(module, "show", lambda displays, *_, **__: displays.show_figures())

    def _change_plotly(self, module: Any) -> None:
        def show(
            displays: Displays, fig: Any, renderer: str | None = None, *_: object, **options: Any
        ) -> None:
            from importlib import import_module

            fig = import_module("plotly.graph_objects").Figure(fig)
            if (kind := renderer or module.renderers.default) in _STATIC_RENDERERS:
                size = {name: options.get(name) for name in ("width", "height", "scale")}
                image = fig.to_image(kind, **size)
                image = image.decode() if kind == "svg" else image
                displays.add({_STATIC_RENDERERS[kind]: image, TEXT: repr(fig)})
            else:
                displays.show(fig)

        self._divert(module, "show", show)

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
