"""Each policy beside the best fixed size, the simulator's speed, and a check of it on a live pool.

Usage: TRACES=FOLDER python bench/sizing.py [traces] [later] [bursts] [speed] [fleet] [live]
docs/simulate.md has the figures, and says where the traces come from.
"""

import asyncio
import bisect
import math
import os
import random
import statistics
import subprocess
import sys
import tempfile
import time
from array import array
from collections.abc import Iterator
from pathlib import Path

from stovetop import AsyncPool, Worktree
from stovetop.config.settings import PoolSettings
from stovetop.config.units import show_share
from stovetop.simulate import reader
from stovetop.simulate.compare import compare
from stovetop.simulate.run import Outcome, World, run
from stovetop.simulate.trace import Rows, Trace, arrivals
from stovetop.sizing.choice import POLICIES
from stovetop.sizing.lstm import has_torch

HOUR, DAY = 3600, 86400
BUILD_TIMES = {5: 0.35, 30: 0.5}  # each with its target for the median saving


def traces() -> None:
    names = [name for name in POLICIES if name != "lstm" or has_torch()]
    for build_time, target in BUILD_TIMES.items():
        _head(f"build time {build_time} s", "fixed size", *names)
        savings = []
        for name, rows in _files():
            trace, learn = _fortnight(rows)
            *outcomes, fixed = compare(
                trace, list(map(_pool, names)), World(build_time, learn=learn)
            )
            _row(name, fixed.most_size, *(_cell(outcome, fixed) for outcome in outcomes))
            if trace.end - trace.start >= DAY:
                savings.append([_saving(outcome, fixed) for outcome in outcomes])
        medians = (f"{statistics.median(each):.1%}" for each in zip(*savings, strict=True))
        _row(f"median saving, a day or more (target {target:.0%})", "", *medians)


def later() -> None:
    """Base stock on the fortnights after the first, with other random draws."""
    _head("later fortnights", "build time", "runs", "least hits", "median saving")
    for name, rows in _files():
        count = int((rows.times[-1] - rows.times[0]) / (14 * DAY))
        for build_time in BUILD_TIMES if count > 1 else ():
            pairs = []
            for number in range(1, count):
                trace, learn = _fortnight(rows, number)
                pairs.append(compare(trace, [_pool()], World(build_time, learn=learn)))
            least = show_share(min(auto.hit_rate for auto, _ in pairs))
            saving = statistics.median(_saving(*pair) for pair in pairs)
            _row(name, f"{build_time} s", len(pairs), least, f"{saving:.0%}")


def bursts() -> None:
    """A made-up day of each kind of traffic that counts per interval hide."""
    draw = random.Random(0)

    def even(rate: float, start: float = 0, span: float = DAY) -> Iterator[float]:
        at = start
        while (at := at + draw.expovariate(rate)) < start + span:
            yield at

    kinds = {
        "one claim in 100 s": list(even(0.01)),
        "office hours": [*even(0.005), *even(0.5, 9 * HOUR, 8 * HOUR)],
        "batches of 1 to 20": [
            at + draw.random() for at in even(0.02) for _ in range(draw.randint(1, 20))
        ],
        "busy spells out of silence": [
            at for start in even(1 / 3000) for at in even(0.7, start, draw.expovariate(1 / 600))
        ],
        "only fan-outs of 30, about hourly": [
            at + draw.random() for at in even(1 / HOUR) for _ in range(30)
        ],
    }
    _head("made-up traffic", *(f"build time {each} s" for each in BUILD_TIMES))
    for name, times in kinds.items():
        trace = Trace(array("d", sorted(at for at in times if at < DAY)), 0, DAY)
        _row(name, *(_cell(*compare(trace, [_pool()], World(each))) for each in BUILD_TIMES))


def speed() -> None:
    """The whole command, on a file of arrivals that rise and fall each day."""
    _head("claims", "days", "base stock and fixed", "every policy and fixed")
    for count, days in ((250_000, 1), (500_000, 2), (1_000_000, 4), (2_000_000, 8)):
        with tempfile.NamedTemporaryFile("w") as file:
            times = _wave(count / days / DAY, DAY, days * DAY).times
            file.writelines(f"{1.7e9 + at:.3f}\n" for at in times)
            file.flush()
            took = []
            for options in (["--policy", "base_stock"], []):
                command = [sys.executable, "-m", "stovetop", "simulate", file.name, *options]
                started = time.perf_counter()
                subprocess.run([*command, "--build-time", "30s"], check=True, capture_output=True)
                took.append(f"{time.perf_counter() - started:.0f} s")
        _row(f"{len(times):,}", days, *took)


