"""Agents that misbehave, and daemons that die."""

import contextlib
import os
import signal
import sqlite3
from pathlib import Path

import pytest

from support import repos
from support.agents import SCRIPTED, agent_pool, said
from support.daemon import until
from support.machine import descendants, watching

FAULTS = {
    "print('out of cheese', file=sys.stderr); os._exit(3)": "exited with code 3",
    "subprocess.Popen(['sleep', '1000']); os._exit(0)": "exited with code 0",
    "os.kill(os.getpid(), 9)": "was killed by SIGKILL",
    "os.close(1); hang()": "closed its output",
    "raw('Segmentation fault \\x1b[2J'); hang()": "no message of the protocol: 'Segmentation",
    "raw('[1, 2]'); hang()": "no message of the protocol",
    "raw('[' * 100_000); hang()": "no message of the protocol",
    "send(id=99, result={}); hang()": "no message of the protocol",
    "send(id=request, error='no'); hang()": "no message of the protocol",
    "while True: os.write(1, bytes(1 << 20))": "a line of more than 64 MiB",
    "stop = 'bored'": "the protocol does not allow (stopReason",
    "stop = 'max_tokens'": "it ran out of tokens",
    "raise Exception('the model is down')": "answered with an error: the model is down",
}


def test_an_agent_that_misbehaves_fails_only_its_own_task_and_its_work_is_kept(crew, repo):
    daemon = crew(size=2)
    bystander = daemon.add("wait('gate')")
    daemon.prompted(bystander)
    for number, (script, cause) in enumerate(FAULTS.items()):
        task = daemon.run(f"sh('echo {number} > work.txt')\n{script}")
        assert task["state"] == "failed" and cause in task["reason"], task["reason"]
        assert repos.git(repo, "show", f"{task['branch']}:work.txt") == str(number)
        assert not os.path.exists(f"/proc/{daemon.prompted(task['id'])['pid']}")
        assert number or "out of cheese" in task["reason"]
    daemon.open("gate")
    assert daemon.settled(bystander)["state"] == "done" == daemon.done()["state"]
    assert "\x1b" not in daemon.log.read_text() and not daemon.held()


def test_silence_is_a_stall_but_neither_progress_nor_a_question_is(crew, repo):
    daemon = crew(stall_timeout="1s", size=3, min_size=3)
    daemon.wait_for(hot=3)
    asking = daemon.add("ask('May I?')")
    daemon.reaches(asking, "needs_permission")
    talking = daemon.add("while not cancelled.wait(0.02): say('.')")
    daemon.prompted(talking)
    task = daemon.run("sh('touch work'); hang()")
    assert "stalled: it sent nothing for 1 s, its stall_timeout" in task["reason"]
    assert repos.git(repo, "log", "-1", "--format=%s", task["branch"]).endswith("unfinished work")
    assert [daemon.task(name)["state"] for name in (asking, talking)] == ["blocked", "running"]


def test_what_the_protocol_allows_or_can_do_without_does_no_harm(crew):
    daemon = crew(command=[*SCRIPTED, "raw('Loaded cached credentials.')"], max_output="1KiB")
    task = daemon.done(
        "raw(''); update('of_a_later_version'); update('agent_message_chunk', content=7)\n"
        "send(method='_private/news'); send(id='r', method='fs/read_text_file', params={})\n"
        "assert 'error' in answers.get(); pressure(0); update('usage_update', used=1, size=0)\n"
        "update('tool_call', toolCallId='c', title='Read', status='pending')\n"
        "update('tool_call_update', toolCallId='c', status='completed')\n"
        "say('\\x1b[2J\\ud800'); [say('x' * 100) for _ in range(1000)]"
    )
    assert said(task, "tool") == ["started: Read", "completed: Read"]
    assert 900 < len(said(task)[0]) < 1100 and "max_output" in said(task, "note")[0]
    assert "\x1b" not in daemon.command("task", "show", task["id"]).out


