"""A lease as the engine sees it. `Lease`, `AsyncLease` and the commands are faces on this."""

import asyncio
import errno
import math
import os
import time
from collections.abc import Awaitable, Callable
from typing import NamedTuple, Self, TypeVar

from ..backends import Assignment, Ending, LiveSlot, Place
from ..core.table import Claim, Pick, Tier
from ..errors import LeaseEndedError, PoolClosedError, SlotLostError, StovetopError, WrongStateError
from ..execution.calls import Call, Result, Sink, Source
from ..execution.executor import Executor, Transport
from ..store.holders import Holder, Terms
from . import failures
from .engine import Engine
from .entry import SlotEntry

T = TypeVar("T")

_RELEASED = "it was released"


class Request(NamedTuple):
    """A claim's arguments, checked."""

    env: dict[str, str]
    role: str | None = None
    timeout: float | None = None
    needs: tuple[str, ...] = ()
    branch: str | None = None
    start: str | None = None

    @classmethod
    def of(cls, holder: Holder) -> Self:
        known = {key: value for key, value in holder.request.items() if key in cls._fields}
        request = cls(**{"env": {}, **known})  # A later version may have stored more.
        return request._replace(needs=tuple(request.needs))

    def slot_env(self) -> dict[str, str]:
        return self.env if self.role is None else self.env | {"STOVETOP_ROLE": self.role}

    def assignment(self, holder: Callable[[], Holder]) -> Assignment:
        return Assignment(self.slot_env(), self.branch, self.start, holder)

    def holder(self, lease: str, tier: Tier, claimed_at: float, terms: Terms | None) -> Holder:
        asked = self._replace(timeout=None)._asdict() if terms else {}
        return Holder(lease, tier, claimed_at, asked, terms)