def fleet() -> None:
    """100,000 leases at a time: each lasts 1 to 300 s, and a build takes 3.6 s."""
    idle_gb, leased_gb, node_gb = 0.512, 2, 0.9 * 512
    world = World(3.6, hold=(1, 300), learn=300)
    rows = Rows([0.0], [100_000 / statistics.mean(world.hold) * 1500], 1500)
    _head("fleet", "claims", "hits", "most leased", "most size", "mean idle", "TB", "nodes")
    for outcome in compare(arrivals(rows), [_pool()], world):
        gigabytes = outcome.most_leased * leased_gb + outcome.most_size * idle_gb
        sizes = (outcome.most_leased, outcome.most_size, outcome.idle_slot_hours * HOUR / 1200)
        _row(
            outcome.policy,
            f"{outcome.claims:,}",
            show_share(outcome.hit_rate),
            *(f"{size:,.0f}" for size in sizes),
            f"{gigabytes / 1000:.1f}",
            math.ceil(gigabytes / node_gb),
        )


def live() -> None:
    """Worktrees whose `setup` takes 2 s, and the simulator, on the same arrivals."""
    trace = _wave(2, 150, 300)

    async def both(repo: str) -> list[tuple[str, float, float, float]]:
        return await asyncio.gather(*(_serve(trace, repo, size) for size in ("7", "auto")))

    _head("size", "build time", "hits, live", "simulated", "idle slot-seconds, live", "simulated")
    with tempfile.TemporaryDirectory() as folder:
        os.environ["STOVETOP_STATE_DIR"] = f"{folder}/state"
        git = ["git", "-c", "user.name=bench", "-c", "user.email=bench@localhost"]
        subprocess.run([*git, "init", "-q", repo := f"{folder}/repo"], check=True)
        subprocess.run([*git, "-C", repo, "commit", "-qm", "start", "--allow-empty"], check=True)
        for size, build_time, hit_rate, idle in asyncio.run(both(repo)):
            outcome = run(trace, PoolSettings.from_keys(_live_keys(size)), World(build_time))
            hits = map(show_share, (hit_rate, outcome.hit_rate))
            idles = (f"{each:,.0f}" for each in (idle, outcome.idle_slot_hours * HOUR))
            _row(size, f"{build_time:.2f} s", *hits, *idles)


def _live_keys(size: str) -> dict[str, object]:
    return {"size": size if size == "auto" else int(size), "max_builds": 100, "wait": 0.1}


async def _serve(trace: Trace, repo: str, size: str) -> tuple[str, float, float, float]:
    async def use(delay: float) -> bool:
        await asyncio.sleep(delay)
        async with pool.claim(branch=f"{size}-{delay}") as lease:
            return lease.tier == "hot"

    template = Worktree(repo=repo, setup="sleep 2")
    async with AsyncPool(template, **_live_keys(size)) as pool:  # type: ignore[arg-type]
        await pool.wait_ready()
        hits, samples = asyncio.gather(*map(use, trace.times)), []
        end = time.monotonic() + trace.end
        while time.monotonic() < end:
            samples.append(await pool.stats())
            await asyncio.sleep(0.05)
        build_time = statistics.mean(stats.build_time or 0 for stats in samples)
        idle = statistics.mean(stats.hot for stats in samples) * trace.end
        return size, build_time, statistics.mean(await hits), idle


def _files() -> Iterator[tuple[str, Rows]]:
    if not (paths := sorted(Path(os.environ.get("TRACES", "traces")).glob("*.csv"))):
        print("skipped: name a folder of CSV traces in TRACES", file=sys.stderr)
    for path in paths:
        yield path.stem, reader.read(str(path), reader.Hints(), lambda _: None)


def _fortnight(rows: Rows, number: int = 0) -> tuple[Trace, float]:
    """With how much of it is history. Counts above 2 a second are thinned to 0.5."""
    if rows.counts is None:
        return arrivals(rows), 0
    start = rows.times[0] + number * 14 * DAY
    kept = slice(*(bisect.bisect_left(rows.times, start + days * DAY) for days in (0, 14)))
    times, counts = rows.times[kept], rows.counts[kept]
    rate = sum(counts) / (span := times[-1] + rows.interval - times[0])
    trace = arrivals(Rows(times, counts, rows.interval), 0.5 / rate if rate > 2 else 1, number)
    return trace, 7 * DAY if span > 13 * DAY else 0


def _wave(mean: float, period: float, span: float) -> Trace:
    step = period / 50
    times = [step * n for n in range(round(span / step))]
    counts = [mean * step * (1 - 0.8 * math.cos(math.tau * at / period)) for at in times]
    return arrivals(Rows(times, counts, step))


def _pool(policy: str = "base_stock") -> PoolSettings:
    return PoolSettings(size="auto", sizing=policy, max_size=10**7, max_builds=10**7)


def _saving(outcome: Outcome, fixed: Outcome) -> float:
    return 1 - outcome.idle_slot_hours / fixed.idle_slot_hours


def _cell(outcome: Outcome, fixed: Outcome) -> str:
    return f"{show_share(outcome.hit_rate)}, {round(100 * _saving(outcome, fixed))}%"


def _head(*names: str) -> None:
    print()
    _row(*names)
    print("|---" * len(names) + "|")


def _row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (traces, later, bursts, speed, fleet, live)}
    if not set(sys.argv[1:]) <= set(parts):
        sys.exit(f"choose from: {', '.join(parts)}")
    for chosen in sys.argv[1:] or parts:
        parts[chosen]()
