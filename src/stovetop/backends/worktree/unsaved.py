"""Finding the work in a worktree that would be lost with it. Any doubt counts as work."""

import os
import re
from collections.abc import Iterator
from dataclasses import dataclass, field

from ...store.worktrees import Record, SlotFolder
from . import index, repository
from .git import Git
from .made import Made

SAVED = "refs/stovetop/saved"
# What git keeps in its folder during each, and the files there that name commits.
_OPERATIONS = {
    "rebase-merge": "a rebase",
    "rebase-apply": "a rebase or a git am",
    "MERGE_HEAD": "a merge",
    "CHERRY_PICK_HEAD": "a cherry-pick",
    "REVERT_HEAD": "a revert",
    "sequencer": "a cherry-pick or a revert",
    "BISECT_LOG": "a bisect",
}
_SET_ASIDE = (
    *("MERGE_HEAD", "MERGE_AUTOSTASH"),
    *(f"rebase-{how}/{what}" for how in ("merge", "apply") for what in ("autostash", "orig-head")),
)
_LEFT_BEHIND = re.compile(r"^(\w+) checkout: moving from ([0-9a-f]{40,64}) to ", re.MULTILINE)
_SHOWN = 3


@dataclass
class Work:
    """That of one repository: the worktree's own, or one inside it."""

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
        self._made: Made | None = None
        self._seen: set[str] = set()  # git's folders
        self._found: list[Work] = []

    async def run(self) -> list[Work]:
        """Raises GitError or OSError if it cannot tell."""
        tree = self._folder.tree
        if os.path.isdir(tree) and os.listdir(tree):
            await self._in_tree(Work(self._git, "", is_apart=False))
        else:
            await self._without_tree(Work(self._git._replace(folder=self._admin), "", False))
        # An agent's own worktree may lie in a folder that is ignored.
        for path in repository.worktrees(self._record.repo):
            if path.startswith(f"{tree}/") and index.is_repository(self._git, path):
                await self._in_tree(
                    Work(self._git.within(path), f"{path[len(tree) + 1 :]}/", False)
                )
        # A submodule's commits stay here when its files are removed.
        for path in _git_folders(os.path.join(self._admin, "modules")):
            if os.path.realpath(path) not in self._seen:
                name = os.path.relpath(path, self._admin)
                await self._history(Work(Git(path, self._git.env, path), f"{name}/", True), path)
        return [work for work in self._found if work]

    async def _in_tree(self, work: Work) -> None:
        git = work.git
        own = await index.git_folder(git)
        if os.path.realpath(own) in self._seen:
            return
        await self._history(work, own)
        listed = await index.read(git)
        if listed.hidden:
            async with index.scratch(git, listed.hidden) as bared:
                changes = await index.changes(bared)
        else:
            changes = await index.changes(git)
        changes |= dict.fromkeys(_in_absent_submodules(git, listed), "??")
        if changes and not self._made:
            self._made = await Made.load(self._folder)
        work.hidden = listed.hidden
        work.files = {
            path: status
            for path, status in changes.items()
            if not (self._made and self._made.has(work.prefix + path, status))
        }
        inside = [f"{path}/" for path in listed.present(git)]
        for path in (*inside, *(path for path in changes if path.endswith("/"))):
            inner = Work(git.within(path[:-1]), work.prefix + path, True, is_new=path in work.files)
            await self._in_tree(inner)

    async def _without_tree(self, work: Work) -> None:
        await self._history(work, self._admin)
        work.operation = None
        staged = ("diff", "--cached", "--name-only", "--no-renames", "--diff-filter=d", "-z")
        work.files = dict.fromkeys(await work.git.paths(*staged), "M ")

    async def _history(self, work: Work, own: str) -> None:
        self._seen.add(os.path.realpath(own))
        self._found.append(work)
        git, tips = work.git, ["HEAD", "--glob=refs/worktree", *_set_aside(own)]
        under_way = (what for name, what in _OPERATIONS.items() if os.path.exists(f"{own}/{name}"))
        work.operation = next(under_way, None)
        # Those that a detached HEAD has left; not those that a rebase or an amend replaced.
        moves = await git.maybe("log", "--walk-reflogs", "--format=%H %gs", "HEAD", "--")
        tips += {left for reached, left in _LEFT_BEHIND.findall(moves) if left != reached}
        safe = ["--remotes", *self._record.commits]
        if work.is_apart:
            stashes = await git.maybe("rev-list", "--walk-reflogs", "refs/stash", "--")
            tips += ["--branches", *stashes.split()]
        else:
            safe += ["--branches", "--tags", f"--glob={SAVED}"]
        listed = await git("rev-list", "--parents", "--ignore-missing", *tips, "--not", *safe, "--")
        work.commits = {commit: rest for commit, *rest in map(str.split, listed.splitlines())}


def describe(found: list[Work]) -> str:
    return "; ".join(part for work in found for part in work.describe())


def _set_aside(own: str) -> Iterator[str]:
    for name in _SET_ASIDE:
        if os.path.exists(path := os.path.join(own, name)):
            with open(path, "rb") as file:
                yield from map(os.fsdecode, re.findall(rb"[0-9a-f]{40,64}", file.read()))


def _in_absent_submodules(git: Git, listed: index.Index) -> Iterator[str]:
    """Git does not look into the folder of a submodule that is not checked out."""
    for path in listed.submodules.keys() - listed.present(git):
        if not os.path.islink(folder := os.path.join(git.folder, path)):
            for parent, _, names in os.walk(folder):
                yield from (os.path.relpath(f"{parent}/{name}", git.folder) for name in names)


def _git_folders(modules: str) -> Iterator[str]:
    for parent, folders, files in os.walk(modules):
        if "HEAD" in files and "objects" in folders:
            folders[:] = [name for name in folders if name == "modules"]
            yield parent


def _some(noun: str, names: list[str], rest: str = "") -> str:
    more = ", ..." * (len(names) > _SHOWN)
    return f"{len(names)} {noun}{'s' * (len(names) > 1)}{rest} ({', '.join(names[:_SHOWN])}{more})"


def _shown(path: str) -> str:
    return path if path.isprintable() else ascii(path)
