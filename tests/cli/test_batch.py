import asyncio
import json
import os
import pty
import signal
import subprocess
import sys

import pytest

from stovetop.cli.batch import jobs, report
from support.machine import REPO

BATCH = [sys.executable, "-m", "stovetop", "batch"]


def lines(*jobs):
    return "".join(json.dumps(job, ensure_ascii=False) + "\n" for job in jobs).encode()


def results(output):
    return [json.loads(line) for line in output.splitlines()]


def test_the_example_jobs_pass(stovetop):
    done = stovetop("batch", REPO / "examples/jobs.jsonl")
    count = len((REPO / "examples/jobs.jsonl").read_text().splitlines())
    assert done.returncode == 0, done.stdout
    assert done.stderr.decode().startswith(f"{count} of {count} passed, 0 failed")


@pytest.mark.slow
def test_a_job_gets_the_verdict_that_a_judge_would_give(stovetop, interpreter, tmp_path):
    (tmp_path / "stovetop.toml").write_text(f"[pools.default]\npython = '{interpreter}'")
    code = f"""if True:
        import multiprocessing, os, sys
        def depth(n): return n and 1 + depth(n - 1)
        with multiprocessing.Pool(1) as pool: print(pool.map(depth, [2]))
        size = int(os.read(0, os.fstat(0).st_size))
        sys.setrecursionlimit(size + 2)
        print(depth(size), {"+".join(["size"] * 2900)})"""
    done = stovetop("batch", "-", stdin=lines({"code": code, "stdin": "5000", "timeout": 60}))
    (got,) = results(done.stdout)
    assert (got["error"], got["stdout"]) == (None, "[2]\n5000 14500000\n")


def test_each_job_gets_a_clean_slot_and_its_result_comes_in_input_order(stovetop):
    done = stovetop(
        *("batch", "-", "-j", "4"),
        stdin=lines(
            {"id": "slow", "code": "while True: pass", "timeout": "200ms"},
            {"id": 7, "command": "cat - a/b.txt", "stdin": "in ", "files": {"a/b.txt": "é"}},
            {"command": ["ls"]},
            {
                "code": "print(open('b', 'rb').read(), input())",
                "stdin": "x",
                "files": {"b": {"base64": "/wA="}},
            },
            {"id": "broken", "code": "def add(a, b): return a - b\nassert add(1, 2) == 3"},
            {"id": "bad file", "code": "1", "files": {"/usr/x": ""}},
        ),
    )
    got = results(done.stdout)
    assert [(r["id"], r["ok"], r["stdout"]) for r in got] == [
        ("slow", False, ""),
        (7, True, "in é"),
        (3, True, ""),
        (4, True, "b'\\xff\\x00' x\n"),
        ("broken", False, ""),
        ("bad file", False, ""),
    ]
    assert (
        got[0]["timed_out"] and "AssertionError" in got[4]["error"] and "/usr/x" in got[5]["error"]
    )
    assert all(r["duration"] > 0 and r["stderr"] == "" for r in got)
    assert done.returncode == 1 and b"3 of 6 passed, 3 failed" in done.stderr


def test_a_malformed_line_fails_by_number_and_the_others_run(stovetop):
    done = stovetop(
        "batch", "-", stdin=b'{"code": "1"}\n\n{"code": \n{"code": "\xe9"}\n{"code": "2", "n": 1}'
    )
    got = results(done.stdout)
    assert [r["ok"] for r in got] == [True, False, False, True]
    assert (
        got[1]["error"].startswith("line 3: not JSON")
        and "line 4: this is not UTF-8" in got[2]["error"]
    )
    assert b"line 5: ignoring the key 'n'" in done.stderr


@pytest.mark.parametrize(
    ("line", "says"),
    [
        ("[1]", "not a JSON object"),
        ("[" * 100_000, "nested too deeply"),
        ("{}", "`code` or `command`"),
        ('{"code": "1", "command": "ls"}', "only one"),
        ('{"code": 1}', "code must be a str"),
        ('{"command": []}', "a command is"),
        ('{"code": "1", "timeot": 1}', "did you mean 'timeout'"),
        ('{"code": "1", "timeout": -1}', "not a duration"),
        ('{"code": "1", "id": NaN}', "id must be"),
        ('{"code": "1", "files": ["a"]}', "files must map"),
        ('{"code": "1", "files": {"a": {"base64": "?"}}}', "not valid base64"),
    ],
    ids=lambda value: value[:30],
)
def test_a_bad_job_says_what_is_wrong(line, says):
    error = jobs.parse(9, line).error
    assert error.startswith("line 9: ") and says in error


