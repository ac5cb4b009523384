"""Policies beside the best fixed size in hindsight, on one trace."""

import bisect
import functools
import math
import multiprocessing
import operator
import os
import signal
from collections import Counter
from collections.abc import Sequence
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor

import msgspec

from ..config.settings import PoolSettings
from ..errors import StovetopError
from .run import Outcome, World, run
from .trace import Trace

_WORTH_A_PROCESS = 20_000  # claims


def compare(trace: Trace, pools: Sequence[PoolSettings], world: World) -> list[Outcome]:
    """Return each pool's outcome, then the best fixed size's for the first one's `hit_rate`."""
    jobs = [functools.partial(run, trace, settings, world) for settings in pools]
    jobs.append(functools.partial(best_fixed, trace, pools[0], world))
    if len(trace.times) < _WORTH_A_PROCESS:
        return [job() for job in jobs]
    count = min(len(jobs), os.cpu_count() or 1)
    with ProcessPoolExecutor(count, multiprocessing.get_context("spawn"), _as_worker) as workers:
        try:
            return list(workers.map(operator.call, jobs))
        except BrokenExecutor:
            raise StovetopError("a simulation was killed; if for memory, try --scale") from None
        finally:
            for worker in multiprocessing.active_children():  # Else an error would wait for them.
                worker.kill()


def winner(outcomes: Sequence[Outcome], hit_rate: float) -> Outcome:
    """Return the least idle outcome that reaches `hit_rate`, or else the one that comes nearest."""
    return max(outcomes, key=lambda each: (min(each.hit_rate, hit_rate), -each.idle_slot_hours))


def best_fixed(trace: Trace, settings: PoolSettings, world: World) -> Outcome:
    """Find the smallest size that reaches `hit_rate`. It is not held to the pool's bounds."""

    @functools.cache
    def outcome(size: int) -> Outcome:
        fixed = msgspec.structs.replace(settings, size=size, sizing=None, min_size=0, max_size=None)
        return run(trace, fixed, world)

    def is_enough(size: int) -> bool:
        return outcome(size).hit_rate >= settings.hit_rate

    low = high = _least_size(trace, settings.hit_rate, world)
    step = 1
    while not is_enough(high):  # It ends, since a slot for each claim is enough.
        low, high, step = high + 1, high + step, 2 * step
    return outcome(bisect.bisect_left(range(high), True, low, key=is_enough))


def _least_size(trace: Trace, hit_rate: float, world: World) -> int:
    """Return the size that would reach `hit_rate` with ideal refill."""
    # A claim then hits if fewer than `size` came in the build time before it.
    times = trace.times
    oldest = first = bisect.bisect_left(times, trace.start + world.learn)
    ahead: Counter[int] = Counter()
    for index in range(first, len(times)):
        while times[oldest] + world.build_time <= times[index] and oldest < index:
            oldest += 1
        ahead[index - oldest] += 1
    size, lacking = 0, math.floor(hit_rate * (len(times) - first))
    while lacking > 0:
        size, lacking = size + 1, lacking - ahead[size]
    return size


def _as_worker() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent ends it.
    os.environ["OMP_NUM_THREADS"] = "1"  # PyTorch's threads would spin against the other workers.
