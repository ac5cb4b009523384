"""The slot that one lease of a container sees."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import TypeVar

from ...errors import BuildError, ConfigError, SlotLostError
from ...execution.executor import Transport
from ...execution.streamed.control import heartbeat
from ...execution.streamed.transport import StreamedTransport
from .. import Assignment, LiveSlot
from .api import ApiError
from .running import Running

T = TypeVar("T")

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
        self._transport: StreamedTransport
        self._heartbeat: asyncio.Task[None] | None = None
        self._is_frozen = False

    async def prepare(self) -> None:
        is_awaited = self._container.order.assignment is not None
        try:
            self._take(await self._processes.open(1 if is_awaited else _SHELLS))
        except BuildError as error:
            await self._processes.control.ping()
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

    async def resume(self) -> None:
        await self._container.post("unpause")

    async def freeze(self) -> None:
        await self._memory.raised()
        self._is_frozen = True
        await self._processes.control.ping()  # It comes after any that is under way.
        try:
            await self._container.post("pause")
        except ApiError as error:
            self._is_frozen = False
            raise ConfigError(f"the engine cannot pause it: {error}") from None

    async def thaw(self) -> None:
        try:
            await self.resume()
        except ApiError as error:
            raise SlotLostError(f"the engine cannot resume it: {error}") from None
        self._is_frozen = False

    def bind(self, assignment: Assignment) -> None:
        self._memory.start_raising()
        beating = heartbeat(lambda: None if self._is_frozen else self._processes.control)
        self._heartbeat = asyncio.create_task(beating)

    async def use(self, request: Callable[[Transport], Awaitable[T]]) -> T:
        await self._memory.before_request()
        return await request(self._transport)

    async def clear(self) -> None:
        self._stop_heartbeat()
        self._memory.cancel()
        await self._processes.clear()

    async def reset(self) -> LiveSlot:
        await self._memory.settled()
        another = ContainerSlot(self._container, self._may_reset, self._remove)
        another._take(await self._processes.renew(_SHELLS))
        self._memory.lower_later()
        return another

    async def destroy(self) -> None:
        self._stop_heartbeat()
        await self._remove(self._container)

    def _take(self, transport: StreamedTransport) -> None:
        self._transport, self.can_reset = transport, self._may_reset(self._container)

    def _stop_heartbeat(self) -> None:
        if self._heartbeat:
            self._heartbeat.cancel()
