"""Bounds on how many calls and file transfers run in a slot at once."""

import asyncio
import contextlib
import dataclasses
import math
import posixpath
import time
import weakref
from collections.abc import AsyncIterator, Awaitable, Callable

from ..config.units import show_seconds
from .calls import TIMED_OUT, Call, Result


class Turns:
    """The wait for a turn is part of a call's time-out."""

    def __init__(self, at_once: int) -> None:
        self._places = asyncio.Semaphore(at_once)

    async def run(self, call: Call, run: Callable[[Call], Awaitable[Result]]) -> Result:
        if self._places.locked() and call.timeout is not None and call.timeout < math.inf:
            started = time.monotonic()
            try:
                async with asyncio.timeout(call.timeout):
                    await self._places.acquire()
            except TimeoutError:
                return _never_ran(call.timeout)
            left = max(0, call.timeout - (time.monotonic() - started))
            call = dataclasses.replace(call, timeout=left)
        else:
            await self._places.acquire()
        try:
            return await run(call)
        finally:
            self._places.release()


class FileTurns:
    """Those of one path take turns. One whose reader is slow need not hold up all the others."""

    def __init__(self, workspace: str, commands: int) -> None:
        """Each takes a process, so their number goes by that of the `commands` at once."""
        self._workspace = workspace
        self._places = asyncio.Semaphore(max(1, min(4, commands // 2)))
        self._paths: weakref.WeakValueDictionary[str, asyncio.Lock] = weakref.WeakValueDictionary()

    @contextlib.asynccontextmanager
    async def of(self, path: str) -> AsyncIterator[None]:
        whole = posixpath.normpath(posixpath.join(self._workspace, path))
        async with self._paths.setdefault(whole, asyncio.Lock()), self._places:
            yield


def _never_ran(waited: float) -> Result:
    return Result(
        ok=False,
        exit_code=TIMED_OUT,
        stdout="",
        stderr="",
        error=f"Timed out after {show_seconds(waited)}, waiting for other calls on this lease.",
        timed_out=True,
        duration=waited,
    )
