"""The commits of one repository, or of one worktree of it, that would be lost with a slot."""

import contextlib
import os
import re
from collections.abc import Iterator

from .git import Git

SAVED = "refs/stovetop/saved"
# What git keeps in its folder during each. With reftable, those in _ROOT_REFS are not files.
_OPERATIONS = {
    "rebase-merge": "a rebase",
    "rebase-apply": "a rebase or a git am",
    "MERGE_HEAD": "a merge",
    "CHERRY_PICK_HEAD": "a cherry-pick",
    "REVERT_HEAD": "a revert",
    "sequencer": "a cherry-pick or a revert",
    "BISECT_LOG": "a bisect",
}
_ROOT_REFS = ("CHERRY_PICK_HEAD", "REVERT_HEAD")
_SET_ASIDE = (
    "MERGE_HEAD",
    *(f"rebase-{how}/{what}" for how in ("merge", "apply") for what in ("autostash", "orig-head")),
)
# In HEAD's reflog, which has the newest line first.
_LEFT_BEHIND = re.compile(r"^(\w+) checkout: moving from ([0-9a-f]{40,64}) to ", re.MULTILINE)
_REBASED = re.compile(
    r"(?:returning to (refs/heads/\S+)\n(?:.*\n)*?\w+ .*\(start\): .*|rebase: checkout (\S+))"
    r"\n(?=(\w+))"
)
_MOVED_TO = re.compile(
    r"^\w+ (?:(?:checkout: moving from \S+|stovetop: moving|.*: returning) to (\S+)|stovetop.*)$",
    re.MULTILINE,
)
_ONLY_A_MOVE = re.compile(r"\w+ (clone: |checkout: |reset: |stovetop|$)")
_FETCHED = re.compile(rb"^([0-9a-f]{40,64})\t.*\t.*:", re.MULTILINE)  # from a URL, not a path


def has_reftable(own: str) -> bool:
    """Return whether refs and reflogs are kept in tables. `own` is git's folder."""
    return os.path.isdir(os.path.join(own, "reftable"))


async def operation(git: Git, own: str) -> str | None:
    """Name the operation that is in progress, if any."""
    refs = []
    if has_reftable(own):
        options = ("--include-root-refs", "--format=%(refname)")
        refs = (await git("for-each-ref", *options, *_ROOT_REFS)).split()
    found = (name for name in _OPERATIONS if name in refs or os.path.exists(f"{own}/{name}"))
    return next(map(_OPERATIONS.get, found), None)


async def stranded(git: Git, own: str, is_apart: bool, given: list[str]) -> dict[str, list[str]]:
    """Return the commits that would be lost, each with its parents, newest first.

    A repository that `is_apart` goes with the slot.
    """
    moves = await git.maybe("log", "--walk-reflogs", "--format=%H %gs", "HEAD", "--")
    tips = ["HEAD", "MERGE_AUTOSTASH", "--glob=refs/worktree", *_named_in(own, *_SET_ASIDE)]
    tips += await _left_behind(git, moves)
    safe = ["--remotes", *given, *map(os.fsdecode, _FETCHED.findall(_read(own, "FETCH_HEAD")))]
    if is_apart:
        stashes = await git.maybe("rev-list", "--walk-reflogs", "refs/stash", "--")
        tips += ["--branches", *stashes.split()]
        safe += _named_in(own, "shallow")
        # A tag that came with the clone may be on no remote branch. One made here is as unsafe as
        # a branch, and tags have no reflog to tell the two apart by.
        lines = moves.splitlines()
        if lines and all(map(_ONLY_A_MOVE.match, lines)):
            safe.append("--tags")
        else:
            tagged = await git("rev-list", "--no-walk", "--tags", "--")
            tips += set(tagged.split()) & {line.split()[0] for line in lines}
    else:
        safe += ["--branches", "--tags", f"--glob={SAVED}"]
    options = ("--parents", "--topo-order", "--ignore-missing")
    listed = await git("rev-list", *options, *tips, "--not", *safe, "--")
    return {commit: parents for commit, *parents in map(str.split, listed.splitlines())}


async def _left_behind(git: Git, moves: str) -> set[str]:
    """Return the commits that a detached HEAD left, but not those a rebase or an amend replaced."""
    found = {left for reached, left in _LEFT_BEHIND.findall(moves) if left != reached}
    for rebase in _REBASED.finditer(moves):  # `git rebase A B` moves to B.
        branch, before = rebase[1] or rebase[2], rebase[3]
        if was_at := await git.maybe("rev-list", "--walk-reflogs", branch, "--"):
            was_on_it = before in was_at
        else:  # The branch has no reflog, so go by HEAD's last move.
            last = _MOVED_TO.search(moves, rebase.end())
            was_on_it = bool(last and last[1] in (branch, branch.removeprefix("refs/heads/")))
        if not was_on_it:
            found.add(before)
    return found


def _named_in(own: str, *names: str) -> Iterator[str]:
    for name in names:
        yield from map(os.fsdecode, re.findall(rb"[0-9a-f]{40,64}", _read(own, name)))


def _read(own: str, name: str) -> bytes:
    with contextlib.suppress(FileNotFoundError), open(os.path.join(own, name), "rb") as file:
        return file.read()
    return b""
