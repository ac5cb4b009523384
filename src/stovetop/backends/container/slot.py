"""The slot that one lease of a container sees."""

import asyncio
from collections.abc import Awaitable, Callable

from ...errors import BuildError, ConfigError
from .. import Assignment, LiveSlot, SlotLostError
from ..calls import Call, Result, Sink, Source
from ..remote.control import keep_beating
from ..remote.tenancy import Tenancy
from .api import ApiError
from .running import Running

_SHELLS = 2  # so that a large stdin, or a command beside another, waits for no exec


class ContainerSlot(LiveSlot):
    can_pause = True

    def __init__(
        self,
        container: Running,
        may_reset: Callable[[Running], bool],
        remove: Callable[[Running], Awaitable[None]],
    ) -> None:
        self._container = container
        self._processes, self._memory = container.processes, container.memory
        self._may_reset = may_reset
        self._remove = remove
        self._tenancy: Tenancy
        self._beating: asyncio.Task[None] | None = None
        self._is_frozen = False

    async def warm(self) -> None:
        is_awaited = self._container.order.assignment is not None
        try:
            self._take(await self._processes.open(1 if is_awaited else _SHELLS))
        except BuildError as error:
            await self._processes.control.beat()
            if self._processes.control.lost:  # The step that failed may not be to blame.
                raise SlotLostError(str(error)) from None
            raise
        self._memory.preloaded = self._processes.preloaded
        if is_awaited:
            self._memory.lower_later()  # in case its claimant leaves
        else:
            await self._memory.lower()

    async def check(self) -> None:
        await self._processes.control.ask("ping")

    async def pause(self) -> None:
        await self._memory.lower()
        await self._container.post("pause")

    async def unpause(self) -> None:
        await self._container.post("unpause")

    async def freeze(self) -> None:
        await self._memory.raised()
        self._is_frozen = True
        await self._processes.control.beat()  # It comes after any that is under way.
        try:
            await self._container.post("pause")
        except ApiError as error:
            self._is_frozen = False
            raise ConfigError(f"the engine cannot pause it: {error}") from None

    async def thaw(self) -> None:
        try:
            await self.unpause()
        except ApiError as error:
            raise SlotLostError(f"the engine cannot resume it: {error}") from None
        self._is_frozen = False

    def resume(self, assignment: Assignment) -> None:
        self._tenancy.env = assignment.env
        self._memory.start_raising()
        beating = keep_beating(lambda: None if self._is_frozen else self._processes.control)
        self._beating = asyncio.create_task(beating)

    async def run(self, call: Call) -> Result:
        await self._memory.before_request()
        return await self._tenancy.run(call)

    async def read_file(self, path: str, sink: Sink) -> None:
        await self._tenancy.read_file(path, sink)

    async def write_file(self, path: str, data: bytes, more: Source | None) -> None:
        await self._memory.before_request()
        await self._tenancy.write_file(path, data, more)

    async def clear(self) -> None:
        self._stop_beating()
        self._memory.cancel()
        await self._processes.clear()

    async def reset(self) -> LiveSlot:
        await self._memory.settled()
        another = ContainerSlot(self._container, self._may_reset, self._remove)
        another._take(await self._processes.renew(_SHELLS))
        self._memory.lower_later()
        return another

    async def destroy(self) -> None:
        self._stop_beating()
        await self._remove(self._container)

    def _take(self, tenancy: Tenancy) -> None:
        self._tenancy, self.can_reset = tenancy, self._may_reset(self._container)

    def _stop_beating(self) -> None:
        if self._beating:
            self._beating.cancel()
