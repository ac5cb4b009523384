"""The API's routes for pools, leases and the daemon itself. `server.routes` lists them."""

import asyncio
import contextlib
import math
import os
from collections.abc import Callable
from typing import NamedTuple

from aiohttp import web

from ...config.units import seconds, unless_never
from ...engine import arguments
from ...engine.live_lease import Request
from ...errors import ConfigError, LeaseEndedError, StovetopError
from ...store.journal import Event
from ...transport.failures import code_of, failure
from .. import bodies, metrics
from ..access import Caller
from ..messages import (
    MAX_NAME,
    ClaimBody,
    DaemonView,
    ExpectBody,
    Expected,
    Health,
    LeaseList,
    LimitsView,
    Overview,
    PoolView,
    Released,
    RenewBody,
)
from ..served_lease import ServedLease
from ..served_pool import ServedPool
from ..service import Service

EVENT_STREAM = "text/event-stream"
_REPLAYED_EVENTS = 100
_EVENTS_HEARTBEAT = 15.0


class Visit(NamedTuple):
    """One request, from a caller who has been identified."""

    service: Service
    request: web.Request
    caller: Caller
    identify: Callable[[web.Request], Caller]

    def pool(self) -> tuple[ServedPool, str | None]:
        """Return the pool that the path names, and the role if it names one."""
        config, name = self.service.config, self.request.match_info["name"]
        if name not in config.pools and name not in config.roles:
            config = config.only(self.caller.may_use)
        try:
            name, role = config.resolve(name)
        except ConfigError as error:
            raise failure("unknown_pool", str(error)) from None
        return self.service.pools.by_name[name], role

    async def lease(self) -> ServedLease:
        return await self.service.leases.find(self.caller, self.request.match_info["id"])


async def health(visit: Visit) -> web.StreamResponse:
    if visit.service.stopping.is_set():
        raise failure("closed", "the daemon is stopping")
    return bodies.answer(Health(ok=True))


async def get_metrics(visit: Visit) -> web.StreamResponse:
    service, caller = visit.service, visit.caller
    text = await service.metrics.render(service.pools, caller, service.tasks.counts(caller))
    return web.Response(body=text, headers={"Content-Type": metrics.CONTENT_TYPE})


async def get_events(visit: Visit) -> web.StreamResponse:
    """Stream the audit log as server-sent events."""
    request, audit = visit.request, visit.service.audit
    after = request.headers.get("Last-Event-ID") or request.query.get("after")
    if after is not None and not bodies.is_number(after):
        raise ConfigError("after: give an event's id, or 0 for the whole log")
    if (follow := request.query.get("follow", "true")) not in ("true", "false"):
        raise ConfigError("follow: write true or false")
    last = await audit.id_before_last(_REPLAYED_EVENTS) if after is None else int(after)
    response = web.StreamResponse(headers={"Content-Type": EVENT_STREAM})
    response.headers["Cache-Control"] = "no-store"
    await response.prepare(request)
    with contextlib.suppress(StovetopError):
        while True:
            next_batch, was_closed = audit.next_batch(), audit.closed
            events = await audit.after(last)
            caller = visit.identify(request)  # A reload may have taken the token away.
            if events:
                last = events[-1].id
                await response.write(
                    b"".join(_event_frame(e) for e in events if _may_see(caller, e))
                )
            elif follow == "false" or was_closed:
                break
            else:
                try:
                    async with asyncio.timeout(_EVENTS_HEARTBEAT):
                        await next_batch.wait()
                except TimeoutError:
                    await response.write(b":\n\n")
    return response


async def list_pools(visit: Visit) -> web.StreamResponse:
    service, caller, limits = visit.service, visit.caller, visit.service.config.limits
    pools = [pool for pool in service.pools.by_name.values() if caller.may_use(pool.name)]
    daemon = DaemonView(
        pid=os.getpid(),
        url=service.url,
        config=service.config_name(),
        config_changed=service.config_changed(),
        reloading=service.is_reloading(),
        warnings=service.warnings(),
    )
    overview = Overview(
        pools=[_pool_view(visit, pool) for pool in pools],
        worktrees=service.worktrees.visible_to(caller),
        limits=LimitsView(
            service.pools.group.capacity.used, limits.max_slots, limits.memory_bytes()
        ),
        draining=service.stopping.is_set(),
        daemon=daemon if caller.is_owner else None,
    )
    return bodies.answer(overview)


async def get_pool(visit: Visit) -> web.StreamResponse:
    pool, _ = visit.pool()
    visit.caller.check_pool(pool.name)
    return bodies.answer(_pool_view(visit, pool))