def test_an_agent_that_cannot_start_fails_the_task_that_it_was_for(crew, repo):
    needs_login = "serve = lambda m: send(id=m['id'], error={'code': -32000, 'message': 'Log in'})"
    later = "serve = lambda m: send(id=m['id'], result={'protocolVersion': 2})"
    commands = {
        "absent: command not found": ["absent"],
        "having printed 'Usage: x'": "echo Usage: x",
        "no message of the protocol: 'y'": ["yes"],
        "needs a login": [*SCRIPTED, needs_login],
        "speaks version 2": [*SCRIPTED, later],
        "sent nothing for 300 ms": "sleep 1000",
    }
    pools = (
        agent_pool(repo, f"p{n}", command=each, stall_timeout="300ms" if n == 5 else "1m")
        for n, each in enumerate(commands.values())
    )
    daemon = crew("".join(pools), command=["false"], min_size=1)
    for number, cause in enumerate(commands):
        task = daemon.run(pool=f"p{number}")
        assert task["state"] == "failed" and cause in task["reason"], task["reason"]
    assert "exited with code 1" in daemon.run()["reason"]
    assert "builds are failing" in daemon.pool("coder")["why_short"]


def test_an_agent_that_dies_while_idle_costs_no_task(crew):
    daemon = crew()
    first = daemon.done()
    os.kill(daemon.prompted(first["id"])["pid"], signal.SIGKILL)
    until(lambda: not any(member["tasks"] for member in daemon.members()))
    daemon.done()


@pytest.mark.parametrize("script", ["wait('never')", "hang()", "ask('May I?')"])
def test_a_cancelled_task_keeps_its_work_and_a_retry_goes_on_from_there(crew, repo, script):
    daemon = crew()
    name = daemon.add(f"if not os.path.exists('work'): sh('touch work'); say('begun'); {script}")
    until(lambda: said(daemon.task(name)))
    with watching([daemon.prompted(name)["pid"]]) as running:
        assert daemon.do("cancel", name).json["state"] == "cancelled" and not running()
    assert daemon.requests("session/cancel") and daemon.do("cancel", name).status == 200
    daemon.do("retry", name)
    task = daemon.settled(name)
    assert (task["state"], task["attempts"]) == ("done", 2)
    assert repos.git(repo, "diff", "--name-only", "main", task["branch"]) == "work"


def test_a_task_can_be_cancelled_while_its_member_starts(crew):
    daemon = crew(command=[*SCRIPTED, "wait('gate')"])
    name = daemon.add()
    daemon.wait_for(building=1)
    assert daemon.do("cancel", name).json["state"] == "cancelled"
    daemon.open("gate")
    daemon.done()
    assert not daemon.prompts(name) and len(daemon.requests("initialize")) == 1


