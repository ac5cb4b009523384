"""BaseStock: enough slots for the claims of one build time, at the recent rate."""

from .policy import Goal, Observation, show_rate
from .rate import Rate
from .stocking import Stocking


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
