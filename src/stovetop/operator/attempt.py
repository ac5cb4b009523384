"""One go at an AgentTask, from wherever its status says that it stands."""

import asyncio
import math
from typing import Any

import msgspec

from ..backends.pod.api import Object
from ..backends.pod.election import stamp, time_of
from ..backends.pod.slot import PodSlot
from ..config.units import seconds, unless_never
from ..engine.live_lease import LiveLease, Request
from ..errors import ConfigError, LeaseEndedError, PoolClosedError, StovetopError
from ..server.access import TASKS, Caller
from ..server.leases import Leases
from ..server.served_pool import ServedPool
from . import agent
from .admission import Admitted, RefusedError, admit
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
_MARGIN = 600.0  # by which a lease outlasts its task's time-out, so that it needs no renewal
_POD_FIELDS = ("pod", "lease", "tier", "start_time", "deadline", "volume")


class Attempt:
    def __init__(self, scope: Scope, leases: Leases, task: Object) -> None:
        self.lease: LiveLease | None = None
        self._scope, self._leases, self._task = scope, leases, task
        self._about: Object = task["metadata"]
        self._status = TaskStatus.of(task)
        self._retain = 0.0

    async def refuse(self, reason: str, message: str) -> None:
        await self._finish("Failed", reason, message)

    async def hold_back(self, reason: str, message: str) -> None:
        await self._write(phase="Pending", reason=reason, message=message)

    async def run(self, pool: ServedPool, policy: TaskPolicy | None, may_retry: bool) -> None:
        """If it returns with the task unfinished, another attempt is due."""
        self._retain, is_new = seconds(policy.retain) if policy else 0, not self._status.lease
        try:
            spec = TaskSpec.of(self._task)
            if is_new:
                await self._place(spec, pool, policy)
            else:
                self.lease = (await self._leases.find(CALLER, self._status.lease or "")).live
            if self.lease:
                await self._start(self.lease, spec, policy)
                is_new = False
                await self._follow(self.lease)
        except RefusedError as refusal:
            await self.refuse(refusal.reason, str(refusal))
        except ConfigError as error:
            await self.refuse("Invalid", str(error))
        except LeaseEndedError as error:
            why = str(error).partition("has ended: ")[2].removesuffix(". Claim a new one.")
            if is_new and may_retry:
                await self._write(phase="Pending", message=why, **dict.fromkeys(_POD_FIELDS))
            else:
                await self._finish("Failed", "PodLost", why or "its pod is gone")
        if self.lease and (self._status.phase in FINISHED or self._status.lease != self.lease.id):
            self.lease.abandon("its task has ended")

    async def _place(self, spec: TaskSpec, pool: ServedPool, policy: TaskPolicy | None) -> None:
        """Admit it, and only then claim a pod."""
        parent = await self._parent(spec)
        if parent and parent.capabilities is None and parent.phase not in FINISHED:
            await self.hold_back("WaitingForParent", f"{spec.parent!r} has yet to be admitted")
            return
        admitted = admit(spec, parent, pool.config.settings.capabilities, policy)
        known: dict[str, Any] = {"capabilities": admitted.capabilities, "depth": admitted.depth}
        try:
            self.lease = lease = await self._claim(spec, pool, admitted, known)
        except PoolClosedError:
            return
        except StovetopError as error:
            await self._write(phase="Pending", reason="NoPod", message=respelt(str(error)), **known)
            return
        now, slot = self._scope.api.now(), lease.live
        assert isinstance(slot, PodSlot)
        known |= {"pod": lease.slot, "lease": lease.id, "tier": lease.tier, "volume": slot.volume}
        known["deadline"] = unless_never(admitted.timeout) and stamp(now + admitted.timeout)
        await asyncio.gather(
            self._write(phase="Running", reason=None, message=None, start_time=stamp(now), **known),
            slot.retain_volume(self._retain),
        )
        if self._status.lease != lease.id:
            self.lease = None
            lease.abandon("its task has another pod")

    async def _claim(
        self, spec: TaskSpec, pool: ServedPool, admitted: Admitted, known: dict[str, Any]
    ) -> LiveLease:
        request = Request(dict(spec.env), spec.role, needs=tuple(admitted.capabilities))
        # With this key, a leader that takes over gets the pod that the last one had claimed.
        key, expiry = (
            f"{self._about['uid']}/{self._about['generation']}",
            admitted.timeout + _MARGIN,
        )
        if not pool.engine.core.table.hot:
            waiting = self._write(phase="Pending", reason="WaitingForPod", message=None, **known)
            self._scope.spawn(waiting)
        lease, _ = await self._leases.claim(CALLER, pool, request, expiry, key)
        return lease.live

    async def _parent(self, spec: TaskSpec) -> TaskStatus | None:
        if spec.parent is None:
            return None
        if spec.parent == self._about["name"]:
            raise RefusedError("NoParent", "it cannot be its own parent")
        place = AGENT_TASKS, self._about["namespace"], spec.parent
        found = self._scope.get(*place) or await self._scope.fetch(*place)
        return TaskStatus.of(found) if found else None

    async def _start(self, lease: LiveLease, spec: TaskSpec, policy: TaskPolicy | None) -> None:
        told = {key: self._about[key] for key in ("name", "namespace")}
        told |= {key: getattr(spec, key) for key in ("prompt", "role", "model", "input", "parent")}
        told |= {"capabilities": self._status.capabilities, "deadline": self._status.deadline}
        if policy and (why := await agent.start(lease, policy.command, told)):
            raise RefusedError("NotStarted", f"task.json could not be written: {why}")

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
            reason = "AgentKilled" if ended.exit_code is None else "AgentFailed"
            await self._finish("Failed", reason, ended.errors, **outcome)

    async def _finish(
        self, phase: Phase, reason: str | None, said: str | None, **rest: Any
    ) -> None:
        now = self._scope.api.now()
        if self._status.volume and self._retain < math.inf:
            rest["volume_kept_until"] = stamp(now + self._retain)
        message = (said or "").strip() or None
        await self._write(
            phase=phase, reason=reason, message=message, completion_time=stamp(now), **rest
        )

    async def _write(self, **fields: Any) -> None:
        """Unless another replica has moved the task on."""
        lease, changes = self._status.lease, {camel(name): fields[name] for name in fields}

        def change(task: Object) -> Object | None:
            status = self._status = TaskStatus.of(task)
            if status.phase in FINISHED or status.lease != lease:
                return None
            return None if msgspec.structs.replace(status, **fields) == status else changes

        if await self._scope.update(AGENT_TASKS, self._task, change):
            self._status = msgspec.structs.replace(self._status, **fields)