class LiveLease:
    def __init__(
        self,
        engine: Engine,
        request: Request,
        env: dict[str, str],
        claim: Claim,
        entry: SlotEntry,
        name: str,
    ) -> None:
        assert claim.tier and entry.live
        self.id = name
        self.executor = Executor(self._use_transport, env)
        self.durable = entry.live.durable
        self.shared = entry.live.shared
        self.claimed_at = time.time()
        self.place: Place | None = None
        self.role = request.role
        self.tier: Tier = claim.tier
        self._engine = engine
        self._request = request
        self._claim = claim
        self.on_end: Callable[[str], None] | None = None  # told once, with the reason
        self.is_frozen = False
        self._entry = entry
        self._terms: Terms | None = None
        self._released: str | None = None
        self._replaced: asyncio.Event | None = None  # while its slot is being replaced
        entry.on_end = self._tell_end

    @property
    def slot(self) -> str:
        return self._entry.id

    @property
    def live(self) -> LiveSlot | None:
        return self._entry.live

    @property
    def call_timeout(self) -> float:
        return self._engine.call_timeout

    @property
    def ended(self) -> str | None:
        """Why it has ended, if it has."""
        return self._released or (None if self._replaced else self._entry.ended)

    @classmethod
    async def claim(
        cls, engine: Engine, request: Request, terms: Terms | None = None, pick: Pick = None
    ) -> Self:
        engine.settings.check_needs(request.needs)
        claim, name = engine.new_claim(request.timeout, pick), os.urandom(12).hex()

        def holder() -> Holder:
            assert claim.tier
            return request.holder(name, claim.tier, time.time(), terms)

        entry = await engine.acquire(claim, assignment := request.assignment(holder))
        lease = cls(engine, request, assignment.env, claim, entry, name)
        try:
            lease.store(terms)
        except StovetopError:
            lease.abandon("it could not be stored")
            raise
        return lease

    @classmethod
    def adopt(cls, engine: Engine, live: LiveSlot, holder: Holder, generation: int) -> Self:
        """Carry on a lease that another process granted."""
        age, request = max(0, time.time() - holder.claimed_at), Request.of(holder)
        claim = Claim(engine.loop.time() - age, math.inf, tier=holder.tier)
        entry = engine.adopt(claim, live, env := dict(request.slot_env()), generation)
        lease = cls(engine, request, env, claim, entry, holder.id)
        assert lease.durable
        lease.claimed_at, lease.place = holder.claimed_at, lease.durable.place()
        return lease

    def holder(self, terms: Terms | None) -> Holder:
        return self._request.holder(self.id, self.tier, self.claimed_at, terms)

    def store(self, terms: Terms | None) -> None:
        """Record a durable lease. With `terms`, it goes on after this process has ended."""
        self._terms = terms
        if self.durable and not self.ended:
            try:
                self.durable.store(self.holder(terms))
            except OSError as error:
                raise StovetopError(f"the lease could not be stored: {error}") from None
            self.place = self.durable.place()

    async def run(self, call: Call) -> Result:
        if call.timeout is None:
            call.timeout = self.call_timeout
        return await self.executor.run(call)

    async def read_file(self, path: str, sink: Sink) -> None:
        await self.executor.read_file(path, sink)

    async def write_file(self, path: str, data: bytes, more: Source | None = None) -> None:
        await self.executor.write_file(path, data, more)

    async def freeze(self) -> None:
        """Stop its processes. Calls in progress stand still, and new ones are refused."""

        async def freeze(slot: LiveSlot) -> None:
            self.is_frozen = True
            try:
                await slot.freeze()
            except StovetopError:
                self.is_frozen = False
                raise

        await self._use(freeze)

    async def thaw(self) -> None:
        await self._use(lambda slot: slot.thaw(), if_frozen=True)
        self.is_frozen = False

    async def release(self, force: bool = False, warm: bool = False) -> list[str]:
        """Return once the slot is gone, or held. Cancelling this does not stop that."""
        if os.getpid() != self._engine.pid:
            return []
        self._engine.check_caller()
        entry, ending = self._entry, Ending.FORCED if force else Ending.RELEASED
        if entry.ending is Ending.LEFT:
            self.check()
        again = bool(self.ended)
        self.abandon(_RELEASED, ending, warm)
        await entry.gone.wait()
        if again and entry.unsaved:
            await asyncio.shield(entry.try_again(ending))
        if entry.unsaved:
            raise failures.anew(entry.unsaved)
        return list(entry.saved)

    def abandon(
        self, reason: str = _RELEASED, ending: Ending | None = None, warm: bool = False
    ) -> None:
        """End it without waiting. Any other reason than a release is imposed on its holder."""
        ending = ending or (Ending.RELEASED if reason is _RELEASED else Ending.IMPOSED)
        if self.is_frozen:  # A reset could not run in it.
            ending = Ending.IMPOSED
        self._released = self._released or reason
        self._engine.fail_waiter(self._claim, ended_error(self.id, reason))
        self._engine.end(self._entry, reason, ending, warm)
        self._tell_end()

    async def settled(self) -> None:
        """Wait until the slot of a lease that has ended is gone, or held."""
        await self._entry.gone.wait()

    def leave(self) -> None:
        """Let go of a lease that outlives this process."""
        self.on_end = None
        self.abandon("this process has let go of it", Ending.LEFT)

    def check(self) -> None:
        if self._entry.ending is Ending.LEFT:
            raise PoolClosedError("the daemon is stopping; the lease goes on with the next one")
        if reason := self.ended:
            raise ended_error(self.id, reason)

    def _tell_end(self) -> None:
        if (reason := self.ended) and (on_end := self.on_end):
            self.on_end = None
            on_end(reason)

    def _use_transport(self, request: Callable[[Transport], Awaitable[T]]) -> Awaitable[T]:
        return self._use(lambda slot: slot.use(request))

    async def _use(self, request: Callable[[LiveSlot], Awaitable[T]], if_frozen: bool = False) -> T:
        self._engine.check_caller()
        deadline = None
        while True:
            while self._replaced:
                await self._replaced.wait()
            self.check()
            if self.is_frozen and not if_frozen:
                raise WrongStateError(f"lease {self.id} is paused; resume it first")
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
        """Move to another slot in place of one that died unused. The holder need never know."""
        self._replaced = replaced = asyncio.Event()
        self._claim = Claim(self._engine.loop.time(), deadline)
        try:
            assignment = self._request.assignment(lambda: self.holder(self._terms))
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
