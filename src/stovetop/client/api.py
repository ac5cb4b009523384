"""The daemon's routes as coroutines, with plain dicts for their JSON. docs/http.md has them."""

from __future__ import annotations

import binascii
import json
import os
import time

from ..errors import DaemonError, StovetopError
from . import failures
from .endpoint import Endpoint, UnreachableError
from .http import PATIENCE, Exchange, quote
from .waits import Waits

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Mapping, Sequence
    from typing import Any

    from ..backends.calls import Sink, Source

DEFAULT_POOL = "-"
STREAMS = ("stdout", "stderr")
_JSON = "Content-Type: application/json\r\n"
_BYTES = "Content-Type: application/octet-stream\r\n"
_FAILOVER_PATIENCE = 1.5
_STATUS_PATIENCE = 5.0
_SHUNNED_FOR = 10.0  # how long a daemon that could not be reached goes to the back of the list
_TRY_ELSEWHERE = ("unavailable", "closed", "busy", "build_failed", "no_isolation", "internal")


class Daemon:
    def __init__(self, endpoint: Endpoint, waits: Waits) -> None:
        self.endpoint = endpoint
        self.shunned_until = 0.0
        self._waits = waits

    async def ask(
        self,
        method: str,
        target: str,
        fields: Mapping[str, Any] | None = None,
        patience: float = PATIENCE,
    ) -> Any:
        with Exchange(self.endpoint, self._waits, patience) as exchange:
            await exchange.request(method, target, _encode(fields) if fields else b"", None, _JSON)
            return await self._answer(exchange)

    async def release(self, lease: str) -> None:
        await self.ask("DELETE", route(lease))

    async def call(
        self,
        lease: str,
        fields: Mapping[str, Any],
        stdin: bytes | int | None = None,
        sinks: Sequence[Sink | None] = (),
    ) -> dict[str, Any]:
        """Run `fields["code"]` or `fields["command"]`. `stdin` may be a descriptor."""
        target = route(lease, "/run_code" if "code" in fields else "/exec")
        # While its input is unread, only a failed write tells the daemon that we have gone.
        streamed = any(sinks) or stdin is not None
        wanted = [name for name, sink in zip(STREAMS, sinks, strict=False) if sink]
        body = _encode({**fields, "stream": wanted, "base64": True} if streamed else fields)
        with Exchange(self.endpoint, self._waits) as exchange:
            if stdin is None:
                await exchange.request("POST", target, body, None, _JSON)
            elif isinstance(stdin, int):
                await exchange.request("POST", target, body + b"\n", stdin, _BYTES)
            else:
                await exchange.request("POST", target, body + b"\n" + stdin, None, _BYTES)
            if streamed and exchange.status == 200:
                return await self._follow(exchange, sinks)
            result: dict[str, Any] = await self._answer(exchange)
            return result

    async def read_file(self, lease: str, path: str, sink: Sink) -> None:
        with Exchange(self.endpoint, self._waits) as exchange:
            await exchange.request("GET", route(lease, f"/files?path={quote(path)}"))
            if exchange.status != 200:
                await self._answer(exchange, path)
            while piece := await exchange.read():
                await sink(piece)

    async def write_file(
        self, lease: str, path: str, data: bytes, more: Source | None = None
    ) -> None:
        with Exchange(self.endpoint, self._waits) as exchange:
            target = route(lease, f"/files?path={quote(path)}")
            await exchange.request("PUT", target, data, more, _BYTES)
            await self._answer(exchange, path)

    async def _answer(self, exchange: Exchange, path: str | None = None) -> Any:
        body = await exchange.read_all()
        if exchange.status == 204:
            return None
        try:
            answer = json.loads(body)
            if exchange.status < 300 and isinstance(answer, dict):
                return answer
            error = failures.from_fields(answer["error"], path)
        except (ValueError, KeyError, TypeError):
            cause = f"the answer (HTTP {exchange.status}) is not stovetop's"
            raise self.endpoint.unreachable(cause) from None
        raise error

    async def _follow(self, exchange: Exchange, sinks: Sequence[Sink | None]) -> dict[str, Any]:
        unfinished: list[bytes] = []
        event: dict[str, Any] = {}
        while piece := await exchange.read():
            *ends, rest = piece.split(b"\n")
            for end in ends:
                event, unfinished = json.loads(b"".join([*unfinished, end])), []
                for name, sink in zip(STREAMS, sinks, strict=False):
                    if sink and name in event:
                        await sink(binascii.a2b_base64(event[name]))
            unfinished.append(rest)
        if "error" in event:
            raise failures.from_fields(event["error"])
        if "result" not in event:
            raise self.endpoint.unreachable("the answer ended early")
        result: dict[str, Any] = event["result"]
        return result


