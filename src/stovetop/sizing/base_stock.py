"""BaseStock: enough slots for the claims of one build time, at the recent rate."""

import math

from .policy import Goal, Observation, show_rate
from .stocking import Stocking

_SPANS = [10 * 3.2**step for step in range(6)]
_HEAD_START = 2.0  # seconds of silence before the first claim, so that two in a row are no flood
_ENOUGH = 50  # claims, after which the head start is dropped
_SCORE_SECONDS, _SCORE_CLAIMS = 600.0, 30.0  # Scores fade over whichever is longer.
_WORST_SCORE = -8.0  # Any average can catch up with the best.
_LEAST_RATE = 1e-3


class BaseStock:
    """It needs no history, and keeps at least one slot unless `max_size` is 0."""

    def __init__(
        self, *, hit_rate: float = 0.99, min_size: int = 0, max_size: int | None = None
    ) -> None:
        self._goal = Goal(hit_rate=hit_rate, min_size=min_size, max_size=max_size)
        self.max_size = max_size
        self._rate, self._stocking = Rate(), Stocking(hit_rate)
        self._asked_at: float | None = None
        self._has_begun = False
        self._size = self._goal.fit(1)

    @property
    def forecast(self) -> float:
        return self._rate.mean

    @property
    def reason(self) -> str:
        if not self._has_begun:
            return "it has seen no claims yet"
        return self._stocking.explain(f"it expects {show_rate(self.forecast)}")

    def target(self, observation: Observation) -> int:
        now, claims, rate = observation.now, observation.claims, self._rate
        earlier, self._asked_at = self._asked_at, now
        if earlier is None:  # Over what time these came is not known, so it stocks for as many.
            self._has_begun, self._size = claims > 0, self._goal.fit(max(1, claims))
            return self._size
        elapsed = max(0.0, now - earlier)
        if not self._has_begun:
            if not claims:
                return self._size
            # One claim shows no rate: it only starts the clock.
            self._has_begun, elapsed, claims = True, elapsed * (1 - 1 / claims), claims - 1
        self._stocking.learn(observation, elapsed, rate.mean, self._size == self.max_size)
        rate.add(elapsed, claims, self._stocking.dispersion)
        if not observation.replayed:
            self._size = self._goal.fit(self._stocking.slots(rate.mean, rate.variance))
        return self._size


class Rate:
    """The rate of claims: moving averages from 10 s to an hour, blended by how well each has done.

    A burst is far likelier under a short average, which so takes over within a few claims. In
    steady traffic the long ones win, and noise moves the pool little.
    """

    def __init__(self) -> None:
        self.mean = 0.0  # claims a second
        self.variance = 0.0  # of that estimate
        self._has_head_start, self._age, self._seen = True, 0.0, 0
        # For each span: its faded claims, its faded time, and its log-likelihood.
        self._averages = [[span, 0.0, _HEAD_START, 0.0] for span in _SPANS]

    def add(self, elapsed: float, claims: int, dispersion: float) -> None:
        """Take in new claims. Those that come in bursts are weaker evidence, by `dispersion`."""
        exp, averages = math.exp, self._averages
        if self._has_head_start:
            self._drop_head_start(elapsed, claims)
        _, slow_claims, slow_time, _ = averages[-1]
        fading = exp(-elapsed * min(1 / _SCORE_SECONDS, slow_claims / slow_time / _SCORE_CLAIMS))
        best = -math.inf
        for average in averages:
            span, count, time, score = average
            rate = count / time + _LEAST_RATE
            fit = claims * math.log(rate) - rate * elapsed if claims else -rate * elapsed
            average[3] = score = score * fading + fit / dispersion
            if score > best:
                best = score
            lost = -math.expm1(-elapsed / span)
            average[1] = count - count * lost + (claims * span * lost / elapsed if lost else claims)
            average[2] = time + (span - time) * lost
        total = first = second = 0.0
        for average in averages:
            _, count, time, score = average
            average[3] = score = score - best if score - best > _WORST_SCORE else _WORST_SCORE
            weight, rate = exp(score), count / time
            total += weight
            first += weight * rate
            second += weight * rate * (rate + 1 / time)
        self.mean = first / total
        self.variance = max(0.0, second / total - self.mean**2)

    def _drop_head_start(self, elapsed: float, claims: int) -> None:
        """Drop the head start in time, since at a high rate its bias would pass for bursts."""
        if self._seen >= _ENOUGH and self._age >= _HEAD_START:
            self._has_head_start = False
            for average in self._averages:
                average[2] -= _HEAD_START * math.exp(-self._age / average[0])
        self._age, self._seen = self._age + elapsed, self._seen + claims
