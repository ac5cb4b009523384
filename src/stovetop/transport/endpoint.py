"""Where a daemon is, and the connections to it."""

from __future__ import annotations

import _socket  # All that a Unix socket needs, without the time that `socket` takes to import.
import errno
import os
import time

from ..config import search, state
from ..errors import ConfigError, DaemonError
from .waits import Waits, ready_now

TYPE_CHECKING = False
if TYPE_CHECKING:
    import ssl
    from collections.abc import Sequence
    from typing import Any, TypeVar

    S = TypeVar("S", bound=_socket.socket)

_MAX_IDLE = 16
_IDLE_LIFE = 30.0  # Less than any server or proxy keeps a connection, so that none closes in use.
_EXAMPLES = '"http://HOST:PORT", "https://HOST:PORT" or "unix:///PATH"'


class UnreachableError(DaemonError):
    """No connection could be made, or it broke, or the daemon has stopped answering."""


class NotConnectedError(UnreachableError):
    """No connection could be made, so nothing was sent."""


class Endpoint:
    def __init__(self, url: str, token: str | None = None, ca_file: str | None = None) -> None:
        self._idle: list[tuple[_socket.socket, float]] = []
        self._pid = os.getpid()
        self.url = url
        self.advice = ""  # for when it cannot be reached
        self.must_be_ours = False
        self.again: tuple[type[OSError], ...] = (BlockingIOError,)  # errors that mean "not yet"
        self.prefix, self.headers = "", "Host: localhost\r\n"
        self._tls: ssl.SSLContext | None = None
        self._path = url.removeprefix("unix://") if url.startswith("unix://") else None
        if self._path is None:
            self._read_url(token, ca_file)

    async def connection(self, waits: Waits, timeout: float) -> _socket.socket:
        if self._pid != os.getpid():  # These are the parent's.
            self.close()
            self._pid = os.getpid()
        while kept := self._take_idle():
            sock, since = kept
            if time.monotonic() - since < _IDLE_LIFE and not ready_now([sock.fileno()]):
                return sock
            sock.close()
        try:
            if self._path is not None:
                return await self._connect_unix(self._path, waits, timeout)
            return await self._connect_tcp(waits, timeout)
        except OSError as error:
            raise self.unreachable(error.strerror or str(error)) from None

    def keep(self, sock: _socket.socket) -> None:
        if len(self._idle) < _MAX_IDLE:
            self._idle.append((sock, time.monotonic()))
        else:
            sock.close()

    def unreachable(self, cause: str) -> UnreachableError:
        return UnreachableError(f"cannot reach the daemon at {self.url}: {cause}{self.advice}")

    def close(self) -> None:
        while kept := self._take_idle():
            kept[0].close()

    __del__ = close

    def _take_idle(self) -> tuple[_socket.socket, float] | None:
        try:
            return self._idle.pop()  # One step, since threads share the list.
        except IndexError:
            return None

    def _read_url(self, token: str | None, ca_file: str | None) -> None:
        from urllib.parse import quote, urlsplit

        try:
            parts = urlsplit(self.url)
            default_port = {"http": 80, "https": 443}[parts.scheme]
            self._host, self._port = parts.hostname or "", parts.port or default_port
            self._host.encode("idna")
            if not self._host or parts.query or not _is_plain(parts.netloc):
                raise ValueError
        except (KeyError, ValueError):
            shown = self.url.rpartition("@")[2]
            raise ConfigError(f"{shown!r} is not a daemon's URL; write {_EXAMPLES}") from None
        if "@" in parts.netloc:
            raise ConfigError("a URL cannot carry the token; give it in STOVETOP_TOKEN")
        if token and not _is_plain(token):
            raise ConfigError("the token holds a space, or a character that is not ASCII")
        self.prefix = quote(parts.path.rstrip("/"), safe="/%")
        self.headers = f"Host: {parts.netloc}\r\n"
        self.headers += f"Authorization: Bearer {token}\r\n" if token else ""
        if parts.scheme == "https":
            import ssl

            from .tls import trusting

            self.again += (ssl.SSLWantReadError, ssl.SSLWantWriteError)
            try:
                self._tls = trusting(ca_file)
            except OSError as error:
                raise ConfigError(f"ca_file: {ca_file}: {error.strerror}") from None

    async def _connect_unix(self, path: str, waits: Waits, timeout: float) -> _socket.socket:
        # Claims carry secrets, and in a shared folder anyone could have put a socket here.
        if self.must_be_ours and (owner := os.stat(path).st_uid) != os.geteuid():
            raise DaemonError(f"{path} belongs to another user (id {owner}), so it is not used")
        deadline = time.monotonic() + timeout
        while True:
            try:
                with state.SocketAddress(path) as address:
                    return await _connect(_socket.socket(_socket.AF_UNIX), address, waits, timeout)
            except BlockingIOError:  # Its queue is full, and there is nothing to wait on.
                if time.monotonic() > deadline:
                    raise
                await waits.ready([], [], 0.01)

    async def _connect_tcp(self, waits: Waits, timeout: float) -> _socket.socket:
        import socket

        found = await waits.resolve(self._host, self._port)
        for left, (family, *_, address) in enumerate(found, 1 - len(found)):
            try:
                sock = await _connect(socket.socket(family), address, waits, timeout)
                break
            except OSError:
                if not left:
                    raise
        try:
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            if self._tls:
                sock = self._tls.wrap_socket(
                    sock, server_hostname=self._host, do_handshake_on_connect=False
                )
                await _shake_hands(sock, waits, timeout)
        except BaseException:
            sock.close()
            raise
        return sock


