"""End to end, with a real coding agent."""

import signal

import pytest

from support import opencode, repos
from support.agents import said
from support.machine import descendants, lacking, watching


@pytest.fixture
def command(tmp_path, sandboxes):
    if not opencode.program():
        lacking("needs OpenCode: make .venv/opencode/.ready")
    with opencode.running(tmp_path) as command:
        yield command


def test_opencode_takes_tasks_keeps_its_context_and_is_recycled(command, crew, repo, remote):
    daemon = crew(command=command, push="origin")

    def run(description, answer=None):
        name = daemon.add(description=description)
        if answer:
            assert description[2:] in daemon.settled(name)["reason"]
            daemon.do("answer", name, answer=answer)
        task = daemon.settled(name)
        assert task["state"] == "done", task["reason"]
        return task, repos.git(remote, "diff", "--name-only", repos.head(repo), task["branch"])

    first, changed = run("$ echo hello > new.txt", "allow")
    assert changed == "new.txt" and said(first, "tool")[-1].startswith("completed: ")
    assert run("$ touch refused.txt", "deny")[1] == ""
    third, _ = run("Now fill the context.")
    assert said(third) == ["I have seen 3 prompts."]
    assert daemon.members()[0]["pressure"] == pytest.approx(0.9, abs=0.01)
    fourth, _ = run("And again.")
    assert said(fourth) == ["I have seen 1 prompts."] and fourth["member"] == first["member"]
    assert "pressure" in fourth["scores"][0]["recycle"]

    name = daemon.add(description="$ sleep 1000")
    assert daemon.settled(name)["state"] == "blocked"
    daemon.wait_for(leased=1)
    with watching(descendants(daemon.process.pid)) as running:
        daemon.stop(signal.SIGKILL)
        assert not running(10)
