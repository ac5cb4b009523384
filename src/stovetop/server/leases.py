"""The leases that the daemon has granted: who may claim, and whose each is."""

import asyncio
import contextlib
import functools
import math
import re
import time
from collections import Counter
from collections.abc import Callable, Iterator

from ..backends import LiveSlot
from ..config.units import seconds, unless_never
from ..core.pool import ADOPTED
from ..engine.live_lease import LiveLease, Request, ended_error
from ..errors import PoolClosedError, StovetopError
from ..store.holders import Holder, Terms
from ..transport.failures import code_of, failure
from .access import Caller
from .audit import Audit
from .metrics import Metrics
from .pools import Pools
from .served_lease import ServedLease
from .served_pool import ServedPool


class _KeyedClaim:
    """A claim that had an idempotency key, from its arrival until its lease ends."""

    def __init__(self, asked: object) -> None:
        self.asked = asked
        self.lease: ServedLease | None = None
        self.settled = asyncio.Event()


class Leases:
    def __init__(self, pools: Pools, audit: Audit, metrics: Metrics) -> None:
        self._pools = pools
        self._audit = audit
        self._metrics = metrics
        self._by_id: dict[str, ServedLease] = {}
        self._by_worktree: dict[str, ServedLease] = {}
        self._by_key: dict[tuple[str, str], _KeyedClaim] = {}
        self._by_token: Counter[str] = Counter()  # with claims that are waiting
        self._waiting: Counter[str] = Counter()  # by pool
        pools.on_new = self._share

    async def claim(
        self,
        caller: Caller,
        pool: ServedPool,
        request: Request,
        expiry: float | None,
        key: str | None,
    ) -> tuple[ServedLease, bool]:
        """Claim a slot, once for each idempotency key. Return the lease, and whether it is new."""
        if not key:
            return await self._claim(caller, pool, request, expiry, None), True
        name, asked = (caller.token, key), _asked(pool, request)
        while first := self._by_key.get(name):
            if first.asked != asked:
                raise failure("key_reused", "this idempotency key belongs to a different claim")
            if first.lease:
                first.lease.renew()
                return first.lease, False
            with self._queued(pool.name):
                await first.settled.wait()
        keyed = self._by_key[name] = _KeyedClaim(asked)
        try:
            keyed.lease = await self._claim(caller, pool, request, expiry, key)
        except BaseException:
            del self._by_key[name]
            raise
        finally:
            keyed.settled.set()
        return keyed.lease, True

    def adopt(
        self, pool: ServedPool, slot: LiveSlot, holder: Holder, generation: int = ADOPTED
    ) -> ServedLease:
        """Serve a lease that another process granted, in a slot that `generation` has found."""
        terms = holder.terms
        assert terms
        self._by_token[terms.token] += 1
        live = LiveLease.adopt(pool.engine, slot, holder, generation)
        lease = self._serve(live, pool, terms, "adopt")
        if terms.key:
            keyed = _KeyedClaim(_asked(pool, Request.of(holder)))
            keyed.lease = lease
            self._by_key.setdefault((terms.token, terms.key), keyed)
        return lease

    async def find(self, caller: Caller, name: str) -> ServedLease:
        """Return the caller's lease. Another token's gets the same error as an unknown one."""
        if lease := self._by_id.get(name) or self.in_worktree(name) or await self._look_for(name):
            if caller.sees(lease.token):
                return lease
        elif (ending := await self._audit.ending(name)) and caller.sees(ending.token or ""):
            raise ended_error(name, ending.reason or "")
        raise failure("unknown_lease", f"there is no lease {name[:100]!r}; claim a new one")

    def in_worktree(self, name: str) -> ServedLease | None:
        return self._by_worktree.get(name)

    def of_worktrees(self) -> list[ServedLease]:
        return list(self._by_worktree.values())

    def visible_to(self, caller: Caller) -> list[ServedLease]:
        return [lease for lease in self._by_id.values() if caller.sees(lease.token)]

    def _share(self, pool: ServedPool) -> None:
        pool.engine.replica.on_lease = functools.partial(self._adopt_shared, pool)

    def _adopt_shared(self, pool: ServedPool, holder: Holder, slot: Callable[[], LiveSlot]) -> None:
        if holder.id not in self._by_id:
            self.adopt(pool, slot(), holder, pool.engine.core.generation)

    async def _look_for(self, name: str) -> ServedLease | None:
        """Look in the cluster for a lease that another replica may have just granted."""
        shared = [each for pool in self._pools.by_name.values() if (each := pool.engine.sharing)]
        if not (shared and re.fullmatch("[0-9a-f]{24}", name)):
            return None
        looks = (each.look_for(name) for each in shared)
        outcomes = await asyncio.gather(*looks, return_exceptions=True)
        if name not in self._by_id and not await self._audit.ending(name):
            for error in filter(None, outcomes):
                raise failure("unavailable", f"the lease could not be looked for: {error}")
        return self._by_id.get(name)

    async def _claim(
        self,
        caller: Caller,
        pool: ServedPool,
        request: Request,
        expiry: float | None,
        key: str | None,
    ) -> ServedLease:
        started = time.perf_counter()
        about = {"pool": pool.name, "token": caller.token, "role": request.role}
        self._by_token[caller.token] += 1
        expiry = expiry or seconds(pool.config.settings.lease_expiry)
        terms = Terms(caller.token, unless_never(expiry), key)
        try:
            live = await self._acquire(caller, pool, request, terms)
        except BaseException as error:
            self._by_token[caller.token] -= 1
            if isinstance(error, StovetopError):
                self._metrics.claim_failures.labels(pool.name, code_of(error)).inc()
                self._audit.record("refuse", **about, reason=str(error))
            raise
        pool.claimed(live.tier, time.perf_counter() - started)
        return self._serve(live, pool, terms, "claim")

    def _serve(self, live: LiveLease, pool: ServedPool, terms: Terms, event: str) -> ServedLease:
        lease = self._by_id[live.id] = ServedLease(live, pool.name, terms)
        if live.place:
            self._by_worktree[live.place.name] = lease
        live.on_end = lambda reason: self._forget(lease, terms.key, reason)
        about = {"pool": pool.name, "token": terms.token, "role": live.role, "tier": live.tier}
        self._audit.record(event, **about, lease=live.id, slot=live.slot)
        return lease

    async def _acquire(
        self, caller: Caller, pool: ServedPool, request: Request, terms: Terms
    ) -> LiveLease:
        caller.check_pool(pool.name)
        if self._by_token[caller.token] > (caller.max_leases or math.inf):
            raise failure(
                "too_many_leases",
                f"token {caller.token!r} has its max_leases of {caller.max_leases}; release one",
            )
        try:
            with self._queued(pool.name):
                return await LiveLease.claim(pool.engine, request, terms)
        except PoolClosedError:
            removed = self._pools.by_name.get(pool.name) is not pool
            why = f"pool {pool.name!r} was removed" if removed else "the daemon is stopping"
            raise PoolClosedError(why) from None

    @contextlib.contextmanager
    def _queued(self, pool: str) -> Iterator[None]:
        if self._waiting[pool] >= (most := self._pools.config.server.max_waiting):
            raise failure("busy", f"max_waiting = {most} claims wait for this pool; try later")
        self._waiting[pool] += 1
        try:
            yield
        finally:
            self._waiting[pool] -= 1

    def _forget(self, lease: ServedLease, key: str | None, reason: str) -> None:
        live = lease.live
        del self._by_id[live.id]
        if live.place:
            del self._by_worktree[live.place.name]
        if key and (keyed := self._by_key.get((lease.token, key))) and keyed.lease is lease:
            del self._by_key[lease.token, key]
        self._by_token[lease.token] -= 1
        lease.ended()
        about = {"pool": lease.pool, "token": lease.token, "lease": live.id, "slot": live.slot}
        self._audit.record("release", **about, reason=reason)


def _asked(pool: ServedPool, request: Request) -> object:
    """Return what must match when a key is reused. A cluster stores no variable's value."""
    env = dict.fromkeys(request.env, "") if pool.config.template.is_in_cluster else request.env
    return pool.name, request._replace(timeout=None, env=env)
