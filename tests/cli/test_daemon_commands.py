import json
import pty
import re
import signal
import subprocess

import pytest

from support.daemon import COMMAND, LISTEN, Daemon, until

CONFIG = '[pools.a]\nroles = ["qa"]\nmax_output = 100\n[pools.b]\nsize = 0\npreload = ["absent"]'


@pytest.fixture(scope="module")
def daemon(sandboxes, tmp_path_factory):
    with Daemon(tmp_path_factory.mktemp("commands"), CONFIG) as daemon:
        yield daemon.start()


def test_claim_exec_release(daemon):
    lease = daemon.command("claim", "qa", "-e", "A=1=2", "-e", "B", B="mine").out.strip()
    ran = daemon.command(
        "exec", lease, "--", "sh", "-c", "cat; echo $A $B >&2; exit 3", stdin=b"\xff"
    )
    assert (ran.code, ran.out, ran.err) == (3, "\udcff", "1=2 mine\n")
    daemon.command("exec", lease, "-c", "x = 42")
    assert json.loads(daemon.command("exec", lease, "--json", "-c", "x").out)["value"] == "42"
    assert daemon.command("exec", "--timeout", "10ms", lease, "tail", "-f", "/dev/null").code == 124
    assert [daemon.command("release", name).code for name in (lease, lease, "?")] == [0, 0, 1]
    ended = daemon.command("exec", lease, "--", "true")
    assert ended.code == 125 and "it was released" in ended.err


@pytest.mark.parametrize(
    ("args", "code", "says"),
    [
        (["claim"], 2, "choose a pool: a, b"),
        (["run", "-c", "1"], 125, "choose a pool with -p: a, b"),
        (["claim", "q"], 2, "did you mean 'qa'"),
        (["claim", "a", "--needs", "gpu"], 1, "needs 'gpu'"),
        (["claim", "a", "-e", "UNSET"], 2, "not set here"),
        (["claim", "b"], 1, "No module named 'absent'"),
        (["exec", "--", "ls"], 125, "name the lease"),
        (["release", ""], 2, "did its claim fail?"),
        (["exec", "lease"], 125, "say what to run"),
    ],
)
def test_a_failure_has_its_exit_code(daemon, args, code, says):
    done = daemon.command(*args)
    assert (done.code, done.out) == (code, "") and says in done.err


@pytest.mark.parametrize(
    "args",
    [
        ["run", "-p", "qa", "--", "sh", "-c", "cat; echo $STOVETOP_ROLE $0 >&2; exit 5", "\udcff"],
        ["run", "-p", "a", "-c", "import os, sys; print(sys.argv, input()); os.abort()", "x"],
        ["run", "-p", "a", "--json", "-c", "print('é' * 100); 1 / 0"],
        ["run", "-p", "a", "--timeout", "50ms", "--", "tail", "-f", "/dev/null"],
        ["run", "-p", "a", "script.py", "-c"],
        ["run", "-p", "b", "-c", "1"],
        ["batch", "-p", "a", "jobs.jsonl"],
        ["batch", "-p", "b", "one.jsonl"],
    ],
    ids=" ".join,
)
def test_the_results_are_the_same_with_and_without_the_daemon(daemon, tmp_path, args):
    (daemon.folder / "script.py").write_text("import sys; print(sys.argv, open(__file__).read())")
    jobs = [
        {"code": "print(open('d/é').read(), input())", "files": {"d/é": "x"}, "stdin": "y"},
        {"command": "tail -f /dev/null", "timeout": 0.05},
        {"code": "1", "files": {"/usr/x": ""}},
        {"code": "'\ud800'"},
        {"code": "1", "files": {"é" * 3000: ""}},
        {"cod": "1"},
    ]
    (daemon.folder / "jobs.jsonl").write_text("\n".join(map(json.dumps, jobs)))

    (daemon.folder / "one.jsonl").write_text(json.dumps(jobs[0]))

    def outcome(**env):
        done = daemon.command(*args, stdin=b"line\n" + bytes(range(256)) * 2000, **env)
        timeless = re.sub(r'"duration": [\d.e-]+|, in [\d.]+ s .*', "", done.out + "|" + done.err)
        return done.code, timeless

    def asked():
        return len(daemon.events(kind="claim") + daemon.events(kind="refuse"))

    before = asked()
    cold = outcome(STOVETOP_STATE_DIR=str(tmp_path))
    assert asked() == before
    assert outcome() == cold and asked() > before


