"""`connect`, Client and AsyncClient."""

import asyncio
import threading
from collections.abc import Awaitable, Callable, Generator, Mapping, Sequence
from typing import Any, Self, TypeVar

from ..config.settings import check_word
from ..engine import arguments
from ..engine.arguments import Duration, PathText
from ..engine.bridge import OnCaller
from ..engine.lease import Claiming, Lease, release_or_warn
from ..engine.live_lease import Request
from ..errors import PoolClosedError
from ..transport import endpoint
from ..transport.endpoint import Endpoint
from ..transport.waits import BLOCKING, ON_LOOP, Waits, finish
from . import api, failover, renewal
from .remote_lease import RemoteLease

T = TypeVar("T")


def connect(
    *urls: str | Sequence[str],
    token: str | None = None,
    config: PathText | None = None,
    ca_file: PathText | None = None,
) -> "Client":
    """Connect to the daemons at `urls`, else in STOVETOP_URL, else the configuration's own.

    Await it, or use `async with`, to get an `AsyncClient`. It connects when it is first used.
    """
    flat: list[Any] = []
    for each in urls:
        flat += each if isinstance(each, list | tuple) else [each]
    for url in flat:
        check_word(url, "a URL")
    if token is not None:
        check_word(token, "token")
    trusted = None if ca_file is None else arguments.path(ca_file)
    return Client(endpoint.locate(flat, token, config, trusted))


class _Daemons:
    """What both clients do."""

    def __init__(self, endpoints: list[Endpoint], waits: Waits) -> None:
        self.endpoints = endpoints
        self._daemons = [api.Daemon(each, waits) for each in endpoints]
        self._leases: set[RemoteLease] = set()
        self._closed = False
        self._open_blocks: list[None] = []  # Unlike a counter, a list needs no lock.

    async def claim(self, pool: str | None, fields: dict[str, Any]) -> RemoteLease:
        self._check()
        lease = RemoteLease(*await failover.claim(self._daemons, pool, fields), self._daemons)
        renewal.keep_alive(lease)
        self._leases.add(lease)
        lease.on_gone = self._leases.discard
        if self._closed:
            await self.close()
            self._check()
        return lease

    async def expect(self, pool: str | None, count: int, within: Duration) -> int:
        self._check()
        if pool is not None:
            check_word(pool, "pool")
        return await failover.expect(self._daemons, pool, *arguments.expected(count, within))

    async def pools(self) -> list[dict[str, Any]]:
        self._check()
        pools: list[dict[str, Any]] = (await failover.first_answer(self._daemons))["pools"]
        return pools

    async def close(self) -> None:
        self._closed = True
        for lease in self._leases.copy():
            await release_or_warn(lease)
        for each in self.endpoints:
            each.close()

    def enter(self) -> None:
        self._open_blocks.append(None)

    async def exit(self) -> None:
        """Close the client, unless another thread or task is still inside a block of its own."""
        del self._open_blocks[-1:]
        if not self._open_blocks:
            await self.close()

    def _check(self) -> None:
        if self._closed:
            raise PoolClosedError("the client is closed")


