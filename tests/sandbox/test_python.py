"""Ordinary programs behave in a slot as they do under plain Python."""

import subprocess
import textwrap

import pytest

from stovetop import Pool, Sandbox
from support.machine import system_program

PROGRAMS = {
    "main": """
        import sys, __main__
        print(__name__, sys.argv, repr(sys.path[0]), vars(__main__) is globals())
        print([name for name in globals() if not name.startswith("__")], sys.flags.isolated)
        exec("made = 1"); print(made, locals() is globals(), sys._getframe().f_code.co_name)
    """,
    "annotations": """
        def f(x: int): pass
        print(f.__annotations__)
    """,
    "pickle": """
        import dataclasses, pickle
        @dataclasses.dataclass
        class Point: x: int
        print(pickle.loads(pickle.dumps(Point(1))))
    """,
    "threads": """
        import threading
        from concurrent.futures import ThreadPoolExecutor
        print(threading.current_thread() is threading.main_thread(), threading.active_count())
        with ThreadPoolExecutor(4) as pool: print(sum(pool.map(abs, range(-9, 0))))
    """,
    "multiprocessing": """
        import multiprocessing
        def square(x): return x * x
        with multiprocessing.get_context("fork").Pool(2) as pool: print(pool.map(square, range(4)))
        with multiprocessing.get_context("spawn").Pool(1) as pool: print(pool.map(abs, [-1]))
        with multiprocessing.get_context("fork").Manager() as manager: print(manager.list([1]))
    """,
    "fork": """
        import os
        pid = os.fork()
        print("child" if pid == 0 else os.waitpid(pid, 0)[1])
    """,
    "subprocess": """
        import os, subprocess, sys
        print("before", flush=True)
        subprocess.run([sys.executable, "-c", "print('child')"])
        print(os.system("echo shell > /dev/stdout; exit 2"))
    """,
    "asyncio": """
        import asyncio
        async def main():
            def greet(reader, writer): writer.write(b"hi"); writer.close()
            async with await asyncio.start_server(greet, "127.0.0.1", 0) as server:
                port = server.sockets[0].getsockname()[1]
                reader, writer = await asyncio.open_connection("localhost", port)
                print(await reader.read()); writer.close()
            print(await (await asyncio.create_subprocess_shell("exit 4")).wait())
        asyncio.run(main())
    """,
    "signals": """
        import os, signal
        print(signal.pthread_sigmask(signal.SIG_BLOCK, []), signal.getsignal(signal.SIGCHLD))
        def ring(*_): raise TimeoutError
        signal.signal(signal.SIGALRM, ring)
        try: signal.setitimer(signal.ITIMER_REAL, 0.001); signal.pause()
        except TimeoutError: print("rang")
    """,
    "tempfile": """
        import shutil, sqlite3, tempfile
        with tempfile.TemporaryDirectory() as folder:
            db = sqlite3.connect(folder + "/db"); db.execute("create table t(x)"); db.close()
            print(open(shutil.copy(folder + "/db", folder + "/copy"), "rb").read(6))
    """,
    "c output": """
        import ctypes
        ctypes.CDLL(None).printf(b"from C, with no newline")
    """,
    "rewrapped stdout": """
        import io, sys
        sys.stdout = io.TextIOWrapper(sys.stdout.buffer, encoding="utf-8")
        print("é", sys.stdout.isatty(), sys.stdin.read())
    """,
    "a terminal": """
        import os
        ours, theirs = os.openpty()
        print(os.isatty(theirs))
    """,
    "recursion": """
        import sys, threading
        def deepest(depth=1):
            try: return deepest(depth + 1)
            except RecursionError: return depth
        print(sys.getrecursionlimit(), deepest())
        for limit in (12, 50_000):
            sys.setrecursionlimit(limit)
            print(sys.getrecursionlimit(), deepest())
        thread = threading.Thread(target=lambda: print(deepest()))
        thread.start(); thread.join()
        sys.setrecursionlimit(2**31 - 1)
    """,
    "a long sum": f"x = 1; print({'+'.join('x' * 2950)})",
    "a long chain of elif": "x = 0\nif x: pass\n" + "elif x: pass\n" * 2000 + "else: print('last')",
    "the default start method": """
        import multiprocessing
        print(multiprocessing.get_start_method(allow_none=True))
        print(multiprocessing.get_all_start_methods()[0])
        multiprocessing.set_start_method("spawn")
        print(multiprocessing.get_start_method())
    """,
    "workers that cannot import __main__": """
        import multiprocessing, os
        from concurrent.futures import ProcessPoolExecutor
        os.dup2(os.open(os.devnull, os.O_WRONLY), 2)
        def square(x): return x * x
        for method in ("spawn", "forkserver"):
            with ProcessPoolExecutor(1, multiprocessing.get_context(method)) as pool:
                print(pool.submit(abs, -1).result(), type(pool.submit(square, 2).exception()))
    """,
}


@pytest.fixture(scope="module")
def pool(sandboxes, interpreter):
    with Pool(Sandbox(python=interpreter), size=2) as pool:
        yield pool


@pytest.mark.parametrize("name", PROGRAMS)
def test_a_program_prints_what_it_does_under_plain_python(lease, interpreter, tmp_path, name):
    source = textwrap.dedent(PROGRAMS[name])
    plain = subprocess.check_output(
        [interpreter, "-u" if name != "c output" else "-s", "-c", source],
        stdin=subprocess.DEVNULL,
        cwd=tmp_path,
        text=True,
    )
    result = lease.run_code(source)
    assert (result.error, result.stdout, result.stderr) == (None, plain, "")


