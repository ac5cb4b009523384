"""A running container, and the slot that one lease of it sees."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from typing import TypeVar

from ...errors import BuildError, ConfigError, SlotLostError
from ...execution.executor import Transport
from ...execution.streamed import RawStream, SlotSpec
from ...execution.streamed.control import heartbeat
from ...execution.streamed.processes import SlotProcesses
from ...execution.streamed.transport import StreamedTransport
from .. import Assignment, LiveSlot, Order
from .api import Api, ApiError
from .memory import MemoryLimit

T = TypeVar("T")

_SHELLS = 2  # so that a large stdin, or a command beside another, waits for no exec


class Running:
    """A container that has been started, and what is asked of the engine about it."""

    def __init__(
        self,
        api: Api,
        name: str,
        image: str,
        stream: RawStream,
        slot_spec: SlotSpec,
        order: Order,
        headroom: int,
    ) -> None:
        self.name = name
        self.image = image
        self.order = order
        self.processes = SlotProcesses(stream, self._start, slot_spec, order.on_death)
        self.memory = MemoryLimit(
            self._set_memory, self.processes.control, slot_spec.memory, headroom
        )
        self.cpu = 0.0  # seconds, as last measured
        self._api = api
        self._route = f"/containers/{name}"

    async def post(self, action: str) -> None:
        await self._api.call("POST", f"{self._route}/{action}")

    async def measure(self) -> int:
        """Return the bytes in use, less the cached files that the kernel can take back."""
        query = {"stream": "false", "one-shot": "true"}
        found = await self._api.call("GET", f"{self._route}/stats", None, 5.0, **query) or {}
        used = found.get("cpu_stats", {}).get("cpu_usage", {}).get("total_usage", 0)
        self.cpu = max(self.cpu, used / 1e9)
        memory = found.get("memory_stats", {})
        cached = sum((memory.get("stats") or {}).get(f"{age}active_file", 0) for age in ("", "in"))
        return max(0, int(memory.get("usage", 0) - cached))

    async def _start(self, argv: Sequence[str]) -> RawStream:
        streams = dict.fromkeys(("AttachStdin", "AttachStdout", "AttachStderr"), True)
        try:
            made = await self._api.call("POST", f"{self._route}/exec", {"Cmd": argv, **streams})
            return await self._api.attach(f"/exec/{made['Id']}/start", {"Tty": False})
        except ApiError as error:
            raise SlotLostError(f"no process could be started in it: {error}") from None

    async def _set_memory(self, limit: int) -> None:
        if self._api.is_podman:  # Before version 5, it has only a route of its own for this.
            body: object = {"memory": {"limit": limit, "swap": limit}}
            await self._api.call("POST", f"/libpod{self._route}/update", body)
        else:
            body = {"Memory": limit, "MemorySwap": limit}
            await self._api.call("POST", f"{self._route}/update", body)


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
