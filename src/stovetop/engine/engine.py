"""One running pool: it tells the core what happens, and does what the core decides."""

import asyncio
import contextlib
import math
import os
import random
from collections.abc import AsyncIterator, Coroutine
from typing import Any

from .. import backends
from ..backends import Assignment, Backend, Ending, Home, LiveSlot, Order, SlotLostError, Usage
from ..config.settings import PoolSettings, Template
from ..config.units import seconds, unless_never
from ..core.effects import Build, Check, Destroy, Effect, Grant, Refuse, Reset
from ..core.limits import Room
from ..core.pool import PoolCore
from ..core.states import State
from ..core.stats import Stats
from ..core.table import Claim, Slot
from ..errors import ConfigError, IsolationError, PoolClosedError, PoolTimeoutError, StovetopError
from . import failures
from .entry import SlotEntry
from .generations import Generations
from .observer import Observer

FORKED = "this pool belongs to the process that this one was forked from; make a new one here"
_BUILD_TRIES = 2  # A build that is hit by a death elsewhere, such as its parent's, gets another.
_GIVE_UP_AFTER = 3  # failed builds in a row, for `wait_ready`
_MIN_TIME = 5.0  # to check a claim or hand a slot over, even for a claim that cannot wait


class Group:
    """Engines that share a `Room`, so that what one does may let another go on."""

    def __init__(self, max_slots: int | None = None) -> None:
        self.room = Room(max_slots or math.inf)
        self.engines: list[Engine] = []

    def step(self) -> None:
        """Let every pool act on the room that there is, or that can be made."""
        self.room.make_room(asyncio.get_running_loop().time())
        for engine in self.engines:
            engine._decide()


