"""One sandbox: an init that holds its namespaces, a cgroup, and guests that serve its holder."""

import asyncio
import errno
import os
import signal
from collections.abc import Awaitable, Callable
from typing import TYPE_CHECKING, TypeVar

from ...config.sandbox import Sandbox
from ...config.units import byte_count
from ...errors import SlotLostError
from ...execution.executor import SlotLimits, Transport
from ...execution.forked import pipes
from ...execution.forked.channel import Channel
from ...execution.forked.transport import ForkedTransport
from ...execution.outcome import number
from ...guest import frames
from ...guest.jail.spec import WORKSPACE
from ...store.holders import Holder
from .. import Assignment, LiveSlot, Order
from . import cgroups, diagnosis, hints
from .jail import PARENT_DIED, Jail, kill
from .load import Load, explain_wait

if TYPE_CHECKING:
    from .network.gateway import Gateway
    from .network.proxy import Proxy

T = TypeVar("T")

_CHECK_TIMEOUT = 5.0
_MIXED_VERSIONS = (
    "The pool's Python packages were changed on the host during this lease, so it may mix "
    "versions. A new lease will not."
)
# To join or fork into namespaces whose init has died, or to enter a cgroup that has been removed.
_AFTER_A_DEATH = (errno.ESRCH, errno.ENOMEM, errno.ENODEV)


class SandboxSlot(LiveSlot):
    can_pause = can_reset = True

    def __init__(
        self,
        jail: Jail,
        init: int,
        template: Sandbox,
        max_output: int,
        order: Order,
        gateway: "Gateway | None",
        load: Load,
        build_another: Callable[[], Awaitable[LiveSlot]],
    ) -> None:
        # Each command takes a guest as well as its own processes, and all count against the limit.
        commands, memory = max(2, template.processes // 8), byte_count(template.memory)
        limits = SlotLimits(max_output, commands, template.disk_bytes(), memory // 4)
        self._transport = ForkedTransport(self, WORKSPACE, limits)
        self._transport.search_path = jail.search_path
        self._transport.hints = hints.WITH_RLIMITS if "DATA" in jail.rlimits else hints.ALWAYS
        self._transport.explain_wait = self._explain_wait
        self._cpus = template.cpus
        self._load = load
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
        jail.slots[self] = order.on_death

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

    def limits_hit(self, error: str) -> str:
        notes = [self._cgroup.limits_hit(error)] if self._cgroup else []
        if self._jail.is_outdated():
            notes.append(_MIXED_VERSIONS)
        return "\n".join(filter(None, notes))

    async def prepare(self) -> None:
        if (greeting := await self._transport.start()).kind == frames.FAILED:
            error = diagnosis.explain(greeting)
            if number(greeting.fields[0]) in _AFTER_A_DEATH:
                raise SlotLostError(str(error))
            raise error

    async def check(self) -> None:
        self._jail.check_current()
        await self._transport.ping(_CHECK_TIMEOUT)

    async def pause(self) -> None:
        await self._transport.signal(signal.SIGSTOP)

    async def resume(self) -> None:
        await self._transport.signal(signal.SIGCONT)

    def bind(self, assignment: Assignment) -> None:
        self._jail.check_current()
        self._holder = assignment.holder
        self._load.note_claim()

    def use(self, request: Callable[[Transport], Awaitable[T]]) -> Awaitable[T]:
        if self._init is not None:
            self._load.note_request(self._init)
        return request(self._transport)

    async def freeze(self) -> None:
        await self._transport.freeze()

    async def thaw(self) -> None:
        await self._transport.thaw()

    async def clear(self) -> None:
        await self.destroy()

    async def reset(self) -> LiveSlot:
        """Build another slot. A fork is as quick as any cleaning, and leaves nothing to prove."""
        another = await self._build_another()
        try:
            await another.prepare()
        except BaseException:
            await asyncio.shield(another.destroy())  # Nobody else knows of it.
            raise
        return another

    async def destroy(self) -> None:
        if self._init is None:
            return
        kill(self._init)
        self._transport.close()
        if self._proxy:
            await self._proxy.close()
        await pipes.until_ready(self._init)  # An init is the last of its namespace to end.
        self._load.forget(self._init)
        os.close(self._init)
        self._init = None
        if self._cgroup:
            self._jail.cgroups.give_back(self._cgroup)
            self._cgroup = None
        del self._jail.slots[self]
        self._jail.stop_if_spent()

    async def _explain_wait(self, seconds: float) -> str:
        return "" if self._init is None else await explain_wait(self._init, seconds, self._cpus)

    def _start_proxy(self) -> int:
        from .network.proxy import Proxy

        assert self._gateway
        self._proxy = Proxy(self._gateway, self._tell_refusal)
        return self._proxy.door

    def _tell_refusal(self, reason: str) -> None:
        self._on_refusal(self._holder() if self._holder else None, reason)
