"""sandlock as a peer, in a process of its own, whose interpreter is named in SANDLOCK."""

import contextlib
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from typing import NamedTuple

from compare import READABLE

_PROGRAM = """\
import json, sys, time
from concurrent.futures import ThreadPoolExecutor
from sandlock import Sandbox

python, *readable = sys.argv[1:]

def job(code):
    started = time.perf_counter()
    box = Sandbox(fs_readable=readable, clean_env=True, env={"OPENBLAS_NUM_THREADS": "1"}, cwd="/")
    result = box.run([python, "-c", code])
    assert result.stdout == b"1\\n", (result, result.stderr)
    return time.perf_counter() - started

for code, workers, jobs in map(json.loads, sys.stdin):
    started = time.perf_counter()
    with ThreadPoolExecutor(workers) as threads:
        times = list(threads.map(job, [code] * jobs))
    print(json.dumps([times, jobs / (time.perf_counter() - started)]), flush=True)
"""


class Measured(NamedTuple):
    times: list[float]
    rate: float


class Sandlock(NamedTuple):
    process: "subprocess.Popen[str]"

    def run(self, code: str, workers: int, jobs: int) -> Measured:
        assert self.process.stdin and self.process.stdout
        print(json.dumps([code, workers, jobs]), file=self.process.stdin, flush=True)
        return Measured(*json.loads(self.process.stdout.readline()))


@contextlib.contextmanager
def started() -> Iterator[Sandlock]:
    if not (python := os.environ.get("SANDLOCK")):
        sys.exit("a peer is missing: name a Python that has sandlock in SANDLOCK")
    command = [python, "-c", _PROGRAM, sys.executable, *filter(os.path.exists, READABLE)]
    with tempfile.TemporaryDirectory() as home:
        pipe = subprocess.PIPE
        with subprocess.Popen(
            command, stdin=pipe, stdout=pipe, env={"HOME": home}, text=True
        ) as process:
            yield Sandlock(process)
