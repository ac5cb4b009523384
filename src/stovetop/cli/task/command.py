"""`stovetop task`."""

from __future__ import annotations

import argparse
import contextlib
import io
import json
import os
import sys
import time

from ...client.api import Daemon
from ...config import text
from ...errors import ConfigError, StovetopError
from ...transport.failures import code_of
from ...transport.http import quote
from ...transport.waits import finish
from .. import daemons, stdio
from . import report

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

_TASKS = "/api/tasks"
_FIELDS = ("id", "title", "kind", "priority", "tags", "files", "dependencies", "pool", "manual")
_MAX_WARNINGS = 10
_UNTIL_DECIDED = (0, 0.01, 0.1, 0.5)  # The dispatcher rests between its decisions.


def main(args: argparse.Namespace) -> int:
    # Each daemon has tasks of its own, so of several it is always the first.
    daemon = daemons.named(args.config)[0]
    if daemons.is_anothers(args.config):
        raise ConfigError(
            "STOVETOP_STATE_DIR leads to the daemon of another stovetop.toml; set it to this one's"
        )
    try:
        return _ACTIONS[args.action](daemon, args)
    except StovetopError as error:
        if code_of(error) == "unknown_route":
            raise StovetopError("the daemon is too old to have tasks; restart it") from None
        raise


def _add(daemon: Daemon, args: argparse.Namespace) -> int:
    fields = {name: getattr(args, name) for name in _FIELDS}
    fields["description"] = args.description
    if args.description == "-":
        fields["description"] = "\n".join(text.lines(io.BytesIO(_read("-")).read, sys.maxsize - 1))
    task = finish(daemon.ask("POST", _TASKS, fields))
    print(json.dumps(task) if args.json else task["id"])
    if not args.pool and not args.manual:
        with contextlib.suppress(StovetopError):  # It has been added, whatever happens now.
            _note_if_stuck(daemon, task["id"])
    return 0


def _list(daemon: Daemon, args: argparse.Namespace) -> int:
    query = "&".join(f"state={state}" for state in args.state)
    found = finish(daemon.ask("GET", f"{_TASKS}?{query}"))
    if args.json:
        print(json.dumps(found))
    else:
        report.show_list(found["tasks"])
    return 0


def _show(daemon: Daemon, args: argparse.Namespace) -> int:
    task = finish(daemon.ask("GET", _route(args.id)))
    print(json.dumps(task) if args.json else report.detail(task))
    return 0


def _change(daemon: Daemon, args: argparse.Namespace) -> int:
    fields = {name: getattr(args, name, None) for name in ("pool", "answer")}
    refused = None
    for name in args.ids if "ids" in args else [args.id]:
        try:
            _report(finish(daemon.ask("POST", _route(name, f"/{args.action}"), fields)), args)
        except StovetopError as error:
            if code_of(error) not in ("unknown_task", "wrong_state"):
                raise
            if refused:
                stdio.note(str(refused))
            refused = error
    if refused:
        raise refused
    return 0


def _wait(daemon: Daemon, args: argparse.Namespace) -> int:
    deadline = time.monotonic() + (float("inf") if args.timeout is None else args.timeout)
    for name in args.ids[1:]:  # A wrong id is told at once.
        finish(daemon.ask("GET", _route(name, "/wait?timeout=0")))
    states = set()
    for name in args.ids:
        _note_if_stuck(daemon, name)
        left = max(0, deadline - time.monotonic())
        query = "" if args.timeout is None or left > 1e15 else f"?timeout={left:.3f}"
        _report(task := finish(daemon.ask("GET", _route(name, f"/wait{query}"))), args)
        states.add(task["state"])
    if states & {"waiting", "running"}:
        stdio.note("the time ran out")
    return int(states != {"done"})


def _note_if_stuck(daemon: Daemon, name: str) -> None:
    """Say so if only a person can start it, since silence would look like work."""
    for pause in _UNTIL_DECIDED:
        task = finish(daemon.ask("GET", _route(name, f"/wait?timeout={pause}")))
        if task["outcome"] != "added":
            break
    if task["outcome"] in ("no_pool", "manual_only"):
        start = f"stovetop task assign {task['id']}" + " -p POOL" * (not task["pool"])
        stdio.note(stdio.plain(f"{task['id']} waits, since {task['reason']}. To start it: {start}"))


def _import(daemon: Daemon, args: argparse.Namespace) -> int:
    try:
        result = finish(daemon.send(f"{_TASKS}/import", _read(args.file)))
    except ConfigError as error:
        raise ConfigError(f"{args.file}: {error}. Nothing was imported") from None
    warnings = result["warnings"]
    for warning in warnings[:_MAX_WARNINGS]:
        stdio.note(stdio.plain(warning))
    if warnings[_MAX_WARNINGS:]:
        stdio.note(f"and {len(warnings) - _MAX_WARNINGS} more like these; --json has them all")
    counts = (f"{result[name]} {name}" for name in ("added", "updated", "unchanged", "skipped"))
    print(json.dumps(result) if args.json else ", ".join(counts))
    return 0


def _read(path: str) -> bytes:
    try:
        with open(0 if path == "-" else path, "rb", closefd=path != "-") as file:
            return file.read()
    except OSError as error:
        advice = ""
        if isinstance(error, FileNotFoundError) and os.path.basename(path) == "issues.jsonl":
            advice = "; beads writes it only if asked, so run `bd export | stovetop task import -`"
        raise ConfigError(f"cannot be read: {error.strerror}{advice}") from None


def _report(task: dict[str, Any], args: argparse.Namespace) -> None:
    print(json.dumps(task) if args.json else report.summary(task), flush=True)


def _route(name: str, rest: str = "") -> str:
    if not name:
        raise ConfigError("the task's id is empty; did `task add` fail?")
    return f"{_TASKS}/{quote(name)}{rest}"


_ACTIONS = {
    **dict.fromkeys(("assign", "answer", "cancel", "retry"), _change),
    "add": _add,
    "list": _list,
    "show": _show,
    "wait": _wait,
    "import": _import,
}