def test_a_missing_file_is_bad_usage_and_a_broken_pool_stops_the_batch(stovetop, tmp_path):
    assert stovetop("batch", "missing.jsonl").returncode == 2
    (tmp_path / "stovetop.toml").write_text('[pools.p]\npreload = ["no_such_module"]')
    done = stovetop("batch", "-", stdin=lines(*[{"code": "1"}] * 5))
    assert (done.returncode, done.stdout) == (1, b"") and b"no_such_module" in done.stderr


def test_a_result_comes_out_before_the_next_job_is_written(sandboxes):
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    with subprocess.Popen([*BATCH, "-"], bufsize=0, **pipes) as batch:
        for number in range(3):
            batch.stdin.write(lines({"code": str(number)}))
            assert json.loads(batch.stdout.readline())["value"] == str(number)


def test_ctrl_c_keeps_the_results_so_far_even_behind_a_stuck_job(sandboxes, tmp_path):
    os.mkfifo(tmp_path / "gate")
    (tmp_path / "stovetop.toml").write_text('[defaults]\nmounts = [".:/out:rw"]')
    stuck, last = {"command": "sleep 1000"}, {"command": "echo > /out/gate; sleep 1000"}
    (tmp_path / "jobs").write_bytes(lines({"code": "1"}, stuck, {"code": "3"}, last))
    pipes = dict.fromkeys(["stdout", "stderr"], subprocess.PIPE)
    with subprocess.Popen([*BATCH, "jobs", "-j", "2"], cwd=tmp_path, **pipes) as batch:
        (tmp_path / "gate").read_text()
        batch.send_signal(signal.SIGINT)
        output, errors = batch.communicate()
    assert [r["id"] for r in results(output)] == [1, 3]
    assert batch.returncode == 130 and errors.startswith(b"Interrupted: 2 of 2 passed")


def test_results_that_wait_for_a_slow_job_are_bounded(monkeypatch, capfd):
    async def main():
        slow = await output.reserve()
        for _ in range(3):
            output.finish(await output.reserve(), True, b"later\n")
        blocked = asyncio.create_task(output.reserve())
        writing = asyncio.create_task(output.write_in_order())
        await asyncio.wait([blocked], timeout=0)
        assert not blocked.done()
        output.finish(slow, True, b"slow\n")
        output.finish(await blocked, True, b"last\n")
        output.end()
        await writing

    monkeypatch.setattr(report, "_MAX_WAITING", 3)
    with report.Report(lambda: None) as output:
        asyncio.run(main())
    assert capfd.readouterr().out == "slow\n" + "later\n" * 3 + "last\n"


def test_jobs_go_on_while_nobody_reads_the_results(sandboxes, tmp_path):
    os.mkfifo(tmp_path / "gate")
    (tmp_path / "stovetop.toml").write_text('[defaults]\nmounts = [".:/out:rw"]')
    (tmp_path / "jobs").write_bytes(
        lines({"code": "'x' * 500_000"}, {"command": "echo > /out/gate"})
    )
    pipes = dict.fromkeys(["stdout", "stderr"], subprocess.PIPE)
    with subprocess.Popen([*BATCH, "jobs", "-j", "1"], cwd=tmp_path, **pipes) as batch:
        (tmp_path / "gate").read_text()
        assert [r["ok"] for r in results(batch.communicate()[0])] == [True, True]


def test_a_program_does_not_fail_for_a_last_value_that_cannot_be_shown(stovetop):
    done = stovetop("batch", "-", stdin=lines({"code": "class A: __repr__ = None\nA()"}))
    assert (done.returncode, results(done.stdout)[0]["value"]) == (0, None)


def test_a_terminal_gets_a_progress_bar_and_stdout_stays_json(sandboxes, tmp_path):
    (tmp_path / "jobs").write_bytes(lines({"code": "1"}, {"code": "2"}))
    screen, terminal = pty.openpty()
    with open(screen, "rb", 0) as shown, open(terminal, "wb") as stderr:
        env = {**os.environ, "TERM": "xterm"}
        output = subprocess.check_output([*BATCH, "jobs"], cwd=tmp_path, stderr=stderr, env=env)
        seen = b""
        while b"passed" not in seen:
            seen += shown.read(65536)
    assert b"2/2" in seen and len(results(output)) == 2
