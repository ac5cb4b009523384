"""Real git repositories."""

import json
import os
import subprocess
from pathlib import Path

import pytest

SETTINGS = """\
[user]
name = Test
email = test@example.invalid
[init]
defaultBranch = main
"""
# Runs a test again with reftable, where refs and reflogs are not files.
each_ref_format = pytest.mark.parametrize(
    "ref_format",
    ["files", pytest.param("reftable", marks=pytest.mark.uses("current_git"))],
    indirect=True,
)


def git(folder, *args, check=True):
    done = subprocess.run(
        ["git", "-C", folder, *args], capture_output=True, stdin=subprocess.DEVNULL
    )
    assert not (check and done.returncode), done.stderr
    return os.fsdecode(done.stdout).rstrip("\n")


def write(folder, files):
    """None removes a file."""
    for name, content in files.items():
        path = Path(folder, name)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.unlink() if content is None else path.write_text(content)


def commit(folder, files=None, message="a change"):
    write(folder, files or {})
    if files:
        git(folder, "add", "--force", "--", *files)
    git(folder, "commit", "--quiet", "--allow-empty", "-m", message)
    return head(folder)


def head(folder, name="HEAD"):
    return git(folder, "rev-parse", name)


def repository(folder, files=None):
    folder.mkdir(parents=True)
    git(folder, "init", "--quiet")
    commit(folder, files)
    return folder


def add_submodule(repo, source, path):
    git(repo, "-c", "protocol.file.allow=always", "submodule", "add", "--quiet", source, path)
    git(repo, "-c", "protocol.file.allow=always", "submodule", "update", "--init", "--recursive")
    commit(repo)


def worktrees(repo):
    """Those besides its own checkout."""
    listing = (repo, "worktree", "list", "--porcelain")
    # git fails if a pool adds or removes a worktree just as git reads that one's files.
    lines = (git(*listing, check=False) or git(*listing, check=False) or git(*listing)).split("\n")
    return [Path(line[9:]) for line in lines if line.startswith("worktree ")][1:]


def branches(repo):
    return git(repo, "for-each-ref", "--format=%(refname:short)", "refs/heads").split()


def pool_config(repo, name="app", **keys):
    keys = {"backend": "worktree", "repo": str(repo), **keys}
    return f"[pools.{name}]\n" + "".join(f"{k} = {json.dumps(v)}\n" for k, v in keys.items())
