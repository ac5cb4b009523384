"""A container's memory limit, which is lower while it is idle.

To change it takes the engine several times as long as a first command does. So a claim does not
wait for it to be raised. The holder has a head start, which is too short to fill the idle limit in.
If the limit is not up by the end of that, its processes are stopped until it is.
"""

import asyncio
import contextlib
import logging
from collections.abc import Awaitable, Callable

from ...errors import SlotLostError
from ...execution.streamed.control import ControlShell
from .api import ApiError

log = logging.getLogger("stovetop")

_FASTEST = 8 << 30  # bytes a second that a process might take
_LEAST_HEAD_START = 0.015  # The order to stop takes time too.
_DELAY = 0.01  # The engine would compete with the first command for the CPU.
_REST = 1.0  # A slot that is reused sooner than this keeps its limit.


class MemoryLimit:
    def __init__(
        self,
        change: Callable[[int], Awaitable[None]],
        control: ControlShell,
        full: int,
        headroom: int,
    ) -> None:
        """Allow an idle container `headroom` beyond what is `preloaded`, and else `full`."""
        self.preloaded = 0
        self._change = change
        self._control = control
        self._full = full
        self._headroom = headroom
        self._is_low = False
        self._turn = asyncio.Lock()
        self._lowering: asyncio.Task[None] | None = None
        self._holding: asyncio.Task[None] | None = None
        self._raising: asyncio.Task[None] | None = None
        self._timer: asyncio.TimerHandle | None = None  # for the rest, or for the head start
        self._must_wait = self._is_delayed = False

    async def lower(self) -> None:
        self.cancel()
        await self._lower()

    def lower_later(self) -> None:
        async def lower() -> None:
            with contextlib.suppress(ApiError):
                await self._lower()

        def begin() -> None:
            self._lowering = asyncio.create_task(lower())

        self.cancel()
        self._timer = asyncio.get_running_loop().call_later(_REST, begin)

    def start_raising(self) -> None:
        self.cancel()
        if self._is_low or (self._lowering and not self._lowering.done()):
            self._must_wait = self._headroom / _FASTEST < _LEAST_HEAD_START
            self._is_delayed = not self._must_wait
            self._raising = asyncio.create_task(self._raise())

    async def before_request(self) -> None:
        if not self._raising or self._raising.done():
            return
        if self._must_wait:
            await asyncio.wait([self._raising])
        elif not self._timer:
            self._timer = asyncio.get_running_loop().call_later(
                self._headroom / _FASTEST, self._hold
            )

    async def raised(self) -> None:
        while pending := self._pending():
            await asyncio.wait(pending)

    def cancel(self) -> None:
        """Drop what is planned. A change that has begun goes on."""
        if self._raising and self._is_delayed:
            self._raising.cancel()
        if self._timer:
            self._timer.cancel()
            self._timer = None

    async def settled(self) -> None:
        self.cancel()
        await self.raised()

    async def close(self) -> None:
        for task in self._pending():
            task.cancel()
        await self.settled()

    def _pending(self) -> list[asyncio.Task[None]]:
        tasks = (self._lowering, self._raising, self._holding)
        return [task for task in tasks if task and not task.done()]

    async def _lower(self) -> None:
        async with self._turn:
            if not self._is_low and (low := self.preloaded + self._headroom) < self._full:
                self._is_low = True  # Without an answer, it may be.
                try:
                    await self._change(low)
                except ApiError as error:
                    if not error.status:
                        raise
                    self._is_low, self._headroom = False, self._full
                    log.info("a container keeps its full memory limit while idle: %s", error)

    async def _raise(self) -> None:
        if self._is_delayed:
            await asyncio.sleep(_DELAY)
            self._is_delayed = False
        async with self._turn:
            try:
                if self._is_low:
                    await self._change(self._full)
                    self._is_low = False
            except ApiError as error:
                self._control.lose(f"its container has stopped, or cannot get its memory: {error}")

    def _hold(self) -> None:
        async def hold(raising: asyncio.Task[None]) -> None:
            with contextlib.suppress(SlotLostError):
                await self._control.ask("signal", "STOP", -1)
                await asyncio.wait([raising])
                await self._control.ask("signal", "CONT", -1)

        if self._raising and not self._raising.done():
            self._must_wait = True
            self._holding = asyncio.create_task(hold(self._raising))
