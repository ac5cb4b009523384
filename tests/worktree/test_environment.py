"""A slot's processes run the slot's code, however the shell that started the pool was set up."""

import json
import os
import subprocess
import sys
import venv
import zipfile

import pytest

from support.machine import REPO
from support.repos import commit, git, write

WHERE = "python -c 'import app; print(app.__file__)'"
MAKE_VENV = "python -m venv --without-pip .venv"
SERVER = """\
import json, sys
for line in sys.stdin:
    print(json.dumps({"id": json.loads(line)["id"], "result": {}}), flush=True)
"""


@pytest.fixture(autouse=True)
def plain_shell(repo, monkeypatch):
    commit(repo, {"src/app.py": "", ".gitignore": ".venv\nnode_modules\n__pycache__\nseen\n"})
    monkeypatch.delenv("VIRTUAL_ENV", raising=False)


@pytest.fixture
def activate(monkeypatch):
    def activate(prefix):
        monkeypatch.setenv("VIRTUAL_ENV", str(prefix))
        monkeypatch.setenv("PATH", f"{prefix}/bin:{os.environ['PATH']}")

    return activate


def virtualenv(prefix, packages=None):
    venv.create(prefix, symlinks=True)
    write(next(prefix.glob("lib/*/site-packages")), packages or {})
    return prefix


def program(path, script):
    write(path.parent, {path.name: f"#!/bin/sh\n{script}\n"})
    path.chmod(0o755)


def variables(text):
    return dict(line.partition("=")[::2] for line in text.split("\0"))


@pytest.mark.parametrize("place", ["inside", "through a link", "outside", "import hook"])
def test_the_users_virtualenv_is_deactivated(repo, pool_of, tmp_path, activate, place):
    packages = {"app.pth": f"{repo}/src\n"}
    if place == "import hook":
        origin = {"url": repo.as_uri(), "dir_info": {"editable": True}}
        packages = {"app.pth": f"import sys; sys.path.append('{repo}/src')\n"}
        packages["app-1.dist-info/direct_url.json"] = json.dumps(origin)
    is_inside = place in ("inside", "through a link")
    mine = virtualenv((repo if is_inside else tmp_path) / ".venv", packages)
    (tmp_path / "link").symlink_to(repo)
    activate(mine := tmp_path / "link/.venv" if place == "through a link" else mine)
    with pool_of(setup="env -0 > seen").claim() as lease:
        assert "No module named 'app'" in lease.exec(WHERE).stderr
        for env in map(variables, (lease.exec("env -0").stdout, lease.exec("cat seen").stdout)):
            assert "VIRTUAL_ENV" not in env and str(mine) not in env["PATH"]


@pytest.mark.slow
def test_the_slots_own_programs_come_first(repo, pool_of, activate):
    activate(virtualenv(repo / ".venv"))
    install = "python -c 'import site, sys; print(*site.getsitepackages())'"
    setup = f"{MAKE_VENV}; echo $PWD/src > $({install})/app.pth"
    with pool_of(setup=setup, env={"PATH": "/opt/tools:$PATH"}).claim() as lease:
        program(lease.path / "node_modules/.bin/cat", "echo mine")
        assert lease.exec(WHERE).stdout == f"{lease.path}/src/app.py\n"
        assert lease.exec(["cat"]).stdout == "mine\n"
        env = variables(lease.exec(["env", "-0"]).stdout)
        assert (env["VIRTUAL_ENV"], env["PWD"]) == (f"{lease.path}/.venv", str(lease.path))
        assert env["PATH"].startswith(f"/opt/tools:{lease.path}/.venv/bin:")
        assert lease.exec("echo $PATH", env={"PATH": "/a:$PATH"}).stdout == f"/a:{env['PATH']}\n"
    assert not list(repo.glob(".venv/**/app.pth"))


def test_paths_into_a_checkout_lead_into_the_slot(repo, pool_of, tmp_path, monkeypatch):
    git(repo, "worktree", "add", "--detach", side := tmp_path / "side tree")
    (tmp_path / "link").symlink_to(repo / "src")
    (repo / "env/conda-meta").mkdir(parents=True)
    cases = {
        "PYTHONPATH": (f"/opt:{repo}/src:{tmp_path}/link", "/opt:SLOT/src:SLOT/src"),
        "NODE_PATH": (f"{side}/node_modules", "SLOT/node_modules"),
        "CFLAGS": (f"-I{repo}/src -I{side}/a -I/usr", "-ISLOT/src -ISLOT/a -I/usr"),
        "DATABASE_URL": (f"sqlite:///{repo}/db?a=b", "sqlite:///SLOT/db?a=b"),
        "OLDPWD": (f"{repo}/", "SLOT/"),
        "NEIGHBOURS": (same := f"{repo}2:{repo}/../other:http:/{repo}:a{repo}", same),
        "STOVETOP_CONFIG": (same := f"{repo}/stovetop.toml", same),
        "CONDA_PREFIX": (f"{repo}/env", None),
        "SSL_CERT_DIR": (f"{repo}/env/ssl", None),
        "TMP": (f"{repo}/tmp", None),
        "UV_PROJECT_ENVIRONMENT": (f"{tmp_path}/shared", None),
    }
    with monkeypatch.context() as patch:
        for name, (value, _) in cases.items():
            patch.setenv(name, value)
        with pool_of(env={"CHOSEN": f"{repo}/$PATH"}).claim() as lease:
            env = variables(lease.exec(["env", "-0"]).stdout.replace(str(lease.path), "SLOT"))
    assert {name: env.get(name) for name in cases} == {k: v for k, (_, v) in cases.items()}
    assert env["CHOSEN"] == f"{repo}/$PATH"


