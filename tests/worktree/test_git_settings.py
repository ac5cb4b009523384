"""What `setup` does to git's hooks and settings holds in its slot, and nowhere else."""

import contextlib
import os
from concurrent.futures import ThreadPoolExecutor

import pytest

from stovetop import BuildError, StovetopError
from support.daemon import until
from support.repos import (
    add_submodule,
    commit,
    each_ref_format,
    git,
    head,
    repository,
    worktrees,
    write,
)

COMMON = "$(git rev-parse --git-common-dir)"
MAIN = "$(git worktree list --porcelain | sed -n '1s/worktree //p')"
# As with pre-commit and lefthook, the hook runs a program of the worktree's by its full path.
INSTALL = """
mkdir -p deps; echo 'echo slot >> deps/ran' > deps/check
printf '#!/bin/sh\\n. %s/deps/check' "$PWD" > {0}/pre-commit; chmod +x {0}/pre-commit
"""


def shared(repo):
    paths = [repo / ".git/config", *repo.glob(".git/hooks/*"), *repo.glob(".git/info/*")]
    return {path: path.read_bytes() for path in paths}


def hook(path, word):
    write(path.parent, {path.name: f"#!/bin/sh\nmkdir -p deps; echo {word} >> deps/ran\n"})
    path.chmod(0o755)


def hooks_run(tree):
    write(tree, {"deps/ran": ""})
    commit(tree)
    return (tree / "deps/ran").read_text().split()


@each_ref_format
def test_each_slot_runs_its_own_hook_and_the_checkout_keeps_its_own(repo, pool_of):
    hook(repo / "deps/mine", "mine")
    (repo / ".git/hooks/pre-commit").symlink_to("../../deps/mine")
    hook(repo / ".git/hooks/post-commit", "after")
    before = shared(repo)
    pool = pool_of(setup=INSTALL.format(f"{COMMON}/hooks"))
    first, second = pool.claim(branch="a"), pool.claim(branch="b")
    first.release()
    assert hooks_run(second.path) == ["slot", "after"] and hooks_run(repo) == ["mine", "after"]
    second.release()
    assert shared(repo) == before


@pytest.mark.parametrize("how", ["setup sets it", "the user has set it"])
def test_a_hooks_path_is_the_slots_own(repo, pool_of, how):
    hook(repo / ".git/hooks/pre-commit", "mine")
    setup = "mkdir -p deps; git config core.hooksPath deps" + INSTALL.format("deps")
    if how == "the user has set it":
        git(repo, "config", "core.hooksPath", repo / ".git/hooks")
        setup = INSTALL.format("$(git rev-parse --git-path hooks)")
    with pool_of(setup=setup).claim(branch="b") as lease:
        assert (hooks_run(lease.path), hooks_run(repo)) == (["slot"], ["mine"])


@pytest.mark.slow
def test_filters_and_other_settings_outlast_a_reset_and_a_second_setup(repo, pool_of):
    commit(repo, {"team.gitconfig": "[team]\nname = ours\n"})
    setup = f"""set -e; git remote add upstream /nowhere
        if ! test -e deps; then
            mkdir deps; echo 'tr a-z A-Z' > deps/clean
            git config filter.upper.clean "sh $PWD/deps/clean"
            git config filter.upper.required true
            git config include.path ../team.gitconfig
            echo '*.up filter=upper' >> {COMMON}/info/attributes
            echo '*.tmp' >> {COMMON}/info/exclude
        fi"""
    before = shared(repo)
    pool = pool_of(size=1, reuse="reset", setup=setup)
    with pool.claim() as first:
        pool.wait_ready()
    until(lambda: pool.stats().hot == 2)
    git(repo, "switch", "-c", "bumped")
    commit(repo, {"deps.lock": "2"})
    lease = pool.claim(branch="b", start="bumped")
    assert lease.path == first.path
    for tree, expected in (
        (lease.path, ["X", "upstream", "ours", "a.tmp"]),
        (repo, ["x", *[""] * 3]),
    ):
        commit(tree, {"a.up": "x"})
        asked = ("show HEAD:a.up", "remote", "config team.name", "check-ignore a.tmp")
        assert [git(tree, *each.split(), check=False) for each in asked] == expected
    pool.close()
    assert shared(repo) == before


def test_the_user_can_work_during_a_setup_that_then_fails(repo, pool_of, tmp_path):
    os.mkfifo(gate := tmp_path / "gate")
    setup = INSTALL.format(f"{COMMON}/hooks") + f"git config user.name slot; cat {gate}; exit 1"
    with ThreadPoolExecutor() as threads:
        claim = threads.submit(pool_of(setup=setup).claim)
        with open(gate, "w"):
            assert hooks_run(repo) == [] and git(repo, "config", "user.name") == "Test"
            git(repo, "config", "made.meanwhile", "yes")
            before = shared(repo)
    assert isinstance(claim.exception(), BuildError)
    until(lambda: not worktrees(repo))
    assert shared(repo) == before


