"""A call in progress: its output, its deadline, and the sequence that stops it early."""

import asyncio
import contextlib
import math
from collections.abc import Awaitable, Callable, Coroutine, Mapping, Sequence

from ..errors import SlotLostError
from .calls import Call, Sink
from .countdown import Countdown
from .outcome import cut_mark

GRACE = 0.5  # how long interrupted code has to stop before its interpreter is killed
IDLE_PAUSE = 0.01  # between reads of output that no call is waiting for

# Each step is a way to stop a call, and the seconds that it is given to work.
StopSteps = Sequence[tuple[Callable[[], Awaitable[object] | None], float]]
# Watches the slot for some seconds, and returns a note if it spent them waiting for a CPU.
ExplainWait = Callable[[float], Coroutine[None, None, str]]


class Capture:
    """Keeps the first `cap` bytes of one stream, and passes every byte to `sink`, in order.

    Whoever adds to it must wait while there is a `delivery`, so that a slow sink holds up the
    program and not the host's memory.
    """

    __slots__ = ("_cap", "_on_error", "_sink", "delivery", "is_cut", "kept")

    def __init__(
        self,
        cap: int,
        sink: Sink | None = None,
        on_error: Callable[[Exception], None] = lambda error: None,
    ) -> None:
        self.kept = bytearray()
        self.is_cut = False
        self.delivery: asyncio.Task[None] | None = None
        self._cap, self._sink, self._on_error = cap, sink, on_error

    def add(self, data: bytes) -> None:
        room = self._cap - len(self.kept)
        self.kept += data[:room]
        self.is_cut |= len(data) > room
        if self._sink:
            self.delivery = asyncio.create_task(self._deliver(data, self.delivery))

    def inherit(self, earlier: "Capture") -> None:
        """Start with what a background process has printed since the last call."""
        if earlier.kept:
            self.add(bytes(earlier.kept))
        self.is_cut |= earlier.is_cut

    async def wait_delivered(self) -> None:
        if self.delivery:
            await asyncio.wait([self.delivery])

    def mute(self) -> None:
        """Give the sink nothing more, and stop waiting for it."""
        if self.delivery:
            self.delivery.cancel()
        self._sink = self.delivery = None

    def text(self) -> str:
        text = self.kept.decode("utf-8", "replace")
        return text + cut_mark(self._cap) if self.is_cut else text

    async def _deliver(self, data: bytes, earlier: asyncio.Task[None] | None) -> None:
        try:
            if earlier:
                await earlier
            if self._sink:
                await self._sink(data)
        except Exception as error:
            self._on_error(error)
        finally:
            if self.delivery is asyncio.current_task():
                self.delivery = None


class Request:
    """One message to a process in a slot. It is over at the answer, or at the process's end."""

    def __init__(self) -> None:
        self.is_over = False
        self._waiter: asyncio.Future[None] | None = None

    def finish(self) -> None:
        self.is_over = True
        self.wake()

    def wake(self) -> None:
        """End the current `wait` early."""
        if self._waiter and not self._waiter.done():
            self._waiter.set_result(None)

    async def wait(self, seconds: float) -> bool:
        """Wait for up to `seconds`, and return whether it is over. Only one task may wait."""
        if not self.is_over:
            self._waiter = asyncio.get_running_loop().create_future()
            countdown = Countdown(seconds, self.wake)
            try:
                await self._waiter
            finally:
                countdown.cancel()
        return self.is_over


class ActiveCall:
    """What the executor gives a transport, which may try the call on several processes."""

    def __init__(
        self,
        call: Call,
        claim_env: Mapping[str, str],
        max_output: int,
        explain_wait: ExplainWait | None = None,
    ) -> None:
        self.call = call
        self.claim_env = claim_env
        self.seconds_left = math.inf if call.timeout is None else call.timeout
        self.timed_out = False
        self.why_slow = ""  # if it timed out
        self._explain_wait = explain_wait
        self.stores_stdin = False  # whether the slot is to make a file of it first
        self.output: Sequence[Capture] = ()  # stdout and stderr
        self._max_output = max_output
        self._awaited: Request | None = None
        self._sink_error: Exception | None = None

    def start_capture(self) -> Sequence[Capture]:
        """Return new captures for stdout and stderr, dropping those of an earlier try."""
        self.mute()
        cap, call, on_error = self._max_output, self.call, self._on_sink_error
        self.output = Capture(cap, call.on_stdout, on_error), Capture(cap, call.on_stderr, on_error)
        return self.output

    async def wait(self, request: Request, steps: StopSteps, kill: Callable[[], None]) -> None:
        """Wait for the request, and stop it at the deadline, a sink's error or a cancellation.

        `kill` gives up the process if the `steps` fail or are themselves cancelled.
        """
        self._awaited = request
        explain = self._explain_wait if self.seconds_left < math.inf else None
        try:
            # Only a call that outlasts a quarter of its time is watched.
            is_over = await request.wait(self.seconds_left / (4 if explain else 1))
            if explain and not is_over and not self._sink_error:
                is_over = await self._wait_watching(request, explain)
        except asyncio.CancelledError:
            self.mute()
            with contextlib.suppress(SlotLostError):
                await self._stop(request, steps, kill)
            raise
        finally:
            self._awaited = None
        if not is_over:
            self.timed_out = True
            await self._stop(request, steps, kill)
        if self._sink_error:
            raise self._sink_error

    async def flush(self) -> None:
        """Wait until the sinks have had all the output, and raise any error of theirs."""
        for capture in self.output:
            if capture.delivery:
                await capture.wait_delivered()
        if self._sink_error:
            raise self._sink_error

    def mute(self) -> None:
        for capture in self.output:
            capture.mute()

    async def _wait_watching(self, request: Request, explain: ExplainWait) -> bool:
        seconds = self.seconds_left
        watching = asyncio.create_task(explain(seconds / 2))
        try:
            return await request.wait(seconds * 3 / 4)
        finally:
            if not watching.cancel():
                self.why_slow = watching.result()

    async def _stop(self, request: Request, steps: StopSteps, kill: Callable[[], None]) -> None:
        try:
            for step, seconds in steps:
                if request.is_over:
                    return
                if sending := step():
                    await sending
                await request.wait(seconds)
            # The answer may be queued behind output that a slow sink has yet to take.
            while any(each.delivery for each in self.output) and not await request.wait(seconds):
                pass
        finally:
            if not request.is_over:
                kill()

    def _on_sink_error(self, error: Exception) -> None:
        self._sink_error = self._sink_error or error
        self.mute()
        if self._awaited:
            self._awaited.wake()
