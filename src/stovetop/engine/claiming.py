"""What an asynchronous `claim` returns."""

from collections.abc import Awaitable, Callable, Coroutine, Generator
from typing import Any

from .lease import AsyncLease, Backing


class Claiming(Coroutine[Any, Any, AsyncLease]):
    """A claim that can be awaited, made into a task, or entered."""

    def __init__(self, start: Callable[[], Awaitable[Backing]]) -> None:
        async def claim() -> AsyncLease:
            return AsyncLease(await start())

        self._claim = claim()

    def __await__(self) -> Generator[Any, None, AsyncLease]:
        return self._claim.__await__()

    def send(self, value: Any) -> Any:
        return self._claim.send(value)

    def throw(self, *exc_info: Any) -> Any:
        return self._claim.throw(*exc_info)

    def close(self) -> None:
        self._claim.close()

    async def __aenter__(self) -> AsyncLease:
        self._lease = await self._claim
        return self._lease

    async def __aexit__(self, *exc_info: object) -> None:
        await self._lease.__aexit__(*exc_info)
