"""From a forecast to the slots that keep a hit rate. It learns how far off forecasts are."""

import math
from collections import deque
from statistics import NormalDist

from .policy import Observation

_BURST_MEMORY = 6 * 3600.0
_BURST_PRIOR = 20.0  # claims that are taken to have come independently
_SILENCE_TIMEOUT = 120.0  # seconds of silence, besides four build times
_SETTLING = 2.2  # build times at the start, whose misses no margin would have prevented

_AIM = 0.92  # of the misses that are allowed
_DEBT_MEMORY = 10_000  # allowed misses
_NOISE = 25.0  # the variance of the debt before any claim
_CAUTION = 1.5  # standard deviations of debt for a margin of 1
_CLUMP = 30.0  # claims in a build time, beyond which misses come in runs
_LEAST_MARGIN, _MOST_MARGIN = -2.0, 16.0

_MAX_SUMMED = 30  # Beyond this mean, a gamma distribution is near enough, and takes no loop.
_normal_quantile = NormalDist().inv_cdf


def slots_for(mean: float, miss_rate: float, dispersion: float = 1.0) -> int:
    """Return how many slots cover the claims of one build time.

    Each claim starts a build to replace its slot. So a claim hits if fewer claims than the pool has
    slots came in the build time before it.

    `dispersion` is the variance over the mean: 1 for independent claims, more for bursts.
    The count is negative binomial. A claim is more likely to fall in a burst than a moment is, so
    it sees that distribution weighted by size, which adds `dispersion - 1` to the mean.
    """
    excess = max(dispersion - 1, 1e-6)
    mean += excess
    if mean > _MAX_SUMMED:
        skew = (1 + excess) / (9 * mean)  # Wilson and Hilferty's cube
        root = 1 - skew - _normal_quantile(miss_rate) * math.sqrt(skew)
        return 1 + math.floor(mean * max(0.0, root) ** 3 + 0.5)
    shape, odds = mean / excess, excess / (1 + excess)
    chance = math.exp(-shape * math.log1p(excess))
    count, beyond = 0, 1 - chance
    while beyond > miss_rate and (count < mean or chance > 1e-15):
        chance *= odds * (shape + count) / (count + 1)
        count, beyond = count + 1, beyond - chance
    return 1 + count


_PEAK_MEMORY = 86400.0
_HEADROOM, _FEW_CLAIMS = 1.5, 2000


class Stocking:
    def __init__(self, hit_rate: float) -> None:
        self._bursts, self._margin, self._peak = _Bursts(), _Margin(1 - hit_rate), _Peak()
        self._build_time = self._silence = self._longest_silence = 0.0
        self._age = self._served_for = 0.0  # The second leaves out what was replayed.

    @property
    def dispersion(self) -> float:
        return self._bursts.dispersion

    def learn(self, seen: Observation, elapsed: float, forecast: float, was_full: bool) -> None:
        """Learn how far off the rate `forecast` was. `was_full` means at `max_size`."""
        claims, build_time = seen.claims, seen.build_time
        is_settled, self._build_time = self._served_for > _SETTLING * build_time, build_time
        self._silence += elapsed
        self._longest_silence *= math.exp(-elapsed / _PEAK_MEMORY)
        if claims:
            self._longest_silence, self._silence = max(self._longest_silence, self._silence), 0.0
        self._peak.add(elapsed, claims, build_time)
        if self._age > _SETTLING * build_time:
            self._bursts.add(elapsed, claims, forecast, build_time)
        self._age += elapsed
        if not seen.replayed:
            self._served_for += elapsed
            if is_settled and claims:
                # For a pool that cannot grow, a wider margin would only waste slots later.
                misses = 0 if was_full or seen.held_back else seen.misses
                self._margin.add(claims, misses, self.dispersion, forecast * build_time)

    def slots(self, rate: float, variance: float = 0.0) -> int:
        """Return the slots for the forecast `rate`, which has that `variance`: at least one."""
        build_time, margin = self._build_time, self._margin
        excess = self.dispersion - 1 + (variance * build_time / rate if rate > 1e-9 else 0.0)
        # In a silence it stops waiting for a burst: soon, unless it has misses to make up for.
        timeout = _SILENCE_TIMEOUT + 4 * build_time + 2 * self._longest_silence * (margin.value > 0)
        excess *= math.exp(-max(0.0, self._silence / timeout - 1))
        return min(slots_for(rate * build_time, margin.miss_rate, 1 + excess), self._peak.ceiling)

    def explain(self, forecast: str) -> str:
        bursts = f", in bursts of about {self.dispersion:.0f}" if self.dispersion >= 2 else ""
        behind = "; it is making up for misses" if self._margin.value > 1 else ""
        return f"{forecast}{bursts}, and a build takes {self._build_time:.3g} s{behind}"


