"""The host's end of one process in a slot: its output, parted from its records. None is trusted."""

import asyncio
import contextlib
import os
from collections.abc import Callable, Iterator, Sequence

from ..calls import Sink
from ..pipes import IDLE_PAUSE, cut_mark
from . import RawStream

# A shell's verdict on itself, which follows the end of each request.
FREE = b"free"
SHARED = b"shared"  # Some process could still print to its output.
SPOILT = b"spoilt"

_MAX_RECORD = 4096
_MAX_RECORDS = 10240  # in one request, which has room for the largest value, error and displays


class Capture:
    """What one stream has carried for one request, up to `cap` bytes."""

    def __init__(self, cap: int) -> None:
        self.kept = bytearray()
        self.cap = cap
        self._cut = False

    def add(self, data: bytes) -> None:
        room = max(0, self.cap - len(self.kept))
        self.kept += data[:room]
        self._cut |= len(data) > room

    def text(self) -> tuple[str, bool]:
        text = self.kept.decode("utf-8", "replace")
        return (text + cut_mark(self.cap) if self._cut else text), self._cut


class Request:
    def __init__(self, captures: list[Capture], sinks: Sequence[Sink | None]) -> None:
        self.nonce = os.urandom(8).hex().encode()
        self.captures = captures
        self.records: list[list[bytes]] = []
        self.heard = False  # whether the process has sent anything since
        self.end: list[bytes] | None = None  # the words of its last record, if that came
        self.error: BaseException | None = None  # a sink's
        self.over = asyncio.Event()
        self.woken = asyncio.Event()  # once it is over, or a sink has failed
        self.open_sides = {0, 1}
        self.verdict: asyncio.Future[bytes] = asyncio.get_running_loop().create_future()
        self._sinks = list(sinks)
        self._unsent = [bytes(capture.kept) for capture in captures]
        self._delivery: asyncio.Future[None] | None = None

    @property
    def status(self) -> bytes:
        return self.end[0] if self.end else b""

    @property
    def is_delivering(self) -> bool:
        return bool(self._delivery)

    async def within(self, seconds: float) -> bool:
        """Whether it is over by then. If we ourselves were held up, the answer may be waiting."""
        for _ in range(2):
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(seconds / 2):
                    return await self.over.wait()
        return False

    def mute(self) -> None:
        """Give the sinks nothing more."""
        self._sinks = [None, None]
        if self._delivery:
            self._delivery.cancel()

    def finish(self) -> None:
        self.mute()
        self.over.set()
        self.woken.set()

    async def deliver(self, side: int, data: bytes) -> None:
        data, self._unsent[side] = self._unsent[side] + data, b""
        if not (data and (sink := self._sinks[side])):
            return
        self._delivery = delivery = asyncio.ensure_future(sink(data))
        await asyncio.wait([delivery])
        self._delivery = None
        if not delivery.cancelled() and (error := delivery.exception()):
            self.error = error
            self.mute()
            self.woken.set()


class ProcessStream:
    """Carries one request at a time. Its process says `hello` first, with its pid."""

    def __init__(self, stream: RawStream, sealed: bool, cap: int) -> None:
        """`cap` bytes are kept of what comes between requests, for the next."""
        self.marker = "\x1e" + os.urandom(12).hex()
        self.sealed = sealed
        self.closed = False
        self.hello: list[bytes] = []
        self.request: Request | None = None
        self.last: Request | None = None  # whether or not it is over
        self.on_record: Callable[[int, list[bytes]], None] = lambda side, words: None
        self.on_close: Callable[[], None] = lambda: None
        self._stream = stream
        self._cap = cap
        self._between = [Capture(cap), Capture(cap)]
        self._rests = [b"", b""]
        self._reader = asyncio.create_task(self._read())

    @property
    def pid(self) -> int:
        return int(self.hello[0])

    def begin(self, cap: int, sinks: Sequence[Sink | None] = (None, None)) -> Request:
        assert not self.request
        captures, self._between = self._between, [Capture(self._cap), Capture(self._cap)]
        for capture in captures:
            capture.cap = cap
        request = self.request = self.last = Request(captures, sinks)
        if self.closed:
            self._finish()
            self._judge(SPOILT)
        return request

    def write(self, data: bytes) -> None:
        if not self.closed:
            self._stream.write(data)

    def end_side(self, side: int) -> None:
        """What that stream carries from now on is not the request's."""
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
                for piece, is_record in self._part(side, data):
                    await (self._record if is_record else self._output)(side, piece)
        finally:
            self.close()

    def _part(self, side: int, data: bytes) -> Iterator[tuple[bytes, bool]]:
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
            request.captures[side].add(data)
            await request.deliver(side, data)
        else:
            self._between[side].add(data)
            if not self.request:  # A background process must not keep the host busy.
                await asyncio.sleep(IDLE_PAUSE)

    async def _record(self, side: int, record: bytes) -> None:
        words, request = record.split() or [b""], self.request
        if request:
            await request.deliver(side, b"")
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


async def greet(process: ProcessStream, script: bytes, patience: float) -> str | None:
    """Give a new process its script. Returns what it printed, if it then said no `hello`."""
    request = process.begin(16 << 10)
    process.write(script)
    try:
        await request.within(patience)
    finally:
        if not process.hello:
            process.close()
    printed = "".join(capture.text()[0] for capture in request.captures).strip()
    return None if process.hello else printed or "it printed nothing"
