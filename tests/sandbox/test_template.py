"""The warm parent: its interpreter, what it loads, and what its forks must not share."""

import os
import subprocess
import sys
import tempfile
import venv

import pytest

from stovetop import BuildError, ConfigError, Pool, Sandbox
from support.machine import descendants, need_package, python, system_program


def test_preload_and_warmup_run_once_and_every_slot_gets_its_own_copy(pool_of):
    warmup = "import os; once = os.urandom(8); seen = []; open('made', 'w').write('warm')"
    pool = pool_of(preload=["pandas", "xml.dom"], warmup=warmup)
    code = (
        "import sys; seen.append(1); open('made', 'a').write('!')\n"
        "once, seen, open('made').read(), {'pandas', 'xml.dom'} <= set(sys.modules)"
    )
    first, second = (pool.claim().run_code(code).value for _ in range(2))
    assert first == second and first.endswith("[1], 'warm!', True)")


def test_slots_draw_different_random_numbers(pool_of, tmp_path):
    module = "import numpy, random\nplain, new = random.Random(), numpy.random.default_rng()"
    (tmp_path / "dice.py").write_text(module)
    warmup = (
        "import dice, numpy, random, tempfile, uuid; tempfile.mktemp(); mine = random.Random(1)"
    )
    pool = pool_of(workspace=tmp_path, preload=["dice"], warmup=warmup)
    draws = "random.random(), numpy.random.rand(), dice.plain.random(), dice.new.random()"
    code = f"print({draws}, tempfile.mktemp(), uuid.uuid4(), mine.random())"
    one, other = (pool.claim().run_code(code).stdout.split() for _ in range(2))
    assert [a == b for a, b in zip(one, other, strict=True)] == [False] * 6 + [True]


def test_a_file_that_warmup_left_open_is_each_slots_own(pool_of):
    pool = pool_of(warmup="log = open('log', 'wb', 0); log.write(b'warm ')")
    for name in ("one", "two"):
        lease = pool.claim()
        lease.run_code(f"log.write(b'{name}')")
        assert lease.read_file("log") == f"warm {name}".encode()


@pytest.mark.parametrize(
    ("template", "says"),
    [
        ({"preload": ["no_such_module"]}, "(?s)preload of 'no_such_module' failed.*`mounts`"),
        ({"warmup": "1 / 0"}, "(?s)warmup failed.*1 / 0.*ZeroDivisionError"),
        ({"warmup": "import os; print('bye'); os._exit(0)"}, "exited with code 0 while.*bye"),
        ({"warmup": "import ctypes; ctypes.string_at(0)"}, "killed by SIGSEGV"),
        ({"mounts": ["/usr/bin:/usr/share/no/such"]}, "/usr/share/no/such cannot be made"),
        ({"warmup": "import threading as t; t.Thread(target=t.Event().wait).start()"}, "threads"),
        ({"warmup": "import mmap; m = mmap.mmap(-1, 1)"}, "shared memory"),
        ({"warmup": "import socket; s = socket.socket()"}, "socket.* open"),
        ({"warmup": "import os; os.system('sleep 1000 &')"}, "a child process"),
    ],
)
def test_a_parent_that_cannot_be_forked_safely_says_why(pool_of, template, says):
    with pytest.raises(BuildError, match=says):
        pool_of(**template).claim()


@pytest.mark.slow
def test_the_advice_for_a_module_that_starts_threads_works(pool_of, tmp_path):
    module = "import threading as t; end = t.Event(); (one := t.Thread(target=end.wait)).start()"
    (tmp_path / "busy.py").write_text(module)
    with pytest.raises(BuildError, match=r"preload of 'busy' left threads.*Take it out"):
        pool_of(workspace=tmp_path, preload=["csv", "busy", "decimal"]).claim()
    assert pool_of(workspace=tmp_path).claim().run_code("import busy").ok


