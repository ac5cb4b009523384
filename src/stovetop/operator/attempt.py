"""One go at an AgentTask, from wherever its status says that it stands."""

import asyncio
import math
from typing import Any

import msgspec

from ..backends.pod.api import Object
from ..backends.pod.slot import PodSlot
from ..backends.pod.times import stamp, time_of
from ..config.units import seconds
from ..engine.live_lease import LiveLease, Request
from ..errors import LeaseEndedError, PoolClosedError, StovetopError
from ..server.access import TASKS, Caller
from ..server.leases import Leases
from ..server.served_pool import ServedPool
from . import agent
from .admission import Admitted, RefusedError, admit
from .pool_status import trouble_of
from .pools import Place, WarmPools
from .resources import (
    AGENT_TASKS,
    FINISHED,
    Phase,
    TaskPolicy,
    TaskSpec,
    TaskStatus,
    camel,
    respelt,
)
from .scope import Scope

CALLER = Caller(TASKS)
_MARGIN = 600.0  # by which a lease outlasts its task's timeout, so that it needs no renewal
_FIRST_NEWS, _NEWS = 0.1, 2.0  # how soon, and how often, a task that waits for a pod says why
_POD_FIELDS = ("pool", "pod", "lease", "tier", "start_time", "deadline", "volume", "retain")
_AGENT_DEFAULTS: Object = {"prompt": "", "role": None, "model": None, "input": {}, "parent": None}


