"""One pool's sizes: from its policy or its fixed size, its schedules, and what was announced.

Its owner calls `update` at `next_due`, and gives the pool the `plan`. Times named `now` are
monotonic, and `wall` is Unix seconds.
"""

import heapq
import math
from collections import deque
from typing import Literal

from ..config import sizing
from ..config.settings import PoolSettings, within
from ..core.pool import PoolCore
from ..core.stats import SizingStats
from ..core.tiers import SURPLUS_LIFE, SizePlan
from .choice import DEFAULT_MAX_SIZE, choose
from .policy import Observation, Policy
from .replay import Steps

Cause = Literal["policy", "schedule", "expect", "min_size", "max_size"]

_KEYS = ("size", "warm_size", "min_size", "max_size", "hit_rate", "sizing", "history")
_FIRST_BUILD_TIME = 1.0  # until one has been measured
# Between updates. The longest is for a long silence. A miss, or claims for this share of the size,
# bring the next forward to a fifth of a build time.
_SHORTEST, _USUAL, _LONGEST = 0.1, 5.0, 60.0
_NEWS = 1 / 3
_WINDOW = 10.0  # or a build time, if that is longer
_MEMORY = 30  # windows
_DOUBT = 5.0  # claims that count as unforeseen from the start


class Sizer:
    def __init__(self, settings: PoolSettings, is_shared: bool = True) -> None:
        given = sizing.read(settings, is_shared)
        self.name = "fixed"
        self.policy: Policy | None = None
        if given.policy is not None:
            with within("sizing"):
                self.name, self.policy = choose(given, settings)
        self.target = self._answer = settings.first_size
        self.cause: Cause = "policy"
        self.failure: Exception | None = None  # the policy's, when it was last asked
        self.is_learning = False  # While it is, the policy gets only `replay`.
        self.announced = Announced()
        self.shadow = Shadow(self.target) if given.observe_only else None
        self.plan = SizePlan.first(settings)
        self._settings, self._schedules = settings, given.schedules
        self._min_size = settings.min_size if self.policy else 0
        self._max_size = _max_size(settings, given, self.policy)
        self._accuracy = Accuracy()
        self._peaks: deque[tuple[float, int]] = deque()  # when each lapses; falling targets
        self._claims = self._misses = 0  # the core's counts at the last update
        self._build_time, self._pace = _FIRST_BUILD_TIME, _SHORTEST
        self._is_guessing = True
        self._updated_at = self._claimed_at = -math.inf

    @property
    def forecast(self) -> float:
        rate = _optional(self.policy, "forecast")
        if isinstance(rate, int | float) and 0 <= rate < 1e12:
            return float(rate)
        return self._accuracy.rate

    def replay(self, steps: Steps) -> None:
        for wall, claims in steps:
            self._ask(wall, claims, 0, replayed=True)

    def begin(self, core: PoolCore) -> None:
        """Start counting claims from now."""
        self._claims, self._misses = core.claims, core.misses
        if (measured := core.build_time) is not None:
            self._build_time, self._is_guessing = measured, False

    def guess(self, build_time: float | None) -> None:
        """Assume `build_time` until one has been measured."""
        if self._is_guessing and build_time is not None and 0 <= build_time < math.inf:
            self._build_time = build_time

    def take_over(self, earlier: "Sizer", wall: float) -> None:
        """Carry on from the pool's last sizer, whose size stands until a policy has learnt."""
        self.announced, self._build_time = earlier.announced, earlier._build_time
        if self.shadow:
            return
        if self.policy:
            self._answer = earlier.plan.size if earlier.shadow else earlier._answer
            self._accuracy.rate = earlier.forecast
        self.plan = self._share_out(self._settle(wall), 0)

    def suits(self, settings: PoolSettings) -> bool:
        """Return whether a new sizer with `settings` would only have to learn the same again."""
        return all(getattr(settings, key) == getattr(self._settings, key) for key in _KEYS)

    def expect(self, count: int, timeout: float, now: float) -> int:
        """Announce claims, and return how many of them fit under `max_size`."""
        count = max(0, min(count, self._max_size - self.announced.count))
        self.announced.add(count, now + timeout + self._build_time)
        return count

    def next_due(self, core: PoolCore) -> float:
        is_waiting = self._schedules or self.announced.count or self.plan.slack
        if not (self.policy or is_waiting):
            return math.inf
        claims = core.claims - self._claims
        # Announced claims are taken off at once, so that their slots are not replaced.
        if (claims and self.announced.count) or self.lacks_build_time(core):
            return self._updated_at
        if claims:
            is_urgent = claims > self.target * _NEWS or core.misses != self._misses
            return self._updated_at + (self._pace if is_urgent else _USUAL)
        pause = 0.0 if is_waiting else min(_LONGEST, (self._updated_at - self._claimed_at) / 60)
        return self._updated_at + max(_USUAL, pause)

    def lacks_build_time(self, core: PoolCore) -> bool:
        """Return whether the plan rests on a guess, though a build has since been measured."""
        return self._is_guessing and bool(self.policy) and core.build_time is not None

    def update(self, core: PoolCore, now: float, wall: float) -> None:
        claims, misses = core.claims - self._claims, core.misses - self._misses
        if self._updated_at == -math.inf:
            self._updated_at = self._claimed_at = now
        self.begin(core)
        if self._is_guessing and (first := next(iter(core.table.building), None)):
            self._build_time = max(self._build_time, now - first.started)
        self._pace = min(_USUAL, max(_SHORTEST, self._build_time / 5))
        span, self._updated_at = now - self._updated_at, now
        if claims:
            self._claimed_at = now
        if self.shadow:
            misses = self.shadow.serve(claims, now)
        claims -= self.announced.take(claims, now)
        self._accuracy.add(span, claims, self.forecast, self._build_time)
        if self.policy and not self.is_learning:
            held_back = (
                self.target < self._answer if self.shadow else core.is_held_back(self._answer)
            )
            self._ask(wall, claims, min(misses, claims), held_back=held_back)
        floor = self._settle(wall)
        most = self._recent_peak(now)
        if self.shadow:
            self.shadow.restock(self.target, most, now + self._build_time)
        else:
            self.plan = self._share_out(floor, most - self.target)

    def reason(self) -> str:
        if self.failure:
            return f"the policy failed, so its last answer stands: {self.failure!r}"
        if self.cause == "expect":
            return f"{self.announced.count} claims were announced"
        if self.cause == "schedule":
            return "a schedule raises the floor"
        if self.cause != "policy":
            return f"it is held at {self.cause} = {self.target}"
        if self.is_learning:
            return "it is reading its history"
        if not self.policy:
            return "no schedule or announcement applies"
        return str(_optional(self.policy, "reason") or "the policy asks for it")

    def stats(self) -> SizingStats | None:
        """Return the report, or None for a pool that has only its fixed size."""
        return self.report() if self.policy or self._schedules or self.announced.count else None

    def report(self) -> SizingStats:
        return SizingStats(
            policy=self.name,
            observe_only=bool(self.shadow),
            target=self.target,
            expected=self.announced.count,
            forecast=self.forecast,
            confidence=self._accuracy.confidence,
            reason=self.reason(),
            would_hit=self.shadow.hit_rate if self.shadow else None,
        )

    def _ask(
        self, wall: float, claims: int, misses: int, replayed: bool = False, held_back: bool = False
    ) -> None:
        assert self.policy
        seen = Observation(
            now=wall,
            claims=claims,
            misses=misses,
            build_time=self._build_time,
            replayed=replayed,
            held_back=held_back,
        )
        try:
            answer = self.policy.target(seen)
            if not replayed:
                self._answer, self.failure = math.ceil(answer), None
        except Exception as error:
            self.failure = error

    def _settle(self, wall: float) -> int:
        """Set the target and its cause. Return the part of it that has to be hot."""
        target, floor = self._answer, self._min_size
        cause: Cause = "policy"
        if target < floor:
            target, cause = floor, "min_size"
        for schedule in self._schedules:
            # Its slots are to be ready when it begins.
            if schedule.min_size > floor and schedule.covers(wall, self._build_time + _USUAL):
                floor = schedule.min_size
        if target < floor:
            target, cause = floor, "schedule"
        if count := self.announced.count:
            target, floor, cause = target + count, floor + count, "expect"
        is_at_most = target == self._max_size and cause == "policy" and self.policy
        if is_at_most or target > self._max_size:
            target, cause = self._max_size, "max_size"
        self.target, self.cause = target, cause
        return min(floor, target)

    def _recent_peak(self, now: float) -> int:
        """Return the highest recent target. A surplus is kept for a while, but not replaced."""
        peaks = self._peaks
        if peaks and peaks[-1][0] == math.inf:
            peaks[-1] = now + SURPLUS_LIFE, peaks[-1][1]
        while peaks and peaks[-1][1] <= self.target:
            peaks.pop()
        peaks.append((math.inf, self.target))
        while peaks[0][0] <= now:
            peaks.popleft()
        return peaks[0][1]

    def _share_out(self, floor: int, slack: int) -> SizePlan:
        warm = self._settings.warm_size
        if not self.policy:
            return SizePlan(self.target, warm, slack, floor)
        if warm:
            # A resume takes far less than a second, so a second's claims are enough to keep hot.
            warm = max(0, min(warm, self.target - max(floor, 1 + round(self.forecast))))
        return SizePlan(self.target - warm, warm, slack, floor)


