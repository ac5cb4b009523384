"""Waiting for a call, and ending it early: for its time-out, its sink's error or its caller."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence

from ...config.units import unless_never
from .. import SlotLostError
from .process_stream import ProcessStream, Request

# Each is a way to stop the call, and how long it may take to work.
Steps = Sequence[tuple[Callable[[], Awaitable[object]], float]]


async def attend(
    process: ProcessStream, request: Request, timeout: float | None, steps: Steps
) -> bool:
    """Whether it timed out. Whatever happens, the lane is then idle or closed."""
    timed_out = False
    try:
        async with asyncio.timeout(unless_never(timeout)):
            await request.woken.wait()
    except TimeoutError:
        timed_out = True
    except asyncio.CancelledError:
        request.mute()
        try:
            await _stop(process, request, steps)
        except SlotLostError:
            process.close()
        raise
    await _stop(process, request, steps)
    if request.error:
        raise request.error
    return timed_out


async def _stop(process: ProcessStream, request: Request, steps: Steps) -> None:
    try:
        for step, patience in steps:
            if request.over.is_set():
                return
            await step()
            await request.within(patience)
        while request.is_delivering and not await request.within(steps[-1][1]):
            pass  # Its end is in line behind output that a slow sink has yet to take.
    finally:
        if not request.over.is_set():
            process.close()
