"""The guests of one slot, which are forked into it on demand.

A slot starts with one. It serves commands and files until the first `run_code` takes it to be an
interpreter. The holder's code may do anything to that process, so from then on commands, files and
other contexts go to other guests, one for each request in progress.
"""

import contextlib
import errno
from collections.abc import Awaitable, Callable
from typing import Protocol, TypeVar

from ..guest import frames
from . import SlotLostError
from .channel import Channel, GuestGoneError
from .wire import Frame

T = TypeVar("T")

PATIENCE = 30.0  # for a guest to start, or to do what runs none of the holder's code
_TRIES = 3
_MAX_IDLE = 2
_REMOVED = (errno.ENOENT, errno.ENODEV)  # Its cgroup may go before the host hears of the death.
_KEEP_DYING = "its processes keep being killed"


class Parent(Protocol):
    """The process that forks a slot's guests."""

    @property
    def lost(self) -> str | None:
        """Why it will fork no more, if it will not."""

    def fork(self, occasion: bytes) -> Channel: ...


class Guests:
    def __init__(self, parent: Parent) -> None:
        self.interpreters: dict[str, Channel] = {}  # by context
        self.used = False  # whether any request may have reached the slot
        self.notes = ""  # what the next result must tell the holder
        self._parent = parent
        self._all: list[Channel] = []
        self._idle: list[Channel] = []
        self._busy = 0
        self._crashed = False  # whether a guest has died in mid-request, since the last fork
        self._closed = False
        self._awake: Channel | None = None  # the one that has frozen the others

    async def start(self) -> Frame:
        """The first guest's greeting, which is FAILED if it could not be set up."""
        guest = self._fork(frames.FIRST)
        greeting = await guest.greeting(PATIENCE)
        if self._parent.lost:
            raise self._lost()
        if not greeting:
            raise self._lost(f"its first process {guest.how_it_ended()}")
        self._idle.append(guest)
        return greeting

    async def check(self, timeout: float) -> None:
        if not await self._idle[0].ask(frames.pack(frames.PING), timeout):
            raise self._lost("it did not answer")

    async def signal(self, number: int) -> None:
        """For a slot that has had no holder, and so has one guest."""
        guest = self._idle[0]
        await guest.signal(number)
        if not guest.usable:
            raise self._lost("its process died")

    async def freeze(self) -> None:
        """For a sandbox that has a holder. No request may be made until `thaw`."""

        async def ask(guest: Channel) -> None:
            if not await guest.ask(frames.pack(frames.FREEZE), PATIENCE):
                raise GuestGoneError
            self._awake = guest

        await self.ask_any(ask)
        self._idle = [guest for guest in self._idle if guest is not self._awake]

    async def thaw(self) -> None:
        guest, self._awake = self._awake, None
        for _ in range(_TRIES):
            guest = guest if guest and guest.usable else await self._another()
            with contextlib.suppress(GuestGoneError):
                if await guest.ask(frames.pack(frames.THAW), PATIENCE):
                    self._idle.append(guest)
                    return
        raise self._lost(_KEEP_DYING)

    async def ask_any(self, request: Callable[[Channel], Awaitable[T]]) -> T:
        """Make a request of a guest that has run none of the holder's code."""
        self._busy += 1
        try:
            for _ in range(_TRIES):
                self._idle = [guest for guest in self._idle if guest.usable]
                guest = self._idle.pop() if self._idle else await self._another()
                try:
                    return await self.ask(guest, request)
                except GuestGoneError:
                    continue
                finally:
                    if guest.usable and guest not in self.interpreters.values():
                        self._idle.append(guest)
            raise self._lost(_KEEP_DYING)
        finally:
            self._busy -= 1
            while not self._busy and len(self._idle) > _MAX_IDLE:
                self._idle.pop().kill()

    async def ask(self, guest: Channel, request: Callable[[Channel], Awaitable[T]]) -> T:
        reached = True
        try:
            answer = await request(guest)
        except GuestGoneError:
            reached = False
            raise
        finally:
            self.used |= reached
            self._crashed |= guest.ended
        if self._closed or (guest.ended and guest.status is None):
            raise self._lost()
        return answer

    def close(self) -> None:
        self._closed = True
        for guest in self._all:
            guest.exited(None)
            for outlet in guest.outlets:
                outlet.close()

    async def _another(self) -> Channel:
        # A guest that died may have left a fork bomb behind, which the new one must clear.
        guest = self._fork(frames.AFTER_CRASH if self._crashed else b"")
        greeting = await guest.greeting(PATIENCE)
        if greeting and greeting.kind == frames.FAILED:
            raise self._lost("no process can be started in it")
        self._crashed = not greeting
        if greeting and (note := b"".join(greeting.fields)[:500]):
            self.notes += f"[stovetop] {note.decode('utf-8', 'replace')}"
        return guest  # If it was killed as it started, its first request will find that out.

    def _fork(self, occasion: bytes) -> Channel:
        if self._closed or self._parent.lost:
            raise self._lost()
        try:
            guest = self._parent.fork(occasion)
        except OSError as error:
            if error.errno not in _REMOVED:
                raise
            raise self._lost("its parent died") from None
        self._all = [old for old in self._all if not old.spent] + [guest]
        return guest

    def _lost(self, cause: str | None = None) -> SlotLostError:
        return SlotLostError(cause or self._parent.lost or "it has ended", self.used)
