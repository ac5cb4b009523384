"""Putting all of a task's work on its branch, and that on a remote. Nothing here discards any."""

import os

from ...errors import StovetopError
from ..worktree import saving, unsaved
from ..worktree.git import Git, GitError
from ..worktree.kept import KeptWorktree
from ..worktree.made import Made

_MAX_CHANGED = 200


class UnfinishedError(StovetopError):
    """A person has to look."""


async def commit_leftovers(kept: KeptWorktree, branch: str, message: str) -> bool:
    """Whether there were any. Raises UnfinishedError unless the worktree ends up clean."""
    tree, committed = kept.folder.tree, False
    try:
        found = await kept.find_work(thorough=False)
        top = next((work for work in found if not work.prefix), None)
        if not (top and top.operation):
            moved = await _return_to(kept.git, branch)
            if top and top.files:
                committed = await _commit(kept, top, message)
            if moved or committed:
                found = await kept.find_work(thorough=False)
    except (GitError, OSError) as error:
        raise UnfinishedError(
            f"the work in {tree} could not be committed: {_said(error)}"
        ) from None
    if found:
        raise UnfinishedError(f"{tree} is still dirty: {unsaved.describe(found)}")
    return committed


async def push(git: Git, repo: str, remote: str, branch: str) -> None:
    """With the user's hooks, since that is how LFS sends its files."""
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
    """Whether it had to. Agents make branches of their own, and the task's must have the work."""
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


async def _commit(kept: KeptWorktree, work: unsaved.Work, message: str) -> bool:
    git, made, repo = kept.git, await Made.load(kept.folder), kept.env["STOVETOP_REPO"]

    def is_copy(path: str) -> bool:
        """Of a file that the user keeps out of git, and that may hold secrets."""
        return path in made.untracked and os.path.lexists(os.path.join(repo, path))

    paths = [path for path in work.files if not path.endswith("/") and not is_copy(path)]
    await saving.add(git, paths)
    if not await git("diff-index", "--cached", "--name-only", "HEAD", "--"):
        return False
    if not await git.maybe("-c", "user.useConfigOnly=true", "var", "GIT_COMMITTER_IDENT"):
        git = git.but(**saving.IDENTITY)
    await git._replace(hooks=True)("commit", "--quiet", "--message", message)
    return True


def _said(error: Exception) -> str:
    """A hook's or a remote's reason is in no line of git's own."""
    return (isinstance(error, GitError) and error.last_lines) or str(error)