@pytest.mark.parametrize("how", ["SIGINT", "SIGKILL", "closed pipe"])
def test_a_run_that_is_stopped_gives_its_slot_back(daemon, how):
    command = [*COMMAND, "run", "-p", "a", "--", "yes"]
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE}
    with subprocess.Popen(command, cwd=daemon.folder, env=daemon.env, **pipes) as run:
        run.stdout.read(1)
        run.stdout.close() if how == "closed pipe" else run.send_signal(getattr(signal, how))
        assert run.wait() == {"SIGINT": 130, "SIGKILL": -9, "closed pipe": 141}[how]
    daemon.wait_for("a", leased=0)
    assert daemon.events(kind="release")[-1]["reason"] == "it was released"


def test_input_reaches_a_run_as_it_is_typed(daemon):
    command = [*COMMAND, "run", "-p", "a", "--", "sh", "-c", "read a; echo $a; read b; echo $b"]
    pipes = dict.fromkeys(["stdin", "stdout"], subprocess.PIPE)
    with subprocess.Popen(command, cwd=daemon.folder, env=daemon.env, bufsize=0, **pipes) as run:
        for line in (b"one\n", b"two\n"):
            run.stdin.write(line)
            assert run.stdout.readline() == line
        assert run.wait() == 0


def test_a_run_through_the_daemon_imports_nothing_slow(daemon):
    done = daemon.command("run", "-p", "a", "-c", "1", PYTHONPROFILEIMPORTTIME="1")
    imported = {
        line.rpartition("|")[2].strip()
        for line in done.err.partition("| stovetop\n")[2].splitlines()
    }
    slow = {"asyncio", "dataclasses", "http", "msgspec", "shutil", "socket", "threading", "typing"}
    assert "stovetop.client.api" in imported and not imported & slow


def test_run_does_not_use_the_daemon_of_another_file_or_go_cold_behind_a_url(daemon, tmp_path):
    (tmp_path / "other.toml").write_text('[pools.a]\nwarmup = "other = True"')
    other = ["--config", tmp_path / "other.toml"]
    assert daemon.command("run", *other, "-c", "other").code == 0
    assert "serves " in daemon.command("up", *other).err
    gone = daemon.command("run", "-p", "a", "-c", "1", STOVETOP_URL=f"unix://{tmp_path}/none")
    assert gone.code == 125 and "cannot reach" in gone.err


def test_up_reloads_and_until_then_run_says_that_the_file_has_changed(start):
    daemon = start()
    daemon.path.write_text('[defaults]\nwarmup = "x = 1"')
    assert "has changed since it was loaded" in daemon.command("run", "-c", "x").err
    assert daemon.command("up").code == daemon.command("run", "-c", "x").code == 0
    daemon.path.write_text(
        """[pools.default]\nworkspace = "."\nwarmup = "x = open('x').read()"\n"""
        '[pools.broken]\npreload = ["absent"]'
    )
    (daemon.folder / "x").write_text("old")
    assert daemon.command("up").code == 0
    until(lambda: "pool 'broken' cannot build" in daemon.command("up").err)
    daemon.path.write_text(daemon.path.read_text().partition("[pools.broken]")[0])
    (daemon.folder / "x").write_text("new")
    assert daemon.command("up", "--rebuild").code == 0
    assert daemon.command("run", "-c", "print(x)").out == "new\n"
    daemon.path.write_text("size = 3")
    refused = daemon.command("up")
    assert refused.code == 2 and "size belongs under [defaults]" in refused.err


def test_a_batch_goes_on_when_the_daemon_goes_down(start):
    daemon = start()
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    command = [*COMMAND, "batch", "-"]
    with subprocess.Popen(command, cwd=daemon.folder, env=daemon.env, bufsize=0, **pipes) as batch:
        for _ in range(2):
            batch.stdin.write(b'{"code": "1"}\n')
            assert json.loads(batch.stdout.readline())["ok"]
            assert daemon.stop() == 0


