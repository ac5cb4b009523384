"""The commands, which do the same with a daemon and without."""

import json
import shlex
import shutil
import signal
import subprocess
from pathlib import Path

import pytest

from support.daemon import COMMAND, until
from support.repos import branches, commit, git, head, pool_config, repository, worktrees, write


@pytest.fixture(params=["daemon", "cold"])
def app(request, project, setups):
    made = project(setup=setups)
    return made.start() if request.param == "daemon" else made


def claim(app, *words):
    done = app.command("claim", "app", *words)
    assert (done.code, done.err) == (0, "") and done.out.count("\n") == 1
    return Path(done.out.strip())


def test_claim_prints_the_path_and_release_keeps_the_branch(repo, app):
    path = claim(app, "--branch", "fix-login")
    assert git(path, "branch", "--show-current") == "fix-login" and head(path) == head(repo)
    assert (path / "deps/installed").exists()
    tip = commit(path)
    for _ in range(2):
        assert vars(app.command("release", path)) == {"code": 0, "out": "", "err": ""}
    assert head(repo, "fix-login") == tip and path not in worktrees(repo)

    lease = json.loads(app.command("claim", "-b", "new", "--start", tip, "--json").out)
    assert (lease["branch"], lease["expiry"], head(lease["path"])) == ("new", None, tip)
    assert [app.command("release", lease["id"]).code for _ in range(2)] == [0, 0]
    assert not Path(lease["path"]).exists() and app.command("release", "mistyped").code == 1


def test_work_is_held_listed_and_dropped_only_by_force(repo, app):
    write(path := claim(app, "-b", "fix"), {"notes\x1b[2J": "mine"})
    refused = app.command("release", path)
    assert refused.code == 1 and refused.err.count("\n") == 1
    for text in (refused.err, app.command("status").out):
        assert str(path) in text and "held" in text and "notes" in text and "\x1b" not in text
    (listed,) = json.loads(app.command("status", "--json").out)["worktrees"]
    assert (listed["state"], listed["branch"], listed["pool"]) == ("held", "fix", "app")
    forced = app.command("release", "--force", listed["lease"])
    assert forced.code == 0 and git(repo, "show", f"{forced.out.strip()}:notes\x1b[2J") == "mine"
    assert not path.exists() and "notes" not in app.command("status").out


def test_bad_input_gets_one_line_and_leaves_nothing(repo, app, tmp_path):
    for words in (
        ("claim", "-b", "a b"),
        ("claim", "-b", "main"),
        ("claim", "-b", "new", "--expiry", "0"),
        ("release", repo),
        ("release", tmp_path / "absent"),
    ):
        done = app.command(*words)
        assert (done.code, done.out, done.err.count("\n")) == (2, "", 1), done.err
    assert branches(repo) == ["main"] and len(worktrees(repo)) <= bool(app.process)


def test_the_hooks_claim_and_release(repo, app, tmp_path):
    def hook(*words, **event):
        return app.command("hook", *words, stdin=json.dumps(event).encode())

    created = hook("worktree-create", "app", name="bold-oak-a3f2", cwd=str(repo), session_id="s")
    path = Path(created.out.splitlines()[-1])
    assert git(path, "branch", "--show-current") == "bold-oak-a3f2" and path == path.resolve()
    assert hook("worktree-create", "app", name="bold-oak-a3f2", cwd=str(repo)).out == created.out
    write(path, {"work": ""})
    assert hook("worktree-remove", worktree_path=str(path)).code == 1
    write(path, {"work": None})
    for bad in (path / "src", repo, "", 1):
        assert hook("worktree-remove", worktree_path=str(bad) if bad != 1 else 1).code == 2
    assert hook("worktree-create", name="a b").code == 2
    assert app.command("hook", "worktree-create", stdin=b"[1").code == 2
    assert hook("worktree-remove", worktree_path=str(path)).code == 0 and not path.exists()


