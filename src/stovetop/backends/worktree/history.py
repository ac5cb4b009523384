"""The commits of one repository, or of one worktree of it, that would be lost with a slot."""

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
# Lines of HEAD's reflog.
_LEFT_BEHIND = re.compile(r"^(\w+) checkout: moving from ([0-9a-f]{40,64}) to ", re.MULTILINE)
_MADE_HERE = re.compile(r"^(\w+) (?:commit|merge|rebase|cherry-pick|revert|am)\b", re.MULTILINE)


def operation(own: str) -> str | None:
    """What is in progress. `own` is git's folder."""
    under_way = (what for name, what in _OPERATIONS.items() if os.path.exists(f"{own}/{name}"))
    return next(under_way, None)


async def stranded(git: Git, own: str, is_apart: bool, given: list[str]) -> dict[str, list[str]]:
    """Each with its parents, newest first. A repository that `is_apart` goes with the slot."""
    moves = await git.maybe("log", "--walk-reflogs", "--format=%H %gs", "HEAD", "--")
    tips = ["HEAD", "--glob=refs/worktree", *_named_in(own, *_SET_ASIDE)]
    # Those that a detached HEAD has left; not those that a rebase or an amend replaced.
    tips += {left for reached, left in _LEFT_BEHIND.findall(moves) if left != reached}
    safe = ["--remotes", *given]
    if is_apart:
        stashes = await git.maybe("rev-list", "--walk-reflogs", "refs/stash", "--")
        tagged = set((await git("rev-list", "--no-walk", "--tags", "--")).split())
        made_here = set(_MADE_HERE.findall(moves)) if moves else tagged
        tips += ["--branches", *stashes.split(), *(tagged & made_here)]
        # A clone of a tag, or a shallow one, has commits that no remote branch leads to.
        safe += [*(tagged - made_here), *_named_in(own, "shallow")]
    else:
        safe += ["--branches", "--tags", f"--glob={SAVED}"]
    options = ("--parents", "--topo-order", "--ignore-missing")
    listed = await git("rev-list", *options, *tips, "--not", *safe, "--")
    return {commit: parents for commit, *parents in map(str.split, listed.splitlines())}


def keep_reflog(own: str) -> None:
    """Git adds to one that is there, even where it is set to keep none."""
    os.makedirs(os.path.join(own, "logs"), exist_ok=True)
    with open(os.path.join(own, "logs", "HEAD"), "a"):
        pass


def _named_in(own: str, *names: str) -> Iterator[str]:
    for name in names:
        if os.path.exists(path := os.path.join(own, name)):
            with open(path, "rb") as file:
                yield from map(os.fsdecode, re.findall(rb"[0-9a-f]{40,64}", file.read()))
