"""One running pool: it tells the core what happens, and answers claims as the core decides."""

import asyncio
import contextlib
import math
import os
import random
from collections.abc import AsyncIterator, Awaitable, Callable
from typing import TYPE_CHECKING

from .. import backends
from ..backends import Assignment, Backend, Ending, Home, LiveSlot, Sharing, Usage
from ..config.settings import PoolSettings, Template
from ..config.units import seconds, unless_never
from ..core.effects import Effect, Grant, Refuse
from ..core.limits import Capacity
from ..core.pool import PoolCore
from ..core.stats import Stats
from ..core.table import Claim, Pick, Slot
from ..core.tiers import SizePlan
from ..errors import ConfigError, PoolClosedError, PoolTimeoutError, SlotLostError, StovetopError
from ..store.holders import Holder
from . import failures
from .entry import SlotEntry
from .observer import Observer
from .slots import Slots

if TYPE_CHECKING:  # A command with a pool of its own has none, and need not import the policies.
    from .steering import Steering

FORKED = "this pool belongs to the process that this one was forked from; make a new one here"
_MIN_TIME = 5.0  # to check a claim or hand a slot over, even for a claim that cannot wait


class Group:
    """Engines that share a `Capacity`, so that what one does may let another go on."""

    def __init__(self, max_slots: int | None = None) -> None:
        self.capacity = Capacity[PoolCore](max_slots or math.inf)
        self.engines: list[Engine] = []

    def step(self) -> None:
        """Let every pool act on the room that there is, or that can be made."""
        self.capacity.make_room(asyncio.get_running_loop().time())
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
        plan: SizePlan | None = None,
    ) -> None:
        self.loop = asyncio.get_running_loop()
        self.pid = os.getpid()
        self._group = group or Group()
        self._group.engines.append(self)
        self.core = PoolCore(settings, random.Random(), self._group.capacity)
        self._slots = Slots(self.core, backend, observer or Observer(), self.step)
        self._waiters: dict[Claim, asyncio.Future[SlotEntry]] = {}
        self._watchers: list[asyncio.Future[None]] = []
        self._timer: asyncio.TimerHandle | None = None
        self._closing: asyncio.Task[None] | None = None
        self.steering: Steering | None = None
        self.on_step: Callable[[], None] | None = None
        self.before_claim: Callable[[], None] | None = None  # It may raise, to refuse one.
        self.replica = EngineReplica(self)
        if plan:
            self.core.tiers.resize(*plan)
        self.configure(settings)
        if self.sharing:
            self.sharing.attach(self.replica)

    @property
    def sharing(self) -> Sharing | None:
        return self._slots.backend.sharing

    def configure(self, settings: PoolSettings) -> None:
        """Apply every setting but the sizes."""
        self.settings = settings
        self.call_timeout = seconds(settings.timeout)
        self.claim_timeout = seconds(settings.claim_timeout)
        self._slots.build_timeout = seconds(settings.build_timeout)
        self._slots.reset_timeout = seconds(settings.reset_timeout)
        self.core.configure(settings)
        self.step()

    def resize(self, plan: SizePlan) -> None:
        self.core.tiers.resize(*plan)
        self.step()

    def steer(self, steering: "Steering") -> None:
        """Let `steering` set the sizes, in place of any earlier one."""
        self.stop_steering()
        self.steering = steering
        steering.start()

    def stop_steering(self) -> None:
        if self.steering:
            self.steering.stop()
            self.steering = None

    async def stage(self, backend: Backend) -> None:
        """Build slots of a new template, until there are enough to take over from the old ones.

        Follow it with `commit` or `unstage`, even if it raises.
        """
        self._slots.stage_error = None
        self._slots.generations.backends[self.core.stage(self.loop.time())] = backend
        self.step()
        try:
            async with asyncio.timeout(unless_never(self._slots.build_timeout)):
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
        if self._slots.stage_error:
            raise failures.anew(self._slots.stage_error)

    def commit(self) -> None:
        """Serve only the staged template from now on. Leases go on as they are."""
        if self.core.staging:
            self._retire()
            self.core.commit(self.loop.time())
            self._slots.forgive()
            self.core.tiers.follow(False)
            if self.sharing:
                self.sharing.attach(self.replica)
        self._slots.close_spent_backends()
        self.step()

    def unstage(self) -> None:
        self.core.unstage()
        self._slots.close_spent_backends()
        self.step()

    def expect(self, count: int, within: float) -> int:
        self.check_caller()
        if self.core.closed or not self.steering:
            raise PoolClosedError("the pool is closed")
        if self.sharing:
            self.sharing.tell_expected(count, within)
        return self.steering.expect(count, within)

    def new_claim(self, timeout: float | None, pick: Pick = None) -> Claim:
        now = self.loop.time()
        return Claim(now, now + (self.claim_timeout if timeout is None else timeout), pick=pick)

    def live(self, slot: Slot) -> LiveSlot | None:
        return self._slots.entries[slot].live

    async def acquire(
        self, claim: Claim, assignment: Assignment, dead: SlotEntry | None = None
    ) -> SlotEntry:
        """Get a slot for `claim`, in place of `dead` if it had one that died unused.

        A claim with a `pick` is in the core's line before this first waits. It gets no other slot
        than the one that it picked, and raises SlotLostError if that is dead or taken.
        """
        self.check_caller()
        if not dead and not claim.pick and not self.core.closed:
            if vetting := self._slots.backend.vet(assignment):
                await self._in_time(claim, vetting)
            if self.before_claim:
                self.before_claim()
        while True:
            entry = await self._granted(claim, assignment, dead)
            try:
                assert entry.live
                if not entry.ended:
                    if binding := entry.live.bind(assignment):
                        await self._in_time(claim, binding)
                    return entry
            except SlotLostError as lost:
                if claim.pick:
                    self.end(entry, str(lost))
                    raise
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

    def adopt(
        self, claim: Claim, live: LiveSlot, env: dict[str, str], generation: int
    ) -> SlotEntry:
        """Take over a slot that another process leased. It keeps its generation's backend open."""
        assert live.durable
        entry = self._slots.add(self.core.adopt(claim, generation))
        entry.take(live)
        live.durable.take_over(env, lambda reason: self._slots.taken(entry.slot, reason))
        self.step()
        return entry

    def evict(self, slot: Slot, reason: str) -> None:
        self.core.evict(slot, reason)
        self.step()

    def fail_waiter(self, claim: Claim, error: StovetopError) -> None:
        """End the claim's wait with `error`, if it is waiting for a slot."""
        if (waiter := self._waiters.get(claim)) and not waiter.done():
            waiter.set_exception(error)
            self._withdraw(claim)

    def end(
        self, entry: SlotEntry, reason: str, ending: Ending = Ending.IMPOSED, warm: bool = False
    ) -> None:
        """End a lease, and start to reset or destroy its slot."""
        if not entry.ended:
            entry.ending, live = ending, entry.live
            assert live
            asked = ending in (Ending.RELEASED, Ending.FORCED)
            self.core.release(entry.slot, reason, asked and live.can_reset, warm and live.can_pause)
            self.step()

    async def wait_ready(self, timeout: float | None) -> None:
        self.check_caller()
        started, failed = self.loop.time(), self.stats().build_failures
        try:
            async with asyncio.timeout(unless_never(timeout)):
                while not self.core.closed and not self._is_full():
                    error = self._slots.build_error
                    if error and self.stats().build_failures > failed and self._slots.is_hopeless():
                        raise failures.anew(error)
                    await self._next_step()
        except TimeoutError:
            raise PoolTimeoutError(f"the pool was not full {self._report(started)}") from None
        if self.core.closed:
            raise PoolClosedError("the pool is closed")

    def stats(self) -> Stats:
        backend = self._slots.backend
        sizing = self.steering.sizer.stats() if self.steering else None
        return self.core.stats(backend.limits(), backend.held(), sizing)

    def activity(self) -> str | None:
        return self._slots.backend.activity()

    async def usage(self) -> Usage:
        return await self._slots.generations.usage()

    def refuse_claims(self) -> None:
        """Reject new claims. Call `step` afterwards to fail the waiting ones."""
        self._retire()
        self.core.drain()

    async def drain(self) -> None:
        """Refuse every claim from now on, and return once no slot is leased."""
        self.refuse_claims()
        self.step()
        while self.core.table.leased:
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

    def _retire(self) -> None:
        if self.sharing:
            self.sharing.retire()

    def _is_full(self) -> bool:
        return self.core.tiers.is_full() and not (self.steering and self.steering.is_unsettled())

    async def _in_time(self, claim: Claim, step: Awaitable[None]) -> None:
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
        self._waiters[claim], self._slots.assignments[claim] = granted, assignment
        if dead:
            self.core.died(dead.slot, "it died before its first use", self.loop.time())
            self.core.reclaim(claim)
        else:
            self.core.claim(claim)
        self.step()
        try:
            return await granted
        except asyncio.CancelledError:
            self._withdraw(claim)
            if granted.done() and not granted.cancelled():
                granted.exception()  # A refusal came at the same moment; it has been seen.
            raise
        finally:
            del self._slots.assignments[claim]

    def _withdraw(self, claim: Claim) -> None:
        self._waiters.pop(claim, None)
        self.core.cancel(claim, self.loop.time())
        self.step()

    async def _next_step(self) -> None:
        self._watchers.append(self.loop.create_future())
        await self._watchers[-1]

    def step(self) -> None:
        """Act on whatever the core has been told."""
        self._decide()
        if any(pool.lacks_room for pool in self._group.capacity.pools):
            self._group.step()

    def _decide(self) -> None:
        backend = self._slots.backend
        self.core.serving.allowance = backend.allowance() if self.core.waiting else math.inf
        for effect in self.core.decide(self.loop.time()):
            self._apply(effect)
        if self.steering:
            self.steering.notice()
        if self.on_step:
            self.on_step()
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
        self.step()

    def _apply(self, effect: Effect) -> None:
        match effect:
            case Grant(claim, slot):
                # A waiter that was cancelled a moment ago gives the slot back when it wakes.
                if not (waiter := self._waiters.pop(claim)).done():
                    waiter.set_result(self._slots.entries[slot])
            case Refuse(claim):
                if not (waiter := self._waiters.pop(claim)).done():
                    waiter.set_exception(self._refusal(effect))
            case _:
                self._slots.apply(effect)

    async def _close(self) -> None:
        self.stop_steering()
        self._retire()
        self.core.close()
        self.step()
        await self._slots.settled()
        if self._timer:
            self._timer.cancel()
        self._group.engines.remove(self)
        self._group.capacity.pools.remove(self.core)
        for backend in list(self._slots.generations.backends.values()):
            await backend.close()

    def _refusal(self, refusal: Refuse) -> StovetopError:
        if refusal.why == "closed":
            return PoolClosedError("the pool is closed")
        if refusal.why == "taken":
            return SlotLostError("the slot that it picked is no longer idle", used=False)
        if refusal.why == "build" and self._slots.build_error:
            return failures.anew(self._slots.build_error)
        return PoolTimeoutError(f"no slot could be claimed {self._report(refusal.claim.started)}")

    def _report(self, since: float) -> str:
        full_at = self._group.capacity.max_slots if self.core.lacks_room else 0
        waited = self.loop.time() - since
        report = failures.after_waiting(waited, self.stats(), self.settings.max_leases, full_at)
        if self.core.serving.allowance <= 0:
            report += ". Claims are held back while its leases keep every CPU busy"
        return f"{report}. It is {activity}" if (activity := self.activity()) else report


@contextlib.asynccontextmanager
async def running(
    template: Template, settings: PoolSettings, home: Home, max_slots: int | None = None
) -> AsyncIterator[Engine]:
    engine = Engine(backends.create(template, settings, home), settings, Group(max_slots))
    try:
        yield engine
    finally:
        await engine.close()


class EngineReplica:
    """Passes on what the backend hears of the others. `backends.Replica` has the meanings."""

    def __init__(self, engine: Engine) -> None:
        self.on_lease: Callable[[Holder, Callable[[], LiveSlot]], None] | None = None
        self._engine, self._core, self._step = engine, engine.core, engine.step

    def follow(self, follows: bool) -> None:
        self._core.tiers.follow(follows)
        self._step()

    def offer(self, count: int) -> None:
        if count != self._core.offered:
            self._core.offered = count
            self._step()

    def count_claim(self, holder: Holder) -> None:
        self._core.serving.count_claim(is_miss=holder.tier in ("building", "cold"))
        self._step()

    def adopt(self, holder: Holder, slot: Callable[[], LiveSlot]) -> None:
        if self.on_lease:
            self.on_lease(holder, slot)

    def hear_expected(self, count: int, within: float) -> None:
        if self._engine.steering:
            self._engine.steering.expect(count, within)
