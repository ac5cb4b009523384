"""The claims of the last days, for policies that look back."""

import math
from array import array

HOUR, DAY = 3600.0, 86400.0
_STEP = 10.0
_STEPS_KEPT = int(9 * DAY / _STEP)
_STEPS_DROPPED = int(DAY / _STEP)


class Traffic:
    """A running total of claims, noted every few seconds, so that any span's rate takes O(1)."""

    def __init__(self) -> None:
        self.start = self.now = math.nan
        self._total = 0.0
        self._totals = array("d")  # at `start`, and at each step after it

    @property
    def age(self) -> float:
        return self.now - self.start

    def add(self, now: float, claims: int) -> None:
        """Add claims, spread evenly over the time since the last call."""
        totals = self._totals
        if not self.now - HOUR <= now <= self.now + _STEPS_KEPT * _STEP:
            # The first call, or the clock has jumped so far that nothing known is of use.
            self.start = self.now = now
            self._total, self._totals = 0.0, array("d", [0.0])
        elif now > self.now:
            rate = claims / (now - self.now)
            while (edge := self.start + len(totals) * _STEP) <= now:
                totals.append(self._total + rate * (edge - self.now))
            self.now = now
            if len(totals) > _STEPS_KEPT:
                dropped = len(totals) - _STEPS_KEPT + _STEPS_DROPPED
                del totals[:dropped]
                self.start += dropped * _STEP
        self._total += claims

    def rate(self, start: float, end: float) -> float:
        """Return the claims a second, in as much of the span as is known."""
        start, end = max(start, self.start), min(end, self.now)
        if end < start:
            return 0.0
        return (self._total_at(end) - self._total_at(start)) / max(end - start, 1.0)

    def earlier_days(self, start: float) -> list[float]:
        """Return how far back lies each of the last seven days that is known from `start` on."""
        return [days * DAY for days in range(1, 8) if start - days * DAY >= self.start]

    def copy(self) -> "Traffic":
        other = Traffic()
        vars(other).update(vars(self), _totals=self._totals[:])
        return other

    def _total_at(self, time: float) -> float:
        totals, last = self._totals, len(self._totals) - 1
        steps = (time - self.start) / _STEP
        if (index := int(steps)) < last:
            return totals[index] + (totals[index + 1] - totals[index]) * (steps - index)
        rest = self.age / _STEP - last
        share = (steps - last) / rest if rest > 0 else float(last > 0)
        return totals[last] + (self._total - totals[last]) * share