class Attempt:
    def __init__(self, scope: Scope, leases: Leases, task: Object) -> None:
        self.lease: LiveLease | None = None
        self._scope, self._leases, self._task = scope, leases, task
        self._about: Object = task["metadata"]
        self._status = TaskStatus.of(task)

    async def refuse(self, reason: str, message: str) -> None:
        await self._finish("Failed", reason, message)

    async def hold_back(self, reason: str, message: str | None, **known: Any) -> None:
        await self._write(phase="Pending", reason=reason, message=message, **known)

    async def run(self, pools: WarmPools, place: Place, may_retry: bool) -> None:
        """Take the task as far as it will go. If it is then unfinished, another attempt is due."""
        is_new = not self._status.lease
        try:
            if is_new:
                await self._place(pools, place)
            else:
                self.lease = (await self._leases.find(CALLER, self._status.lease or "")).live
            if self.lease and self._status.lease == self.lease.id:
                await self._start(self.lease, pools.policy(place))
                is_new = False
                await self._follow(self.lease)
        except agent.NotStartedError as failure:
            if is_new and may_retry and failure.is_certain:
                await self._give_up_volume()
                await self.hold_back("NoPod", str(failure), **dict.fromkeys(_POD_FIELDS))
            else:
                await self.refuse("NotStarted", str(failure))
        except RefusedError as refusal:
            await self.refuse(refusal.reason, str(refusal))
        except LeaseEndedError:
            why = respelt((self.lease and self.lease.ended) or "its pod is gone")
            if is_new and may_retry:
                await self.hold_back("NoPod", why, **dict.fromkeys(_POD_FIELDS))
            else:
                await self._finish("Failed", "PodLost", why)
        if self.lease and (self._status.phase in FINISHED or self._status.lease != self.lease.id):
            self.lease.abandon("its task has ended")

    async def _place(self, pools: WarmPools, place: Place) -> None:
        """Admit it, and only then claim a pod."""
        spec, pool = TaskSpec.of(self._task), pools.served(place)
        parent = await self._parent(spec)
        if not pool:
            return
        admitted = admit(spec, parent, pool.config.settings.capabilities, pools.policy(place))
        if not (lease := await self._claim(spec, pool, admitted)):
            return
        # The policy may have changed while it waited.
        self.lease, policy = lease, pools.policy(place)
        admitted = admit(spec, parent, pool.config.settings.capabilities, policy)
        now, slot = self._scope.api.now(), lease.live
        assert policy and isinstance(slot, PodSlot)
        known = {"pool": place.name, "pod": lease.slot, "lease": lease.id, "tier": lease.tier}
        known |= {"start_time": stamp(now)}
        if admitted.timeout < math.inf:
            known["deadline"] = stamp(now + admitted.timeout)
        if slot.volume:
            known |= {"volume": slot.volume, "retain": str(policy.retain)}
        await asyncio.gather(
            self._write(phase="Running", reason=None, message=None, **known, **admitted.status()),
            slot.retain_volume(seconds(policy.retain)),
            slot.label_for(self._about["name"]),
        )
        if self._status.lease != lease.id:
            await self._give_up_volume()

    async def _give_up_volume(self) -> None:
        """Let the volume go with its pod, since no agent has had it."""
        if self.lease and isinstance(slot := self.lease.live, PodSlot):
            await slot.retain_volume(0)

    async def _claim(
        self, spec: TaskSpec, pool: ServedPool, admitted: Admitted
    ) -> LiveLease | None:
        async def report() -> None:
            await asyncio.sleep(_FIRST_NEWS)
            while True:
                await self.hold_back("WaitingForPod", trouble_of(pool), **admitted.status())
                await asyncio.sleep(_NEWS)

        request = Request(dict(spec.env), spec.role, needs=tuple(admitted.capabilities))
        # With this key, a leader that takes over gets the pod that the last one had claimed.
        key = f"{self._about['uid']}/{self._about['generation']}"
        reporting = self._scope.spawn(report())
        try:
            expiry = admitted.timeout + _MARGIN
            served, _ = await self._leases.claim(CALLER, pool, request, expiry, key)
            return served.live
        except PoolClosedError:
            return None
        except StovetopError as error:
            why = respelt(str(error))
        finally:
            reporting.cancel()
        await self.hold_back("NoPod", why, **admitted.status())
        return None

    async def _parent(self, spec: TaskSpec) -> TaskStatus | None:
        if spec.parent is None:
            return None
        place = AGENT_TASKS, self._about["namespace"], spec.parent
        found = self._scope.get(*place) or await self._scope.fetch(*place)
        return TaskStatus.of(found) if found else None

    async def _start(self, lease: LiveLease, policy: TaskPolicy | None) -> None:
        told = {key: self._about[key] for key in ("name", "namespace")}
        told |= {
            key: self._task["spec"].get(key, default) for key, default in _AGENT_DEFAULTS.items()
        }
        told |= {"capabilities": self._status.capabilities, "deadline": self._status.deadline}
        if policy:
            await agent.start(lease, policy.command, told)

    async def _follow(self, lease: LiveLease) -> None:
        deadline = time_of(self._status.deadline) or math.inf
        left = deadline - self._scope.api.now()
        ended = await agent.follow(lease, asyncio.get_running_loop().time() + left)
        outcome: dict[str, Any] = {"exit_code": ended.exit_code, "result": ended.result}
        if ended.timed_out:
            await self._finish("TimedOut", "DeadlineExceeded", ended.errors, **outcome)
        elif ended.exit_code == 0:
            await self._finish("Succeeded", None, None, **outcome)
        else:
            await self._finish("Failed", "AgentFailed", ended.errors, **outcome)

    async def _finish(
        self, phase: Phase, reason: str | None, said: str | None, **rest: Any
    ) -> None:
        now = self._scope.api.now()
        if (retain := seconds(self._status.retain or "never")) < math.inf:
            rest["volume_kept_until"] = stamp(now + retain)
        rest |= {"message": (said or "").strip() or None, "completion_time": stamp(now)}
        await self._write(phase=phase, reason=reason, **rest)

    async def _write(self, **fields: Any) -> None:
        """Write the task's status.

        That is skipped if another replica has moved it on, or it was changed before it started.
        """
        lease, changes = self._status.lease, {camel(name): fields[name] for name in fields}

        def change(task: Object) -> Object | None:
            status = TaskStatus.of(task)
            is_edited = not lease and task["metadata"]["generation"] != self._about["generation"]
            if status.phase in FINISHED or status.lease != lease or is_edited:
                self._status = status
                return None
            return None if msgspec.structs.replace(status, **fields) == status else changes

        if await self._scope.update(AGENT_TASKS, self._task, change):
            self._status = msgspec.structs.replace(self._status, **fields)
