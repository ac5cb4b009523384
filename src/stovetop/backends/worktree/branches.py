"""From what a claim asks for, to the commit and the branch that its worktree gets."""

import os
import re
import time
from typing import NamedTuple

from ...errors import ConfigError
from .git import Git, GitError
from .repository import Repository, locked

_HEADS, _REMOTES = "refs/heads/", "refs/remotes/"
# The rules of git-check-ref-format, checked here because that would cost each claim a process.
_BAD_NAME = re.compile(
    r"^$|^-|^(HEAD|@)\Z|[\x00-\x20\x7f~^:?*\[\\]|\.\.|@\{|(^|/)[./]|\.lock(/|\Z)|[./]\Z"
)
_MAX_PART = 250  # bytes in a file's name, less ".lock"


class VanishedError(ConfigError):
    pass


class BranchPlan(NamedTuple):
    made_at: float
    commit: str
    branch: str | None = None
    exists: bool = False
    upstream: str | None = None


async def plan(repo: Repository, branch: str | None, start: str | None) -> BranchPlan:
    """Work out the commit and the branch for a claim. Raises ConfigError if they cannot be had."""
    now = time.monotonic()
    if branch is None:
        return BranchPlan(now, await _start(repo, start))
    _check_name(branch)
    refs = await _refs_near(repo, branch)
    # Starting git is most of a claim's time, so the same listing gives a base that is a branch.
    commit = (start is None and refs.get(repo.base)) or await _start(repo, start)
    upstream = None
    remote, _, rest = branch.partition("/")
    is_remotes = rest and any(ref.startswith(f"{_REMOTES}{remote}/") for ref in refs)
    if is_remotes and _HEADS + branch not in refs:
        if (upstream := _REMOTES + branch) not in refs:
            raise ConfigError(f"remote {remote!r} has no branch {rest!r}; fetch it first")
        _check_name(branch := rest)
        refs |= await _refs_near(repo, branch)
        if refs.get(_HEADS + branch, refs[upstream]) != refs[upstream]:
            raise ConfigError(
                f"branch {branch!r} exists here, at another commit than {remote}'s; ask for "
                f"{branch!r}, or for a new branch that starts at {remote}/{branch}"
            )
    if _HEADS + branch in refs:
        if start is not None:
            raise ConfigError(f"branch {branch!r} exists already, so it takes no start point")
        await _refuse_in_use(repo, branch)
        return BranchPlan(now, refs[_HEADS + branch], branch, exists=True)
    _refuse_clash(branch, refs)
    if start is None and (upstream := upstream or _on_a_remote(branch, refs)):
        return BranchPlan(now, refs[upstream], branch, upstream=upstream)
    return BranchPlan(now, commit, branch)


async def take(git: Git, common: str, wanted: BranchPlan) -> bool:
    """Put a worktree that is at the plan's commit on its branch. False if that has moved since."""
    if wanted.branch is None:
        return True
    git = git.but(GIT_REFLOG_ACTION=f"stovetop: moving to {wanted.branch}")
    try:
        if not wanted.exists and not wanted.upstream:
            # With no start point git skips the index, and this takes a tenth of the time.
            await git("switch", "--quiet", "--no-track", "--create", wanted.branch)
            return True
        async with locked(common):
            ref = wanted.upstream or _HEADS + wanted.branch
            if await git.maybe("rev-parse", "--verify", "--quiet", ref) != wanted.commit:
                return False
            if not wanted.upstream:
                await git("switch", "--quiet", "--no-guess", wanted.branch)
                return True
            await git("switch", "--quiet", "--no-track", "--create", wanted.branch)
            # This fails for a branch that the remote's refspec does not cover.
            await git.maybe("branch", "--quiet", f"--set-upstream-to={ref}")
    except GitError as error:
        if "unable to write" in error.said.lower() or "No space" in error.said:
            raise
        raise ConfigError(f"branch {wanted.branch!r} cannot be had: {error.said}") from None
    return True


def _check_name(branch: str) -> None:
    longest = max(len(part.encode("utf-8", "surrogateescape")) for part in branch.split("/"))
    if _BAD_NAME.search(branch) or longest > _MAX_PART or branch.startswith("refs/"):
        raise ConfigError(
            f"{branch[:100]!r} cannot be a branch's name; write as in fix-login or team/fix-login"
        )


async def _start(repo: Repository, start: str | None) -> str:
    if start is None:
        return await repo.tip()
    try:
        return await repo.commit(start)
    except GitError:
        raise ConfigError(
            f"{start[:100]!r} is no commit in {repo.git.folder}; if it is a remote's, fetch it"
        ) from None


async def _refs_near(repo: Repository, branch: str) -> dict[str, str]:
    first, slash, _ = branch.partition("/")
    patterns = [_HEADS + first, f"{_REMOTES}*/{branch}", *[_REMOTES + first] * bool(slash)]
    patterns += [repo.base] * repo.base.startswith((_HEADS, _REMOTES))
    listed = await repo.git("for-each-ref", "--format=%(refname) %(objectname)", *patterns)
    return {ref: commit for ref, _, commit in (x.partition(" ") for x in listed.split("\n") if x)}


async def _refuse_in_use(repo: Repository, branch: str) -> None:
    async with locked(repo.common):
        where = await repo.git("for-each-ref", "--format=%(worktreepath)", _HEADS + branch)
    if where and not os.path.exists(where):
        raise VanishedError(
            f"git has branch {branch!r} checked out at {where}, which is gone; release that if "
            "`stovetop status` lists it, or else run `git worktree prune`"
        )
    if where and where != repo.common:  # A bare repository's HEAD names a branch too.
        raise ConfigError(
            f"branch {branch!r} is checked out at {where}; work there, or branch off it"
        )


def _refuse_clash(branch: str, refs: dict[str, str]) -> None:
    for other in (ref.removeprefix(_HEADS) for ref in refs if ref.startswith(_HEADS)):
        if other.startswith(f"{branch}/") or branch.startswith(f"{other}/"):
            raise ConfigError(
                f"git cannot have branch {branch!r} beside {other!r}; rename that, or use another"
            )


def _on_a_remote(branch: str, refs: dict[str, str]) -> str | None:
    found = [ref for ref in refs if ref.startswith(_REMOTES) and ref.split("/", 3)[3:] == [branch]]
    if len(found) > 1 and f"{_REMOTES}origin/{branch}" not in found:
        names = " or ".join(ref.removeprefix(_REMOTES) for ref in found)
        raise ConfigError(f"several remotes have branch {branch!r}; ask for {names}")
    return f"{_REMOTES}origin/{branch}" if len(found) > 1 else next(iter(found), None)
