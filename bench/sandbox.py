"""The sandbox beside bubblewrap, sandlock and plain Python. docs/performance.md has the method.

SANDLOCK=PYTHON python bench/sandbox.py [latency] [cold] [throughput] [memory] [scale]
"""

import os
import statistics
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import sandlock_peer
from compare import CORES, ROUNDS, Row, beside, bubblewrap, kibibytes, main, ms, p99, rate, spawn
from stovetop import Pool, Sandbox


class Workload(NamedTuple):
    name: str
    code: str
    preload: list[str]
    peer_samples: int  # for each round


PLAIN = Workload("plain", "print(1)", [], 60)
PANDAS = Workload("pandas", "import pandas\nprint(1)", ["pandas"], 4)


def job(pool: Pool, code: str, tier: str | None = None) -> tuple[float, float]:
    """Seconds to the claim, and to the first result."""
    started = time.perf_counter()
    with pool.claim() as lease:
        claimed = time.perf_counter()
        result = lease.run_code(code)
        answered = time.perf_counter()
    assert result.stdout == "1\n" and tier in (None, lease.tier), (result, lease)
    return claimed - started, answered - started


def hot_job(pool: Pool, code: str) -> tuple[float, float]:
    pool.wait_ready()
    return job(pool, code, "hot")


def latency() -> Iterator[Row]:
    for work, median_target, p99_target in ((PLAIN, 30, 5), (PANDAS, 200, None)):
        ours: list[float] = []
        burst: list[float] = []
        peer: list[float] = []
        bare: list[float] = []
        locked: list[float] = []
        with (
            sandlock_peer.started() as sandlock,
            Pool(Sandbox(preload=work.preload), size=20) as pool,
        ):
            for _ in range(ROUNDS):
                ours += [hot_job(pool, work.code)[1] for _ in range(200)]
                for _ in range(4):
                    pool.wait_ready()
                    burst += [job(pool, work.code, "hot")[1] for _ in range(20)]
                pool.wait_ready()
                peer += [spawn(bubblewrap(), work.code) for _ in range(work.peer_samples)]
                bare += [spawn([], work.code) for _ in range(work.peer_samples)]
                locked += sandlock.run(work.code, 1, work.peer_samples).times
        measures: list[tuple[str, Callable[[list[float]], float], list[float], float | None]] = [
            ("first result, median", statistics.median, ours, median_target),
            ("first result, p99", p99, ours, p99_target),
            ("in a burst, median", statistics.median, burst, None),
            ("in a burst, p99", p99, burst, None),
        ]
        for name, of, samples, target in measures:
            figures = [ms(of(times)) for times in (samples, peer, bare)]
            yield beside(f"{work.name}: {name}", figures, of(peer) / of(samples), target)
            figures = [figures[0], f"sandlock {ms(of(locked))}", ""]
            yield beside("", figures, of(locked) / of(samples), None)


def cold() -> Iterator[Row]:
    for work in (PLAIN, PANDAS):
        ours: list[float] = []
        peer: list[float] = []
        with Pool(Sandbox(preload=work.preload), size=0) as pool:
            job(pool, work.code)  # It starts the warm parent.
            for _ in range(ROUNDS):
                ours += [job(pool, work.code, "cold")[1] for _ in range(100)]
                peer += [spawn(bubblewrap(), work.code) for _ in range(work.peer_samples)]
        for name, of in (("median", statistics.median), ("p99", p99)):
            figures = [ms(of(ours)), ms(of(peer)), ""]
            yield beside(f"{work.name}: cold, {name}", figures, of(peer) / of(ours), None)


def throughput() -> Iterator[Row]:
    for work, target in ((PLAIN, 3.5), (PANDAS, 25)):
        medians = _rates(work)
        figures = [f"{median:.1f}/s" for median in medians]
        yield beside(f"{work.name}: sustained jobs", figures, medians[0] / medians[1], target)
        yield beside("", [figures[0], f"sandlock {figures[3]}", ""], medians[0] / medians[3], None)


def _rates(work: Workload) -> list[float]:
    rounds = []
    peer_jobs = work.peer_samples * CORES
    with (
        sandlock_peer.started() as sandlock,
        Pool(Sandbox(preload=work.preload), size=4 * CORES) as pool,
    ):
        for _ in range(ROUNDS):
            # The pool is full at both ends, so each job pays for one build and one destroy.
            pool.wait_ready()
            ours = rate(lambda: job(pool, work.code), 2 * CORES, 250 * CORES, pool.wait_ready)
            peer = rate(lambda: spawn(bubblewrap(), work.code), CORES, peer_jobs, lambda: None)
            bare = rate(lambda: spawn([], work.code), CORES, peer_jobs, lambda: None)
            rounds.append((ours, peer, bare, sandlock.run(work.code, CORES, peer_jobs).rate))
    return [statistics.median(column) for column in zip(*rounds, strict=True)]


def descendants(pid: int) -> Iterator[int]:
    for children in Path(f"/proc/{pid}/task").glob("*/children"):
        for child in map(int, children.read_text().split()):
            yield child
            yield from descendants(child)


def pool_pss() -> float:
    """MiB in all the pool's processes. Inits share one address space, which counts once."""
    watchdog, parent, anchor, *others = descendants(os.getpid())
    processes = {watchdog, parent, anchor, *others} - set(descendants(anchor))
    return sum(kibibytes(f"/proc/{pid}/smaps_rollup", "Pss") for pid in processes) / 1024


def memory() -> Iterator[Row]:
    def kernel() -> float:
        names = ("SUnreclaim", "PageTables", "KernelStack", "Percpu")
        return kibibytes("/proc/meminfo", *names) / 1024

    size = 200
    for work, target in ((PLAIN, None), (PANDAS, 4)):
        time.sleep(2)  # The kernel frees namespaces in the background.
        before = kernel()
        with Pool(Sandbox(preload=work.preload), size=size) as pool:
            pool.wait_ready()
            each, overhead = pool_pss() / size, (kernel() - before) / size
        goal, met = (f"{target} MiB", each <= target) if target else ("", None)
        yield Row(f"{work.name}: PSS per idle slot", f"{each:.2f} MiB", target=goal, met=met)
        yield Row(f"{work.name}: kernel memory per idle slot", f"{overhead:.2f} MiB")


def scale() -> Iterator[Row]:
    size = 2000
    with Pool(Sandbox(), size=20) as small, Pool(Sandbox(), size=size) as large:
        marks = []
        for hot in (1, size // 4, size * 3 // 4, size):
            while large.stats().hot < hot:
                time.sleep(0.01)
            marks.append(time.perf_counter())
        samples = [(hot_job(small, "print(1)"), hot_job(large, "print(1)")) for _ in range(500)]
    for index, name in enumerate(("claim", "first result")):
        few, many = (statistics.median(pair[pool][index] for pair in samples) for pool in (0, 1))
        figure, ratio = f"{ms(many)} / {ms(few)}", many / few
        yield Row(f"{name}, 2,000 / 20 hot", figure, "", "", f"{ratio:.2f}x", "1.5x", ratio <= 1.5)
    first, last = marks[1] - marks[0], marks[3] - marks[2]
    yield Row("fill 2,000", f"{marks[3] - marks[0]:.1f} s")
    yield Row(
        "fill, last / first 500", f"{last:.2f} s / {first:.2f} s", ratio=f"{last / first:.2f}x"
    )


if __name__ == "__main__":
    main(latency, cold, throughput, memory, scale)
