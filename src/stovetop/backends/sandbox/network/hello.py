"""The server's name in a TLS client's first message (RFC 8446, 4.1.2, and RFC 6066, 3).

Not by `ssl`, which prints a traceback for a name that is not ASCII.
"""

import io

from .peer import MAX_HEAD, Peer

HANDSHAKE = b"\x16"  # the first byte of any
_CLIENT_HELLO, _SERVER_NAME, _HOST_NAME = b"\x01", b"\0\0", b"\0"
_RECORD_HEAD, _MESSAGE_HEAD, _VERSION_AND_RANDOM = 5, 4, 34


async def read(client: Peer, data: bytes) -> tuple[str | None, bytes]:
    """Return the name if there is one, and all the bytes so far, of which `data` are the first.

    Raises ValueError, also for a message that a server might read in another way.
    """
    message, start = b"", 0
    while len(message) < _MESSAGE_HEAD + int.from_bytes(message[1:_MESSAGE_HEAD]):
        body = start + _RECORD_HEAD
        end = body + int.from_bytes(data[body - 2 : body])
        if len(data) < end:
            if len(data) > MAX_HEAD or not (more := await client.read()):
                raise ValueError
            data += more
        elif data.startswith(HANDSHAKE, start) and body < end:
            message, start = message + data[body:end], end
        else:
            raise ValueError
    return _server_name(message), data


def _server_name(message: bytes) -> str | None:
    hello = _Fields(_only(message, _CLIENT_HELLO, 3))
    hello.take(_VERSION_AND_RANDOM)
    for width in (1, 2, 1):  # the session, the ciphers and the compressions
        hello.vector(width)
    extensions, names = _Fields(_only(hello.read() or bytes(2), b"", 2)), []
    while kind := extensions.read(2):
        content = extensions.vector(2)
        if kind == _SERVER_NAME:
            names.append(_only(_only(content, b"", 2), _HOST_NAME, 2))
    if len(names) > 1:
        raise ValueError
    return names[0].decode("ascii", "replace") if names else None


class _Fields(io.BytesIO):
    def take(self, count: int) -> bytes:
        if len(taken := self.read(count)) < count:
            raise ValueError
        return taken

    def vector(self, width: int) -> bytes:
        """Return what follows a length of `width` bytes."""
        return self.take(int.from_bytes(self.take(width)))


def _only(data: bytes, kind: bytes, width: int) -> bytes:
    """Return the content of `data`, which must be `kind`, one vector, and no more."""
    fields = _Fields(data)
    found, content = fields.take(len(kind)), fields.vector(width)
    if found != kind or fields.read(1):
        raise ValueError
    return content
