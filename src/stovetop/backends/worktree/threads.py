"""Work on files that is too slow for the event loop."""

import asyncio
import threading
from collections.abc import Callable
from typing import TypeVar, TypeVarTuple

T = TypeVar("T")
Args = TypeVarTuple("Args")


async def in_thread(
    function: Callable[[*Args], T], *args: *Args, stop: threading.Event | None = None
) -> T:
    """Call a function in a thread. If cancelled, set `stop`, and still wait for the function."""
    # Otherwise it could write to a slot after the slot's removal.
    try:
        running = asyncio.get_running_loop().run_in_executor(None, function, *args)
    except RuntimeError:  # A pool that closes as its program ends can have no more threads.
        return function(*args)
    try:
        return await asyncio.shield(running)
    except asyncio.CancelledError:
        if stop:
            stop.set()
        await asyncio.gather(running, return_exceptions=True)
        raise
