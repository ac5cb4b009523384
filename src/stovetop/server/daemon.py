"""The daemon's life: it starts, listens, and on a signal reloads or drains."""

import asyncio
import contextlib
import gc
import logging
import math
import signal
from collections.abc import Callable
from pathlib import Path

from ..backends import descriptors
from ..config import file, state
from ..config.file import Config
from ..config.units import seconds, show_seconds, unless_never
from ..store.journal import Journal
from . import memory
from .access import ON_SOCKET
from .audit import Audit
from .folder import Folder
from .listeners import Listeners
from .service import Service, stamp_of

log = logging.getLogger(__name__)

_TICK = 1.0


def serve(path: Path | None, folder: str, on_serving: Callable[[], None]) -> None:
    stamp, config = stamp_of(path), file.read(path)
    while descriptors.raise_limit():
        pass
    asyncio.run(_serve(config, stamp, folder, on_serving))


async def _serve(config: Config, stamp: object, place: str, on_serving: Callable[[], None]) -> None:
    loop = asyncio.get_running_loop()
    signals: asyncio.Queue[int] = asyncio.Queue()  # Those that come while it starts wait here.
    for number in (signal.SIGHUP, signal.SIGTERM, signal.SIGINT):
        loop.add_signal_handler(number, signals.put_nowait, number)
    async with contextlib.AsyncExitStack() as stack:
        folder = Folder(place)
        stack.callback(folder.leave)
        audit = Audit(Journal(folder.file(state.DATABASE)), config.server.max_events)
        stack.callback(audit.close)
        await audit.begin()
        service = Service(config.path, folder, audit)
        listeners = await stack.enter_async_context(Listeners(service, folder))
        stack.push_async_callback(_close, service)
        await service.apply(config, stamp)
        await listeners.start()
        gc.freeze()  # A full collection of all that was imported would hold up claims.
        on_serving()
        async with asyncio.TaskGroup() as group:
            tasks = [
                group.create_task(_obey(signals, service)),
                group.create_task(_tick(service, folder, listeners)),
                group.create_task(memory.watch(service.pools)),
            ]
            await service.stopping.wait()
            await _drain(service)
            for task in tasks:
                task.cancel()
    log.info("stopped")


async def _obey(signals: asyncio.Queue[int], service: Service) -> None:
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
        service.metrics.charge(service.pools, loop.time() - started)
    log.error("the state folder %s was removed", folder.path)
    service.stop()


async def _drain(service: Service) -> None:
    patience = seconds(service.config.server.drain_timeout)
    if leases := len(service.leases.visible_to(ON_SOCKET)):
        limit = "" if patience == math.inf else f" for up to {show_seconds(patience)}"
        log.info("stopping: waiting%s for %d leases; signal again to end them", limit, leases)
    waits = [asyncio.ensure_future(end) for end in (service.pools.drain(), service.hurried.wait())]
    await asyncio.wait(waits, timeout=unless_never(patience), return_when=asyncio.FIRST_COMPLETED)
    for wait in waits:
        wait.cancel()


async def _close(service: Service) -> None:
    for lease in service.leases.visible_to(ON_SOCKET):
        lease.live.abandon("the daemon was stopped")
    await service.pools.close()
    service.audit.record("stop")
    await service.audit.finish()
