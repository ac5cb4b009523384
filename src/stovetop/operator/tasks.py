"""AgentTasks: which of them this replica must act on now, and why the others wait."""

import asyncio
import dataclasses
import functools
import math
import time
from collections.abc import Coroutine
from typing import Any

from ..backends.pod.api import VOLUMES, Object
from ..backends.pod.election import TERM
from ..backends.pod.times import time_of
from ..errors import ConfigError
from ..server.leases import Leases
from .attempt import CALLER, Attempt
from .pools import Place, WarmPools
from .resources import AGENT_TASKS, FINISHED, WARM_POOLS, TaskSpec, TaskStatus
from .scope import Scope

_PODS = 3  # that may die before the agent starts
_FIRST_PAUSE, _LONGEST_PAUSE = 0.25, 60.0
_Verdict = tuple[str, str]  # a reason and a message


@dataclasses.dataclass
class _Open:
    """A task that is not finished, or whose volume is yet to be deleted."""

    task: Object
    status: TaskStatus
    invalid: str | None = None
    held: _Verdict | None = None  # as we last wrote it. Another replica's may differ.
    attempt: Attempt | None = None
    work: asyncio.Task[None] | None = None
    pause: float = _FIRST_PAUSE
    due: float = -math.inf
    pods: int = 0

    @property
    def place(self) -> Place:
        pool = self.status.pool or self.task["spec"]["pool"]
        return Place(self.task["metadata"]["namespace"], pool)


class AgentTasks:
    def __init__(self, scope: Scope, pools: WarmPools, leases: Leases) -> None:
        self._scope, self._pools, self._leases = scope, pools, leases
        self._open: dict[str, _Open] = {}  # by uid
        scope.on_task = self._see
        for task in scope.all(AGENT_TASKS):
            self._see(task, False)

    def reconcile(self) -> None:
        running = [each for each in self._open.values() if each.status.phase == "Running"]
        self._pools.keep_reachable({each.place for each in running})
        now = time.monotonic()
        for each in self._open.values():
            if not each.work and now >= each.due and (step := self._next_step(each)):
                each.work = self._scope.spawn(step)
                each.work.add_done_callback(functools.partial(self._stepped, each))
        if self._scope.is_current:
            self._end_stray_leases({each.status.lease for each in running})

    def _see(self, task: Object, is_gone: bool) -> None:
        uid, status = task["metadata"]["uid"], TaskStatus.of(task)
        was = self._open.get(uid)
        is_edited = not was or was.task["metadata"]["generation"] != task["metadata"]["generation"]
        known = self._open.setdefault(uid, _Open(task, status))
        known.task, known.status = task, status
        if known.work and (is_gone or (is_edited and status.phase != "Running")):
            known.work.cancel()
            if known.attempt and known.attempt.lease:
                known.attempt.lease.abandon("its task was changed or deleted")
        if is_gone or (status.phase in FINISHED and not status.volume_kept_until):
            del self._open[uid]
        elif is_edited:
            known.invalid, known.pause, known.due = _why_invalid(task), _FIRST_PAUSE, -math.inf

    def _next_step(self, each: _Open) -> Coroutine[Any, Any, None] | None:
        """Return what this replica must do for a task, if anything."""
        # A pool's tasks are its leader's. Any replica may say why one cannot run.
        place, status = each.place, each.status
        pool, leads = self._pools.served(place), self._pools.leads(place)
        if status.phase in FINISHED:
            is_due = self._scope.api.now() >= time_of(status.volume_kept_until)
            return self._delete_volume(each) if is_due and (leads or not pool) else None
        if status.phase != "Running":
            if closed := self._scope.why_closed(place.namespace):
                return self._refuse_if_closed(each, closed)
            if each.invalid:
                return self._attempt(each).refuse("Invalid", each.invalid)
            if verdict := self._why_held(each):
                return self._hold_back(each, verdict) if verdict != each.held else None
        return self._run(each) if leads else None

    def _why_held(self, each: _Open) -> _Verdict | None:
        place = each.place
        if not self._pools.takes_claims(place):
            exists = self._scope.get(WARM_POOLS, *place)
            what = "is not accepted; see its status" if exists else "is not in its namespace"
            return "NoPool", f"the WarmPool {place.name!r} {what}"
        if trouble := self._pools.why_leaderless(place):
            return "NoPod", trouble
        # Tasks that wait for each other are not held, and so are refused.
        waiting, task, namespace = [], each.task, place.namespace
        while parent := self._scope.get(AGENT_TASKS, namespace, task["spec"].get("parent", "")):
            status, name = TaskStatus.of(task := parent), parent["metadata"]["name"]
            if status.capabilities is not None or status.phase in FINISHED:
                break
            if name in waiting:
                return None
            waiting.append(name)
        return ("WaitingForParent", f"{waiting[0]!r} has yet to be admitted") if waiting else None

    def _attempt(self, each: _Open) -> Attempt:
        each.attempt = Attempt(self._scope, self._leases, each.task)
        return each.attempt

    def _stepped(self, each: _Open, work: asyncio.Task[None]) -> None:
        """Back off after a step. Unless it is held, a task that is still open has had a setback."""
        each.work = each.attempt = None
        if not work.cancelled() and (work.exception() or not each.held):
            each.due = time.monotonic() + each.pause
            each.pause = min(2 * each.pause, _LONGEST_PAUSE)
        self._scope.news.set()

    async def _hold_back(self, each: _Open, verdict: _Verdict) -> None:
        await self._attempt(each).hold_back(*verdict)
        each.held = verdict

    async def _refuse_if_closed(self, each: _Open, why: str) -> None:
        if await self._scope.is_surely_closed(each.place.namespace):
            await self._attempt(each).refuse("NamespaceNotServed", why)

    async def _run(self, each: _Open) -> None:
        each.held, attempt = None, self._attempt(each)
        await attempt.run(self._pools, each.place, may_retry=each.pods + 1 < _PODS)
        each.pods += bool(attempt.lease)

    async def _delete_volume(self, each: _Open) -> None:
        if volume := each.status.volume:
            await self._scope.api.delete(VOLUMES.route(each.place.namespace, volume))
        gone = dict.fromkeys(("volume", "volumeKeptUntil"))
        await self._scope.update(AGENT_TASKS, each.task, lambda _: gone)

    def _end_stray_leases(self, wanted: set[str | None]) -> None:
        """End the leases of tasks that were deleted, or finished, as their leader died."""
        attempts = (each.attempt for each in self._open.values() if each.attempt)
        wanted |= {attempt.lease.id for attempt in attempts if attempt.lease}
        for lease in self._leases.visible_to(CALLER):
            is_old = lease.live.claimed_at + TERM < time.time()
            if is_old and lease.live.id not in wanted and self._pools.leads(Place.of(lease.pool)):
                lease.live.abandon("its task has ended")


def _why_invalid(task: Object) -> str | None:
    try:
        TaskSpec.of(task)
    except ConfigError as error:
        return str(error)
    return None
