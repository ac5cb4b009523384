"""Requests to the API server, as plain JSON. Only what every version since 1.20 serves is used."""

import asyncio
import contextlib
import dataclasses
import email.utils
import json
import math
import random
import socket
import time
import weakref
from collections.abc import AsyncGenerator, AsyncIterator, Iterator, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import aiohttp

from ...errors import BuildError, ConfigError
from ...execution.streamed import REPLY_TIMEOUT
from . import credentials
from .credentials import Credentials

_STDIN, _STDOUT, _STDERR, _ENDING = b"\0", 1, 2, 3  # a message's first byte
_EXEC_PING = 25.0  # Load balancers drop a connection that is silent for a minute or so.
Object = dict[str, Any]

_CREDENTIALS_LIFE = 300.0  # Tokens are rotated, so they are read again.
_WATCH_TIME = 300  # and up to as long again
_KEEP_ALIVE = 80.0  # The server waits 90 s.
_TURNS_TO_CLOSE = 10  # of the event loop
_ONLY_METADATA = "application/json;as=PartialObjectMetadata{};g=meta.k8s.io;v=v1"


class Kind(NamedTuple):
    plural: str
    group: str = ""
    version: str = "v1"
    only_metadata: bool = False

    def route(self, namespace: str | None, name: str | None = None) -> str:
        start = f"/apis/{self.group}/{self.version}" if self.group else f"/api/{self.version}"
        within = f"/namespaces/{namespace}" if namespace else ""
        return f"{start}{within}/{self.plural}" + (f"/{name}" if name else "")


PODS, VOLUMES = Kind("pods"), Kind("persistentvolumeclaims")
SECRETS, LEASES = Kind("secrets", only_metadata=True), Kind("leases", "coordination.k8s.io")


class ApiError(BuildError):
    """`status` is 0 if no answer came, so that what was asked may have been done."""

    def __init__(self, message: str, status: int = 0) -> None:
        super().__init__(message)
        self.status = status

    @property
    def is_passing(self) -> bool:
        is_for_good = "too large" in str(self) or "larger than max" in str(self)  # etcd's words
        return self.status in (0, 429) or (self.status >= 500 and not is_for_good)


@dataclasses.dataclass
class _Tries:
    give_up_at: float
    has_new_token: bool = False


class Exec:
    """The standard streams of a process in a pod, over the WebSocket of an exec."""

    OPTIONS: ClassVar[dict[str, Any]] = {
        "protocols": ["v4.channel.k8s.io"],
        "timeout": aiohttp.ClientWSTimeout(ws_close=0.01),  # The server's answer is of no use.
    }

    def __init__(self, link: aiohttp.ClientWebSocketResponse) -> None:
        self._link = link
        self._unsent: asyncio.Queue[bytes] = asyncio.Queue()
        self.sending = asyncio.create_task(self._send())

    async def read(self) -> tuple[int, bytes]:
        while (message := await self._link.receive()).type is aiohttp.WSMsgType.BINARY:
            if not (data := message.data[1:]):
                continue
            if message.data[0] in (_STDOUT, _STDERR):
                return message.data[0] - _STDOUT, data
            # The runtime's own failure, such as a missing program, is all that tells the cause.
            if message.data[0] == _ENDING and b"InternalError" in data:
                with contextlib.suppress(ValueError, KeyError):
                    return 1, json.loads(data)["message"].encode()
        return 0, b""

    def write(self, data: bytes) -> None:
        self._unsent.put_nowait(data)

    def close(self) -> None:
        # A task that is cancelled before its first step would leave the link open.
        asyncio.get_running_loop().call_soon(self.sending.cancel)

    async def _send(self) -> None:
        try:
            while True:
                data = b""
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(_EXEC_PING):
                        data = await self._unsent.get()
                await self._link.send_bytes(_STDIN + data)
        except (OSError, aiohttp.ClientError):
            pass
        finally:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(1):
                    await self._link.close()


