"""What pip installs in a slot, and what becomes of a pool whose packages change on the host."""

import os
import shutil
import subprocess
import sys
import sysconfig
import time
import zipfile

import pytest

from stovetop import Pool, Sandbox
from stovetop.backends.processes import children
from stovetop.backends.sandbox import python
from support.daemon import until
from support.machine import descendants, system_program

# As setuptools writes one for `pip install -e`: it comes after the finder for sys.path.
FINDER = """
import importlib.util, sys
class Finder:
    @classmethod
    def find_spec(cls, name, path=None, target=None):
        if name == "shop":
            return importlib.util.spec_from_file_location(name, "/workspace/src/shop.py")
def install():
    if Finder not in sys.meta_path:
        sys.meta_path.append(Finder)
"""
EDITIONS = {
    "wheel": {"shop.py": "version = 2"},
    "editable path": {"shop.pth": "/workspace/src"},
    "editable finder": {
        "__editable__.shop.pth": "import __editable___shop; __editable___shop.install()",
        "__editable___shop.py": FINDER,
    },
}


def wheel(folder, version, files):
    path, info = folder / f"shop-{version}-py3-none-any.whl", f"shop-{version}.dist-info"
    metadata = {
        "METADATA": f"Metadata-Version: 2.1\nName: shop\nVersion: {version}\n",
        "WHEEL": "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n",
        "RECORD": "",
    }
    with zipfile.ZipFile(path, "w") as archive:
        for name, text in (files | {f"{info}/{n}": text for n, text in metadata.items()}).items():
            archive.writestr(name, text)
    return path


def make_virtualenv(folder, *options):
    subprocess.run([sys.executable, "-m", "venv", *options, folder], check=True)
    return next(folder.glob("lib/*/site-packages"))


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """A virtualenv with version 1, and a script of another package's that imports it."""
    make_virtualenv(env := tmp_path_factory.mktemp("open") / "env")
    old = wheel(env.parent, 1, {"shop.py": "version = 1", "dropped.py": ""})
    subprocess.run([env / "bin/pip", "install", "-q", "--no-index", old], check=True)
    (env / "bin/check").write_text(f"#!{env}/bin/python\nimport shop; print(shop.version)")
    (env / "bin/check").chmod(0o755)
    return env


def install(lease, tmp_path, edition, pip="pip"):
    new = wheel(tmp_path, 2, EDITIONS[edition])
    lease.write_file(new.name, new.read_bytes())
    lease.write_file("src/shop.py", "version = 2")
    result = lease.exec(f"{pip} install -q --no-index {new.name}")
    assert result.ok, result


def versions(lease, env):
    """By a script, by its full path, by the interpreter on PATH, and by the warm interpreter."""
    result = lease.exec(f"check; {env}/bin/check; python -c 'import shop; print(shop.version)'")
    return [*result.stdout.split(), lease.run_code("import shop; shop.version").value]


@pytest.mark.slow
@pytest.mark.parametrize("network", ["none", []], ids=["no network", "a list"])
@pytest.mark.parametrize("is_writable", [True, False], ids=["overlay", "read-only"])
def test_every_program_imports_what_pip_installed_and_no_other_slot_does(
    pool_of, installed, tmp_path, network, is_writable
):
    # A virtualenv with a mount inside stays read-only.
    mounts = [] if is_writable else [f"{tmp_path}:{installed}/include"]
    pool = pool_of(python=installed, network=network, mounts=mounts)
    for edition in EDITIONS:
        with pool.claim() as lease:
            install(lease, tmp_path, edition)
            assert versions(lease, installed) == ["2"] * 4, edition
    assert versions(pool.claim(), installed) == ["1"] * 4
    assert subprocess.check_output(installed / "bin/check") == b"1\n"


@pytest.mark.slow
def test_pip_works_in_the_virtualenv_itself_by_any_path_to_it(
    pool_of, installed, tmp_path, overlays
):
    (link := tmp_path / "current").symlink_to(installed)
    lease = pool_of(python=link).claim()
    install(lease, tmp_path, "wheel", pip=f"{link}/bin/python -m pip")
    assert versions(lease, installed) == ["2"] * 4
    assert "ModuleNotFoundError" in lease.run_code("import dropped").error
    assert "No module named 'shop'" in lease.exec("pip uninstall -qy shop && check").stderr


