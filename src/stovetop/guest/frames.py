"""The wire format between the host and the processes that it starts.

A frame is a kind (1 byte), a payload length (4 bytes) and a payload. The payload is a list of
fields, each a length (4 bytes) and that many bytes. Numbers are little-endian in lengths and
decimal text in fields. Descriptors may travel with a frame's first byte.
"""

from __future__ import annotations

import os
import socket
import struct
from collections.abc import Mapping, Sequence

HEADER = struct.Struct("<BI")
_LENGTH = struct.Struct("<I")
_FD = struct.Struct("i")
_MAX_FIELDS = 8

FD_SPACE = socket.CMSG_SPACE(8 * _FD.size)  # A first FORK can need them all.
CHUNK = 1 << 20  # the most bytes of a file in one frame
MAX_DISPLAYS = 8 << 20  # bytes of one call's

# To a guest, which answers each with one DONE or FAILED.
CODE = 1  # source, argv, env, cap, perhaps (rich, cwd, env for this call), STORE; with any stdin
EXEC = 2  # argv, env, cwd, perhaps STORE; with stdout, stderr and any stdin
READ = 3  # path, offset
WRITE = 4  # path, offset, bytes, and anything if they are the last
DISCARD = 30  # drops what WRITE has staged
PING = 5
STOP = 6  # ends the command that is running; has no answer of its own
SUPERVISE = 17  # as EXEC, but the guest itself becomes the supervisor, and ends with it
FREEZE = 18  # stops every other process of a sandbox
THAW = 19

# To a process that forks guests.
START = 7  # the jail's spec, as JSON; with any socket to the proxy
NAMESPACES = 8  # answered with the pidfd of a new slot's init
FORK = 9  # guest id, occasion; with socket, stdout, stderr, and a sandbox's init, cgroups, proxy
SIGNAL = 10  # guest id, signal number; answered with SIGNAL once it is sent
SERVER = 14  # name, and TAKE or BORROW; answered with the socket of that MCP server
END = 15  # kill every process of the slot; answered by hanging up
AGENT = 16  # id, argv; with stdout, stderr and stdin. It ends the last one; with no argv, only that

STORE = b"store"  # The stdin has an end, and is to be made a file before the call begins.
TAKE, BORROW = b"take", b"borrow"
FIRST, AFTER_CRASH = b"first", b"after a crash"  # occasions for a FORK

# To the host.
DONE = 11  # for CODE and EXEC: exit code, error, value; if rich, displays and whether they are cut
FAILED = 12  # errno, message
EXITED = 13  # guest id, wait status

SYSTEM_EXIT = "SystemExit: "  # starts the error of code that exited; its argument follows
STAGE_PREFIX = ".stovetop-upload-"  # starts the name of a file's new content, until that is whole
BOTH_MUST_FIT = " for both the old file and the new one; remove the old one first"


def pack(kind: int, *fields: bytes) -> bytes:
    payload = b""
    for field in fields:
        payload += _LENGTH.pack(len(field)) + field
    return HEADER.pack(kind, len(payload)) + payload


def split(payload: bytes) -> list[bytes]:
    """Return the fields of a payload. Raises ValueError if it is malformed."""
    fields: list[bytes] = []
    end = 0
    while end < len(payload):
        start = end + _LENGTH.size
        if start > len(payload) or len(fields) == _MAX_FIELDS:
            raise ValueError("a malformed frame")
        end = start + _LENGTH.unpack_from(payload, end)[0]
        if end > len(payload):
            raise ValueError("a malformed frame")
        fields.append(payload[start:end])
    return fields


def encode(word: str) -> bytes:
    return word.encode("utf-8", "surrogateescape")


def join_words(words: Sequence[str]) -> bytes:
    """Join strings into one field. Like argv and environ, they cannot hold NUL."""
    return encode("\0".join(words) + "\0") if words else b""


def split_words(field: bytes) -> list[str]:
    return field.decode("utf-8", "surrogateescape").split("\0")[:-1]


def join_env(env: Mapping[str, str]) -> bytes:
    return join_words([word for pair in env.items() for word in pair]) if env else b""


def split_env(field: bytes) -> dict[str, str]:
    words = split_words(field)
    return dict(zip(words[::2], words[1::2]))


def failure(error: OSError) -> bytes:
    message = error.strerror or str(error)
    return pack(FAILED, b"%d" % (error.errno or 0), message.encode("utf-8", "replace"))


def rights(fds: Sequence[int]) -> list[tuple[int, int, bytes]]:
    """Return the ancillary data that sends `fds`."""
    if not fds:
        return []
    return [(socket.SOL_SOCKET, socket.SCM_RIGHTS, b"".join([_FD.pack(fd) for fd in fds]))]


def descriptors(ancillary: list[tuple[int, int, bytes]]) -> list[int]:
    return [fd for _, _, data in ancillary for (fd,) in _FD.iter_unpack(data)]


def receive(sock: socket.socket) -> tuple[int, list[bytes], list[int]]:
    """Wait for one frame from the host. Raises EOFError once the host has gone."""
    header, ancillary, _, _ = sock.recvmsg(HEADER.size, FD_SPACE)
    fds = descriptors(ancillary) if ancillary else []
    for fd in fds:
        os.set_inheritable(fd, False)
    kind, length = HEADER.unpack(_complete(sock, header, HEADER.size))
    return kind, split(_complete(sock, b"", length)), fds


def _complete(sock: socket.socket, data: bytes, count: int) -> bytes:
    while len(data) < count:
        more = sock.recv(count - len(data), socket.MSG_WAITALL)
        if not more:
            raise EOFError
        data += more
    return data
