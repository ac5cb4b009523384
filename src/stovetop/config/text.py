"""Reading the text files that people write, however their editor saved them."""

import codecs
import sys
from collections.abc import Callable, Iterator

from ..errors import ConfigError

_MARKS = (  # UTF-32's mark begins with UTF-16's, so it comes first.
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
NOT_UTF8 = "this is not UTF-8 text; save the file as UTF-8"


def lines(read: Callable[[], bytes], limit: int) -> Iterator[str]:
    """Yield the lines that `read` returns as they arrive, without ends or byte-order marks.

    Bytes that do not decode become lone surrogates, which `is_garbled` finds. A line longer than
    `limit` is cut just past it, so that memory stays bounded and the caller can tell.
    """
    data = b""
    while len(data) < 4 and (more := read()):
        data += more
    encoding = _encoding(data)
    errors = "surrogateescape" if encoding == "utf-8" else "stovetop.garble"
    decoder = codecs.getincrementaldecoder(encoding)(errors)
    line, after_cr = "", False
    while True:
        text = decoder.decode(data, final=not data)
        if text:
            crlf_was_split, after_cr = after_cr and text[0] == "\n", text[-1] == "\r"
            # str.splitlines would also split at U+2028 and others that JSON allows in a string.
            *ends, rest = (
                text[crlf_was_split:].replace("\r\n", "\n").replace("\r", "\n").split("\n")
            )
            for end in ends:
                yield (line + end).removeprefix("\ufeff")[: limit + 1]
                line = ""
            if len(line) <= limit + 1:
                line += rest
        if not data:
            break
        data = read()
    if line:
        yield line.removeprefix("\ufeff")[: limit + 1]


def whole(read: Callable[[], bytes]) -> str:
    """Return all the text with plain line ends, or raise an error that names the line."""
    found = list(lines(read, sys.maxsize - 1))
    for number, line in enumerate(found, 1):
        if is_garbled(line):
            raise ConfigError(f"line {number}: {NOT_UTF8}")
    return "".join(f"{line}\n" for line in found)


def is_garbled(line: str) -> bool:
    try:
        line.encode()
    except UnicodeError:
        return True
    return False


def _encoding(start: bytes) -> str:
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    # Our formats begin with an ASCII character, so a zero beside it means UTF-16 with no mark.
    if start[1:2] == b"\0":
        return "utf-16-le"
    return "utf-16-be" if start[:1] == b"\0" else "utf-8"


def _garble(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return "\udcff", error.end


codecs.register_error("stovetop.garble", _garble)