async def claim(
    daemons: Sequence[Daemon], pool: str | None, fields: Mapping[str, Any]
) -> tuple[Daemon, dict[str, Any]]:
    """A lease from the first of `daemons` that can give one."""
    target = f"{pool_route(pool)}/claims"
    # With a key, it is safe to ask again when an answer is lost.
    fields = {**fields, "idempotency_key": fields.get("idempotency_key") or os.urandom(12).hex()}
    patience = _FAILOVER_PATIENCE if len(daemons) > 1 else PATIENCE
    started, timeout = time.monotonic(), fields.get("timeout")
    turns = sorted(daemons, key=lambda daemon: daemon.shunned_until > started)
    errors: dict[Daemon, StovetopError] = {}
    for daemon in turns:
        if errors and isinstance(timeout, float):
            fields["timeout"] = max(0, started + timeout - time.monotonic())
        try:
            return daemon, await daemon.ask("POST", target, fields, patience)
        except StovetopError as error:
            if failures.code_of(error) not in _TRY_ELSEWHERE:
                raise
            if isinstance(error, UnreachableError) and daemon not in errors:
                daemon.shunned_until = time.monotonic() + _SHUNNED_FOR
                turns += [daemon] * (time.monotonic() < started + patience)
            errors[daemon] = error
    if len(errors) == 1:
        raise errors.popitem()[1]
    said = (_with_url(error, daemon.endpoint.url) for daemon, error in errors.items())
    raise DaemonError("no daemon gave a lease:" + "".join(f"\n  {line}" for line in said))


async def first_answer(daemons: Sequence[Daemon], target: str = "/api/pools") -> dict[str, Any]:
    for left, daemon in enumerate(daemons, 1 - len(daemons)):
        try:
            patience = _FAILOVER_PATIENCE if left else _STATUS_PATIENCE
            answer: dict[str, Any] = await daemon.ask("GET", target, None, patience)
            break
        except UnreachableError:
            if not left:
                raise
    return answer


async def holder(daemons: Sequence[Daemon], lease: str) -> Daemon:
    """The one of `daemons` that has the lease. If none has, the last will say so."""
    for daemon in daemons[:-1]:
        try:
            await daemon.ask("GET", route(lease), None, _FAILOVER_PATIENCE)
        except StovetopError as error:
            if failures.code_of(error) != "lease_ended":
                continue
        return daemon
    return daemons[-1]


def pool_route(pool: str | None) -> str:
    return f"/api/pools/{DEFAULT_POOL if pool is None else quote(pool)}"


def route(lease: str, rest: str = "") -> str:
    return f"/api/leases/{quote(lease)}{rest}"


def _with_url(error: StovetopError, url: str) -> str:
    return str(error) if isinstance(error, UnreachableError) else f"{url}: {error}"


def _encode(fields: Mapping[str, Any]) -> bytes:
    # JSON has no infinity.
    given = {k: "never" if v == float("inf") else v for k, v in fields.items() if v is not None}
    return json.dumps(given).encode()
