"""One lease's calls, through this replica. The lease outlasts any one connection to its pod."""

import asyncio
import contextlib
import json
from collections.abc import Awaitable, Callable
from typing import TypeVar

from ...errors import BuildError, ConfigError, DaemonError, FileError, SlotLostError
from ...execution.executor import Executor, Transport
from ...execution.streamed import REPLY_TIMEOUT
from ...execution.streamed.control import heartbeat
from ...execution.streamed.transport import StreamedTransport
from .handle import PodHandle
from .ledger import unattended

T = TypeVar("T")

# A claim's environment variables may be secrets, so other replicas find them in the pod's memory.
_ENV = "/dev/shm/.stovetop-env"
_RETRY = 0.25


class PodConnection:
    def __init__(self, handle: PodHandle, is_visit: bool, on_reconnect: Callable[[], None]) -> None:
        """Make no connection yet. `is_visit` means that another replica granted the lease."""
        self._handle, self._is_visit, self._on_reconnect = handle, is_visit, on_reconnect
        self._transport: StreamedTransport | None = None
        self._env: dict[str, str] = {}
        self.is_used = is_visit
        self._has_ended = False
        self._connecting: asyncio.Task[None] | None = None
        self._heartbeat: asyncio.Task[None] | None = None

    def begin(self, transport: StreamedTransport) -> None:
        self._transport = transport

    def bind(self, env: dict[str, str]) -> None:
        """Start the lease. On a visit, connecting fills in the values of the claim's `env`."""
        self._env = env
        self._heartbeat = asyncio.create_task(heartbeat(lambda: self._handle.control))

    async def store_env(self) -> None:
        assert self._transport
        try:
            await Executor.over(self._transport).write_file(_ENV, json.dumps(self._env).encode())
        except FileError as error:
            raise SlotLostError(f"its variables could not be stored in it: {error}") from None

    async def use(self, request: Callable[[Transport], Awaitable[T]]) -> T:
        transport = await self._connected()
        self.is_used = True
        try:
            return await request(transport)
        except SlotLostError:
            if self._transport is transport and not self._has_ended:
                self._transport = None
        await self._connected()
        raise DaemonError(
            f"the connection to pod {self._handle.name} was lost during this call, which may still "
            "be running; the lease goes on"
        )

    def end(self) -> None:
        self._has_ended = True
        for task in (self._connecting, self._heartbeat):
            if task:
                task.cancel()

    async def _connected(self) -> StreamedTransport:
        self._check()
        if not (self._transport and self._handle.is_connected):
            if not self._connecting or self._connecting.done():
                self._transport, self._connecting = None, unattended(self._reconnect())
            await asyncio.wait([connecting := self._connecting])
            self._check()
            connecting.result()
        if not self._transport:
            return await self._connected()
        return self._transport

    async def _reconnect(self) -> None:
        """Connect again, retrying until the pod is gone or time is up."""
        # A pod that has stopped is reported a second or so later, and `_check` then says so.
        self._on_reconnect()
        loop, handle = asyncio.get_running_loop(), self._handle
        give_up_at = loop.time() + REPLY_TIMEOUT
        while not handle.gone:
            try:
                await self._connect()
                return
            except (SlotLostError, BuildError, ConfigError) as error:
                if loop.time() > give_up_at:
                    raise DaemonError(
                        f"pod {handle.name} cannot be reached, though its lease goes on: {error}"
                    ) from None
            handle.news.clear()
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_RETRY):
                    await handle.news.wait()

    async def _connect(self) -> None:
        handle = self._handle
        if not await handle.annotate({}, visited="true"):
            await handle.ledger.refresh(handle.name)
            raise SlotLostError("it is no longer this lease's")
        transport = await handle.connect(handle.slot_spec._replace(resets=False))
        holder = handle.record.holder
        if self._is_visit and holder and holder.request["env"]:
            self._env.update(await _read_env(transport))
        self.begin(transport)

    def _check(self) -> None:
        if self._handle.gone or self._has_ended:
            raise SlotLostError(str(self._handle.gone or "its lease has ended"), self.is_used)


async def _read_env(transport: StreamedTransport) -> dict[str, str]:
    stored = bytearray()

    async def add(data: bytes) -> None:
        stored.extend(data)

    try:
        await Executor.over(transport).read_file(_ENV, add)
        return {str(name): str(value) for name, value in json.loads(stored).items()}
    except (FileError, ValueError, AttributeError):
        raise DaemonError(
            f"{_ENV} was removed or changed, so only the replica that granted this lease has its "
            "variables"
        ) from None