def test_a_batch_waits_while_its_token_has_all_its_leases(start):
    daemon = start(f"{LISTEN}[tokens.ci]\nmax_leases = 1")
    lease = daemon.claim(token=daemon.token("ci"))
    env = daemon.env | {"STOVETOP_URL": daemon.url, "STOVETOP_TOKEN": daemon.token("ci")}
    command = [*COMMAND, "batch", "jobs"]
    (daemon.folder / "jobs").write_text('{"code": "1"}\n' * 3)
    with subprocess.Popen(command, cwd=daemon.folder, env=env) as batch:
        until(lambda: daemon.events(kind="refuse"))
        daemon.http("DELETE", lease)
    assert batch.returncode == 0


def test_a_closed_or_full_stdout_neither_hangs_nor_leaks(daemon):
    for line, code in (("run -p a -c 'print(1); input()' >&-", 0), ("claim a >/dev/full", 1)):
        command = ["sh", "-c", f'"$@" {line}', "sh", *COMMAND]
        done = subprocess.run(command, cwd=daemon.folder, env=daemon.env, input=b"\n")
        assert done.returncode == code and daemon.pool("a")["leased"] == 0


def test_status_is_a_table_that_says_why_a_pool_is_short(start):
    daemon = start('[pools."[b]\\u001b[2Jé"]\npreload = ["absent"]\n[pools.fine]\nsize = 1')
    daemon.wait_for("fine", hot=1)
    until(lambda: daemon.overview()["pools"][0]["last_error"])
    lines = daemon.command("status", PYTHONIOENCODING="ascii").out.splitlines()
    assert lines[0].split()[:5] == ["pool", "backend", "size", "hot", "warm"]
    assert lines[2].split()[:4] == ["fine", "sandbox", "1", "1"]
    assert lines[3].startswith(r"[b]\x1b[2J\xe9 is short: builds are failing: preload of 'absent'")
    assert json.loads(daemon.command("status", "--json").out)["pools"][1] == daemon.pool("fine")


def test_watch_follows_the_pools_on_a_terminal(daemon):
    screen, terminal = pty.openpty()
    command, env = [*COMMAND, "status", "--watch"], daemon.env | {"TERM": "xterm"}
    with (
        open(screen, "rb", 0) as shown,
        open(terminal, "wb") as stdout,
        subprocess.Popen(command, cwd=daemon.folder, env=env, stdout=stdout) as watch,
    ):

        def see(leased):
            seen = b""
            while not re.search(rb"a +sandbox +3 +\d +0 +\d +%d " % leased, seen):
                seen += shown.read(65536)

        see(leased=0)
        lease = daemon.claim("a")
        see(leased=1)
        daemon.http("DELETE", lease)
        watch.send_signal(signal.SIGINT)
        assert watch.wait() == 0


def test_a_command_in_the_wrong_folder_names_the_daemon_that_is_up(stovetop, monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))
    (project := tmp_path / "project").mkdir()
    (config := project / "stovetop.toml").write_text("[defaults]\nsize = 0")
    assert b"a daemon is up" not in stovetop("status").stderr
    try:
        stovetop("up", cwd=project, check=True)
        for command in ("status", "claim"):
            lost = stovetop(command)
            assert lost.returncode == 1 and f"a daemon is up for {config};" in lost.stderr.decode()
        assert stovetop("status", "--config", config).returncode == 0
    finally:
        stovetop("down", "--now", cwd=project)


def test_a_task_that_no_route_leads_to_says_so_instead_of_waiting_in_silence(daemon):
    added = daemon.command("task", "add", "Fix the login")
    advice = f"stovetop task assign {(name := added.out.strip())} -p POOL"
    assert added.code == 0 and "default_pool" in added.err and advice in added.err
    command, options = [*COMMAND, "task", "wait", name], {"cwd": daemon.folder, "env": daemon.env}
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, **options) as waiting:
        said = waiting.stderr.readline()
        daemon.command("task", "cancel", name)
    assert advice in said and waiting.returncode == 1
