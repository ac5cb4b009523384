"""What commands share when they run a pool themselves, for want of a daemon."""

import asyncio
import signal
from collections.abc import Awaitable
from typing import TypeVar

from ..backends import Home
from ..config import search, state
from ..config.file import Config

T = TypeVar("T")


def home(config: Config, pool: str) -> Home:
    path = search.identity(str(config.path)) if config.path else None
    return Home(state.state_folder(path), path, pool)


def run(work: Awaitable[T]) -> T:
    """Run `work`. SIGTERM and SIGHUP cancel it first, so that no worktree is left half made."""
    caught: list[int] = []

    async def main() -> T:
        loop, task = asyncio.get_running_loop(), asyncio.ensure_future(work)

        def unwind(number: int) -> None:
            caught.append(number)
            loop.remove_signal_handler(number)
            task.cancel()

        for number in (signal.SIGTERM, signal.SIGHUP):
            if signal.getsignal(number) is signal.SIG_DFL:
                loop.add_signal_handler(number, unwind, number)
        return await task

    try:
        return asyncio.run(main())
    finally:
        for number in caught:
            signal.raise_signal(number)
