"""Reading a live pool of agents, as the facts that a decision needs."""

import os
import time
import weakref
from collections.abc import Collection, Iterable, Iterator
from typing import TYPE_CHECKING, Protocol, cast

from ..backends.agent.turn import Session
from ..config.agent import Agent
from ..config.file import PoolConfig
from ..core.table import Slot
from ..engine.engine import Engine
from .facts import EMPTY, AgentPoolState, Context, Member

if TYPE_CHECKING:
    from ..backends.agent.slot import AgentSlot


class AgentPool(Protocol):
    name: str
    config: PoolConfig
    engine: Engine

    def keep_ahead(self, count: int) -> None:
        """Start no more members than this before they are needed."""

    def claimed(self, tier: str, took: float) -> None: ...


class Memory:
    """What each session has been about. It goes with the session, so a recycle clears it."""

    def __init__(self) -> None:
        self._known = weakref.WeakKeyDictionary[Session, tuple[Context, float]]()

    def add(self, session: Session, tags: list[str], files: Iterable[str]) -> None:
        context, _ = self._known.get(session, (EMPTY, 0))
        self._known[session] = context.after(tags, files), time.monotonic()

    def member(self, slot: "AgentSlot") -> Member:
        if not (session := slot.session):
            return Member(slot.folder.name, EMPTY, None, 0)
        context, used_at = self._known.get(session, (EMPTY, 0))
        return Member(slot.folder.name, context, session.pressure, used_at)


def agent_of(pool: AgentPool) -> Agent:
    return cast(Agent, pool.config.template)


def repo_of(pool: AgentPool) -> str:
    return os.path.realpath(agent_of(pool).repo)


def members(pool: AgentPool, leased: bool = False) -> Iterator[tuple[Slot, "AgentSlot"]]:
    """Yield the members that are idle or will be in a moment, or else those that are leased."""
    core = pool.engine.core
    table = core.table
    for slot in table.leased if leased else (*table.hot, *table.checking, *table.resetting):
        live = pool.engine.live(slot)
        # A lease that was taken up from an earlier daemon has only its worktree.
        if hasattr(live, "session") and (leased or slot.generation == core.generation):
            yield slot, cast("AgentSlot", live)


def state_of(
    pool: AgentPool, memory: Memory, taken: Collection[str | None], by_hand: int, automatic: int
) -> AgentPoolState:
    """Return a pool's state. `taken` names the members that attempts have or were promised."""
    core, template = pool.engine.core, agent_of(pool)
    why_no_start = None
    if pool.engine.loop.time() < core.retry_at:
        why_no_start = f"pool {pool.name!r} is backing off, since a member failed"
    return AgentPoolState(
        name=pool.name,
        repo=repo_of(pool),
        size=min(core.tiers.size, pool.config.settings.max_leases or core.tiers.size),
        floor=template.floor,
        recycle_after=template.recycle_after,
        idle=[memory.member(live) for _, live in members(pool) if live.folder.name not in taken],
        automatic=automatic,
        manual=by_hand + core.unpicked(),
        spare=core.serving.spare,
        least=core.tiers.least,
        why_no_start=why_no_start,
    )
