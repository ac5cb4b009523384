"""Tasks, as text."""

from __future__ import annotations

import time

from .. import stdio
from ..stdio import cell, hanging

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterator
    from typing import Any

_COLUMNS = ("id", "state", "outcome", "pool", "kind", "priority", "title")
_DETAILS = ("kind", "priority", "tags", "files", "dependencies", "pool", "member", "path", "branch")


def show_list(tasks: list[dict[str, Any]]) -> None:
    if not tasks:
        stdio.note("there are no such tasks; `stovetop task add TITLE` adds one")
        return
    rows = [list(_COLUMNS), *([_cell(task[name]) for name in _COLUMNS] for task in tasks)]
    widths = [max(len(row[column]) for row in rows) for column in range(len(_COLUMNS) - 1)]
    print("\n".join("  ".join([*map(str.ljust, row, widths), row[-1]]) for row in rows))


def summary(task: dict[str, Any]) -> str:
    outcome = "" if task["outcome"] == task["state"] else f" ({task['outcome']})"
    reason = f": {task['reason']}" if task["reason"] else ""
    lines = [hanging(f"{task['id']} {task['state']}{outcome}{reason}", 4)]
    if task["answers"]:
        lines.append(f"  To go on: stovetop task answer {task['id']} {'|'.join(task['answers'])}")
    return "\n".join(lines)


def detail(task: dict[str, Any]) -> str:
    lines = [cell(task["title"]), summary(task), ""]
    lines += (f"{name:13}{_cell(task[name])}" for name in _DETAILS if task[name] not in (None, []))
    if task["description"]:
        lines += ["", "  " + hanging(task["description"].expandtabs(4))]
    if task["scores"]:
        lines += ["", "Scores now:" if task["state"] == "waiting" else "Scores at dispatch:"]
        lines += (line for score in task["scores"] for line in _score(score))
    if task["transcript"]:
        lines += ["", "Transcript:"]
    for entry in task["transcript"]:
        when = time.strftime("%H:%M:%S", time.localtime(entry["time"]))
        text = hanging(entry["text"].strip().expandtabs(4), 23)
        lines.append(f"  {when}  {entry['kind']:11}{text}")
    return stdio.plain("\n".join(lines))


def _score(score: dict[str, Any]) -> Iterator[str]:
    side = "passes" if score["score"] >= score["floor"] else "is under"
    yield (
        f"  {score['member'] or 'a new member'}: {score['score']:.3f} {side} the floor of "
        f"{score['floor']:g}; with priority it ranks {score['rank']:.3f}"
    )
    if score["recycle"]:
        yield f"    once recycled, since {score['recycle']}"
    for term in score["terms"]:
        value, weight = term["value"], term["weight"]
        yield f"    {term['name']:13}{value:.3f} x {weight:.2f} = {value * weight:.3f}"


def _cell(value: object) -> str:
    text = ", ".join(value) if isinstance(value, list) else "-" if value is None else str(value)
    return cell(text)
