"""Pool and AsyncPool."""

import asyncio
import atexit
import contextlib
import os
from collections.abc import Mapping, Sequence
from typing import Self, Unpack

from .. import backends
from ..config.settings import PoolKeys, Template
from ..core.stats import Stats
from ..errors import ConfigError, PoolClosedError
from ..sizing.sizer import Sizer
from ..store.history import Archive, History
from . import arguments
from .arguments import Duration
from .bridge import Bridge
from .engine import Engine
from .lease import Claiming, Lease
from .live_lease import LiveLease
from .steering import Steering


class Pool:
    """Keeps `size` slots of `template` ready. It starts to fill at once, and is thread-safe.

    docs/configuration.md lists the settings.
    """

    def __init__(self, template: Template, **settings: Unpack[PoolKeys]) -> None:
        self._parts = _Parts(template, settings)
        self._bridge = Bridge()
        try:
            self._engine = self._bridge.call(lambda: _start(self._parts))
        except BaseException:
            self._bridge.close()
            raise
        atexit.register(self.close)

    def claim(
        self,
        *,
        branch: str | None = None,
        start: str | None = None,
        env: Mapping[str, str] | None = None,
        role: str | None = None,
        needs: Sequence[str] = (),
        timeout: Duration = None,
    ) -> Lease:
        """Take a slot. Its code and commands see `env`, and `role` as STOVETOP_ROLE.

        A worktree is on `branch`, which if it is new begins at `start`, or else at `base`.
        """
        request = arguments.request(env, role, timeout, needs, branch, start)
        live = self._bridge.call(
            lambda: LiveLease.claim(self._engine, request), undo=LiveLease.abandon
        )
        return Lease(live, self._bridge)

    def wait_ready(self, timeout: Duration = None) -> None:
        """Wait until both tiers are full. If builds keep failing, raise their error."""
        limit = arguments.duration(timeout)
        self._bridge.call(lambda: self._engine.wait_ready(limit))

    def expect(self, count: int, *, within: float | str = "1m") -> int:
        """Start to build slots for `count` claims that are about to come.

        Returns how many of them there is room for under `max_size`.
        """
        checked = arguments.expected(count, within)

        async def announce() -> int:
            return self._engine.expect(*checked)

        return self._bridge.call(announce)

    def stats(self) -> Stats:
        async def read() -> Stats:
            return self._engine.stats()

        try:
            return self._bridge.call(read)
        except PoolClosedError:
            if os.getpid() != self._engine.pid:
                raise
            return self._engine.stats()

    def close(self) -> None:
        """End every lease, and destroy every slot that has no unsaved work. Twice is harmless."""
        with contextlib.suppress(PoolClosedError):
            self._bridge.call(lambda: self._parts.close(self._engine))
        self._bridge.close()
        atexit.unregister(self.close)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exc_info: object) -> None:
        self.close()


class AsyncPool:
    """`Pool`, awaited. It starts to fill on the event loop that first uses it."""

    def __init__(self, template: Template, **settings: Unpack[PoolKeys]) -> None:
        self._parts = _Parts(template, settings)
        self._engine: Engine | None = None
        self._closer: asyncio.Task[None] | None = None

    def claim(
        self,
        *,
        branch: str | None = None,
        start: str | None = None,
        env: Mapping[str, str] | None = None,
        role: str | None = None,
        needs: Sequence[str] = (),
        timeout: Duration = None,
    ) -> Claiming:
        """Use as `async with pool.claim() as lease`, or as `lease = await pool.claim()`."""
        request = arguments.request(env, role, timeout, needs, branch, start)
        return Claiming(lambda: LiveLease.claim(self._running(), request))

    async def wait_ready(self, timeout: Duration = None) -> None:
        await self._running().wait_ready(arguments.duration(timeout))

    async def expect(self, count: int, *, within: float | str = "1m") -> int:
        return self._running().expect(*arguments.expected(count, within))

    async def stats(self) -> Stats:
        engine = self._running()
        engine.check_caller()
        return engine.stats()

    async def close(self) -> None:
        await self._parts.close(self._running())
        if self._closer and not self._closer.done() and os.getpid() == self._running().pid:
            self._closer.cancel()
            await asyncio.wait([self._closer])

    async def __aenter__(self) -> Self:
        self._running()
        return self

    async def __aexit__(self, *exc_info: object) -> None:
        await self.close()

    def _running(self) -> Engine:
        if self._engine is None:
            self._engine = self._parts.start()
            self._closer = asyncio.create_task(_close_when_cancelled(self._parts, self._engine))
        return self._engine


class _Parts:
    """What a pool is made of, checked before anything starts."""

    def __init__(self, template: Template, keys: PoolKeys) -> None:
        if not isinstance(template, Template):
            raise ConfigError(f"a pool needs a template such as Sandbox(), not {template!r}")
        for key in set(template.__struct_fields__).intersection(keys):
            kind = type(template).__name__
            raise ConfigError(f"{key} belongs to the template: {kind}({key}=...)")
        self._settings = settings = template.pool_settings(keys, {})
        self._sizer = Sizer(settings, is_shared=False)
        self._archive = None if settings.history is None else Archive(settings.history)
        self._backend = backends.create(template, settings)

    def start(self) -> Engine:
        engine, sizer = Engine(self._backend, self._settings), self._sizer
        history = History(self._archive, "default") if self._archive else None
        engine.steer(Steering(engine.core, sizer, history, lambda: engine.resize(sizer.plan)))
        return engine

    async def close(self, engine: Engine) -> None:
        await engine.close()
        if self._archive and os.getpid() == engine.pid:
            await self._archive.close()


async def _close_when_cancelled(parts: _Parts, engine: Engine) -> None:
    """Close the pool when `asyncio.run` ends, which cancels every task and waits for it."""
    try:
        await asyncio.Event().wait()
    except asyncio.CancelledError:
        await parts.close(engine)


async def _start(parts: _Parts) -> Engine:
    return parts.start()
