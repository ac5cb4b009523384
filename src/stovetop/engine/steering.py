"""Runs a pool's sizer on the event loop, and keeps the pool's history. No claim waits for it."""

import asyncio
import functools
import logging
import math
import time
from collections import Counter
from collections.abc import Callable

from ..core.pool import PoolCore
from ..sizing import replay
from ..sizing.sizer import Sizer
from ..store.history import History

log = logging.getLogger("stovetop")

_NOTE_TIME = 1.0  # how long claims are counted here before they go to the history
_CHUNK = 20  # steps of history between two turns of the loop


class Steering:
    """`on_change` is to resize the pool to the sizer's new plan."""

    def __init__(
        self, core: PoolCore, sizer: Sizer, history: History | None, on_change: Callable[[], None]
    ) -> None:
        self.sizer = sizer
        self._core, self._history, self._on_change = core, history, on_change
        self._loop = asyncio.get_running_loop()
        self._timer: asyncio.TimerHandle | None = None
        self._learning: asyncio.Task[None] | None = None
        self._claims = core.claims
        self._unnoted: Counter[int] = Counter()  # by Unix second
        self._note_at = math.inf
        self._is_stopped = False

    def start(self) -> None:
        self.sizer.begin(self._core)
        if self._history:
            self._history.archive.open()
        if self._history and self.sizer.policy:
            self.sizer.is_learning = True
            self._learning = self._loop.create_task(self._learn(self._history))
        self._update()

    def stop(self) -> None:
        self._is_stopped = True
        for pending in (self._timer, self._learning):
            if pending:
                pending.cancel()
        self._note()

    def notice(self) -> None:
        """Count new claims and set the timer. Call this after each of the core's passes."""
        if self._history and (claims := self._core.claims - self._claims):
            self._claims += claims
            self._unnoted[int(time.time())] += claims
            self._note_at = min(self._note_at, self._loop.time() + _NOTE_TIME)
        due = min(self._note_at, self.sizer.next_due(self._core))
        if due < (self._timer.when() if self._timer else math.inf) and not self._is_stopped:
            if self._timer:
                self._timer.cancel()
            self._timer = self._loop.call_at(due, self._on_timer)

    def is_unsettled(self) -> bool:
        """Check whether the size is about to change with no further claim."""
        return self.sizer.is_learning or self.sizer.lacks_build_time(self._core)

    def expect(self, count: int, within: float) -> int:
        self._update()  # Claims from before it are not among those announced.
        count = self.sizer.expect(count, within, self._loop.time())
        self._update()
        return count

    def _on_timer(self) -> None:
        assert self._timer
        due, self._timer = self._timer.when(), None
        if due >= self._note_at:
            self._note()
        if due >= self.sizer.next_due(self._core):
            self._update()
        self.notice()

    def _update(self, has_news: bool = False) -> None:
        sizer = self.sizer
        before, had_failed = (sizer.plan, sizer.target, self.is_unsettled()), sizer.failure
        sizer.update(self._core, self._loop.time(), time.time())
        if sizer.failure and not had_failed:
            log.warning("stovetop: the policy %s failed", sizer.name, exc_info=sizer.failure)
        if has_news or before != (sizer.plan, sizer.target, self.is_unsettled()):
            self._on_change()
        self.notice()

    def _note(self) -> None:
        counts, self._unnoted, self._note_at = self._unnoted, Counter(), math.inf
        if self._history and counts:
            self._history.archive.add(self._history.pool, counts, self._core.build_time)

    async def _learn(self, history: History) -> None:
        now = time.time()
        digest = functools.partial(replay.steps, now=now)
        steps, build_time = await history.archive.recall(history.pool, digest)
        self.sizer.guess(build_time)
        for start in range(0, len(steps), _CHUNK):
            self.sizer.replay(steps[start : start + _CHUNK])
            await asyncio.sleep(0)
        self.sizer.is_learning = False
        self._update(has_news=True)