@pytest.mark.slow
@pytest.mark.parametrize("key", ["preload", "warmup"])
@pytest.mark.parametrize(
    ("module", "query"),
    [
        (
            "polars",
            "polars.LazyFrame({'a': range(10**5)}).sum().collect(engine='streaming').item()",
        ),
        ("duckdb", "duckdb.sql('select sum(range) from range(100000)').fetchall()[0][0]"),
    ],
)
def test_a_library_whose_import_starts_threads_runs_queries_in_each_slot(
    pool_of, key, module, query
):
    need_package(module)
    pool = pool_of(**{key: [module] if key == "preload" else f"import {module}"})
    code = f"import atexit, sys; {module} = sys.modules['{module}']; print({query})"
    for _ in range(2):
        with pool.claim() as lease:
            result = lease.run_code(f"{code}; atexit._run_exitfuncs()", timeout=60)
            assert (result.error, result.stdout) == (None, "4999950000\n")
            # The parent hears of each death, though a thread of the library's lives on in it.
            assert {lease.run_code("import os; os._exit(3)").exit_code for _ in range(10)} == {3}


@pytest.mark.slow
def test_a_query_in_warmup_is_refused_since_its_workers_would_be_missing(pool_of):
    need_package("polars")
    with pytest.raises(BuildError, match=r"warmup left threads running \(.*polars-0.*first query"):
        pool_of(warmup="import polars; polars.LazyFrame({'a': [1]}).sum().collect()").claim()


def test_a_warmup_that_hangs_is_killed():
    before = set(descendants())
    with Pool(Sandbox(warmup="while True: pass"), size=0, build_timeout=0.3) as pool:
        with pytest.raises(BuildError, match="build_timeout"):
            pool.claim()
        assert pool.stats().build_failures == 1
    assert set(descendants()) <= before


def test_the_workspace_is_a_private_copy_on_write_view(pool_of, tmp_path):
    folder = tmp_path / "a, b: é"
    (folder / "sub").mkdir(parents=True, mode=0o700)
    for name in ("edit", "remove", "sub/keep"):
        (folder / name).write_text("original")
    pool = pool_of(workspace=folder, warmup="open('warm', 'w').write(open('edit').read())")
    assert pool.claim().exec("echo x >> edit && rm remove warm && touch sub/new").ok
    listing = pool.claim().exec("grep -r '' . | sort").stdout.split()
    assert listing == [f"./{name}:original" for name in ("edit", "remove", "sub/keep", "warm")]
    assert sorted(path.name for path in folder.rglob("*")) == ["edit", "keep", "remove", "sub"]
    assert (folder / "edit").read_text() == "original"


def test_folders_from_the_workspace_and_from_warmup_can_be_removed_and_moved(pool_of, tmp_path):
    for name in ("removed", "moved", "gone"):
        (tmp_path / name).mkdir()
        (tmp_path / name / "file").touch()
    warmup = "import os, shutil; shutil.rmtree('gone'); os.makedirs('/tmp/warm/below')"
    lease = pool_of(workspace=tmp_path, warmup=warmup).claim()
    result = lease.exec("rm -r removed /tmp/warm && mkdir removed && mv moved new && find . | sort")
    assert result.stdout.split() == [".", "./new", "./new/file", "./removed"], result.stderr


@pytest.mark.root
def test_without_id_mapped_mounts_a_workspace_is_copied_and_a_closed_mount_refused(tmp_path):
    source = """
        import os, sys
        from stovetop import BuildError, Pool, Sandbox
        from stovetop.guest.jail import linux
        linux.unshare(linux.NEWNS)
        linux.mount("none", "/", flags=linux.REC | linux.PRIVATE)
        linux.mount("ramfs", folder := sys.argv[1], "ramfs", options="mode=700")
        os.system(f"cd {folder}; mkdir sub; echo old > sub/f; ln -s sub/f link; mkfifo pipe")
        print(Pool(Sandbox(workspace=folder)).claim().exec("echo new >> link; cat sub/f").stdout)
        try: Pool(Sandbox(mounts=[folder])).claim()
        except BuildError as error: print("chown" in str(error))
    """
    with python(source, tmp_path) as host:
        assert host.stdout.read().split() == ["old", "new", "True"]


