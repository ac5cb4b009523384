"""WarmPools: each becomes one of the daemon's pools, apart from the others, and gets a status."""

import asyncio
import dataclasses
import time
from collections import Counter
from collections.abc import Mapping
from typing import Any

import msgspec

from ..backends.pod.api import Object
from ..backends.pod.backend import PodBackend
from ..backends.pod.election import stamp
from ..backends.pod.replicas import Replicas
from ..errors import ConfigError, StovetopError
from ..server.pools import Pools
from ..server.served_pool import ServedPool
from .resources import WARM_POOLS, Condition, PoolStatus, TaskPolicy, WarmPool, respelt
from .scope import Scope, log

_STATUS_PACE = 1.0
_FIRST_PAUSE, _LONGEST_PAUSE = 5.0, 300.0  # before a template that failed is tried again
_Verdict = tuple[bool, str, str]  # a condition's status, reason and message
_ACCEPTED: _Verdict = True, "Accepted", "its spec is in force"


@dataclasses.dataclass
class _Known:
    version: object = None  # of the resource, as last acted on
    accepted: _Verdict = _ACCEPTED
    policy: TaskPolicy | None = None
    was_full: bool = False
    applying: asyncio.Task[None] | None = None
    reporting: asyncio.Task[None] | None = None
    reported: PoolStatus | None = None


def served_name(namespace: str, name: str) -> str:
    return f"{name}.{namespace}"


class WarmPools:
    def __init__(self, scope: Scope, pools: Pools, defaults: Mapping[str, Any]) -> None:
        self._scope, self._pools, self._defaults = scope, pools, defaults
        self._known: dict[str, _Known] = {}

    def served(self, name: str) -> ServedPool | None:
        return self._pools.by_name.get(name)

    def policy(self, name: str) -> TaskPolicy | None:
        return self._known[name].policy

    def leads(self, name: str) -> bool:
        replicas = (pool := self.served(name)) and _replicas(pool)
        return bool(replicas and replicas.supply.leads)

    def reconcile(self) -> None:
        resources = {
            served_name(each["metadata"]["namespace"], each["metadata"]["name"]): each
            for each in self._scope.all(WARM_POOLS)
        }
        for name in self._known.keys() - resources.keys():
            if applying := self._known.pop(name).applying:
                applying.cancel()
            self._pools.remove(name)
        for name, resource in resources.items():
            known, about = self._known.setdefault(name, _Known()), resource["metadata"]
            closed = self._scope.why_closed(about["namespace"])
            if known.version != (version := (about["uid"], about["generation"], closed)):
                if earlier := known.applying:
                    earlier.cancel()
                known.version, known.was_full, known.reported = version, False, None
                known.applying = self._scope.spawn(self._apply(name, resource, closed, earlier))
            elif not known.reporting or known.reporting.done():
                self._report(name, resource, known)

    async def _apply(
        self, name: str, resource: Object, closed: str | None, earlier: asyncio.Task[None] | None
    ) -> None:
        known = self._known[name]
        if earlier and not earlier.done():
            await asyncio.wait([earlier])
        if closed:
            known.accepted = False, "NamespaceNotServed", closed
            self._pools.remove(name)
            return
        known.accepted, pause = (False, "Rolling", "its new pods are being made"), _FIRST_PAUSE
        while True:
            try:
                config, policy = WarmPool.of(resource, self._defaults)
                await self._pools.put(name, config, resource["metadata"]["name"])
            except StovetopError as error:
                is_invalid = isinstance(error, ConfigError)
                reason = "Invalid" if is_invalid else "TemplateFailed"
                known.accepted = False, reason, respelt(str(error))
                log.warning("WarmPool %r is not accepted: %s", name, known.accepted[2])
                if is_invalid:
                    return
            else:
                known.accepted, known.policy = _ACCEPTED, policy
                return
            await asyncio.sleep(pause)
            pause = min(2 * pause, _LONGEST_PAUSE)

    def _report(self, name: str, resource: Object, known: _Known) -> None:
        """Where nobody leads, each replica writes what has changed for it, so none fights."""
        pool = self.served(name)
        if pool and pool.engine.core.tiers.follows:
            known.reported = None
        elif (status := _status(pool, known, resource["metadata"]["generation"])) != known.reported:
            known.reported = status
            known.reporting = self._scope.spawn(self._write(resource, status, known))

    async def _write(self, resource: Object, status: PoolStatus, known: _Known) -> None:
        def change(now: Object) -> Object | None:
            was, fields = now.get("status", {}), msgspec.to_builtins(status)
            since = {
                (each.get("type"), each.get("status")): each.get("lastTransitionTime")
                for each in was.get("conditions", ())
            }
            for each in fields["conditions"]:
                earlier = since.get((each["type"], each["status"]))
                each["lastTransitionTime"] = earlier or stamp(time.time(), whole=True)
            return None if all(was.get(key) == fields[key] for key in fields) else fields

        try:
            await self._scope.update(WARM_POOLS, resource, change)
        except StovetopError as error:
            log.warning("a WarmPool's status could not be written: %s", error)
            await asyncio.sleep(_FIRST_PAUSE)
            known.reported = None
        await asyncio.sleep(_STATUS_PACE)


def _replicas(pool: ServedPool) -> Replicas | None:
    backend = pool.engine.sharing
    return backend.replicas if isinstance(backend, PodBackend) else None


def _status(pool: ServedPool | None, known: _Known, generation: int) -> PoolStatus:
    replicas = _replicas(pool) if pool else None
    records = replicas.supply.ledger.records.values() if replicas else ()
    count = Counter(each.status for each in records if each.is_running and not each.fault)
    available, allocated = count["idle"] + count["warm"], count["leased"]
    verdicts = {"Accepted": known.accepted, "Ready": _readiness(pool, known)}
    return PoolStatus(
        observed_generation=generation,
        size=pool.engine.core.tiers.size + pool.engine.core.tiers.warm_size if pool else 0,
        ready=available + allocated,
        allocated=allocated,
        available=available,
        warm=count["warm"],
        leader=replicas.election.leader if replicas else None,
        conditions=[
            Condition(kind, "True" if holds else "False", reason, message, generation)
            for kind, (holds, reason, message) in verdicts.items()
        ],
    )


def _readiness(pool: ServedPool | None, known: _Known) -> _Verdict:
    """Once it has been full, a claim that takes a pod does not make it unready."""
    if not pool or not known.accepted[0]:
        return known.accepted
    if error := pool.engine.stats().last_error:
        return False, "BuildsFail", respelt(error)
    known.was_full |= pool.engine.core.tiers.is_full()
    if activity := pool.engine.activity():
        return False, "Waiting", f"it is {activity}"
    if not known.was_full:
        return False, "Filling", "its pods are being made"
    return True, "Ready", "it has been filled, and its builds succeed"