def local(folder: str) -> Endpoint:
    """Return the endpoint of a state folder's daemon."""
    endpoint = Endpoint(f"unix://{os.path.join(folder, state.SOCKET)}")
    endpoint.advice, endpoint.must_be_ours = ". Start it with `stovetop up`", True
    return endpoint


def locate(
    urls: Sequence[str] = (),
    token: str | None = None,
    config: str | os.PathLike[str] | None = None,
    ca_file: str | None = None,
) -> list[Endpoint]:
    """Return the endpoints at `urls`, else those in STOVETOP_URL, else the configuration's."""
    urls = urls or urls_from_environment()
    token = (token or os.environ.get("STOVETOP_TOKEN", "")).strip()
    named = [Endpoint(url, token, ca_file) for url in urls]
    return named or [local(state.state_folder(search.find(config)))]


def urls_from_environment() -> list[str]:
    return [url.strip() for url in os.environ.get("STOVETOP_URL", "").split(",") if url.strip()]


def _is_plain(text: str) -> bool:
    """Check whether the text can stand in a header."""
    return text.isascii() and text.isprintable() and " " not in text


async def _connect(sock: S, address: Any, waits: Waits, timeout: float) -> S:
    try:
        sock.setblocking(False)
        if (code := sock.connect_ex(address)) == errno.EINPROGRESS:
            answered = await waits.ready([], [sock.fileno()], timeout)
            code = sock.getsockopt(_socket.SOL_SOCKET, _socket.SO_ERROR)
            code = code if answered else errno.ETIMEDOUT
        if code:
            raise OSError(code, os.strerror(code))
    except BaseException:
        sock.close()
        raise
    return sock


async def _shake_hands(sock: ssl.SSLSocket, waits: Waits, timeout: float) -> None:
    import ssl

    while True:
        try:
            return sock.do_handshake()
        except ssl.SSLWantReadError:
            ready = await waits.ready([sock.fileno()], [], timeout)
        except ssl.SSLWantWriteError:
            ready = await waits.ready([], [sock.fileno()], timeout)
        except ssl.SSLCertVerificationError as error:
            fix = "to trust its issuer, name that in SSL_CERT_FILE or ca_file"
            raise OSError(f"its certificate is refused ({error.verify_message}); {fix}") from None
        if not ready:
            raise OSError("the TLS handshake timed out")
