import math
import re
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from stovetop import AsyncPool, ConfigError, Container, Sandbox
from stovetop.config.settings import PoolKeys, PoolSettings
from stovetop.config.units import byte_count, seconds
from stovetop.config.worktree import Worktree


def test_durations_and_sizes_read_as_people_write_them():
    durations = {
        "500ms": 0.5,
        "30s": 30,
        " 5 M": 300,
        "1h30m": 5400,
        "2.5": 2.5,
        0: 0,
        "never": math.inf,
    }
    assert {text: seconds(text) for text in durations} == durations
    sizes = {"512MiB": 2**29, "2GB": 2 * 10**9, "1.5 kib": 1536, 7: 7}
    assert {text: byte_count(text) for text in sizes} == sizes


@given(st.text("0123456789.-e msdhGiB") | st.floats() | st.integers() | st.booleans())
def test_any_other_duration_or_size_is_a_value_error(value):
    for read in (seconds, byte_count):
        try:
            assert read(value) >= 0
        except ValueError as error:
            assert repr(value) in str(error)


@pytest.mark.parametrize(
    ("keys", "says"),
    [
        ({"preload": "pandas"}, "preload: Expected `array`"),
        ({"preload": ["pandas, numpy"]}, "one per item"),
        ({"memory": "512M"}, "memory: '512M' is not a size"),
        ({"memory": 512}, "512 bytes cannot run Python"),
        ({"disk": "2GiB"}, "less than `memory`"),
        ({"network": "bridge"}, '"none" or "host"'),
        ({"processes": 0}, "processes: Expected `int` >= 1"),
        ({"cpus": math.nan}, "cpus"),
        ({"mounts": ["/a:b"]}, "cannot read '/a:b'"),
        ({"env": {"A": "a\0"}}, "the value of A"),
    ],
)
def test_a_bad_template_names_the_key_and_the_fix(keys, says):
    with pytest.raises(ConfigError, match=re.escape(says)):
        Sandbox(**keys)


@pytest.mark.parametrize(
    ("keys", "says"),
    [
        ({"size": -1}, "size: Expected `int` >= 0"),
        ({"size": True}, "size: Expected `int | str`"),
        ({"max_lease": 1}, "did you mean 'max_leases'"),
        ({"ttl": 0}, "ttl: must be more than 0"),
        ({"preload": ["json"]}, "Sandbox(preload=...)"),
    ],
)
def test_a_bad_pool_setting_names_the_key_and_the_fix(keys, says):
    with pytest.raises(ConfigError, match=re.escape(says)):
        AsyncPool(Sandbox(), **keys)


@pytest.mark.parametrize(
    ("keys", "says"),
    [
        ({"image": None}, "either `image`"),
        ({"dockerfile": "."}, "not both"),
        ({"image": "node 22"}, "no image's name"),
        ({"image": "a/../../containers/b"}, "no image's name"),
        ({"runtime": ""}, 'such as "runsc"'),
        ({"network": "container:other"}, '"bridge"'),
        ({"idle_memory": "3GiB"}, "at most `memory`"),
        ({"idle_memory": "low"}, "idle_memory: 'low' is not a size"),
        ({"processes": 4}, "at least 16"),
    ],
)
def test_a_bad_container_names_the_key_and_the_fix(keys, says):
    with pytest.raises(ConfigError, match=re.escape(says)):
        Container(**{"image": "localhost:5000/a/b_c:1.0-x", **keys})


def test_a_worktree_has_no_warm_tier_even_if_other_pools_do():
    with pytest.raises(ConfigError, match="warm_size: a worktree cannot be paused"):
        AsyncPool(Worktree(), warm_size=1)
    assert Worktree.pool_settings({}, {"warm_size": 1, "idle_timeout": 5}).warm_size == 0


def test_paths_are_fixed_when_the_template_is_made(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    template = Sandbox(workspace=Path("w"), mounts=(Path("d"), "d:/x:rw"), python="python3")
    assert (template.workspace, template.python) == (f"{tmp_path}/w", "python3")
    assert template.mounts == [f"{tmp_path}/d:{tmp_path}/d:ro", f"{tmp_path}/d:/x:rw"]


def test_the_typed_keywords_are_the_pool_settings():
    assert tuple(PoolKeys.__annotations__) == PoolSettings.__struct_fields__
