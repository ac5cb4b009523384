"""The sandbox of this checkout beside that of a git revision, taking turns.

python bench/revision.py REVISION
"""

import asyncio
import contextlib
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from pathlib import Path
from subprocess import PIPE

from compare import CORES, ms, rate
from sandbox import PLAIN, hot_job, job
from stovetop import AsyncPool, Pool, Sandbox

REPO = Path(__file__).parents[1]
STARTS = 8  # of each side's process, since its layout in memory gives it a bias
# The machine's speed drifts within a second, so turns are short and compared in pairs.
TURNS = {"first result": 30, "first result, awaited": 30, "sustained job": 6}
SAMPLES = 7  # in one turn


def serve() -> None:
    """Answer each measure's name on stdin with its seconds, for whichever stovetop is imported."""

    async def awaited_job() -> float:
        await awaited.wait_ready()
        started = time.perf_counter()
        async with awaited.claim() as lease:
            result = await lease.run_code(PLAIN.code)
            took = time.perf_counter() - started
        assert result.stdout == "1\n"
        await awaited.wait_ready()
        return took

    awaited = AsyncPool(Sandbox(), size=4 * CORES)
    with Pool(Sandbox(), size=4 * CORES) as pool, asyncio.Runner() as runner:
        for name in map(str.strip, sys.stdin):
            if name == "first result":
                took = statistics.median(hot_job(pool, PLAIN.code)[1] for _ in range(SAMPLES))
            elif name == "sustained job":
                took = 1 / rate(lambda: job(pool, PLAIN.code), 2 * CORES, 100, pool.wait_ready)
            else:
                took = statistics.median(runner.run(awaited_job()) for _ in range(SAMPLES))
            pool.wait_ready()
            print(took, flush=True)


def start(source: Path) -> subprocess.Popen[str]:
    env = os.environ | {"PYTHONPATH": str(source)}
    command = [sys.executable, __file__, "--serve"]
    return subprocess.Popen(command, env=env, stdin=PIPE, stdout=PIPE, text=True, bufsize=1)


def ask(side: subprocess.Popen[str], name: str) -> float:
    assert side.stdin and side.stdout
    print(name, file=side.stdin)
    return float(side.stdout.readline())


def main(revision: str) -> None:
    pairs = defaultdict(list)
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "-C", REPO, "archive", revision, "src"])
        subprocess.run(["tar", "-xC", folder], input=archive, check=True)
        sources = [REPO / "src", Path(folder, "src")]
        subprocess.run([sys.executable, "-m", "compileall", "-q", *sources], check=True)
        for _ in range(STARTS):
            with contextlib.ExitStack() as stack:
                sides = [stack.enter_context(start(source)) for source in sources]
                for name, count in TURNS.items():
                    for turn in range(count + 1):
                        took = {side: ask(side, name) for side in sides[:: (-1) ** turn]}
                        if turn:  # The first warms both up.
                            pairs[name].append([took[side] for side in sides])
    for name, found in pairs.items():
        ours, theirs = (statistics.median(column) for column in zip(*found, strict=True))
        low, middle, high = statistics.quantiles(a / b for a, b in found)
        print(
            f"{name}: {ms(ours)} here and {ms(theirs)} at {revision}. The median ratio of "
            f"{len(found)} pairs is {middle:.3f}, with quartiles {low:.2f} and {high:.2f}."
        )


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    if sys.argv[1] == "--serve":
        serve()
    else:
        main(sys.argv[1])
