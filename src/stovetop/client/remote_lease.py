"""A lease of a daemon's, in the shape that `Lease` and `AsyncLease` build on."""

import dataclasses
import errno
import os
from collections.abc import Awaitable, Callable, Sequence
from typing import Any, TypeVar

from ..backends import Place
from ..core.table import Tier
from ..engine.live_lease import ended_error
from ..errors import DaemonError, FileError, LeaseEndedError, PoolClosedError
from ..execution.calls import Call, CodeCall, CommandCall, PromptCall, Result, Sink, Source
from ..transport.endpoint import NotConnectedError, UnreachableError
from .api import Daemon, route

T = TypeVar("T")

_RESULT_FIELDS = [field.name for field in dataclasses.fields(Result)]


class RemoteLease:
    def __init__(
        self, daemon: Daemon, granted: dict[str, Any], known: Sequence[Daemon] = ()
    ) -> None:
        self.id: str = granted["id"]
        self.tier: Tier = granted["tier"]
        self.role: str | None = granted["role"]
        self.expiry: float | None = granted["expiry"]
        self.place: Place | None = None
        if path := granted.get("path"):
            name = os.path.basename(path)
            self.place = Place(name, path, granted["branch"], granted["mcpServers"])
        # Those that can serve it, in the order in which they are tried.
        self.daemons = [daemon, *(d for d in known if d is not daemon and granted.get("shared"))]
        self.ended: str | None = None  # the error's message, once it is known to have ended
        self.on_gone: Callable[[RemoteLease], None] | None = None
        self._is_gone = False  # whether there is no need to tell the daemon any more
        self._pid = os.getpid()

    async def run(self, call: Call) -> Result:
        stdin = call.stdin
        assert stdin is None or isinstance(stdin, bytes)
        fields = _fields(call) | {"timeout": call.timeout}
        self.check()
        sinks = (call.on_stdout, call.on_stderr)
        result = await self._use(lambda to: to.call(self.id, fields, stdin, sinks))
        result["displays"] = tuple(result.get("displays", ()))
        return Result(**{name: result[name] for name in _RESULT_FIELDS if name in result})

    async def read_file(self, path: str, sink: Sink) -> None:
        self.check()
        try:
            await self._use(lambda to: to.read_file(self.id, path, sink))
        except UnreachableError:
            # To cut the connection is the daemon's only way to fail in the middle of a file.
            await self._use(lambda to: to.ask("GET", route(self.id)))
            raise FileError(errno.EIO, "The file could not be read to its end", path) from None

    async def write_file(self, path: str, data: bytes, more: Source | None = None) -> None:
        self.check()
        await self._use(lambda to: to.write_file(self.id, path, data, more))

    async def release(self, force: bool = False, warm: bool = False) -> list[str]:
        """Release the lease. If the daemon cannot be told, a sandbox expires all the same."""
        saved: list[str] = []
        if not self._is_gone and os.getpid() == self._pid:
            earlier, self.ended = self.ended, self.ended or str(ended_error(self.id))
            try:
                force = force and bool(self.place)
                saved = await self._through_any(lambda to: to.release(self.id, force, warm))
            except (DaemonError, PoolClosedError, LeaseEndedError) as error:
                if self.place and not isinstance(error, LeaseEndedError):
                    self.ended = earlier
                    raise
            self._gone()
        return saved

    def check(self) -> None:
        if os.getpid() != self._pid:
            raise PoolClosedError("this lease belongs to the process that this one was forked from")
        if self.ended:
            raise LeaseEndedError(self.ended)

    async def _use(self, request: Callable[[Daemon], Awaitable[T]]) -> T:
        try:
            return await self._through_any(request)
        except LeaseEndedError as error:
            self.ended = self.ended or str(error)
            if not self.place:  # A worktree may be held, and yet to be released.
                self._gone()
            raise

    async def _through_any(self, request: Callable[[Daemon], Awaitable[T]]) -> T:
        """Try each daemon in turn, but never repeat a request that may have arrived."""
        *earlier, last = self.daemons
        for daemon in earlier:
            try:
                return await request(daemon)
            except UnreachableError as error:
                self.daemons = sorted(self.daemons, key=lambda each: each is daemon)
                if not isinstance(error, NotConnectedError):
                    raise
        return await request(last)

    def _gone(self) -> None:
        self._is_gone = True
        if self.on_gone:
            self.on_gone(self)


def _fields(call: Call) -> dict[str, Any]:
    if isinstance(call, PromptCall):
        return {"prompt": call.text}
    if isinstance(call, CommandCall):
        return {"command": call.argv, "env": call.env, "cwd": call.cwd}
    assert isinstance(call, CodeCall)
    # What is None is not sent, since an earlier daemon refuses the keys that it does not know.
    optional = {"argv": call.argv, "context": call.context, "rich": call.rich}
    return {"code": call.code} | {key: value or None for key, value in optional.items()}
