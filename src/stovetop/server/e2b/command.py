"""One command, from its start to its exit, and the streams that follow it."""

import asyncio
import contextlib
import signal
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator

import msgspec

from ...errors import ConfigError, FileError, StovetopError
from ...execution.calls import CommandCall
from ...execution.supervisor import Output, Supervisor

News = Output | StovetopError | None  # None says that it has started.


class Config(msgspec.Struct):
    cmd: str
    args: list[str] = []
    envs: dict[str, str] = {}
    cwd: str | None = None


class Command:
    """It goes on without followers, and its output is then dropped."""

    def __init__(self, supervisor: Supervisor, config: Config, tag: str | None) -> None:
        self.supervisor = supervisor
        self.config = config
        self.tag = tag
        self.pid = 0
        self.ended = asyncio.Event()
        self._followers: list[asyncio.Queue[News]] = []

    async def run(
        self,
        call: CommandCall,
        size: tuple[int, int] | None,
        running: dict[int, "Command"],
        sleep: Callable[[float], Awaitable[None]],
    ) -> None:
        """Run the command, listing it in `running` meanwhile. `sleep` counts its timeout."""
        news: News
        try:
            has_stdin = call.stdin is not None
            self.pid = await self.supervisor.start(call.argv, call.env, call.cwd, has_stdin, size)
            running[self.pid] = self
            async with asyncio.TaskGroup() as group:
                killer = group.create_task(self._kill_after(call.timeout, sleep))
                news = await self._relay()
                killer.cancel()
        except FileError as error:
            news = ConfigError(f"the command could not be started: {error.strerror}")
        except StovetopError as error:
            news = error
        running.pop(self.pid, None)
        self.ended.set()
        await self._tell(news)

    @contextlib.contextmanager
    def following(self) -> Iterator[AsyncIterator[Output | None]]:
        """Yield the command's output from now on. The command waits for its slowest follower."""

        async def follow() -> AsyncIterator[Output | None]:
            while not isinstance(news := await queue.get(), StovetopError):
                yield news
                if news and news.exit_code is not None:
                    return
            raise news.with_traceback(None)

        queue: asyncio.Queue[News] = asyncio.Queue(1)
        if self.pid:
            queue.put_nowait(None)
        self._followers.append(queue)
        try:
            yield follow()
        finally:
            self._followers.remove(queue)
            with contextlib.suppress(asyncio.QueueEmpty):
                queue.get_nowait()

    async def _relay(self) -> News:
        """Pass the output on to the followers, and return the last piece unsent."""
        await self._tell(None)
        try:
            while (output := await self.supervisor.output(self.pid)).exit_code is None:
                await self._tell(output)
        except StovetopError as error:
            return error
        return output

    async def _tell(self, news: News) -> None:
        for queue in list(self._followers):
            if queue in self._followers:
                await queue.put(news)

    async def _kill_after(
        self, timeout: float | None, sleep: Callable[[float], Awaitable[None]]
    ) -> None:
        if timeout is not None:
            await sleep(timeout)
            with contextlib.suppress(StovetopError):
                await self.supervisor.signal(self.pid, signal.SIGKILL)
