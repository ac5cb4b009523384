"""The manual's examples work, its links lead somewhere, and what it quotes is the product's."""

import ast
import json
import os
import re
import shlex
import shutil
import subprocess
import tomllib

import jsonschema
import pytest
import yaml

from stovetop.cli.parser import parse
from stovetop.config import file
from stovetop.operator import crds
from stovetop.operator.resources import WarmPool
from stovetop.sizing.sizer import Sizer
from support import repos
from support.agents import SCRIPTED
from support.daemon import COMMAND, LISTEN, Daemon
from support.machine import REPO, system_program
from support.manual import PAGES, blocks, prose, rows, sections

# The pages whose shell examples are run, each with some of what those must print.
PRINTS = {
    "README.md": ["42\n", "workspace\n", "default  sandbox", "did best", " done: "],
    "agents.md": [" done: "],
    "commands.md": ["['one', 'two']", '"value": "42"', "42\n\n"],
    "daemon.md": ["default  sandbox"],
    "http.md": [r'"stdout":"you\na,b\n"', r'{"stdout":"42\n"}'],
    "operations.md": ['stovetop_slots{pool="default"', '"kind":"start"'],
    "simulate.md": ["did best"],
    "tasks.md": ["Transcript:", "1 added"],
    "worktrees.md": ["Fix the login"],
}
# `make` would run the tests again, and Claude Code needs a login.
NOT_RUN = re.compile(r"^make |\bclaude ", re.MULTILINE)
PROJECT = {
    "script.py": "import sys; print(sys.argv[1:])",
    ".beads/issues.jsonl": '{"id": "bd-1", "title": "An issue", "status": "open"}',
}

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def examples(*languages):
    return pytest.mark.parametrize(
        ("page", "text"),
        [
            pytest.param(page, text, id=page.name)
            for page in PAGES
            for language, text in blocks(page)
            if language in languages
        ],
    )


def whole(page, text):
    """A block that has only a table inside a pool goes on from the first block of its page."""
    if re.match(r"\[+pools\.[\w-]+\.", text):
        return next(block.text for block in blocks(page) if block.language == "toml") + text
    return text


@examples("toml")
def test_a_configuration_loads(tmp_path, page, text):
    (path := tmp_path / "stovetop.toml").write_text(whole(page, text))
    for pool in file.read(path).pools.values():
        Sizer(pool.settings)


@examples("toml")
def test_a_pool_does_not_take_the_name_of_a_role_that_init_writes(page, text):
    """Readers add these to the file that `init` gave them."""
    assert not tomllib.loads(text).get("pools", {}).keys() & {"python", "node"}


@examples("json")
def test_the_commands_in_a_json_example_are_accepted(page, text):
    def check(table):
        if str(table.get("command")).startswith("stovetop"):
            parse([*shlex.split(table["command"])[1:], *table.get("args", ())])
        return table

    assert json.loads(text, object_hook=check)


