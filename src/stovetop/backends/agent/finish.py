"""Putting all of a task's work on its branch, and that on a remote. Nothing here discards any."""

import contextlib
import os
from collections.abc import Iterable

from ...errors import StovetopError
from .. import processes
from ..worktree import saving, unsaved
from ..worktree.git import Git, GitError
from ..worktree.kept import KeptWorktree
from ..worktree.made import Made

_MAX_CHANGED = 200


class UnfinishedError(StovetopError):
    """A person has to look."""


async def commit_leftovers(kept: KeptWorktree, branch: str, message: str) -> bool:
    """Commit what the agent left, and return whether it left any, or raise UnfinishedError."""
    tree, committed, copies = kept.folder.tree, False, []
    try:
        found = await kept.find_work(thorough=False)
        top = next((work for work in found if not work.prefix), None)
        if not (top and top.operation):
            moved = await _return_to(kept.git, branch)
            if top and top.files:
                copies = await _copies_among(kept, top.files)
                paths = [p for p in top.files if not p.endswith("/") and p not in copies]
                committed = await _commit(kept.git_for_hooks(), paths, message)
            if moved or committed:
                found = await kept.find_work(thorough=False)
    except (GitError, OSError) as error:
        raise UnfinishedError(
            f"the work in {tree} could not be committed: {_said(error)}"
        ) from None
    if found:
        advice = "; what `copy` brought is never committed, so delete it or have git ignore it"
        raise UnfinishedError(
            f"{tree} is still dirty: {unsaved.describe(found)}{advice * bool(copies)}"
        )
    return committed


def remove_locks(kept: KeptWorktree, branch: str) -> None:
    """Remove the locks of a git that was killed with its agent, if none is in the worktree."""
    if not processes.working_in(kept.folder.tree):
        admin, common = kept.admin, kept.record.repo
        # The repository's own reftable has one lock for all branches, which any git may hold.
        own = (f"{admin}/{name}" for name in ("index", "HEAD", "reftable/tables.list"))
        for path in (*own, f"{common}/refs/heads/{branch}"):
            with contextlib.suppress(OSError):
                os.unlink(f"{path}.lock")


async def push(git: Git, repo: str, remote: str, branch: str) -> None:
    """Push the branch, running the user's hooks, since that is how LFS sends its files."""
    url = await git.maybe("remote", "get-url", "--push", "--", remote) or remote
    if url.startswith(("./", "../")):
        git = Git(repo, git.env)  # It is relative to the user's own checkout.
    ref = f"refs/heads/{branch}"
    try:
        await git._replace(hooks=True)("push", "--quiet", "--", remote, f"{ref}:{ref}")
    except GitError as error:
        raise UnfinishedError(f"{branch} could not be pushed to {remote}: {_said(error)}") from None


async def changed_since(git: Git, commit: str) -> list[str]:
    listed = await git.maybe("diff-tree", "-r", "-z", "--name-only", "--no-renames", commit, "HEAD")
    return listed.split("\0")[:-1][:_MAX_CHANGED]


async def _return_to(git: Git, branch: str) -> bool:
    """Check out the task's branch, and return whether HEAD was elsewhere."""
    # Agents make branches of their own, and the task's must have the work.
    ref = f"refs/heads/{branch}"
    if (now := await git.maybe("symbolic-ref", "--quiet", "HEAD")) == ref:
        return False
    if await git("rev-list", "-1", "--ignore-missing", ref, "--not", "HEAD", "--"):
        where = now.removeprefix("refs/heads/") or "a detached HEAD"
        raise UnfinishedError(
            f"{git.folder} is on {where}, which lacks commits of {branch}; switch back to that"
        )
    await git("checkout", "--quiet", "-B", branch)
    return True


async def _copies_among(kept: KeptWorktree, paths: Iterable[str]) -> list[str]:
    """Return the paths that are copies of the user's untracked files, which may hold secrets."""
    made, repo = await Made.load(kept.folder), kept.record.env["STOVETOP_REPO"]
    return [p for p in paths if p in made.untracked and os.path.lexists(os.path.join(repo, p))]


async def _commit(git: Git, paths: list[str], message: str) -> bool:
    await saving.add(git, paths)
    if not await git("diff-index", "--cached", "--name-only", "HEAD", "--"):
        return False
    if not await git.maybe("-c", "user.useConfigOnly=true", "var", "GIT_COMMITTER_IDENT"):
        git = git.but(**saving.IDENTITY)
    await git._replace(hooks=True)("commit", "--quiet", "--message", message)
    return True


def _said(error: Exception) -> str:
    """Return all that git last printed: a hook's or a remote's reason is in no line of its own."""
    return (isinstance(error, GitError) and error.last_lines) or str(error)
