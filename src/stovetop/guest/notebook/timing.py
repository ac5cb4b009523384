"""`%time` and `%timeit`, which print what IPython's do."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Iterator
from types import SimpleNamespace
from typing import Any


@contextlib.contextmanager
def reported() -> Iterator[None]:
    import resource

    before, start = resource.getrusage(resource.RUSAGE_SELF), time.perf_counter()
    try:
        yield
    finally:
        wall, after = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF)
        user, system = after.ru_utime - before.ru_utime, after.ru_stime - before.ru_stime
        print(f"CPU times: user {_show(user)}, sys: {_show(system)}, total: {_show(user + system)}")
        print(f"Wall time: {_show(wall)}")


def repeat(
    statement: str, setup: str, namespace: dict[str, Any], options: dict[str, str]
) -> SimpleNamespace | None:
    """Time a statement. `options` are those of `%timeit`."""
    import timeit

    timer = timeit.Timer(statement or "pass", setup or "pass", globals=namespace)
    loops, runs = int(options.get("-n", 0)), int(options.get("-r", 7))
    if not loops:
        loops = next(10**power for power in range(12) if timer.timeit(10**power) >= 0.2)
    timings = [total / loops for total in timer.repeat(runs, loops)]
    mean = sum(timings) / runs
    stdev = (sum((each - mean) ** 2 for each in timings) / runs) ** 0.5
    if "-q" not in options:
        counts = f"{runs} run{'s' * (runs > 1)}, {loops:,} loop{'s' * (loops > 1)} each"
        print(f"{_show(mean)} ± {_show(stdev)} per loop (mean ± std. dev. of {counts})")
    if "-o" not in options:
        return None
    figures = {"average": mean, "stdev": stdev, "best": min(timings), "worst": max(timings)}
    return SimpleNamespace(**figures, timings=timings, loops=loops, repeat=runs)


def _show(seconds: float) -> str:
    if seconds >= 60:
        return "{:.0f}min {:.0f}s".format(*divmod(int(seconds), 60))
    units = (("s", 1.0), ("ms", 1e-3), ("μs", 1e-6), ("ns", 1e-9))
    unit, size = next((each for each in units if seconds >= each[1] * 0.9995), units[-1])
    return f"{seconds / size:.3g} {unit}"
