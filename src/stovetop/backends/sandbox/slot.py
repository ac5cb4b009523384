"""One sandbox: an init that holds its namespaces, a cgroup, and guests that serve its holder."""

import asyncio
import dataclasses
import errno
import os
import signal
from collections.abc import Awaitable, Callable
from typing import TYPE_CHECKING

from ...config.sandbox import Sandbox
from ...guest import frames
from ...guest.jail.spec import WORKSPACE
from ...store.holders import Holder
from .. import Assignment, LiveSlot, Order, SlotLostError, pipes
from ..calls import Call, Result
from ..channel import Channel
from ..guest_slot import GuestSlot
from ..outcome import number
from . import cgroups, diagnosis
from .jail import PARENT_DIED, Jail, kill

if TYPE_CHECKING:
    from .network.gateway import Gateway
    from .network.proxy import Proxy

_CHECK_TIMEOUT = 5.0
# To join or fork into namespaces whose init has died, or to enter a cgroup that has been removed.
_AFTER_A_DEATH = (errno.ESRCH, errno.ENOMEM, errno.ENODEV)


class SandboxSlot(GuestSlot, LiveSlot):
    can_pause = can_reset = True

    def __init__(
        self,
        jail: Jail,
        init: int,
        template: Sandbox,
        max_output: int,
        order: Order,
        gateway: "Gateway | None",
        build_another: Callable[[], Awaitable[LiveSlot]],
    ) -> None:
        # Each command takes a guest as well as its own processes, and all count against the limit.
        super().__init__(self, WORKSPACE, max(2, template.processes // 8), template.disk_bytes())
        self._jail = jail
        self._init: int | None = init
        self._build_another = build_another
        self._cgroup: cgroups.Group | None = None
        self._max_output = max_output
        self._on_hangup = lambda: order.on_death("its process died")
        self._on_refusal = order.on_refusal
        self._gateway = gateway
        self._proxy: Proxy | None = None
        self._holder: Callable[[], Holder] | None = None
        self._last_call_passed = False

    @property
    def lost(self) -> str | None:
        return PARENT_DIED if self._jail.lost else None

    def fork(self, occasion: bytes) -> Channel:
        assert self._init is not None
        self._cgroup = self._cgroup or self._jail.cgroups.take()
        open_door = self._start_proxy if self._gateway and occasion == frames.FIRST else None
        return self._jail.fork(
            self._init, self._cgroup, occasion, self._on_hangup, self._max_output, open_door
        )

    async def warm(self) -> None:
        if (greeting := await self.guests.start()).kind == frames.FAILED:
            error = diagnosis.explain(greeting)
            if number(greeting.fields[0]) in _AFTER_A_DEATH:
                raise SlotLostError(str(error))
            raise error

    async def check(self) -> None:
        await self.guests.check(_CHECK_TIMEOUT)

    async def pause(self) -> None:
        await self.guests.signal(signal.SIGSTOP)

    async def unpause(self) -> None:
        await self.guests.signal(signal.SIGCONT)

    def resume(self, assignment: Assignment) -> None:
        self.env, self._holder = assignment.env, assignment.holder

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
            await asyncio.shield(another.destroy())  # Nobody else knows of it.
            raise
        return another

    async def destroy(self) -> None:
        if self._init is None:
            return
        kill(self._init)
        self.guests.close()
        if self._proxy:
            await self._proxy.close()
        await pipes.until_ready(self._init)  # An init is the last of its namespace to end.
        os.close(self._init)
        self._init = None
        if self._cgroup:
            self._jail.cgroups.give_back(self._cgroup)
            self._cgroup = None

    def _start_proxy(self) -> int:
        from .network.proxy import Proxy

        assert self._gateway
        self._proxy = Proxy(self._gateway, self._tell_refusal)
        return self._proxy.door

    def _tell_refusal(self, reason: str) -> None:
        self._on_refusal(self._holder() if self._holder else None, reason)

    def _with_limits_hit(self, result: Result) -> Result:
        """The counters are read only after a failure, since that would slow every call."""
        maybe_earlier, self._last_call_passed = self._last_call_passed, result.ok
        cgroup = self._cgroup
        if result.ok or not cgroup or not (hit := cgroup.limits_hit(result.error or "")):
            return result
        when = "In this call or an earlier one: " if maybe_earlier else ""
        return dataclasses.replace(result, error=f"{result.error}\n{when}{hit}")
