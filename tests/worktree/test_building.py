"""`copy` and `setup`."""

import itertools
import os
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from stovetop import (
    BuildError,
    ConfigError,
    Pool,
    PoolClosedError,
    PoolTimeoutError,
    UnsavedWorkError,
    Worktree,
)
from support.daemon import until
from support.repos import add_submodule, branches, commit, git, head, repository, worktrees, write


def files(path):
    found = (each.relative_to(path) for each in path.rglob("*") if not each.is_dir())
    return sorted(set(map(str, found)) - {".git", ".gitignore", "a.txt", "src/b.txt", "deps.lock"})


def test_copy_and_worktreeinclude_bring_untracked_files_only(repo, pool_of, tmp_path):
    commit(repo, {".worktreeinclude": "*.key\n*.txt\n", ".gitignore": ".env\n*.key\n"})
    git(repo, "switch", "-c", "mine")
    commit(repo, {"local/tracked": ""})
    write(repo, {".env": "1", "web/.env": "2", "local/x/y": "3", "a.txt": "edited", "other": ""})
    write(repo, {"in.key": "", "not-ignored.txt": "", "venv/pyvenv.cfg": "", "venv/its.key": ""})
    write(tmp_path, {"outside": "far"})
    (repo / "link").symlink_to("../outside")
    (repo / ".env").chmod(0o600)
    copy = ["**/.env", Path("local"), "a.txt", "absent", "link"]
    with (pool := pool_of(copy=copy, setup="cp .env seen")).claim() as lease:
        brought = [".env", ".worktreeinclude", "in.key", "link", "local/x/y", "seen", "web/.env"]
        assert files(lease.path) == brought
        assert lease.exec("cat a.txt link; stat -c %a .env").stdout == "a\nfar600\n"
    assert pool.stats().held == 0


def test_copy_keeps_modes_and_empty_folders_and_follows_their_changes(repo, pool_of):
    write(repo, {"data/locked/file": "1", "keys/.env": ""})
    (repo / "data/empty").mkdir()
    modes = {"data": 0o700, "data/empty": 0o750, "data/locked": 0o555, "keys": 0o710}
    for name, mode in modes.items():
        (repo / name).chmod(mode)
    pool = pool_of(size=1, copy=["data", "*/.env"])
    write(repo, {"data/locked/file": "newer"})
    with pool.claim() as lease:
        assert {name: (lease.path / name).stat().st_mode & 0o777 for name in modes} == modes
        assert lease.read_file("data/locked/file") == b"newer"
    assert not lease.path.exists()


def test_a_pattern_follows_no_cycle_of_links_and_enters_no_other_worktree(repo, pool_of):
    write(repo, {"p/a/.env": "", "p/b/.env": "", "p/c/x": "", ".claude/settings.json": ""})
    for package, other in itertools.permutations("abc", 2):
        (repo / "p" / package / other).symlink_to(f"../{other}")
    git(repo, "worktree", "add", ".claude/worktrees/other")
    write(repo, {".claude/worktrees/other/.env": ""})
    with pool_of(copy=["**/.env", ".claude", "p/c/**"]).claim() as lease:
        assert files(lease.path) == [".claude/settings.json", "p/a/.env", "p/b/.env", "p/c/x"]
        assert (lease.path / "p/c/a").readlink() == Path("../a")


def test_a_close_does_not_wait_for_a_search_that_takes_for_ever(repo, pool_of):
    (repo / "loop").mkdir()
    for name in "abcdefghij":
        (repo / "loop" / name).symlink_to(".")
    pool = pool_of(copy=["loop" + "/*" * 12 + "/absent"])
    with ThreadPoolExecutor() as threads:
        claim = threads.submit(pool.claim)
        until(lambda: [slot for slot in worktrees(repo) if (slot / "src/b.txt").exists()])
        pool.close()
    assert isinstance(claim.exception(), PoolClosedError) and worktrees(repo) == []


def test_worktreeinclude_may_be_in_utf16_but_not_in_a_code_page(repo, pool_of):
    write(repo, {".env": ""})
    (repo / ".worktreeinclude").write_text("# clés\r\n.env\r\n", "utf-16")
    assert files(pool_of().claim().path) == [".env"]
    (repo / ".worktreeinclude").write_text("# clés\n.env\n", "cp1252")
    with pytest.raises(ConfigError, match="line 1: this is not UTF-8"):
        pool_of().claim()