def test_python_picks_a_virtualenv_even_in_a_private_folder(pool_of, tmp_path):
    umask = os.umask(0o077)
    try:
        venv.create(tmp_path / "my env", symlinks=True)
        next(tmp_path.glob("my env/lib/*/site-packages")).joinpath("only_here.py").write_text(
            "x = 1"
        )
    finally:
        os.umask(umask)
    lease = pool_of(python=tmp_path / "my env", preload=["only_here"]).claim()
    assert lease.run_code("import only_here; only_here.x").value == "1"
    assert lease.exec(["python", "-c", "import only_here"]).ok
    assert "ModuleNotFoundError" in lease.run_code("import msgspec").error


def test_an_interpreter_in_a_home_folder_shows_nothing_else_of_it(monkeypatch, pool_of, tmp_path):
    monkeypatch.setenv("HOME", str(tmp_path))
    venv.create(tmp_path, symlinks=True)
    (tmp_path / ".netrc").touch()
    listing = pool_of(python=tmp_path).claim().exec(["ls", "-A", tmp_path]).stdout.split()
    assert "bin" in listing and ".netrc" not in listing


def test_a_whole_interpreter_may_lie_under_tmp(pool_of):
    with tempfile.TemporaryDirectory(dir="/tmp") as folder:
        os.symlink(sys.base_prefix, prefix := f"{folder}/python")
        lease = pool_of(python=f"{prefix}/bin/python3.{sys.version_info.minor}").claim()
        assert lease.run_code("import os; print(os.__file__)").stdout.startswith(prefix)


def test_of_the_library_path_only_the_interpreters_own_folder_comes_along(monkeypatch, pool_of):
    own = os.path.realpath(f"{sys.base_prefix}/lib")
    monkeypatch.setenv("LD_LIBRARY_PATH", f"/tmp:{own}/:")
    assert pool_of().claim().exec("echo $LD_LIBRARY_PATH").stdout == f"{own}\n"
    monkeypatch.setenv("LD_LIBRARY_PATH", "/tmp")
    assert pool_of().claim().exec("echo $LD_LIBRARY_PATH").stdout == "\n"


def test_python_picks_the_systems_interpreter(pool_of):
    system = system_program("python3")
    code = "import sys; print(sys.version, sys.prefix)"
    expected = subprocess.check_output([system, "-c", code], text=True)
    assert pool_of(python=system).claim().run_code(code).stdout == expected


@pytest.mark.parametrize(
    ("template", "says"),
    [
        ({"python": "/no/python"}, "/no/python is neither"),
        ({"python": "/bin/true"}, "does not run as Python"),
        ({"workspace": sys.executable}, "is not a folder"),
        ({"mounts": ["/no/data"]}, "/no/data does not exist"),
        ({"mounts": ["/usr:/workspace"]}, "use `workspace`"),
    ],
)
def test_a_template_that_names_the_wrong_thing_says_which(pool_of, template, says):
    with pytest.raises(ConfigError, match=says):
        pool_of(**template).claim()


def test_path_in_an_env_extends_the_path_that_it_overrides(lease, pool_of):
    usual = lease.exec("printenv PATH").stdout.strip()
    pool = pool_of(env={"PATH": "/pool:$PATH", "TEXT": "$PATH"})
    with pool.claim(env={"PATH": "${PATH}:/claim:/$PATHS"}) as lease:
        claims = f"/pool:{usual}:/claim:/$PATHS"
        result = lease.exec("printenv PATH TEXT", env={"PATH": "/call:$PATH"})
        assert result.stdout == f"/call:{claims}\n$PATH\n"
        assert lease.run_code("import os; os.environ['PATH']").value == repr(claims)
