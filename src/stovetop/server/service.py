"""All that the daemon holds, whichever way it is reached, and the change to a new configuration."""

import asyncio
import functools
import logging
import os
import ssl
from pathlib import Path

from ..backends import Home
from ..config import file, search
from ..config.file import Config
from ..errors import ConfigError, PoolClosedError, StovetopError
from .access import ON_SOCKET, Tokens
from .audit import Audit
from .e2b.sandbox import Sandbox
from .folder import Folder
from .leases import Leases
from .metrics import Metrics
from .pools import Pools
from .recorder import Recorder
from .served_lease import ServedLease
from .tasks import Tasks
from .worktrees import Worktrees

log = logging.getLogger(__name__)


class Service:
    def __init__(self, path: Path | None, folder: Folder, audit: Audit, can_reload: bool) -> None:
        self.path = path
        self._can_reload = can_reload
        self.audit = audit
        self.metrics = Metrics()
        home = Home(folder.path, self.config_name())
        self.pools = Pools(functools.partial(Recorder, audit, self.metrics), home)
        self.tasks = Tasks(folder, self.pools, audit, self.metrics)
        self.leases = Leases(self.pools, audit, self.metrics)
        self.worktrees = Worktrees(home, self.pools, self.leases, audit)
        self.sandboxes: dict[str, Sandbox] = {}  # the leases that E2B's SDKs hold, by their ids
        self.tokens: Tokens  # set by `apply`
        self.tls: ssl.SSLContext | None = None
        self.url: str | None = None
        self.stopping = asyncio.Event()
        self.hurried = asyncio.Event()  # to stop without waiting for leases
        self._folder = folder
        self._stamp: object = None
        self._reloading: asyncio.Task[None] | None = None
        self._rebuild = False
        self._reload_error: StovetopError | None = None

    @property
    def config(self) -> Config:
        return self.pools.config

    async def apply(self, config: Config, stamp: object, rebuild: bool = False) -> None:
        """Apply all of `config`, or none of it. `stamp` is the file's, from before it was read."""
        tokens, tls = Tokens(config, self._folder), _tls(config)
        await self.pools.apply(config, rebuild)
        self.tokens, self.tls, self._stamp = tokens, tls, stamp
        self.audit.keep = config.server.max_events
        self.tasks.configure(config, tokens)
        self.worktrees.adopt()
        for lease in self.leases.visible_to(ON_SOCKET):
            self.enforce_access(lease)

    def enforce_access(self, lease: ServedLease) -> None:
        """End a lease that its token could no longer claim."""
        # A pool that was removed has left every token's list, but its leases go on.
        pool = lease.pool if lease.pool in self.config.pools else None
        if not self.tokens.allows(lease.token, pool):
            lease.live.abandon("its token's access was taken away")

    def reload(self, rebuild: bool = False) -> None:
        """Start to read the file again, in place of any reload that is under way."""
        if not self.stopping.is_set():
            self._rebuild = rebuild or (self._rebuild and self.is_reloading())
            self._reloading = asyncio.create_task(self._reload(self._reloading))

    def is_reloading(self) -> bool:
        return bool(self._reloading and not self._reloading.done())

    async def reloaded(self) -> None:
        """Wait for the latest reload, and raise its error."""
        while self._reloading and self.is_reloading():
            await asyncio.wait([self._reloading])
        if self.stopping.is_set():
            raise PoolClosedError("the daemon is stopping")
        if self._reload_error:
            raise self._reload_error.with_traceback(None)

    def stop(self, now: bool = False) -> None:
        self.stopping.set()
        if now:
            self.hurried.set()
        if self._reloading:
            self._reloading.cancel()

    def config_name(self) -> str | None:
        return search.identity(str(self.path)) if self.path else None

    def config_changed(self) -> bool:
        return stamp_of(self.path) != self._stamp

    def warnings(self) -> list[str]:
        failed = self._reload_error and f"the last reload changed nothing: {self._reload_error}"
        retiring = (
            f"pool {pool.name!r} was removed, and still has {leased} leased"
            for pool in self.pools.retiring.values()
            if (leased := pool.engine.stats().leased)
        )
        unwritten = (self.audit.problem, self.tasks.board.problem, *self.pools.histories.problems())
        problems = (failed, *unwritten, *retiring)
        return [problem for problem in problems if problem]

    async def _reload(self, earlier: asyncio.Task[None] | None) -> None:
        if earlier and earlier.cancel():
            await asyncio.wait([earlier])
        try:
            if not self._can_reload:
                raise ConfigError("an operator follows its WarmPools; restart it to read its file")
            stamp, config = stamp_of(self.path), file.read(self.path)
            if _listener(config) != _listener(self.config):
                raise ConfigError(
                    f"{self.path}: [server]: to change `listen`, or turn TLS on or off, restart "
                    "the daemon: stovetop down && stovetop up"
                )
            await self.apply(config, stamp, self._rebuild)
        except StovetopError as error:
            self._reload_error = error
            log.error("the reload changed nothing: %s", error)
            self.audit.record("reload_failed", reason=str(error))
        else:
            self._reload_error = None
            log.info("reloaded %s", self.path or "the default configuration")
            self.audit.record("reload")


def stamp_of(path: Path | None) -> object:
    """Return a value that changes whenever the file does."""
    try:
        found = os.stat(path or "")
    except OSError:
        return None
    return found.st_ino, found.st_mtime_ns, found.st_size


def _listener(config: Config) -> object:
    return config.server.listen, config.server.tls_cert is None


def _tls(config: Config) -> ssl.SSLContext | None:
    cert, key = config.server.tls_cert, config.server.tls_key
    if cert is None:
        return None
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    try:
        context.load_cert_chain(cert, key, password="")  # Else it would ask on the terminal.
    except OSError as error:
        raise ConfigError(
            f"{config.path}: [server]: tls_cert and tls_key must name a PEM certificate and its "
            f"unencrypted key; with {cert} and {key or 'no tls_key'}: {error.strerror or error}"
        ) from None
    return context
