"""The daemon's routes as coroutines, with plain dicts for their JSON. docs/http.md has them."""

from __future__ import annotations

import binascii
import errno
import json
import os

from ..errors import ConfigError, FileError, StovetopError
from ..transport import failures
from ..transport.endpoint import Endpoint
from ..transport.http import IDLE_TIMEOUT, Exchange, quote
from ..transport.waits import Waits

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Mapping, Sequence
    from typing import Any

    from ..execution.calls import Sink, Source

STREAMS = ("stdout", "stderr")
_JSON = "Content-Type: application/json\r\n"
_BYTES = "Content-Type: application/octet-stream\r\n"
_CALLS = {"code": "/run_code", "command": "/exec", "prompt": "/prompt"}
_PARTING_TIMEOUT = 1.0
_MAX_PATH = 4095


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
        timeout: float = IDLE_TIMEOUT,
    ) -> Any:
        with Exchange(self.endpoint, self._waits, timeout) as exchange:
            await exchange.request(method, target, _encode(fields) if fields else b"", None, _JSON)
            return await self._answer(exchange)

    async def send(self, target: str, data: bytes) -> Any:
        with Exchange(self.endpoint, self._waits) as exchange:
            await exchange.request("POST", target, data, None, _BYTES)
            return await self._answer(exchange)

    async def claim(
        self, pool: str | None, fields: Mapping[str, Any], timeout: float, is_shared: bool
    ) -> dict[str, Any]:
        """Claim a lease. If the caller gives up, release it, unless others may hold it too."""
        target = f"{pool_route(pool)}/claims"
        with Exchange(self.endpoint, self._waits, timeout) as exchange:
            try:
                await exchange.request("POST", target, _encode(fields), None, _JSON)
                return self.expect(await self._answer(exchange), "tier")
            except BaseException as error:
                if not is_shared and not isinstance(error, Exception | GeneratorExit):
                    try:
                        await exchange.withdraw(_PARTING_TIMEOUT)
                        await self.abandon((await self._answer(exchange))["id"])
                    except StovetopError:
                        pass
                raise

    async def abandon(self, lease: str) -> None:
        """Release it if that is quick and easy. It will expire otherwise."""
        try:  # noqa: SIM105  contextlib is slow to import
            await self.ask("DELETE", route(lease), None, _PARTING_TIMEOUT)
        except StovetopError:
            pass

    def expect(self, answer: dict[str, Any] | None, *any_of: str) -> dict[str, Any]:
        if not answer or answer.keys().isdisjoint(any_of):
            raise self.endpoint.unreachable("the answer is not stovetop's")
        return answer

    async def release(self, lease: str, force: bool = False, warm: bool = False) -> list[str]:
        """Release the lease, and return the refs that `force` saved work to."""
        if force:
            return list((await self.ask("POST", route(lease, "/force_release")))["saved"])
        await self.ask("DELETE", route(lease, "?warm=true" * warm))
        return []

    async def call(
        self,
        lease: str,
        fields: Mapping[str, Any],
        stdin: bytes | int | None = None,
        sinks: Sequence[Sink | None] = (),
    ) -> dict[str, Any]:
        """Run the `code`, `command` or `prompt` of `fields`. `stdin` may be a descriptor."""
        target = route(lease, next(_CALLS[key] for key in _CALLS if key in fields))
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
            await exchange.request("GET", _file_route(lease, path))
            if exchange.status != 200:
                await self._answer(exchange, path)
            while piece := await exchange.read():
                await sink(piece)

    async def write_file(
        self, lease: str, path: str, data: bytes, more: Source | None = None
    ) -> None:
        with Exchange(self.endpoint, self._waits) as exchange:
            target = _file_route(lease, path)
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
        except (ValueError, KeyError, TypeError, RecursionError):
            cause = f"the answer (HTTP {exchange.status}) is not stovetop's"
            raise self.endpoint.unreachable(cause) from None
        raise error

    async def _follow(self, exchange: Exchange, sinks: Sequence[Sink | None]) -> dict[str, Any]:
        unfinished: list[bytes] = []
        event: dict[str, Any] = {}
        error = None
        while piece := await exchange.read():
            *ends, rest = piece.split(b"\n")
            for end in ends:
                try:
                    event, unfinished = {**json.loads(b"".join([*unfinished, end]))}, []
                    outputs = [binascii.a2b_base64(event.get(name, "")) for name in STREAMS]
                    error = failures.from_fields(event["error"]) if "error" in event else None
                except (ValueError, KeyError, TypeError, RecursionError):
                    raise self.endpoint.unreachable("the answer is not stovetop's") from None
                for output, sink in zip(outputs, sinks, strict=False):
                    if sink and output:
                        await sink(output)
            unfinished.append(rest)
        if error:
            raise error
        if "result" not in event:
            raise self.endpoint.unreachable("the answer ended early")
        result: dict[str, Any] = event["result"]
        return result


def pool_route(pool: str | None) -> str:
    if pool == "":
        raise ConfigError("a pool's name cannot be empty")
    return f"/api/pools/{'-' if pool is None else quote(pool)}"


def route(lease: str, rest: str = "") -> str:
    if not lease:
        raise ConfigError("the lease's id is empty; did its claim fail?")
    return f"/api/leases/{quote(lease)}{rest}"


def _file_route(lease: str, path: str) -> str:
    if len(path.encode("utf-8", "surrogateescape")) > _MAX_PATH:
        raise FileError(errno.ENAMETOOLONG, os.strerror(errno.ENAMETOOLONG), path)
    return route(lease, f"/files?path={quote(path)}")


def _encode(fields: Mapping[str, Any]) -> bytes:
    # JSON has no infinity.
    given = {k: "never" if v == float("inf") else v for k, v in fields.items() if v is not None}
    # A lone surrogate has no UTF-8, and Python's escape for it is also JSON's.
    return json.dumps(given, ensure_ascii=False).encode("utf-8", "backslashreplace")
