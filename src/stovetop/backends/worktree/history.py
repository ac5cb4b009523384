"""The commits of one repository, or of one worktree of it, that would be lost with a slot."""

import contextlib
import os
import re
from collections.abc import Iterator

from .git import Git

SAVED = "refs/stovetop/saved"
# What git keeps in its folder during each.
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
# In HEAD's reflog, which has the newest line first.
_LEFT_BEHIND = re.compile(r"^(\w+) checkout: moving from ([0-9a-f]{40,64}) to ", re.MULTILINE)
_REBASED = re.compile(
    r"(?:returning to (refs/heads/\S+)\n(?:.*\n)*?\w+ .*\(start\): .*|rebase: checkout (\S+))"
    r"\n(?=(\w+))"
)
_ONLY_A_MOVE = re.compile(r"\w+ (clone: |checkout: |reset: |stovetop|$)")
_FETCHED = re.compile(rb"^([0-9a-f]{40,64})\t.*\t.*:", re.MULTILINE)  # from a URL, not a path


def operation(own: str) -> str | None:
    """Name the operation that is in progress, if any. `own` is git's folder."""
    under_way = (what for name, what in _OPERATIONS.items() if os.path.exists(f"{own}/{name}"))
    return next(under_way, None)


async def stranded(git: Git, own: str, is_apart: bool, given: list[str]) -> dict[str, list[str]]:
    """Return the commits that would be lost, each with its parents, newest first.

    A repository that `is_apart` goes with the slot.
    """
    moves = await git.maybe("log", "--walk-reflogs", "--format=%H %gs", "HEAD", "--")
    tips = ["HEAD", "--glob=refs/worktree", *_named_in(own, *_SET_ASIDE)]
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


def keep_reflog(own: str) -> None:
    """Create HEAD's reflog. Git adds to one that is there, even where it is set to keep none."""
    os.makedirs(os.path.join(own, "logs"), exist_ok=True)
    with open(os.path.join(own, "logs", "HEAD"), "a"):
        pass


async def _left_behind(git: Git, moves: str) -> set[str]:
    """Return the commits that a detached HEAD left, but not those a rebase or an amend replaced."""
    found = {left for reached, left in _LEFT_BEHIND.findall(moves) if left != reached}
    for rebased, as_it_was, before in _REBASED.findall(moves):  # `git rebase A B` moves to B.
        was_at = await git.maybe("rev-list", "--walk-reflogs", rebased or as_it_was, "--")
        if was_at and before not in was_at:
            found.add(before)
    return found


def _named_in(own: str, *names: str) -> Iterator[str]:
    for name in names:
        yield from map(os.fsdecode, re.findall(rb"[0-9a-f]{40,64}", _read(own, name)))


def _read(own: str, name: str) -> bytes:
    with contextlib.suppress(FileNotFoundError), open(os.path.join(own, name), "rb") as file:
        return file.read()
    return b""
