"""Where the daemon listens: always its Unix socket, and TCP if it is told to."""

import contextlib
import ipaddress
import logging
import os
import ssl

from aiohttp import web

from ..config import state
from ..errors import DaemonError
from . import routes
from .access import ON_SOCKET, Caller, Gate
from .api import calls
from .folder import Folder
from .service import Service

log = logging.getLogger(__name__)

STRANGERS_TIME = 10.0  # for a TCP connection to show a token
_BACKLOG = 1024
_MAX_LINE = 16384  # A path of 4,096 bytes fits, though every byte is escaped.


class _SocketGate:
    """Only the daemon's own user can open the socket."""

    def identify(self, request: web.Request, key: str | None = None) -> Caller:
        return ON_SOCKET

    def trust(self, request: web.Request) -> None:
        pass


class Listeners(contextlib.AsyncExitStack):
    """The daemon's listeners. This is also the `Gate` for TCP."""

    def __init__(self, service: Service, folder: Folder) -> None:
        super().__init__()
        self._service = service
        self._folder = folder
        self._tcp: web.Server | None = None
        self._close_at: dict[web.RequestHandler, float] = {}

    async def start(self) -> None:
        """Start listening. The socket comes last, since whoever finds it takes us to be up."""
        service = self._service
        if address := service.config.server.address():
            service.url = await self._start_tcp(*address)
        self._unix = await self._runner(_SocketGate())
        await self._bind()
        places = filter(None, (f"unix://{self._folder.file(state.SOCKET)}", service.url))
        log.info(
            "serving %s at %s",
            ", ".join(service.pools.by_name) or "no pool yet",
            " and ".join(places),
        )

    async def tend(self, now: float) -> None:
        """Hang up on strangers, who could use up our descriptors, and put back a lost socket."""
        connections = self._tcp.connections if self._tcp else []
        self._close_at = {c: self._close_at.get(c, now + STRANGERS_TIME) for c in connections}
        for connection, when in self._close_at.items():
            if when <= now:
                connection.force_close()
        if not os.path.lexists(self._folder.file(state.SOCKET)):
            with contextlib.suppress(DaemonError):
                await self._bind()

    def identify(self, request: web.Request, key: str | None = None) -> Caller:
        tokens = self._service.tokens
        caller = tokens.identify(request.headers) if key is None else tokens.identify_key(key)
        self.trust(request)
        return caller

    def trust(self, request: web.Request) -> None:
        self._close_at[request.protocol] = float("inf")

    async def _bind(self) -> None:
        await web.SockSite(self._unix, self._folder.bind(), backlog=_BACKLOG).start()

    async def _start_tcp(self, host: str, port: int) -> str:
        service, runner = self._service, await self._runner(self)
        site = web.TCPSite(runner, host, port, backlog=_BACKLOG, ssl_context=_latest_tls(service))
        try:
            await site.start()
        except (OSError, UnicodeError) as error:
            code = getattr(error, "errno", None) or 0
            raise DaemonError(
                f"{service.path}: [server]: listen: {service.config.server.listen} cannot be used "
                f"({os.strerror(code) if code > 0 else error}); choose another address"
            ) from None
        self._tcp = runner.server
        bound, port = runner.addresses[0][:2]
        if not service.tls and not ipaddress.ip_address(bound).is_loopback:
            log.warning("tokens and secrets cross the network in the clear; set tls_cert")
        shown = f"[{host}]" if ":" in host else host
        return f"{'https' if service.tls else 'http'}://{shown}:{port}"

    async def _runner(self, gate: Gate) -> web.AppRunner:
        http_log = log.getChild("http")
        http_log.addFilter(_is_our_fault)
        runner = web.AppRunner(
            routes.application(self._service, gate),
            handler_cancellation=True,
            access_log=None,
            logger=http_log,
            auto_decompress=False,
            max_line_size=_MAX_LINE,
            shutdown_timeout=1,
        )
        await runner.setup()
        self.push_async_callback(runner.cleanup)
        return runner


def _is_our_fault(record: logging.LogRecord) -> bool:
    """Filter out reports of malformed requests, which quote them and so may hold a secret."""
    error = record.exc_info and record.exc_info[1]
    return not isinstance(error, (ConnectionError, *calls.BROKEN_BODY))


def _latest_tls(service: Service) -> ssl.SSLContext | None:
    """Return a context that hands each connection to the one that was last loaded."""
    if service.tls:
        service.tls.sni_callback = lambda link, *_: setattr(link, "context", service.tls)
    return service.tls
