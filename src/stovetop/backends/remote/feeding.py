"""A stdin that is too large for a request, or still coming: another shell feeds a pipe."""

import asyncio
import contextlib
import math
import os
from collections.abc import AsyncIterator

from ..channel import GRACE
from . import ROOT, scripts
from .lane import Lane
from .shells import Shells, tell

_CLOSE = b"exec 5>&-"


@contextlib.asynccontextmanager
async def piped(shells: Shells, source: bytes | AsyncIterator[bytes]) -> AsyncIterator[str]:
    """The path to read it from."""
    path = f"{ROOT}/.stdin-{os.urandom(8).hex()}"
    async with shells.borrowed() as lane:
        await tell(lane, b"""command eval '"$_st_mkfifo" %s </dev/null'""" % path.encode())
        feeder = asyncio.create_task(_feed(lane, path.encode(), source))
        try:
            yield path
        finally:
            feeder.cancel()
            with contextlib.ExitStack() as undo:
                undo.callback(lane.close)  # It must not be used again with the pipe open.
                await asyncio.gather(feeder, return_exceptions=True)
                if not lane.request or await lane.request.within(GRACE):
                    await tell(lane, _CLOSE)
                    undo.pop_all()


async def _feed(lane: Lane, path: bytes, source: bytes | AsyncIterator[bytes]) -> None:
    try:
        opening = b"""command eval 'exec 5>%s; "$_st_rm" %s </dev/null 5>&-'""" % (path, path)
        await tell(lane, opening, math.inf)
        async for chunk in _whole(source) if isinstance(source, bytes) else source:
            for start in range(0, len(chunk), scripts.INLINE):
                job = scripts.printing(chunk[start : start + scripts.INLINE])
                statement = b"_st_job() { %s; }; command eval '(_st_job) >&5'" % job
                if (await tell(lane, statement, math.inf)).status != b"0":
                    return  # The program did not want the rest.
    finally:
        if not lane.request:
            await tell(lane, _CLOSE)


async def _whole(data: bytes) -> AsyncIterator[bytes]:
    yield data