def test_a_claim_gets_the_copies_as_they_are_now(repo, pool_of):
    write(repo, {".env": "old", "gone": ""})
    pool = pool_of(size=1, copy=[".env", "gone", "new"])
    write(repo, {".env": "newer", "gone": None, "new": ""})
    with pool.claim() as lease:
        assert files(lease.path) == [".env", "new"] and lease.read_file(".env") == b"newer"
    assert not lease.path.exists()


def test_a_virtualenv_is_made_at_its_final_path_and_never_copied(repo, pool_of):
    setup = f"{sys.executable} -m venv --without-pip .venv"
    with pool_of(size=1, setup=setup).claim(branch="b") as lease:
        active = lease.exec(". .venv/bin/activate; python -c 'import sys; print(sys.prefix)'")
        assert active.stdout == f"{lease.path}/.venv\n"
    assert not lease.path.exists()
    write(repo, {".venv/pyvenv.cfg": ""})
    with pytest.raises(ConfigError, match=r"virtualenv.*make it in `setup`"):
        pool_of(copy=[".venv"]).claim()


def test_a_slot_that_a_failed_claim_left_half_changed_goes_to_nobody(repo, pool_of, setups):
    git(repo, "branch", "old")
    commit(repo, {"deps.lock": "2\n"})
    pool = pool_of(size=1, copy=["later"], setup=setups)
    (slot,) = worktrees(repo)
    write(repo, {"later/pyvenv.cfg": ""})
    with pytest.raises(BuildError, match="virtualenv"):
        pool.claim(branch="old")
    write(repo, {"later/pyvenv.cfg": None})
    assert pool.claim(branch="old").path != slot


@pytest.mark.slow
def test_a_setup_that_cannot_run_twice_gets_a_fresh_checkout(repo, pool_of):
    git(repo, "branch", "old")
    commit(repo, {"package.json": "{}"})
    write(repo, {".env": "mine"})
    pool = pool_of(size=1, copy=[".env"], setup="echo more >> a.txt; mkdir deps && cp .env deps")
    with pool.claim(branch="old") as lease:
        assert lease.exec("cat a.txt deps/.env").stdout == "a\nmore\nmine"


def test_setup_runs_again_only_when_a_lock_file_changed(repo, pool_of, setups):
    pool = pool_of(size=1, setup=setups)
    (slot,) = worktrees(repo)
    tip = commit(repo, {"a.txt": "later"})
    until(lambda: head(slot) == tip)
    git(repo, "branch", "old")
    commit(repo, {"deps.lock": "2\n"})
    until(lambda: setups.runs() == 2)
    lease = pool.claim(branch="old")
    assert lease.path == slot and lease.read_file("deps/installed") == b"1\n"
    assert setups.runs(str(slot)) == 3


@pytest.mark.parametrize(
    ("path", "is_needed"),
    [
        *((path, True) for path in ("pyproject.toml", "web/package.json", "dev-requirements.txt")),
        *(("tools/install.sh", True), ("src/install.sh", False), ("src/my_setup.py", False)),
    ],
)
def test_manifests_and_the_script_of_setup_count_as_lock_files(path, is_needed):
    assert Worktree(setup="./tools/install.sh; true").needs_setup([path]) == is_needed
    assert not Worktree(setup="./tools/install.sh", lock_files=["*.lock"]).needs_setup([path])


@pytest.mark.slow
def test_setup_runs_again_for_a_manifest_that_is_copied_or_in_a_submodule(repo, pool_of, tmp_path):
    add_submodule(repo, repository(tmp_path / "lib", {"package.json": "1"}), "lib")
    write(repo, {"Gemfile": "a"})
    pool = pool_of(size=2, copy=["Gemfile"], setup="cat lib/package.json Gemfile > seen")
    write(repo, {"Gemfile": "b"})
    assert pool.claim().read_file("seen") == b"1b"
    commit(repo / "lib", {"package.json": "2"})
    git(repo, "commit", "-am", "move the submodule")
    assert pool.claim().read_file("seen") == b"2b"


