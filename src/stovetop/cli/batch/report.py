"""A batch's output: results in input order on stdout, and progress on stderr."""

import asyncio
import sys
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Self

from .. import stdio, streams

if TYPE_CHECKING:
    from rich.progress import Progress

# Results wait here for a slow job ahead of them. Past either bound, no further job starts.
_MAX_WAITING = 4096
_MAX_WAITING_BYTES = 32 << 20


class Report:
    def __init__(self, count_jobs: Callable[[], int | None]) -> None:
        self.passed = self.failed = 0
        self._started = time.perf_counter()
        self._reserved = 0
        self._next = 0
        self._waiting: dict[int, bytes] = {}
        self._waiting_bytes = 0
        self._changed = asyncio.Event()
        self._ended = False
        self._writer: streams.Writer | None = None
        self._bar = _progress_bar(count_jobs()) if sys.stderr.isatty() else None

    def __enter__(self) -> Self:
        if self._bar:
            self._bar.start()
        return self

    def __exit__(self, *exc_info: object) -> None:
        """Write the results that were waiting for a job that will now never finish."""
        try:
            if self._writer:
                self._writer.finish()
            for place in sorted(self._waiting):
                self._write(self._waiting[place])
        finally:
            if self._bar:
                self._bar.stop()

    async def reserve(self) -> int:
        """Take the next place in the output, once there is room for another result."""
        while len(self._waiting) >= _MAX_WAITING or self._waiting_bytes >= _MAX_WAITING_BYTES:
            await self._change()
        self._reserved += 1
        return self._reserved - 1

    def finish(self, place: int, ok: bool, line: bytes) -> None:
        self.passed += ok
        self.failed += not ok
        self._waiting[place] = line
        self._waiting_bytes += len(line)
        self._changed.set()
        if self._bar:
            self._bar.update(self._bar.task_ids[0], advance=1, failed=self.failed)

    def end(self) -> None:
        """Note that no further place will be reserved."""
        self._ended = True
        self._changed.set()

    async def write_in_order(self) -> None:
        self._writer = streams.Writer(self._write)
        while not self._ended or self._next < self._reserved:
            if self._next not in self._waiting:
                await self._change()
                continue
            line = self._waiting.pop(self._next)
            self._next += 1
            await self._writer(line)
            self._waiting_bytes -= len(line)
            self._changed.set()

    def note(self, message: str) -> None:
        if self._bar:
            self._bar.console.out(message, highlight=False)
        else:
            print(message, file=sys.stderr)

    def summary(self, interrupted: bool) -> str:
        took, total = time.perf_counter() - self._started, self.passed + self.failed
        return (
            f"{'Interrupted: ' if interrupted else ''}{self.passed} of {total} passed, "
            f"{self.failed} failed, in {took:.2f} s ({total / took:.0f} jobs/s)"
        )

    async def _change(self) -> None:
        self._changed.clear()
        await self._changed.wait()

    def _write(self, line: bytes) -> None:
        if self._bar and sys.stdout.isatty():
            self.note(line.decode().rstrip("\n"))  # Both are the screen: print above the bar.
        else:
            stdio.write(1, line)


def _progress_bar(total: int | None) -> "Progress":
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeRemainingColumn

    bar = Progress(
        BarColumn(),
        MofNCompleteColumn(),
        "{task.fields[failed]} failed",
        TimeRemainingColumn(),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
    )
    bar.add_task("", total=total, failed=0)
    return bar
