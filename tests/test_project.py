"""The shape of the project: its layers, its package, and the examples in its manual."""

import ast
import graphlib
import os
import re
import shlex
import subprocess
import sys
import zipfile

import pytest

import stovetop
from support import repos
from support.agents import SCRIPTED
from support.daemon import LISTEN, e2b_env
from support.machine import REPO
from support.manual import PAGES

SOURCE = REPO / "src/stovetop"
# From the top down.
LAYERS = [
    *("cli", "langchain", "integrations", "operator", "server", "client", "dispatch", "simulate"),
    *("engine", "backends", "execution", "transport", "store", "sizing", "core", "config"),
    *("errors", "guest"),
]
ADAPTERS = ("langchain", "integrations")
# Besides the public API, an adapter may use the words for units and for displays.
SHARED_WITH_ADAPTERS = (["config", "units"], ["guest", "notebook"])
BACKENDS = {
    path.parent.name
    for path in SOURCE.glob("backends/*/__init__.py")
    if "def create(" in path.read_text()
}
PURE = {
    *("array", "bisect", "collections", "contextlib", "dataclasses", "datetime", "enum", "heapq"),
    *("functools", "itertools", "math", "msgspec", "operator", "random", "statistics", "typing"),
}
NEEDED_BY = {
    "sizing/choice.py": {"inspect", "pkgutil"},  # to load a user's policy
    "sizing/lstm.py": {"asyncio", "concurrent", "importlib"},  # to train off the event loop
    "sizing/network.py": {"torch"},
}


def sources(*folders):
    found = [path for folder in folders for path in (SOURCE / folder).rglob("*.py")]
    assert found
    return found


def nodes(path):
    return ast.walk(ast.parse(path.read_text()))


def imports(path):
    """Each as a list of names. Those in functions, and those for type checkers, count too."""
    package = ["stovetop", *path.relative_to(SOURCE).parent.parts]
    for node in nodes(path):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = package[: len(package) - node.level + 1] if node.level else []
            module = node.module.split(".") if node.module else []
            yield from ([*base, *module, alias.name] for alias in node.names)


def test_imports_point_down_the_layers():
    for path in [*SOURCE.glob("*/**/*.py"), *SOURCE.glob("[!_]*.py")]:
        layer = path.relative_to(SOURCE).parts[0].removesuffix(".py")
        for top, *rest in imports(path):
            if top == "stovetop" and layer in ADAPTERS:
                is_public = len(rest) == 1 and rest[0] in stovetop.__all__
                assert is_public or rest[0] == layer or rest[:2] in SHARED_WITH_ADAPTERS, path
            elif top == "stovetop":
                assert rest and rest[0] in LAYERS[LAYERS.index(layer) :], (path, rest)


def file_of(names):
    """The file that an import reaches: that of its longest prefix that is a module."""
    for count in range(len(names), 0, -1):
        stem = SOURCE.parent.joinpath(*names[:count])
        for path in (stem / "__init__.py", stem.with_suffix(".py")):
            if path.exists():
                return path
    return None


def test_no_files_import_each_other_in_a_circle():
    graph = {
        path: {file_of(names) for names in imports(path) if names[0] == "stovetop"}
        for path in sources(".")
    }
    assert SOURCE / "core/limits.py" in graph[SOURCE / "core/pool.py"]
    graphlib.TopologicalSorter(graph).prepare()  # Its error lists the files of a circle.


def test_a_module_that_is_imported_by_its_name_is_in_the_importers_own_folder():
    """Or in another package. Else it could be of any layer, and no other test would see it."""
    for path in set(sources(".")) - set(sources("guest")):
        for node in nodes(path):
            if isinstance(node, ast.Call) and re.search(
                r"\b(import_module|__import__)$", ast.unparse(node.func)
            ):
                words = ", ".join(map(ast.unparse, node.args))
                assert re.fullmatch(
                    r"f?'\.[^.]+(\.\w+\})?', __(name|package)__|'(?!stovetop)\w[\w.]*'", words
                ), (path, words)


def test_the_guest_needs_only_the_standard_library_and_itself():
    """It is loaded under another name, so it cannot say `stovetop`."""
    for path in sources("guest"):
        assert not re.search(r"^ *(from|import) stovetop\b", path.read_text(), re.MULTILINE), path
        for top, *rest in imports(path):
            assert top in sys.stdlib_module_names or [top, *rest[:1]] == ["stovetop", "guest"], path


def test_no_backend_imports_another_but_for_agents_which_live_in_worktrees():
    used = {
        (path.relative_to(SOURCE).parts[1], names[2])
        for path in sources("backends")
        for names in imports(path)
        if names[1:2] in (["backends"], ["config"]) and names[2:] and names[2] in BACKENDS
    }
    assert {(user, other) for user, other in used if user != other} == {("agent", "worktree")}


def test_the_engine_never_asks_which_backend_it_has():
    for path in sources("engine", "core", "sizing", "simulate"):
        imported = {name.lower().removesuffix("s") for names in imports(path) for name in names}
        assert not BACKENDS & imported, path
        for node in nodes(path):
            assert not (isinstance(node, ast.Constant) and node.value in BACKENDS), path
            if isinstance(node, ast.Attribute):
                assert not ast.unparse(node).endswith("template.backend"), path


def test_the_core_and_the_policies_do_no_io_and_read_no_clock():
    for path in sources("core", "sizing"):
        used = {top for top, *_ in imports(path)} - {"stovetop", "__future__"}
        assert used <= PURE | NEEDED_BY.get(str(path.relative_to(SOURCE)), set()), path
        called = {ast.unparse(node.func) for node in nodes(path) if isinstance(node, ast.Call)}
        assert not [name for name in called if re.search(r"^(open|print)$|\.(now|today)$", name)]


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


@pytest.mark.slow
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
