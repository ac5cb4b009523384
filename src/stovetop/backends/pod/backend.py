"""A template's pods, from the moment that its cluster can be reached."""

import asyncio
import contextlib
import os

from ...config.pod import Pod
from ...config.settings import PoolSettings
from ...errors import StovetopError
from .. import Backend, Home, Order, Replica, Sharing, Usage
from .api import Api
from .replicas import Replicas
from .slot import PodSlot
from .supply import Supply

_RETRY = 3.0
_REFILL_DELAY = 0.05  # A new pod would keep the server and the node from the claim that caused it.
_HEAD_START = 0.5  # for a new template's leader, lest both make the pods that are to take over


class PodBackend(Backend, Sharing):
    def __init__(self, template: Pod, settings: PoolSettings, home: Home) -> None:
        self.sharing = self
        self.replicas: Replicas | None = None
        self._template, self._settings, self._home = template, settings, home
        self._api = api_of(template)
        self._replica: Replica | None = None
        self._is_staged = True
        self._must_rebuild = home.rebuilds
        self._joining: asyncio.Task[None] | None = None
        self._unreachable: StovetopError | None = None

    @property
    def problem(self) -> StovetopError | None:
        """Why it cannot take its part in the pool."""
        if not self.replicas:
            return self._unreachable
        return self.replicas.supply.ledger.mirror.problem or self.replicas.election.problem

    async def build(self, order: Order) -> PodSlot:
        replicas = await self._join()
        supply = replicas.supply
        await supply.current()
        await replicas.election.settled()
        if self._must_rebuild:
            self._must_rebuild, supply.unwanted = False, set(supply.ledger.records)
        if self._is_staged and not replicas.election.leads and not supply.free(may_make=True):
            await asyncio.sleep(_HEAD_START)
        elif not (order.assignment or order.is_offered):
            await asyncio.sleep(_REFILL_DELAY)
        is_ours_to_make = supply.leads or self._is_staged or order.assignment is not None
        return await supply.build(order, is_ours_to_make and not order.is_offered)

    def activity(self) -> str | None:
        if self.problem:
            return f"waiting for its cluster: {self.problem}"
        delay = self.replicas and self.replicas.supply.delay
        return f"waiting for a pod that {delay}" if delay else None

    def limits(self) -> dict[str, str]:
        return {"memory": "the kubelet", "cpus": "the kubelet", "disk": "eviction"}

    async def usage(self) -> Usage:
        return Usage(0, 0.0)  # of this machine

    def attach(self, replica: Replica) -> None:
        self._replica, self._is_staged = replica, False
        if self.replicas:
            self.replicas.attach(replica)
        else:
            self._joining = asyncio.create_task(self._keep_joining())

    def retire(self) -> None:
        self._replica = None
        if self._joining:
            self._joining.cancel()
        if self.replicas:
            self.replicas.retire()

    def tell_expected(self, count: int, within: float) -> None:
        if self.replicas:
            self.replicas.tell_expected(count, within)

    async def look_for(self, lease: str) -> None:
        await (await self._join()).look_for(lease)

    async def close(self) -> None:
        self.retire()
        if self.replicas:
            await self.replicas.close()
            await self.replicas.supply.close()
        await self._api.aclose()

    async def _join(self) -> Replicas:
        try:
            known = await self._api.connect()
        except StovetopError as error:
            self._unreachable = error
            raise
        if not self.replicas:
            namespace = self._template.namespace or known.namespace
            supply = Supply(self._api, namespace, self._template, self._settings, self._home)
            self.replicas = Replicas(supply)
            if self._replica:
                self.replicas.attach(self._replica)
        return self.replicas

    async def _keep_joining(self) -> None:
        """Try to reach the cluster until that succeeds."""
        # Even a pool that builds nothing must serve the leases of other replicas.
        while not self.replicas:
            with contextlib.suppress(StovetopError):
                await self._join()
                return
            await asyncio.sleep(_RETRY)


def api_of(template: Pod) -> Api:
    return Api(os.fspath(template.kubeconfig or "") or None, template.context)