def test_source_that_is_too_deep_for_a_tree_of_objects_still_has_a_value(lease):
    result = lease.run_code(f"x = 1\r\nprint('é'); ({'+'.join('x' * 2950)}\n) + 1;  # end")
    assert (result.error, result.stdout, result.value) == (None, "é\n", "2951")
    assert "line 3" in lease.run_code(f"pass\n\n{'+'.join('x' * 2950)} / 0").error


def test_the_recursion_limit_lasts_and_however_low_leaves_room_to_report_an_error(lease):
    assert lease.run_code("import sys; sys.setrecursionlimit(5)").ok
    assert lease.run_code("def f(): f()\nf()").error.splitlines()[-1].startswith("RecursionError")
    assert lease.run_code("sys.getrecursionlimit()").value == "5"


def test_workers_have_the_functions_that_code_defined(lease):
    assert lease.run_code("import multiprocessing as mp\nwith mp.Pool(1) as p: p.map(abs, [1])").ok
    code = """
        import pickle
        from concurrent.futures import ProcessPoolExecutor
        def square(x): return x * x
        with mp.Pool(2) as pool, ProcessPoolExecutor(2) as executor:
            print(pool.map(square, [2, 3]), list(executor.map(square, [4])))
        queue = mp.Queue()
        mp.Process(target=lambda: queue.put(square(5))).start()
        print(queue.get(), pickle.loads(pickle.dumps(mp.get_context())).get_start_method())
    """
    result = lease.run_code(textwrap.dedent(code), timeout=60)
    assert (result.error, result.stdout, result.stderr) == (None, "[4, 9] [16]\n25 fork\n", "")


@pytest.mark.parametrize(("argument", "code"), [("", 0), ("0", 0), ("3", 3), ("'why'", 1)])
def test_sys_exit_gives_its_code_and_keeps_the_interpreter(lease, argument, code):
    result = lease.run_code(f"import sys; x = 1; sys.exit({argument})")
    assert (result.ok, result.exit_code) == (code == 0, code)
    assert result.error == (f"SystemExit: {argument.strip(chr(39))}" if code else None)
    assert lease.run_code("x").value == "1"


def test_a_signal_handler_lasts_from_call_to_call(lease):
    lease.run_code("import signal; signal.signal(signal.SIGINT, lambda *_: print('mine'))")
    assert lease.run_code("signal.raise_signal(signal.SIGINT)").stdout == "mine\n"


def test_a_traceback_shows_source_from_an_earlier_call(lease):
    lease.run_code("def f():\n    raise ValueError('é \\udcff')")
    assert "raise ValueError('é" in lease.run_code("f()").error


def test_a_value_whose_repr_fails_is_an_error_like_any_other(lease):
    result = lease.run_code("class A:\n    def __repr__(self): raise KeyError('no')\nA()")
    assert result.error.endswith("KeyError: 'no'") and "guest" not in result.error


def test_a_module_written_between_calls_can_be_imported(lease):
    lease.run_code("import csv")
    lease.write_file("mine.py", "x = 1")
    assert lease.run_code("import mine; mine.x").value == "1"


def test_commands_and_files_work_while_code_runs_and_whatever_it_patched(lease):
    code = "import os; os.mkfifo('gate'); os.posix_spawn = None; print('go'); open('gate').read()"
    result = lease.run_code(code, on_stdout=lambda _: lease.exec("printf hi > gate"), timeout=60)
    assert result.value == "'hi'"


def test_stdin_arrives_unchanged_whatever_the_code_did_to_the_last(lease):
    assert lease.run_code("import sys; sys.stdin.read()", stdin="a\r\nb\r").value == r"'a\r\nb\r'"
    assert lease.run_code("sys.stdin.name", stdin="").value == "'<stdin>'"
    assert lease.run_code("import builtins, os; builtins.open = None; os.close(0)", stdin="").ok
    lease.run_code("os.close(0)")
    assert lease.run_code("os.system('cat')", stdin="child").stdout == "child"


@pytest.mark.slow
def test_stdin_is_read_only_and_a_pipe_only_if_it_would_crowd_the_slot(pool_of, interpreter):
    lease = pool_of(python=interpreter, memory="64MiB").claim()
    assert "Bad file" in lease.run_code("import os; os.write(0, b'x')", stdin="a").error
    assert lease.run_code("os.fstat(0).st_size", stdin=bytes(16 << 20)).value == str(16 << 20)
    assert lease.exec("wc -c", stdin=bytes(80 << 20)).stdout == f"{80 << 20}\n"
    assert "was a pipe" in lease.run_code("os.lseek(0, 0, 0)", stdin=bytes(17 << 20)).error


def test_code_that_execs_a_program_gives_that_programs_output_and_exit_code(lease):
    result = lease.run_code("import os; os.execlp('sh', 'sh', '-c', 'ls /dev/null; exit 4')")
    assert (result.stdout, result.exit_code) == ("/dev/null\n", 4)
    assert lease.run_code("import os; os.execlp('sleep', 'sleep', '1000')", timeout=0.2).timed_out


def test_a_workspace_that_was_made_unusable_can_be_mended(lease):
    assert lease.exec("chmod 0 .").ok
    assert lease.exec("true").ok and lease.exec("chmod 755 workspace", cwd="/").ok
    assert lease.exec("pwd").stdout == "/workspace\n"


def test_node_and_a_compiler_run_through_exec(lease):
    assert lease.exec([system_program("node"), "-p", "6 * 7"]).stdout == "42\n"
    lease.write_file("a.c", '#include <stdio.h>\nint main() { puts("compiled"); }')
    assert lease.exec(f"{system_program('cc')} a.c && ./a.out").stdout == "compiled\n"
    assert lease.exec("yes | head -1").stderr == ""
