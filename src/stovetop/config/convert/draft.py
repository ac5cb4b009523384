"""The `stovetop.toml` that a conversion builds up, with what its reader has to be told."""

import itertools
import os
import re
import textwrap
from collections.abc import Callable, Iterator
from pathlib import Path

from ...errors import ConfigError
from ..text import is_garbled
from . import spelling
from .node import Node
from .spelling import Value

TODO = "TODO"  # As an image or a program it names nothing, so nothing runs in its place.
_SECRET_NAME = r"(^|[_.-])((API|ACCESS|PRIVATE)?KEY|TOKEN|SECRET|PASS(WORD|WD)?|PAT|CREDENTIALS?)$"
_PASSWORD_IN_URL = r"://[^/@\s:]*:[^/@\s]+@"
_WIDTH = 100


class Table:
    def __init__(self, draft: "Draft", path: tuple[str, ...], is_item: bool) -> None:
        self.name = path[-1]
        self.lines: list[str] = []
        self._draft, self._path = draft, path
        self._dotted = ".".join(map(spelling.key, path))
        self.header = f"[[{self._dotted}]]" if is_item else f"[{self._dotted}]"

    def below(self, *path: str, is_item: bool = False) -> "Table":
        return self._draft.table(*self._path, *path, is_item=is_item)

    def set(self, key: str, value: Value, source: str = "") -> None:
        line = f"{spelling.key(key)} = {spelling.value(value)}"
        if len(line) > _WIDTH and isinstance(value, list):
            items = "".join(f"    {spelling.value(item)},\n" for item in value)
            line = f"{spelling.key(key)} = [\n{items}]"
        self.lines.append(f"{line:<29} # {spelling.printable(source)}" if source else line)

    def carry(
        self, key: str, node: Node, read: Callable[[Node], Value], default: Value | None = None
    ) -> None:
        """Set `key` from `node`. `default` is the other system's, where stovetop's would differ."""
        if node:
            self.set(key, read(node), node.path)
        elif default is not None:
            self.set(key, default, f"the default of {node.path}")

    def todo(self, what: str) -> None:
        self.lines += comment(f"{TODO}: {what}")
        self._draft.todos.append(f"{TODO}: [{self._dotted}] {what}")

    def note(self, what: str) -> None:
        """Note something that was carried over, but not just as it was."""
        self.lines += comment(f"Note: {what}")
        self._draft.notes.append(f"note: [{self._dotted}] {what}")


class Draft:
    def __init__(self, folder: Path) -> None:
        self.todos: list[str] = []
        self.notes: list[str] = []
        self._folder = folder
        self._tables: dict[tuple[str, ...], Table] = {}

    def table(self, *path: str, is_item: bool = False) -> Table:
        return self._tables.setdefault(path, Table(self, path, is_item))

    def pool(self, name: str, backend: str) -> Table:
        """Add a pool, with a number after its name if that is taken."""
        names = itertools.chain([name], (f"{name}-{number}" for number in itertools.count(2)))
        pool = self.table("pools", next(n for n in names if ("pools", n) not in self._tables))
        pool.set("backend", backend)
        return pool

    def relative(self, path: Path) -> str:
        """Return `path` as the new file has to write it."""
        folder = os.path.abspath(self._folder)
        # Through a link, `..` would lead to different places for different ways of naming the file.
        is_plain = folder == os.path.realpath(folder) or path.is_relative_to(folder)
        written = os.path.relpath(path, folder) if is_plain else str(path)
        if is_garbled(written):
            raise ConfigError(f"{path}: TOML cannot hold this name, which is not UTF-8; rename it")
        return f"./{written}" if written.startswith("~") else written

    def set_repo(self, pool: Table, source: Path) -> Path:
        """Set `repo` to the repository that the file `source` is in, and return that."""
        folder = source.parent.resolve()
        if not (top := _repository(folder)):
            pool.todo(f"set `repo` to the git repository to work on; {source} is in none")
            top = _repository(self._folder.resolve()) or self._folder.resolve()
        pool.set("repo", self.relative(top))
        return top

    def lines(self) -> Iterator[str]:
        for table in self._tables.values():
            if table.lines:
                yield from ("", table.header, *table.lines)


def comment(text: str) -> list[str]:
    return textwrap.wrap(
        spelling.printable(text),
        _WIDTH,
        initial_indent="# ",
        subsequent_indent="#   ",
        break_long_words=False,
        break_on_hyphens=False,
    )


def looks_secret(name: str, value: str) -> bool:
    """Return whether a variable must be left out of a file that is made to be committed."""
    return bool(
        value and (re.search(_SECRET_NAME, name, re.I) or re.search(_PASSWORD_IN_URL, value))
    )


def _repository(folder: Path) -> Path | None:
    return next((top for top in (folder, *folder.parents) if os.path.exists(top / ".git")), None)
