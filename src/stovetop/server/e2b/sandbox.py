"""One of E2B's sandboxes: a lease with a deadline, which can be paused."""

import asyncio
import contextlib
import math
import posixpath
import secrets
import time
from collections.abc import AsyncIterator, Coroutine
from datetime import UTC, datetime, timedelta
from typing import Any, NamedTuple, TypeVar

from aiohttp import web

from ...config.isolated import Limited
from ...config.server import ServerSettings
from ...config.units import byte_count
from ...engine import arguments
from ...errors import ConfigError, StovetopError
from ...execution.supervisor import Supervisor
from .. import bodies
from ..served_lease import ServedLease
from . import connect
from .command import Command
from .failures import AbsentError, UnsupportedError

T = TypeVar("T")

USER = "user"
DEFAULT_TIMEOUT = 300
_GRACE = 60.0  # between a sandbox's deadline and that of a lease which outlives this process


class Terms(NamedTuple):
    """What it was created with."""

    name: str  # of its template
    template: Limited
    home: str
    metadata: dict[str, str]
    auto_pause: bool
    auto_resume: bool


class Context:
    def __init__(self, name: str, cwd: str) -> None:
        self.id = secrets.token_hex(16)
        self.name = name  # the lease's for it
        self.cwd = cwd
        self.count = 0
        self.calls: set[asyncio.Task[Any]] = set()


class Sandbox:
    def __init__(self, lease: ServedLease, terms: Terms, number: int) -> None:
        # Not the lease's id, which is in the audit log: the SDKs send no token for contexts.
        self.id = secrets.token_hex(16)
        self.access_token = secrets.token_hex(24)
        self.number = number  # in order of creation
        self.lease = lease
        self.terms = terms
        self.started_at = self.end_at = now()
        self.timeout = 0.0  # as last given
        self.retention: int | None = None  # how long it may stay paused
        self.default_context = context = Context("", terms.home)
        self.contexts = {context.id: context}
        self.names_in_use: set[str] = set()  # by contexts, with those that are being removed
        self.commands: dict[int, Command] = {}
        self.watchers: dict[str, tuple[Supervisor, int]] = {}
        self._timer: asyncio.TimerHandle | None = None
        self._changing = asyncio.Lock()
        self._not_paused = asyncio.Event()
        self._not_paused.set()
        self._paused_at = self._paused_for = 0.0  # the latter in all, until the last resume
        self._tasks: set[asyncio.Task[Any]] = set()

    @property
    def is_paused(self) -> bool:
        return not self._not_paused.is_set()

    @property
    def supervisor(self) -> Supervisor:
        return self.lease.live.executor.supervisor()

    def locate(self, path: str) -> str:
        path = arguments.path(path)
        if path == "~" or path.startswith("~/"):
            path = f".{path[1:]}"
        return posixpath.normpath(posixpath.join(self.terms.home, path))

    def set_timeout(self, seconds: float) -> None:
        self.timeout = seconds
        self.end_at = now() + timedelta(seconds=seconds)
        self._set_timer(seconds)
        if self.lease.live.durable:
            self.lease.set_expiry(seconds + _GRACE)

    def set_retention(self, seconds: int | None) -> None:
        self.retention = seconds
        if self.is_paused:
            left = seconds and (self.end_at - now()).total_seconds() + seconds
            self._set_timer(math.inf if left is None else left)

    async def pause(self) -> bool:
        """Pause the sandbox. Return False if it was paused already."""
        return await self.see_through(self._pause())

    async def resume(self, timeout: float) -> bool:
        """Resume the sandbox. If it was running, only extend its deadline and return False."""
        return await self.see_through(self._resume(timeout))

    async def wake(self) -> None:
        """Resume the sandbox for a request to it, or raise if it does not resume by itself."""
        if self.is_paused:
            if not self.terms.auto_resume:
                raise AbsentError("It is paused; connect to it to resume it")
            await self.resume(max(self.timeout, DEFAULT_TIMEOUT))

    async def run_for(self, seconds: float) -> None:
        """Wait until it has run for that long, not counting pauses."""
        until = time.monotonic() - self._paused_for + seconds
        while (left := until + self._paused_for - time.monotonic()) > 0:
            await asyncio.sleep(left)
            await self._not_paused.wait()

    async def interrupt(self, call: asyncio.Task[Any]) -> None:
        """Cancel a call once the sandbox runs. Paused code would be killed with its variables."""
        await self._not_paused.wait()
        call.cancel()

    def spawn(self, work: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
        """Start work that goes on whether or not its client stays. It ends with the lease."""

        def forget(task: asyncio.Task[T]) -> None:
            self._tasks.discard(task)
            if not task.cancelled():
                with contextlib.suppress(StovetopError, ConnectionError):
                    task.result()

        self._tasks.add(task := asyncio.create_task(work))
        task.add_done_callback(forget)
        return task

    async def see_through(self, work: Coroutine[Any, Any, T]) -> T:
        """Start work as `spawn` does, and wait for it."""
        return await asyncio.shield(self.spawn(work))

    def ended(self) -> None:
        self._set_timer(math.inf)
        self._not_paused.set()

    async def _pause(self) -> bool:
        async with self._changing:
            if self.is_paused:
                return False
            self._not_paused.clear()
            try:
                await self.lease.live.freeze()
            except StovetopError:
                self._not_paused.set()
                raise
            self.end_at, self._paused_at = now(), time.monotonic()
            self.set_retention(self.retention)
            return True

    async def _resume(self, timeout: float) -> bool:
        async with self._changing:
            if was_paused := self.is_paused:
                await self.lease.live.thaw()
                self._paused_for += time.monotonic() - self._paused_at
                self._not_paused.set()
            if was_paused or now() + timedelta(seconds=timeout) > self.end_at:
                self.set_timeout(timeout)
            return was_paused

    def _set_timer(self, seconds: float) -> None:
        if self._timer:
            self._timer.cancel()
        if seconds < math.inf and not self.lease.live.ended:
            loop = asyncio.get_running_loop()
            self._timer = loop.call_later(seconds, lambda: self.spawn(self._time_out()))

    async def _time_out(self) -> None:
        reason = "its time-out passed"
        if self._changing.locked():  # A pause or a resume is about to set the timer anew.
            self._set_timer(0.05)
            return
        if self.is_paused:
            reason = "it was paused for longer than its retention"
        elif self.terms.auto_pause:
            try:
                await self._pause()
                return
            except StovetopError as error:
                reason += f", and it could not be paused: {error}"
        self.lease.live.abandon(reason)


class Inside(NamedTuple):
    """One request to a sandbox itself, from a caller who has shown that they may."""

    sandbox: Sandbox
    request: web.Request
    settings: ServerSettings

    async def body(self, kind: type[T]) -> T:
        if self.request.content_type == connect.STREAM:
            async for message in self.messages(kind):
                return message
            raise ConfigError("the request has no message")
        text, _ = await bodies.read(self.request, byte_count(self.settings.max_body), "max_body")
        return connect.decode(text, kind)

    def messages(self, kind: type[T]) -> AsyncIterator[T]:
        return connect.messages(self.request.content, kind, byte_count(self.settings.max_body))


def check_user(name: str | None) -> None:
    if name and name != USER:
        raise UnsupportedError(
            f"the user {name[:50]!r}", "a sandbox has one user and no root, so leave `user` out"
        )


def now() -> datetime:
    """Return the time to the millisecond, which is all that JavaScript can send back."""
    moment = datetime.now(UTC)
    return moment.replace(microsecond=moment.microsecond // 1000 * 1000)
