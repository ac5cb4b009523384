"""`reuse = "reset"`."""

import subprocess

import pytest

from stovetop import UnsavedWorkError
from support.daemon import until
from support.repos import commit, each_ref_format, git, head, worktrees, write


@pytest.fixture
def pool(repo, pool_of, setups):
    write(repo, {".env": "mine"})
    setup = f"{setups}; mkdir -p deps/empty; touch not-ignored"
    return pool_of(size=1, reuse="reset", setup=setup, copy=[".env"])


def everything(path):
    return {each: each.is_dir() or each.read_bytes() for each in path.rglob("*")}


def test_a_clean_slot_comes_back_with_only_what_setup_and_copy_made(repo, pool, setups):
    first = pool.claim(branch="first", env={"TOKEN": "t"})
    before = everything(first.path)
    made = commit(first.path, {"a.txt": "theirs", "new/file": ""}, "a secret subject")
    write(first.path, {".env": "theirs", "deps/left": "", "deps/empty/x/y": "", "deps/a b/.c": ""})
    git(first.path, "init", "deps/repository")
    (first.path / "src/empty").mkdir()
    pid = first.exec("sleep 1000 >&- 2>&- & echo $!").stdout
    first.run_code("left = 1")
    pool.wait_ready()
    first.release()
    git(repo, "switch", "first")
    until(lambda: pool.stats().hot == 2)

    second = pool.claim(branch="second")
    assert second.path == first.path and everything(second.path) == before
    assert head(second.path) == head(repo, "main") and head(repo, "first") == made
    assert "secret" not in git(second.path, "reflog") and setups.runs(str(first.path)) == 1
    assert second.exec(f'printf "$TOKEN"; kill -0 {pid}').stdout == ""
    assert not second.exec(f"kill -0 {pid}").ok and not second.run_code("left").ok
    first.release()
    assert second.exec("true").ok, "the first lease has no hold on the second"


@each_ref_format
def test_a_reset_leaves_no_ref_or_reflog_entry_and_goes_on_logging(no_reflogs, repo, pool):
    with pool.claim(branch="first") as first:
        commit(first.path, message="a secret subject")
        for ref in (refs := ["refs/worktree/mine", "refs/bisect/bad", "ORIG_HEAD"]):
            git(first.path, "update-ref", "--create-reflog", ref, "HEAD")
        pool.wait_ready()
    until(lambda: pool.stats().hot == 2)
    second = pool.claim()
    assert second.path == first.path and "secret" not in git(second.path, "reflog")
    assert git(second.path, "rev-list", "--ignore-missing", *refs, "--") == ""
    assert "a secret subject" in git(repo, "reflog", "first"), "a branch's reflog is the user's"
    commit(second.path)
    git(second.path, "switch", "first")
    with pytest.raises(UnsavedWorkError, match="1 commit on no branch"):
        second.release()


def test_steady_claims_need_no_builds(repo, pool, setups):
    for number in range(4):
        with pool.claim(branch=f"b{number}"):
            pool.wait_ready()
        until(lambda: pool.stats().hot == 2)
    assert setups.runs() == 2


@pytest.mark.parametrize(
    "spoil",
    [
        "echo patched > deps/installed",
        "rm -r deps/empty",
        "git update-index --assume-unchanged a.txt",
        "chmod a-w src",
        "git worktree add --detach deps/inner",
        "git sparse-checkout set nothing",
        "git add not-ignored; git commit -m adopted",
    ],
)
def test_a_slot_that_cannot_be_made_as_new_is_replaced(repo, pool, spoil):
    with pool.claim(branch="b") as lease:
        assert lease.exec(spoil).ok
    until(lambda: lease.path not in worktrees(repo))
    assert pool.stats().held == 0


def test_a_slot_that_a_process_is_still_in_goes_to_nobody_else(repo, pool, caplog):
    lease = pool.claim()
    with subprocess.Popen(["cat"], stdin=subprocess.PIPE, cwd=lease.path) as server:
        lease.release()
        assert f"from under process {server.pid} (cat); stop it" in caplog.text
        until(lambda: lease.path not in worktrees(repo))