def test_lease_timeout_bounds_a_task_and_its_worktree_is_held(crew):
    daemon = crew(lease_timeout="1s")
    task = daemon.run("sh('touch work'); hang()")
    assert task["state"] == "failed" and "lease_timeout" in task["reason"]
    assert Path(daemon.held()[0]["path"], "work").exists()


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM], ids=["kill", "term"])
def test_when_the_daemon_ends_no_task_is_lost_or_run_twice_and_no_agent_is_left(
    crew, repo, remote, number
):
    (stall := remote / "hooks/pre-receive").write_text(
        "#!/bin/sh\ncase $(cat) in *refused) exit 1;; *pushing) cd ..; touch pushing\n"
        "  while test ! -e gate; do sleep 0.01; done; exit $(cat gate);; esac\n"
    )
    stall.chmod(0o755)
    slow = agent_pool(repo, "slow", command=[*SCRIPTED, "wait('gate')"])
    daemon = crew(slow + '[server]\ndrain_timeout = "0s"', size=5, push="origin")
    done = daemon.done()["id"]
    daemon.add("sh('touch work; setsid sleep 1000 &'); say('begun'); hang()", id="working")
    daemon.add("ask('May I?')", id="asking")
    daemon.add("sh('touch work')", id="pushing")
    daemon.add("sh('touch work')", id="refused")
    daemon.add(id="starting", pool="slow")
    daemon.add(id="waiting", dependencies=["starting"])
    daemon.reaches("asking", "needs_permission"), daemon.reaches("refused", "push_failed")
    until(lambda: said(daemon.task("working")) and (daemon.folder / "pushing").exists())
    daemon.wait_for("slow", building=1)
    until(lambda: len(agents := _agents(daemon)) == 6 and agents)
    with watching(_agents(daemon)) as running:
        daemon.stop(number)
        assert not running(10)
    (daemon.folder / "gate.new").write_text("0")
    (daemon.folder / "gate.new").rename(daemon.folder / "gate")
    if number == signal.SIGKILL:  # Git goes on by itself.
        until(lambda: "stovetop/pushing" in repos.branches(remote))

    daemon.start()
    states = {name: daemon.settled(name)["state"] for name in daemon.tasks() if name != "asking"}
    until(lambda: daemon.task("asking")["state"] == "failed")
    assert states == {
        **dict.fromkeys([done, "pushing", "starting", "waiting"], "done"),
        "working": "failed",
        "refused": "blocked",
    }
    assert "the daemon" in daemon.task("working")["reason"]
    assert repos.git(repo, "diff", "--name-only", "main", "stovetop/working") == "work"
    stall.unlink()
    daemon.do("retry", "refused")
    assert daemon.settled("refused")["state"] == "done"
    assert {"stovetop/pushing", "stovetop/refused"} <= set(repos.branches(remote))
    assert [len(daemon.prompts(name)) for name in daemon.tasks()] == [1] * 7 and not daemon.held()


def _agents(daemon):
    """With what they have started."""
    found = []
    for pid in descendants(daemon.process.pid):
        with contextlib.suppress(OSError):
            words = Path(f"/proc/{pid}/cmdline").read_text().split("\0")
            found += [pid] * (SCRIPTED[-1] in words or words[:2] == ["sleep", "1000"])
    return found


def test_a_dirty_task_stays_blocked_over_a_restart_and_can_still_be_finished(crew, repo):
    daemon = crew()
    task = daemon.run("sh('touch x $(git rev-parse --git-dir)/index.lock')")
    daemon.stop(signal.SIGKILL)
    until(daemon.start().held)
    assert daemon.task(task["id"])["outcome"] == "dirty_worktree"
    next(repo.glob(".git/worktrees/*/index.lock")).unlink()
    daemon.do("retry", task["id"])
    assert daemon.settled(task["id"])["state"] == "done" and not daemon.held()
    assert repos.git(repo, "diff", "--name-only", "main", task["branch"]) == "x"


def test_a_daemon_that_is_told_to_stop_lets_a_task_end(crew):
    daemon = crew()
    name = daemon.add("wait('gate')")
    daemon.prompted(name)
    daemon.process.terminate()
    until(lambda: daemon.overview()["draining"])
    daemon.open("gate")
    assert daemon.process.wait() == 0 and daemon.start().task(name)["state"] == "done"


def test_no_agent_is_prompted_while_the_start_of_its_task_cannot_be_stored(crew):
    daemon = crew()
    name = daemon.add(manual=True)
    with contextlib.closing(sqlite3.connect(daemon.state / "tasks.db")) as database:
        refuse = (
            "BEFORE INSERT ON tasks WHEN instr(NEW.task, {}) BEGIN SELECT RAISE(FAIL, 'no'); END"
        )
        database.executescript(f"""CREATE TRIGGER a {refuse.format("'is_finishing'")};""")
        database.executescript(f"""CREATE TRIGGER b {refuse.format("'unstorable'")};""")
        assert daemon.http("POST", "/api/tasks", {"title": "unstorable"}).status == 503
        daemon.do("assign", name)
        until(lambda: daemon.events(task=name, outcome="requeued"))
        assert not daemon.prompts(name) and list(daemon.tasks()) == [name]
        database.executescript("DROP TRIGGER a")
    assert daemon.settled(name)["attempts"] == 1 == len(daemon.prompts(name))
