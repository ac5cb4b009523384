"""The host's end of one process in a slot, which parts its output from its records."""

import asyncio
import os
from collections.abc import Callable, Iterator, Sequence

from ..active_call import IDLE_PAUSE, Capture, Request
from . import RawStream

# A shell's verdict on itself, which follows the end of each request.
FREE = b"free"
SHARED = b"shared"  # Some process could still print to its output.
SPOILT = b"spoilt"

_MAX_RECORD = 4096
_MAX_RECORDS = 10240  # in one request, which has room for the largest value, error and displays


class StreamRequest(Request):
    """It is over once the record `end NONCE` has come on both stdout and stderr."""

    def __init__(self, output: Sequence[Capture]) -> None:
        super().__init__()
        self.nonce = os.urandom(8).hex().encode()
        self.output = output
        self.records: list[list[bytes]] = []
        self.heard = False  # whether the process has sent anything since
        self.end: list[bytes] | None = None  # the words of its last record, if that came
        self.open_sides = {0, 1}
        self.verdict: asyncio.Future[bytes] = asyncio.get_running_loop().create_future()

    @property
    def status(self) -> bytes:
        return self.end[0] if self.end else b""

    def finish(self) -> None:
        for capture in self.output:
            capture.mute()
        super().finish()


def captures(cap: int) -> list[Capture]:
    """Make a stdout and a stderr that have no sinks."""
    return [Capture(cap), Capture(cap)]


class ProcessStream:
    """Carries one request at a time. Its process says `hello` first, with its pid."""

    def __init__(self, stream: RawStream, sealed: bool, cap: int) -> None:
        """`cap` bytes are kept of what comes between requests, for the next."""
        self.marker = "\x1e" + os.urandom(12).hex()
        self.sealed = sealed
        self.closed = False
        self.hello: list[bytes] = []
        self.request: StreamRequest | None = None
        self.last: StreamRequest | None = None  # whether or not it is over
        self.on_record: Callable[[int, list[bytes]], None] = lambda side, words: None
        self.on_close: Callable[[], None] = lambda: None
        self._stream = stream
        self._cap = cap
        self._between = captures(cap)
        self._rests = [b"", b""]
        self._reader = asyncio.create_task(self._read())

    @property
    def pid(self) -> int:
        return int(self.hello[0])

    def begin(self, output: Sequence[Capture]) -> StreamRequest:
        assert not self.request
        for capture, earlier in zip(output, self._between, strict=True):
            capture.inherit(earlier)
        self._between = captures(self._cap)
        request = self.request = self.last = StreamRequest(output)
        if self.closed:
            self._finish()
            self._judge(SPOILT)
        return request

    def write(self, data: bytes) -> None:
        if not self.closed:
            self._stream.write(data)

    def end_side(self, side: int) -> None:
        """End the request's part of stdout (0) or stderr (1)."""
        if request := self.request:
            request.open_sides.discard(side)
            if not request.open_sides:
                self._finish()

    def close(self) -> None:
        if not self.closed:
            self.closed = True
            self._stream.close()
            self._reader.cancel()
            self._finish()
            self._judge(SPOILT)
            self.on_close()

    def _judge(self, verdict: bytes) -> None:
        if self.last and not self.last.verdict.done():
            self.last.verdict.set_result(verdict)

    def _finish(self) -> None:
        if request := self.request:
            self.request = None
            request.finish()

    async def _read(self) -> None:
        try:
            while (got := await self._stream.read())[1]:
                side, data = got
                if self.request:
                    self.request.heard = True
                for piece, is_record in self._split(side, data):
                    await (self._record if is_record else self._output)(side, piece)
        finally:
            self.close()

    def _split(self, side: int, data: bytes) -> Iterator[tuple[bytes, bool]]:
        marker = self.marker.encode()
        *whole, last = (self._rests[side] + data).split(marker)
        self._rests[side] = b""
        for index, part in enumerate([*whole, last]):
            is_last = index == len(whole)
            if index:
                record, newline, rest = part.partition(b"\n")
                if newline and len(record) < _MAX_RECORD:
                    yield record, True
                    part = rest
                elif is_last and len(part) < _MAX_RECORD:
                    self._rests[side] = marker + part
                    return
            # The end of the data may be the start of a marker.
            start = part.rfind(marker[:1], -len(marker)) if is_last else -1
            if start >= 0 and marker.startswith(part[start:]):
                part, self._rests[side] = part[:start], part[start:]
            if part:
                yield part, False

    async def _output(self, side: int, data: bytes) -> None:
        if (request := self.request) and side in request.open_sides:
            request.output[side].add(data)
            await request.output[side].wait_delivered()
        else:
            self._between[side].add(data)
            if not self.request:  # A background process must not keep the host busy.
                await asyncio.sleep(IDLE_PAUSE)

    async def _record(self, side: int, record: bytes) -> None:
        words, request = record.split() or [b""], self.request
        if request:
            await request.output[side].wait_delivered()
        if request and not self.hello and words[0] == b"hello" and b"".join(words[1:2]).isdigit():
            self.hello, request.end = words[1:], []
            self._judge(FREE)
            self._finish()
        elif words[0] == b"verdict":
            self._judge(b"".join(words[1:]))
        elif request and words[:2] == [b"end", request.nonce]:
            request.end = request.end if side else words[2:]
            self.end_side(side)
        else:
            if request and len(request.records) < _MAX_RECORDS:
                request.records.append(words)
            self.on_record(side, words)


async def greet(process: ProcessStream, script: bytes, timeout: float) -> str | None:
    """Give a new process its script. If it says no `hello`, return what it printed."""
    request = process.begin(captures(16 << 10))
    process.write(script)
    try:
        await request.wait(timeout)
    finally:
        if not process.hello:
            process.close()
    printed = "".join(capture.text() for capture in request.output).strip()
    return None if process.hello else printed or "it printed nothing"
