"""One sandbox: an init that holds its namespaces, and guests that are forked into them on demand.

It starts with one guest, which serves commands and files until the first `run_code` makes it the
interpreter. The holder's code may do anything to that process, so from then on commands and files
go to other guests, one for each request in progress.
"""

import asyncio
import dataclasses
import errno
import os
from collections.abc import Awaitable, Callable
from typing import TypeVar

from ...config.sandbox import Sandbox
from ...config.units import show_bytes
from ...errors import FileError, MissingFileError
from ...guest import frames
from .. import Assignment, SlotLostError, pipes
from ..calls import Call, Result
from ..channel import Channel, GuestGoneError
from ..outcome import number
from . import cgroups, diagnosis
from .jail import Jail, kill

T = TypeVar("T")

_PATIENCE = 30.0  # for a guest to start, or to do what runs none of the holder's code
_CHECK_TIMEOUT = 5.0
_MIN_READ_LIMIT = 1 << 30
_TRIES = 3


class SandboxSlot:
    def __init__(
        self,
        jail: Jail,
        init: int,
        template: Sandbox,
        max_output: int,
        on_death: Callable[[str], None],
    ) -> None:
        self._jail = jail
        self._init = init
        self._template = template
        self._max_output = max_output
        self._on_death = on_death
        self._cgroup: cgroups.Group | None = None
        self._env: dict[str, str] = {}
        self._channels: list[Channel] = []
        self._idle: list[Channel] = []
        self._interpreter: Channel | None = None
        self._interpreting = asyncio.Lock()
        self._notes = ""  # what the next result must tell the holder
        self._warm = False
        self._used = False
        self._destroyed = False

    async def warm(self) -> None:
        self._idle.append(await self._fork())
        self._warm = True

    async def check(self) -> None:
        if not await self._idle[0].ask(frames.pack(frames.PING), _CHECK_TIMEOUT):
            raise SlotLostError("it did not answer")

    async def assign(self, assignment: Assignment) -> None:
        self._env = assignment.env  # It travels with the first request.

    async def run(self, call: Call) -> Result:
        if call.code is None:
            result = await self._with_guest(
                lambda guest: guest.run(call, {**self._env, **call.env})
            )
        else:
            async with self._interpreting:
                result = await self._interpret(call)
        if not result.ok and self._cgroup and (hit := self._cgroup.limits_hit(result.error or "")):
            result = dataclasses.replace(result, error=f"{result.error}\n{hit}")
        if self._notes:
            notes, self._notes = self._notes, ""
            result = dataclasses.replace(result, stderr=notes + result.stderr)
            if call.on_stderr:
                await call.on_stderr(notes.encode())
        return result

    async def read_file(self, path: str) -> bytes:
        # A sparse file can be of any size, whatever the disk's.
        limit = max(_MIN_READ_LIMIT, self._template.disk_bytes())
        chunks: list[bytes] = []
        while not chunks or len(chunks[-1]) == frames.CHUNK:
            offset = len(chunks) * frames.CHUNK
            chunks.append(await self._file(frames.READ, path, offset))
            if offset + len(chunks[-1]) > limit:
                raise FileError(errno.EFBIG, f"File is larger than {show_bytes(limit)}", path)
        return b"".join(chunks)

    async def write_file(self, path: str, data: bytes) -> None:
        for offset in range(0, len(data) or 1, frames.CHUNK):
            await self._file(frames.WRITE, path, offset, data[offset : offset + frames.CHUNK])

    async def destroy(self) -> None:
        self._destroyed = True
        kill(self._init)
        for channel in self._channels:
            channel.exited(None)
            for outlet in channel.outlets:
                outlet.close()
        try:
            await pipes.until_ready(self._init)  # An init is the last of its namespace to end.
        finally:
            os.close(self._init)
        if self._cgroup:
            self._jail.cgroups.give_back(self._cgroup)

    async def _interpret(self, call: Call) -> Result:
        if self._interpreter:
            try:
                return await self._use(self._interpreter, lambda guest: guest.run(call, {}))
            except GuestGoneError:
                self._notes += (
                    f"[stovetop] The interpreter {self._interpreter.how_it_ended()} since the "
                    "last call, so its variables are lost.\n"
                )
            finally:
                if self._interpreter.ended:
                    self._interpreter = None

        async def become_interpreter(guest: Channel) -> Result:
            self._interpreter = guest
            try:
                return await guest.run(call, self._env)
            finally:
                if guest.ended:
                    self._interpreter = None

        return await self._with_guest(become_interpreter)

    async def _file(self, kind: int, path: str, offset: int, data: bytes = b"") -> bytes:
        frame = frames.pack(kind, frames.encode(path), b"%d" % offset, data)
        reply = await self._with_guest(lambda guest: guest.ask(frame, _PATIENCE))
        if reply is None:
            raise FileError(errno.EIO, "The process that was handling the file was killed", path)
        first, message, *_ = *reply.fields, b"", b""
        if reply.kind == frames.DONE:
            return first
        code, text = number(first), message[:200].decode("utf-8", "replace")
        if code == errno.ENOSPC:
            text += f" (the slot's `disk` is {show_bytes(self._template.disk_bytes())})"
        raise (MissingFileError if code == errno.ENOENT else FileError)(code, text, path)

    async def _with_guest(self, request: Callable[[Channel], Awaitable[T]]) -> T:
        """Make a request of a guest that has run none of the holder's code."""
        for _ in range(_TRIES):
            self._idle = [guest for guest in self._idle if guest.usable]
            guest = self._idle.pop() if self._idle else await self._fork()
            try:
                return await self._use(guest, request)
            except GuestGoneError:
                continue
            finally:
                if guest is not self._interpreter:
                    self._idle.append(guest)
        raise self._lost("its processes keep being killed")

    async def _use(self, guest: Channel, request: Callable[[Channel], Awaitable[T]]) -> T:
        try:
            answer = await request(guest)
        except GuestGoneError:
            raise
        except BaseException:
            self._used = True
            raise
        self._used = True
        if self._destroyed or (guest.ended and guest.status is None):
            raise self._lost("its warm parent died")
        return answer

    async def _fork(self) -> Channel:
        if self._destroyed or self._jail.lost:
            raise self._lost("its warm parent died")
        self._cgroup = self._cgroup or self._jail.cgroups.take()
        guest = self._jail.fork(
            self._init, self._cgroup, not self._warm, self._on_hangup, self._max_output
        )
        self._channels = [old for old in self._channels if not old.spent] + [guest]
        greeting = await guest.greeting(_PATIENCE)
        if greeting and greeting.kind == frames.DONE:
            if note := b"".join(greeting.fields)[:500]:
                self._notes += f"[stovetop] {note.decode('utf-8', 'replace')}"
            return guest
        if greeting and not self._warm and not self._jail.lost:
            raise diagnosis.explain(greeting)
        if greeting:
            raise self._lost("no process can be started in it")
        hit = self._cgroup.limits_hit("")
        raise self._lost(f"a new process in it {guest.how_it_ended()}. {hit}".rstrip(" ."))

    def _on_hangup(self) -> None:
        if self._warm and not self._destroyed:
            self._on_death("its process died")

    def _lost(self, cause: str) -> SlotLostError:
        return SlotLostError(cause, self._used)
