"""Results and files as a tool's answer, in a size that suits a model's context."""

import base64
import codecs
import io
import re
from typing import TYPE_CHECKING

from mcp import types

from ... import Result
from ...config.units import show_bytes
from ...guest.notebook.displays import TEXT, VALUE

if TYPE_CHECKING:
    from _typeshed import ReadableBuffer

MAX_PART = 16_000  # characters of each stream, of a value and of an error
PAGE = 32_000  # bytes of a file
MAX_IMAGE = 3 << 20  # Models' APIs refuse more than 5 MB of base64, and then the whole request.
MAX_IMAGES = 8  # of one call
_IMAGE = re.compile(
    rb"(?P<png>\x89PNG\r\n\x1a\n)|(?P<jpeg>\xff\xd8\xff)|(?P<gif>GIF8[79]a)|(?P<webp>RIFF....WEBP)",
    re.DOTALL,
)


class Excerpt:
    """The start and the end of a text that comes in pieces. A build's error is at its end."""

    def __init__(self, text: str = "") -> None:
        self._start = self._end = ""
        self._length = 0
        self.add(text)

    def add(self, text: str) -> None:
        half = MAX_PART // 2
        room = half - len(self._start)
        self._start += text[:room]
        self._end = (self._end + text[room:])[-half:]
        self._length += len(text)

    def __str__(self) -> str:
        if cut := self._length - len(self._start) - len(self._end):
            mark = f"[{cut:,} characters are cut here. To see all, write it to a file.]"
            return f"{self._start}\n{mark}\n{self._end}"
        return self._start + self._end


class WindowFullError(Exception):
    """There is no need to read on."""


class Window(io.BytesIO):
    """Keeps what a download has from `offset` on, up to a little more than an image may be."""

    def __init__(self, offset: int) -> None:
        super().__init__()
        self.offset = offset
        self.seen = 0
        self.is_full = False

    def write(self, chunk: "ReadableBuffer", /) -> int:
        view = memoryview(chunk)
        super().write(view[max(0, self.offset - self.seen) :])
        self.seen += len(view)
        if self.tell() > MAX_IMAGE:
            self.is_full = True
            raise WindowFullError
        return len(view)


def answer(*parts: str | types.ImageContent, failed: bool = False) -> types.CallToolResult:
    content: list[types.ContentBlock] = [
        # A lone surrogate, as in a file's name, cannot be sent.
        types.TextContent(text=part.encode("utf-8", "replace").decode())
        if isinstance(part, str)
        else part
        for part in parts
    ]
    return types.CallToolResult(content=content, is_error=failed)


def of_result(result: Result, stdout: Excerpt, stderr: Excerpt) -> types.CallToolResult:
    images, displayed = _displays(result)
    parts = {
        "": stdout,
        "[stderr]\n": stderr,
        "[displayed]\n": displayed,
        "[value]\n": Excerpt(result.value or ""),
        "[error]\n": Excerpt(result.error or ""),
    }
    shown = [label + text.removesuffix("\n") for label, p in parts.items() if (text := str(p))]
    said = ["\n".join(shown)] if any(shown) else []
    return answer(*([*said, *images] or ["[no output]"]), failed=not result.ok)


def of_file(window: Window, as_base64: bool) -> types.CallToolResult:
    data, start = window.getvalue(), window.offset
    size = f"more than {window.seen - 1:,} bytes" if window.is_full else f"{window.seen:,} bytes"
    if not data:
        return answer(f"[Nothing to read: the file has {size}.]")
    notes = []
    if as_base64:
        page = data[: PAGE // 4 * 3]
        text = base64.b64encode(page).decode()
    elif not start and _IMAGE.match(data):
        image = _image(data)
        return answer(image, failed=isinstance(image, str))
    elif b"\0" in data[:PAGE]:
        return answer(
            f'This is a binary file of {size}. Examine it with code, or use encoding "base64".',
            failed=True,
        )
    else:
        page = _page(data)
        if (text := page.decode("utf-8", "replace")).encode() != page:
            notes.append("[Bytes that are not UTF-8 are shown as \ufffd.]")
    if len(page) < len(data):
        notes.append(f"[Cut: the file has {size}. To read on, use offset {start + len(page)}.]")
    return answer(text, *notes)


def _displays(result: Result) -> tuple[list[types.ImageContent | str], Excerpt]:
    """Return the images, and the plain text of the other displays but the value's."""
    encoded, texts = [], []
    for formats in result.displays:
        if image := formats.get("image/png") or formats.get("image/jpeg"):
            encoded.append(image)
        elif VALUE not in formats and (text := formats.get(TEXT)):
            texts.append(text)
    images = [_image(_decoded(each)) for each in encoded[:MAX_IMAGES]]
    if len(encoded) > MAX_IMAGES:
        images.append(f"[Only the first {MAX_IMAGES} of {len(encoded)} images are shown.]")
    return images, Excerpt("\n".join(texts))


def _decoded(text: str) -> bytes:
    try:
        return base64.b64decode(text)
    except ValueError:  # Code may display anything.
        return b""


def _page(data: bytes) -> bytes:
    """Cut a page, at a line's end if its second half has one, and never within a character."""
    if len(data) <= PAGE:
        return data
    if line_end := data.rfind(b"\n", PAGE // 2, PAGE) + 1:
        return data[:line_end]
    return data[: codecs.utf_8_decode(data[:PAGE], "replace", False)[1]]


def _image(data: bytes) -> types.ImageContent | str:
    """Encode an image, or say why it is not shown."""
    if not (kind := _IMAGE.match(data)):
        return "[An image is not shown, because it is no PNG, JPEG, GIF or WebP.]"
    if len(data) > MAX_IMAGE:
        return f"[An image of more than {show_bytes(MAX_IMAGE)} is not shown. Scale it down.]"
    encoded = base64.b64encode(data).decode()
    return types.ImageContent(data=encoded, mime_type=f"image/{kind.lastgroup}")
