"""Checks on tasks as they come in, whether one at a time or from an export."""

import graphlib
import posixpath
import re
from collections.abc import Callable, Mapping, Sequence

import msgspec

from ..config import text
from ..config.settings import check_word
from ..errors import ConfigError
from ..store.tasks import Spec, Task

# It becomes a part of a branch's name.
_ID = re.compile(r"(?!.*(\.\.|\.\Z|\.lock\Z))[A-Za-z0-9][A-Za-z0-9._-]{0,99}")
_MAX_TITLE, _MAX_NAME, _MAX_PATH, _MAX_ITEMS = 1000, 256, 4096, 1000
_MAX_DESCRIPTION = 1 << 19


def checked(spec: Spec) -> Spec:
    """Check a task, and return it with its tags and files normalized for comparison."""
    if spec.id and not _ID.fullmatch(spec.id):
        raise ConfigError(
            f"id: {spec.id[:100]!r} cannot be a part of a branch's name; use up to 100 letters, "
            "digits, - and _, with single dots between them"
        )
    if not 0 <= spec.priority <= 4:
        raise ConfigError(f"priority: write 0, the highest, to 4, and not {spec.priority}")
    if max(map(len, (spec.tags, spec.files, spec.dependencies))) > _MAX_ITEMS:
        raise ConfigError(f"a task has at most {_MAX_ITEMS} tags, files or dependencies")
    _text(spec.description, "description", _MAX_DESCRIPTION)
    tags = (_name(tag, "a tag", _MAX_NAME).casefold() for tag in spec.tags)
    return msgspec.structs.replace(
        spec,
        title=_name(spec.title, "title", _MAX_TITLE),
        kind=_name(spec.kind, "kind", _MAX_NAME),
        tags=list(dict.fromkeys(tags)),
        files=list(dict.fromkeys(map(_path, spec.files))),
        dependencies=list(dict.fromkeys(spec.dependencies)),
        pool=spec.pool and _name(spec.pool, "pool", _MAX_NAME),
    )


def check_dependencies(
    specs: Sequence[Spec], known: Mapping[str, Task], is_visible: Callable[[Task], bool]
) -> None:
    """Refuse unknown dependencies and cycles. `specs` are new, or replace `known` tasks."""
    graph = {spec.id: spec.dependencies for spec in specs}
    for spec in specs:
        for name in spec.dependencies:
            if name not in graph and not (name in known and is_visible(known[name])):
                raise ConfigError(f"there is no task {name[:100]!r} to depend on; add that first")
    if any(spec.id in known for spec in specs):
        graph = {task.id: task.dependencies for task in known.values()} | graph
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as error:
        names = error.args[1][::-1]
        cycle = " -> ".join(names if len(names) <= 20 else [*names[:19], "...", names[-1]])
        raise ConfigError(f"the dependencies form a cycle, {cycle}; remove one of them") from None


def _text(value: str, what: str, most: int) -> str:
    check_word(value, what)
    if text.is_garbled(value):
        raise ConfigError(f"{what} is not valid Unicode")
    if len(value) > most:
        raise ConfigError(f"{what} has at most {most} characters")
    return value


def _name(value: str, what: str, most: int) -> str:
    if not (name := _text(value, what, most).strip()):
        raise ConfigError(f"{what} cannot be empty")
    return name


def _path(given: str) -> str:
    """Normalize a task's path. A pattern stands for the whole folder in which it begins."""
    path = posixpath.normpath(_name(given, "a file's path", _MAX_PATH))
    if path.startswith("/") or path.split("/")[0] == "..":
        raise ConfigError(f"files: write {given[:200]!r} from the top of the repository")
    return re.sub(r"(^|/)[^/]*[*?].*", "", path, flags=re.DOTALL) or "."
