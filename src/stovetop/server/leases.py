"""The leases that the daemon has granted: who may claim, whose each is, and when it expires."""

import asyncio
import contextlib
import math
import time
from collections import Counter
from collections.abc import AsyncIterator, Iterator

from ..client.failures import code_of, failure
from ..config.units import seconds, show_seconds
from ..engine.live_lease import LiveLease, Request, ended_error
from ..errors import PoolClosedError, StovetopError
from .access import Caller
from .audit import Audit
from .messages import LeaseView
from .metrics import Metrics
from .pools import Pools, ServedPool

MAX_REQUESTS = 1024  # in progress on one lease
_STALL = 1.0


class ServedLease:
    """It expires unless it is renewed or used. A call counts as use until its time-out."""

    def __init__(self, live: LiveLease, pool: str, token: str, expiry: float) -> None:
        self.live = live
        self.pool = pool
        self.token = token
        self._claimed_at = time.time()
        self._loop = asyncio.get_running_loop()
        self._calls: list[float] = []  # their deadlines
        self._transfers: set[asyncio.Timeout] = set()
        self._timer: asyncio.TimerHandle | None = None
        self.set_expiry(expiry)

    def set_expiry(self, expiry: float) -> None:
        self._expiry = expiry
        self.renew()
        self._set_timer(math.inf if self.live.ended else self._expires_at)

    def renew(self) -> None:
        self._expires_at = self._loop.time() + self._expiry

    def view(self) -> LeaseView:
        live, expiry = self.live, self._expiry if self._expiry < math.inf else None
        return LeaseView(
            live.id, self.pool, live.role, live.tier, self.token, self._claimed_at, expiry
        )

    @contextlib.contextmanager
    def calling(self, timeout: float) -> Iterator[None]:
        """A call may outlast its time-out, when its client does not read what it printed."""
        self._admit()
        self._calls.append(deadline := self._loop.time() + timeout + _STALL)
        try:
            yield
        finally:
            self._calls.remove(deadline)
            self.renew()

    @contextlib.asynccontextmanager
    async def transferring(self) -> AsyncIterator[None]:
        """A transfer waits on its client, so the lease's end must interrupt it."""
        self._admit()
        try:
            async with asyncio.timeout(None) as interrupt:
                self._transfers.add(interrupt)
                yield
        except TimeoutError:
            self.live.check()
            raise
        finally:
            self._transfers.discard(interrupt)

    def ended(self) -> None:
        self._set_timer(math.inf)
        for interrupt in self._transfers:
            interrupt.reschedule(self._loop.time())

    def _admit(self) -> None:
        if len(self._calls) + len(self._transfers) >= MAX_REQUESTS:
            raise failure("busy", f"this lease has {MAX_REQUESTS} requests in progress already")
        self.renew()

    def _set_timer(self, when: float) -> None:
        if self._timer:
            self._timer.cancel()
        self._timer = self._loop.call_at(when, self._check_expiry) if when < math.inf else None

    def _check_expiry(self) -> None:
        assert self._timer
        now = self._loop.time()
        # If the daemon itself was held up, renewals may be waiting for it to read them.
        if now < max(self._calls, default=0) or now > self._timer.when() + _STALL:
            self.renew()
        if now < self._expires_at:
            self._set_timer(self._expires_at)
        else:
            self.live.abandon(f"it expired after {show_seconds(self._expiry)} without renewal")


class _Keyed:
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
        self._by_key: dict[tuple[str, str], _Keyed] = {}
        self._by_token: Counter[str] = Counter()  # with claims that are waiting
        self._waiting: Counter[str] = Counter()  # by pool

    async def claim(
        self,
        caller: Caller,
        pool: ServedPool,
        request: Request,
        expiry: float | None,
        key: str | None,
    ) -> tuple[ServedLease, bool]:
        """The lease, and whether it is new."""
        if not key:
            return await self._claim(caller, pool, request, expiry, None), True
        name, asked = (caller.token, key), (pool.name, request._replace(timeout=None))
        while first := self._by_key.get(name):
            if first.asked != asked:
                raise failure("key_reused", "this idempotency key belongs to a different claim")
            if first.lease:
                first.lease.renew()
                return first.lease, False
            with self._queued(pool.name):
                await first.settled.wait()
        keyed = self._by_key[name] = _Keyed(asked)
        try:
            keyed.lease = await self._claim(caller, pool, request, expiry, name)
        except BaseException:
            del self._by_key[name]
            raise
        finally:
            keyed.settled.set()
        return keyed.lease, True

    async def find(self, caller: Caller, name: str) -> ServedLease:
        """Another token's lease gets the same answer as one that never was."""
        if lease := self._by_id.get(name):
            if caller.sees(lease.token):
                return lease
        elif (ending := await self._audit.ending(name)) and caller.sees(ending.token or ""):
            raise ended_error(name, ending.reason or "")
        raise failure("unknown_lease", f"there is no lease {name[:100]!r}; claim a new one")

    def visible_to(self, caller: Caller) -> list[ServedLease]:
        return [lease for lease in self._by_id.values() if caller.sees(lease.token)]

    async def _claim(
        self,
        caller: Caller,
        pool: ServedPool,
        request: Request,
        expiry: float | None,
        key: tuple[str, str] | None,
    ) -> ServedLease:
        started = time.perf_counter()
        about = {"pool": pool.name, "token": caller.token, "role": request.role}
        self._by_token[caller.token] += 1
        try:
            live = await self._acquire(caller, pool, request)
        except BaseException as error:
            self._by_token[caller.token] -= 1
            if isinstance(error, StovetopError):
                self._metrics.claim_failures.labels(pool.name, code_of(error)).inc()
                self._audit.record("refuse", **about, reason=str(error))
            raise
        expiry = expiry or seconds(pool.config.settings.lease_expiry)
        lease = self._by_id[live.id] = ServedLease(live, pool.name, caller.token, expiry)
        live.on_end = lambda reason: self._forget(lease, key, reason)
        self._audit.record("claim", **about, lease=live.id, slot=live.slot, tier=live.tier)
        self._metrics.claimed(pool.name, live.tier, time.perf_counter() - started)
        return lease

    async def _acquire(self, caller: Caller, pool: ServedPool, request: Request) -> LiveLease:
        caller.check_pool(pool.name)
        if self._by_token[caller.token] > (caller.max_leases or math.inf):
            raise failure(
                "too_many_leases",
                f"token {caller.token!r} has its max_leases of {caller.max_leases}; release one",
            )
        try:
            with self._queued(pool.name):
                return await LiveLease.claim(pool.engine, request)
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

    def _forget(self, lease: ServedLease, key: tuple[str, str] | None, reason: str) -> None:
        live = lease.live
        del self._by_id[live.id]
        if key:
            del self._by_key[key]
        self._by_token[lease.token] -= 1
        lease.ended()
        about = {"pool": lease.pool, "token": lease.token, "lease": live.id, "slot": live.slot}
        self._audit.record("release", **about, reason=reason)
