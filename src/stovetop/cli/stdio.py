"""Reading and writing this process's own streams, as bytes."""

import os
import select
import stat
import sys

_CHUNK = 65536
_MAX_WHOLE = 256 << 20


def has_input() -> bool:
    try:
        # To read the terminal from the background would stop us.
        return bool(sys.stdin) and not (os.isatty(0) and os.tcgetpgrp(0) != os.getpgrp())
    except OSError:
        return False


def whole_input() -> bytes | None:
    """Read stdin if it is a file, so that it is one in the slot too. None means: stream it."""
    if not has_input():
        return b""
    try:
        found = os.fstat(0)
        is_file = stat.S_ISREG(found.st_mode) and found.st_size <= _MAX_WHOLE
        return sys.stdin.buffer.read() if is_file else None
    except OSError:
        return b""


def read(fd: int) -> bytes:
    while True:
        try:
            return os.read(fd, _CHUNK)
        except BlockingIOError:  # Some programs hand their children non-blocking pipes.
            select.select([fd], [], [])


def write(fd: int, data: bytes) -> None:
    rest = memoryview(data)
    while rest:
        try:
            rest = rest[os.write(fd, rest) :]
        except BlockingIOError:
            select.select([], [fd], [])


def note(message: str) -> None:
    """Print a message to stderr, escaped, since it may quote a branch, a file name or a log."""
    print(f"stovetop: {plain(message.expandtabs(4))}", file=sys.stderr)


def plain(text: str) -> str:
    """Escape the characters that would steer the terminal or are beyond its encoding."""
    text = "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)
    encoding = getattr(sys.stdout, "encoding", None) or "ascii"
    return text.encode(encoding, "backslashreplace").decode(encoding)


def cell(text: str) -> str:
    """Put another party's text on one line, so that it cannot pass for a row of a report."""
    return plain(text).replace("\n", " ")


def hanging(text: str, indent: int = 2) -> str:
    """Indent the later lines of another party's text, so that none can pass for one of ours."""
    return plain(text).replace("\n", "\n" + " " * indent)
