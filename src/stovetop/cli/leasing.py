"""Where a batch's slots come from: the daemon if one is up, else a pool of its own."""

import argparse
import asyncio
import contextlib
import functools
import os
import sys
import time

import msgspec

from ..client import api, failover, renewal
from ..client.failures import code_of
from ..client.remote_lease import RemoteLease
from ..client.waits import ON_LOOP, finish
from ..config import file
from ..config.agent import Agent
from ..config.units import seconds
from ..config.worktree import Worktree
from ..engine.engine import Engine, running
from ..engine.lease import release_or_warn
from ..engine.live_lease import LiveLease, Request
from ..errors import StovetopError
from . import daemons, own_pool

# One job that loops for ever holds up every result after it, so the default is short.
_TIMEOUT = 60.0
# Others may be using the token or the queue, and a job should wait its turn rather than fail.
_FULL, _PAUSE, _PATIENCE = ("too_many_leases", "busy"), 0.25, 300.0


class Leasing(contextlib.AsyncExitStack):
    def __init__(self, args: argparse.Namespace) -> None:
        super().__init__()
        self.has_claimed = False
        self._args = args
        self._engine: Engine | None = None
        usable = daemons.usable(args.config)
        self._daemons = [api.Daemon(daemon.endpoint, ON_LOOP) for daemon in usable]
        self._asked: dict[str, float] = {}
        if usable:
            pool = finish(failover.first_answer(usable, api.pool_route(args.pool)))
            caps, timeout = [pool["max_leases"]], pool["timeout"]
            if pool["backend"] in (Worktree.backend, Agent.backend):
                daemons.refuse_unnamed(args.pool, pool["name"], isolates=False)
                self._asked = {"expiry": pool["lease_expiry"] or daemons.JOB_EXPIRY}
        else:
            _, settings, given = self._config.pools[self._own_pool[0]]
            caps = [settings.max_leases, self._config.limits.max_slots]
            timeout = settings.timeout if "timeout" in given else None
        self.parallel: int = min([args.parallel or _cores(), *filter(None, caps)])
        self.timeout = seconds(next(t for t in (args.timeout, timeout, _TIMEOUT) if t is not None))

    @functools.cached_property
    def _config(self) -> file.Config:
        return file.load(self._args.config)

    @functools.cached_property
    def _own_pool(self) -> tuple[str, str | None]:
        name, role = self._config.named(self._args.pool)
        daemons.refuse_unnamed(self._args.pool, name, self._config.pools[name].template.isolates)
        return name, role

    async def claim(self) -> LiveLease | RemoteLease:
        lease = await self._from_daemon() or await self._from_own_pool()
        self.has_claimed = True
        return lease

    async def end(self, lease: LiveLease | RemoteLease) -> None:
        if isinstance(lease, LiveLease) and not lease.place:
            lease.abandon()  # The next job need not wait for this slot's end.
        else:
            await release_or_warn(lease)

    async def _from_daemon(self) -> RemoteLease | None:
        deadline = time.monotonic() + _PATIENCE
        while self._daemons:
            try:
                granted = await failover.claim(self._daemons, self._args.pool, self._asked)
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
        name, role = self._own_pool
        template, settings, _ = self._config.pools[name]
        if not self._engine:
            size = settings.first_size and max(settings.first_size, self.parallel)
            settings = msgspec.structs.replace(settings, size=size)
            home = own_pool.home(self._config, name)
            pool = running(template, settings, home, self._config.limits.max_slots)
            self._engine = await self.enter_async_context(pool)
        return await LiveLease.claim(self._engine, Request({}, role))


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
