"""What the pool itself put in a worktree, and so is nobody's work: `copy`'s files and `setup`'s.

A file is known by its mode, size, time and inode. Its change time is left out, because package
managers link files from a cache, and each new link changes that for every worktree.
"""

import contextlib
import json
import os
import stat
from collections.abc import Collection, Iterator
from typing import Self

from ...store.worktrees import SlotFolder
from . import index
from .git import Git
from .threads import in_thread

Mark = list[int] | None  # None for a file that is not there

_FILE = "made.json"


def mark(path: str) -> Mark:
    try:
        found = os.lstat(path)
    except (FileNotFoundError, NotADirectoryError):
        return None
    if stat.S_ISDIR(found.st_mode):
        return [found.st_mode]
    return [found.st_mode, found.st_size, found.st_mtime_ns, found.st_ino]


class Made:
    def __init__(self, folder: SlotFolder) -> None:
        self.untracked: dict[str, Mark] = {}  # files, ignored or not, and empty folders
        self.changed: dict[str, tuple[str, Mark]] = {}  # tracked files, with their status
        self._folder = folder

    @classmethod
    async def load(cls, folder: SlotFolder) -> Self:
        def read() -> None:
            with contextlib.suppress(FileNotFoundError, ValueError), open(folder.file(_FILE)) as f:
                stored = json.load(f)
                made.untracked, made.changed = stored["untracked"], stored["changed"]

        made = cls(folder)
        await in_thread(read)
        return made

    async def store(self) -> None:
        def write() -> None:
            with open(new := self._folder.file(f"{_FILE}.new"), "w") as file:
                file.write(json.dumps({"untracked": self.untracked, "changed": self.changed}))
            os.rename(new, self._folder.file(_FILE))

        await in_thread(write)

    def has(self, path: str, status: str) -> bool:
        """Return whether that line of `git status` is the pool's doing."""
        if path.endswith("/"):  # A repository is looked into by itself.
            return any(f"{path}{name}" in self.untracked for name in (".git", ".git/HEAD"))
        if status == "??":
            return path in self.untracked and self.untracked[path] == self._mark(path)
        return tuple(self.changed.get(path, ())) == (status, self._mark(path))

    def note(self, paths: Collection[str]) -> None:
        marks = self.untracked | {path: self._mark(path) for path in paths}
        self.untracked = {path: known for path, known in marks.items() if known}

    async def note_untracked(self, git: Git) -> None:
        tracked, roots = await _tracked(git)

        def walk() -> dict[str, Mark]:
            found = _untracked(self._folder.tree, tracked, roots)
            return {path: self._mark(path) for path, is_leaf in found if is_leaf}

        self.untracked = await in_thread(walk)

    async def note_changes(self, git: Git, among: Collection[str] | None, prefix: str = "") -> None:
        """Note the tracked files that differ, as the rules for line ends can make them do."""
        for path, status in (await index.changes(git)).items():
            if status != "??" and (among is None or (prefix + path) in among):
                self.changed[prefix + path] = status, self._mark(prefix + path)
        if os.path.exists(os.path.join(git.folder, ".gitmodules")):
            for path in (await index.read(git)).present(git):
                inside = None if among is None or prefix + path in among else ()
                await self.note_changes(git.within(path), inside, f"{prefix}{path}/")

    async def remove_the_rest(self, git: Git) -> list[str]:
        """Delete every other untracked file. Returns those of the pool's that have changed."""
        tracked, roots = await _tracked(git)

        def remove() -> list[str]:
            for path, _ in _untracked(self._folder.tree, tracked, roots):
                if path not in self.untracked:
                    _remove(os.path.join(self._folder.tree, path))
            changed = {path: known for path, (_, known) in self.changed.items()}
            return [p for p, known in (self.untracked | changed).items() if self._mark(p) != known]

        return await in_thread(remove)

    def _mark(self, path: str) -> Mark:
        return mark(os.path.join(self._folder.tree, path))


async def _tracked(git: Git, prefix: str = "") -> tuple[set[str], set[str]]:
    """Return the files that git knows, with each submodule's `.git`; and the submodules."""
    listed = await index.read(git)
    files = {prefix + path for path in (*listed.files, ".git")}
    roots = {prefix + path for path in listed.submodules}
    for path in listed.present(git):
        inner_files, inner_roots = await _tracked(git.within(path), f"{prefix}{path}/")
        files |= inner_files
        roots |= inner_roots
    return files, roots


def _untracked(
    tree: str, tracked: set[str], roots: set[str], prefix: str = ""
) -> Iterator[tuple[str, bool]]:
    """Yield each untracked path, content first, and whether it is a file or an empty folder."""
    with os.scandir(os.path.join(tree, prefix)) as entries:
        found = [(prefix + entry.name, entry.is_dir(follow_symlinks=False)) for entry in entries]
    for path, is_folder in found:
        if is_folder and (path in roots or path not in tracked):
            yield from _untracked(tree, tracked, roots, f"{path}/")
        elif path not in tracked:
            yield path, True
    if prefix and prefix[:-1] not in roots:
        yield prefix[:-1], not found


def _remove(path: str) -> None:
    if os.path.islink(path) or not os.path.isdir(path):
        os.unlink(path)
    elif not os.listdir(path):
        os.rmdir(path)
