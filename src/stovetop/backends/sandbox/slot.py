"""One sandbox: an init that holds its namespaces, a cgroup, and guests that serve its holder."""

import dataclasses
import os
import signal
from collections.abc import Awaitable, Callable

from ...config.sandbox import Sandbox
from ...guest import frames
from .. import Assignment, LiveSlot, pipes
from ..calls import Call, Result
from ..channel import Channel
from ..guest_slot import GuestSlot
from . import cgroups, diagnosis
from .jail import PARENT_DIED, Jail, kill

_CHECK_TIMEOUT = 5.0


class SandboxSlot(GuestSlot, LiveSlot):
    can_pause = can_reset = True

    def __init__(
        self,
        jail: Jail,
        init: int,
        template: Sandbox,
        max_output: int,
        on_death: Callable[[str], None],
        build_another: Callable[[], Awaitable[LiveSlot]],
    ) -> None:
        # Each command takes a guest as well as its own processes, and all count against the limit.
        super().__init__(self, max(2, template.processes // 8), template.disk_bytes())
        self._jail = jail
        self._init: int | None = init
        self._build_another = build_another
        self._cgroup: cgroups.Group | None = None
        self._max_output = max_output
        self._on_hangup = lambda: on_death("its process died")
        self._last_call_passed = False

    @property
    def lost(self) -> str | None:
        return PARENT_DIED if self._jail.lost else None

    def fork(self, occasion: bytes) -> Channel:
        assert self._init is not None
        self._cgroup = self._cgroup or self._jail.cgroups.take()
        return self._jail.fork(
            self._init, self._cgroup, occasion, self._on_hangup, self._max_output
        )

    async def warm(self) -> None:
        if (greeting := await self.guests.start()).kind == frames.FAILED:
            raise diagnosis.explain(greeting)

    async def check(self) -> None:
        await self.guests.check(_CHECK_TIMEOUT)

    async def pause(self) -> None:
        await self.guests.signal(signal.SIGSTOP)

    async def unpause(self) -> None:
        await self.guests.signal(signal.SIGCONT)

    def resume(self, assignment: Assignment) -> None:
        self.env = assignment.env

    async def run(self, call: Call) -> Result:
        return self._with_limits_hit(await super().run(call))

    async def clear(self) -> None:
        await self.destroy()

    async def reset(self) -> LiveSlot:
        """A new fork is as quick as any cleaning, and leaves nothing to prove."""
        another = await self._build_another()
        try:
            await another.warm()
        except BaseException:
            await another.destroy()
            raise
        return another

    async def destroy(self) -> None:
        if self._init is None:
            return
        kill(self._init)
        self.guests.close()
        await pipes.until_ready(self._init)  # An init is the last of its namespace to end.
        os.close(self._init)
        self._init = None
        if self._cgroup:
            self._jail.cgroups.give_back(self._cgroup)
            self._cgroup = None

    def _with_limits_hit(self, result: Result) -> Result:
        """The counters are read only after a failure, since that would slow every call."""
        maybe_earlier, self._last_call_passed = self._last_call_passed, result.ok
        cgroup = self._cgroup
        if result.ok or not cgroup or not (hit := cgroup.limits_hit(result.error or "")):
            return result
        when = "In this call or an earlier one: " if maybe_earlier else ""
        return dataclasses.replace(result, error=f"{result.error}\n{when}{hit}")
