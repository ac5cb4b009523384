"""Gemba's `pool.toml` and `agents.toml`, as pools of agents and their dispatcher."""

import os
import re
from pathlib import Path
from typing import NamedTuple

from ..dispatch import DispatchSettings
from . import spelling
from .draft import TODO, Draft, Table
from .node import Node

_AGENT, _RECYCLE_AFTER, _IDLE_TIMEOUT = "claude", 5, "30m"  # Gemba's defaults
_NOT_SCOPES = ("default_size", "default_persona", "default_floor", "reserved_for_manual", "routing")
_OF_AGENTS = {
    "binary": "it does not speak the Agent Client Protocol, or ran in a container",
    "args": "they are for a `binary` that is not carried over",
    "model": "choose it in the agent's own settings, or in `command`",
    "preamble": "a task is given to the agent as its prompt",
    "hooks": "the Agent Client Protocol takes their place",
    "interaction_mode": 'the nearest is `permissions`, which is left at "ask"',
    "intra_parallel": "a member works on one task at a time",
    "container": "an agent in a worktree is not sandboxed",
}


class _Shared(NamedTuple):
    path: Path
    section: Node
    agents: dict[str, Node]
    dispatch: DispatchSettings


def has_pools(document: Node) -> bool:
    return document.has("pool") and isinstance(document["pool"].value, dict)


def has_agents(document: Node) -> bool:
    return document.has("agent") and isinstance(document["agent"].value, list)


def convert(draft: Draft, document: Node, path: Path, registry: Node | None) -> None:
    section, defaults = document["pool"], draft.table("defaults")
    defaults.carry("size", section["default_size"], _size, 0)
    defaults.carry("floor", section["default_floor"], Node.real)
    _note_zero(defaults, section["default_floor"], "0.5")
    agents = _agents(registry)
    shared = _Shared(path, section, agents, _capacity(draft.table("dispatch"), section, agents))
    entries = [
        (scope, persona, entry)
        for scope, personas in section.entries().items()
        if scope not in _NOT_SCOPES and isinstance(personas.value, dict)
        for persona, entry in personas.entries().items()
        if isinstance(entry.value, dict)
    ]
    has_scopes = len({scope for scope, _, _ in entries}) > 1
    pools: dict[str, list[str]] = {}
    for scope, persona, entry in entries:
        is_unique = [other for _, other, _ in entries].count(persona) == 1
        pool = draft.pool(persona if is_unique else f"{scope}-{persona}", "agent")
        pools.setdefault(persona, []).append(pool.name)
        if has_scopes:
            pool.todo(f"check that `repo` is the repository of the scope {scope}")
        _pool(draft, pool, entry, shared)

    def route(table: Table, key: str, node: Node) -> None:
        if (persona := node.text()) not in pools:
            pool = draft.pool(persona, "agent")
            pools[persona] = [pool.name]
            pool.todo(f"give it a size, or assign its tasks by hand; only {node.path} names it")
            pool.set("size", 0)
            _pool(draft, pool, Node(None, document.origin, "pool.SCOPE.PERSONA"), shared)
        if len(pools[persona]) > 1:
            table.todo(f"choose one of {', '.join(pools[persona])} for {spelling.key(key)}")
        table.set(key, pools[persona][0], node.path)

    if section["default_persona"]:
        route(draft.table("dispatch"), "default_pool", section["default_persona"])
    for kind, node in section["routing"].entries().items():
        if node:  # For Gemba an empty route leads to the default, and for stovetop to no pool.
            route(draft.table("dispatch", "routing"), kind, node)
    if not pools:
        section.refuse("has no pool to convert; add a [pool.SCOPE.PERSONA] table with a size")


def _agents(registry: Node | None) -> dict[str, Node]:
    agents: dict[str, Node] = {}
    for agent in registry["agent"].items() if registry else ():
        name = agent["name"].text()
        if not name or name in agents:
            agent["name"].refuse("give each [[agent]] a name of its own")
        agents[name] = agent
        agent.leave(f"no pool has agent_type = {spelling.value(name)}")
    return agents


