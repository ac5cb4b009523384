"""Where a command's slots come from: the daemon if one is up, else a pool of its own."""

import argparse
import asyncio
import contextlib
import functools
import os
import sys
import time

import msgspec

from ..client import api, failover, renewal
from ..client.remote_lease import RemoteLease
from ..config import file
from ..config.agent import Agent
from ..config.settings import PoolSettings
from ..config.units import seconds
from ..config.worktree import Worktree
from ..engine.engine import Engine, running
from ..engine.lease import release_or_warn
from ..engine.live_lease import LiveLease, Request
from ..errors import ConfigError, StovetopError
from ..transport.failures import code_of
from ..transport.waits import ON_LOOP, finish
from . import daemons, own_pool

# A call that loops for ever holds up an agent, or every later result, so the default is short.
_TIMEOUT = 60.0
# Others may be using the token or the queue, and a job should wait its turn rather than fail.
_FULL, _PAUSE, _BUSY_TIMEOUT = ("too_many_leases", "busy"), 0.25, 300.0


class LeaseSource(contextlib.AsyncExitStack):
    """Claims leases for one holder at a time."""

    _busy_timeout = 0.0

    def __init__(self, config: str | None, pool: str | None) -> None:
        super().__init__()
        self.has_claimed = False
        self._path, self._pool = config, pool
        self._engine: Engine | None = None
        usable = daemons.usable(config)
        self._daemons = [api.Daemon(daemon.endpoint, ON_LOOP) for daemon in usable]
        self._asked: dict[str, float] = {}
        if usable:
            seen = finish(failover.first_answer(usable, api.pool_route(pool)))
            self._caps, timeout = [seen["max_leases"]], seen["timeout"]
            self.isolates = seen["backend"] not in (Worktree.backend, Agent.backend)
            daemons.refuse_unnamed(pool, seen["name"], self.isolates)
            if not self.isolates:
                self._asked = {"expiry": seen["lease_expiry"] or daemons.JOB_EXPIRY}
        else:
            template, settings, given = self._config.pools[self._own_pool[0]]
            self._caps = [settings.max_leases, self._config.limits.max_slots]
            self.isolates = template.isolates
            timeout = settings.timeout if "timeout" in given else None
        self.timeout = seconds(_TIMEOUT if timeout is None else timeout)

    @functools.cached_property
    def _config(self) -> file.Config:
        return file.load(self._path)

    @functools.cached_property
    def _own_pool(self) -> tuple[str, str | None]:
        name, role = self._config.named(self._pool)
        daemons.refuse_unnamed(self._pool, name, self._config.pools[name].template.isolates)
        return name, role

    async def warm_up(self) -> None:
        """Begin to build before the first claim, if there is no daemon."""
        if not self._daemons:
            await self._own_engine()

    async def claim(self) -> LiveLease | RemoteLease:
        lease = await self._from_daemon() or await self._from_own_pool()
        if lease.place and self.isolates:
            await release_or_warn(lease)
            raise ConfigError("the pool now has worktrees, which are not sandboxed; start again")
        self.has_claimed = True
        return lease

    async def _from_daemon(self) -> RemoteLease | None:
        deadline = time.monotonic() + self._busy_timeout
        while self._daemons:
            try:
                granted = await failover.claim(self._daemons, self._pool, self._asked)
            except StovetopError as error:
                if daemons.can_do_without(error):
                    self._daemons = []
                elif code_of(error) in _FULL and time.monotonic() < deadline:
                    await asyncio.sleep(_PAUSE)
                else:
                    raise
            else:
                renewal.keep_alive(lease := RemoteLease(*granted))
                return lease
        return None

    async def _from_own_pool(self) -> LiveLease:
        return await LiveLease.claim(await self._own_engine(), Request({}, self._own_pool[1]))

    async def _own_engine(self) -> Engine:
        if not self._engine:
            name, _ = self._own_pool
            template, settings, _ = self._config.pools[name]
            home = own_pool.home(self._config, name)
            pool = running(template, self._sized(settings), home, self._config.limits.max_slots)
            self._engine = await self.enter_async_context(pool)
        return self._engine

    def _sized(self, settings: PoolSettings) -> PoolSettings:
        return msgspec.structs.replace(settings, size=min(1, settings.first_size), warm_size=0)


class BatchLeases(LeaseSource):
    """Claims leases for the jobs of a batch, which run side by side."""

    _busy_timeout = _BUSY_TIMEOUT

    def __init__(self, args: argparse.Namespace) -> None:
        super().__init__(args.config, args.pool)
        self.parallel: int = min([args.parallel or _cores(), *filter(None, self._caps)])
        if args.timeout is not None:
            self.timeout = seconds(args.timeout)

    async def end(self, lease: LiveLease | RemoteLease) -> None:
        if isinstance(lease, LiveLease) and not lease.place:
            lease.abandon()  # The next job need not wait for this slot's end.
        else:
            await release_or_warn(lease)

    def _sized(self, settings: PoolSettings) -> PoolSettings:
        size = settings.first_size and max(settings.first_size, self.parallel)
        return msgspec.structs.replace(settings, size=size)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