def _optional(policy: Policy | None, name: str) -> object:
    """Return an attribute that a policy need not have. It may be a property that raises."""
    try:
        return getattr(policy, name, None)
    except Exception:
        return None


def _max_size(settings: PoolSettings, given: sizing.Sizing, policy: Policy | None) -> int:
    least = 0 if policy else settings.first_size
    if settings.max_size is not None:
        return max(least, settings.max_size)
    own = _optional(policy, "max_size")
    usual = own if isinstance(own, int) else DEFAULT_MAX_SIZE
    return max(least + usual, settings.min_size, *(each.min_size for each in given.schedules))


class Accuracy:
    """How near a policy's forecasts have come, measured in the same way for every policy."""

    def __init__(self) -> None:
        self.rate = 0.0  # in the last window, for a policy that has no forecast
        self._span = self._claims = self._forecast = 0.0
        self._right, self._all = 0.0, _DOUBT

    @property
    def confidence(self) -> float:
        """What forecasts and claims had in common, as a share of the larger of the two."""
        return self._right / self._all

    def add(self, span: float, claims: int, forecast: float, build_time: float) -> None:
        """Score a span's claims against `forecast`, the rate that was expected as it began."""
        if not self._span:
            self._forecast = forecast
        self._span, self._claims = self._span + span, self._claims + claims
        if self._span >= max(_WINDOW, build_time):
            low, high = sorted((self._claims, self._forecast * self._span))
            kept = math.exp(-min(1.0, high) / _MEMORY)  # A foreseen silence proves nothing.
            self._right, self._all = self._right * kept + low, self._all * kept + high
            self.rate, self._span, self._claims = self._claims / self._span, 0.0, 0.0


