"""The manual's tables of settings have every key and no other, each with its true default."""

import inspect
import re
import tomllib

import msgspec
import pytest

from stovetop import Agent, ConfigError, Container, Pod, Sandbox, Worktree
from stovetop.config import file
from stovetop.config.dispatch import DispatchSettings
from stovetop.config.server import Limits, ServerSettings, TokenSettings
from stovetop.config.settings import PoolSettings
from stovetop.config.sizing import ScheduleSettings
from stovetop.config.units import byte_count
from stovetop.sizing import Seasonal, Utilization
from stovetop.sizing.sizer import DEFAULT_MAX_SIZE
from support.manual import rows, sections

SECTIONS = sections("configuration.md")
KINDS = {
    "Pool settings": PoolSettings,
    "Schedules": ScheduleSettings,
    "Sandbox settings": Sandbox,
    "Container settings": Container,
    "Pod settings": Pod,
    "Worktree settings": Worktree,
    "Agent settings": Agent,
    "Dispatch": DispatchSettings,
    "Limits": Limits,
    "Server": ServerSettings,
    "Tokens": TokenSettings,
}
UNSET = (None, "", (), {})
IN_WORDS = {"days": ("all", "mon-sun"), "max_size": (str(DEFAULT_MAX_SIZE), None)}


def value_of(cell):
    return tomllib.loads(f"value = {cell.strip('`')}")["value"]


def defaults_of(kind):
    return {
        field.name: field.default_factory() if callable(field.default_factory) else field.default
        for field in msgspec.structs.fields(kind)
    }


def test_every_table_of_keys_is_checked():
    assert {heading for heading, text in SECTIONS.items() if rows(text, "key")} == KINDS.keys()


@pytest.mark.parametrize(("heading", "kind"), KINDS.items())
def test_a_table_has_every_key_and_no_other_with_its_default(heading, kind):
    actual = defaults_of(kind)
    if kind is Agent:
        actual = {key: actual[key] for key in actual.keys() - defaults_of(Worktree).keys()}
    if kind is PoolSettings:
        actual["backend"] = file.read(None).pools["default"].template.backend
    listed = [(key.strip("`"), cell) for key, cell, _ in rows(SECTIONS[heading], "key", "default")]
    assert sorted(key for key, _ in listed) == sorted(actual)
    for key, cell in listed:
        if key in IN_WORDS:
            assert (cell, actual[key]) == IN_WORDS[key]
        elif key == "lock_files":
            said = sections("worktrees.md")["What is in a slot"].partition("`lock_files` is")[2]
            assert set(re.findall("`(.*?)`", said.partition("in any folder")[0])) == {*actual[key]}
        elif re.fullmatch(r"`[^`]*`|[\d.]+", cell):
            assert value_of(cell) == actual[key], key
        elif cell != "required":
            assert actual[key] in UNSET, key
        elif actual[key] is not msgspec.NODEFAULT:
            with pytest.raises(ConfigError, match=key):
                kind()


@pytest.mark.parametrize(("memory", "half", "idle"), [("4GiB", 2048, 512), ("512MiB", 256, 256)])
def test_the_defaults_that_follow_from_memory(memory, half, idle):
    container = Container(image="any", memory=memory)
    assert Sandbox(memory=memory).disk_bytes() == container.disk_bytes() == half << 20
    assert container.idle_bytes() == byte_count(f"{idle}MiB")


def test_each_backends_own_defaults_are_listed():
    listed = {}
    for backend, cell in rows(SECTIONS["Pool settings"], "backend"):
        inherited = listed["worktree"] if "Those of a worktree" in cell else {}
        listed[backend] = inherited | tomllib.loads("\n".join(re.findall("`(.*?)`", cell)))
    kinds = (Sandbox, Container, Pod, Worktree, Agent)
    assert listed == {kind.backend: kind.pool_defaults for kind in kinds if kind.pool_defaults}


@pytest.mark.parametrize("policy", [Seasonal, Utilization])
def test_a_policys_options_are_listed_with_their_defaults(policy):
    listed = {
        key.strip("`"): value_of(cell)
        for keys, cells, _ in rows(sections("sizing.md")[policy.__name__], "option", "default")
        for key, cell in zip(keys.split(", "), cells.split(", "), strict=True)
    }
    options = inspect.signature(policy).parameters
    own = options.keys() - {"hit_rate", "min_size", "max_size"}
    assert listed == {name: options[name].default for name in own}
