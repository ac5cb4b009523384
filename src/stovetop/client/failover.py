"""Choosing among several daemons."""

from __future__ import annotations

import os
import time

from ..errors import DaemonError, StovetopError
from ..transport import failures
from ..transport.endpoint import UnreachableError
from ..transport.http import IDLE_TIMEOUT
from .api import Daemon, pool_route, route

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Mapping, Sequence
    from typing import Any


_FAILOVER_TIMEOUT = 1.5
_STATUS_TIMEOUT = 5.0
_SHUNNED_FOR = 10.0  # how long a daemon that could not be reached goes to the back of the list
_TRY_ELSEWHERE = ("unavailable", "closed", "busy", "build_failed", "no_isolation", "internal")


async def claim(
    daemons: Sequence[Daemon], pool: str | None, fields: Mapping[str, Any]
) -> tuple[Daemon, dict[str, Any]]:
    """Claim a lease from the first of `daemons` that can give one."""
    is_shared = bool(fields.get("idempotency_key"))
    # With a key, it is safe to ask again when an answer is lost.
    fields = {**fields, "idempotency_key": fields.get("idempotency_key") or os.urandom(12).hex()}
    started, timeout = time.monotonic(), fields.get("timeout")
    longest = _FAILOVER_TIMEOUT if len(daemons) > 1 else IDLE_TIMEOUT
    idle_timeout = longest if timeout is None else min(longest, max(timeout, _FAILOVER_TIMEOUT))
    turns = sorted(daemons, key=lambda daemon: daemon.shunned_until > started)
    errors: dict[Daemon, StovetopError] = {}
    for daemon in turns:
        if errors and timeout:
            fields["timeout"] = max(0, started + timeout - time.monotonic())
        try:
            return daemon, await daemon.claim(pool, fields, idle_timeout, is_shared)
        except StovetopError as error:
            if failures.code_of(error) == "unauthorized":
                raise failures.failure("unauthorized", f"{daemon.endpoint.url}: {error}") from None
            if failures.code_of(error) not in _TRY_ELSEWHERE:
                raise
            if isinstance(error, UnreachableError) and daemon not in errors:
                daemon.shunned_until = time.monotonic() + _SHUNNED_FOR
                turns += [daemon] * (time.monotonic() < started + idle_timeout)
            errors[daemon] = error
    if len(errors) == 1:
        raise errors.popitem()[1]
    said = (_with_url(error, daemon.endpoint.url) for daemon, error in errors.items())
    raise DaemonError("no daemon gave a lease:" + "".join(f"\n  {line}" for line in said))


async def expect(daemons: Sequence[Daemon], pool: str | None, count: int, within: float) -> int:
    """Tell the daemon that claims would go to."""
    now, target = time.monotonic(), f"{pool_route(pool)}/expect"
    turns = sorted(daemons, key=lambda daemon: daemon.shunned_until > now)
    for daemon in turns:
        is_last = daemon is turns[-1]
        timeout = _STATUS_TIMEOUT if is_last else _FAILOVER_TIMEOUT
        try:
            answer = await daemon.ask("POST", target, {"count": count, "within": within}, timeout)
            break
        except StovetopError as error:
            if is_last or failures.code_of(error) not in _TRY_ELSEWHERE:
                raise
    return int(daemon.expect(answer, "count")["count"])


async def first_answer(daemons: Sequence[Daemon], target: str = "/api/pools") -> dict[str, Any]:
    """Fetch all pools, or one, from the first of `daemons` that can be reached."""
    *earlier, last = daemons
    for daemon in earlier:
        try:
            answer = await daemon.ask("GET", target, None, _FAILOVER_TIMEOUT)
            return daemon.expect(answer, "pools", "backend")
        except UnreachableError:
            continue
    return last.expect(await last.ask("GET", target, None, _STATUS_TIMEOUT), "pools", "backend")


async def holder(daemons: Sequence[Daemon], lease: str) -> Daemon:
    """Find the one of `daemons` that has the lease, or had it."""
    if len(daemons) == 1:
        return daemons[0]
    errors = []
    for daemon in daemons:
        try:
            await daemon.ask("GET", route(lease), None, _FAILOVER_TIMEOUT)
        except StovetopError as error:
            if failures.code_of(error) != "lease_ended":
                errors.append(error)
                continue
        return daemon
    # One that could not be asked may have it.
    raise min(errors, key=lambda error: failures.code_of(error) == "unknown_lease")


def _with_url(error: StovetopError, url: str) -> str:
    return str(error) if isinstance(error, UnreachableError) else f"{url}: {error}"
