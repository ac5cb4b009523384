"""The host's end of one guest. Nothing that a guest sends is trusted."""

import asyncio
import os
import signal
import socket
import time
from collections.abc import Callable, Mapping, Sequence

from ..config.units import show_seconds
from ..guest import frames
from . import pipes
from .calls import TIMED_OUT, Call, Result
from .wire import Frame, Wire

GRACE = 0.5  # how long interrupted code has to stop before its guest is killed
_MAX_TEXT = 8 << 20  # of a value or an error, whatever `max_output` is


class GuestGoneError(Exception):
    """The guest had ended before it read the request, so another can safely be asked."""


class Channel:
    """Carries one request at a time. A guest speaks first, to say that it is ready."""

    def __init__(
        self,
        sock: socket.socket,
        send_signal: Callable[[int], None],
        on_close: Callable[[], None],
        max_output: int,
    ) -> None:
        self.ended = False
        self.status: int | None = None  # its wait status, if it ended and that is known
        self.outlets: list[pipes.Outlet] = []  # every pipe that may still be open
        self._send_signal = send_signal
        self._on_close = on_close
        self._max_output = max_output
        self._max_text = min(max_output, _MAX_TEXT)
        self._own_outlets: list[pipes.Outlet] = []  # the interpreter's, kept between calls
        self._loop = asyncio.get_running_loop()
        self._reply: asyncio.Future[Frame | None] | None = self._loop.create_future()
        self._greeting = self._reply
        max_frame = max(frames.CHUNK, 2 * self._max_text) + 4096
        self._wire = Wire(sock, self._on_frame, self._on_hangup, max_frame=max_frame)

    @property
    def usable(self) -> bool:
        return not self._wire.closed

    @property
    def spent(self) -> bool:
        """Whether there is nothing left to close."""
        return self.ended and all(outlet.closed for outlet in self.outlets)

    def kill(self) -> None:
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
        return _describe_exit(os.waitstatus_to_exitcode(self.status))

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
        outlets, fds = self._outlets_for(call)
        feeder = None
        stop = _Stop(self, call)
        try:
            if call.stdin is not None:
                stdin, feeder = pipes.feed(call.stdin)
                fds.append(stdin)
            replied = self._send(frame, fds)
            # The guest is at work by now, so this bookkeeping costs the holder nothing.
            for outlet, sink in zip(outlets, (call.on_stdout, call.on_stderr), strict=True):
                outlet.begin(sink, stop.fail)
            stop.after(call.timeout)
            reply = await self._settled(replied, stop)
            stop.disarm()
            if reply is None and self._wire.unread and not stop.begun:
                raise GuestGoneError
            duration = time.perf_counter() - started
            (stdout, out_cut), (stderr, err_cut) = [await outlet.take() for outlet in outlets]
            if stop.error:
                raise stop.error
        finally:
            stop.disarm()
            if feeder:
                feeder.cancel()
            for outlet in outlets:
                outlet.abandon()
                if call.code is None or self.ended:
                    outlet.discard()

        exit_code, error, value, text_cut = self._outcome(call, reply)
        if stop.begun:
            assert call.timeout is not None
            exit_code, value = TIMED_OUT, None
            detail = "" if call.code is None else error
            error = f"Timed out after {show_seconds(call.timeout)}.\n{detail}"
        return Result(
            ok=exit_code == 0 and reply is not None,
            exit_code=exit_code,
            stdout=stdout,
            stderr=stderr,
            value=value,
            error=error.rstrip("\n") or None,
            timed_out=stop.begun,
            truncated=out_cut or err_cut or text_cut,
            duration=duration,
        )

    def interrupt(self, call: Call) -> None:
        if call.code is None:
            self._wire.send(frames.pack(frames.STOP))
        else:
            self._send_signal(signal.SIGINT)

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
        argv = frames.join_words(call.argv)
        variables = frames.join_words([word for pair in env.items() for word in pair])
        if call.code is None:
            return frames.pack(frames.EXEC, argv, variables, frames.encode(call.cwd))
        source = call.code.encode("utf-8", "surrogatepass")
        return frames.pack(frames.CODE, source, argv, variables, b"%d" % self._max_text)

    def _outlets_for(self, call: Call) -> tuple[list[pipes.Outlet], list[int]]:
        """The call's stdout and stderr, and those of their ends that the guest has yet to get.

        They are made on demand, because the kernel shrinks every new pipe of a user who has more
        than about a thousand, as idle slots would.
        """
        if call.code is not None and self._own_outlets:
            return self._own_outlets, []
        outlets = [pipes.Outlet(self._max_output), pipes.Outlet(self._max_output)]
        self.outlets = [outlet for outlet in self.outlets if not outlet.closed] + outlets
        if call.code is not None:
            self._own_outlets = outlets
        return outlets, [outlet.writer for outlet in outlets]

    def _outcome(self, call: Call, reply: Frame | None) -> tuple[int, str, str | None, bool]:
        """The exit code, the error, the value, and whether either text was cut."""
        if reply is None:
            code = 1 if self.status is None else os.waitstatus_to_exitcode(self.status)
            if call.code is None:
                error = f"The process that was running the command {self.how_it_ended()}."
                return _as_shell(code) or 1, error, None, False
            error = f"The interpreter {self.how_it_ended()}. Its variables are lost; files remain."
            return _as_shell(code), error, None, False
        fields = [*reply.fields, b"", b""][: max(2, len(reply.fields))]
        code = number(fields[0]) if reply.kind == frames.DONE else 1
        texts = [
            field[: self._max_text].decode("utf-8", "replace") + pipes.cut_mark(self._max_text)
            if len(field) > self._max_text and call.code is not None
            else field.decode("utf-8", "replace")
            for field in fields[1:3]
        ]
        cut = call.code is not None and any(len(field) > self._max_text for field in fields[1:3])
        if call.code is None and (code < 0 or (code and not texts[0])):
            texts[0] = f"The command {_describe_exit(code)}.\n{texts[0]}"
        return _as_shell(code), texts[0], texts[1] if len(texts) > 1 else None, cut

    def _send(self, frame: bytes, fds: Sequence[int] = ()) -> asyncio.Future[Frame | None]:
        reply = self._reply = self._loop.create_future()
        self._wire.send(frame, fds)
        if self.ended:
            self._resolve(None)
        return reply

    def _on_frame(self, frame: Frame) -> None:
        if self._reply is None or frame.kind not in (frames.DONE, frames.FAILED):
            raise ValueError("an unexpected frame")
        self._resolve(frame)

    def _on_hangup(self) -> None:
        if not self.ended:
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

    def after(self, timeout: float | None) -> None:
        if timeout is not None and timeout < float("inf"):
            self._timer = asyncio.get_running_loop().call_later(timeout, self.now)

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


def number(field: bytes) -> int:
    """A small number from a guest, which may have sent anything."""
    return int(field) if len(field) <= 4 and field.removeprefix(b"-").isdigit() else 1


def _as_shell(code: int) -> int:
    return (128 - code if code < 0 else code) & 0xFF


def _describe_exit(code: int) -> str:
    if code >= 0:
        return f"exited with code {code}"
    try:
        return f"was killed by {signal.Signals(-code).name} ({signal.strsignal(-code)})"
    except ValueError:
        return f"was killed by signal {-code}"
