"""The daemon's life: it starts, listens, and on a signal reloads or drains."""

import asyncio
import contextlib
import gc
import logging
import math
import re
import signal
import time
from collections.abc import Callable
from pathlib import Path

from ..backends import container
from ..backends.worktree import trash
from ..config import file, state
from ..config.file import Config
from ..config.units import seconds, show_seconds, unless_never
from ..execution.forked import descriptors
from ..store.journal import Journal
from ..store.worktrees import scan
from .access import ON_SOCKET, TASKS
from .audit import Audit
from .folder import Folder
from .listeners import Listeners
from .pools import Pools
from .service import Service, stamp_of

log = logging.getLogger(__name__)

_TICK = 1.0
_DRAIN_TICK = 0.02
_EVICTING_TICK = 0.1
_MAX_MEASURING = 0.05  # the share of the time that may go to measuring memory
_MAX_RESERVE = 1 << 30
_LEFT = "it was left to its cluster, and has ended there"

# While it is entered, it gives the service its pools, in place of a file.
Operator = Callable[[Service], contextlib.AbstractAsyncContextManager[object]]


def serve(path: Path | None, folder: str, on_serving: Callable[[], None]) -> None:
    stamp, config = stamp_of(path), file.read(path)
    asyncio.run(run(config, stamp, folder, on_serving))


async def run(
    config: Config,
    stamp: object,
    state_dir: str,
    on_serving: Callable[[], None] = lambda: None,
    operator: Operator | None = None,
) -> None:
    while descriptors.raise_limit():
        pass
    loop = asyncio.get_running_loop()
    signals: asyncio.Queue[int] = asyncio.Queue()  # Those that come while it starts wait here.
    for number in (signal.SIGHUP, signal.SIGTERM, signal.SIGINT):
        loop.add_signal_handler(number, signals.put_nowait, number)
    async with contextlib.AsyncExitStack() as stack:
        folder = Folder(state_dir)
        stack.callback(folder.leave)
        audit = Audit(Journal(folder.file(state.DATABASE)), config.server.max_events)
        stack.callback(audit.close)
        lasting = {
            record.holder.id for _, record in scan(state_dir) if record.holder and record.lasting
        }
        await audit.begin(lasting, lambda pool: _LEFT if operator else _why_ended(config, pool))
        service = Service(config.path, folder, audit, can_reload=not operator)
        listeners = await stack.enter_async_context(Listeners(service, folder))
        stack.push_async_callback(_close, service)
        await service.apply(config, stamp)
        if operator:
            await stack.enter_async_context(operator(service))
        await listeners.start()
        gc.freeze()  # A full collection of all that was imported would hold up claims.
        on_serving()
        async with asyncio.TaskGroup() as group:
            tasks = [
                group.create_task(_handle_signals(signals, service)),
                group.create_task(_tick(service, folder, listeners)),
                group.create_task(_tend_worktrees(service, state_dir)),
                group.create_task(container.remove_leftovers(state_dir)),
                group.create_task(_watch_memory(service.pools)),
            ]
            await service.stopping.wait()
            await _drain(service)
            for task in tasks:
                task.cancel()
    log.info("stopped")


def _why_ended(config: Config, name: str) -> str | None:
    if not (pool := config.pools.get(name)):
        return None
    if pool.template.is_in_cluster:
        return _LEFT
    return None if pool.template.isolates else "it ended while no daemon was running"


async def _handle_signals(signals: asyncio.Queue[int], service: Service) -> None:
    while True:
        if await signals.get() == signal.SIGHUP:
            service.reload()
        else:
            service.stop(now=service.stopping.is_set())


async def _tick(service: Service, folder: Folder, listeners: Listeners) -> None:
    loop = asyncio.get_running_loop()
    while folder.is_ours():
        started = loop.time()
        await listeners.tend(started)
        await asyncio.sleep(_TICK)
        service.metrics.sample(service.pools, loop.time() - started)
    log.error("the state folder %s was removed", folder.path)
    service.stop()


async def _tend_worktrees(service: Service, state_dir: str) -> None:
    trash.empty(state_dir)
    while True:
        try:
            for lease in service.worktrees.adopt():
                service.enforce_access(lease)
            await service.worktrees.tend()
        except OSError as error:
            log.warning("worktrees could not be looked after: %s", error)
        service.tasks.dispatcher.start()
        await asyncio.sleep(_TICK)


async def _watch_memory(pools: Pools) -> None:
    """Measure how short memory is, against `[limits]` and against the machine."""
    while True:
        started = time.monotonic()
        is_local = (not pool.template.is_in_cluster for pool in pools.config.pools.values())
        load = machine_load() if any(is_local) else 0
        if limit := pools.config.limits.memory_bytes():
            usages = [await engine.usage() for engine in list(pools.group.engines)]
            load = max(load, sum(usage.memory for usage in usages) / limit)
        took = time.monotonic() - started
        evicted = pools.fit_memory(load)
        await asyncio.sleep(_EVICTING_TICK if evicted else max(_TICK, took / _MAX_MEASURING))


def machine_load(meminfo: Path = Path("/proc/meminfo")) -> float:
    """Return the load: above 1 when under 5% of all memory, and under 1 GiB, is available."""
    with contextlib.suppress(OSError, KeyError):
        sizes = dict(re.findall(r"^(MemTotal|MemAvailable): +(\d+)", meminfo.read_text(), re.M))
        total, available = (1024 * int(sizes[name]) for name in ("MemTotal", "MemAvailable"))
        return min(total / 20, _MAX_RESERVE) / max(available, 1)
    return 0


async def _drain(service: Service) -> None:
    def unfinished() -> int:
        """Count what the drain waits for. Of a lease that outlives us, that is only its calls."""
        leases = [each for each in service.leases.visible_to(ON_SOCKET) if each.token != TASKS]
        working = service.tasks.dispatcher.working()
        return working + sum(lease.is_busy or not lease.live.durable for lease in leases)

    service.tasks.dispatcher.stop_starting()
    service.pools.refuse_claims()
    timeout = seconds(service.config.server.drain_timeout)
    if count := unfinished():
        limit = "" if timeout == math.inf else f" for up to {show_seconds(timeout)}"
        log.info("stopping: waiting%s for %d leases; signal again to end them", limit, count)
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(unless_never(timeout)):
            while unfinished() and not service.hurried.is_set():
                await asyncio.sleep(_DRAIN_TICK)


async def _close(service: Service) -> None:
    for lease in service.leases.visible_to(ON_SOCKET):
        if lease.live.durable:
            lease.live.leave()
        else:
            lease.live.abandon("the daemon was stopped")
    await service.tasks.close()
    await service.pools.close()
    service.audit.record("stop")
    await service.audit.finish()
