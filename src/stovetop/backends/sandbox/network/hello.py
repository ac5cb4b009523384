"""The server's name in a TLS client's first message, as OpenSSL reads it."""

import contextlib
import ssl

from .peer import MAX_HEAD, Peer
from .rules import RefusedError

HANDSHAKE = b"\x16"  # the first byte of any


async def read(client: Peer, data: bytes) -> tuple[str | None, bytes]:
    """The name if there is one, and all the bytes so far, of which `data` are the first."""
    names: list[str | None] = []
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.sni_callback = lambda _, name, __: names.append(name)
    incoming = ssl.MemoryBIO()
    tls = context.wrap_bio(incoming, ssl.MemoryBIO(), server_side=True)
    incoming.write(data)
    with contextlib.suppress(ssl.SSLError):  # With no certificate, it fails once it has the name.
        while len(data) <= MAX_HEAD:
            with contextlib.suppress(ssl.SSLWantReadError):
                tls.do_handshake()
            if names or not (more := await client.read()):
                break
            incoming.write(more)
            data += more
    if not names:
        raise RefusedError("a TLS handshake could not be read")
    return names[0], data
