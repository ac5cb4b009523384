"""Where the container engine listens."""

import contextlib
import errno
import os
import socket
import ssl
from typing import NamedTuple
from urllib.parse import urlsplit

from ...errors import BuildError, ConfigError


class Address(NamedTuple):
    name: str  # as DOCKER_HOST would have it
    path: str | None = None  # of a Unix socket
    host: str = "localhost"
    port: int = 80
    tls: ssl.SSLContext | None = None

    @property
    def url(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{'https' if self.tls else 'http'}://{host}:{self.port}"


def find() -> Address:
    if name := os.environ.get("DOCKER_HOST"):
        return _parse(name)
    sockets = usual_sockets()
    for path in sockets:
        if _is_listening(path):
            return Address(f"unix://{path}", path)
    for path in sockets:
        if os.path.exists(path) and not os.access(path, os.W_OK):
            raise BuildError(f"this user may not use {path}; add them to its group")
    raise BuildError(
        "no container engine was found. Start Docker, or Podman's service (`systemctl --user "
        "start podman.socket`), or name its socket in DOCKER_HOST. Looked for: "
        + ", ".join(sockets)
    )


def usual_sockets() -> list[str]:
    run = os.environ.get("XDG_RUNTIME_DIR") or f"/run/user/{os.getuid()}"
    at_home = (".docker/run", ".docker/desktop", ".colima/default")
    docker = ["/var/run", run, *(os.path.expanduser(f"~/{folder}") for folder in at_home)]
    podman = [f"{folder}/podman/podman.sock" for folder in (run, "/run")]
    return [f"{folder}/docker.sock" for folder in docker] + podman


def _is_listening(path: str) -> bool:
    """Try to connect, since an engine that has stopped may have left its socket."""
    with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX) as link:
        link.setblocking(False)
        return link.connect_ex(path) in (0, errno.EAGAIN)
    return False


def _parse(name: str) -> Address:
    if name.startswith("unix://"):
        return Address(name, name.removeprefix("unix://"))
    try:
        parts = urlsplit(name)
        host, port = parts.hostname if parts.scheme == "tcp" else None, parts.port
    except ValueError:
        host = None
    if not host:
        raise ConfigError(
            f"DOCKER_HOST: write unix:///PATH or tcp://HOST:PORT, not {name[:200]!r}. To reach "
            "another machine by ssh, forward its socket: ssh -L ./docker.sock:/var/run/docker.sock"
        )
    tls = _tls() if os.environ.get("DOCKER_TLS_VERIFY") else None
    return Address(name, None, host, port or (2376 if tls else 2375), tls)


def _tls() -> ssl.SSLContext:
    folder = os.environ.get("DOCKER_CERT_PATH") or os.path.expanduser("~/.docker")
    try:
        context = ssl.create_default_context(cafile=f"{folder}/ca.pem")
        if os.path.exists(f"{folder}/cert.pem"):
            context.load_cert_chain(f"{folder}/cert.pem", f"{folder}/key.pem", password="")
    except OSError as error:
        raise ConfigError(
            f"DOCKER_TLS_VERIFY is set, but ca.pem, cert.pem and key.pem in {folder} cannot be "
            f"used ({error.strerror or error}); set DOCKER_CERT_PATH"
        ) from None
    return context
