"""Claiming, releasing and listing worktrees with no daemon. The next daemon takes them up."""

import re
from collections.abc import Callable
from typing import Any

import msgspec

from ...backends import Home
from ...backends.worktree import leftovers
from ...backends.worktree.kept import KeptWorktree
from ...config import file, state
from ...config.units import seconds, unless_never
from ...engine import arguments
from ...engine.engine import running
from ...engine.live_lease import LiveLease, Request
from ...errors import ConfigError
from ...server.messages import lease_view
from ...store.holders import Terms
from ...store.worktrees import scan
from ...transport.failures import failure
from .. import own_pool, stdio

Show = Callable[[dict[str, Any]], None]


def has_worktrees(path: str | None, name: str | None) -> bool:
    """Check whether the configuration has a pool of worktrees by that name."""
    config = file.load(path)
    try:
        return not config.pools[config.resolve(name)[0]].template.isolates
    except ConfigError:
        return False


def claim(
    path: str | None, name: str | None, fields: dict[str, Any], expiry: float | None, show: Show
) -> bool:
    """Claim a worktree and show its lease. Return False if the pool is of another kind."""
    config = file.load(path)
    name, role = config.named(name)
    pool, home = config.pools[name], own_pool.home(config, name)
    if pool.template.isolates:
        return False
    expiry = arguments.expiry(expiry)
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

    def show_earlier() -> bool:
        if earlier := key and _with_key(home, name, request, key):
            show(earlier)
        return bool(earlier)

    try:
        if not show_earlier():
            own_pool.run(claim_anew())
    except ConfigError:
        if not show_earlier():  # The same claim, made at the same time, may have got the branch.
            raise
    return True


def release(folder: str, name: str, force: bool, is_path: bool) -> list[str] | None:
    """Release a worktree. Return None if a daemon has started meanwhile, and has the lease."""
    if found := leftovers.find(folder, name):
        return own_pool.run(leftovers.release(*found, force, lambda: state.is_locked(folder)))
    if not is_path:
        unknown = f"no daemon is running, and no worktree has lease {name[:100]!r}"
        if not re.fullmatch("[0-9a-f]{24}", name):
            raise failure("unknown_lease", unknown)
        stdio.note(unknown)  # It has most likely been released already.
    return []


def listed(folder: str) -> list[dict[str, Any]]:
    return [view for each in scan(folder) if (view := leftovers.view(*each))]


def _with_key(home: Home, pool: str, request: Request, key: str) -> dict[str, Any] | None:
    for folder, record in leftovers.lasting(home):
        terms, holder = record.lasting, record.holder
        if holder and terms and (terms.token, terms.key) == (file.OWNER, key):
            if (record.pool, Request.of(holder)) != (pool, request._replace(timeout=None)):
                raise failure("key_reused", "this idempotency key belongs to a different claim")
            if (kept := KeptWorktree(folder, record)).is_there():
                view: dict[str, Any] = msgspec.to_builtins(lease_view(holder, pool, kept.place()))
                return view
    return None
