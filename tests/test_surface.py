"""What users can rely on. `surface.txt` has a line for each name, and a released line stays."""

import argparse
import dataclasses
import inspect
import os
import re
from pathlib import Path
from unittest import mock

import pytest

import stovetop
import stovetop.langchain
import stovetop.sizing
from stovetop.cli.parser import parse
from stovetop.config.dispatch import DispatchSettings
from stovetop.config.server import Limits, ServerSettings, TokenSettings
from stovetop.config.settings import PoolSettings, Template
from stovetop.config.sizing import ScheduleSettings
from stovetop.config.worktree import McpServer
from stovetop.core.stats import SizingStats
from stovetop.integrations.mcp import tools
from stovetop.sizing.choice import POLICIES
from stovetop.transport.failures import CODES
from support.daemon import Daemon, document

RELEASED = Path(__file__).with_name("surface.txt")
RECORD = "RECORD_SURFACE=1 .venv/bin/pytest tests/test_surface.py"
# Users get these from us, so how they are made is our own affair.
GIVEN = ("AsyncClient", "AsyncLease", "Client", "Lease", "Result", "Stats", "SizingStats")
PLAIN = (str, int, float, bool)
TABLES = {
    "server": ServerSettings,
    "limits": Limits,
    "dispatch": DispatchSettings,
    "tokens.NAME": TokenSettings,
    "pools.NAME": PoolSettings,
    "pools.NAME.mcp_servers.NAME": McpServer,
    "pools.NAME.sizing.schedule": ScheduleSettings,
}


def python():
    for module in (stovetop, stovetop.sizing, stovetop.langchain):
        for name in module.__all__:
            thing, path = getattr(module, name), f"{module.__name__}.{name}"
            yield from (of_class if inspect.isclass(thing) else of_function)(path, thing)
    yield from of_class("stovetop.Stats.sizing", SizingStats, has_methods=False)


def of_class(path, kind, has_methods=True):
    yield path
    if issubclass(kind, Exception):
        bases = [base for base in kind.__mro__[1:] if base not in Exception.__mro__]
        yield from (f"{path} is a {base.__name__}" for base in bases)
        return
    if kind.__name__ not in GIVEN and kind is not stovetop.sizing.Policy:
        yield from of_function(path, kind)
    if issubclass(kind, Template):  # Its keys are public, and its methods are not.
        return
    if dataclasses.is_dataclass(kind):
        yield from (f"{path}.{field.name}" for field in dataclasses.fields(kind))
    ours = [base for base in kind.__mro__ if has_methods and base.__module__.startswith("stovetop")]
    for name, member in (pair for base in ours for pair in vars(base).items()):
        if name in ("__enter__", "__aenter__", "__await__"):
            yield f"{path}.{name}"
        elif not name.startswith("_") and inspect.isfunction(member):
            yield from of_function(f"{path}.{name}", member)
        elif not name.startswith("_"):
            yield f"{path}.{name}"


def of_function(path, function):
    """A line for each argument, so that a new one leaves the others' as they are."""
    path = "await " * inspect.iscoroutinefunction(function) + path
    yield f"{path}()"
    given = [
        each for each in inspect.signature(function).parameters.values() if each.name != "self"
    ]
    for place, each in enumerate(given):
        is_plain = each.default in (each.empty, None, ()) or type(each.default) in PLAIN
        shown = each.replace(annotation=each.empty) if is_plain else f"{each.name}=..."
        before = "*, " if each.kind is each.KEYWORD_ONLY else "_, " * place
        yield f"{path}({before}{shown})"


def commands(parser):
    yield parser.prog
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            yield from (line for sub in action.choices.values() for line in commands(sub))
        elif action.help != argparse.SUPPRESS and action.dest != "help":
            has_value = bool(action.option_strings) and action.nargs != 0
            values = action.choices or ["VALUE" * has_value]
            for word in action.option_strings or [action.metavar or action.dest.upper()]:
                yield from (f"{parser.prog} {word} {value}".rstrip() for value in values)


def grammar():
    method = mock.patch.object(
        argparse.ArgumentParser, "parse_known_args", autospec=True, side_effect=SystemExit
    )
    with method as parsing, pytest.raises(SystemExit):
        parse([])
    return parsing.call_args.args[0]


def keys():
    for table, kind in TABLES.items():
        yield from (f"[{table}] {key}" for key in kind.__struct_fields__)
    for kind in (getattr(stovetop, name) for name in stovetop.__all__):
        if inspect.isclass(kind) and issubclass(kind, Template):
            yield from (f"[pools.NAME] {kind.backend}: {key}" for key in kind.__struct_fields__)
    for name, kind in POLICIES.items():
        yield from (
            f"[pools.NAME.sizing] {name}: {key}" for key in inspect.signature(kind).parameters
        )


def routes():
    for path, by_method in document()["paths"].items():
        for method, operation in by_method.items():
            yield (route := f"{method.upper()} {path}")
            options = (each for each in operation["parameters"] if each["in"] != "path")
            yield from (f"{route} {each['in']} {each['name']}" for each in options)
    for name, schema in document()["components"]["schemas"].items():
        yield from (f"{name}.{field}" for field in schema.get("properties", ()))
    yield from (f"error {code} {status}" for code, (status, _) in CODES.items())


def mcp_tools():
    for name, kind in tools.KINDS.items():
        yield name
        yield from (f"{name} {field}" for field in kind.__struct_fields__)


def metrics(folder):
    with Daemon(folder, "[pools.default]\nsize = 0") as daemon:
        text = daemon.start().http("GET", "/metrics").body.decode()
    return re.findall(r"^# TYPE (stovetop_.*)", text, re.MULTILINE)


def test_nothing_public_is_lost_and_nothing_becomes_public_unnoticed(tmp_path):
    parts = {
        "python": python(),
        "command": commands(grammar()),
        "config": keys(),
        "http": routes(),
        "mcp": mcp_tools(),
        "metric": metrics(tmp_path),
    }
    found = {f"{part}: {line}" for part, lines in parts.items() for line in lines}
    released = set(RELEASED.read_text().splitlines())
    if os.environ.get("RECORD_SURFACE"):  # It only adds, so it cannot hide a loss.
        released |= found
        ordered = sorted(released, key=lambda line: line.replace("await ", ""))
        RELEASED.write_text("".join(f"{line}\n" for line in ordered))
    if lost := sorted(released - found):
        advice = f"Bring these back, or if they were never released, delete them from {RELEASED}:"
        pytest.fail("\n".join([advice, *lost]), pytrace=False)
    if new := sorted(found - released):
        advice = f"These would be public for good. Hide them, or document them and run `{RECORD}`:"
        pytest.fail("\n".join([advice, *new]), pytrace=False)
