"""Bernstein's `bernstein.yaml`, as a pool of worktrees."""

import os
import re
from pathlib import Path

from .draft import Draft, Table, looks_secret
from .node import Node

_SIZE, _TTL = 3, "5m"  # Bernstein's defaults
_KEYS = ("max_slots", "slot_ttl_seconds", "roles")
_VARIABLE = r"\$\{[^}]*\}"


def fits(document: Node) -> bool:
    return document.has("warm_pool", "worktree_setup", "goal", "role_model_policy")


def convert(draft: Draft, document: Node, path: Path) -> None:
    pool = draft.pool("worktrees", "worktree")
    draft.set_repo(pool, path)
    _size(pool, document)
    _setup(pool, document["worktree_setup"])
    sandbox = document["sandbox"]
    sandbox.leave("a worktree is not a sandbox")
    if sandbox and not (sandbox.has("enabled") and not sandbox.peek()["enabled"].flag(True)):
        pool.todo("ISOLATION: `sandbox` is not carried over, so agents here run as you")
    for name, server in document["mcp_servers"].entries().items():
        _server(pool, name, server)
    document["max_agents"].leave("the nearest is `max_leases`, which makes further claims wait")
    document["cli"].leave('start it in the claimed worktree, or use backend = "agent"')
    document.leave("it is not about the warm pool")


def _size(pool: Table, document: Node) -> None:
    section = document["warm_pool"]
    section.leave("Bernstein's warm pool has no such setting")
    if not section and document.has("warm_pool") and document.has(*_KEYS):
        pool.note("warm_pool is empty, so the keys beside it are read as if indented under it")
        section = document
    slots, ttl, roles = (section[key] for key in _KEYS)
    if not section:
        pool.todo("raise `size`; without a warm_pool section, every claim starts cold")
        pool.set("size", 0)
    elif ttl and not ttl.number():
        pool.note(f"{ttl.path} is 0, so no slot was ever ready")
        pool.set("size", 0)
        slots.leave(f"{ttl.path} is 0")
    else:
        pool.carry("size", slots, Node.count, _SIZE)
        pool.carry("ttl", ttl, Node.seconds, _TTL)
    pool.carry("roles", roles, lambda node: list(dict.fromkeys(node.texts())))


def _setup(pool: Table, section: Node) -> None:
    pool.carry("setup", section["setup_command"], Node.text)
    files = []
    for item in section["copy_files"].items():
        parts = os.path.normpath(str(item.value)).split(os.sep)
        if parts[0] in ("", ".", "..") or ".git" in parts:
            item.leave("`copy` takes only what is inside the repository; use `setup`")
        elif item:
            files.append(item.text())
    if files:
        pool.set("copy", files, section["copy_files"].path)
    if (linked := section["symlink_dirs"]).value:
        pool.todo(f"have `setup` install or `copy` bring the folders of {linked.path}")
    linked.leave("through a link, one holder's changes would reach the next")
    section["sparse_paths"].leave("a slot is as sparse as `repo`; run `git sparse-checkout` there")


def _server(pool: Table, name: str, server: Node) -> None:
    if not server["command"] or (server["type"] and server["type"].value != "stdio"):
        server.leave("only stdio servers are started in a slot; give this one to the agent")
        return
    server["type"].text()
    server.leave("a slot's server has only `command`, `args` and `env`")
    table = pool.below("mcp_servers", name)
    table.carry("command", server["command"], Node.text)
    table.carry("args", server["args"], Node.texts)
    if any(
        re.search(_VARIABLE, word) for word in (server["command"].text(), *server["args"].texts())
    ):
        table.todo("write out each ${...} above; stovetop does not expand them")
    env = {}
    for variable, node in server["env"].entries().items():
        value = node.text()
        if value == f"${{{variable}}}":
            table.note(f"it gets {variable} from the environment that you start stovetop in")
        elif re.search(_VARIABLE, value) or looks_secret(variable, value):
            table.todo(f"export {variable} where you start stovetop; its value is not copied")
        else:
            env[variable] = value
    if env:
        table.set("env", env)
