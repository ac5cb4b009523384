"""The commands and routes for tasks, permissions, and who may use them."""

import json

import pytest

from support import repos
from support.agents import agent_pool, said
from support.daemon import LISTEN


def test_the_commands_follow_a_task_from_its_start_to_its_end(crew):
    daemon = crew()
    title = "/init $(touch pwned) '; DROP TABLE tasks; -- é"
    options = ["--kind", "bug", "--priority", "P1", "--tag", "DB", "--file", "src/*.txt", "-d", "-"]
    added = daemon.command("task", "add", title, *options, stdin=b"<<say(ask('Run it'))>>\r\n")
    name = added.out.strip()
    waited = daemon.command("task", "wait", name)
    assert waited.code == 1 and f"task answer {name} allow|always|deny" in waited.out
    assert 'Run it {"command": "make"}' in waited.out
    assert daemon.metrics()["stovetop_tasks", "coder", "blocked"] == 1
    assert f"is blocked with {name}" in daemon.command("status").out
    assert daemon.command("task", "answer", name, "allow").code == 0
    assert daemon.command("task", "wait", name).code == 0

    (task,) = json.loads(daemon.command("task", "list", "--json").out)["tasks"]
    wanted = {"id": name, "title": title, "state": "done", "kind": "bug", "priority": 1}
    assert task.items() >= (wanted | {"tags": ["db"], "files": ["src"]}).items()
    assert daemon.prompted(name)["prompt"][0]["text"].startswith(f"Task {name}: {title}\n")
    assert "agent      allow_once" in daemon.command("task", "show", name).out
    assert daemon.command("task", "list").out.splitlines()[1].split()[:2] == [name, "done"]
    assert daemon.command("task", "list", "--state", "failed").out == ""
    assert daemon.metrics()["stovetop_task_outcomes_total", "dispatched", "coder"] == 1

    held = daemon.command("task", "add", "later", "--manual", "--after", name).out.strip()
    late = daemon.command("task", "wait", name, held, "--timeout", "10ms")
    assert late.code == 1 and "manual_only" in late.out and "time ran out" in late.err
    assert daemon.command("task", "cancel", held).out.startswith(f"{held} cancelled")


def test_permissions_are_answered_by_kind_as_the_pool_says(crew, repo):
    daemon = crew("".join(agent_pool(repo, name, permissions=name) for name in ("allow", "deny")))
    script = "say(ask('a') + ' ' + ask('b', ['allow_always']))"
    assert said(daemon.done(script, pool="allow"))[-1] == "allow_once allow_always"
    assert said(daemon.done(script, pool="deny"))[-1] == "reject_once cancelled"

    name = daemon.add(script)
    first = daemon.settled(name)
    assert first["answers"] == ["allow", "always", "deny"]
    to_first = {"answer": "deny", "question": first["reason"]}
    assert daemon.do("answer", name, **to_first).json["state"] == "running"
    assert daemon.settled(name)["answers"] == ["always", "deny"]
    assert "asks another question" in daemon.do("answer", name, **to_first).message
    assert "answer always or deny" in daemon.do("answer", name, answer="allow").message
    daemon.do("answer", name, answer="always")
    assert said(daemon.settled(name)) == ["reject_once allow_always"]


REFUSED = [
    ({"title": " "}, 400, "title cannot be empty"),
    ({"title": "a\0"}, 400, "NUL"),
    ({"title": "\ud800"}, 400, "not valid Unicode"),
    ({"tittle": "a"}, 400, "did you mean 'title'"),
    ({"priority": 5}, 400, "0, the highest, to 4"),
    ({"id": "a..b"}, 400, "branch's name"),
    ({"id": "-f"}, 400, "branch's name"),
    ({"id": "taken"}, 409, "already"),
    ({"files": ["../x"]}, 400, "from the top of the repository"),
    ({"pool": "codr"}, 404, "did you mean 'coder'"),
    ({"pool": "trees"}, 404, 'tasks need backend = "agent"'),
    ({"dependencies": ["absent"]}, 400, "no task 'absent'"),
    ({"id": "a", "dependencies": ["a"]}, 400, "a cycle, a -> a"),
]


def test_a_bad_task_or_request_is_refused_with_its_cause(crew, repo):
    daemon = crew(repos.pool_config(repo, "trees", size=0), "")
    daemon.add(id="taken")
    for fields, status, says in REFUSED:
        answer = daemon.http("POST", "/api/tasks", {"title": "a", **fields})
        assert answer.status == status and says in answer.message, answer.body
    assert list(daemon.tasks()) == ["taken"]
    assert daemon.do("retry", "taken").failure == (409, "wrong_state")
    assert daemon.do("answer", "taken", answer="allow").failure == (409, "wrong_state")
    assert daemon.do("assign", "taken", pool="absent").failure == (404, "unknown_pool")
    assert daemon.http("GET", "/api/tasks/absent").failure == (404, "unknown_task")
    assert daemon.http("GET", "/api/tasks?state=dun").status == 400
    refused = daemon.command("task", "add", "a", "--pool", "absent")
    assert (refused.code, refused.out) == (2, "") and "unknown pool 'absent'" in refused.err


