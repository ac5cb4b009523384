"""A batch's output: results in input order on stdout, and progress on stderr."""

import asyncio
import itertools
import sys
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Self

from . import streams

if TYPE_CHECKING:
    from rich.progress import Progress

# Results wait here for a slow job ahead of them. Past either bound, no further job starts.
_MAX_WAITING = 4096
_MAX_WAITING_BYTES = 32 << 20


class Report:
    def __init__(self, count_jobs: Callable[[], int | None]) -> None:
        self.passed = self.failed = 0
        self._started = time.perf_counter()
        self._places = itertools.count()
        self._next = 0
        self._waiting: dict[int, bytes] = {}
        self._waiting_bytes = 0
        self._room = asyncio.Event()
        self._bar = _progress_bar(count_jobs()) if sys.stderr.isatty() else None

    def __enter__(self) -> Self:
        if self._bar:
            self._bar.start()
        return self

    def __exit__(self, *exc_info: object) -> None:
        if self._bar:
            self._bar.stop()

    async def reserve(self) -> int:
        """The next place in the output."""
        while len(self._waiting) >= _MAX_WAITING or self._waiting_bytes >= _MAX_WAITING_BYTES:
            self._room.clear()
            await self._room.wait()
        return next(self._places)

    def finish(self, place: int, ok: bool, line: bytes) -> None:
        self.passed += ok
        self.failed += not ok
        self._waiting[place] = line
        self._waiting_bytes += len(line)
        while self._next in self._waiting:
            self._write(self._next)
            self._next += 1
        self._room.set()
        if self._bar:
            self._bar.update(self._bar.task_ids[0], advance=1, failed=self.failed)

    def flush(self) -> None:
        """Write the results that are waiting for a job that will now never finish."""
        for place in sorted(self._waiting):
            self._write(place)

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

    def _write(self, place: int) -> None:
        line = self._waiting.pop(place)
        self._waiting_bytes -= len(line)
        if self._bar and sys.stdout.isatty():
            self.note(line.decode().rstrip("\n"))  # Both are the screen: print above the bar.
        else:
            streams.write(1, line)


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
