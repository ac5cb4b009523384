"""The end of a task, and work that must not be lost."""

import shutil
import signal
from pathlib import Path

import pytest

from support import repos
from support.agents import said
from support.daemon import until
from support.machine import watching


def hook(folder, name, script):
    (path := folder / "hooks" / name).write_text(f"#!/bin/sh\n{script}\n")
    path.chmod(0o755)
    return path


def test_leftovers_are_committed_and_pushed_before_the_task_is_done(crew, repo, remote):
    repos.write(repo, {".env": "SECRET=1\n"})
    daemon = crew(push="origin", copy=[".env"], setup="touch made-by-setup")
    task = daemon.done(
        "sh('echo 1 > own; git add own; git commit -qm mine; git rm -q a.txt; rm src/b.txt;'"
        "'echo 2 > \"*\"; echo 3 > ./-rf; mkdir deps; touch deps/ignored')"
    )
    assert repos.git(remote, "log", "--format=%s", task["branch"]).split("\n") == [
        f"chore({task['id']}): auto-commit before task-done",
        "mine",
        "a change",
    ]
    files = repos.git(remote, "ls-tree", "--name-only", "-r", task["branch"]).split()
    assert files == ["*", "-rf", ".gitignore", "deps.lock", "own"]
    assert task["reason"] == f"its work is on {task['branch']}"
    idle = daemon.done()
    assert repos.head(repo, idle["branch"]) == repos.head(repo) and "no commits" in idle["reason"]


def test_work_on_a_branch_of_the_agents_own_reaches_the_tasks(crew, repo):
    task = crew().done("sh('git switch -qc mine; touch x; git add x; git commit -qm x; touch y')")
    assert repos.git(repo, "diff", "--name-only", "main", task["branch"]).split() == ["x", "y"]
    assert repos.head(repo, "mine") == repos.head(repo, f"{task['branch']}^")


def test_it_commits_for_a_user_whom_git_does_not_know(crew, repo, monkeypatch):
    monkeypatch.setenv("GIT_CONFIG_GLOBAL", "/dev/null")
    task = crew().done("sh('touch x')")
    assert repos.git(repo, "log", "-1", "--format=%an", task["branch"]) == "stovetop"


def test_a_failed_push_blocks_the_task_and_its_member_until_it_is_retried(crew, remote):
    refusal = hook(remote, "pre-receive", "echo closed for the night; exit 1")
    daemon = crew(push="origin")
    task = daemon.run("sh('touch x')")
    assert (task["state"], task["outcome"]) == ("blocked", "push_failed")
    assert "closed for the night" in task["reason"]
    assert [(m["state"], m["task"]) for m in daemon.members()] == [("blocked", task["id"])]
    after = daemon.add()
    daemon.reaches(after, "no_capacity")
    assert "retry or cancel" in daemon.do("answer", task["id"], answer="allow").message

    for _ in range(10):  # Each comes as soon as it can, while the last is still being stored.
        assert daemon.do("retry", task["id"]).status == 200
        waited = daemon.http("GET", f"/api/tasks/{task['id']}/wait?timeout=60")
        assert waited.json["outcome"] == "push_failed"
    refusal.unlink()
    daemon.do("retry", task["id"])
    assert daemon.settled(task["id"])["state"] == "done"
    assert repos.git(remote, "ls-tree", "--name-only", task["branch"], "x") == "x"
    assert len(daemon.prompts(task["id"])) == 1
    assert daemon.settled(after)["member"] == task["member"]


LOCK = "$(git rev-parse --git-dir)/index.lock"
DIRT = {
    "a repository": ("git init -q inner; git -C inner commit -qm x --allow-empty", "on no remote"),
    "a merge": ("git rev-parse HEAD > $(git rev-parse --git-dir)/MERGE_HEAD", "a merge in"),
    "a secret": ("echo MORE=2 >> .env", "1 untracked file (.env); what `copy` brought is never"),
    "a hook": ("touch refused", "the hook says no"),
    "a detour": ("git commit -qm x --allow-empty; git checkout -q HEAD^; touch x", "lacks commits"),
}


def test_a_tree_that_stays_dirty_blocks_its_task_and_is_held_if_that_is_cancelled(crew, repo):
    repos.write(repo, {".env": "SECRET=1\n"})
    hook(repo / ".git", "pre-commit", "test ! -e refused || { echo the hook says no; exit 1; }")
    daemon = crew(copy=[".env"])
    for count, (command, says) in enumerate(DIRT.values(), 1):
        task = daemon.run(f"sh({command!r})")
        assert (task["state"], task["outcome"]) == ("blocked", "dirty_worktree"), command
        assert says in task["reason"]
        assert "is held" in daemon.do("cancel", task["id"]).json["reason"]
        assert len(daemon.held()) == count and Path(task["path"]).is_dir()
        assert "Release that first" in daemon.do("retry", task["id"]).message
    assert not repos.git(repo, "log", "--all", "--", ".env")


