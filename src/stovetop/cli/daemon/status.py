"""`stovetop status`."""

import argparse
import contextlib
import json
import os
import time
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from ...client import failover
from ...client.api import Daemon
from ...config import search, state
from ...transport.endpoint import UnreachableError
from ...transport.waits import finish
from .. import daemons
from ..stdio import cell, hanging

if TYPE_CHECKING:
    from rich.console import RenderableType

_INTERVAL = 0.5
_COUNTS = ("hot", "warm", "building", "leased", "held", "waiting")


def main(args: argparse.Namespace) -> int:
    named = daemons.named(args.config)
    try:
        first = finish(failover.first_answer(named))
    except UnreachableError as error:
        if daemons.can_do_without(error) and not args.web:
            _show_without_daemon(args)
        raise
    if args.web:
        from . import status_web

        return status_web.main([daemon.endpoint for daemon in named], args.json)
    views = _changes(named, first) if args.watch else iter([first])
    with contextlib.suppress(KeyboardInterrupt):  # It is how a watch is meant to end.
        if args.json:
            for view in views:
                print(json.dumps(view), flush=True)
        else:
            _show(views, args.watch)
    return 0


def on_disk(folder: str) -> list[dict[str, Any]]:
    """List the worktrees that are leased or held, without asking a daemon."""
    if not os.path.isdir(os.path.join(folder, search.SLOTS)):
        return []
    from ..leases import worktrees_cold

    return worktrees_cold.listed(folder)


def describe(worktree: dict[str, Any]) -> str:
    return hanging(_worktree(worktree))


def _worktree(worktree: dict[str, Any]) -> str:
    branch = f" on {worktree['branch']}" if worktree["branch"] else ""
    reason = f": {worktree['reason']}" if worktree["reason"] else ""
    return f"{worktree['state']:6} {worktree['path']}{branch}{reason}"


def _show_without_daemon(args: argparse.Namespace) -> None:
    if worktrees := on_disk(state.state_folder(search.find(args.config))):
        view = {"pools": [], "worktrees": worktrees}
        print(json.dumps(view) if args.json else "\n".join(map(describe, worktrees)), flush=True)


def _changes(named: list[Daemon], view: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """Yield the overview whenever it changes, even across a restart of the daemon."""
    shown = None
    while True:
        if view != shown:
            yield (shown := view)
        time.sleep(_INTERVAL)
        try:
            view = finish(failover.first_answer(named))
        except UnreachableError as error:
            view = {"pools": [], "error": str(error)}


def _show(views: Iterator[dict[str, Any]], watch: bool) -> None:
    from rich.console import Console
    from rich.live import Live

    console = Console(markup=False, emoji=False, highlight=False)
    if not console.is_terminal:
        console.width = 10_000  # A pipe has no edge to wrap at.
    if watch and console.is_terminal:
        with Live(console=console, auto_refresh=False) as live:
            for view in views:
                live.update(_render(view), refresh=True)
    else:
        for view in views:
            console.print(_render(view))


def _render(view: dict[str, Any]) -> "RenderableType":
    from rich.console import Group
    from rich.table import Column, Table
    from rich.text import Text

    if "error" in view:
        return Text(hanging(view["error"]), "red")
    numbers = (Column(name, justify="right", no_wrap=True) for name in ("size", *_COUNTS, "hits"))
    table = Table(Column("pool", overflow="fold"), "backend", *numbers, box=None, pad_edge=False)
    for pool in view["pools"]:
        table.add_row(*(Text(cell(text)) for text in _cells(pool)))
    return Group(table, *(Text(hanging(line), style) for line, style in _remarks(view)))


def _cells(pool: dict[str, Any]) -> list[str]:
    declared, effective = pool["size_target_declared"], pool["size_target_effective"]
    size = str(declared) if declared == effective else f"{effective} of {declared}"
    if (
        (sizing := pool.get("sizing"))
        and sizing["policy"] != "fixed"
        and not sizing["observe_only"]
    ):
        size = f"auto: {size}"
    claims = sum(pool["claims"].values())
    hits = f"{(pool['claims']['hot'] + pool['claims']['warm']) / claims:.0%}" if claims else "-"
    return [pool["name"], pool["backend"], size, *(str(pool[name]) for name in _COUNTS), hits]


def _remarks(view: dict[str, Any]) -> Iterator[tuple[str, str]]:
    for pool in view["pools"]:
        if sizing := pool.get("sizing"):
            yield f"{pool['name']} {_sizing(sizing)}", ""
        for member in pool.get("members") or ():
            yield f"{pool['name']} {_member(member)}", "yellow" * (member["state"] == "blocked")
        if pool["why_short"]:
            yield f"{pool['name']} is short: {pool['why_short']}", "yellow"
    for worktree in view.get("worktrees", ()):
        yield _worktree(worktree), "yellow" if worktree["state"] == "held" else ""
    if about := view["daemon"]:
        for warning in about["warnings"]:
            yield warning, "red"
        if about["config_changed"] or about["reloading"]:
            yield daemons.changed(view), "yellow"
        limits = view["limits"]
        slots = f"{limits['slots']} of max_slots = {limits['max_slots']}"
        parts = (
            f"pid {about['pid']}",
            about["config"],
            about["url"],
            limits["max_slots"] and slots,
        )
        yield ", ".join(filter(None, parts)), "dim"


def _member(member: dict[str, Any]) -> str:
    state = f"{member['state']} with {member['task']}" if member["task"] else member["state"]
    pressure = "" if member["pressure"] is None else f", pressure {member['pressure']:.2f}"
    context = f"{member['tasks']} in its context{pressure}, drift {member['drift']:.2f}"
    return f"member {member['name']} is {state}; tasks: {context}"


def _sizing(sizing: dict[str, Any]) -> str:
    text = f"{'would want' if sizing['observe_only'] else 'wants'} {sizing['target']}"
    if sizing["would_hit"] is not None:
        text += f", and would have had {sizing['would_hit']:.1%} hits"
    text += f": {sizing['reason']}"
    if sizing["policy"] == "fixed":
        return text
    figures = f"forecast {sizing['forecast']:.3g} a second, confidence {sizing['confidence']:.0%}"
    return f"{text} ({sizing['policy']}, {figures})"
