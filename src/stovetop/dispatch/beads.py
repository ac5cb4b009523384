"""Reading a beads export: what `bd export` or `bd ready --json` prints."""

import datetime
import io
import json
import re
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import msgspec

from ..config import text
from ..config.settings import within
from ..errors import ConfigError
from ..store.tasks import Spec
from . import intake

_VALUE = re.compile(r"\S")
_GONE = ("closed", "tombstone")
_NO_WORK = (
    *("agent", "event", "gate", "merge-request", "message"),
    *("milestone", "molecule", "rig", "role"),
)
_BLOCKS = ("blocks", "")
# These also keep an issue from being ready, by rules that a task's dependencies cannot state.
_OTHER_GATES = ("conditional-blocks", "waits-for")


class _Link(msgspec.Struct):
    """`bd show` gives the issue that is depended on, and the other commands a link to it."""

    depends_on_id: str = ""
    type: str = ""
    id: str = ""
    dependency_type: str = ""


class _Issue(msgspec.Struct):
    id: str
    title: str
    description: str = ""
    design: str = ""
    acceptance_criteria: str = ""
    notes: str = ""
    status: str = "open"
    priority: int = 2
    issue_type: str = "task"
    labels: list[str] = []
    dependencies: list[_Link] = []
    metadata: Any = None
    defer_until: datetime.datetime | None = None
    pinned: bool = False
    is_template: bool = False
    parent: str = ""

    def linked(self, *kinds: str) -> list[str]:
        """Return the ids of the issues that it has one of these kinds of link to."""
        links = (x for x in self.dependencies if (x.type or x.dependency_type) in kinds)
        return [link.depends_on_id or link.id for link in links]

    def parents(self) -> list[str]:
        return list(filter(None, [self.parent, *self.linked("parent-child")]))

    def is_active(self) -> bool:
        return self.status not in (*_GONE, "pinned")


class _Family:
    """The issues of an export, as parents and children."""

    def __init__(self, issues: Iterable[_Issue]) -> None:
        self._issues = {issue.id: issue for issue in issues}
        self.with_children = {name for each in self._issues.values() for name in each.parents()}

    def parents(self, issue: _Issue) -> list[_Issue]:
        found = (self._issues.get(name) for name in issue.parents())
        return [parent for parent in found if parent and parent.is_active()]

    def ancestors(self, issue: _Issue) -> dict[str, _Issue]:
        found, waiting = {}, self.parents(issue)
        while waiting:
            if (parent := waiting.pop()).id not in found:
                found[parent.id] = parent
                waiting += self.parents(parent)
        return found

    def blockers(self, issue: _Issue) -> list[str]:
        """Return what blocks an issue or an ancestor: a child is blocked while its parent is."""
        found = issue.linked(*_BLOCKS)
        for ancestor in self.ancestors(issue).values():
            for name in ancestor.linked(*_BLOCKS):
                # An epic may wait for its own children, which must not then wait for themselves.
                blocker = self._issues.get(name)
                if not (blocker and ancestor.id in self.ancestors(blocker)):
                    found.append(name)
        return found


class _Extras(msgspec.Struct):
    pool: str = ""
    persona: str = ""
    files: list[str] = []


class Export(NamedTuple):
    specs: list[Spec]  # whose dependencies may name anything
    closed: set[str]
    skipped: int  # records that are neither


def read(data: bytes, now: float) -> Export:
    """Parse an export. Of two records with one id, the later counts."""
    issues: dict[str, tuple[str, _Issue]] = {}
    skipped = 0
    for place, record in _records(data):
        if isinstance(record, dict) and not _is_issue(record):
            skipped += 1
        else:
            with within(place):
                issue = _converted(record, _Issue)
            issue.status = issue.status.strip().lower() or "open"
            issues[issue.id] = place, issue
    if skipped and not issues:
        raise ConfigError("no record has an id and a title; give it what `bd export` writes")
    specs, closed, family = [], set(), _Family(issue for _, issue in issues.values())
    for place, issue in issues.values():
        if issue.status in _GONE:
            closed.add(issue.id)
        elif issue.status == "pinned" or issue.pinned or issue.is_template:
            skipped += 1
        else:
            with within(place):
                specs.append(_spec(issue, family, now))
    return Export(specs, closed, skipped)


def _records(data: bytes) -> Iterator[tuple[str, object]]:
    decoder, whole = json.JSONDecoder(), text.whole(io.BytesIO(data).read).removesuffix("\n")
    at, number = 0, 1
    while found := _VALUE.search(whole, at):
        number += whole.count("\n", at, start := found.start())
        try:
            value, at = decoder.raw_decode(whole, start)
        except json.JSONDecodeError as error:
            is_merge = whole.startswith("<<<<<<<", start)
            why = "a merge conflict; resolve it" if is_merge else f"not JSON: {error.msg}"
            raise ConfigError(f"line {error.lineno}: this is {why}") from None
        except (ValueError, RecursionError):
            raise ConfigError(f"line {number}: this is nested too deeply, or too long") from None
        if isinstance(value, dict) and "id" not in value:
            wrapped = (value[key] for key in ("data", "items") if isinstance(value.get(key), list))
            value = next(wrapped, value)
        if isinstance(value, list):
            yield from ((f"item {count}", each) for count, each in enumerate(value, 1))
        elif value is not None:
            yield f"line {number}", value
        number += whole.count("\n", start, at)


def _is_issue(record: dict[str, object]) -> bool:
    """Return whether a record is an issue, and not a header, a memory or the like."""
    if "_type" in record:
        return record["_type"] == "issue"
    return not record.keys().isdisjoint(("title", "issue_type", "status"))


def _converted(record: object, kind: type[Any]) -> Any:
    if isinstance(record, dict):
        record = {key: value for key, value in record.items() if value is not None}
    try:
        return msgspec.convert(record, kind, strict=False)
    except (msgspec.ValidationError, UnicodeError) as error:
        raise ConfigError(str(error)[:500]) from None


def _is_later(moment: datetime.datetime | None, now: float) -> bool:
    # Not by its timestamp, which a moment with no zone lacks near the year 1.
    return moment is not None and moment > datetime.datetime.fromtimestamp(now, moment.tzinfo)


def _is_ready(issue: _Issue, family: _Family, now: float) -> bool:
    """Return whether an issue is work that may start once its blockers are done."""
    is_container = issue.issue_type == "epic" and issue.id in family.with_children
    if issue.status != "open" or issue.issue_type in _NO_WORK or is_container:
        return False
    if any(_is_later(each.defer_until, now) for each in (issue, *family.parents(issue))):
        return False
    return not any(x.linked(*_OTHER_GATES) for x in (issue, *family.ancestors(issue).values()))


def _spec(issue: _Issue, family: _Family, now: float) -> Spec:
    if not issue.id:
        raise ConfigError("id cannot be empty")
    with within("metadata"):
        extras = _converted(issue.metadata if isinstance(issue.metadata, dict) else {}, _Extras)
    more = {"Design": issue.design, "Acceptance criteria": issue.acceptance_criteria}
    parts = (f"{name}:\n{part}" for name, part in (more | {"Notes": issue.notes}).items() if part)
    spec = Spec(
        id=issue.id,
        title=issue.title,
        description="\n\n".join(filter(None, (issue.description, *parts))),
        kind=issue.issue_type or "task",
        priority=issue.priority,
        tags=[label for label in issue.labels if label.strip()],
        files=extras.files,
        dependencies=family.blockers(issue),
        pool=extras.pool or extras.persona or None,
        manual=not _is_ready(issue, family, now),
    )
    return intake.checked(spec)
