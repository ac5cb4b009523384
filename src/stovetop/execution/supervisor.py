"""The host's end of a lease's supervisor, which `guest/supervisor` describes. It is not trusted."""

import asyncio
import copy
import itertools
from collections.abc import Awaitable, Callable, Mapping, Sequence
from typing import Literal, Self, TypeVar

import msgspec

from ..errors import FileError, StovetopError
from .calls import Call, Result, StreamCall

T = TypeVar("T")

_MAX_LINE = 32 << 20


class Entry(msgspec.Struct):
    path: str
    mode: int
    size: int
    owner: str
    group: str
    modified: float
    target: str | None  # of a link, resolved
    attributes: dict[str, str]


class Change(msgspec.Struct):
    name: str  # relative to the folder that is watched
    kind: Literal["create", "write", "remove", "rename", "chmod"]
    entry: Entry | None


class Output(msgspec.Struct):
    pieces: dict[Literal["stdout", "stderr", "terminal"], bytes]
    exit_code: int | None  # with the last, and negative for a signal


class _Answer(msgspec.Struct):
    id: int
    value: msgspec.Raw = msgspec.Raw(b"null")
    errno: int | None = None
    message: str = ""


class Supervisor:
    """Starts at once, and ends with its lease. A request that fails raises FileError."""

    def __init__(self, run: Callable[[Call], Awaitable[Result]]) -> None:
        self.lost: StovetopError | None = None  # If so, its commands and watches are too.
        self._requests: asyncio.Queue[bytes] = asyncio.Queue()
        self._waiting: dict[int, asyncio.Future[_Answer | None]] = {}
        self._ids = itertools.count(1)
        self._inbox = bytearray()
        self._started = asyncio.Event()
        self._life = asyncio.create_task(self._live(run))

    async def start(
        self,
        argv: Sequence[str],
        env: Mapping[str, str],
        cwd: str,
        stdin: bool,
        size: tuple[int, int] | None,
    ) -> int:
        """Start a command, and return its pid. With `size` (rows, columns) it gets a terminal."""
        return await self._ask(int, "start", argv=argv, env=env, cwd=cwd, stdin=stdin, size=size)

    async def output(self, pid: int) -> Output:
        return await self._ask(Output, "output", pid=pid)

    async def write(self, pid: int, data: bytes) -> None:
        await self._ask(object, "write", pid=pid, data=data)

    async def close_input(self, pid: int) -> None:
        await self._ask(object, "close_input", pid=pid)

    async def signal(self, pid: int, number: int) -> None:
        await self._ask(object, "signal", pid=pid, number=number)

    async def resize(self, pid: int, size: tuple[int, int]) -> None:
        await self._ask(object, "resize", pid=pid, size=size)

    async def describe(self, path: str) -> Entry:
        return await self._ask(Entry, "describe", path=path)

    async def listing(self, path: str, depth: int) -> list[Entry]:
        return await self._ask(list[Entry], "listing", path=path, depth=depth)

    async def make_folder(self, path: str) -> Entry:
        return await self._ask(Entry, "make_folder", path=path)

    async def move(self, source: str, destination: str) -> Entry:
        return await self._ask(Entry, "move", source=source, destination=destination)

    async def remove(self, path: str) -> None:
        await self._ask(object, "remove", path=path)

    async def set_attributes(self, path: str, prefix: str, values: Mapping[str, str]) -> None:
        await self._ask(object, "set_attributes", path=path, prefix=prefix, values=values)

    async def watch(self, path: str, recursive: bool, with_entries: bool) -> int:
        options = {"recursive": recursive, "with_entries": with_entries}
        return await self._ask(int, "watch", path=path, **options)

    async def changes(self, watch: int, wait: bool) -> list[Change]:
        return await self._ask(list[Change], "changes", number=watch, wait=wait)

    async def unwatch(self, watch: int) -> None:
        await self._ask(object, "unwatch", number=watch)

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> bytes:
        """Serve as the stream's stdin. A generator would not outlast a move to another slot."""
        return await self._requests.get()

    async def _ask(self, kind: type[T], operation: str, **arguments: object) -> T:
        await self._started.wait()  # Until then the lease may yet move to another slot.
        answer = None
        if not self.lost:
            number = next(self._ids)
            self._requests.put_nowait(msgspec.json.encode([number, operation, arguments]) + b"\n")
            self._waiting[number] = asyncio.get_running_loop().create_future()
            try:
                answer = await self._waiting[number]
            finally:
                del self._waiting[number]
        if not answer:
            assert self.lost
            raise copy.copy(self.lost)  # An exception collects the traceback of each raise.
        if answer.errno is not None:
            raise FileError(answer.errno, answer.message[:5000])
        return _decode(answer.value, kind)

    async def _live(self, run: Callable[[Call], Awaitable[Result]]) -> None:
        try:
            call = StreamCall(stdin=self, on_stdout=self._hear)
            result = await run(call)
            said = "" if self._started.is_set() else result.stderr.strip()[-1000:]
            self.lost = StovetopError(
                "the process that keeps the slot's commands and watches has ended, and the next "
                f"request starts another. {result.error or ''} {said}".rstrip()
            )
        except StovetopError as error:
            self.lost = error
        finally:
            self.lost = self.lost or StovetopError("the slot's supervisor was stopped")
            self._started.set()
            for answer in self._waiting.values():
                if not answer.done():
                    answer.set_result(None)

    async def _hear(self, data: bytes) -> None:
        self._inbox += data
        if len(self._inbox) > _MAX_LINE:
            raise StovetopError("the slot's supervisor sent too long an answer; ask for less")
        if b"\n" in data:
            *lines, self._inbox = self._inbox.split(b"\n")
            for line in lines:
                answer = _decode(line, _Answer)
                self._started.set()
                if (waiting := self._waiting.get(answer.id)) and not waiting.done():
                    waiting.set_result(answer)


def _decode(text: bytearray | msgspec.Raw, kind: type[T]) -> T:
    try:
        return msgspec.json.decode(text, type=kind)
    except (msgspec.DecodeError, UnicodeError, RecursionError):
        raise StovetopError("the slot's supervisor sent a malformed answer") from None