def _capacity(table: Table, section: Node, agents: dict[str, Node]) -> DispatchSettings:
    """Carry over Gemba's cap for the whole host, which is the largest of its agents'."""
    caps = []
    for agent in agents.values():
        if (cap := agent["max_parallel"]) and agent["intra_parallel"].flag(default=True):
            caps.append(cap)
            if not agent["intra_parallel"]:
                table.note(f"without intra_parallel, Gemba took {cap.path} for 1")
        cap.leave("intra_parallel is false")
    most = max(caps, key=Node.count, default=None)
    if most:
        table.carry("max_parallel", most, Node.count)
        if len({cap.count() for cap in caps}) > 1:
            table.note("that is the largest max_parallel of any agent, and holds for all together")
    else:
        why = "no agent has one, which Gemba took for 1" if agents else "no agents.toml was found"
        table.todo(f"set `max_parallel`, the most agents at a time; {why}")
    reserved = section["reserved_for_manual"]
    table.carry("reserved_for_manual", reserved, Node.count)
    _note_zero(table, reserved, "1")
    return DispatchSettings(
        max_parallel=most.count() if most else None,
        reserved_for_manual=reserved.count() if reserved else 1,
    )


def _pool(draft: Draft, pool: Table, entry: Node, shared: _Shared) -> None:
    top = draft.set_repo(pool, shared.path)
    name = entry["agent_type"].text() or _AGENT
    _command(draft, pool, name, shared.agents.get(name), top)
    if entry:
        _carry_size(pool, entry, shared)
    pool.carry("floor", entry["floor"], Node.real)
    _note_zero(pool, entry["floor"], "the default")
    pool.carry("recycle_after", entry["recycle_after_beads"], Node.count, _RECYCLE_AFTER)
    _note_zero(pool, entry["recycle_after_beads"], str(_RECYCLE_AFTER))
    if (idle := entry["idle_ceiling_minutes"]) and not idle.number():
        pool.note(f'Gemba takes 0 in {idle.path} for {_IDLE_TIMEOUT}; "never" would keep members')
        pool.set("idle_timeout", _IDLE_TIMEOUT)
    else:
        pool.carry("idle_timeout", idle, lambda node: spelling.duration(node.number() * 60))
    pool.set("push", "origin", "in Gemba, work is done once it is pushed")
    entry["min_interval_per_session_seconds"].leave("a free member gets its next task at once")


def _carry_size(pool: Table, entry: Node, shared: _Shared) -> None:
    own, usual, cap = entry["size"], shared.section["default_size"], entry["max_concurrent"]
    size = _size(own or usual) if own or usual else 0
    if cap and 0 < cap.count() < size:
        pool.note(f"its size was {size}, but no more members than this could work at a time")
        pool.set("size", size := cap.count(), cap.path)
    else:
        pool.carry("size", own, _size)
        if cap:
            pool.note(f"{cap.path} needs no key, since `size` bounds the members at work")
    if usual and _size(usual):
        _note_zero(pool, own, "default_size")
    if (effective := shared.dispatch.effective_size(size)) < size:
        pool.note(f"its size is clamped to {effective} by {shared.dispatch.describe_cap()}")


def _command(draft: Draft, pool: Table, name: str, agent: Node | None, top: Path) -> None:
    if agent:
        agent.leave("stovetop's agents have no such setting")
        for key, reason in _OF_AGENTS.items():
            agent[key].leave(reason)
    if agent and agent["container"]:
        pool.todo(
            f"ISOLATION: {name} ran in a container, and here an agent runs as you, with your files "
            "and network; have `command` start the container if you need one"
        )
    elif agent and (argv := _acp_argv(agent.peek())):
        binary, args = agent["binary"].text(), agent["args"].texts() or argv[1:]
        if "/" in binary and not os.path.isabs(binary) and not binary.startswith("~"):
            binary = os.path.join(os.curdir, draft.relative(top / binary))
        pool.set("command", [binary, *args], agent["binary"].path)
        return
    if not agent:
        pool.note(f"no [[agent]] is named {name}, so nothing is known of how it ran")
    pool.todo(
        f"set `command` to one that starts {name} with the Agent Client Protocol, as "
        '["opencode", "acp"] does for OpenCode; docs/agents.md has those of others'
    )
    pool.set("command", [TODO])


def _acp_argv(agent: Node) -> list[str] | None:
    """Return an ACP command, if known. Gemba's own would take the protocol for a prompt."""
    argv = [agent["binary"].text(), *agent["args"].texts()]
    if len(argv) == 1 and os.path.basename(argv[0]) == "opencode":
        return [*argv, "acp"]
    return argv if any(re.search(r"(^|[/-])acp(@[^/]*)?$", word) for word in argv) else None


def _size(node: Node) -> int:
    return max(0, node.count(least=-1))  # -1 turns a pool off.


def _note_zero(table: Table, node: Node, instead: str) -> None:
    if node and not node.number(least=-1):
        table.note(f"{node.path} is 0, which counts here; Gemba may have used {instead} instead")
