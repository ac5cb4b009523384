"""What the benchmarks share: the peers, the statistics and the table."""

import os
import platform
import shutil
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

from rich.console import Console
from rich.table import Table

from stovetop import Pool, Sandbox

CORES = len(os.sched_getaffinity(0))
ROUNDS = 5  # Ours and the peers take turns, so that a noisy minute falls on all of them.
READABLE = ("/usr", "/bin", "/lib", "/lib64", "/etc/ld.so.cache", sys.base_prefix, sys.prefix)


class Row(NamedTuple):
    measure: str
    ours: str
    peer: str = ""
    other_peer: str = ""
    ratio: str = ""
    target: str = ""
    met: bool | None = None


def bubblewrap() -> list[str]:
    command = ["bwrap", "--unshare-all", "--die-with-parent", "--new-session"]
    command += ["--proc", "/proc", "--dev", "/dev", "--tmpfs", "/tmp"]
    for path in READABLE:
        command += ["--ro-bind-try", path, path]
    return command


def spawn(prefix: list[str], code: str) -> float:
    """Seconds to run `code` in a new interpreter, with one BLAS thread as in a slot."""
    env = {"PATH": os.environ["PATH"], "OPENBLAS_NUM_THREADS": "1"}
    started = time.perf_counter()
    output = subprocess.check_output([*prefix, sys.executable, "-c", code], env=env, cwd="/")
    took = time.perf_counter() - started
    assert output == b"1\n", output
    return took


def rate(run: Callable[[], object], workers: int, jobs: int, settle: Callable[[], None]) -> float:
    started = time.perf_counter()
    with ThreadPoolExecutor(workers) as threads:
        list(threads.map(lambda _: run(), range(jobs)))
    settle()
    return jobs / (time.perf_counter() - started)


def p99(samples: list[float]) -> float:
    return statistics.quantiles(samples, n=100, method="inclusive")[98]


def ms(seconds: float) -> str:
    return f"{seconds * 1000:.2f} ms" if seconds < 0.01 else f"{seconds * 1000:.0f} ms"


def beside(measure: str, figures: list[str], ratio: float, target: float | None) -> Row:
    goal, met = (f"{target:g}x", ratio >= target) if target else ("", None)
    return Row(measure, figures[0], figures[1], figures[2], f"{ratio:.1f}x", goal, met)


def kibibytes(path: str, *names: str) -> int:
    fields = [line.split() for line in Path(path).read_text().splitlines()]
    return sum(int(field[1]) for field in fields if field[0].rstrip(":") in names)


def main(*all_parts: Callable[[], Iterator[Row]]) -> None:
    parts = {part.__name__: part for part in all_parts}
    chosen = sys.argv[1:] or list(parts)
    if not set(chosen) <= set(parts):
        sys.exit(f"choose from: {', '.join(parts)}")
    if not shutil.which("bwrap"):
        sys.exit("the peer is missing: apt-get install bubblewrap")
    with Pool(Sandbox(), size=0) as pool:
        limits = ", ".join(sorted(set(pool.stats().limits.values())))
    machine = f"Linux {platform.release()}, {CORES} cores, Python {platform.python_version()}"
    rows: list[Row] = []
    for name in chosen:
        print(f"measuring {name}...", file=sys.stderr)
        rows += parts[name]()
    show(rows, ("bubblewrap, or as named", "python -c"), f"{machine}; limits by {limits}")


def show(rows: list[Row], peers: tuple[str, str], caption: str) -> None:
    table = Table("", "stovetop", *peers, "ratio", "target", "", caption=caption, box=None)
    for *cells, met in rows:
        table.add_row(*map(str, cells), {True: "met", False: "MISSED", None: ""}[met])
    Console(width=120).print(table)
