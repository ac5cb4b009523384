"""The shells of one lease: one for each request in progress, started as they are needed.

A command prints straight to its shell's stdout. So a shell is set aside for as long as something
that a command left running could still print there.
"""

import asyncio
import contextlib
from collections import deque
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence

from .. import SlotLostError
from ..calls import Sink
from . import REPLY_TIMEOUT, SlotSpec, Start, scripts
from .control import Answer
from .process_stream import FREE, SHARED, SPOILT, ProcessStream, Request, greet

TRIES = 6  # A holder can kill every idle shell at once.
_MAX_IDLE = 4
_SHORT = 1024
_STARTS_AT_ONCE = 2  # One takes as long as dozens of commands, so a wait is often quicker.
Ask = Callable[..., Awaitable[Answer]]


async def start_shell(start: Start, spec: SlotSpec, sealed: bool) -> ProcessStream:
    process = ProcessStream(await start(scripts.shell_argv(sealed)), sealed, cap=0)
    if printed := await greet(process, scripts.shell(process.marker, spec), REPLY_TIMEOUT):
        raise SlotLostError(f"a shell did not start in it: {printed}")
    return process


def send(
    process: ProcessStream,
    job: bytes,
    cap: int,
    sinks: Sequence[Sink | None] = (None, None),
    fed: bytes = b"",
) -> Request:
    """Run `job` in a subshell, with what `fed` prints as its stdin."""
    request = process.begin(cap, sinks)
    functions = b"_st_job() { %s; }; _st_input() { %s; }" % (job, fed or b":")
    run = b"_st_say began; _st_run%s %s" % (b"_fed" if fed else b"", request.nonce)
    _write(process, functions, run)
    return request


async def tell(
    process: ProcessStream, statement: bytes = b":", patience: float = REPLY_TIMEOUT
) -> Request:
    """Run a statement in the shell itself. If the caller leaves, it goes on."""
    await verdict(process)
    request = process.begin(4096)
    _write(process, statement, b"_st_done %s $?" % request.nonce)
    if not await request.within(patience):
        process.close()
    return request


def _write(process: ProcessStream, long: bytes, then: bytes) -> None:
    if len(long) > _SHORT and b"bash" in process.hello:  # It reads a script one byte at a time.
        process.write(b"_st_in_bulk %d\n%s%s\n" % (len(long), long, then))
    else:
        process.write(b"%s; %s\n" % (long, then))


async def verdict(process: ProcessStream) -> bytes:
    assert process.last
    if (
        not (given := process.last.verdict).done()
        and not (await asyncio.wait([given], timeout=REPLY_TIMEOUT))[0]
    ):
        process.close()
    return SPOILT if process.closed else given.result()


async def probe(process: ProcessStream) -> bytes:
    await tell(process)
    return await verdict(process)


class Shells:
    def __init__(
        self, idle: list[ProcessStream], start: Callable[[], Awaitable[ProcessStream]], ask: Ask
    ) -> None:
        self._all = set(idle)
        self._idle = idle
        self._shared: deque[ProcessStream] = deque()
        self._start = start
        self._ask = ask
        self._waiting: deque[asyncio.Future[ProcessStream]] = deque()
        self._starting = 0
        self._unjudged: set[ProcessStream] = set()
        self._work: set[asyncio.Task[None]] = set()
        self._ended: str | None = None

    @contextlib.asynccontextmanager
    async def borrowed(self) -> AsyncIterator[ProcessStream]:
        process = await self._take()
        try:
            yield process
        finally:
            self._give_back(process)

    async def is_alive(self, process: ProcessStream) -> bool:
        return not self._ended and (await self._ask("signal", 0, process.pid)).ok

    def close_all(self) -> None:
        """They have been killed. The engine would take a while to say so."""
        for process in self._all:
            process.close()

    def end(self, cause: str) -> list[ProcessStream]:
        """Close all but the sealed shells that are idle, and return those."""
        self._ended = cause
        kept = [
            process for process in (*self._idle, *self._shared, *self._unjudged) if process.sealed
        ]
        for process in self._all.difference(kept):
            process.close()
        self._all, self._idle, self._shared, self._unjudged = set(), [], deque(), set()
        self._fail_waiting(cause)
        return kept

    async def settled(self) -> None:
        while self._work:
            await asyncio.wait(self._work)

    async def _take(self) -> ProcessStream:
        if self._ended:
            raise SlotLostError(self._ended)
        while self._idle:
            if not (process := self._idle.pop()).closed:
                return process
            self._all.discard(process)
        waiter: asyncio.Future[ProcessStream] = asyncio.get_running_loop().create_future()
        self._waiting.append(waiter)
        self._supply()
        try:
            return await waiter
        except asyncio.CancelledError:
            if not waiter.cancelled() and not waiter.exception():
                self._give_back(waiter.result())
            raise

    def _give_back(self, process: ProcessStream) -> None:
        assert process.last
        given = process.last.verdict
        if (
            self._ended
            or process.closed
            or process.request
            or (given.done() and given.result() == SPOILT)
        ):
            self._drop(process)
        elif not given.done():
            self._unjudged.add(process)
            self._spawn(self._await_verdict(process))
        elif given.result() == SHARED:
            self._shared.append(process)
        elif waiter := self._next_waiter():
            waiter.set_result(process)
        elif process.sealed:
            self._idle.append(process)
        elif len(self._idle) < _MAX_IDLE:
            self._idle.insert(0, process)
        else:
            self._drop(process)

    async def _await_verdict(self, process: ProcessStream) -> None:
        await verdict(process)
        if not self._ended:
            self._unjudged.remove(process)
            self._give_back(process)
            self._supply()

    def _drop(self, process: ProcessStream) -> None:
        async def kill() -> None:
            with contextlib.suppress(SlotLostError):
                await self._ask("stop", process.pid)
                await self._ask("signal", "KILL", process.pid)

        # One that is idle ends by itself, and one whose last request was cut off may be stuck.
        if not self._ended and process.last and process.last.end is None:
            self._spawn(kill())
        self._all.discard(process)
        process.close()

    def _next_waiter(self) -> asyncio.Future[ProcessStream] | None:
        while self._waiting:
            if not (waiter := self._waiting.popleft()).done():
                return waiter
        return None

    def _fail_waiting(self, cause: str) -> None:
        while waiter := self._next_waiter():
            waiter.set_exception(SlotLostError(cause))

    def _supply(self) -> None:
        wanted = min(_STARTS_AT_ONCE, len(self._waiting) - len(self._unjudged))
        while not self._ended and self._starting < wanted:
            self._starting += 1
            self._spawn(self._find_another())

    async def _find_another(self) -> None:
        try:
            if self._shared:
                found = await probe(process := self._shared.popleft())
                self._give_back(process)
                if found == FREE:
                    return
            if not self._ended:
                self._all.add(process := await self._start())
                self._give_back(process)
        except Exception as error:
            self._fail_waiting(str(error))
        finally:
            self._starting -= 1
            self._waiting = deque(waiter for waiter in self._waiting if not waiter.done())
            self._supply()

    def _spawn(self, work: Awaitable[None]) -> None:
        self._work.add(task := asyncio.ensure_future(work))
        task.add_done_callback(self._work.discard)
