"""What a cell shows, each thing in every format that it has. docs/python.md lists them."""

from __future__ import annotations

import contextlib
import io
import json
import math
import os
import sys
from collections.abc import Callable
from typing import Any

from ..frames import MAX_DISPLAYS
from . import charts

TEXT = "text/plain"
VALUE = "application/vnd.stovetop.value"
TABLE = "application/vnd.stovetop.table+json"
CHART = "application/vnd.stovetop.chart+json"
PLOTLY = "application/vnd.plotly.v1+json"
ERROR = "application/vnd.stovetop.error+json"
_METHODS = {
    "text/html": "_repr_html_",
    "text/markdown": "_repr_markdown_",
    "text/latex": "_repr_latex_",
    "image/svg+xml": "_repr_svg_",
    "image/png": "_repr_png_",
    "image/jpeg": "_repr_jpeg_",
    "application/pdf": "_repr_pdf_",
    "application/json": "_repr_json_",
    "application/javascript": "_repr_javascript_",
}
_MAX_CELLS = 200_000  # of a table that is given whole
_CUT = b"[stovetop] Some displays were left out: one call's may take %d MiB.\n" % (
    MAX_DISPLAYS >> 20
)


class Displays:
    """The displays of one call."""

    def __init__(self) -> None:
        self._kept: list[bytes] = []
        self._room = MAX_DISPLAYS
        self._is_cut = False

    def show(self, value: object, text: str | None = None) -> None:
        """Display a value. With `text`, which is its `repr`, it is the cell's own value."""
        plain = {TEXT: repr(value)} if text is None else {TEXT: text, VALUE: ""}
        self.add({**_formats(value), **plain})
        if _is_a(value, "matplotlib.figure", "Figure") and "matplotlib.pyplot" in sys.modules:
            sys.modules["matplotlib.pyplot"].close(value)

    def show_figures(self) -> None:
        if not (pyplot := sys.modules.get("matplotlib.pyplot")):
            return
        try:
            for figure in map(pyplot.figure, pyplot.get_fignums()):
                if len(figure.get_children()) > 1:  # A blank one has only its background.
                    self.show(figure)
        finally:
            self.drop_figures()

    def drop_figures(self) -> None:
        if pyplot := sys.modules.get("matplotlib.pyplot"):
            pyplot.close("all")

    def show_error(self, error: BaseException) -> None:
        message = ""
        with contextlib.suppress(Exception):
            message = str(error)[:100_000]
        self.add({ERROR: {"name": type(error).__name__, "message": message}})

    def add(self, formats: dict[str, object]) -> None:
        """Keep one display. Where room is short, its largest formats are left out."""
        members = []
        for kind, content in formats.items():
            with contextlib.suppress(TypeError, ValueError, RecursionError):
                members.append(_encode(str(kind)) + b":" + _encode(_as_text(kind, content)))
        while members and (size := sum(len(each) + 3 for each in members)) > self._room:
            members.remove(max(members, key=len))
            if not self._is_cut:
                with contextlib.suppress(OSError):
                    os.write(2, _CUT)
            self._is_cut = True
        if members:
            self._room -= size
            self._kept.append(b"{" + b",".join(members) + b"}")

    def extend(self, other: Displays) -> None:
        for display in map(json.loads, other._kept):
            self.add({kind: _from_text(kind, text) for kind, text in display.items()})

    def fields(self) -> list[bytes]:
        return [b"[" + b",".join(self._kept) + b"]", b"cut" * self._is_cut]


def _formats(value: Any) -> dict[str, object]:
    if _is_a(value, "matplotlib.figure", "Figure"):
        value.savefig(image := io.BytesIO(), format="png", bbox_inches="tight")
        return {"image/png": image.getvalue(), **_if_any(CHART, lambda: charts.describe(value))}
    formats: dict[str, object] = {}
    if isinstance(value, (list, dict)):
        formats["application/json"] = value
    if _is_a(value, "pandas", "DataFrame") and value.size <= _MAX_CELLS and value.columns.is_unique:
        formats.update(_if_any(TABLE, lambda: _columns(value)))
    if _is_a(value, "plotly.basedatatypes", "BaseFigure"):
        # Its own formats follow the chosen renderer, and that for notebooks embeds all plotly.js.
        html = _if_any("text/html", lambda: value.to_html(full_html=False, include_plotlyjs="cdn"))
        return {**formats, **_if_any(PLOTLY, lambda: json.loads(value.to_json())), **html}
    # Asked of the class, since some objects claim to have every attribute.
    for kind, method in _METHODS.items():
        if hasattr(type(value), method):
            formats.update(_if_any(kind, getattr(value, method)))
    if hasattr(type(value), "_repr_mimebundle_"):
        with contextlib.suppress(Exception):
            formats.update(_without_metadata(value._repr_mimebundle_(include=None, exclude=None)))
    return formats


def _if_any(kind: str, make: Callable[[], object]) -> dict[str, object]:
    """Return one format of a value, or none if making it fails."""
    with contextlib.suppress(Exception):
        if (content := _without_metadata(make())) is not None:
            return {kind: content}
    return {}


def _without_metadata(content: Any) -> Any:
    return content[0] if isinstance(content, tuple) else content


def _columns(table: Any) -> dict[str, list[object]]:
    def plain(cell: Any) -> object:
        if isinstance(cell, float) and not math.isfinite(cell):
            return None
        if cell is None or isinstance(cell, (str, int, float)):
            return cell
        return cell.isoformat() if hasattr(cell, "isoformat") else str(cell)

    table = table.astype(object).where(table.notna(), None)
    return {str(name): [plain(cell) for cell in column.tolist()] for name, column in table.items()}


def _is_a(value: object, module: str, name: str) -> bool:
    return isinstance(value, getattr(sys.modules.get(module), name, ()))


def _as_text(kind: str, content: object) -> str:
    if isinstance(content, bytes):
        import binascii

        return binascii.b2a_base64(content, newline=False).decode()
    if isinstance(content, str) and not str(kind).endswith("json"):
        return content
    return json.dumps(content, ensure_ascii=False, allow_nan=False, default=_as_list)


def _from_text(kind: str, text: str) -> object:
    return json.loads(text) if kind.endswith("json") else text


def _as_list(value: Any) -> object:
    if not hasattr(type(value), "tolist"):
        raise TypeError
    return value.tolist()


def _encode(text: str) -> bytes:
    return json.dumps(text, ensure_ascii=False).encode("utf-8", "replace")
