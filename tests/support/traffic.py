"""Made-up traffic, and policies of a user's own."""

import math
import os
import random
from array import array

from stovetop.simulate.trace import Trace
from stovetop.sizing import Observation

HOUR, DAY = 3600, 86400
MONDAY = 1_736_121_600  # 2025-01-06, at midnight UTC


def poisson(rate, span, seed=0, start=MONDAY):
    """`rate` may be a function of the seconds since the start, that is at most 5."""
    draw, time, times = random.Random(seed), 0.0, []
    most = 5 if callable(rate) else rate
    while (time := time + draw.expovariate(most)) < span:
        if not callable(rate) or draw.random() * most < rate(time):
            times.append(start + time)
    return times


def wave(period, mean=0.5):
    return lambda time: mean * (1 - 0.9 * math.cos(math.tau * time / period))


def trace(times, span):
    return Trace(array("d", sorted(times)), MONDAY, MONDAY + span)


class Feed:
    """Tells a policy of perfectly even traffic."""

    def __init__(self, policy, build_time=10):
        self.policy, self.build_time, self.now, self.owed = policy, build_time, MONDAY, 0.0

    def __call__(self, rate, span, step=10, missed=0.0, **flags):
        """Returns each answer."""
        sizes = []
        for _ in range(round(span / step)):
            now_rate = rate(self.now - MONDAY) if callable(rate) else rate
            claims, self.owed = divmod(self.owed + now_rate * step, 1)
            self.now += step
            seen = Observation(
                now=self.now,
                claims=int(claims),
                misses=round(claims * missed),
                build_time=self.build_time,
                **flags,
            )
            sizes.append(self.policy.target(seen))
        return sizes


class Constant:
    def __init__(self, size=5):
        self.size, self.seen = size, []

    def target(self, observation):
        self.seen.append(observation)
        return self.size


class Total:
    """Its size is the number of claims that it has heard of."""

    claims = 0

    def target(self, observation):
        self.claims += observation.claims
        return self.claims


class Fatal:
    def target(self, observation):
        os._exit(1)
