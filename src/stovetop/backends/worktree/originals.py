"""Finding what the patterns of `copy` name in the user's checkout. This blocks."""

import contextlib
import fnmatch
import os
import re
import threading
from collections.abc import Iterator

from ...errors import ConfigError
from ...guest.jail.spec import is_within
from . import pythons

_WILDCARD = re.compile(r"[*?[]")
_WORKTREE_LINK = re.compile(rb"gitdir: .*/worktrees/[^/]+\s*")


class Originals:
    """One search. It never enters stovetop's state folder, and ends early once `stop` is set."""

    def __init__(self, checkout: str, state: str, stop: threading.Event) -> None:
        self._checkout = checkout
        self._state = state
        self._stop = stop

    def matching(self, pattern: str) -> Iterator[str]:
        """Yield the files, links and empty folders that match, or are in a folder that does."""
        if pythons.is_virtualenv(self._full(pattern)):
            raise ConfigError(
                f"copy: {pattern} is a virtualenv, and a copy of one goes on using its old "
                "path; make it in `setup` instead"
            )
        is_literal = os.path.lexists(self._full(pattern))
        for path in [pattern] if is_literal else self._expand("", pattern.split("/")):
            if not is_within(self._full(path), self._state):
                yield from self._leaves(path)

    def _expand(self, path: str, parts: list[str]) -> Iterator[str]:
        if not parts:
            yield path
        elif parts[0] == "**":
            yield from self._expand(path, parts[1:])
            # As in bash, it follows no links. Those of a pnpm workspace form cycles.
            for entry in self._entries(path) if parts[1:] else ():
                if entry.is_dir(follow_symlinks=False):
                    yield from self._expand(os.path.join(path, entry.name), parts)
        elif _WILDCARD.search(parts[0]):
            for name in fnmatch.filter([entry.name for entry in self._entries(path)], parts[0]):
                yield from self._expand(os.path.join(path, name), parts[1:])
        elif os.path.lexists(self._full(named := os.path.join(path, parts[0]))):
            yield from self._expand(named, parts[1:])

    def _leaves(self, path: str) -> Iterator[str]:
        if os.path.islink(full := self._full(path)) or os.path.isfile(full):
            yield path
        elif os.path.isdir(full) and not pythons.is_virtualenv(full):
            if not os.listdir(full):
                yield path
            for entry in self._entries(path):
                yield from self._leaves(os.path.join(path, entry.name))

    def _entries(self, path: str) -> list[os.DirEntry[str]]:
        """List a folder, without what belongs to git or to other worktrees."""
        if not self._stop.is_set():
            with contextlib.suppress(OSError), os.scandir(self._full(path)) as entries:
                return [each for each in entries if each.name != ".git" and self._is_ours(each)]
        return []

    def _is_ours(self, entry: os.DirEntry[str]) -> bool:
        if not entry.is_dir(follow_symlinks=False):
            return True
        with contextlib.suppress(OSError), open(os.path.join(entry.path, ".git"), "rb") as link:
            if _WORKTREE_LINK.fullmatch(link.read(8192)):
                return False
        return entry.path != self._state

    def _full(self, path: str) -> str:
        return os.path.join(self._checkout, path)
