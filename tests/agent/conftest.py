import contextlib

import pytest

from support import repos
from support.agents import Crew, agent_pool

FILES = {"a.txt": "a\n", "src/b.txt": "b\n", "deps.lock": "1\n", ".gitignore": "deps/\n"}


@pytest.fixture(autouse=True)
def state(has_git, tmp_path, monkeypatch):
    monkeypatch.setenv("STOVETOP_STATE_DIR", str(tmp_path / "state"))
    monkeypatch.setenv("AGENT_LOG", str(tmp_path / "agents.jsonl"))
    return tmp_path / "state"


@pytest.fixture
def repo(tmp_path):
    return repos.repository(tmp_path / "repo", FILES)


@pytest.fixture
def remote(repo, tmp_path):
    repos.git(tmp_path, "init", "--quiet", "--bare", "remote.git")
    repos.git(repo, "remote", "add", "origin", "../remote.git")
    return tmp_path / "remote.git"


@pytest.fixture
def crew(repo, tmp_path):
    """Starts a daemon with a pool, `coder`, to which every task goes unless `dispatch` says."""

    def start(more="", dispatch='default_pool = "coder"', **keys):
        config = f"{agent_pool(repo, **{'size': 1, **keys})}{more}\n[dispatch]\n{dispatch}\n"
        return stack.enter_context(Crew(tmp_path, config)).start()

    with contextlib.ExitStack() as stack:
        yield start