def test_a_token_gives_tasks_only_to_pools_that_it_names_and_sees_only_its_own(crew):
    tokens = '[tokens.any]\n[tokens.ci]\npools = ["coder"]\n'
    daemon = crew(LISTEN + tokens)
    owners, ci = daemon.add(manual=True), daemon.token("ci")
    for fields in ({}, {"pool": "coder"}):
        answer = daemon.http("POST", "/api/tasks", {"title": "a", **fields}, daemon.token("any"))
        assert answer.failure == (403, "refused")
    running, waiting = (daemon.add("wait('never')", token=ci) for _ in range(2))
    listed = daemon.http("GET", "/api/tasks", token=ci).json["tasks"]
    assert [task["id"] for task in listed] == [running, waiting]
    assert daemon.http("POST", f"/api/tasks/{owners}/assign", token=ci).status == 404
    assert (
        daemon.http("POST", "/api/tasks", {"title": "a", "dependencies": [owners]}, ci).status
        == 400
    )
    assert not daemon.events(ci, task=owners) and daemon.events(ci, task=running)

    daemon.prompted(running)
    daemon.reload(daemon.path.read_text().replace('pools = ["coder"]', ""))
    for name in (running, waiting):
        assert "access was taken away" in daemon.settled(name)["reason"]


def export(*issues):
    return "".join(json.dumps({"title": "<<pass>>", **issue}) + "\n" for issue in issues).encode()


def blocked_by(*names, kind="blocks"):
    return [{"depends_on_id": name, "type": kind} for name in names]


def test_an_import_can_be_repeated_and_follows_the_export(crew):
    daemon = crew(dispatch='[dispatch.routing]\nbug = "coder"')
    issues = [
        {"id": "bd-2", "issue_type": "bug", "dependencies": blocked_by("bd-1", "bd-0", "gone")},
        {"id": "bd-1"},
        {"id": "bd-0", "status": "closed"},
        {"id": "bd-3", "issue_type": "bug"},
    ]
    first = daemon.command("task", "import", "-", stdin=export(*issues))
    assert first.out == "3 added, 0 updated, 0 unchanged, 1 skipped\n"
    assert "bd-2 will not wait for gone" in first.err
    daemon.settled("bd-3"), daemon.reaches("bd-2", "blocked_by_dependency")
    again = daemon.command("task", "import", "-", stdin=export(*issues))
    assert again.out == "0 added, 0 updated, 3 unchanged, 1 skipped\n"

    cycle = export({"id": "bd-4"}, {"id": "bd-1", "dependencies": blocked_by("bd-2")})
    refused = daemon.command("task", "import", "-", stdin=cycle)
    assert refused.code == 2 and "form a cycle, bd-" in refused.err
    assert "Nothing was imported" in refused.err
    assert "`bd export | stovetop task import -`" in daemon.command("task", "import").err

    issues[1]["status"], issues[3]["title"] = "closed", "too late to change"
    repos.write(daemon.folder, {".beads/issues.jsonl": export(*issues).decode()})
    assert daemon.command("task", "import").out == "0 added, 2 updated, 1 unchanged, 1 skipped\n"
    assert daemon.settled("bd-2")["state"] == "done"
    assert [len(daemon.prompts(name)) for name in daemon.tasks()] == [1, 0, 1]

    reopened = daemon.command("task", "import", "-", stdin=export({"id": "bd-1"}))
    assert "1 updated" in reopened.out and daemon.reaches("bd-1", "no_pool")
    some = daemon.command("task", "cancel", "absent", "bd-2", "bd-1")
    assert some.code and "'absent'" in some.err and "bd-2 is done" in some.err
    assert daemon.task("bd-1")["state"] == "cancelled"


def test_an_imported_issue_for_a_persona_with_no_pool_waits_for_one(crew):
    daemon = crew()
    issues = export({"id": "bd-1"}, {"id": "bd-2", "metadata": {"persona": "pm"}})
    done = daemon.command("task", "import", "-", stdin=issues)
    assert done.code == 0 and "bd-2 waits, since no pool of agents is named 'pm'" in done.err
    assert daemon.settled("bd-1")["state"] == "done" and daemon.reaches("bd-2", "no_pool")
    daemon.do("assign", "bd-2", pool="coder")
    assert daemon.settled("bd-2")["state"] == "done"


def test_tasks_need_no_pool_of_agents_to_be_kept(start_daemon):
    daemon = start_daemon("[pools.default]\nsize = 0")
    name = daemon.command("task", "add", "for later").out.strip()
    daemon.stop()
    down = daemon.command("task", "list")
    assert down.code == 1 and "stovetop up" in down.err
    assert name in daemon.start().command("task", "list").out


@pytest.mark.parametrize(("program", "status"), [("sh", "ok"), ("absent", "failed")])
def test_doctor_looks_for_the_agent_without_running_it(crew, program, status):
    daemon = crew(command=[program, "-c", "touch ran"], size=0)
    daemon.path.write_text(daemon.path.read_text().replace("size", 'env.PATH = "/a:$PATH"\nsize'))
    checks = json.loads(daemon.command("doctor", "--json").out)["checks"]
    assert [check["status"] for check in checks if check["name"] == "agent"] == [status]
    assert not (daemon.folder / "ran").exists()