class Api:
    def __init__(self, kubeconfig: str | None = None, context: str | None = None) -> None:
        self._kubeconfig, self._context = kubeconfig, context
        self._credentials: Credentials | None = None
        self._reload_at = -math.inf
        self._loading = asyncio.Lock()
        # Execs and watches have their own, or they would use up the connection that a claim needs.
        self._sessions: dict[bool, aiohttp.ClientSession] = {}
        self._quiet_until = -math.inf  # as a 429 asked
        self._clock = time.time() - time.monotonic()
        self._streams: set[asyncio.Task[None]] = set()
        self._sockets: weakref.WeakSet[socket.socket] = weakref.WeakSet()

    def now(self) -> float:
        """Return Unix time by the server's clock, to a second, so that replicas need not agree."""
        return time.monotonic() + self._clock

    async def connect(self) -> Credentials:
        async with self._loading:
            if not self._credentials or time.monotonic() >= self._reload_at:
                try:
                    self._credentials = await self._load()
                except ConfigError:
                    if not self._credentials:
                        raise
                self._reload_at = time.monotonic() + _CREDENTIALS_LIFE
        return self._credentials

    async def call(
        self, method: str, route: str, body: object = None, accept: str = "", **query: str
    ) -> Object:
        """Return a request's answer. A PATCH of a list is a JSON patch; others are merged."""
        kind = "json-patch+json" if isinstance(body, list) else "merge-patch+json"
        headers = {"Content-Type": f"application/{kind if method == 'PATCH' else 'json'}"}
        headers["Accept"] = accept or "application/json"
        data = None if body is None else json.dumps(body).encode()
        timeout = 3 * REPLY_TIMEOUT
        async with self._response(method, route, timeout, headers, query, data) as response:
            answer: Object = json.loads(await response.read())
            return answer

    async def find(self, route: str) -> Object | None:
        try:
            return await self.call("GET", route)
        except ApiError as error:
            if error.status == 404:
                return None
            raise

    async def delete(self, route: str, **preconditions: str) -> None:
        """Delete an object, unless it is gone or no longer meets the preconditions."""
        try:
            await self.call("DELETE", route, {"preconditions": preconditions})
        except ApiError as error:
            if error.status not in (404, 409):
                raise

    async def list(self, kind: Kind, namespace: str | None, **selectors: str) -> Object:
        accept = _ONLY_METADATA.format("List") * kind.only_metadata
        found = await self.call("GET", kind.route(namespace), None, accept, **selectors)
        return found | {"items": found.get("items") or []}

    async def watch(
        self, kind: Kind, namespace: str | None, since: str, **selectors: str
    ) -> AsyncGenerator[tuple[str, Object], None]:
        """Yield each event's type and object, for some minutes."""
        span = random.randint(_WATCH_TIME, 2 * _WATCH_TIME)
        query = {"watch": "true", "resourceVersion": since, "allowWatchBookmarks": "true"}
        query |= {"timeoutSeconds": str(span), **selectors}
        accept = {"Accept": _ONLY_METADATA.format("") if kind.only_metadata else "application/json"}
        route, rest = kind.route(namespace), b""
        async with self._response("GET", route, span + REPLY_TIMEOUT, accept, query) as response:
            async for piece in response.content.iter_any():
                *lines, rest = (rest + piece).split(b"\n")
                for event in map(json.loads, lines):
                    if event["type"] == "ERROR":
                        raise ApiError(event["object"]["message"], event["object"]["code"])
                    yield event["type"], event["object"]

    async def exec(self, pod: str, container: str, argv: Sequence[str]) -> Exec:
        """Start a process in a pod, which is given by its route."""
        query = [("container", container), *(("command", word) for word in argv)]
        query += [(stream, "true") for stream in ("stdin", "stdout", "stderr")]
        tries = _Tries(time.monotonic() + REPLY_TIMEOUT)
        while True:
            session, known, options = await self._prepare({}, is_long=True)
            with self._explained(known):
                try:
                    async with asyncio.timeout(REPLY_TIMEOUT):
                        link = await session.ws_connect(
                            f"{known.server}{pod}/exec", params=query, **Exec.OPTIONS, **options
                        )
                    break
                except aiohttp.WSServerHandshakeError as error:
                    status, headers = error.status, error.headers
            if not self._may_retry(status, headers or {}, tries):
                said = _refusal(known, status, b"") if status == 401 else f"HTTP {status}"
                if status == 403:
                    said = "it lacks the right to use pods/exec, both get and create"
                raise ApiError(f"no process could be started in it: {said}", status)
        stream = Exec(link)
        self._streams.add(stream.sending)
        stream.sending.add_done_callback(self._streams.discard)
        return stream

    async def aclose(self) -> None:
        for task in self._streams:
            task.cancel()
        await asyncio.gather(*self._streams, return_exceptions=True)
        for session in self._sessions.values():
            await session.close()
        # TLS would wait for the server's farewell, and the event loop may be about to close.
        for sock in list(self._sockets):
            with contextlib.suppress(OSError):
                sock.shutdown(socket.SHUT_RDWR)
        for _ in range(_TURNS_TO_CLOSE):
            await asyncio.sleep(0)

    def _new_socket(self, address: aiohttp.AddrInfoType) -> socket.socket:
        self._sockets.add(sock := socket.socket(*address[:3]))
        return sock

    async def _load(self) -> Credentials:
        try:
            async with asyncio.timeout(3 * REPLY_TIMEOUT):
                return await credentials.load(self._kubeconfig, self._context)
        except TimeoutError:
            raise ConfigError("the kubeconfig's `exec` command did not end in a minute") from None

    async def _prepare(
        self, headers: dict[str, str], is_long: bool
    ) -> tuple[aiohttp.ClientSession, Credentials, dict[str, Any]]:
        known = await self.connect()
        while (pause := self._quiet_until - time.monotonic()) > 0:
            await asyncio.sleep(pause * random.uniform(1, 1.5))
        if is_long not in self._sessions:
            self._sessions[is_long] = aiohttp.ClientSession(
                connector=aiohttp.TCPConnector(
                    limit=0, keepalive_timeout=_KEEP_ALIVE, socket_factory=self._new_socket
                ),
                timeout=aiohttp.ClientTimeout(),
                headers={"User-Agent": "stovetop"},
                cookie_jar=aiohttp.DummyCookieJar(),
            )
        headers = headers | ({"Authorization": known.authorization} if known.authorization else {})
        options = {"ssl": known.tls, "server_hostname": known.server_name, "proxy": known.proxy}
        return self._sessions[is_long], known, {"headers": headers, **options}

    @contextlib.asynccontextmanager
    async def _response(
        self,
        method: str,
        route: str,
        timeout: float,
        headers: dict[str, str],
        query: dict[str, str],
        data: bytes | None = None,
    ) -> AsyncIterator[aiohttp.ClientResponse]:
        tries = _Tries(time.monotonic() + timeout)
        limits = aiohttp.ClientTimeout(sock_connect=REPLY_TIMEOUT / 2, sock_read=timeout)
        while True:
            session, known, options = await self._prepare(headers, is_long="watch" in query)
            url, sent_at = known.server + route, time.monotonic()
            with self._explained(known):
                async with session.request(
                    method, url, params=query, data=data, timeout=limits, **options
                ) as response:
                    self._set_clock(response.headers.get("Date"), sent_at)
                    if response.status < 300:
                        yield response
                        return
                    text = await response.read()
            if not self._may_retry(response.status, response.headers, tries):
                raise ApiError(_refusal(known, response.status, text), response.status)

    def _may_retry(self, status: int, headers: Mapping[str, str], tries: _Tries) -> bool:
        """Prepare to send a request again: with new credentials, or when a 429 allows."""
        if status == 401 and not tries.has_new_token:
            self._reload_at, tries.has_new_token = -math.inf, True
        elif status == 429 and time.monotonic() < tries.give_up_at:
            asked = headers.get("Retry-After", "")
            self._quiet_until = time.monotonic() + (int(asked) if asked.isdecimal() else 1)
        else:
            return False
        return True

    def _set_clock(self, date: str | None, sent_at: float) -> None:
        """Bound the server's time on both sides by a date, which is cut to whole seconds."""
        if parts := email.utils.parsedate_tz(date):
            said = email.utils.mktime_tz(parts)
            self._clock = min(max(self._clock, said - time.monotonic()), said + 1 - sent_at)

    @contextlib.contextmanager
    def _explained(self, known: Credentials) -> Iterator[None]:
        try:
            yield
        except aiohttp.ClientConnectorCertificateError as error:
            why = getattr(error.certificate_error, "verify_message", "")
            raise ApiError(
                f"the certificate of {known.server} is not trusted by {known.source}: {why}", 495
            ) from None
        except (aiohttp.ClientError, OSError, json.JSONDecodeError) as error:
            why = getattr(error, "strerror", None) or str(error) or "it gave no answer"
            raise ApiError(f"the API server at {known.server} cannot be reached: {why}") from None


def _refusal(known: Credentials, status: int, text: bytes) -> str:
    try:
        said = str(json.loads(text)["message"])
    except (ValueError, KeyError, TypeError):
        said = f"HTTP {status}: {text[:200].decode(errors='replace').strip()}"
    if status == 401:
        return f"{known.server} does not accept the credentials of {known.source}; renew them"
    if status == 403 and " cannot " in said:
        return f"a right is missing: {said}. Grant it; docs/kubernetes.md lists what is needed"
    return f"Kubernetes refused: {said}"
