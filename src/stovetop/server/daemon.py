"""The daemon's life: it starts, listens, and on a signal reloads or drains."""

import asyncio
import contextlib
import gc
import ipaddress
import logging
import math
import os
import signal
import ssl
from collections.abc import Callable, Mapping
from pathlib import Path

from aiohttp import web

from ..backends import descriptors
from ..config import file, state
from ..config.file import Config
from ..config.units import seconds, show_seconds
from ..errors import DaemonError
from ..store.journal import Journal
from . import calls, memory, routes
from .access import ON_SOCKET, Caller
from .audit import Audit
from .folder import Folder
from .service import Service, stamp_of

log = logging.getLogger("stovetop")

_BACKLOG = 1024
_TICK = 1.0
_MAX_LINE = 16384  # A path of 4,096 bytes fits, though every byte is escaped.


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
        listeners = await stack.enter_async_context(contextlib.AsyncExitStack())
        stack.push_async_callback(_close, service)
        await service.apply(config, stamp)
        await _listen(service, folder, listeners)
        gc.freeze()  # A full collection of all that was imported would hold up claims.
        on_serving()
        async with asyncio.TaskGroup() as group:
            chores = _obey(signals, service), _tick(service, folder), memory.watch(service.pools)
            tasks = [group.create_task(chore) for chore in chores]
            await service.stopping.wait()
            await _drain(service)
            for task in tasks:
                task.cancel()
    log.info("stopped")


async def _listen(service: Service, folder: Folder, stack: contextlib.AsyncExitStack) -> None:
    """The socket comes last, since whoever finds it takes the daemon to be up."""
    places = [f"unix://{folder.file(state.SOCKET)}"]
    if address := service.config.server.address():
        runner = await _runner(service, lambda headers: service.tokens.identify(headers), stack)
        site = web.TCPSite(runner, *address, backlog=_BACKLOG, ssl_context=_latest_tls(service))
        try:
            await site.start()
        except (OSError, UnicodeError) as error:
            code = getattr(error, "errno", None) or 0
            raise DaemonError(
                f"{service.path}: [server]: listen: {service.config.server.listen} cannot be used "
                f"({os.strerror(code) if code > 0 else error}); choose another address"
            ) from None
        host, port = runner.addresses[0][:2]
        shown = f"[{address[0]}]" if ":" in address[0] else address[0]
        service.url = f"{'https' if service.tls else 'http'}://{shown}:{port}"
        places.append(service.url)
        if not service.tls and not ipaddress.ip_address(host).is_loopback:
            log.warning("tokens and secrets cross the network in the clear; set tls_cert")
    runner = await _runner(service, lambda headers: ON_SOCKET, stack)
    await web.SockSite(runner, folder.bind(), backlog=_BACKLOG).start()
    log.info("serving %s at %s", ", ".join(service.pools.by_name), " and ".join(places))


async def _runner(
    service: Service,
    identify: Callable[[Mapping[str, str]], Caller],
    stack: contextlib.AsyncExitStack,
) -> web.AppRunner:
    http_log = log.getChild("http")
    http_log.addFilter(_is_our_fault)
    runner = web.AppRunner(
        routes.application(service, identify),
        handler_cancellation=True,
        access_log=None,
        logger=http_log,
        auto_decompress=False,
        max_line_size=_MAX_LINE,
        shutdown_timeout=1,
    )
    await runner.setup()
    stack.push_async_callback(runner.cleanup)
    return runner


def _is_our_fault(record: logging.LogRecord) -> bool:
    """The report of a malformed request quotes it, and it may hold a token or a secret."""
    error = record.exc_info and record.exc_info[1]
    return not isinstance(error, (ConnectionError, *calls.BROKEN_BODY))


def _latest_tls(service: Service) -> ssl.SSLContext | None:
    """A context that hands each connection to the one that was last loaded."""
    if service.tls:
        service.tls.sni_callback = lambda link, *_: setattr(link, "context", service.tls)
    return service.tls


async def _obey(signals: asyncio.Queue[int], service: Service) -> None:
    while True:
        if await signals.get() == signal.SIGHUP:
            service.reload()
        else:
            service.stop(now=service.stopping.is_set())


async def _tick(service: Service, folder: Folder) -> None:
    loop = asyncio.get_running_loop()
    while folder.is_ours():
        started = loop.time()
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
    timeout = None if patience == math.inf else patience
    await asyncio.wait(waits, timeout=timeout, return_when=asyncio.FIRST_COMPLETED)
    for wait in waits:
        wait.cancel()


async def _close(service: Service) -> None:
    for lease in service.leases.visible_to(ON_SOCKET):
        lease.live.abandon("the daemon was stopped")
    await service.pools.close()
    service.audit.record("stop")
    await service.audit.finish()