@examples("jsonl")
def test_example_jobs_pass(sandboxes, tmp_path, page, text):
    done = subprocess.run(
        [*COMMAND, "batch", "-"], input=text, cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout
    assert len(done.stdout.splitlines()) == len(text.splitlines())


@examples("yaml")
def test_a_resource_fits_its_definition(page, text):
    specs = {each["spec"]["names"]["kind"]: each["spec"] for each in crds.definitions()}
    for resource in yaml.safe_load_all(text):
        if "kind" not in resource:
            continue
        (version,) = (spec := specs[resource["kind"]])["versions"]
        schema = version["schema"]["openAPIV3Schema"]
        assert resource["apiVersion"] == f"{spec['group']}/{version['name']}"
        assert resource["spec"].keys() <= schema["properties"]["spec"]["properties"].keys()
        jsonschema.validate(resource, schema)
        if resource["kind"] == "WarmPool":
            WarmPool.of(resource, {})


@examples("sh")
def test_a_shell_example_has_only_commands_that_the_parser_accepts(page, text):
    subprocess.run(["bash", "-n"], input=text, text=True, check=True)
    for words in stovetop_commands(text):
        parse(words)


def stovetop_commands(script):
    """The arguments of each, with a word in place of what a pipe or a substitution would give."""
    script = re.sub(r"<\(.*?\)", "FILE", script.replace("\\\n", " "))
    script = re.sub(r"xargs -r (.*)", r"\1 ID", script)
    found = r"""(?:^|[(|&;])\s*(?:\w+=\S+ )*stovetop ((?:'[^']*'|"[^"]*"|[^'"()|&;<>#\n])*)"""
    return [shlex.split(each) for each in re.findall(found, script, re.MULTILINE)]


def test_commands_are_found_wherever_a_shell_would_run_them():
    script = """a=$(stovetop claim) && A=1 stovetop run -c 'f(1)' # no stovetop up
    echo | stovetop batch - > stovetop.log; kubectl -n stovetop get pods"""
    assert stovetop_commands(script) == [["claim"], ["run", "-c", "f(1)"], ["batch", "-"]]


@pytest.fixture
def project(sandboxes, has_git, tmp_path):
    """A reader's repository, as a daemon that is not started, with our agent as `opencode`."""
    (programs := tmp_path / "bin").mkdir()
    stovetop = f'{shlex.join(COMMAND)} "$@"'
    for name, command in {"stovetop": stovetop, "opencode": shlex.join(SCRIPTED)}.items():
        (programs / name).write_text(f"#!/bin/sh\nexec {command}\n")
        (programs / name).chmod(0o755)
    shutil.copytree(REPO / "examples", repos.repository(tmp_path / "app", PROJECT) / "examples")
    path = f"{programs}:{os.environ['PATH']}"
    with Daemon(tmp_path / "app", PATH=path, AGENT_LOG=os.devnull) as daemon:
        daemon.path.unlink()
        yield daemon


def follow(page, project):
    """Run a page's shell examples in order, each with the last configuration above it."""
    printed, config = "", None
    for language, text in blocks(page):
        if language == "toml":
            config = whole(page, text)
        elif language == "sh" and not NOT_RUN.search(text):
            for program in re.findall(r"\b(?:curl|jq)\b", text):
                system_program(program)
            if config:
                project.path.write_text(config.replace('"npm ci"', '"true"'))  # It has no packages.
            done = subprocess.run(
                ["bash", "-e", "-o", "pipefail", "-c", text],
                cwd=project.folder,
                env=project.env,
                input="",
                capture_output=True,
                text=True,
            )
            assert done.returncode == 0 and "cannot build" not in done.stderr, done
            printed += done.stdout
    return printed


@pytest.mark.slow
@pytest.mark.parametrize("page", [p for p in PAGES if p.name in PRINTS], ids=lambda p: p.name)
def test_a_pages_shell_examples_run(project, page):
    if page.name == "tasks.md":
        project.path.write_text(repos.pool_config(".", "coder", backend="agent", command=SCRIPTED))
    if page.name == "http.md":
        project.path.write_text(LISTEN)
        project.env["STOVETOP_TOKEN"] = "t"
        project.env["STOVETOP_URL"] = project.start().url
    printed = follow(page, project)
    assert not [part for part in PRINTS[page.name] if part not in printed], printed
    if page.name == "http.md":
        assert project.pool()["leased"] == 0
    if page.name == "simulate.md":
        shown = next(text for language, text in blocks(page) if not language)
        assert all(part in printed for part in shown.split("...\n")), printed


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@each_page
def test_every_link_leads_somewhere(page):
    broken = []
    for link in re.findall(r"\]\((?!https?:)([^)]*)\)", prose(page)):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    assert not broken


def test_the_readme_leads_to_every_page():
    assert not [page for page in PAGES[1:] if f"(docs/{page.name})" not in prose(PAGES[0])]


@each_page
def test_only_tables_are_wider_than_100_columns(page):
    lines = page.read_text().splitlines()
    assert not [line for line in lines if len(line) > 100 and not line.startswith("|")]


def test_extras_are_all_listed_and_are_named_in_one_way():
    project = tomllib.loads((REPO / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"].keys() - {"dev", "test"}
    assert {name for name, _ in rows(sections("configuration.md")["Extras"], "extra")} == extras
    manual = "".join(page.read_text() for page in PAGES)
    named = re.findall(r"pip install (\S*\[.*?\]'?)", manual)
    assert set(named) <= {f"'stovetop[{extra}]'" for extra in (*extras, "NAME")}


def test_every_message_that_a_symptom_quotes_is_in_the_source():
    strings = "\n".join(
        node.value
        for path in (REPO / "src").rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.Constant) and isinstance(node.value, str)
    )
    symptoms = rows(prose(REPO / "docs/operations.md"), "symptom", "cause", "action")
    quoted = [words for symptom, _, _ in symptoms for words in re.findall(r'"(.*?)"', symptom)]
    assert quoted and not [words for words in quoted if words not in strings]
