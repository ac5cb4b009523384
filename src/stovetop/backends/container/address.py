"""Where the container engine listens."""

import contextlib
import errno
import glob
import os
import socket
import ssl
import sys
from collections.abc import Callable
from typing import NamedTuple
from urllib.parse import urlsplit

from ...errors import BuildError, ConfigError
from ...transport.tls import trusting
from . import contexts

# Docker Desktop's on macOS and on Linux, OrbStack's, Colima's and Rancher Desktop's.
_AT_HOME = (
    *(".docker/run", ".docker/desktop", ".orbstack/run"),
    *(".colima/default", ".config/colima/default", ".rd"),
)


class Address(NamedTuple):
    name: str  # as DOCKER_HOST would have it
    path: str | None = None  # of a Unix socket
    host: str = "localhost"
    port: int = 80
    tls: ssl.SSLContext | None = None
    setting: str = "DOCKER_HOST"  # what a user must change to reach another

    @property
    def url(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{'https' if self.tls else 'http'}://{host}:{self.port}"


def find() -> Address:
    if name := os.environ.get("DOCKER_HOST"):
        return _parse(name, "DOCKER_HOST", _tls_of_environment)
    if context := contexts.current():
        setting = f"the Docker context {context.name!r}"
        return _parse(context.host, setting, lambda: _tls_of_context(context))
    sockets = usual_sockets()
    for path in sockets:
        if _is_listening(path):
            return Address(f"unix://{path}", path)
    for path in sockets:
        if os.path.exists(path) and not os.access(path, os.W_OK):
            raise BuildError(f"this user may not use {path}; add them to its group")
    start = "Docker, or Podman's service (`systemctl --user start podman.socket`)"
    if sys.platform == "darwin":
        start = (
            "Docker Desktop, OrbStack, Colima (`colima start`) or Podman (`podman machine start`)"
        )
    raise BuildError(
        f"no container engine was found. Start {start}, or name its socket in DOCKER_HOST. "
        f"Looked for: {', '.join(sockets)}"
    )


def usual_sockets() -> list[str]:
    home = os.path.expanduser("~")
    run = os.environ.get("XDG_RUNTIME_DIR") or f"/run/user/{os.getuid()}"
    docker = ["/var/run", run, *(f"{home}/{folder}" for folder in _AT_HOME)]
    data = os.environ.get("XDG_DATA_HOME") or f"{home}/.local/share"
    machines, temporary = f"{data}/containers/podman/machine", os.environ.get("TMPDIR") or "/tmp"
    return [
        *(f"{folder}/docker.sock" for folder in docker),
        *(f"{folder}/podman.sock" for folder in (f"{run}/podman", "/run/podman", machines)),
        # Each `podman machine` has its own: here from Podman 5 on, and below before that.
        *(path for folder in (run, temporary) for path in _own(f"{folder}/podman", "*-api.sock")),
        *_own(machines, "*/podman.sock"),
    ]


def _own(folder: str, pattern: str) -> list[str]:
    """List the matches in a folder if it is this user's, since anyone can make one in /tmp."""
    with contextlib.suppress(OSError):
        if os.lstat(folder := os.path.normpath(folder)).st_uid == os.getuid():
            return [f"{folder}/{name}" for name in sorted(glob.glob(pattern, root_dir=folder))]
    return []


def _is_listening(path: str) -> bool:
    """Try to connect, since an engine that has stopped may have left its socket."""
    with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX) as link:
        link.setblocking(False)
        return link.connect_ex(path) in (0, errno.EAGAIN)
    return False


def _parse(name: str, setting: str, find_tls: Callable[[], ssl.SSLContext | None]) -> Address:
    if name.startswith("unix://"):
        return Address(name, name.removeprefix("unix://"), setting=setting)
    try:
        parts = urlsplit(name)
        host, port = parts.hostname if parts.scheme == "tcp" else None, parts.port
    except ValueError:
        host = None
    if not host:
        raise ConfigError(
            f"{setting}: write unix:///PATH or tcp://HOST:PORT, not {name[:200]!r}. To reach "
            "another machine by ssh, forward its socket: ssh -L ./docker.sock:/var/run/docker.sock"
        )
    tls = find_tls()
    return Address(name, None, host, port or (2376 if tls else 2375), tls, setting)


def _tls_of_environment() -> ssl.SSLContext | None:
    if not os.environ.get("DOCKER_TLS_VERIFY"):
        return None
    folder = os.environ.get("DOCKER_CERT_PATH") or contexts.config_folder()
    try:
        return _tls(folder, f"{folder}/ca.pem")
    except OSError as error:
        raise ConfigError(
            f"DOCKER_TLS_VERIFY is set, but ca.pem, cert.pem and key.pem in {folder} cannot be "
            f"used ({error.strerror or error}); set DOCKER_CERT_PATH"
        ) from None


def _tls_of_context(context: contexts.Context) -> ssl.SSLContext | None:
    folder = context.certificates
    if not (os.path.exists(folder) or context.skips_verify):
        return None
    try:
        tls = _tls(folder, ca_file if os.path.exists(ca_file := f"{folder}/ca.pem") else None)
    except OSError as error:
        raise ConfigError(
            f"the certificates of the Docker context {context.name!r}, in {folder}, cannot be used "
            f"({error.strerror or error}); give it others with `docker context update`"
        ) from None
    if context.skips_verify:
        tls.check_hostname, tls.verify_mode = False, ssl.CERT_NONE
    return tls


def _tls(folder: str, ca_file: str | None) -> ssl.SSLContext:
    tls = trusting(ca_file)
    if os.path.exists(f"{folder}/cert.pem"):
        tls.load_cert_chain(f"{folder}/cert.pem", f"{folder}/key.pem", password="")
    return tls
