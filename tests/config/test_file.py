import os
import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from stovetop import ConfigError
from stovetop.config import file, state, text

SAMPLE = """\
[defaults]
ttl = "1h"
size = 5
preload = ["json"]

[pools.one]
size = 0
workspace = "données"

[pools.two]
backend = "sandbox"
"""


@pytest.fixture
def path(monkeypatch, tmp_path):
    (tmp_path / "below").mkdir()
    monkeypatch.chdir(tmp_path / "below")
    return tmp_path / "stovetop.toml"


def test_with_no_file_there_is_one_plain_pool(path):
    assert list(file.load().pools) == ["default"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_a_pools_own_value_wins_and_paths_start_at_the_file(path, encoding):
    path.write_text(SAMPLE, encoding=encoding, newline="\r\n")
    one, two = file.load().pools.values()
    assert (one.settings.size, two.settings.size, one.settings.ttl) == (0, 5, "1h")
    assert (one.template.workspace, two.template.preload) == (f"{path.parent}/données", ["json"])


def test_the_flag_wins_over_the_variable_which_wins_over_the_search(monkeypatch, path):
    for name in ("stovetop", "variable", "flag"):
        path.with_stem(name).write_text(f"[pools.{name}]")
    assert list(file.load().pools) == ["stovetop"]
    monkeypatch.setenv("STOVETOP_CONFIG", "../variable.toml")
    assert list(file.load().pools) == ["variable"]
    assert list(file.load("../flag.toml").pools) == ["flag"]


@pytest.mark.root
def test_another_users_file_is_not_picked_up_unasked(path):
    path.touch()
    os.chown(path, 12345, 12345)
    with pytest.raises(ConfigError, match="another user"):
        file.load()
    assert file.load(str(path)).path == path


@pytest.mark.parametrize(
    ("content", "says"),
    [
        (b"[pools.a]\nprelaod = []", "pool 'a': unknown key 'prelaod'; did you mean 'preload'?"),
        (b"[pools.a]\nsize = '3'", "pool 'a': size: write a number without quotes"),
        (b"[pools.a]\nbackend = 'sandbx'", "did you mean 'sandbox'?"),
        (b"[pools.a]\nimage = 'node'", 'needs backend = "container"'),
        (b"[pool.a]", "did you mean 'pools'?"),
        (b"[pools]\nsize = 3", "written [pools.size]"),
        (b"[pools.a]\nsize = ", "not valid TOML"),
        (b"# ok\n# caf\xe9", "line 2: this is not UTF-8"),
        (b"[defaults]\nsize = -1", "(it is set under [defaults])"),
        (b"x = " + b"9" * 5000, "not valid TOML"),
        (b"max_slots = 3", "max_slots belongs under [limits]"),
        (b"[limits]\nmax_slot = 3", "[limits]: unknown key 'max_slot'; did you mean 'max_slots'?"),
        (b"[limits]\nmemory = '8 gigs'", "[limits]: memory: '8 gigs' is not a size"),
        (b"[server]\nlisten = ':7450'", "[server]: listen: cannot read ':7450'; write HOST:PORT"),
        (b"[server]\ntls_key = 'k'", "needs tls_cert"),
        (b"[tokens.a]\npools = ['defualt']", "token 'a': pools: unknown pool 'defualt'; did you"),
        (b"[tokens.'../a']", "name it with letters"),
        (b"[pools.a]\nroles = 'qa'", "pool 'a': roles: Expected `array`"),
        (b"[pools.a]\nroles = ['b']\n[pools.b]", "roles: 'b' already leads to pool 'b'"),
        (b"[defaults]\nroles = ['r']\n[pools.a]\n[pools.b]", "'r' already leads to pool 'a'"),
        ("[pools.a]\nsize =\xa01".encode(), "(at line 2, column 7); the character there, U+00A0"),
        (SAMPLE.encode(), "choose a pool with -p: one, two"),
    ],
    ids=lambda value: value[:30],
)
def test_a_bad_file_is_named_with_the_place_and_the_fix(path, content, says):
    path.write_bytes(content)
    with pytest.raises(ConfigError, match=f"^{re.escape(str(path))}: .*{re.escape(says)}"):
        file.load().named(None)


def test_each_file_has_a_state_folder_whose_name_never_changes(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_STATE_HOME", "/state")
    assert state.state_folder(None) == "/state/stovetop/default"
    assert state.state_folder("/no/app/stovetop.toml") == "/state/stovetop/app-5e4ce4beeffafaaa"
    (tmp_path / "link").symlink_to(tmp_path)
    one, same, other = (f"{tmp_path}/{name}.toml" for name in ("a", "link/a", "b"))
    assert state.state_folder(one) == state.state_folder(same) != state.state_folder(other)


@given(
    lines=st.lists(st.text("aé€😀\u2028\x0c ").map("{".__add__), min_size=1),
    end=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]),
    step=st.integers(1, 9),
)
def test_lines_are_the_same_however_they_are_saved_and_read(lines, end, encoding, step):
    data = end.join(lines).encode(encoding)
    chunks = (data[at : at + step] for at in range(0, len(data), step))
    assert list(text.lines(lambda: next(chunks, b""), 1000)) == lines


def test_an_endless_line_is_cut_and_the_next_is_whole():
    chunks = iter([b"x" * 100] * 100 + [b"\nnext"])
    assert list(text.lines(lambda: next(chunks, b""), 10)) == ["x" * 11, "next"]