class Announced:
    """Claims that `expect` has announced, and that have yet to come."""

    def __init__(self) -> None:
        self.count = 0
        self._batches: list[tuple[float, int]] = []  # a heap: when each lapses, and its size

    def add(self, count: int, until: float) -> None:
        if count:
            heapq.heappush(self._batches, (until, count))
            self.count += count

    def take(self, claims: int, now: float) -> int:
        """Return how many of `claims` had been announced, and forget what has lapsed."""
        taken = 0
        while self._batches and (taken < claims or self._batches[0][0] <= now):
            until, count = heapq.heappop(self._batches)
            self.count -= count
            used = min(count, claims - taken)
            taken += used
            if until > now:
                self.add(count - used, until)
        return taken


class Shadow:
    """The pool that a policy would have, for one that only observes.

    The misses of the fixed size that serves would tell it nothing about its own decisions.
    """

    def __init__(self, size: int) -> None:
        self._claims = self._misses = 0
        self._ready = size  # below zero, claims are waiting
        self._builds: deque[tuple[float, int]] = deque()  # when they end, and how many
        self._building = 0

    @property
    def hit_rate(self) -> float | None:
        return 1 - self._misses / self._claims if self._claims else None

    def serve(self, claims: int, now: float) -> int:
        """Serve `claims`, and return how many of them would have missed."""
        while self._builds and self._builds[0][0] <= now:
            count = self._builds.popleft()[1]
            self._ready, self._building = self._ready + count, self._building - count
        misses = max(0, claims - max(0, self._ready))
        self._ready -= claims
        self._claims, self._misses = self._claims + claims, self._misses + misses
        return misses

    def restock(self, size: int, most: int, ready_at: float) -> None:
        self._ready = min(self._ready, most)
        if (count := size - self._ready - self._building) > 0:
            self._builds.append((ready_at, count))
            self._building += count