async def claim(visit: Visit) -> web.StreamResponse:
    body = await bodies.small(visit.request, ClaimBody)
    if not visit.pool()[0].config.template.isolates:
        await visit.service.worktrees.end_vanished()
    pool, role = visit.pool()
    role = role if body.role is None else body.role
    request = arguments.request(body.env, role, body.timeout, body.needs, body.branch, body.start)
    expiry = arguments.expiry(body.expiry)
    lease, _ = await grant(visit, pool, request, expiry, body.idempotency_key)
    return bodies.answer(lease.view(), 201)


async def grant(
    visit: Visit, pool: ServedPool, request: Request, expiry: float | None, key: str | None
) -> tuple[ServedLease, bool]:
    """Claim a slot for the caller. Return the lease, and whether it is new."""
    key = key or visit.request.headers.get("Idempotency-Key")
    if key and len(key) > MAX_NAME:
        raise ConfigError(f"an idempotency key has at most {MAX_NAME} characters")
    lease, is_new = await visit.service.leases.claim(visit.caller, pool, request, expiry, key)
    if is_new and (not (link := visit.request.transport) or link.is_closing()):
        lease.live.abandon("its claimant had gone")
    visit.service.enforce_access(lease)  # A reload may have come while it waited.
    lease.live.check()
    return lease, is_new


async def expect(visit: Visit) -> web.StreamResponse:
    body = await bodies.small(visit.request, ExpectBody)
    pool, _ = visit.pool()
    visit.caller.check_pool(pool.name)
    count, within = arguments.expected(body.count, body.within)
    count = min(count, visit.caller.max_leases or count)
    return bodies.answer(Expected(pool.engine.expect(count, within)))


async def list_leases(visit: Visit) -> web.StreamResponse:
    leases = visit.service.leases.visible_to(visit.caller)
    return bodies.answer(LeaseList([lease.view() for lease in leases]))


async def get_lease(visit: Visit) -> web.StreamResponse:
    return bodies.answer((await visit.lease()).view())


async def renew(visit: Visit) -> web.StreamResponse:
    lease = await visit.lease()
    if expiry := arguments.expiry((await bodies.small(visit.request, RenewBody)).expiry):
        lease.set_expiry(expiry)
    lease.renew()
    return bodies.answer(lease.view())


async def release(visit: Visit) -> web.StreamResponse:
    await _release(visit, force=False)
    return web.Response(status=204)


async def force_release(visit: Visit) -> web.StreamResponse:
    return bodies.answer(Released(await _release(visit, force=True)))


async def reload(visit: Visit) -> web.StreamResponse:
    visit.service.reload(rebuild=bodies.flag(visit.request, "rebuild"))
    await visit.service.reloaded()
    return web.Response(status=204)


async def shut_down(visit: Visit) -> web.StreamResponse:
    visit.service.stop(now=bodies.flag(visit.request, "now"))
    return web.Response(status=204)


async def _release(visit: Visit, force: bool) -> list[str]:
    warm = bodies.flag(visit.request, "warm")
    try:
        lease = await visit.lease()
    except LeaseEndedError as error:
        name = visit.request.match_info["id"]
        saved = await visit.service.worktrees.release(visit.caller, name, force)
        if saved is None and code_of(error) != "lease_ended":
            raise
        return saved or []
    return await lease.live.release(force, warm=warm)


def _pool_view(visit: Visit, pool: ServedPool) -> PoolView:
    template, settings, given = pool.config
    stats, max_slots = pool.engine.stats(), visit.service.config.limits.max_slots
    timeout = "never" if pool.engine.call_timeout == math.inf else pool.engine.call_timeout
    caps = (settings.max_leases, visit.caller.max_leases, max_slots)
    return PoolView(
        name=pool.name,
        backend=template.backend,
        roles=list(settings.roles),
        capabilities=list(settings.capabilities),
        size_target_declared=pool.sizer.plan.size,
        size_target_effective=stats.size,
        hot=stats.hot,
        warm=stats.warm,
        building=stats.building,
        leased=stats.leased,
        held=stats.held,
        waiting=stats.waiting,
        why_short=pool.why_short(stats, visit.service.config),
        claims=stats.claims,
        build_time=stats.build_time,
        build_failures=stats.build_failures,
        last_error=stats.last_error,
        max_leases=min(filter(None, caps), default=None),
        timeout=timeout if "timeout" in given else None,
        lease_expiry=unless_never(seconds(settings.lease_expiry)),
        sizing=stats.sizing,
        members=visit.service.tasks.members(visit.caller, pool),
    )


def _may_see(caller: Caller, event: Event) -> bool:
    if event.token is not None:
        return caller.sees(event.token)
    return caller.is_owner if event.pool is None else caller.may_use(event.pool)


def _event_frame(event: Event) -> bytes:
    return b"id: %d\ndata: %b\n\n" % (event.id, bodies.encode(event))
