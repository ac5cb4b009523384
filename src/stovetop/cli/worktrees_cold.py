"""Claiming, releasing and listing worktrees with no daemon. The next daemon takes them up."""

import asyncio
import signal
from collections.abc import Callable, Coroutine
from typing import Any, TypeVar

import msgspec

from ..backends.worktree import leftovers
from ..backends.worktree.kept import KeptWorktree
from ..client.failures import failure
from ..config import file
from ..config.units import seconds, unless_never
from ..engine import arguments
from ..engine.engine import running
from ..engine.live_lease import LiveLease, Request
from ..errors import ConfigError
from ..server.messages import lease_view
from ..store.worktrees import Terms, scan
from . import own_pool, stdio

T = TypeVar("T")
Show = Callable[[dict[str, Any]], None]


def claim(
    path: str | None, name: str | None, fields: dict[str, Any], expiry: float | None, show: Show
) -> bool:
    """False if the pool is not one of worktrees."""
    config = file.load(path)
    name, role = config.named(name)
    pool, home = config.pools[name], own_pool.home(config, name)
    if pool.template.isolates:
        return False
    if expiry == 0:
        raise ConfigError('expiry: must be more than 0; write "never" to turn it off')
    asked = {"env": None, "timeout": None, **fields, "role": fields.get("role") or role}
    key = asked.pop("idempotency_key", None)
    request = arguments.request(**asked)
    terms = Terms(file.OWNER, unless_never(expiry or seconds(pool.settings.lease_expiry)), key)

    async def claim_anew() -> None:
        settings = msgspec.structs.replace(pool.settings, size=0)
        async with running(pool.template, settings, home) as engine:
            lease = await LiveLease.claim(engine, request, terms)
            show(msgspec.to_builtins(lease_view(lease.holder(terms), name, lease.place)))
            lease.leave()

    if earlier := key and _with_key(home.state, name, request, key):
        show(earlier)
    else:
        _run(claim_anew())
    return True


def release(state: str, name: str, force: bool, quietly: bool) -> list[str]:
    if found := leftovers.find(state, name):
        return _run(leftovers.release(*found, force))
    if not quietly:
        stdio.note(f"no daemon is running, and no worktree has lease {name[:100]!r}")
    return []


def listed(state: str) -> list[dict[str, Any]]:
    return [view for each in scan(state) if (view := leftovers.view(*each))]


def _with_key(state: str, pool: str, request: Request, key: str) -> dict[str, Any] | None:
    for folder, record in scan(state):
        terms, holder = record.lasting, record.holder
        if holder and terms and (terms.token, terms.key) == (file.OWNER, key):
            if (record.pool, Request.of(holder)) != (pool, request._replace(timeout=None)):
                raise failure("key_reused", "this idempotency key belongs to a different claim")
            if (kept := KeptWorktree(folder, record)).is_there():
                view: dict[str, Any] = msgspec.to_builtins(lease_view(holder, pool, kept.place))
                return view
    return None


def _run(work: Coroutine[Any, Any, T]) -> T:
    """SIGTERM and a hang-up unwind it as Ctrl-C does, so that no half-built worktree is left."""
    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda *_: signal.raise_signal(signal.SIGINT))
    return asyncio.run(work)
