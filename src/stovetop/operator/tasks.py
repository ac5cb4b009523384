"""AgentTasks: which of them this replica must act on now."""

import asyncio
import dataclasses
import math
import time

from ..backends.pod.api import VOLUMES, Object
from ..backends.pod.election import TERM, time_of
from ..errors import StovetopError
from ..server.leases import Leases
from .attempt import CALLER, Attempt
from .pools import WarmPools, served_name
from .resources import AGENT_TASKS, FINISHED, WARM_POOLS, TaskStatus
from .scope import Scope, log

_TRIES = 3  # with pods that die before the agent starts
_LONGEST_PAUSE = 60.0
_OVERDUE = 60.0


@dataclasses.dataclass
class _Open:
    """A task that is not finished, or whose volume is yet to be deleted."""

    task: Object
    status: TaskStatus
    attempt: Attempt | None = None
    work: asyncio.Task[None] | None = None
    tries: int = 0
    due: float = -math.inf


class AgentTasks:
    def __init__(self, scope: Scope, pools: WarmPools, leases: Leases) -> None:
        self._scope, self._pools, self._leases = scope, pools, leases
        self._open: dict[str, _Open] = {}  # by uid
        scope.on_task = self._see
        for task in scope.all(AGENT_TASKS):
            self._see(task, False)

    def reconcile(self) -> None:
        now = time.monotonic()
        for each in self._open.values():
            if not each.work and now >= each.due and self._is_ours(each):
                each.work = self._scope.spawn(self._advance(each))
        if self._scope.is_current:
            self._end_stray_leases()

    def _see(self, task: Object, is_gone: bool) -> None:
        uid, status = task["metadata"]["uid"], TaskStatus.of(task)
        known = self._open.setdefault(uid, _Open(task, status))
        was_edited = known.task["metadata"]["generation"] != task["metadata"]["generation"]
        known.task, known.status = task, status
        if is_gone and known.work:
            known.work.cancel()
            if known.attempt and known.attempt.lease:
                known.attempt.lease.abandon("its task was deleted")
        if is_gone or (status.phase in FINISHED and not status.volume_kept_until):
            del self._open[uid]
        elif was_edited or status.phase in FINISHED:
            known.due = -math.inf
        if status.phase == "Running" or status.phase in FINISHED:
            self._wake_children(task)

    def _wake_children(self, parent: Object) -> None:
        for each in self._open.values():
            if each.task["spec"].get("parent") == parent["metadata"]["name"]:
                each.due = -math.inf

    def _pool_of(self, each: _Open) -> str:
        return served_name(each.task["metadata"]["namespace"], each.task["spec"]["pool"])

    def _is_ours(self, each: _Open) -> bool:
        """A pool's tasks are its leader's. Those that have no pool are anybody's to report on."""
        status, now = each.status, self._scope.api.now()
        if status.phase in FINISHED and now < time_of(status.volume_kept_until):
            return False
        if self._pools.served(pool := self._pool_of(each)):
            return self._pools.leads(pool)
        if status.phase == "Running":  # A replica that had its pool may still be following it.
            return now > (time_of(status.deadline) or math.inf) + _OVERDUE
        return status.reason != "NoPool" or bool(self._closed(each))

    def _closed(self, each: _Open) -> str | None:
        return self._scope.why_closed(each.task["metadata"]["namespace"])

    async def _advance(self, each: _Open) -> None:
        each.due = time.monotonic() + min(0.25 * 2 ** min(each.tries, 20), _LONGEST_PAUSE)
        each.tries += 1
        try:
            await self._act(each)
        except StovetopError as error:
            log.warning("AgentTask %r: %s", each.task["metadata"]["name"], error)
        finally:
            each.work = each.attempt = None

    async def _act(self, each: _Open) -> None:
        attempt = each.attempt = Attempt(self._scope, self._leases, each.task)
        namespace, name = each.task["metadata"]["namespace"], self._pool_of(each)
        if each.status.phase in FINISHED:
            await self._delete_volume(each.task, each.status)
        elif pool := self._pools.served(name):
            await attempt.run(pool, self._pools.policy(name), each.tries < _TRIES)
        elif each.status.phase == "Running":
            await attempt.refuse("PodLost", "its WarmPool is gone")
        elif (closed := self._closed(each)) and await self._scope.is_surely_closed(namespace):
            await attempt.refuse("NamespaceNotServed", closed)
        elif not closed:
            pool_name, each.due = each.task["spec"]["pool"], -math.inf
            exists = self._scope.get(WARM_POOLS, namespace, pool_name)
            what = "is not accepted; see its status" if exists else "is not in its namespace"
            await attempt.hold_back("NoPool", f"the WarmPool {pool_name!r} {what}")

    async def _delete_volume(self, task: Object, status: TaskStatus) -> None:
        if status.volume:
            await self._scope.api.delete(
                VOLUMES.route(task["metadata"]["namespace"], status.volume)
            )
        await self._scope.update(
            AGENT_TASKS, task, lambda _: {"volume": None, "volumeKeptUntil": None}
        )

    def _end_stray_leases(self) -> None:
        """Those of tasks that were deleted, or finished, as their leader died."""
        wanted = {
            each.status.lease for each in self._open.values() if each.status.phase == "Running"
        }
        attempts = (each.attempt for each in self._open.values() if each.attempt)
        wanted |= {attempt.lease.id for attempt in attempts if attempt.lease}
        for lease in self._leases.visible_to(CALLER):
            is_old = lease.live.claimed_at + TERM < time.time()
            if is_old and lease.live.id not in wanted and self._pools.leads(lease.pool):
                lease.live.abandon("its task has ended")