def test_once_a_person_has_cleaned_the_tree_a_retry_finishes_the_task(crew, repo):
    daemon = crew()
    task = daemon.run(f"sh('touch x {LOCK}')")
    assert "task cancel" in daemon.command("release", task["path"]).err
    next(repo.glob(".git/worktrees/*/index.lock")).unlink()
    assert daemon.command("task", "retry", task["id"]).code == 0
    assert said(daemon.settled(task["id"]), "git")[0].startswith("committed what was left")


def test_a_retry_has_the_pools_new_timeout(crew, repo):
    slow = hook(repo / ".git", "pre-commit", "sleep 1000")
    daemon = crew(timeout="1ms")
    task = daemon.run("sh('touch x')")
    assert "timeout of 1 ms" in task["reason"] and daemon.task(task["id"])["state"] == "blocked"
    slow.unlink()
    daemon.reload(daemon.path.read_text().replace("1ms", "1m"))
    daemon.do("retry", task["id"])
    assert daemon.settled(task["id"])["state"] == "done"


def test_a_task_whose_worktree_goes_before_its_work_is_committed_is_not_done(crew, repo):
    hook(repo / ".git", "pre-commit", "exit 1")
    daemon = crew(size=2)
    forced, deleted = daemon.run("sh('touch x')"), daemon.run("sh('touch x')")
    shutil.rmtree(deleted["path"])
    daemon.do("retry", deleted["id"])
    assert f"{deleted['path']} was deleted" in daemon.reaches(deleted["id"], "failed")["reason"]
    daemon.stop(signal.SIGKILL)
    until(daemon.start().held)
    saved = daemon.command("release", "--force", forced["path"]).out.strip()
    daemon.do("retry", forced["id"])
    assert f"saved to {saved}" in daemon.reaches(forced["id"], "failed")["reason"]


def test_the_lock_of_a_git_that_died_with_its_agent_costs_no_work_and_no_later_task(crew, repo):
    daemon = crew()
    task = daemon.run(f"sh('touch x {LOCK}'); os._exit(1)")
    assert repos.git(repo, "diff", "--name-only", "main", task["branch"]) == "x"
    daemon.done(f"sh('touch {LOCK}')")
    daemon.done("sh('touch y')")
    assert not daemon.held()


def test_what_only_a_tasks_own_commits_ignore_does_not_cost_its_member(crew, repo):
    daemon = crew()
    script = "mkdir deps src/out; touch deps/kept src/out/left; echo out > src/.gitignore"
    first = daemon.done(f"sh({script!r})")
    second = daemon.done("sh('test -e deps/kept && test ! -e src/out/left')")
    assert second["member"] == first["member"] and not daemon.held()


@pytest.mark.parametrize("when", ["dispatch", "recycle", "reaping", "watch"])
def test_a_member_whose_tree_went_dirty_while_idle_is_ended_and_held(crew, repo, when):
    daemon = crew(recycle_after=int(when == "recycle"))
    first = daemon.done()
    daemon.wait_for(hot=1)
    edited = Path(daemon.members()[0]["path"], "new.txt" if when == "watch" else "src/b.txt")
    with watching([daemon.prompted(first["id"])["pid"]]) as running:
        edited.write_text("by hand\n")
        if when == "reaping":
            daemon.reload(daemon.path.read_text().replace("size", 'idle_timeout = "1ms"\nsize'))
        elif when != "watch":
            second = daemon.done()
            assert second["member"] != first["member"]
            assert repos.head(repo, second["branch"]) == repos.head(repo)
        assert edited.name in until(daemon.held)[0]["reason"] and not running()
    assert edited.read_text() == "by hand\n"


def test_a_member_outlasts_the_deletion_of_its_last_tasks_branch(crew, repo):
    daemon = crew()
    first = daemon.done("sh('git checkout -q --detach; touch x; git add x; git commit -qm x')")
    daemon.wait_for(hot=1)
    repos.git(repo, "branch", "-D", first["branch"])
    assert daemon.done()["member"] == first["member"] and not daemon.held()


def test_a_branch_that_is_in_use_fails_the_task_and_not_the_member(crew, repo):
    repos.git(repo, "switch", "-qc", "stovetop/mine")
    daemon = crew()
    task = daemon.run(id="mine")
    assert task["state"] == "failed" and f"is checked out at {repo}" in task["reason"]
    daemon.done()
    assert len(daemon.requests("initialize")) == 1