def test_a_home_folder_that_is_the_checkout_stays(repo, pool_of, monkeypatch):
    for name, value in {"HOME": "", "CARGO_HOME": "/.cargo", "PYTHONPATH": "/src"}.items():
        monkeypatch.setenv(name, f"{repo}{value}")
    with pool_of().claim() as lease:
        seen = lease.exec("echo $HOME $CARGO_HOME $PYTHONPATH").stdout
        assert seen == f"{repo} {repo}/.cargo {lease.path}/src\n"


@pytest.mark.slow
def test_configured_commands_are_found_and_other_programs_not(repo, pool_of, activate):
    activate(mine := virtualenv(repo / ".venv", {"server.py": SERVER}))
    program(mine / "bin/its-server", f"exec {mine}/bin/python -m server")
    for name in ("installer", "tester", "uv"):
        program(mine / "bin" / name, f"echo {name}")
    servers = {
        "script": {"command": "its-server", "env": {"PATH": "/opt:$PATH"}},
        "module": {"command": "python", "args": ["-m", "server"]},
    }
    setup = f"{MAKE_VENV}; sh -c installer > seen"
    with pool_of(setup=setup, mcp_servers=servers).claim() as lease:
        assert lease.exec("cat seen; uv").stdout == "installer\nuv\n"
        assert lease.exec("tester").exit_code == 127


@pytest.mark.slow
def test_pip_in_setup_installs_into_the_slot_and_not_the_active_virtualenv(
    pool_of, tmp_path, activate
):
    activate(tools := virtualenv(tmp_path / "tools", {"pip.py": "", "helper.py": ""}))
    program(tools / "bin/pip", "true")
    with zipfile.ZipFile(wheel := tmp_path / "dep-1-py3-none-any.whl", "w") as archive:
        archive.writestr("dep.py", "")
        archive.writestr("dep-1.dist-info/METADATA", "Metadata-Version: 2.1\nName: dep\nVersion: 1")
        archive.writestr("dep-1.dist-info/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true")
        archive.writestr("dep-1.dist-info/RECORD", "")
    setup = f"python -m pip install --no-index {wheel} && pip show dep && python -m dep"
    with pool_of(setup=setup).claim() as lease:
        assert lease.exec(WHERE.replace("app", "dep")).stdout.startswith(f"{lease.path}/.venv/")
    with pool_of(setup='python -m helper && test -z "$VIRTUAL_ENV"').claim() as lease:
        assert lease.exec("python -m helper && echo $VIRTUAL_ENV").stdout == f"{tools}\n"


def test_uvs_probe_in_setup_finds_no_active_virtualenv(pool_of, tmp_path, activate):
    activate(virtualenv(tmp_path / "tools"))
    probe = "python -I -B -c 'import sys; print(sys.prefix == sys.base_prefix)' > seen"
    with pool_of(setup=probe).claim() as lease:
        assert (lease.path / "seen").read_text() == "True\n"


@pytest.mark.parametrize(("prefix", "entry"), [("a", "a/bin"), ("a/versions/3", "a/shims")])
@pytest.mark.slow
def test_a_python_that_cannot_be_deactivated_imports_the_slots_code(
    repo, pool_of, tmp_path, monkeypatch, prefix, entry
):
    monkeypatch.setenv("PYTHONUSERBASE", str(base := tmp_path / prefix))
    monkeypatch.setenv("PATH", f"{tmp_path / entry}:{os.environ['PATH']}")
    version = "python{}.{}".format(*sys.version_info)
    write(base, {f"lib/{version}/site-packages/app.pth": f"{repo}/src\n"})
    where = WHERE.replace("python", os.path.realpath(sys.executable))
    assert subprocess.check_output(where, shell=True, text=True) == f"{repo}/src/app.py\n"
    with pool_of().claim() as lease:
        assert lease.exec(where).stdout == f"{lease.path}/src/app.py\n"


@pytest.mark.slow
def test_run_code_imports_the_slots_code_where_stovetop_shares_a_virtualenv_with_it(repo):
    paths = [REPO / "src", *(path for path in sys.path if path.endswith("-packages"))]
    packages = {"app.pth": f"{repo}/src\n", "stovetop.pth": "\n".join(map(str, paths))}
    source = """if True:
        import stovetop
        with stovetop.Pool(stovetop.Worktree(), size=0) as pool, pool.claim() as lease:
            print(lease.path, lease.run_code("import app; print(app.__file__)").stdout)
    """
    python = virtualenv(repo / ".venv", packages) / "bin/python"
    slot, imported = subprocess.check_output([python, "-c", source], cwd=repo, text=True).split()
    assert imported == f"{slot}/src/app.py"
