"""A stdin that is too large for a request, or still coming: another shell feeds a pipe."""

import asyncio
import contextlib
import dataclasses
import math
import os
from collections.abc import AsyncIterator, Awaitable, Callable

from ...errors import SlotLostError
from ...guest import frames
from ..active_call import GRACE
from . import ROOT, scripts
from .process_stream import ProcessStream
from .shells import TRIES, Shells, tell

_CLOSE = b"exec 5>&-"


@dataclasses.dataclass
class Pipe:
    path: str
    feeder: ProcessStream
    is_cut: bool = False  # whether its reader got an end of file before the real one


def new_path() -> str:
    return f"{ROOT}/.stdin-{os.urandom(8).hex()}"


@contextlib.asynccontextmanager
async def piped(
    shells: Shells,
    source: bytes | AsyncIterator[bytes],
    make_room: Callable[[], Awaitable[None]],
    is_stored: bool,
) -> AsyncIterator[Pipe]:
    # The path tells an interpreter to store its stdin. In a pod, one of an earlier release may
    # get the request, and would refuse a further field.
    suffix = frames.STORE.decode() * is_stored
    for _ in range(TRIES):
        async with shells.borrowed() as shell:
            pipe = Pipe(new_path() + suffix, shell)
            if (await tell(shell, b"_st_make_pipe " + scripts.quote(pipe.path))).status == b"0":
                # It will open a path that the holder can change, so no later holder may have it.
                shell.sealed = False
                feeding = asyncio.create_task(_feed(pipe, source))
                try:
                    yield pipe
                finally:
                    await _finish(pipe, feeding, shells)
                return
        await make_room()
    raise SlotLostError(f"no pipe for a call's stdin can be made in {ROOT}")


async def _feed(pipe: Pipe, source: bytes | AsyncIterator[bytes]) -> bool:
    """Write `source` to the pipe, and return whether all of it was written."""
    shell = pipe.feeder
    try:
        opened = await tell(shell, b"_st_open_pipe " + scripts.quote(pipe.path), math.inf)
        if opened.status != b"0":
            pipe.is_cut = True
            return False
        async for chunk in _whole(source) if isinstance(source, bytes) else source:
            for start in range(0, len(chunk), scripts.INLINE):
                statement = b"{ %s; } >&5" % scripts.printing(chunk[start : start + scripts.INLINE])
                if (await tell(shell, statement, math.inf)).status != b"0":
                    return False  # Unless the shell was killed, the program did not want the rest.
        return True
    finally:
        if not shell.request:
            await tell(shell, _CLOSE)


async def _finish(pipe: Pipe, feeding: asyncio.Task[bool], shells: Shells) -> None:
    """Close the pipe, and note if its feeder was killed, which may be why the call has ended."""
    shell = pipe.feeder
    feeding.cancel()
    with contextlib.ExitStack() as undo:
        undo.callback(shell.close)  # It must not be used again with the pipe open.
        (was_whole,) = await asyncio.gather(feeding, return_exceptions=True)
        if not shell.request or await shell.request.wait(GRACE):
            is_alive = (await tell(shell, _CLOSE)).end is not None
            undo.pop_all()
        else:
            is_alive = await shells.is_alive(shell)  # It waits on a process that does not read.
    pipe.is_cut |= not is_alive and was_whole is not True


async def _whole(data: bytes) -> AsyncIterator[bytes]:
    yield data
