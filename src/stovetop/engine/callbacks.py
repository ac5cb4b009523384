"""Passes a call's output to its holder's callbacks, and refuses a call that would deadlock one.

A call keeps its context's turn until its callbacks have returned. So a callback that waits for more
code in that context would wait for itself.
"""

import asyncio
import codecs
import contextlib
import contextvars
import functools
import inspect
from collections.abc import Awaitable, Callable
from typing import NamedTuple

from ..errors import ConfigError
from ..execution.calls import Call, CodeCall, Result

OnText = Callable[[str], object] | None
Run = Callable[[Call], Awaitable[Result]]

OWN_CONTEXT = (
    "run_code would wait for the call whose callback this is; use exec, or another context"
)
# A callback may start a task that it does not wait for. It has this long to show that by returning.
_RETURN_TIMEOUT = 1.0


class _Callback(NamedTuple):
    turn: tuple[str, str] | None  # the lease and context that it keeps from other code
    task: object
    returned: asyncio.Event


# The callbacks that the current task is, or was started from, outermost first.
_within: contextvars.ContextVar[tuple[_Callback, ...]] = contextvars.ContextVar(
    "stovetop callbacks", default=()
)


class _TextSink:
    """Passes bytes on as text, never splitting a character."""

    def __init__(self, callback: Callable[[str], object]) -> None:
        self._callback = callback
        self._decoder = codecs.getincrementaldecoder("utf-8")("replace")

    async def __call__(self, data: bytes, final: bool = False) -> None:
        if text := self._decoder.decode(data, final):
            await _finish(self._callback(text))


async def run_with_text(run: Run, call: Call, on_stdout: OnText, on_stderr: OnText) -> Result:
    sinks = [None if on is None else _TextSink(on) for on in (on_stdout, on_stderr)]
    call.on_stdout, call.on_stderr = sinks
    result = await run(call)
    for sink in filter(None, sinks):
        await sink(b"", final=True)
    return result


async def run_guarded(
    lease: str, run: Run, call: Call, on_stdout: OnText, on_stderr: OnText
) -> Result:
    """Run with callbacks that are awaited. Raise ConfigError if one of those waits for itself."""
    turn = (lease, call.context) if isinstance(call, CodeCall) else None
    outer = _within.get()
    for callback in outer:
        if turn and callback.turn == turn and not await _has_returned(callback):
            raise ConfigError(OWN_CONTEXT)
    if on_stdout is on_stderr is None:
        return await run(call)

    async def call_back(callback: Callable[[str], object], text: str) -> None:
        this = _Callback(turn, asyncio.current_task(), asyncio.Event())
        token = _within.set((*(each for each in outer if not each.returned.is_set()), this))
        try:
            await _finish(callback(text))
        finally:
            this.returned.set()
            _within.reset(token)

    out, err = (on and functools.partial(call_back, on) for on in (on_stdout, on_stderr))
    return await run_with_text(run, call, out, err)


async def _has_returned(callback: _Callback) -> bool:
    if callback.task is not asyncio.current_task():
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_RETURN_TIMEOUT):
                await callback.returned.wait()
    return callback.returned.is_set()


async def _finish(returned: object) -> None:
    if inspect.isawaitable(returned):
        await returned
