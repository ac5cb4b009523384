"""A lease as the engine sees it. `Lease`, `AsyncLease` and the commands are faces on this."""

import asyncio
import errno
import os
from collections.abc import Awaitable, Callable
from typing import NamedTuple, Self, TypeVar

from ..backends import Assignment, LiveSlot, SlotLostError
from ..backends.calls import Call, Result, Sink, Source
from ..core.table import Claim, Tier
from ..errors import LeaseEndedError, StovetopError
from .engine import Engine, SlotEntry

T = TypeVar("T")

_RELEASED = "it was released"


class Request(NamedTuple):
    """A claim's arguments, checked."""

    env: dict[str, str]
    role: str | None = None
    timeout: float | None = None
    needs: tuple[str, ...] = ()


class LiveLease:
    def __init__(self, engine: Engine, request: Request, claim: Claim, entry: SlotEntry) -> None:
        assert claim.tier
        self.id = os.urandom(12).hex()
        self.role = request.role
        self.tier: Tier = claim.tier
        self._engine = engine
        self._request = request
        self._claim = claim
        self.on_end: Callable[[str], None] | None = None  # told once, with the reason
        self._entry = entry
        self._released: str | None = None
        self._replaced: asyncio.Event | None = None  # while its slot is being replaced
        entry.on_end = self._tell_end

    @property
    def slot(self) -> str:
        return self._entry.id

    @property
    def call_timeout(self) -> float:
        return self._engine.call_timeout

    @property
    def ended(self) -> str | None:
        """Why it has ended, if it has."""
        return self._released or (None if self._replaced else self._entry.ended)

    @classmethod
    async def claim(cls, engine: Engine, request: Request) -> Self:
        engine.settings.check_needs(request.needs)
        claim = engine.new_claim(request.timeout)
        return cls(engine, request, claim, await engine.acquire(claim, _assignment(request)))

    async def run(self, call: Call) -> Result:
        if call.timeout is None:
            call.timeout = self.call_timeout
        return await self._use(lambda slot: slot.run(call))

    async def read_file(self, path: str, sink: Sink) -> None:
        await self._use(lambda slot: slot.read_file(path, sink))

    async def write_file(self, path: str, data: bytes, more: Source | None = None) -> None:
        await self._use(lambda slot: slot.write_file(path, data, more))

    async def release(self) -> None:
        """Return once the slot is gone. Cancelling this does not stop that."""
        if os.getpid() != self._engine.pid:
            return
        self._engine.check_caller()
        first = not self._released
        self.abandon()
        await self._entry.gone.wait()
        if first and self._entry.unsaved:
            raise self._entry.unsaved

    def abandon(self, reason: str = _RELEASED) -> None:
        """Release without waiting."""
        self._released = self._released or reason
        self._engine.fail_waiter(self._claim, ended_error(self.id, reason))
        self._engine.end(self._entry, reason)
        self._tell_end()

    def check(self) -> None:
        if reason := self.ended:
            raise ended_error(self.id, reason)

    def _tell_end(self) -> None:
        if (reason := self.ended) and (on_end := self.on_end):
            self.on_end = None
            on_end(reason)

    async def _use(self, request: Callable[[LiveSlot], Awaitable[T]]) -> T:
        self._engine.check_caller()
        deadline = None
        while True:
            while self._replaced:
                await self._replaced.wait()
            self.check()
            entry = self._entry
            assert entry.live
            try:
                return await request(entry.live)
            except SlotLostError as lost:
                if entry.ended:
                    continue  # Either the lease has ended, or another request is replacing it.
                now = self._engine.loop.time()
                deadline = deadline or now + self._engine.claim_timeout
                if lost.used or now > deadline:
                    self._engine.end(entry, str(lost))
                else:
                    await self._replace(deadline)
            except OSError as error:
                if error.errno != errno.EMFILE or isinstance(error, StovetopError):
                    raise
                raise StovetopError(
                    "this program has too many open files; see `ulimit -n`"
                ) from None

    async def _replace(self, deadline: float) -> None:
        """A slot can die at any moment. If its holder had yet to use it, they need never know."""
        self._replaced = replaced = asyncio.Event()
        self._claim = Claim(self._engine.loop.time(), deadline)
        try:
            assignment = _assignment(self._request)
            self._entry = await self._engine.acquire(self._claim, assignment, dead=self._entry)
            self._entry.on_end = self._tell_end
        finally:
            self._replaced = None
            self._tell_end()
            replaced.set()
        assert self._claim.tier
        self.tier = self._claim.tier
        if self._released:
            self._engine.end(self._entry, self._released)


def ended_error(lease: str, reason: str = _RELEASED) -> LeaseEndedError:
    return LeaseEndedError(f"lease {lease} has ended: {reason}. Claim a new one.")


def _assignment(request: Request) -> Assignment:
    role = {} if request.role is None else {"STOVETOP_ROLE": request.role}
    return Assignment(request.env | role)
