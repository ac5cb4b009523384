"""WarmPools: each becomes one of the daemon's pools, apart from the others, and gets a status."""

import asyncio
import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

from ..backends.pod import collector
from ..backends.pod.api import Object
from ..config.file import PoolConfig
from ..config.pod import Pod
from ..errors import ConfigError, PoolClosedError, StovetopError
from ..server.pools import Pools
from ..server.served_pool import ServedPool
from .pool_status import Verdict, changes, replicas_of, status_of, trouble_of
from .resources import WARM_POOLS, PoolStatus, TaskPolicy, WarmPool, respelt
from .scope import Scope, log

_STATUS_PACE = 1.0
_FIRST_PAUSE, _LONGEST_PAUSE = 5.0, 300.0  # before a template that failed is tried again
_ACCEPTED: Verdict = True, "Accepted", "its spec is in force"
_ROLLING: Verdict = False, "Rolling", "its new pods are being made"
_STAND_IN = "stovetop-stand-in"  # the image of a pool that makes no pods


class Place(NamedTuple):
    """A WarmPool's namespace and name."""

    namespace: str
    name: str

    def __str__(self) -> str:
        """Return its name among the daemon's pools."""
        return f"{self.name}.{self.namespace}"

    @classmethod
    def of(cls, served: str) -> Self:
        name, _, namespace = served.rpartition(".")
        return cls(namespace, name)


@dataclasses.dataclass
class _Known:
    version: object = None  # of the resource, as last acted on
    accepted: Verdict = _ROLLING
    was_full: bool = False
    applying: asyncio.Task[None] | None = None
    reporting: asyncio.Task[None] | None = None
    reported: PoolStatus | None = None


class WarmPools:
    def __init__(self, scope: Scope, pools: Pools, defaults: Mapping[str, Any]) -> None:
        self._scope, self._pools, self._defaults = scope, pools, defaults
        self._known: dict[Place, _Known] = {}
        self._policies: dict[Place, TaskPolicy | None] = {}  # of the specs that are in force
        self._collectors: dict[str, asyncio.Task[None]] = {}

    def served(self, place: Place) -> ServedPool | None:
        return self._pools.by_name.get(str(place))

    def takes_claims(self, place: Place) -> bool:
        return place in self._policies

    def policy(self, place: Place) -> TaskPolicy | None:
        return self._policies.get(place)

    def leads(self, place: Place) -> bool:
        replicas = replicas_of(self.served(place))
        return bool(replicas and replicas.supply.leads)

    def why_leaderless(self, place: Place) -> str | None:
        pool = self.served(place)
        if not pool or pool.engine.core.tiers.follows or self.leads(place):
            return None
        return trouble_of(pool)

    def reconcile(self) -> None:
        resources = {
            Place(each["metadata"]["namespace"], each["metadata"]["name"]): each
            for each in self._scope.all(WARM_POOLS)
        }
        for place in self._known.keys() - resources.keys():
            if applying := self._known.pop(place).applying:
                applying.cancel()
            self._remove(place)
        for place, resource in resources.items():
            known, about = self._known.setdefault(place, _Known()), resource["metadata"]
            closed = self._scope.why_closed(place.namespace)
            if known.version != (version := (about["uid"], about["generation"], closed)):
                if earlier := known.applying:
                    earlier.cancel()
                known.version, known.was_full, known.accepted = version, False, _ROLLING
                known.reported = None
                known.applying = self._scope.spawn(self._apply(place, resource, closed, earlier))
            elif not known.reporting or known.reporting.done():
                self._report(place, resource, known)
        self._collect_in(self._scope.namespaces() - {place.namespace for place in self._policies})

    def keep_reachable(self, places: set[Place]) -> None:
        """Keep a stand-in for each pool that has running tasks, and is gone or not accepted."""
        served = set(map(Place.of, self._pools.by_name))
        for place in (places ^ served) - self._policies.keys():
            known = self._known.get(place)
            if known and known.applying and not known.applying.done():
                continue
            if place in served:
                self._remove(place)
            else:
                template = Pod(image=_STAND_IN, namespace=place.namespace)
                config = PoolConfig(template, Pod.pool_settings({"size": 0}, {}), frozenset())
                self._pools.add(str(place), config, place.name)
                engine = self._pools.by_name[str(place)].engine
                engine.before_claim = functools.partial(self._vet, place)

    def _vet(self, place: Place) -> None:
        if not self.takes_claims(place):
            raise PoolClosedError(f"the WarmPool {place.name!r} is gone, or is not accepted")

    def _remove(self, place: Place) -> None:
        self._policies.pop(place, None)
        self._pools.remove(str(place))

    def _collect_in(self, namespaces: set[str]) -> None:
        """Collect orphans and kept volumes in the namespaces where no pool's leader does."""
        scope = self._scope
        for namespace in self._collectors.keys() - namespaces:
            self._collectors.pop(namespace).cancel()
        for namespace in namespaces - self._collectors.keys():
            collecting = collector.collect(scope.api, namespace, scope.recovered_at)
            self._collectors[namespace] = scope.spawn(collecting)

    async def _apply(
        self, place: Place, resource: Object, closed: str | None, earlier: asyncio.Task[None] | None
    ) -> None:
        known, pause = self._known[place], _FIRST_PAUSE
        if earlier and not earlier.done():
            await asyncio.wait([earlier])
        if closed:
            known.accepted = False, "NamespaceNotServed", closed
            self._remove(place)
            return
        while True:
            try:
                config, policy = WarmPool.of(resource, self._defaults)
                await self._pools.put(str(place), config, place.name)
            except StovetopError as error:
                is_invalid = isinstance(error, ConfigError)
                reason = "Invalid" if is_invalid else "TemplateFailed"
                known.accepted = False, reason, respelt(str(error))
                log.warning("WarmPool %s is not accepted: %s", place, known.accepted[2])
                if is_invalid:
                    return
            else:
                known.accepted, self._policies[place] = _ACCEPTED, policy
                self._scope.news.set()
                return
            await asyncio.sleep(pause)
            pause = min(2 * pause, _LONGEST_PAUSE)

    def _report(self, place: Place, resource: Object, known: _Known) -> None:
        """Write the status if it has changed."""
        # Where nobody leads, each replica writes what has changed for it, so none fights.
        pool = self.served(place)
        if pool and pool.engine.core.tiers.follows:
            known.reported = None
            return
        known.was_full |= bool(pool and known.accepted[0] and pool.engine.core.tiers.is_full())
        status = status_of(pool, known.accepted, known.was_full, resource["metadata"]["generation"])
        if status != known.reported:
            known.reported = status
            known.reporting = self._scope.spawn(self._write(resource, status, known))

    async def _write(self, resource: Object, status: PoolStatus, known: _Known) -> None:
        try:
            await self._scope.update(WARM_POOLS, resource, functools.partial(changes, status))
        except StovetopError as error:
            log.warning("a WarmPool's status could not be written: %s", error)
            await asyncio.sleep(_FIRST_PAUSE)
            known.reported = None
        await asyncio.sleep(_STATUS_PACE)
