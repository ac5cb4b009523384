"""The work that the core orders for a pool's slots: from their build to their destruction."""

import asyncio
import math
from collections import Counter
from collections.abc import Callable, Collection, Coroutine
from typing import Any

from ..backends import Assignment, Backend, Ending, Order, TakenError, Usage
from ..config.units import show_seconds, unless_never
from ..core.effects import Build, Check, Destroy, Pause, Reset, Resume, Work
from ..core.pool import PoolCore
from ..core.states import State
from ..core.table import Claim, Slot
from ..errors import BuildError, ConfigError, IsolationError, SlotLostError, StovetopError
from . import failures
from .entry import SlotEntry
from .observer import Observer

# A build that is hit by a death gets another. One death can cost two: it is heard of only later.
_BUILD_TRIES = 3
_GIVE_UP_AFTER = 3  # failed builds in a row


class Slots:
    def __init__(
        self, core: PoolCore, backend: Backend, observer: Observer, step: Callable[[], None]
    ) -> None:
        """`step` is called whenever the core has been told something."""
        self.generations = Generations(backend)
        self.entries: dict[Slot, SlotEntry] = {}
        self.assignments: dict[Claim, Assignment] = {}  # of the claims that are waiting
        self.build_timeout = self.reset_timeout = math.inf
        self.build_error: StovetopError | None = None
        self.stage_error: StovetopError | None = None
        self._core = core
        self._observer = observer
        self._step = step
        self._loop = asyncio.get_running_loop()
        self._tasks: set[asyncio.Task[None]] = set()
        self._failures_in_a_row = 0

    @property
    def backend(self) -> Backend:
        """That of the template which is in force."""
        return self.generations.backends[self._core.generation]

    def add(self, slot: Slot) -> SlotEntry:
        self.generations.slots[slot.generation] += 1
        entry = self.entries[slot] = SlotEntry(slot)
        return entry

    def apply(self, effect: Work) -> None:
        match effect:
            case Build(slot):
                entry = self.add(slot)
                entry.work = self._spawn(self._build(entry))
            case Check(slot):
                self.entries[slot].work = self._spawn(self._check(self.entries[slot]))
            case Pause(slot):
                self.entries[slot].work = self._spawn(self._pause(self.entries[slot]))
            case Resume(slot):
                self.entries[slot].work = self._spawn(self._resume(self.entries[slot]))
            case Reset(slot, reason, is_sticky):
                entry = self.entries[slot]
                entry.work = self._spawn(self._reset(entry, is_sticky))
                entry.end(reason)
            case Destroy(slot, reason):
                entry = self.entries[slot]
                if entry.work and entry.work is not asyncio.current_task():
                    entry.work.cancel()
                self._spawn(self._destroy(entry, reason))
                entry.end(reason)

    def taken(self, slot: Slot, reason: str) -> None:
        """Give up a slot that another replica has taken, or whose lease it has ended."""
        self._core.taken(slot, reason)
        self._step()

    def forgive(self) -> None:
        self.build_error, self._failures_in_a_row = None, 0

    def is_hopeless(self) -> bool:
        permanent = isinstance(self.build_error, ConfigError | IsolationError)
        return permanent or self._failures_in_a_row >= _GIVE_UP_AFTER or self._core.cannot_pause()

    def close_spent_backends(self) -> None:
        for backend in self.generations.take_spent((self._core.generation, self._core.staging)):
            self._spawn(backend.close())

    async def settled(self) -> None:
        while self._tasks:
            await asyncio.wait(self._tasks)

    async def _build(self, entry: SlotEntry) -> None:
        limit = self.build_timeout
        timeout = asyncio.timeout(unless_never(limit))
        try:
            async with timeout:
                await self._make(entry)
        except TakenError as taken:
            self._core.taken(entry.slot, str(taken))
        except Exception as error:
            doing = self.generations.backends[entry.slot.generation].activity()
            failure = failures.build_error(error, limit if timeout.expired() else None, doing)
            if entry.slot.generation == self._core.staging:
                self.stage_error = failure
            else:
                self.build_error = failure
                self._failures_in_a_row += 1
            self._observer.build_failed(str(failure))
            self._core.failed(entry.slot, str(failure), self._loop.time())
        else:
            self.forgive()
            if not (was_found := bool(entry.live and entry.live.was_found)):
                self._observer.built(self._loop.time() - entry.slot.started)
            self._core.ready(entry.slot, self._loop.time(), was_found)
        entry.work = None
        self._step()

    async def _make(self, entry: SlotEntry) -> None:
        backend = self.generations.backends[entry.slot.generation]
        slot = entry.slot
        assignment = self.assignments.get(slot.claim) if slot.claim else None
        order = Order(
            on_death=lambda cause: self._died(slot, cause),
            on_taken=lambda reason: self.taken(slot, reason),
            on_stale=lambda: self._stale(slot),
            on_rebuild=lambda: self._rebuilding(slot),
            on_outdated=lambda: self._outdated(slot),
            on_refusal=lambda holder, why: self._observer.network_refused(entry.id, holder, why),
            assignment=assignment,
            is_offered=slot.is_offered,
        )
        for tries_left in reversed(range(_BUILD_TRIES)):
            try:
                entry.take(made := await backend.build(order))
                self._core.built(slot)
                await made.prepare()
                return
            except SlotLostError:
                if not tries_left:
                    raise
            if live := entry.live:
                entry.live = None
                await asyncio.shield(self._spawn(live.destroy()))

    async def _check(self, entry: SlotEntry) -> None:
        assert entry.live
        # It may take as long as a build, since it may have to repeat a part of one.
        fault = await _fault_in(entry.live.check(), self.build_timeout, "build_timeout")
        self._settle(entry, fault and f"it failed a health check: {fault}")

    async def _pause(self, entry: SlotEntry) -> None:
        assert entry.live
        if fault := await _fault_in(entry.live.pause(), self.build_timeout, "build_timeout"):
            self.build_error = BuildError(f"a slot could not be paused: {fault}")
            self._observer.build_failed(str(self.build_error))
            self._core.failed(entry.slot, str(self.build_error), self._loop.time())
        else:
            self._core.paused(entry.slot, self._loop.time())
        entry.work = None
        self._step()

    async def _resume(self, entry: SlotEntry) -> None:
        assert entry.live
        fault = await _fault_in(entry.live.resume(), self.build_timeout, "build_timeout")
        self._settle(entry, fault and f"it could not be resumed: {fault}")

    async def _reset(self, entry: SlotEntry, is_sticky: bool) -> None:
        if not is_sticky and not await entry.vacate():
            self._settle(entry, "it has unsaved work")
            return
        started, slot = self._loop.time(), entry.slot
        fault = await _fault_in(self._clean(entry), self.reset_timeout, "reset_timeout")
        self._observer.reset(entry.id, self._loop.time() - started, fault)
        self._settle(self.entries[slot], fault and f"it could not be reset: {fault}")

    async def _clean(self, entry: SlotEntry) -> None:
        assert entry.live
        await entry.live.clear()
        self._tell_vacated(entry)
        entry.gone.set()
        anew = self.entries[entry.slot] = SlotEntry(entry.slot, entry.id, entry.live, entry.work)
        anew.live = await entry.live.reset()

    def _settle(self, entry: SlotEntry, fault: str | None) -> None:
        if fault:
            self._core.died(entry.slot, fault, self._loop.time())
        else:
            self._core.ready(entry.slot, self._loop.time())
        entry.work = None
        self._step()

    def _died(self, slot: Slot, cause: str) -> None:
        # A holder learns of a death from the next request, and other work from its own failure.
        if slot.state in (State.STAGED, State.HOT, State.CHECKING, State.WARM):
            self._core.died(slot, cause, self._loop.time())
            self._step()

    def _stale(self, slot: Slot) -> None:
        self._core.stale(slot)
        self._step()

    def _rebuilding(self, slot: Slot) -> None:
        self._core.rebuilding(slot)
        self._step()

    def _outdated(self, slot: Slot) -> None:
        self._core.outdated(slot, self._loop.time())
        self._step()

    async def _destroy(self, entry: SlotEntry, reason: str) -> None:
        started = self._loop.time()
        await entry.dispose()
        del self.entries[entry.slot]
        (self._core.held if entry.unsaved else self._core.destroyed)(entry.slot)
        self._tell_vacated(entry)
        if not entry.unsaved and entry.ending is not Ending.LEFT:
            self._observer.destroyed(entry.id, reason, self._loop.time() - started)
        self.generations.slots[entry.slot.generation] -= 1
        if entry.slot.generation != self._core.generation:
            self.close_spent_backends()
        self._step()

    def _tell_vacated(self, entry: SlotEntry) -> None:
        held = str(entry.unsaved) if entry.unsaved else None
        self._observer.vacated(entry.id, entry.saved, held, entry.ending is not Ending.IMPOSED)

    def _spawn(self, work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        task = self._loop.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        return task


async def _fault_in(work: Coroutine[Any, Any, None], limit: float, key: str) -> str | None:
    """Do the work, and say what went wrong if anything did. `key` is the limit's setting."""
    timeout = asyncio.timeout(unless_never(limit))
    try:
        async with timeout:
            await work
    except Exception as error:
        if timeout.expired():
            return f"it took longer than its {key} of {show_seconds(limit)}"
        return str(error) or type(error).__name__
    return None


class Generations:
    """A pool's backends: one for each template that is in force, staged, or still has a slot."""

    def __init__(self, first: Backend) -> None:
        self.backends = {0: first}
        self.slots: Counter[int] = Counter()
        self._cpu: dict[int, float] = {}  # as last measured, of spent ones too

    def take_spent(self, wanted: Collection[int | None]) -> list[Backend]:
        """Remove the backends that are neither wanted nor in use, for the caller to close."""
        spent = [key for key in self.backends if key not in wanted and not self.slots[key]]
        return [self.backends.pop(key) for key in spent]

    async def usage(self) -> Usage:
        backends = dict(self.backends)
        parts = await asyncio.gather(*(backend.usage() for backend in backends.values()))
        for key, part in zip(backends, parts, strict=True):
            self._cpu[key] = part.cpu
        return Usage(sum(part.memory for part in parts), sum(self._cpu.values()))
