"""Where a batch's slots come from: the daemon if one is up, else a pool of its own."""

import argparse
import contextlib
import functools
import os
import sys

import msgspec

from ..client import api, endpoint, renewal
from ..client.remote_lease import RemoteLease
from ..client.waits import ON_LOOP, finish
from ..config import file
from ..config.units import seconds
from ..engine.engine import Engine, running
from ..engine.live_lease import LiveLease, Request
from ..errors import DaemonError, PoolClosedError
from . import daemons

# One job that loops for ever holds up every result after it, so the default is short.
_TIMEOUT = 60.0


class Leasing(contextlib.AsyncExitStack):
    def __init__(self, args: argparse.Namespace) -> None:
        super().__init__()
        self.has_claimed = False
        self._args = args
        self._engine: Engine | None = None
        usable = daemons.usable(args.config)
        self._daemons = [api.Daemon(daemon.endpoint, ON_LOOP) for daemon in usable]
        if usable:
            pool = finish(api.first_answer(usable, api.pool_route(args.pool)))
            caps, timeout = [pool["max_leases"]], pool["timeout"]
        else:
            (_, settings, given), _ = self._config.pool(args.pool)
            caps = [settings.max_leases, self._config.limits.max_slots]
            timeout = settings.timeout if "timeout" in given else None
        self.parallel: int = min([args.parallel or _cores(), *filter(None, caps)])
        self.timeout = seconds(next(t for t in (args.timeout, timeout, _TIMEOUT) if t is not None))

    @functools.cached_property
    def _config(self) -> file.Config:
        return file.load(self._args.config)

    async def claim(self) -> LiveLease | RemoteLease:
        lease = await self._from_daemon() or await self._from_own_pool()
        self.has_claimed = True
        return lease

    async def end(self, lease: LiveLease | RemoteLease) -> None:
        if isinstance(lease, LiveLease):
            lease.abandon()  # The next job need not wait for this slot's end.
        else:
            await lease.release()

    async def _from_daemon(self) -> RemoteLease | None:
        if not self._daemons:
            return None
        try:
            lease = RemoteLease(*await api.claim(self._daemons, self._args.pool, {}))
        except (DaemonError, PoolClosedError):
            if endpoint.urls_from_environment():
                raise
            self._daemons = []  # It has gone down, and the remaining jobs do without it.
            return None
        renewal.keep_alive(lease)
        return lease

    async def _from_own_pool(self) -> LiveLease:
        (template, settings, _), role = self._config.pool(self._args.pool)
        if not self._engine:
            size = settings.size and max(settings.size, self.parallel)
            settings = msgspec.structs.replace(settings, size=size)
            pool = running(template, settings, self._config.limits.max_slots)
            self._engine = await self.enter_async_context(pool)
        return await LiveLease.claim(self._engine, Request({}, role))


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
