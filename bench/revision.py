"""The sandbox of this checkout beside that of a git revision, in alternating rounds.

python bench/revision.py REVISION
"""

import asyncio
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from compare import CORES, ms, rate
from sandbox import PLAIN, hot_job, job
from stovetop import AsyncPool, Pool, Sandbox

REPO = Path(__file__).parents[1]
ROUNDS = 20
MEASURES = ("first result", "first result, awaited", "time for each sustained job")


def measure() -> list[float]:
    """Measure one round with whichever stovetop is imported, in seconds."""

    async def awaited() -> float:
        times = []
        async with AsyncPool(Sandbox(), size=8) as pool:
            for _ in range(150):
                await pool.wait_ready()
                started = time.perf_counter()
                async with pool.claim() as lease:
                    assert (await lease.run_code(PLAIN.code)).stdout == "1\n"
                    times.append(time.perf_counter() - started)
        return statistics.median(times)

    with Pool(Sandbox(), size=4 * CORES) as pool:
        first = statistics.median(hot_job(pool, PLAIN.code)[1] for _ in range(150))
        pool.wait_ready()
        jobs = rate(lambda: job(pool, PLAIN.code), 2 * CORES, 250 * CORES, pool.wait_ready)
    return [first, asyncio.run(awaited()), 1 / jobs]


def round_of(source: Path) -> list[float]:
    env = os.environ | {"PYTHONPATH": str(source)}
    printed = subprocess.check_output([sys.executable, __file__, "--round"], env=env, text=True)
    return [float(word) for word in printed.split()]


def export(revision: str, folder: str) -> Path:
    archive = subprocess.check_output(["git", "-C", REPO, "archive", revision, "src"])
    subprocess.run(["tar", "-xC", folder], input=archive, check=True)
    return Path(folder, "src")


def main(revision: str) -> None:
    with tempfile.TemporaryDirectory() as folder:
        sources = [REPO / "src", export(revision, folder)]
        subprocess.run([sys.executable, "-m", "compileall", "-q", *sources], check=True)
        rounds: dict[Path, list[list[float]]] = {source: [] for source in sources}
        for number in range(ROUNDS):
            for source in sources[:: 1 if number % 2 else -1]:
                rounds[source].append(round_of(source))
    for index, name in enumerate(MEASURES):
        ours, theirs = ([each[index] for each in rounds[source]] for source in sources)
        low, middle, high = statistics.quantiles(a / b for a, b in zip(ours, theirs, strict=True))
        print(
            f"{name}: {ms(statistics.median(ours))} here, {ms(statistics.median(theirs))} at "
            f"{revision}; {middle:.3f} of its time (quartiles {low:.3f} and {high:.3f})"
        )


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    if sys.argv[1] == "--round":
        print(*measure())
    else:
        main(sys.argv[1])
