import json
import signal
import subprocess
import sys

import pytest

SCRIPT = """\
import atexit, multiprocessing, sys, threading
def square(x): return x * x
if __name__ == "__main__":
    atexit.register(print, "at exit")
    with multiprocessing.get_context("spawn").Pool(1) as pool: print(pool.map(square, [3]))
    threading.Thread(target=lambda: (threading.main_thread().join(), print("thread"))).start()
    print(sys.argv, __file__, input())
    sys.exit(3)
"""


def test_a_script_runs_as_a_whole_program(stovetop, tmp_path):
    (tmp_path / "my script.py").write_text(SCRIPT, encoding="utf-8-sig", newline="\r\n")
    done = stovetop("run", "my script.py", "-p", "x", stdin=b"typed\n")
    assert (done.returncode, done.stderr) == (3, b"")
    assert done.stdout.decode().splitlines() == [
        "[9]",
        "['my script.py', '-p', 'x'] /workspace/my script.py typed",
        "thread",
        "at exit",
    ]


def test_a_scripts_workers_start_as_they_do_under_plain_python(stovetop, current_python, tmp_path):
    (tmp_path / "stovetop.toml").write_text(f"[pools.default]\npython = '{current_python}'")
    (tmp_path / "a.py").write_text("""if True:
        import multiprocessing as mp
        def name(_): return __name__
        if __name__ == "__main__":
            with mp.Pool(1) as pool: print(mp.get_start_method(), pool.map(name, [0]))""")
    assert stovetop("run", "a.py").stdout == b"forkserver ['__mp_main__']\n"


def test_a_file_left_open_is_flushed_when_the_program_ends(stovetop, tmp_path):
    (tmp_path / "stovetop.toml").write_text('[pools.out]\nmounts = [".:/out:rw"]')
    assert stovetop("run", "-c", "f = open('/out/f', 'w'); f.write('work')").returncode == 0
    assert (tmp_path / "f").read_text() == "work"


def test_a_commands_streams_pass_through_whole_and_unchanged(stovetop):
    data = bytes(range(256)) * 10_000
    done = stovetop("run", "--", "sh", "-c", "cat; echo oops >&2; exit 5", stdin=data)
    assert (done.returncode, done.stdout == data, done.stderr) == (5, True, b"oops\n")


@pytest.mark.parametrize(
    "code",
    ["exit(3)", "exit(-1)", "exit(259)", "exit('no: way')", "exit('two\\nlines')", "exit(0)"],
)
def test_a_program_that_exits_prints_what_python_would(stovetop, code):
    plain = subprocess.run([sys.executable, "-c", code], capture_output=True)
    done = stovetop("run", "-c", code)
    assert (done.returncode, done.stderr) == (plain.returncode, plain.stderr)


@pytest.mark.slow
def test_a_stdin_that_is_a_file_is_one_in_the_slot_too(sandboxes, tmp_path):
    (tmp_path / "in").write_text("12345")
    command = [sys.executable, "-m", "stovetop", "run", "--", "stat", "-Lc%s", "/dev/stdin"]
    with open(tmp_path / "in") as file:
        assert subprocess.check_output(command, stdin=file, cwd=tmp_path) == b"5\n"


def test_it_does_not_wait_for_stdin_that_the_code_never_reads(sandboxes):
    command = [sys.executable, "-m", "stovetop", "run", "-c", "print(1)"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        assert (process.stdout.read(), process.wait()) == (b"1\n", 0)


@pytest.mark.parametrize(
    ("args", "code", "says"),
    [
        (["-c", "1 / 0"], 1, "ZeroDivisionError"),
        (["-c", "import sys; sys.exit('why')"], 1, "why"),
        (["-c", "import os; os.abort()"], 134, "SIGABRT"),
        (["--timeout", "50ms", "--", "sleep", "1000"], 124, "Timed out after 50 ms"),
        (["--", "no-such-program"], 127, "command not found"),
        (["missing.py"], 125, "missing.py: No such file"),
        (["print(1)"], 125, "`stovetop run -c CODE`"),
        (["-p", "defualt", "-c", "1"], 125, "did you mean 'default'"),
        (["--timeout", "soon", "-c", "1"], 125, "not a duration"),
        (["--config", "none.toml", "-c", "1"], 125, "none.toml: cannot be read"),
        ([], 125, "say what to run"),
    ],
)
def test_exit_codes(stovetop, args, code, says):
    done = stovetop("run", *args)
    assert (done.returncode, done.stdout) == (code, b"") and says in done.stderr.decode()


@pytest.mark.parametrize(("how", "code"), [("ctrl-c", 130), ("closed pipe", 141)])
def test_it_can_be_stopped_while_nobody_reads_its_output(sandboxes, how, code):
    command = [sys.executable, "-m", "stovetop", "run", "--", "yes"]
    with subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE) as process:
        process.stdout.read(1)
        process.send_signal(signal.SIGINT) if how == "ctrl-c" else process.stdout.close()
        assert process.wait() == code


def test_json_gives_the_whole_result(stovetop):
    result = json.loads(stovetop("run", "--json", "-c", "print(1); 2").stdout)
    assert (result["ok"], result["stdout"], result["value"]) == (True, "1\n", "2")
