"""The host's end of one guest. Nothing that a guest sends is trusted."""

import asyncio
import contextlib
import math
import os
import signal
import socket
import time
from collections.abc import Callable, Mapping, Sequence

from ..guest import frames
from . import outcome, pipes
from .calls import Call, Result
from .wire import Frame, Wire

GRACE = 0.5  # how long interrupted code has to stop before its guest is killed


class GuestGoneError(Exception):
    """The guest had ended before it read the request, so another can safely be asked."""


class Channel:
    """Carries one request at a time. A guest speaks first, to say that it is ready."""

    def __init__(
        self,
        sock: socket.socket,
        streams: list[pipes.Outlet],
        send_signal: Callable[[int], asyncio.Future[None]],
        on_close: Callable[[], None],
        max_output: int,
    ) -> None:
        """`streams` are the guest's own stdout and stderr, to which code prints."""
        self.ended = False
        self.status: int | None = None  # its wait status, if it ended and that is known
        self.outlets = streams  # every pipe that may still be open
        self._send_signal = send_signal
        self._on_close = on_close
        self._max_output = max_output
        self._max_text = min(max_output, outcome.MAX_TEXT)
        self._streams = streams
        self._in_call = False
        self._interrupt: asyncio.Future[None] | None = None
        self._loop = asyncio.get_running_loop()
        self._reply: asyncio.Future[Frame | None] | None = self._loop.create_future()
        self._greeting = self._reply
        max_frame = frames.MAX_DISPLAYS + 2 * self._max_text + 4096
        self._wire = Wire(sock, self._on_frame, self._on_hangup, max_frame=max_frame)

    @property
    def usable(self) -> bool:
        return not self._wire.closed

    @property
    def spent(self) -> bool:
        """Whether there is nothing left to close."""
        return self.ended and all(outlet.closed for outlet in self.outlets)

    def kill(self) -> None:
        self._in_call = False
        if self._wire.closed:
            self._on_hangup()
        self._wire.close()

    def exited(self, status: int | None) -> None:
        """Told by whoever started the guest. With None, the whole slot is gone."""
        self.ended, self.status = True, status
        self._wire.finish()
        self._resolve(None)

    def how_it_ended(self) -> str:
        if self._wire.violation:
            return f"was killed for sending {self._wire.violation}"
        if self.status is None:
            return "ended"
        return outcome.describe_exit(os.waitstatus_to_exitcode(self.status))

    async def greeting(self, timeout: float) -> Frame | None:
        """The guest's first frame; None if it ended, or was killed for taking too long."""
        return await self._within(timeout, self._greeting)

    async def ask(self, frame: bytes, timeout: float) -> Frame | None:
        """Likewise, the reply to a request that runs none of the holder's code."""
        reply = await self._within(timeout, self._send(frame))
        if reply is None and self._wire.unread:
            raise GuestGoneError
        return reply

    async def run(self, call: Call, env: Mapping[str, str]) -> Result:
        started = time.perf_counter()
        frame = self._request(call, env)
        if self._interrupt:  # It travels by another way, and must not land in this call.
            await asyncio.shield(self._interrupt)
            self._interrupt = None
        (out, err), fds, feeder = self._pipes_for(call)
        self._in_call = True
        replied = self._send(frame, fds)
        # The guest is at work by now, so this bookkeeping costs the holder nothing.
        stop = _Stop(self, call)
        out.begin(call.on_stdout, stop.fail)
        err.begin(call.on_stderr, stop.fail)
        try:
            reply = await self._settled(replied, stop)
            stop.disarm()
            if reply is None and self._wire.unread and not stop.begun:
                raise GuestGoneError
            duration = time.perf_counter() - started
            output = [await out.take(), await err.take()]
            if stop.error:
                raise stop.error
        except BaseException:
            stop.disarm()
            out.drop()
            err.drop()
            raise
        finally:
            self._in_call = False
            if feeder:
                feeder.cancel()
            if call.code is None or self.ended:
                out.discard()
                err.discard()

        if reply:
            told = outcome.of_reply(call, reply, self._max_text)
        else:
            told = outcome.of_death(call, self.how_it_ended(), self.status)
        if stop.begun:
            told = outcome.of_timeout(call, told)
        return outcome.as_result(
            told, output, answered=reply is not None, timed_out=stop.begun, duration=duration
        )

    async def signal(self, number: int) -> None:
        await self._send_signal(number)

    def interrupt(self, call: Call) -> None:
        if call.code is None:
            self._wire.send(frames.pack(frames.STOP))
        else:
            self._interrupt = self._send_signal(signal.SIGINT)

    async def _within(self, timeout: float, replied: asyncio.Future[Frame | None]) -> Frame | None:
        timer = self._loop.call_later(timeout, self.kill)
        try:
            return await replied
        except asyncio.CancelledError:
            self.kill()
            raise
        finally:
            timer.cancel()

    async def _settled(self, replied: asyncio.Future[Frame | None], stop: "_Stop") -> Frame | None:
        """The reply. A caller who gives up leaves the guest idle or dead, never in mid-call."""
        try:
            return await replied
        except asyncio.CancelledError:
            if self._reply is replied and not self.ended:
                self._reply = self._loop.create_future()
                stop.now()
                try:
                    await self._reply
                except asyncio.CancelledError:
                    self.kill()
            raise

    def _request(self, call: Call, env: Mapping[str, str]) -> bytes:
        if call.code is not None:
            return frames.pack(frames.CODE, *call.code_fields(env, self._max_text))
        argv, variables = frames.join_words(call.argv), frames.join_env(env)
        kind = frames.SUPERVISE if call.supervises else frames.EXEC
        return frames.pack(kind, argv, variables, frames.encode(call.cwd))

    def _pipes_for(
        self, call: Call
    ) -> tuple[list[pipes.Outlet], list[int], asyncio.Task[None] | None]:
        """The call's stdout and stderr, the descriptors to send, and the task that feeds stdin."""
        if call.code is not None and call.stdin is None:
            return self._streams, [], None
        outlets, fds, feeder = self._streams, [], None
        with contextlib.ExitStack() as undo:
            if call.code is None:
                # A command has its own, which what an earlier one left running cannot write to.
                outlets = pipes.outlets(self._max_output, undo)
                self.outlets = [old for old in self.outlets if not old.closed] + outlets
                fds = [outlet.writer for outlet in outlets]
            if call.stdin is not None:
                stdin, feeder = pipes.feed(call.stdin)
                fds.append(stdin)
            undo.pop_all()
        return outlets, fds, feeder

    def _send(self, frame: bytes, fds: Sequence[int] = ()) -> asyncio.Future[Frame | None]:
        reply = self._reply = self._loop.create_future()
        self._wire.send(frame, fds)
        if self.ended:
            self._resolve(None)
        elif self._wire.closed:
            self.kill()
        return reply

    def _on_frame(self, frame: Frame) -> None:
        if self._reply is None or frame.kind not in (frames.DONE, frames.FAILED):
            raise ValueError("an unexpected frame")
        self._resolve(frame)

    def _on_hangup(self) -> None:
        # Code that execs a program hangs up too. That program has until the call's time-out.
        if not self.ended and (self._wire.violation or not self._in_call):
            self._send_signal(signal.SIGKILL)
        self._on_close()

    def _resolve(self, frame: Frame | None) -> None:
        reply, self._reply = self._reply, None
        if reply and not reply.done():
            reply.set_result(frame)


class _Stop:
    """Ends a call early: first by asking, and after GRACE by killing its guest."""

    def __init__(self, channel: Channel, call: Call) -> None:
        self.begun = False
        self.error: BaseException | None = None
        self._channel = channel
        self._call = call
        self._timer: asyncio.TimerHandle | None = None
        self._armed = True
        if call.timeout is not None and call.timeout < math.inf:
            self._timer = asyncio.get_running_loop().call_later(call.timeout, self.now)

    def fail(self, error: BaseException) -> None:
        self.error = self.error or error
        self.now()

    def now(self) -> None:
        if self._armed:
            self.disarm()
            self.begun = True
            self._channel.interrupt(self._call)
            self._timer = asyncio.get_running_loop().call_later(GRACE, self._channel.kill)

    def disarm(self) -> None:
        self._armed = False
        if self._timer:
            self._timer.cancel()
