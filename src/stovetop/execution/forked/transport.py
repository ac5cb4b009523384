"""The guests of one slot, which are forked into it on demand.

A slot starts with one. It serves commands and files until the first `run_code` takes it to be an
interpreter. The holder's code may do anything to that process, so from then on commands, files and
other contexts go to other guests, one for each request in progress.
"""

import contextlib
import errno
from collections.abc import Awaitable, Callable
from typing import Protocol, TypeVar

from ...errors import FileError, SlotLostError
from ...guest import frames
from .. import outcome
from ..active_call import ActiveCall
from ..calls import CodeCall, Sink
from ..executor import TRANSFER_KILLED, SlotLimits, Transport, file_error
from ..outcome import Outcome
from ..upload import Upload
from .channel import Channel, GuestGoneError
from .wire import Frame

T = TypeVar("T")

REPLY_TIMEOUT = 30.0  # for a guest to start, or to do what runs none of the holder's code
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

    def limits_hit(self, error: str) -> str:
        """See `Transport.limits_hit`."""


class ForkedTransport(Transport):
    def __init__(self, parent: Parent, workspace: str, limits: SlotLimits) -> None:
        self.workspace, self.limits = workspace, limits
        self._parent = parent
        self._all: list[Channel] = []
        self._idle: list[Channel] = []
        self._interpreters: dict[str, Channel] = {}  # by context
        self._busy = 0
        self._used = False  # whether any request may have reached the slot
        self._crashed = False  # whether a guest has died in mid-request, since the last fork
        self._closed = False
        self._awake: Channel | None = None  # the one that has frozen the others

    # For the executor

    async def run(self, active: ActiveCall) -> Outcome:
        if not isinstance(active.call, CodeCall):
            return await self._ask_any(lambda guest: guest.run(active))
        context = active.call.context

        async def interpret(guest: Channel) -> Outcome:
            self._interpreters[context] = guest
            ended = await guest.run(active)
            if ended.cause == "crash":  # This result says so. Otherwise the next call's will.
                del self._interpreters[context]
            return ended

        if earlier := self._interpreters.get(context):
            try:
                return await self._ask(earlier, interpret)
            except GuestGoneError:
                del self._interpreters[context]
                self.notes += outcome.lost_variables(earlier.how_it_ended())
        return await self._ask_any(interpret)

    async def read(self, path: str, sink: Sink) -> None:
        offset = 0

        async def read(guest: Channel) -> None:
            nonlocal offset
            if offset:  # The guest that had the file open is gone, and the rest may have changed.
                raise FileError(errno.EIO, TRANSFER_KILLED, path)
            while True:
                frame = frames.pack(frames.READ, frames.encode(path), b"%d" % offset)
                chunk = await self._transfer(guest, path, frame)
                offset += len(chunk)
                if chunk:
                    await sink(chunk)
                if len(chunk) < frames.CHUNK:
                    return

        await self._ask_any(read)

    async def write(self, path: str, upload: Upload) -> None:
        piece = await upload.piece(0, frames.CHUNK)

        async def write(guest: Channel) -> None:
            nonlocal piece
            if piece.offset:  # The guest is gone, and with it what it had staged.
                raise FileError(errno.EIO, TRANSFER_KILLED, path)
            while True:
                fields = b"%d" % piece.offset, piece.data, b"last" * piece.is_last
                frame = frames.pack(frames.WRITE, frames.encode(path), *fields)
                await self._transfer(guest, path, frame, piece.extra_time)
                if piece.is_last:
                    return
                try:
                    piece = await upload.piece(piece.end, frames.CHUNK)
                except BaseException:
                    upload.must_finish = True
                    with contextlib.suppress(GuestGoneError):
                        await guest.ask(frames.pack(frames.DISCARD), REPLY_TIMEOUT)
                    raise

        await self._ask_any(write)

    async def limits_hit(self, error: str) -> str:
        return self._parent.limits_hit(error)

    # For the backend

    async def start(self) -> Frame:
        """Fork the first guest. Return its greeting, which is FAILED if it could not be set up."""
        guest = self._fork(frames.FIRST)
        greeting = await guest.greeting(REPLY_TIMEOUT)
        if self._parent.lost:
            raise self._lost()
        if not greeting:
            raise self._lost(f"its first process {guest.how_it_ended()}")
        self._idle.append(guest)
        return greeting

    async def ping(self, timeout: float) -> None:
        if not await self._idle[0].ask(frames.pack(frames.PING), timeout):
            raise self._lost("it did not answer")

    async def signal(self, number: int) -> None:
        """Signal the only guest of a slot that has had no holder."""
        guest = self._idle[0]
        await guest.send_signal(number)
        if not guest.usable:
            raise self._lost("its process died")

    async def freeze(self) -> None:
        """Stop every process of a leased sandbox. No request may be made until `thaw`."""

        async def ask(guest: Channel) -> None:
            if not await guest.ask(frames.pack(frames.FREEZE), REPLY_TIMEOUT):
                raise GuestGoneError
            self._awake = guest

        await self._ask_any(ask)
        self._idle = [guest for guest in self._idle if guest is not self._awake]

    async def thaw(self) -> None:
        guest, self._awake = self._awake, None
        for _ in range(_TRIES):
            guest = guest if guest and guest.usable else await self._start_another()
            with contextlib.suppress(GuestGoneError):
                if await guest.ask(frames.pack(frames.THAW), REPLY_TIMEOUT):
                    self._idle.append(guest)
                    return
        raise self._lost(_KEEP_DYING)

    def close(self) -> None:
        self._closed = True
        for guest in self._all:
            guest.close()

    async def _transfer(
        self, guest: Channel, path: str, frame: bytes, extra_time: float = 0
    ) -> bytes:
        if not (reply := await guest.ask(frame, REPLY_TIMEOUT + extra_time)):
            raise FileError(errno.EIO, TRANSFER_KILLED, path)
        first, message, *_ = *reply.fields, b"", b""
        if reply.kind == frames.DONE:
            return first
        text = message[:200].decode("utf-8", "replace")
        raise file_error(outcome.number(first), text, path, self.limits.disk)

    async def _ask_any(self, request: Callable[[Channel], Awaitable[T]]) -> T:
        """Make a request of a guest that has run none of the holder's code."""
        self._busy += 1
        try:
            for _ in range(_TRIES):
                self._idle = [guest for guest in self._idle if guest.usable]
                guest = self._idle.pop() if self._idle else await self._start_another()
                try:
                    return await self._ask(guest, request)
                except GuestGoneError:
                    continue
                finally:
                    if guest.usable and guest not in self._interpreters.values():
                        self._idle.append(guest)
            raise self._lost(_KEEP_DYING)
        finally:
            self._busy -= 1
            while not self._busy and len(self._idle) > _MAX_IDLE:
                self._idle.pop().kill()

    async def _ask(self, guest: Channel, request: Callable[[Channel], Awaitable[T]]) -> T:
        reached = True
        try:
            answer = await request(guest)
        except GuestGoneError:
            reached = False
            raise
        finally:
            self._used |= reached
            self._crashed |= guest.ended
        if self._closed or (guest.ended and guest.status is None):
            raise self._lost()
        return answer

    async def _start_another(self) -> Channel:
        # A guest that died may have left a fork bomb behind, which the new one must clear.
        guest = self._fork(frames.AFTER_CRASH if self._crashed else b"")
        greeting = await guest.greeting(REPLY_TIMEOUT)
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
        return SlotLostError(cause or self._parent.lost or "it has ended", self._used)
