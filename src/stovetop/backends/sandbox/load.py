"""Tells when slots are waiting for a CPU, so that claims can wait instead and timeouts can say so.

A lease counts as busy from each request until it is seen with nothing to run. Nobody looks while
few are busy or the machine has a CPU to spare, so a claim then pays for one comparison.
"""

import asyncio
import contextlib
import itertools
import math
import os
import re
import time
from pathlib import Path
from typing import NamedTuple

from .. import processes

_LOOK_AFTER = 0.01  # Most requests are over by then.
_MAX_THREADS = 1024  # to look at in one slot
_SAMPLES = 4
_MIN_WINDOW = 0.1  # CPU time is counted in steps of 10 ms.
# Where a container finds its own limit, under cgroup v2 and v1.
_QUOTAS = (["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"])


class Activity(NamedTuple):
    is_runnable: bool
    cpu: float  # seconds so far


class Load:
    """The busy slots of one backend, each known by the pidfd of its init."""

    def __init__(self, cpus_each: float) -> None:
        # Enough to keep every CPU at work while others start and end.
        self._limit = math.ceil((2 * _usable_cpus() + 2) / min(1.0, cpus_each))
        self._busy: dict[int, float] = {}  # the time of each one's last request
        self._looking: asyncio.Task[None] | None = None
        self._granted_at = 0.0

    def note_claim(self) -> None:
        self._granted_at = time.monotonic()

    def note_request(self, init: int) -> None:
        self._busy[init] = time.monotonic()

    def forget(self, init: int) -> None:
        self._busy.pop(init, None)

    def allowance(self) -> int:
        """Return how many claims may be served now."""
        if (busy := len(self._busy)) < self._limit:
            return self._limit - busy
        if (spare := self._limit - _runnable_on_machine()) > 0:
            return spare
        if not self._looking or self._looking.done():
            self._looking = asyncio.create_task(self._drop_idle())
        # The busy ones may never end, or be waiting for what the next claim will do.
        return int(time.monotonic() - self._granted_at > (busy / self._limit) ** 2)

    async def close(self) -> None:
        if self._looking:
            await self._looking

    async def _drop_idle(self) -> None:
        before = time.monotonic() - _LOOK_AFTER
        old = (init for init, at in self._busy.items() if at < before)
        pids = {init: _pid_of(init) for init in itertools.islice(old, 8 * self._limit)}

        def look() -> list[bool]:
            return [_activity(pid).is_runnable for pid in pids.values()]

        found = await asyncio.to_thread(look) if pids else []
        for init, is_runnable in zip(pids, found, strict=True):
            # One that stays goes to the back, so that the next look reaches the others.
            if (at := self._busy.pop(init, None)) and (is_runnable or at >= before):
                self._busy[init] = at
        await asyncio.sleep(_LOOK_AFTER)


async def explain_wait(init: int, seconds: float, cpus: float) -> str:
    """Watch a slot for `seconds`. If it mostly waits for a CPU, return a sentence that says so."""
    if seconds < _MIN_WINDOW:
        return ""
    pid, started = _pid_of(init), time.monotonic()
    samples = [await asyncio.to_thread(_activity, pid)]
    while len(samples) < _SAMPLES:
        await asyncio.sleep(started + seconds * len(samples) / (_SAMPLES - 1) - time.monotonic())
        samples.append(await asyncio.to_thread(_activity, pid))
    share = max(0.0, samples[-1].cpu - samples[0].cpu) / (time.monotonic() - started)
    if share >= 0.5 or sum(sample.is_runnable for sample in samples) < _SAMPLES - 1:
        return ""
    if cpus < 0.5 and share > cpus / 2:
        why = f"`cpus` is {cpus:g}. Raise that, or `timeout`"
    else:
        why = "the machine is overloaded. Run less at once, or raise `timeout`"
    return f"It was mostly waiting for a CPU, and ran for about {share:.0%} of the time: {why}."


def _activity(init: int) -> Activity:
    """Look at a slot's processes through its own /proc. This blocks."""
    is_runnable, cpu = False, 0.0
    with contextlib.suppress(OSError):
        pids = [name for name in os.listdir(f"/proc/{init}/root/proc") if name.isdecimal()]
        for pid in pids[:_MAX_THREADS]:
            cpu += processes.cpu(init, folder := f"root/proc/{pid}")
            with contextlib.suppress(OSError):
                threads = [] if is_runnable else os.listdir(f"/proc/{init}/{folder}/task")
                for thread in threads[:_MAX_THREADS]:
                    stat = processes.read(init, f"{folder}/task/{thread}/stat")
                    is_runnable |= stat.rpartition(b") ")[2].startswith(b"R")
    return Activity(is_runnable, cpu)


def _pid_of(pidfd: int) -> int:
    found = re.search(rb"Pid:\s*(\d+)", processes.read(os.getpid(), f"fdinfo/{pidfd}"))
    return int(found[1]) if found else 0


def _runnable_on_machine() -> int:
    with contextlib.suppress(OSError), open("/proc/loadavg", "rb", buffering=0) as file:
        return int(file.read(128).split()[3].partition(b"/")[0]) - 1  # We are one of them.
    return 0


def _usable_cpus() -> float:
    cpus: float = len(os.sched_getaffinity(0))
    for names in _QUOTAS:
        with contextlib.suppress(OSError, ValueError):
            text = " ".join(Path("/sys/fs/cgroup", name).read_text() for name in names)
            quota, period = map(int, text.split())
            cpus = min(cpus, quota / period) if quota > 0 else cpus
    return cpus