class Client:
    """The pools of one or more daemons. Get one from `connect`. Thread-safe."""

    def __init__(self, endpoints: list[Endpoint]) -> None:
        self._daemons = _Daemons(endpoints, BLOCKING)
        self._blocks: list[tuple[object, AsyncClient]] = []  # each open `async with`, by its task
        self._unmatched_exits = 0
        self._lock = threading.Lock()

    def claim(
        self,
        pool: str | None = None,
        *,
        branch: str | None = None,
        start: str | None = None,
        env: Mapping[str, str] | None = None,
        role: str | None = None,
        needs: Sequence[str] = (),
        timeout: Duration = None,
        idempotency_key: str | None = None,
    ) -> Lease:
        """Take a slot from the pool of that name or role; by default, the only or `default` one."""
        request = arguments.request(env, role, timeout, needs, branch, start)
        fields = _fields(pool, request, idempotency_key)
        return Lease(finish(self._daemons.claim(pool, fields)), _InThisThread())

    def expect(self, count: int, pool: str | None = None, *, within: float | str = "1m") -> int:
        """Announce claims to the pool of that name or role, as `Pool.expect` does."""
        return finish(self._daemons.expect(pool, count, within))

    def pools(self) -> list[dict[str, Any]]:
        """List the pools as `GET /api/pools` gives them, from the first daemon that answers."""
        return finish(self._daemons.pools())

    def close(self) -> None:
        """Release every lease that this client claimed. The daemon and its pools go on."""
        finish(self._daemons.close())

    def __enter__(self) -> Self:
        self._daemons.enter()
        return self

    def __exit__(self, *exc_info: object) -> None:
        finish(self._daemons.exit())

    def __await__(self) -> Generator[Any, None, "AsyncClient"]:
        async def connected() -> AsyncClient:
            return AsyncClient(self._daemons.endpoints)

        return connected().__await__()

    async def __aenter__(self) -> "AsyncClient":
        """Give each block a client of its own, so that its end releases only its own leases."""
        client = await self
        with self._lock:
            self._blocks.append((asyncio.current_task(), client))
        return client

    async def __aexit__(self, *exc_info: object) -> None:
        for client in self._take_ending_blocks():
            await client.close()

    def _take_ending_blocks(self) -> "list[AsyncClient]":
        """Return the clients of the blocks that are known to have ended, with this exit.

        An exit stack may leave a block in another task than the one that entered it. Which block
        that was is then unknown, so it stays open until no other is left.
        """
        with self._lock:
            own = [block for block in self._blocks if block[0] is asyncio.current_task()][-1:]
            self._unmatched_exits += not own
            self._blocks = [block for block in self._blocks if block not in own]
            if self._unmatched_exits >= len(self._blocks):
                own, self._blocks, self._unmatched_exits = own + self._blocks, [], 0
        return [client for _, client in own]


class AsyncClient:
    """`Client`, awaited. Get one from `await connect()` or `async with connect()`."""

    def __init__(self, endpoints: list[Endpoint]) -> None:
        self._daemons = _Daemons(endpoints, ON_LOOP)

    def claim(
        self,
        pool: str | None = None,
        *,
        branch: str | None = None,
        start: str | None = None,
        env: Mapping[str, str] | None = None,
        role: str | None = None,
        needs: Sequence[str] = (),
        timeout: Duration = None,
        idempotency_key: str | None = None,
    ) -> Claiming:
        """Use as `async with client.claim() as lease`, or as `lease = await client.claim()`."""
        request = arguments.request(env, role, timeout, needs, branch, start)
        fields = _fields(pool, request, idempotency_key)
        return Claiming(lambda: self._daemons.claim(pool, fields))

    async def expect(
        self, count: int, pool: str | None = None, *, within: float | str = "1m"
    ) -> int:
        return await self._daemons.expect(pool, count, within)

    async def pools(self) -> list[dict[str, Any]]:
        return await self._daemons.pools()

    async def close(self) -> None:
        await self._daemons.close()

    async def __aenter__(self) -> Self:
        self._daemons.enter()
        return self

    async def __aexit__(self, *exc_info: object) -> None:
        await self._daemons.exit()


class _InThisThread:
    def attend(self, work: Callable[[OnCaller], Awaitable[T]]) -> T:
        async def on_caller(function: Callable[..., Any], *args: object) -> Any:
            return function(*args)

        return finish(work(on_caller))


def _fields(pool: str | None, request: Request, key: str | None) -> dict[str, Any]:
    for value, what in ((pool, "pool"), (key, "idempotency_key")):
        if value is not None:
            check_word(value, what)
    return {**request._asdict(), "idempotency_key": key}
