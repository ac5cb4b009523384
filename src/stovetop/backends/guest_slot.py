"""A holder's calls and files, for a slot whose guests serve them."""

import dataclasses
import errno
import functools

from ..errors import FileError
from ..guest import frames
from .calls import Call, Result, Sink, Source, refuse_another_context
from .channel import Channel, GuestGoneError
from .file_errors import KILLED, file_error, refuse_oversized
from .guests import PATIENCE, Guests, Parent
from .outcome import lost_variables, number
from .turns import FileTurns, Turns


class GuestSlot:
    def __init__(
        self, parent: Parent, workspace: str, commands: int, disk: int | None = None
    ) -> None:
        """`commands` may run at once. `disk` is the room for its files, if that is limited."""
        self.guests = Guests(parent)
        self.env: dict[str, str] = {}  # the claim's, which travels with the first request
        self._disk = disk
        self._code = {"": Turns(1)}  # by context
        self._commands = Turns(commands)
        self._files = FileTurns(workspace, commands)

    async def run(self, call: Call) -> Result:
        guests = self.guests
        if call.supervises:
            return await self._execute(call)
        if call.code is None:
            result = await self._commands.run(call, self._execute)
        else:
            if call.context not in self._code:
                refuse_another_context(len(self._code))
                self._code[call.context] = Turns(1)
            result = await self._code[call.context].run(call, self._interpret)
        if guests.notes:
            notes, guests.notes = guests.notes, ""
            result = dataclasses.replace(result, stderr=notes + result.stderr)
            if call.on_stderr:
                await call.on_stderr(notes.encode())
        return result

    async def freeze(self) -> None:
        await self.guests.freeze()

    async def thaw(self) -> None:
        await self.guests.thaw()

    async def read_file(self, path: str, sink: Sink) -> None:
        offset = 0

        async def read(guest: Channel) -> None:
            nonlocal offset
            if offset:  # The guest that had the file open is gone, and the rest may have changed.
                raise FileError(errno.EIO, KILLED, path)
            while True:
                chunk = await self._transfer(frames.READ, path, offset, b"", guest)
                offset += len(chunk)
                refuse_oversized(offset, path, self._disk)
                if chunk:
                    await sink(chunk)
                if len(chunk) < frames.CHUNK:
                    return

        async with self._files.of(path):
            await self.guests.ask_any(read)

    async def write_file(self, path: str, data: bytes, more: Source | None) -> None:
        offset = 0
        async with self._files.of(path):
            while True:
                for start in range(0, len(data) or 1, frames.CHUNK):
                    chunk = data[start : start + frames.CHUNK]
                    write = functools.partial(self._transfer, frames.WRITE, path, offset, chunk)
                    await self.guests.ask_any(write)
                    offset += len(chunk)
                if not more or not (data := await more()):
                    return

    async def _execute(self, call: Call) -> Result:
        return await self.guests.ask_any(lambda guest: guest.run(call, {**self.env, **call.env}))

    async def _interpret(self, call: Call) -> Result:
        guests, interpreters = self.guests, self.guests.interpreters

        async def run(guest: Channel) -> Result:
            env = {} if guest is interpreters.get(call.context) else self.env
            interpreters[call.context] = guest
            result = await guest.run(call, env)
            if guest.ended:  # The result says so. If there is none, the next call's will.
                del interpreters[call.context]
            return result

        if earlier := interpreters.get(call.context):
            try:
                return await guests.ask(earlier, run)
            except GuestGoneError:
                del interpreters[call.context]
                guests.notes += lost_variables(earlier.how_it_ended())
        return await guests.ask_any(run)

    async def _transfer(
        self, kind: int, path: str, offset: int, data: bytes, guest: Channel
    ) -> bytes:
        frame = frames.pack(kind, frames.encode(path), b"%d" % offset, data)
        reply = await guest.ask(frame, PATIENCE)
        if reply is None:
            raise FileError(errno.EIO, KILLED, path)
        first, message, *_ = *reply.fields, b"", b""
        if reply.kind == frames.DONE:
            return first
        raise file_error(number(first), message[:200].decode("utf-8", "replace"), path, self._disk)
