import re
import sys

from stovetop.config import file
from support import repos


def test_it_fits_the_folder_and_never_overwrites(stovetop, tmp_path):
    packages = tmp_path / ".venv/lib/python3.11/site-packages"
    for name in ("pandas", "sklearn", "numpy"):
        (packages / name).mkdir(parents=True)
    (tmp_path / ".venv/bin").mkdir()
    (tmp_path / ".venv/bin/python").symlink_to(sys.executable)
    (tmp_path / ".venv/pyvenv.cfg").touch()
    (tmp_path / "requirements.txt").write_text("Pandas==2\nscikit-learn\nscipy\n", "utf-16")
    (tmp_path / "package.json").write_text("{}")
    assert stovetop("init").returncode == 0
    path = tmp_path / "stovetop.toml"
    ((template, settings, _),) = file.read(path).pools.values()
    assert (template.python, template.preload) == (f"{tmp_path}/.venv", ["pandas", "sklearn"])
    assert settings.roles == ["python", "node"] and len(path.read_text().splitlines()) < 25
    path.write_text("# mine")
    again = stovetop("init")
    assert again.returncode == 2 and b"exists already" in again.stderr
    assert path.read_text() == "# mine"


def test_in_an_empty_folder_it_runs_and_its_comments_are_settings(stovetop, tmp_path):
    stovetop("init")
    assert stovetop("run", "-c", "print(42)").stdout == b"42\n"
    path = tmp_path / "stovetop.toml"
    path.write_text(re.sub(r"(?m)^# (?=\w+ =|\[)", "", path.read_text()))
    config = file.read(path)
    assert config.limits.max_slots
    assert config.pools["default"].template.network == ["example.org"]


def test_a_converted_pool_serves_and_is_never_overwritten(stovetop, has_git, tmp_path):
    repo = repos.repository(tmp_path / "repo")
    source = "warm_pool: {roles: [qa]}\nworktree_setup: {setup_command: echo 42 > made}\n"
    (repo / "bernstein.yaml").write_text(source)
    done = stovetop("init", "--from", "repo/bernstein.yaml")
    assert (done.returncode, done.stdout) == (0, b"")
    assert stovetop("run", "-p", "qa", "--", "cat", "made").stdout == b"42\n"
    (tmp_path / "stovetop.toml").write_text("# mine")
    again = stovetop("init", "--from", "repo/bernstein.yaml")
    assert again.returncode == 2 and (tmp_path / "stovetop.toml").read_text() == "# mine"


def test_a_missing_source_is_named_without_steering_the_terminal(stovetop):
    done = stovetop("init", "--from", "\x1b[2J.yaml")
    assert done.returncode == 2 and b"\\x1b[2J.yaml: cannot be read" in done.stderr
