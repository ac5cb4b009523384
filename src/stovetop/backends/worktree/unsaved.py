"""Finding the work in a worktree that would be lost with it. Any doubt counts as work."""

import asyncio
import os
from collections.abc import Iterator
from dataclasses import dataclass, field

from ...store.worktrees import Record, SlotFolder
from . import history, index, repository
from .git import Git
from .made import Made
from .threads import in_thread

_SHOWN = 3


@dataclass
class Work:
    """The unsaved work of one repository: the worktree's own, or one inside it."""

    git: Git
    prefix: str
    is_apart: bool  # whether its commits are kept in the worktree, and would go with it
    files: dict[str, str] = field(default_factory=dict)  # as `index.changes` gives them
    hidden: list[str] = field(default_factory=list)
    commits: dict[str, list[str]] = field(default_factory=dict)  # with their parents
    operation: str | None = None
    is_new: bool = False  # a repository that the holder made

    def __bool__(self) -> bool:
        return bool(self.files or self.commits or self.operation or self.is_new)

    def tips(self) -> list[str]:
        inner = {parent for parents in self.commits.values() for parent in parents}
        return [commit for commit in self.commits if commit not in inner]

    def describe(self) -> Iterator[str]:
        where = f" in {_shown(self.prefix)}" if self.prefix else ""
        if self.operation:
            yield f"{self.operation} in progress{where}"
        for kind, is_untracked in (("uncommitted", False), ("untracked", True)):
            paths = [p for p, status in self.files.items() if (status == "??") == is_untracked]
            if paths:
                yield _some(f"{kind} file", [_shown(self.prefix + path) for path in paths])
        if self.commits:
            nowhere = " on no remote" if self.is_apart else " on no branch"
            yield _some("commit", [commit[:10] for commit in self.commits], nowhere + where)


class Search:
    def __init__(self, folder: SlotFolder, record: Record, git: Git) -> None:
        assert git.git_dir
        self._folder = folder
        self._record = record
        self._git = git
        self._admin = git.git_dir
        self._linked = repository.worktrees_in(record.repo, folder.tree)
        self._made: Made | None = None
        self._seen: set[str] = set()  # git's folders
        self._found: list[Work] = []

    async def run(self, thorough: bool) -> list[Work]:
        """Return the unsaved work.

        Raises GitError or OSError if it cannot tell. To be `thorough` reads every folder.
        """
        tree = self._folder.tree
        hidden = asyncio.ensure_future(in_thread(_repositories, tree)) if thorough else None
        if os.path.isdir(tree) and os.listdir(tree):
            await self._in_tree(Work(self._git, "", is_apart=False))
        else:
            await self._without_tree(Work(self._git._replace(folder=self._admin), "", False))
        for path in self._linked:
            if index.is_repository(self._git, path):
                await self._in_tree(self._inside(path))
        # Git does not report one in a tracked or an ignored folder. Only its commits count.
        for path in await hidden if hidden else ():
            if own := await self._git.within(path).maybe("rev-parse", "--absolute-git-dir"):
                await self._history(self._inside(path), own)
        for path in repository.submodule_folders(self._admin):
            name = os.path.relpath(path, self._admin)
            await self._history(Work(Git(path, self._git.env, path), f"{name}/", True), path)
        return [work for work in self._found if work]

    def _inside(self, path: str) -> Work:
        prefix = os.path.relpath(path, self._folder.tree)
        return Work(self._git.within(path), f"{prefix}/", is_apart=path not in self._linked)

    async def _in_tree(self, work: Work) -> None:
        git = work.git
        if os.path.realpath(own := await index.git_folder(git)) in self._seen:
            return
        try:
            async with asyncio.TaskGroup() as together:
                status = together.create_task(index.changes(git))
                reading = together.create_task(index.read(git))
                together.create_task(self._history(work, own))
        except ExceptionGroup as failed:
            raise failed.exceptions[0] from None
        listed, changes = reading.result(), status.result()
        if listed.hidden:
            async with index.scratch(git, listed.hidden) as bared:
                changes = await index.changes(bared)
        changes |= dict.fromkeys(_in_absent_submodules(git, listed), "??")
        if changes and not self._made:
            self._made = await Made.load(self._folder)
        work.hidden = listed.hidden
        work.files = {
            path: status
            for path, status in changes.items()
            if not (self._made and self._made.has(work.prefix + path, status))
        }
        for path in listed.present(git):
            # A merge moves what the index names, and leaves the submodule where the pool put it.
            is_behind = work.files.get(path) == " M"
            if is_behind and await git.within(path)("rev-parse", "HEAD") in self._record.commits:
                del work.files[path]
            await self._in_tree(self._inside(os.path.join(git.folder, path)))
        for path in (path for path in changes if path.endswith("/")):
            inner = self._inside(os.path.join(git.folder, path[:-1]))
            inner.is_new = path in work.files
            await self._in_tree(inner)

    async def _without_tree(self, work: Work) -> None:
        await self._history(work, self._admin)
        work.operation = None
        staged = ("diff", "--cached", "--name-only", "--no-renames", "--diff-filter=d", "-z")
        work.files = dict.fromkeys(await work.git.paths(*staged), "M ")

    async def _history(self, work: Work, own: str) -> None:
        if (own := os.path.realpath(own)) in self._seen:
            return
        self._seen.add(own)
        self._found.append(work)
        work.operation = await history.operation(work.git, own)
        work.commits = await history.stranded(work.git, own, work.is_apart, self._record.commits)


def describe(found: list[Work]) -> str:
    return "; ".join(part for work in found for part in work.describe())


def _repositories(tree: str) -> list[str]:
    found = []
    for parent, folders, files in os.walk(tree):
        if ".git" in folders:
            folders.remove(".git")
        elif ".git" not in files:
            continue
        found += [parent] * (parent != tree)
    return found


def _in_absent_submodules(git: Git, listed: index.Index) -> Iterator[str]:
    """Yield the files in submodules that are not checked out, where git does not look."""
    for path in listed.submodules.keys() - listed.present(git):
        if not os.path.islink(folder := os.path.join(git.folder, path)):
            for parent, _, names in os.walk(folder):
                yield from (os.path.relpath(f"{parent}/{name}", git.folder) for name in names)


def _some(noun: str, names: list[str], rest: str = "") -> str:
    more = ", ..." * (len(names) > _SHOWN)
    return f"{len(names)} {noun}{'s' * (len(names) > 1)}{rest} ({', '.join(names[:_SHOWN])}{more})"


def _shown(path: str) -> str:
    return path if path.isprintable() else ascii(path)
