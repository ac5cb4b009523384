"""The one event loop of all cells, since what one of them makes may be bound to it.

Jupyter runs every cell inside its loop, where `asyncio.run` fails. Here a cell that does not await
runs outside, and yet makes its tasks on that loop. They go on while a cell awaits, and between
calls.
"""

from __future__ import annotations

import contextlib
import sys
from _thread import get_ident
from collections.abc import Coroutine, Iterator
from typing import Any

from ..import_hook import after_import


class EventLoop:
    def __init__(self) -> None:
        self._loop: Any = None
        self._cells_thread: int | None = None  # while a cell is running
        after_import("asyncio", self._change_asyncio)

    @contextlib.contextmanager
    def during_cell(self) -> Iterator[None]:
        self._cells_thread = get_ident()
        try:
            if "asyncio.runners" in sys.modules:
                self._current()
            yield
        finally:
            self._cells_thread = None

    def run(self, coroutine: Coroutine[Any, Any, object]) -> object:
        errors = []

        async def catching() -> object:
            try:
                return await coroutine
            except BaseException as error:  # Raised through the loop, it would have its frames.
                errors.append(error)
                return None

        loop = self._current()
        task = loop.create_task(catching())
        try:
            value = loop.run_until_complete(task)
        finally:
            task.cancel()  # If it was interrupted, it must not go on afterwards.
        if errors:
            raise errors[0]
        return value

    def run_until_readable(self, *fds: int) -> None:
        """Let tasks go on until one of `fds` is readable. Without a loop, return at once."""
        loop, readable = self._loop, []
        if not loop or loop.is_running():  # A thread of the holder's may have taken it over.
            return

        def stop() -> None:
            readable.append(True)
            loop.stop()

        with contextlib.suppress(Exception), contextlib.ExitStack() as readers:  # It may be closed.
            for fd in fds:
                loop.add_reader(fd, stop)
                readers.callback(loop.remove_reader, fd)
            while not readable:  # A task may stop the loop too, or exit through it.
                with contextlib.suppress(SystemExit, KeyboardInterrupt):
                    loop.run_forever()

    def _current(self) -> Any:
        """Return the loop that the code has set, or else the last that is open, or a new one."""
        import asyncio

        candidates = [self._loop]
        if self._loop:  # Before one has been set, to ask for it is deprecated.
            with contextlib.suppress(RuntimeError):  # `asyncio.run` leaves none.
                candidates.insert(0, asyncio.get_event_loop())
        usable = (loop for loop in candidates if loop and not loop.is_closed())
        self._loop = next(usable, None) or asyncio.new_event_loop()
        asyncio.set_event_loop(self._loop)
        return self._loop

    def _change_asyncio(self, module: Any) -> None:
        # Only asyncio's own functions, such as `create_task`, use this name. Others are still told
        # that no loop is running, and so may start one.
        running_loop = module.events.get_running_loop

        def running_or_ours() -> Any:
            if self._cells_thread == get_ident() and not module._get_running_loop():
                return self._current()
            return running_loop()

        module.events.get_running_loop = running_or_ours
        if self._cells_thread == get_ident():
            self._current()
