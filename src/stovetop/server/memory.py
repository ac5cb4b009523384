"""Measuring how short memory is, against `[limits]` and against the machine."""

import asyncio
import contextlib
import re
import time
from pathlib import Path

from .pools import Pools

_INTERVAL = 1.0
_WHILE_EVICTING = 0.1
_MAX_BUSY = 0.05  # the share of the time that may go to measuring
_MAX_RESERVE = 1 << 30


async def watch(pools: Pools) -> None:
    while True:
        started = time.monotonic()
        is_local = (not pool.template.is_in_cluster for pool in pools.config.pools.values())
        load = machine_load() if any(is_local) else 0
        if limit := pools.config.limits.memory_bytes():
            usages = [await engine.usage() for engine in list(pools.group.engines)]
            load = max(load, sum(usage.memory for usage in usages) / limit)
        took = time.monotonic() - started
        evicted = pools.fit_memory(load)
        await asyncio.sleep(_WHILE_EVICTING if evicted else max(_INTERVAL, took / _MAX_BUSY))


def machine_load(meminfo: Path = Path("/proc/meminfo")) -> float:
    """Above 1 when less than 5% of the machine's memory, and less than 1 GiB, is available."""
    with contextlib.suppress(OSError, KeyError):
        sizes = dict(re.findall(r"^(MemTotal|MemAvailable): +(\d+)", meminfo.read_text(), re.M))
        total, available = (1024 * int(sizes[name]) for name in ("MemTotal", "MemAvailable"))
        return min(total / 20, _MAX_RESERVE) / max(available, 1)
    return 0
