"""The host program that placements.py places. It answers each line, a step's name, with JSON."""

import json
import subprocess
import sys

from stovetop import Pool, Sandbox

# Each try is bounded, so that it does no harm where its limit fails to hold.
ALLOCATE = "len(b'x' * 200_000_000)"
ALLOCATE_TWICE = """
import os
first = b'x' * 40_000_000
if os.fork() == 0:
    second = b'y' * 40_000_000
    os._exit(0)
assert os.wait()[1] == 0"""
FORK = """
import os, signal
for count in range(30):
    try:
        if os.fork() == 0: signal.pause()
    except BlockingIOError: break
print(count)
raise SystemExit(1)"""
SPIN = """
import time
wall, cpu = time.monotonic(), time.process_time()
while time.monotonic() < wall + 3: pass
(time.process_time() - cpu) / (time.monotonic() - wall)"""

pools, leases = [], []


def run(code):
    with pools[-1].claim() as lease:
        return lease.run_code(code, timeout=120)


def open_pool():
    pools.append(Pool(Sandbox(memory="64MiB", processes=8, cpus=0.5), size=0))
    assert run("1 + 1").value == "2"
    return pools[-1].stats().limits


def allocate():
    return run(ALLOCATE).error


def allocate_twice():
    return run(ALLOCATE_TWICE).error


def fork():
    result = run(FORK)
    return int(result.stdout), result.error


def spin():
    return float(run(SPIN).value)


def cpu_rlimit():
    return int(run("import resource as r; r.getrlimit(r.RLIMIT_CPU)[1]").value)


def fail():
    return run("1 / 0").error


def hold():
    leases.append(pools[-1].claim())
    assert leases[-1].exec("setsid sleep 1000 &").ok


def child():
    steps = "open_pool\nallocate\nclose\n"
    output = subprocess.check_output([sys.executable, __file__], input=steps, text=True)
    return [json.loads(line) for line in output.splitlines()[:2]]


def close():
    while pools:
        pools.pop().close()


if __name__ == "__main__":
    for line in sys.stdin:
        print(json.dumps(globals()[line.strip()]()), flush=True)
