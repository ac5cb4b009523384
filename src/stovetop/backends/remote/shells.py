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
from . import PATIENCE, Plan, Start, scripts
from .keeper import Answer
from .lane import FREE, SHARED, SPOILT, Lane, Request, greet

TRIES = 6  # A holder can kill every idle shell at once.
_MAX_IDLE = 4
_SHORT = 1024
_STARTS_AT_ONCE = 2  # One takes as long as dozens of commands, so a wait is often quicker.
Ask = Callable[..., Awaitable[Answer]]


async def start_shell(start: Start, plan: Plan, sealed: bool) -> Lane:
    lane = Lane(await start(scripts.shell_argv(sealed)), sealed, cap=0)
    if printed := await greet(lane, scripts.shell(lane.marker, plan), PATIENCE):
        raise SlotLostError(f"a shell did not start in it: {printed}")
    return lane


def send(
    lane: Lane, job: bytes, cap: int, sinks: Sequence[Sink | None] = (None, None), fed: bytes = b""
) -> Request:
    """Run `job` in a subshell, with what `fed` prints as its stdin."""
    request = lane.begin(cap, sinks)
    functions = b"_st_job() { %s; }; _st_input() { %s; }" % (job, fed or b":")
    run = b"_st_say began; _st_run%s %s" % (b"_fed" if fed else b"", request.nonce)
    _write(lane, functions, run)
    return request


async def tell(lane: Lane, statement: bytes = b":", patience: float = PATIENCE) -> Request:
    """Run a statement in the shell itself. If the caller leaves, it goes on."""
    await verdict(lane)
    request = lane.begin(4096)
    _write(lane, statement, b"_st_done %s $?" % request.nonce)
    if not await request.within(patience):
        lane.close()
    return request


def _write(lane: Lane, long: bytes, then: bytes) -> None:
    if len(long) > _SHORT and b"bash" in lane.hello:  # It reads a script one byte at a time.
        lane.write(b"_st_in_bulk %d\n%s%s\n" % (len(long), long, then))
    else:
        lane.write(b"%s; %s\n" % (long, then))


async def verdict(lane: Lane) -> bytes:
    assert lane.last
    if (
        not (given := lane.last.verdict).done()
        and not (await asyncio.wait([given], timeout=PATIENCE))[0]
    ):
        lane.close()
    return SPOILT if lane.closed else given.result()


async def probe(lane: Lane) -> bytes:
    await tell(lane)
    return await verdict(lane)


class Shells:
    def __init__(self, idle: list[Lane], start: Callable[[], Awaitable[Lane]], ask: Ask) -> None:
        self._all = set(idle)
        self._idle = idle
        self._shared: deque[Lane] = deque()
        self._start = start
        self._ask = ask
        self._waiting: deque[asyncio.Future[Lane]] = deque()
        self._starting = 0
        self._unjudged: set[Lane] = set()
        self._work: set[asyncio.Task[None]] = set()
        self._ended: str | None = None

    @contextlib.asynccontextmanager
    async def borrowed(self) -> AsyncIterator[Lane]:
        lane = await self._take()
        try:
            yield lane
        finally:
            self._give_back(lane)

    async def is_alive(self, lane: Lane) -> bool:
        return not self._ended and (await self._ask("signal", 0, lane.pid)).ok

    def close_all(self) -> None:
        """They have been killed. The engine would take a while to say so."""
        for lane in self._all:
            lane.close()

    def end(self, cause: str) -> list[Lane]:
        """Close all but the sealed shells that are idle, and return those."""
        self._ended = cause
        kept = [lane for lane in (*self._idle, *self._shared, *self._unjudged) if lane.sealed]
        for lane in self._all.difference(kept):
            lane.close()
        self._all, self._idle, self._shared, self._unjudged = set(), [], deque(), set()
        self._fail_waiting(cause)
        return kept

    async def settled(self) -> None:
        while self._work:
            await asyncio.wait(self._work)

    async def _take(self) -> Lane:
        if self._ended:
            raise SlotLostError(self._ended)
        while self._idle:
            if not (lane := self._idle.pop()).closed:
                return lane
            self._all.discard(lane)
        waiter: asyncio.Future[Lane] = asyncio.get_running_loop().create_future()
        self._waiting.append(waiter)
        self._supply()
        try:
            return await waiter
        except asyncio.CancelledError:
            if not waiter.cancelled() and not waiter.exception():
                self._give_back(waiter.result())
            raise

    def _give_back(self, lane: Lane) -> None:
        assert lane.last
        given = lane.last.verdict
        if (
            self._ended
            or lane.closed
            or lane.request
            or (given.done() and given.result() == SPOILT)
        ):
            self._drop(lane)
        elif not given.done():
            self._unjudged.add(lane)
            self._spawn(self._await_verdict(lane))
        elif given.result() == SHARED:
            self._shared.append(lane)
        elif waiter := self._next_waiter():
            waiter.set_result(lane)
        elif lane.sealed:
            self._idle.append(lane)
        elif len(self._idle) < _MAX_IDLE:
            self._idle.insert(0, lane)
        else:
            self._drop(lane)

    async def _await_verdict(self, lane: Lane) -> None:
        await verdict(lane)
        if not self._ended:
            self._unjudged.remove(lane)
            self._give_back(lane)
            self._supply()

    def _drop(self, lane: Lane) -> None:
        async def kill() -> None:
            with contextlib.suppress(SlotLostError):
                await self._ask("stop", lane.pid)
                await self._ask("signal", "KILL", lane.pid)

        # One that is idle ends by itself, and one whose last request was cut off may be stuck.
        if not self._ended and lane.last and lane.last.end is None:
            self._spawn(kill())
        self._all.discard(lane)
        lane.close()

    def _next_waiter(self) -> asyncio.Future[Lane] | None:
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
                found = await probe(lane := self._shared.popleft())
                self._give_back(lane)
                if found == FREE:
                    return
            if not self._ended:
                self._all.add(lane := await self._start())
                self._give_back(lane)
        except Exception as error:
            self._fail_waiting(str(error))
        finally:
            self._starting -= 1
            self._waiting = deque(waiter for waiter in self._waiting if not waiter.done())
            self._supply()

    def _spawn(self, work: Awaitable[None]) -> None:
        self._work.add(task := asyncio.ensure_future(work))
        task.add_done_callback(self._work.discard)
