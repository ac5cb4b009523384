"""The rate of claims: moving averages from 10 s to an hour, blended by how well each has done.

A burst is far likelier under a short average than under a long one, so the short one takes over
within a few claims. In steady traffic the long ones win, and noise moves the pool little.
"""

import math

_SPANS = [10 * 3.2**step for step in range(6)]
_HEAD_START = 2.0  # seconds of silence before the first claim, so that two in a row are no flood
_ENOUGH = 50  # claims, after which the head start is dropped
_SCORE_SECONDS, _SCORE_CLAIMS = 600.0, 30.0  # Scores fade over whichever is longer.
_WORST_SCORE = -8.0  # Any average can catch up with the best.
_LEAST_RATE = 1e-3


class Rate:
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