class Engine:
    """Make it, and call it, on the event loop that is to run it. Others only read its `core`."""

    def __init__(
        self,
        backend: Backend,
        settings: PoolSettings,
        group: Group | None = None,
        observer: Observer | None = None,
    ) -> None:
        self.loop = asyncio.get_running_loop()
        self.pid = os.getpid()
        self._group = group or Group()
        self._group.engines.append(self)
        self._observer = observer or Observer()
        self._generations = Generations(backend)
        self.core = PoolCore(settings, random.Random(), self._group.room)
        self._entries: dict[Slot, SlotEntry] = {}
        self._waiters: dict[Claim, asyncio.Future[SlotEntry]] = {}
        self._assignments: dict[Claim, Assignment] = {}  # of the waiters
        self._watchers: list[asyncio.Future[None]] = []
        self._tasks: set[asyncio.Task[None]] = set()
        self._timer: asyncio.TimerHandle | None = None
        self._build_error: StovetopError | None = None
        self._stage_error: StovetopError | None = None
        self._failures_in_a_row = 0
        self._closing: asyncio.Task[None] | None = None
        self.configure(settings)

    def configure(self, settings: PoolSettings) -> None:
        self.settings = settings
        self.call_timeout = seconds(settings.timeout)
        self.claim_timeout = seconds(settings.claim_timeout)
        self.core.configure(settings)
        self.resize(settings.size)

    def resize(self, size: int) -> None:
        self.core.resize(size)
        self._step()

    async def stage(self, backend: Backend) -> None:
        """Build slots of a new template, until there are enough to take over from the old ones.

        Follow it with `commit` or `unstage`, even if it raises.
        """
        self._stage_error = None
        self._generations.backends[self.core.stage(self.loop.time())] = backend
        self._step()
        limit = seconds(self.settings.build_timeout)
        try:
            async with asyncio.timeout(unless_never(limit)):
                while self.core.trial:
                    await self._next_step()
        except TimeoutError:
            raise PoolTimeoutError(
                "there was no room to try its new template in; release a lease, or raise max_slots"
            ) from None
        while not self.core.closed and not self.core.is_staged():
            self.check_staging()
            await self._next_step()

    def check_staging(self) -> None:
        """Raise if a staged build has failed, which can happen even after `stage` returned."""
        if self._stage_error:
            raise failures.anew(self._stage_error)

    def commit(self) -> None:
        """From now on, serve only the staged template. Leases go on as they are."""
        if self.core.staging:
            self.core.commit(self.loop.time())
            self._build_error, self._failures_in_a_row = None, 0
        self._close_spent_backends()
        self._step()

    def unstage(self) -> None:
        self.core.unstage()
        self._close_spent_backends()
        self._step()

    def new_claim(self, timeout: float | None) -> Claim:
        now = self.loop.time()
        return Claim(now, now + (self.claim_timeout if timeout is None else timeout))

    async def acquire(
        self, claim: Claim, assignment: Assignment, dead: SlotEntry | None = None
    ) -> SlotEntry:
        """A slot for `claim`, in place of `dead` if it had one that died unused."""
        self.check_caller()
        if not dead and not self.core.closed:
            await self._in_time(claim, self._backend().vet(assignment))
        while True:
            entry = await self._granted(claim, assignment, dead)
            try:
                assert entry.live
                if not entry.ended:
                    await self._in_time(claim, entry.live.assign(assignment))
                    return entry
            except SlotLostError:
                pass
            except ConfigError:
                self._withdraw(claim)
                raise
            except BaseException:
                self.end(entry, "its claim did not complete")
                raise
            dead = entry
            if self.loop.time() >= claim.deadline:
                self.end(entry, "it died before its first use")
                raise self._refusal(Refuse(claim, "timeout"))

    def adopt(self, claim: Claim, live: LiveSlot) -> SlotEntry:
        """Take up a slot that another process leased."""
        slot = self.core.adopt(claim)
        entry = self._entries[slot] = SlotEntry(slot)
        entry.take(live)
        self._generations.slots[slot.generation] += 1
        self._step()
        return entry

    def fail_waiter(self, claim: Claim, error: StovetopError) -> None:
        """If `claim` is waiting for a slot, end the wait with `error`."""
        if (waiter := self._waiters.get(claim)) and not waiter.done():
            waiter.set_exception(error)
            self._withdraw(claim)

    def end(self, entry: SlotEntry, reason: str, ending: Ending = Ending.IMPOSED) -> None:
        """End a lease, and start to reset or destroy its slot."""
        if not entry.ended:
            entry.ending = ending
            asked = ending in (Ending.RELEASED, Ending.FORCED)
            self.core.release(
                entry.slot, reason, bool(asked and entry.live and entry.live.can_reset)
            )
            self._step()

    async def wait_ready(self, timeout: float | None) -> None:
        self.check_caller()
        started, failed = self.loop.time(), self.stats().build_failures
        try:
            async with asyncio.timeout(unless_never(timeout)):
                while not self.core.closed and not self.core.is_full():
                    error = self._build_error
                    if error and self.stats().build_failures > failed and self._hopeless(error):
                        raise failures.anew(error)
                    await self._next_step()
        except TimeoutError:
            raise PoolTimeoutError(f"the pool was not full {self._report(started)}") from None
        if self.core.closed:
            raise PoolClosedError("the pool is closed")

    def stats(self) -> Stats:
        return self.core.stats(self._backend().limits(), self._backend().held())

    async def usage(self) -> Usage:
        return await self._generations.usage()

    async def drain(self) -> None:
        """Refuse every claim from now on, and return once no slot is leased."""
        self.core.drain()
        self._step()
        while self.core.table[State.LEASED]:
            await self._next_step()

    async def close(self) -> None:
        if os.getpid() == self.pid:
            self.check_caller()
            self._closing = self._closing or self.loop.create_task(self._close())
            await asyncio.shield(self._closing)

    def check_caller(self) -> None:
        if os.getpid() != self.pid:
            raise PoolClosedError(FORKED)
        if asyncio.get_running_loop() is not self.loop:
            raise PoolClosedError("this pool belongs to another event loop; make a new one here")

    def _backend(self) -> Backend:
        return self._generations.backends[self.core.generation]

    async def _in_time(self, claim: Claim, step: Coroutine[Any, Any, None]) -> None:
        deadline = max(claim.deadline, self.loop.time() + _MIN_TIME)
        try:
            async with asyncio.timeout_at(unless_never(deadline)):
                await step
        except TimeoutError:
            raise self._refusal(Refuse(claim, "timeout")) from None

    async def _granted(
        self, claim: Claim, assignment: Assignment, dead: SlotEntry | None
    ) -> SlotEntry:
        granted: asyncio.Future[SlotEntry] = self.loop.create_future()
        self._waiters[claim], self._assignments[claim] = granted, assignment
        if dead:
            self.core.died(dead.slot, "it died before its first use", self.loop.time())
            self.core.reclaim(claim)
        else:
            self.core.claim(claim)
        self._step()
        try:
            return await granted
        except asyncio.CancelledError:
            self._withdraw(claim)
            if granted.done() and not granted.cancelled():
                granted.exception()  # A refusal came at the same moment; it has been seen.
            raise
        finally:
            del self._assignments[claim]

    def _withdraw(self, claim: Claim) -> None:
        self._waiters.pop(claim, None)
        self.core.cancel(claim, self.loop.time())
        self._step()

    async def _next_step(self) -> None:
        self._watchers.append(self.loop.create_future())
        await self._watchers[-1]

    def _step(self) -> None:
        self._decide()
        if any(pool.lacks_room for pool in self._group.room.pools):
            self._group.step()

    def _decide(self) -> None:
        for effect in self.core.decide(self.loop.time()):
            self._apply(effect)
        due = self.core.next_due()
        # A timer that fires early does no harm, so one is moved only to bring it forward.
        if due < (self._timer.when() if self._timer else math.inf):
            if self._timer:
                self._timer.cancel()
            self._timer = self.loop.call_at(due, self._on_timer)
        while self._watchers:
            if not (watcher := self._watchers.pop()).done():
                watcher.set_result(None)

    def _on_timer(self) -> None:
        self._timer = None
        self._step()

    def _apply(self, effect: Effect) -> None:
        match effect:
            case Grant(claim, slot):
                # A waiter that was cancelled a moment ago gives the slot back when it wakes.
                if not (waiter := self._waiters.pop(claim)).done():
                    waiter.set_result(self._entries[slot])
            case Refuse(claim):
                if not (waiter := self._waiters.pop(claim)).done():
                    waiter.set_exception(self._refusal(effect))
            case Build(slot):
                entry = self._entries[slot] = SlotEntry(slot)
                self._generations.slots[slot.generation] += 1
                entry.work = self._spawn(self._build(entry))
            case Check(slot):
                self._entries[slot].work = self._spawn(self._check(self._entries[slot]))
            case Reset(slot, reason):
                entry = self._entries[slot]
                entry.work = self._spawn(self._reset(entry))
                entry.end(reason)
            case Destroy(slot, reason):
                entry = self._entries[slot]
                if entry.work and entry.work is not asyncio.current_task():
                    entry.work.cancel()
                self._spawn(self._destroy(entry, reason))
                entry.end(reason)

    async def _build(self, entry: SlotEntry) -> None:
        limit = seconds(self.settings.build_timeout)
        timeout = asyncio.timeout(unless_never(limit))
        try:
            async with timeout:
                await self._make(entry)
        except Exception as error:
            failure = failures.build_error(error, limit if timeout.expired() else None)
            if entry.slot.generation == self.core.staging:
                self._stage_error = failure
            else:
                self._build_error = failure
                self._failures_in_a_row += 1
            self._observer.build_failed(str(failure))
            self.core.failed(entry.slot, str(failure), self.loop.time())
        else:
            self._build_error, self._failures_in_a_row = None, 0
            self._observer.built(self.loop.time() - entry.slot.started)
            self.core.ready(entry.slot, self.loop.time())
        entry.work = None
        self._step()

    async def _make(self, entry: SlotEntry) -> None:
        backend = self._generations.backends[entry.slot.generation]
        slot = entry.slot
        assignment = self._assignments.get(slot.claim) if slot.claim else None
        order = Order(lambda cause: self._died(slot, cause), lambda: self._stale(slot), assignment)
        for tries_left in reversed(range(_BUILD_TRIES)):
            try:
                entry.take(made := await backend.build(order))
                self.core.built(slot)
                await made.warm()
                return
            except SlotLostError:
                if not tries_left:
                    raise
            if live := entry.live:
                entry.live = None
                await asyncio.shield(self._spawn(live.destroy()))

    async def _check(self, entry: SlotEntry) -> None:
        assert entry.live
        await self._upkeep(entry, entry.live.check(), "it failed a health check")

    async def _reset(self, entry: SlotEntry) -> None:
        assert entry.live
        if not await entry.vacate():
            self.core.died(entry.slot, "it has unsaved work", self.loop.time())
            entry.work = None
            self._step()
            return
        self._tell_vacated(entry)
        entry.gone.set()
        anew = self._entries[entry.slot] = SlotEntry(entry.slot, entry.id, entry.live, entry.work)
        if await self._upkeep(anew, entry.live.reset(), "it could not be reset"):
            self._observer.reset(entry.id)

    async def _upkeep(self, entry: SlotEntry, work: Coroutine[Any, Any, None], fault: str) -> bool:
        """It may take as long as a build, since it may have to repeat a part of one."""
        try:
            async with asyncio.timeout(unless_never(seconds(self.settings.build_timeout))):
                await work
        except Exception as error:
            cause = f"{fault}: {str(error) or type(error).__name__}"
            self.core.died(entry.slot, cause, self.loop.time())
        else:
            self.core.ready(entry.slot, self.loop.time())
        entry.work, is_fit = None, entry.slot.state is not State.DESTROYING
        self._step()
        return is_fit

    def _died(self, slot: Slot, cause: str) -> None:
        # A holder learns of a death from the next request, and a build from its own failure.
        if slot.state in (State.STAGED, State.HOT, State.CHECKING):
            self.core.died(slot, cause, self.loop.time())
            self._step()

    def _stale(self, slot: Slot) -> None:
        self.core.stale(slot)
        self._step()

    async def _destroy(self, entry: SlotEntry, reason: str) -> None:
        started = self.loop.time()
        await entry.dispose()
        del self._entries[entry.slot]
        (self.core.held if entry.unsaved else self.core.destroyed)(entry.slot)
        self._tell_vacated(entry)
        if not entry.unsaved and entry.ending is not Ending.LEFT:
            self._observer.destroyed(entry.id, reason, self.loop.time() - started)
        self._generations.slots[entry.slot.generation] -= 1
        if entry.slot.generation != self.core.generation:
            self._close_spent_backends()
        self._step()

    def _tell_vacated(self, entry: SlotEntry) -> None:
        held = str(entry.unsaved) if entry.unsaved else None
        self._observer.vacated(entry.id, entry.saved, held, entry.ending is not Ending.IMPOSED)

    def _close_spent_backends(self) -> None:
        for backend in self._generations.take_spent((self.core.generation, self.core.staging)):
            self._spawn(backend.close())

    async def _close(self) -> None:
        self.core.close()
        self._step()
        while self._tasks:
            await asyncio.wait(self._tasks)
        if self._timer:
            self._timer.cancel()
        self._group.engines.remove(self)
        self._group.room.pools.remove(self.core)
        for backend in list(self._generations.backends.values()):
            await backend.close()

    def _spawn(self, work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        task = self.loop.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        return task

    def _hopeless(self, error: StovetopError) -> bool:
        permanent = isinstance(error, ConfigError | IsolationError)
        return permanent or self._failures_in_a_row >= _GIVE_UP_AFTER

    def _refusal(self, refusal: Refuse) -> StovetopError:
        if refusal.why == "closed":
            return PoolClosedError("the pool is closed")
        if refusal.why == "build" and self._build_error:
            return failures.anew(self._build_error)
        return PoolTimeoutError(f"no slot could be claimed {self._report(refusal.claim.started)}")

    def _report(self, since: float) -> str:
        full_at = self._group.room.max_slots if self.core.lacks_room else 0
        waited = self.loop.time() - since
        return failures.after_waiting(waited, self.stats(), self.settings.max_leases, full_at)


@contextlib.asynccontextmanager
async def running(
    template: Template, settings: PoolSettings, home: Home, max_slots: int | None = None
) -> AsyncIterator[Engine]:
    engine = Engine(backends.create(template, settings, home), settings, Group(max_slots))
    try:
        yield engine
    finally:
        await engine.close()