@pytest.mark.slow
def test_a_virtualenv_in_the_workspace_is_the_same_at_both_paths(pool_of, installed, tmp_path):
    lease = pool_of(python=installed, workspace=installed.parent).claim()
    install(lease, tmp_path, "editable finder", pip="env/bin/python -m pip")
    assert versions(lease, installed) == ["2"] * 4
    assert lease.exec("rm -r env").ok and (installed / "bin/check").exists()


@pytest.mark.slow
def test_pip_installs_for_the_systems_python_too(pool_of, tmp_path):
    pool = pool_of(python=(system := system_program("python3")))
    for pip in ("pip", "PIP_USER=1 pip"):
        with pool.claim() as lease:
            install(lease, tmp_path, "editable path", pip)
            assert lease.exec([system, "-c", "import shop; print(shop.version)"]).stdout == "2\n"
            assert lease.run_code("import shop; shop.version").value == "2"


@pytest.mark.root
@pytest.mark.parametrize(("folder", "file"), [(0o755, 0o600), (0o744, 0o644)])
def test_under_root_a_public_virtualenv_keeps_its_private_files(pool_of, tmp_path, folder, file):
    (package := make_virtualenv(tmp_path / "env", "--without-pip") / "app").mkdir(folder)
    (package / "secrets.py").touch(mode=file)
    lease = pool_of(python=tmp_path / "env").claim()
    assert "Permission denied" in lease.exec(["cat", package / "secrets.py"]).stderr


def test_a_preloaded_library_is_known_by_its_path_in_a_slot(pool_of, tmp_path):
    """threadpoolctl, and so scikit-learn, looks for loaded libraries in this way."""
    packages = make_virtualenv(tmp_path / "env", "--without-pip")
    library = packages / "library.so"
    modules = os.scandir(sysconfig.get_config_var("DESTSHARED"))
    shutil.copy(min(modules, key=lambda module: module.stat().st_size), library)
    warmup = f"import ctypes, os; ctypes.CDLL('{packages}/../site-packages/library.so')"
    lease = pool_of(python=tmp_path / "env", warmup=warmup).claim()
    assert lease.run_code(f"ctypes.CDLL('{library}', os.RTLD_NOLOAD)").ok


@pytest.mark.slow
def test_a_pool_rolls_when_its_virtualenv_is_upgraded_or_made_again(tmp_path):
    def put(version):
        shutil.rmtree(packages / "lib", ignore_errors=True)
        (packages / "lib").mkdir()
        for name in ("__init__", "late"):
            (packages / f"lib/{name}.py").write_text(f"version = {version}")

    def job():
        with pool.claim() as lease:
            return lease.run_code("import lib.late; lib.version, lib.late.version").value

    packages, before = make_virtualenv(env := tmp_path / "env", "--without-pip"), descendants()
    others = {*children(os.getpid())}  # These may include the container engines.
    put(1)
    with Pool(Sandbox(python=env, preload=["lib"]), size=2) as pool:
        assert job() == "(1, 1)"
        pool.wait_ready()
        held = pool.claim()
        assert held.run_code("kept = 1").ok
        put(2)
        assert job() == "(2, 2)"
        shutil.rmtree(env)
        make_virtualenv(env, "--without-pip")
        put(3)
        assert [job() for _ in range(4)] == ["(3, 3)"] * 4
        assert held.run_code("kept").value == "1"
        assert "changed on the host during this lease" in held.run_code("import gone").error
        held.release()
        until(lambda: len({*children(os.getpid())} - others) == 1)  # one watchdog
    assert descendants() == before


def test_a_virtualenv_that_is_made_again_with_another_python_is_not_waited_for(
    monkeypatch, tmp_path
):
    packages = make_virtualenv(tmp_path / "env", "--without-pip")
    found, later = python.find(Sandbox(python=tmp_path / "env")), time.time() + 5
    monkeypatch.setattr(time, "time", lambda: later)
    packages.rmdir()
    assert found.until_settled(later)
    (tmp_path / "env/lib/python3.99/site-packages").mkdir(parents=True)
    assert not found.until_settled(later)


def test_pip_is_the_virtualenvs_even_if_that_has_no_script_for_it(pool_of, tmp_path):
    (pip := make_virtualenv(tmp_path / "env", "--without-pip") / "pip").mkdir()
    (pip / "__init__.py").touch()
    (pip / "__main__.py").write_text("print('its own')")
    assert pool_of(python=tmp_path / "env").claim().exec("pip").stdout == "its own\n"
