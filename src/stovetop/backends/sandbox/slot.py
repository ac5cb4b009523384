"""One sandbox: an init that holds its namespaces, a cgroup, and guests that serve its holder."""

import asyncio
import dataclasses
import errno
import functools
import os
from collections.abc import Callable

from ...config.sandbox import Sandbox
from ...config.units import show_bytes
from ...errors import FileError, MissingFileError
from ...guest import frames
from .. import Assignment, pipes
from ..calls import Call, Result, Sink, Source
from ..channel import Channel, GuestGoneError
from ..outcome import number
from ..turns import Turns
from .guests import PATIENCE, Guests
from .jail import Jail, kill

_CHECK_TIMEOUT = 5.0
_MIN_READ_LIMIT = 1 << 30
_KILLED = "The process that was handling the file was killed"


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
        self._guests = Guests(jail, init, max_output, lambda: on_death("its process died"))
        self._env: dict[str, str] = {}
        self._code = Turns(1)
        # Each command takes a guest as well as its own processes, and all count against the limit.
        self._commands = Turns(max(2, template.processes // 8))
        self._files = asyncio.Lock()
        self._last_call_passed = False

    async def warm(self) -> None:
        await self._guests.start()

    async def check(self) -> None:
        await self._guests.check(_CHECK_TIMEOUT)

    async def assign(self, assignment: Assignment) -> None:
        self._env = assignment.env  # It travels with the first request.

    async def run(self, call: Call) -> Result:
        guests = self._guests
        if call.code is None:
            result = await self._commands.run(call, self._execute)
        else:
            result = await self._code.run(call, self._interpret)
        result = self._with_limits_hit(result)
        if guests.notes:
            notes, guests.notes = guests.notes, ""
            result = dataclasses.replace(result, stderr=notes + result.stderr)
            if call.on_stderr:
                await call.on_stderr(notes.encode())
        return result

    async def read_file(self, path: str, sink: Sink) -> None:
        # A sparse file can be of any size, whatever the disk's.
        limit = max(_MIN_READ_LIMIT, self._template.disk_bytes())
        offset = 0

        async def read(guest: Channel) -> None:
            nonlocal offset
            if offset:  # The guest that had the file open is gone, and the rest may have changed.
                raise FileError(errno.EIO, _KILLED, path)
            while True:
                chunk = await self._transfer(frames.READ, path, offset, b"", guest)
                offset += len(chunk)
                if offset > limit:
                    raise FileError(errno.EFBIG, f"File is larger than {show_bytes(limit)}", path)
                if chunk:
                    await sink(chunk)
                if len(chunk) < frames.CHUNK:
                    return

        async with self._files:
            await self._guests.ask_any(read)

    async def write_file(self, path: str, data: bytes, more: Source | None) -> None:
        offset = 0
        async with self._files:
            while True:
                for start in range(0, len(data) or 1, frames.CHUNK):
                    chunk = data[start : start + frames.CHUNK]
                    write = functools.partial(self._transfer, frames.WRITE, path, offset, chunk)
                    await self._guests.ask_any(write)
                    offset += len(chunk)
                if not more or not (data := await more()):
                    return

    async def destroy(self) -> None:
        kill(self._init)
        self._guests.close()
        try:
            await pipes.until_ready(self._init)  # An init is the last of its namespace to end.
        finally:
            os.close(self._init)
        if self._guests.cgroup:
            self._jail.cgroups.give_back(self._guests.cgroup)

    def _with_limits_hit(self, result: Result) -> Result:
        """The counters are read only after a failure, since that would slow every call."""
        maybe_earlier, self._last_call_passed = self._last_call_passed, result.ok
        cgroup = self._guests.cgroup
        if result.ok or not cgroup or not (hit := cgroup.limits_hit(result.error or "")):
            return result
        when = "In this call or an earlier one: " if maybe_earlier else ""
        return dataclasses.replace(result, error=f"{result.error}\n{when}{hit}")

    async def _execute(self, call: Call) -> Result:
        return await self._guests.ask_any(lambda guest: guest.run(call, {**self._env, **call.env}))

    async def _interpret(self, call: Call) -> Result:
        guests = self._guests

        async def run(guest: Channel) -> Result:
            env = {} if guest is guests.interpreter else self._env
            guests.interpreter = guest
            result = await guest.run(call, env)
            if guest.ended:  # The result says so. If there is none, the next call's will.
                guests.interpreter = None
            return result

        if earlier := guests.interpreter:
            try:
                return await guests.ask(earlier, run)
            except GuestGoneError:
                guests.interpreter = None
                guests.notes += (
                    f"[stovetop] The interpreter {earlier.how_it_ended()} before this call, so "
                    "its variables are lost.\n"
                )
        return await guests.ask_any(run)

    async def _transfer(
        self, kind: int, path: str, offset: int, data: bytes, guest: Channel
    ) -> bytes:
        frame = frames.pack(kind, frames.encode(path), b"%d" % offset, data)
        reply = await guest.ask(frame, PATIENCE)
        if reply is None:
            raise FileError(errno.EIO, _KILLED, path)
        first, message, *_ = *reply.fields, b"", b""
        if reply.kind == frames.DONE:
            return first
        code, text = number(first), message[:200].decode("utf-8", "replace")
        if code == errno.ENOSPC:
            text += f" (the slot's `disk` is {show_bytes(self._template.disk_bytes())})"
        raise (MissingFileError if code == errno.ENOENT else FileError)(code, text, path)
