"""The shape of the project: its layers, its package, and the examples in its manual."""

import ast
import os
import re
import shlex
import subprocess
import sys
import zipfile

import pytest

from support import repos
from support.agents import SCRIPTED
from support.daemon import LISTEN, e2b_env
from support.machine import REPO

SOURCE = REPO / "src/stovetop"
# From the top down.
LAYERS = [
    *("cli", "langchain", "operator", "server", "client", "dispatch", "simulate", "engine"),
    *("backends", "store", "sizing", "core", "config", "errors", "guest"),
]
BACKENDS = {"sandbox", "container", "pod", "worktree", "agent"}
PAGES = [REPO / "README.md", *sorted((REPO / "docs").glob("*.md"))]


def imports(path):
    package = ["stovetop", *path.relative_to(SOURCE).parent.parts]
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = package[: len(package) - node.level + 1] if node.level else []
            module = node.module.split(".") if node.module else []
            yield from ([*base, *module, alias.name] for alias in node.names)


def test_imports_point_down_the_layers_and_the_engine_knows_no_backend():
    for path in [*SOURCE.glob("*/**/*.py"), *SOURCE.glob("[!_]*.py")]:
        layer = path.relative_to(SOURCE).parts[0].removesuffix(".py")
        for top, *rest in imports(path):
            if top == "stovetop":
                assert LAYERS.index(rest[0]) >= LAYERS.index(layer), path
                assert layer not in ("engine", "core") or not BACKENDS & set(rest), path
            elif layer == "guest":
                assert top in sys.stdlib_module_names, path


def test_the_core_does_no_io():
    used = {top for path in SOURCE.glob("core/*.py") for top, *_ in imports(path)}
    assert not used & {"asyncio", "os", "socket", "subprocess", "threading", "time"}


def test_it_runs_from_a_wheel_outside_the_checkout(sandboxes, tmp_path):
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
    subprocess.run(build, cwd=REPO, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path)
    assert (tmp_path / "stovetop/py.typed").exists()
    program = (
        "import stovetop.cli as cli; print(cli.__file__); cli.main(['run', '-c', 'print(42)'])"
    )
    output = subprocess.check_output([sys.executable, "-uc", program], cwd=tmp_path, input=b"")
    assert output.decode().split() == [f"{tmp_path}/stovetop/cli/__init__.py", "42"]


@pytest.mark.parametrize(
    "example",
    [
        pytest.param(code, id=page.name)
        for page in PAGES
        for code in re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)
    ],
)
def test_an_example_in_the_manual_prints_what_it_says(start, has_git, tmp_path, example):
    env = start().env if "connect(" in example else None
    if "e2b" in example:
        daemon = start(LISTEN)
        env = daemon.env | e2b_env(daemon.url, daemon.token())
    if "Agent(" in example:
        (agent := tmp_path / "opencode").write_text(f"#!/bin/sh\nexec {shlex.join(SCRIPTED)}\n")
        agent.chmod(0o755)
        env = {**os.environ, "PATH": f"{tmp_path}:{os.environ['PATH']}", "AGENT_LOG": os.devnull}
    if "repo=" in example:
        tmp_path = repos.repository(tmp_path / "repo")
    command = [sys.executable, "-c", example]
    output = subprocess.check_output(command, cwd=tmp_path, env=env, text=True)
    assert output.splitlines() == re.findall(r"print\(.*  # (.*)", example)


def test_every_test_that_the_manual_cites_exists():
    cited = {name for page in PAGES for name in re.findall(r"`(test_\w+)`", page.read_text())}
    tests = "".join(path.read_text() for path in (REPO / "tests").rglob("test_*.py"))
    assert cited and not [name for name in cited if f"def {name}(" not in tests]