class _Bursts:
    """How far the claims of a build time stray from the forecast, as variance over mean."""

    def __init__(self) -> None:
        self.dispersion = 1.0
        self._span = self._claims = self._forecast = 0.0  # of the window that is open
        self._excess = self._volume = 0.0

    def add(self, elapsed: float, claims: int, forecast: float, build_time: float) -> None:
        if not self._span:
            self._forecast = forecast
        self._span += elapsed
        self._claims += claims
        if self._span >= build_time and self._span:
            expected, kept = self._forecast * self._span, math.exp(-self._span / _BURST_MEMORY)
            volume = (expected + self._claims) / 2
            # Over a longer window the rate drifts further than it would in one build.
            excess = ((self._claims - expected) ** 2 - volume) * min(1, 2 * build_time / self._span)
            self._excess, self._volume = self._excess * kept + excess, self._volume * kept + volume
            self.dispersion = 1 + max(0.0, self._excess) / (self._volume + _BURST_PRIOR)
            self._span = self._claims = 0.0


class _Margin:
    """The miss rate to stock for, so that the one that results is just under the one allowed.

    Misses beyond the aim are a debt. The margin is that debt over its chance variation, which grows
    as the root of the claims seen: so it moves fast at first, and then settles. The worst run
    of misses so far is held in reserve, since it may come again.
    """

    def __init__(self, allowed: float) -> None:
        self.miss_rate = min(0.5, allowed)
        self.value = 0.0  # The miss rate is the allowed one times e to the minus this.
        self._allowed = allowed
        self._debt = self._variance = self._reserve = 0.0
        self._run = 0  # misses in calls that follow each other

    def add(self, claims: int, misses: int, dispersion: float, mean: float) -> None:
        budget = self._allowed * claims
        kept = math.exp(-budget / _DEBT_MEMORY)
        # A pool that runs out misses many claims in a row, if many come in a build time.
        self._variance = self._variance * kept + budget * max(1.0, mean / _CLUMP)
        scale = _CAUTION * math.sqrt(_NOISE * dispersion + self._variance)
        self._run = misses and self._run + misses
        self._reserve = max(self._reserve * kept, self._run)
        margin = (self._debt * kept + misses - _AIM * budget + self._reserve) / scale
        margin = min(max(margin, _LEAST_MARGIN), _MOST_MARGIN)
        self._debt, self.value = margin * scale - self._reserve, margin
        self.miss_rate = min(0.5, self._allowed * math.exp(-margin))


class _Peak:
    """The busiest build time of the last day or so. No margin takes the pool far above it."""

    def __init__(self) -> None:
        self.ceiling = 1
        self._recent: deque[tuple[float, int]] = deque()  # the calls of one build time
        self._clock = self._most = 0.0
        self._claims = self._seen = 0

    def add(self, elapsed: float, claims: int, build_time: float) -> None:
        self._clock += elapsed
        self._most *= math.exp(-elapsed / _PEAK_MEMORY)
        if claims:
            recent = self._recent
            recent.append((self._clock, claims))
            self._claims, self._seen = self._claims + claims, self._seen + claims
            while len(recent) > 2 and recent[0][0] <= self._clock - build_time:
                self._claims -= recent.popleft()[1]
            self._most = max(self._most, self._claims)
            # A peak among a few claims says little about the next.
            self.ceiling = 1 + math.ceil(self._most * (_HEADROOM + _FEW_CLAIMS / self._seen))