@pytest.mark.slow
def test_slots_whose_setup_runs_again_are_not_hot_and_no_hit(repo, pool_of, tmp_path):
    git(repo, "branch", "old")
    os.mkfifo(gate := tmp_path / "gate")
    pool = pool_of(size=2, setup=f"grep 1 deps.lock || : < {gate}")
    slots = worktrees(repo)
    tip = commit(repo, {"deps.lock": "2"})
    until(lambda: pool.stats().hot == 0)
    with open(gate, "w"):
        pool.wait_ready()
    assert worktrees(repo) == slots and [head(slot) for slot in slots] == [tip, tip]
    assert pool.claim(branch="old").tier == "building"
    assert pool.stats().claims == {"hot": 0, "warm": 0, "building": 1, "cold": 0}


def test_a_branch_that_tracks_what_the_pool_made_gets_its_own_version(repo, pool_of):
    git(repo, "switch", "-c", "tracks")
    commit(repo, {".env": "tracked", "a.txt": "theirs\n"})
    git(repo, "switch", "main")
    write(repo, {".env": "mine"})
    pool = pool_of(size=1, copy=[".env"], setup="echo setup >> a.txt")
    with pool.claim(branch="tracks") as lease:
        assert lease.exec("cat .env a.txt").stdout == "trackedtheirs\nsetup\n"
    assert not lease.path.exists()


def test_what_setup_made_is_work_once_it_is_changed(repo, pool_of):
    write(repo, {"copied": ""})
    pool = pool_of(setup="touch made; echo more >> a.txt; rm src/b.txt", copy=["copied"])
    for name in ("made", "a.txt", "copied"):
        write((lease := pool.claim()).path, {name: "changed"})
        with pytest.raises(UnsavedWorkError, match=rf"held: 1 \w+ file \({name}\)\."):
            lease.release()
    pool.claim().release()


def test_a_failed_setup_shows_its_log_and_leaves_nothing(repo, state):
    with Pool(Worktree(repo=repo, setup="seq 100; echo no luck >&2; exit 3"), size=0) as pool:
        with pytest.raises(BuildError, match=r"(?s)exited with code 3.*100\n  no luck") as failed:
            pool.claim(branch="b")
        assert pool.stats().last_error == str(failed.value)
    (log,) = state.glob("logs/*")
    assert str(log) in str(failed.value) and log.read_text().startswith("1\n2\n")
    assert (worktrees(repo), branches(repo), list(state.glob("[sw]*/*"))) == ([], ["main"], [])


def test_a_branch_that_mends_a_broken_base_can_be_claimed(repo, pool_of):
    git(repo, "branch", "mended")
    commit(repo, {"a.txt": None})
    assert pool_of(setup="cat a.txt").claim(branch="mended").branch == "mended"


def test_a_close_during_a_claims_setup_leaves_no_branch_or_process(repo, pool_of, tmp_path):
    git(repo, "branch", "slow")
    commit(repo, {"deps.lock": "quick"})
    setup = f"grep quick deps.lock || {{ touch half; echo $$ > {tmp_path}/pid; exec sleep 1000; }}"
    pool = pool_of(size=1, setup=setup)
    with ThreadPoolExecutor() as threads:
        claim = threads.submit(pool.claim, branch="new", start="slow")
        pid = until(lambda: (tmp_path / "pid").exists() and (tmp_path / "pid").read_text().strip())
        pool.close()
    assert isinstance(claim.exception(), PoolClosedError) and not Path(f"/proc/{pid}").exists()
    assert (worktrees(repo), branches(repo)) == ([], ["main", "slow"])


def test_a_setup_that_never_ends_is_stopped(repo, pool_of):
    with pytest.raises(BuildError, match="build_timeout"):
        pool_of(setup="sleep 1000", build_timeout="300ms").claim()
    with pytest.raises(PoolTimeoutError):
        pool_of(setup="sleep 1000").claim(timeout="100ms")


@pytest.mark.parametrize(
    ("keys", "says"),
    [
        ({"copy": ["../x"]}, "inside the repository"),
        ({"copy": ["/etc/passwd"]}, "inside the repository"),
        ({"copy": ".env"}, "copy: Expected `array`"),
        ({"base": "--all"}, "names no commit"),
        ({"mcp_servers": {"a/b": {"command": "x"}}}, "name it with letters"),
        ({"mcp_servers": {"a": {"comand": "x"}}}, "did you mean 'command'"),
        ({"mcp_servers": {"a": {"type": "http"}}}, "only a stdio server"),
    ],
)
def test_a_bad_setting_names_the_fix(keys, says):
    with pytest.raises(ConfigError, match=says):
        Worktree(**keys)
