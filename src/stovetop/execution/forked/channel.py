"""The host's end of one guest.

A guest speaks first, to say that it is ready. After that the host sends one frame at a time, and
the guest answers each with DONE or FAILED. Any other frame gets it killed. A request is over at
that answer, or when the guest's parent reports its exit. A hang-up alone does not end a call, since
code may exec a program that goes on printing.

A Unix socket is reset when its peer dies with data unread. That proves that the request never ran,
so it can safely go to another guest; `GuestGoneError` says so.

Code prints to the guest's own stdout and stderr, and is stopped with SIGINT, which the parent
sends. A command gets new pipes, and is stopped with a STOP frame. If either has not ended after
GRACE, the guest is killed.
"""

import asyncio
import contextlib
import math
import signal
import socket
from collections.abc import Callable, Sequence

from ...guest import frames
from .. import outcome
from ..active_call import GRACE, ActiveCall, Request
from ..calls import Call, CodeCall, CommandCall
from ..outcome import Outcome
from . import pipes
from .pipes import OutputPipe
from .wire import Frame, Wire


class GuestGoneError(Exception):
    """The guest had ended before it read the request, so another can safely be asked."""


class _FrameRequest(Request):
    reply: Frame | None = None


class Channel:
    def __init__(
        self,
        sock: socket.socket,
        streams: list[OutputPipe],
        send_signal: Callable[[int], asyncio.Future[None]],
        on_close: Callable[[], None],
        max_output: int,
    ) -> None:
        """`streams` are the guest's own stdout and stderr."""
        self.ended = False
        self.status: int | None = None  # its wait status, if it ended and that is known
        self.send_signal = send_signal
        self._streams = streams
        self._open_pipes = streams  # with those of commands whose children may still print
        self._on_close = on_close
        self._max_output = max_output
        self._max_text = min(max_output, outcome.MAX_TEXT)
        self._has_claim_env = False
        self._in_call = False
        self._active: ActiveCall | None = None
        self._interrupt: asyncio.Future[None] | None = None
        self._greeting = self._request = _FrameRequest()
        max_frame = frames.MAX_DISPLAYS + 2 * self._max_text + 4096
        self._wire = Wire(sock, self._on_frame, self._on_hangup, max_frame=max_frame)

    @property
    def usable(self) -> bool:
        return not self._wire.closed

    @property
    def spent(self) -> bool:
        """Whether there is nothing left to close."""
        return self.ended and not self._active and all(pipe.closed for pipe in self._open_pipes)

    def kill(self) -> None:
        self._in_call = False
        if self._wire.closed:
            self._on_hangup()
        self._wire.close()

    def exited(self, status: int | None) -> None:
        """Take in the guest's wait status. None means that the whole slot is gone."""
        self.ended, self.status = True, status
        self._wire.finish()
        self._request.finish()

    def close(self) -> None:
        """Let go of a guest whose slot has ended, even if a sink has yet to take its output."""
        self.exited(None)
        if self._active:
            self._active.mute()
        for pipe in self._open_pipes:
            pipe.close()

    def how_it_ended(self) -> str:
        if self._wire.violation:
            return f"was killed for sending {self._wire.violation}"
        return outcome.describe_status(self.status)

    async def greeting(self, timeout: float) -> Frame | None:
        """Wait for the first frame. Return None if the guest ends, or is killed for its delay."""
        return await self._reply_to(self._greeting, timeout)

    async def ask(self, frame: bytes, timeout: float) -> Frame | None:
        """Make a request that runs none of the holder's code, and wait as `greeting` does."""
        reply = await self._reply_to(self._send(frame), timeout)
        if reply is None and self._wire.unread:
            raise GuestGoneError
        return reply

    async def run(self, active: ActiveCall) -> Outcome:
        call = active.call
        is_code = isinstance(call, CodeCall)
        frame = self._encode(active)
        if self._interrupt:  # It travels through the parent, and must not land in this call.
            await asyncio.shield(self._interrupt)
            self._interrupt = None
        (out, err), fds, feeder = self._pipes_for(call)
        self._in_call = True
        request = self._send(frame, fds)
        # The guest is at work by now, so this bookkeeping costs the holder nothing.
        self._has_claim_env |= is_code
        self._active = active
        stdout, stderr = active.start_capture()
        out.begin(stdout)
        err.begin(stderr)
        interrupt = self._interrupt_code if is_code else self._stop_command
        try:
            try:
                await active.wait(request, ((interrupt, GRACE), (self.kill, math.inf)), self.kill)
            finally:
                self._in_call = False
                out.end(is_last := self.ended or not is_code)
                err.end(is_last)
                if feeder:
                    feeder.cancel()
            if not request.reply and self._wire.unread and not active.timed_out:
                raise GuestGoneError
            await active.flush()
        finally:
            self._active = None
        if reply := request.reply:
            return outcome.of_reply(call, reply.kind, reply.fields, self._max_text)
        return outcome.of_death(call, self.how_it_ended(), self.status)

    def _interrupt_code(self) -> None:
        self._interrupt = self.send_signal(signal.SIGINT)

    def _stop_command(self) -> None:
        self._wire.send(frames.pack(frames.STOP))

    async def _reply_to(self, request: _FrameRequest, timeout: float) -> Frame | None:
        try:
            await request.wait(timeout)
        finally:
            if not request.is_over:
                self.kill()
        await request.wait(math.inf)
        return request.reply

    def _encode(self, active: ActiveCall) -> bytes:
        call, env = active.call, active.claim_env
        if isinstance(call, CodeCall):
            # An interpreter gets the claim's env once, since its code may change the variables.
            env = {} if self._has_claim_env else env
            fields = call.frame_fields(env, self._max_text, active.stores_stdin)
            return frames.pack(frames.CODE, *fields)
        if isinstance(call, CommandCall):
            argv, variables = frames.join_words(call.argv), frames.join_env({**env, **call.env})
            store = [frames.STORE] if active.stores_stdin else []
            return frames.pack(frames.EXEC, argv, variables, frames.encode(call.cwd), *store)
        return frames.pack(frames.SUPERVISE, b"", frames.join_env(env), b"")

    def _pipes_for(
        self, call: Call
    ) -> tuple[list[OutputPipe], list[int], asyncio.Task[None] | None]:
        """Return the call's stdout and stderr, the descriptors to send, and stdin's feeder."""
        if isinstance(call, CodeCall) and call.stdin is None:
            return self._streams, [], None
        output, fds, feeder = self._streams, [], None
        with contextlib.ExitStack() as undo:
            if not isinstance(call, CodeCall):
                # With pipes of its own, it gets no output from what an earlier one left running.
                output = pipes.output_pipes(self._max_output, undo)
                self._open_pipes = [old for old in self._open_pipes if not old.closed] + output
                fds = [pipe.writer for pipe in output]
            if call.stdin is not None:
                stdin, feeder = pipes.feed(call.stdin)
                fds.append(stdin)
            undo.pop_all()
        return output, fds, feeder

    def _send(self, frame: bytes, fds: Sequence[int] = ()) -> _FrameRequest:
        request = self._request = _FrameRequest()
        self._wire.send(frame, fds)
        if self.ended:
            request.finish()
        elif self._wire.closed:
            self.kill()
        return request

    def _on_frame(self, frame: Frame) -> None:
        if self._request.is_over or frame.kind not in (frames.DONE, frames.FAILED):
            raise ValueError("an unexpected frame")
        self._request.reply = frame
        self._request.finish()

    def _on_hangup(self) -> None:
        # Code that execs a program hangs up too. That program has until the call's timeout.
        if not self.ended and (self._wire.violation or not self._in_call):
            self.send_signal(signal.SIGKILL)
        self._on_close()
