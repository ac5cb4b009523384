import contextlib
import os
from pathlib import Path

import pytest

from stovetop import Pool, Worktree
from support import repos
from support.daemon import Daemon

FILES = {"a.txt": "a\n", "src/b.txt": "b\n", "deps.lock": "1\n", ".gitignore": "deps/\n.env\n"}


@pytest.fixture(autouse=True)
def state(has_git, tmp_path, monkeypatch):
    monkeypatch.setenv("STOVETOP_STATE_DIR", str(tmp_path / "state"))
    return tmp_path / "state"


@pytest.fixture
def ref_format(request, tmp_path, monkeypatch):
    """With the parameter "reftable", the test and its pools use a current git and that format."""
    if getattr(request, "param", None) == "reftable":
        (programs := tmp_path / "current-git").mkdir()
        (programs / "git").symlink_to(request.getfixturevalue("current_git"))
        monkeypatch.setenv("PATH", f"{programs}:{os.environ['PATH']}")
        monkeypatch.setenv("GIT_DEFAULT_REF_FORMAT", "reftable")


@pytest.fixture
def no_reflogs(tmp_path, monkeypatch):
    settings = Path(os.environ["GIT_CONFIG_GLOBAL"]).read_text()
    (own := tmp_path / "gitconfig").write_text(f"{settings}[core]\nlogAllRefUpdates = false\n")
    monkeypatch.setenv("GIT_CONFIG_GLOBAL", str(own))


@pytest.fixture
def repo(ref_format, tmp_path):
    return repos.repository(tmp_path / "repo", FILES)


@pytest.fixture
def pool_of(repo):
    """Makes a full pool from the keys of a template and of a pool, which lasts as the test does."""

    def make(**keys):
        own = {key: keys.pop(key) for key in Worktree.__struct_fields__ if key in keys}
        pool = stack.enter_context(Pool(Worktree(**{"repo": repo, **own}), **{"size": 0, **keys}))
        pool.wait_ready()
        return pool

    with contextlib.ExitStack() as stack:
        yield make


@pytest.fixture
def setups(tmp_path):
    """A `setup` that installs from the lock file, and that can tell how often it has run."""

    class Setups(str):
        def runs(self, path=None):
            lines = log.read_text().splitlines() if log.exists() else []
            return len([line for line in lines if path in (None, line)])

    log = tmp_path / "setups"
    return Setups(f"mkdir -p deps; cp deps.lock deps/installed; pwd >> {log}")


@pytest.fixture
def project(repo, tmp_path):
    """Makes a configuration with one pool, `app`. Its daemon is not started."""
    with contextlib.ExitStack() as stack:
        yield lambda more="", **keys: stack.enter_context(
            Daemon(tmp_path, repos.pool_config(repo, **{"size": 1, **keys}) + more)
        )
