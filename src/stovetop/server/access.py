"""Who is asking, and what they may see and use."""

import hashlib
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple, Protocol

from aiohttp import web

from ..config import state, text
from ..config.file import OWNER, Config
from ..config.server import TokenSettings
from ..config.settings import within
from ..errors import ClaimRefusedError, ConfigError
from ..transport.failures import failure
from .folder import PREFIX, Folder


class Caller(NamedTuple):
    token: str  # its name
    pools: frozenset[str] | None = None
    max_leases: int | None = None
    on_socket: bool = False

    @property
    def is_owner(self) -> bool:
        return self.token == OWNER

    def may_use(self, pool: str) -> bool:
        return self.pools is None or pool in self.pools

    def check_pool(self, pool: str) -> None:
        if not self.may_use(pool):
            allowed = ", ".join(sorted(self.pools or ())) or "none"
            raise ClaimRefusedError(
                f"token {self.token!r} may not use pool {pool!r}; its pools are: {allowed}"
            )

    def sees(self, token: str) -> bool:
        """Return whether this caller may see and use the leases of `token`."""
        return self.on_socket or token == self.token


ON_SOCKET = Caller(OWNER, on_socket=True)
TASKS = "agent task"  # The operator's own. No token in a file can have that name.


class Gate(Protocol):
    """A listener's way of knowing its callers."""

    def identify(self, request: web.Request, key: str | None = None) -> Caller:
        """Return the request's caller. `key` is an API key of E2B's, in place of the token."""

    def trust(self, request: web.Request) -> None:
        """Keep the request's connection from being closed as a stranger's."""


class Tokens:
    def __init__(self, config: Config, folder: Folder) -> None:
        self._callers: dict[bytes, Caller] = {}
        if config.server.listen is None:
            return
        if secret := os.environ.get("STOVETOP_TOKEN", "").strip():
            self._add(secret, "STOVETOP_TOKEN", Caller(OWNER))
        else:
            self._add(_read(path := folder.secret(state.TOKEN)), path, Caller(OWNER))
        for name, settings in config.tokens.items():
            pools = _pools(config, settings)
            with within(f"{config.path}: token {name!r}"):
                self._add(
                    *_secret(name, settings, folder), Caller(name, pools, settings.max_leases)
                )

    def identify_key(self, key: str) -> Caller:
        """Return the caller for an E2B key. Some SDKs insist on a prefix that a token may lack."""
        for secret in (key.strip(), key.strip().removeprefix(PREFIX)):
            if caller := self._callers.get(_digest(secret)):
                return caller
        raise failure(
            "unauthorized",
            "the daemon does not know this key. Set E2B_API_KEY to its token; unless it was "
            f"started with one, that is in the file `{state.TOKEN}` in its state folder",
        )

    def identify(self, headers: Mapping[str, str]) -> Caller:
        scheme, _, secret = headers.get("Authorization", "").partition(" ")
        if scheme.lower() != "bearer":
            problem = "a request over TCP needs the header `Authorization: Bearer TOKEN`"
        elif caller := self._callers.get(_digest(secret.strip())):
            return caller
        else:
            problem = "the daemon does not know this token"
        raise failure(
            "unauthorized",
            f"{problem}. Give clients the token in STOVETOP_TOKEN; unless the daemon was started "
            f"with one, it is in the file `{state.TOKEN}` in its state folder",
        )

    def allows(self, token: str, pool: str | None) -> bool:
        """Return whether `token` exists and, if a pool is given, may use that pool."""
        callers = (ON_SOCKET, Caller(TASKS), *self._callers.values())
        known = (caller for caller in callers if caller.token == token)
        return any(pool is None or caller.may_use(pool) for caller in known)

    def _add(self, secret: str, source: str, caller: Caller) -> None:
        if not re.fullmatch(r"[!-~]{1,4096}", secret):
            raise ConfigError(f"{source} must hold one word of printable ASCII, the token")
        if (other := self._callers.setdefault(_digest(secret), caller)) is not caller:
            raise ConfigError(f"it has the same secret as token {other.token!r}; give it its own")


def refuse_foreign_page(headers: Mapping[str, str]) -> None:
    """Refuse a request from a web page of another origin, even one with a stolen token."""
    origin = headers.get("Origin")
    if origin is not None and origin.partition("://")[2] != headers.get("Host"):
        raise failure("forbidden", "a web page from another origin cannot use this API")


def _pools(config: Config, token: TokenSettings) -> frozenset[str] | None:
    """Return a token's pools. One with no isolation gives away our user, so it must be named."""
    if token.pools is not None:
        return frozenset(token.pools)
    isolated = frozenset(name for name, pool in config.pools.items() if pool.template.isolates)
    return None if len(isolated) == len(config.pools) else isolated


def _secret(name: str, settings: TokenSettings, folder: Folder) -> tuple[str, str]:
    """Return a token's secret, and where it came from."""
    if (variable := settings.secret_env) is not None:
        if variable not in os.environ:
            raise ConfigError(f"secret_env: {variable} is not set in the daemon's environment")
        return os.environ[variable].strip(), variable
    path = settings.secret_file or folder.secret(os.path.join(state.TOKENS, name))
    return _read(path), path


def _read(path: str) -> str:
    try:
        with Path(path).open("rb") as file:
            return "\n".join(text.lines(file.read, 8192)).strip()
    except OSError as error:
        raise ConfigError(f"{path} cannot be read: {error.strerror}") from None


def _digest(secret: str) -> bytes:
    """Hash a secret, so that the time of a lookup says nothing of it."""
    return hashlib.sha256(secret.encode("utf-8", "surrogateescape")).digest()
