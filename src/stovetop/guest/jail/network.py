"""A network namespace's loopback, and the socket on it that the host's proxy serves."""

from __future__ import annotations

import fcntl
import socket
import struct

from .. import frames
from .spec import PROXY

_SIOCSIFFLAGS = 0x8914
_LOOPBACK_UP = bytearray(struct.pack("16sH22x", b"lo", 1))  # `ioctl` is slow to accept bytes.
_BACKLOG = 1024


def raise_loopback() -> None:
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as any_socket:
        fcntl.ioctl(any_socket, _SIOCSIFFLAGS, _LOOPBACK_UP)


def listen_for_host(door: int) -> None:
    """Send the host a listening socket through `door`, and close that."""
    # A socket stays in the namespace where it was made, whoever holds it.
    with socket.socket(fileno=door) as host, socket.socket() as listener:
        listener.bind(PROXY)
        listener.listen(_BACKLOG)
        host.sendmsg([b"\0"], frames.rights([listener.fileno()]))