@each_ref_format
@pytest.mark.slow
def test_other_uses_of_git_in_setup_act_on_the_real_repository(repo, pool_of, tmp_path):
    add_submodule(repo, repository(tmp_path / "lib", {"lib.txt": "1"}), "lib")
    git(tmp_path, "clone", "--depth=1", f"file://{repo}", clone := tmp_path / "clone")
    setup = """set -e; git tag made; git gc --quiet; git fetch --unshallow
        git -c protocol.file.allow=always submodule update --init
        git worktree add --detach deps/other; git sparse-checkout set src"""
    with pool_of(repo=clone, setup=setup, submodules=False).claim(branch="b") as lease:
        assert head(clone, "made") == head(clone, "main") == head(lease.path / "deps/other")
        assert git(clone, "rev-list", "--count", "main") == "2"
        assert git(lease.path / "lib", "ls-files") == "lib.txt"
        assert git(lease.path, "sparse-checkout", "list") == "src"
        assert git(lease.path, "status", "--porcelain") == ""
    assert worktrees(clone) == [] and git(clone, "fsck", "--no-dangling") == ""


@pytest.mark.parametrize("ending", ["true", "kill -9 $$"])
@pytest.mark.slow
def test_a_partial_fetch_in_setup_leaves_the_repository_whole(repo, pool_of, tmp_path, ending):
    git(
        other := repository(tmp_path / "other", {"x": "x"}), "config", "uploadpack.allowFilter", "1"
    )
    setup = f"git remote add other file://{other}; git fetch --filter=blob:none other; {ending}"
    with contextlib.suppress(StovetopError):
        pool_of(setup=setup).claim().release()
    until(lambda: not worktrees(repo))
    git(repo, "gc")
    assert git(repo, "show", "other/main:x") == "x"


@pytest.mark.parametrize("ref_format", ["reftable"], indirect=True)
@pytest.mark.uses("current_git")
@pytest.mark.slow
def test_a_worktree_that_setup_adds_with_relative_paths_goes_with_the_slot(repo, pool_of):
    with pool_of(setup="git worktree add --relative-paths --detach deps/other").claim() as lease:
        assert f"{lease.path}/deps/other " in git(repo, "worktree", "list")
    until(lambda: not worktrees(repo))


def test_setup_has_the_settings_that_the_user_includes_for_the_repositorys_folder(
    repo, pool_of, tmp_path, monkeypatch
):
    own = f'[includeIf "gitdir:{repo}/"]\npath = work\n'
    write(tmp_path, {"global": own, "work": "[team]\nname = work\nsize = 1\n"})
    monkeypatch.setenv("GIT_CONFIG_GLOBAL", str(tmp_path / "global"))
    git(repo, "config", "team.size", "2")
    with pool_of(setup="(git config team.name; git config team.size) > seen").claim() as lease:
        assert (lease.path / "seen").read_text() == "work\n2\n"


def test_setup_can_find_the_main_checkout_through_git(repo, pool_of):
    write(repo, {".env": "mine", "deps/file": "big", "ports": "1"})
    setup = f"""set -e; cp -a {COMMON}/../.env .; ln -s {MAIN}/deps linked
        cp -a {MAIN}/deps src/own; test $(basename {MAIN}) = repo
        printf 2 >> {MAIN}/ports; mkdir {MAIN}/cache; ln -s {MAIN}/cache ."""
    with pool_of(setup=setup).claim() as lease:
        assert lease.exec("cat .env linked/file src/own/file").stdout == "minebigbig"
        assert not (lease.path / "src/own").is_symlink()
        assert (lease.path / "cache").samefile(repo / "cache")
    assert (repo / "ports").read_text() == "12"


@pytest.mark.slow
def test_setup_does_not_undo_what_the_user_does_meanwhile(repo, pool_of):
    setup = f"echo slot >> {MAIN}/a.txt; echo mine > $STOVETOP_REPO/a.txt"
    with pytest.raises(BuildError, match=r"a\.txt, which changed meanwhile"):
        pool_of(setup=setup).claim()
    assert (repo / "a.txt").read_text() == "mine\n"
    setup = f"rm {COMMON}/shallow; git rev-parse HEAD > $STOVETOP_REPO/.git/shallow"
    pool_of(setup=setup).claim().release()
    assert (repo / ".git/shallow").exists()


@each_ref_format
@pytest.mark.slow
def test_git_in_setup_reads_the_main_checkout_and_cannot_change_it(repo, pool_of):
    write(repo, {"src/.env": "mine", "src/b.txt": "edited", "new": ""})
    asked = ("status -sb", "ls-files -oi --exclude-standard", "rev-parse HEAD --show-toplevel")
    setup = "".join(f"git -C {MAIN} {each} >> seen; " for each in asked)
    with pool_of(setup=setup).claim() as lease:
        seen = (lease.path / "seen").read_text()
    assert seen.split() == [word for each in asked for word in git(repo, *each.split()).split()]
    before = shared(repo)
    for command in ("reset --hard", "commit -am all", "config user.name slot"):
        with pytest.raises(BuildError, match=r"\$STOVETOP_REPO has the real"):
            pool_of(setup=f"git -C {MAIN} {command}").claim()
    assert shared(repo) == before and (repo / "src/b.txt").read_text() == "edited"
