"""A backend that does as a test says, and an event loop whose clock skips over waits."""

import asyncio
import functools
import selectors

from stovetop import Result, UnsavedWorkError
from stovetop.backends import Backend, LiveSlot
from stovetop.config.settings import PoolSettings
from stovetop.engine.engine import Engine
from stovetop.engine.live_lease import LiveLease, Request
from stovetop.engine.steering import Steering
from stovetop.errors import SlotLostError
from stovetop.sizing.sizer import Sizer


class _Skipping(selectors.SelectSelector):
    now = 0.0

    def select(self, timeout=None):
        assert timeout is not None, "deadlock: nothing is left to wait for"
        self.now += timeout
        return super().select(0)


def _loop():
    selector = _Skipping()
    loop = asyncio.SelectorEventLoop(selector)
    loop.time = lambda: selector.now
    return loop


def on_virtual_time(test):
    @functools.wraps(test)
    def run(*args, **kwargs):
        with asyncio.Runner(loop_factory=_loop) as runner:
            runner.run(test(*args, **kwargs))

    return run


def now():
    return asyncio.get_running_loop().time()


passes = asyncio.sleep  # virtual time, so no test waits


class ScriptedSlot(LiveSlot):
    can_pause = can_reset = True

    def __init__(self, backend, order):
        self.backend, self.on_death, self.on_stale = backend, order.on_death, order.on_stale
        self.on_outdated = order.on_outdated
        self.checks = self.resets = 0
        self.number, self.born = len(backend.slots), now()
        self.dead = self.used = self.unsaved = self.paused = False
        self.destroyed_at = None

    async def prepare(self):
        if self.backend.warm_error:
            raise self.backend.warm_error

    async def check(self):
        self.checks += 1
        await passes(self.backend.check_time)
        self._alive()

    async def pause(self):
        await passes(self.backend.pause_time)
        if self.backend.pause_error:
            raise self.backend.pause_error
        self.paused = True

    async def resume(self):
        await passes(self.backend.pause_time)
        self._alive()
        self.paused = False

    async def bind(self, assignment):
        assert not self.paused
        self.env = assignment.env
        await passes(self.backend.assign_time)

    async def use(self, request):
        self._alive()
        self.used = True
        return Result(ok=True, exit_code=0, stdout=str(self.number), stderr="", duration=0)

    async def vacate(self, ending):
        if self.unsaved:
            raise UnsavedWorkError("notes.txt is not saved")
        return []

    async def reset(self):
        await passes(self.backend.reset_time)
        self._alive()
        self.resets += 1
        return self

    async def destroy(self):
        await passes(self.backend.destroy_time)
        assert self.destroyed_at is None
        self.destroyed_at = now()

    def _alive(self):
        if self.dead:
            raise SlotLostError("it was killed", self.used)


class ScriptedBackend(Backend):
    """When it is closed, it checks that no slot was leaked."""

    def __init__(self, build_time=1.0):
        self.build_time = build_time
        self.check_time = self.assign_time = self.reset_time = self.destroy_time = 0
        self.pause_time = 0.02
        self.error = self.warm_error = self.pause_error = None
        self.slots, self.attempts = [], []
        self.building = self.most_building = 0
        self.closed = self.rejected = False
        self.on_build = lambda: None

    @property
    def alive(self):
        return self.building + sum(slot.destroyed_at is None for slot in self.slots)

    async def build(self, order):
        assert not self.closed
        self.attempts.append(now())
        self.building += 1
        self.most_building = max(self.most_building, self.building)
        self.on_build()
        error = self.error
        try:
            await passes(self.build_time)
        finally:
            self.building -= 1
        if error:
            raise error
        self.slots.append(ScriptedSlot(self, order))
        return self.slots[-1]

    def held(self):
        return sum(slot.unsaved for slot in self.slots)

    def limits(self):
        return {}

    async def close(self):
        assert all(slot.destroyed_at is not None or slot.unsaved for slot in self.slots)
        self.closed = True


class Scripted(ScriptedBackend):
    """A pool, and its first backend."""

    def __init__(self, build_time=1.0, group=None, observer=None, **settings):
        super().__init__(build_time)
        self.engine = Engine(self, PoolSettings(**settings), group, observer)
        self.stats = self.engine.stats

    def steered(self):
        """With a sizer, as every pool but a command's own has."""
        sizer = Sizer(self.engine.settings)
        engine = self.engine
        engine.steer(Steering(engine.core, sizer, None, lambda: engine.resize(sizer.plan)))
        return self

    def claim(self, timeout=None, **request):
        return LiveLease.claim(
            self.engine, Request(request.pop("env", {}), timeout=timeout, **request)
        )

    async def claiming(self, **request):
        """A claim that has been made, and may still be waiting."""
        task = asyncio.create_task(self.claim(**request))
        await passes(0)
        return task

    async def full(self):
        await self.engine.wait_ready(None)

    async def __aenter__(self):
        return self

    async def __aexit__(self, *exc_info):
        await self.engine.close()
