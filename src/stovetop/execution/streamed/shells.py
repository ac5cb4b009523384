"""The shells of one lease: one for each request in progress, started as they are needed.

A command prints straight to its shell's stdout. So a shell is set aside for as long as something
that a command left running could still print there.
"""

import asyncio
import contextlib
from collections import deque
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence

from ...errors import SlotLostError
from .. import countdown
from ..active_call import Capture
from . import REPLY_TIMEOUT, SlotSpec, Start, scripts
from .control import Answer
from .process_stream import FREE, SHARED, SPOILT, ProcessStream, StreamRequest, captures, greet

TRIES = 6  # A holder can kill every idle shell at once.
KEEP_DYING = "its processes keep being killed"
_MAX_IDLE = 4
_SHORT = 1024
_STARTS_AT_ONCE = 2  # One takes as long as dozens of commands, so a wait is often quicker.
Ask = Callable[..., Awaitable[Answer]]


async def start_shell(start: Start, spec: SlotSpec, sealed: bool) -> ProcessStream:
    shell = ProcessStream(await start(scripts.shell_argv(sealed)), sealed, cap=0)
    if printed := await greet(shell, scripts.shell(shell.marker, spec), REPLY_TIMEOUT):
        raise SlotLostError(f"a shell did not start in it: {printed}")
    return shell


def send(
    shell: ProcessStream, job: bytes, output: Sequence[Capture], fed: bytes = b""
) -> StreamRequest:
    """Run `job` in a subshell, with what `fed` prints as its stdin."""
    request = shell.begin(output)
    functions = b"_st_job() { %s; }; _st_input() { %s; }" % (job, fed or b":")
    run = b"_st_say began; _st_run%s %s" % (b"_fed" if fed else b"", request.nonce)
    _write(shell, functions, run)
    return request


async def tell(
    shell: ProcessStream, statement: bytes = b":", timeout: float = REPLY_TIMEOUT
) -> StreamRequest:
    """Run a statement in the shell itself. If the caller leaves, it goes on."""
    await verdict(shell)
    request = shell.begin(captures(4096))
    _write(shell, statement, b"_st_done %s $?" % request.nonce)
    if not await request.wait(timeout):
        shell.close()
    return request


def _write(shell: ProcessStream, long: bytes, then: bytes) -> None:
    if len(long) > _SHORT and b"bash" in shell.hello:  # It reads a script one byte at a time.
        shell.write(b"_st_in_bulk %d\n%s%s\n" % (len(long), long, then))
    else:
        shell.write(b"%s; %s\n" % (long, then))


async def verdict(shell: ProcessStream) -> bytes:
    """Wait for the shell to say whether its last request has left it FREE, SHARED or SPOILT."""
    assert shell.last
    if not (given := shell.last.verdict).done():
        try:
            async with countdown.timeout(REPLY_TIMEOUT):
                await asyncio.shield(given)
        except TimeoutError:
            shell.close()
    return SPOILT if shell.closed else given.result()


async def probe(shell: ProcessStream) -> bytes:
    await tell(shell)
    return await verdict(shell)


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
        shell = await self._take()
        try:
            yield shell
        finally:
            self._give_back(shell)

    @contextlib.asynccontextmanager
    async def borrowed_with_trap(self, statement: bytes) -> AsyncIterator[ProcessStream]:
        """Borrow a live shell, which runs `statement` if its connection ends during the block."""
        trap = b"_st_trap() { %s; }; trap _st_trap EXIT" % statement
        for _ in range(TRIES):
            async with self.borrowed() as shell:
                if (await tell(shell, trap)).status != b"0":
                    continue
                try:
                    yield shell
                finally:
                    if not shell.request:
                        await tell(shell, b"trap - EXIT")
                return
        raise SlotLostError(KEEP_DYING)

    async def is_alive(self, shell: ProcessStream) -> bool:
        return not self._ended and (await self._ask("signal", 0, shell.pid)).ok

    def close_all(self) -> None:
        """Close shells that we have killed, since the engine would take a while to report that."""
        for shell in self._all:
            shell.close()

    def end(self, cause: str) -> list[ProcessStream]:
        """Close all but the sealed shells that are idle, and return those."""
        self._ended = cause
        kept = [shell for shell in (*self._idle, *self._shared, *self._unjudged) if shell.sealed]
        for shell in self._all.difference(kept):
            shell.close()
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
            if not (shell := self._idle.pop()).closed:
                return shell
            self._all.discard(shell)
        waiter: asyncio.Future[ProcessStream] = asyncio.get_running_loop().create_future()
        self._waiting.append(waiter)
        self._supply()
        try:
            return await waiter
        except asyncio.CancelledError:
            if not waiter.cancelled() and not waiter.exception():
                self._give_back(waiter.result())
            raise

    def _give_back(self, shell: ProcessStream) -> None:
        assert shell.last
        given = shell.last.verdict
        if (
            self._ended
            or shell.closed
            or shell.request
            or (given.done() and given.result() == SPOILT)
        ):
            self._drop(shell)
        elif not given.done():
            self._unjudged.add(shell)
            self._spawn(self._await_verdict(shell))
        elif given.result() == SHARED:
            self._shared.append(shell)
        elif waiter := self._next_waiter():
            waiter.set_result(shell)
        elif shell.sealed:
            self._idle.append(shell)
        elif len(self._idle) < _MAX_IDLE:
            self._idle.insert(0, shell)
        else:
            self._drop(shell)

    async def _await_verdict(self, shell: ProcessStream) -> None:
        await verdict(shell)
        if not self._ended:
            self._unjudged.remove(shell)
            self._give_back(shell)
            self._supply()

    def _drop(self, shell: ProcessStream) -> None:
        async def kill() -> None:
            with contextlib.suppress(SlotLostError):
                await self._ask("stop", shell.pid)
                await self._ask("signal", "KILL", shell.pid)

        # One that is idle ends by itself, and one whose last request was cut off may be stuck.
        if not self._ended and shell.last and shell.last.end is None:
            self._spawn(kill())
        self._all.discard(shell)
        shell.close()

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
                found = await probe(shell := self._shared.popleft())
                self._give_back(shell)
                if found == FREE:
                    return
            if not self._ended:
                self._all.add(shell := await self._start())
                self._give_back(shell)
        except Exception as error:
            self._fail_waiting(str(error))
        finally:
            self._starting -= 1
            self._waiting = deque(waiter for waiter in self._waiting if not waiter.done())
            self._supply()

    def _spawn(self, work: Awaitable[None]) -> None:
        self._work.add(task := asyncio.ensure_future(work))
        task.add_done_callback(self._work.discard)