def test_run_and_batch_use_worktrees_only_when_told_to(app):
    job = b'{"command": "cat a.txt"}'
    for refused in (app.command("run", "--", "true"), app.command("batch", "-", stdin=job)):
        assert refused.code and "not sandboxed" in refused.err
    assert app.command("run", "-p", "app", "--", "cat", "deps/installed").out == "1\n"
    assert json.loads(app.command("batch", "-p", "app", "-", stdin=job).out)["stdout"] == "a\n"


def test_run_says_when_its_worktree_is_held(app):
    done = app.command("run", "-p", "app", "--", "touch", "left")
    assert done.code == 0 and "is held: 1 untracked file (left)" in done.err


def test_two_projects_that_share_a_state_folder_never_share_a_worktree(repo, app, tmp_path):
    other = repository(tmp_path / "other", {"stovetop.toml": pool_config(".")})
    asked = ("-b", "same", "--idempotency-key", "same")
    ours, theirs = claim(app, *asked), claim(app, *asked, "--config", other / "stovetop.toml")
    assert ours in worktrees(repo) and worktrees(other) == [theirs]
    assert app.command("release", theirs).code == 0 and worktrees(other) == []


@pytest.mark.parametrize("key", [(), ("--idempotency-key", "k")])
def test_a_worktree_that_vanished_keeps_neither_its_branch_nor_its_key(app, key):
    shutil.rmtree(claim(app, "-b", "b", *key))
    assert claim(app, "-b", "b", *key).exists()


def test_only_starting_the_pool_runs_its_setup(project, setups):
    cold = project(setup=setups)
    assert "follows refs/heads/main" in cold.command("doctor").out
    for words in (("status",), ("down",), ("release", "x"), ("run", "-c", "1"), ("init",)):
        cold.command(*words)
    assert setups.runs() == 0
    claim(cold)
    assert setups.runs() == 1


def test_inside_a_worktree_commands_use_the_configuration_that_it_came_from(repo, tmp_path):
    def stovetop(folder, *words):
        command = ["env", "-u", "STOVETOP_STATE_DIR", f"XDG_STATE_HOME={tmp_path}", *COMMAND]
        done = subprocess.run([*command, *words], cwd=folder, capture_output=True, text=True)
        return done.stdout.strip()

    commit(repo, {"stovetop.toml": pool_config(".")})
    first = Path(stovetop(repo, "claim"))
    second = Path(stovetop(first / "src", "claim"))
    assert second.parent == first.parent and str(second) in stovetop(repo, "status")
    script = f"{shlex.join(COMMAND)} release . && {shlex.join(COMMAND)} status"
    after = subprocess.run(script, shell=True, cwd=first / "src", capture_output=True, text=True)
    assert "the current folder has been removed" in after.stderr
    assert worktrees(repo) == [second]


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_a_cold_claim_that_is_interrupted_leaves_nothing(repo, project, tmp_path, number):
    cold = project(setup=f"touch half; mkdir {tmp_path}/begun && sleep 1000; true")
    with subprocess.Popen([*COMMAND, "claim", "-b", "b"], cwd=tmp_path, env=cold.env) as command:
        until((tmp_path / "begun").exists)
        command.send_signal(number)
    left = [claim(cold)] if number == signal.SIGKILL else []
    assert (worktrees(repo), branches(repo)) == (left, ["main"])


@pytest.mark.slow
def test_release_names_a_server_that_loses_its_folder_but_not_its_own_shell(app):
    lease = json.loads(app.command("claim", "--json").out)
    script = shlex.join([*COMMAND, "release", lease["id"]])
    with subprocess.Popen(["cat", "-", f"{lease['path']}/a.txt"], stdin=subprocess.PIPE) as server:
        shell = ["sh", "-c", f"{script}; exit $?"]
        done = subprocess.run(shell, cwd=lease["path"], env=app.env, capture_output=True, text=True)
    assert done.returncode == 0 and f"from under process {server.pid} (cat - " in done.stderr
