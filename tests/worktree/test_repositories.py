"""Repositories of every shape."""

import shutil

import pytest

from stovetop import UnsavedWorkError
from support.daemon import until
from support.machine import lacking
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


@pytest.fixture
def nested(repo, tmp_path):
    """`repo` with the submodule lib, which has the submodule deep."""
    lib = repository(tmp_path / "lib", {"lib.txt": "1"})
    add_submodule(lib, repository(tmp_path / "deep", {"deep.txt": "1"}), "deep")
    add_submodule(repo, lib, "third party/lib")
    return "third party/lib"


@pytest.fixture
def large(repo):
    if not shutil.which("git-lfs"):
        lacking("needs git-lfs")
    git(repo, "lfs", "install", "--local")
    commit(repo, {".gitattributes": "*.bin filter=lfs -text\n", "big.bin": "x" * 100_000})


@each_ref_format
def test_a_bare_repository(repo, pool_of, tmp_path):
    git(repo, "branch", "-m", "develop")
    git(tmp_path, "clone", "--bare", repo, bare := tmp_path / "bare.git")
    pool = pool_of(repo=bare, size=1)
    with pool.claim(branch="develop") as lease:
        tip = commit(lease.path, {"a.txt": "later"})
    lease = pool.claim(branch="next")
    assert head(lease.path) == tip
    write(lease.path, {"work": "w"})
    assert git(bare, "show", f"{lease.release(force=True)[0]}:work") == "w"


def test_a_repository_named_by_one_of_its_worktrees(repo, pool_of, tmp_path):
    git(repo, "worktree", "add", "-b", "side", side := tmp_path / "side")
    write(side, {".env": "side"})
    with pool_of(repo=side, copy=[".env"]).claim(branch="b") as lease:
        assert (lease.path / ".env").read_text() == "side"
    assert worktrees(repo) == [side]


def test_paths_with_spaces_and_accents(pool_of, tmp_path, monkeypatch):
    odd = repository(tmp_path / "my répo 'x' $(y)", {"é f.txt": "1"})
    monkeypatch.setenv("STOVETOP_STATE_DIR", str(tmp_path / "état de jour" / ("long" * 30)))
    write(odd, {"sécret [1].env": "s"})
    lease = pool_of(repo=odd, size=1, copy=["sécret [1].env"], setup="cat é* > made").claim()
    assert lease.exec("cat made séc*").stdout == "1s"
    write(lease.path, {"-new\nline é": "w", "\udcff": "bytes"})
    with pytest.raises(UnsavedWorkError, match="2 untracked") as held:
        lease.release()
    assert "\n" not in str(held.value)
    (ref,) = lease.release(force=True)
    assert git(odd, "show", f"{ref}:-new\nline é", f"{ref}:\udcff") == "wbytes"


def test_a_state_folder_inside_the_repository_is_hidden_from_git(repo, pool_of, monkeypatch):
    monkeypatch.setenv("STOVETOP_STATE_DIR", str(repo / "state"))
    write(repo, {"sub/.env": ""})
    with pool_of(size=1, copy=["**/.env"]).claim() as lease:
        assert git(repo, "status", "--porcelain") == ""
        assert not (lease.path / "state").exists()


def test_a_sparse_checkout_stays_sparse(repo, pool_of):
    commit(repo, {"docs/c.txt": ""})
    git(repo, "sparse-checkout", "set", "src")
    pool = pool_of(size=1, reuse="reset")
    commit(repo, {"src/b.txt": "later"})
    with pool.claim(branch="b") as lease:
        assert (lease.path / "src/b.txt").read_text() == "later"
        assert not (lease.path / "docs").exists()
    write((lease := pool.claim()).path, {"docs/c.txt": "outside the cone"})
    assert git(repo, "show", f"{lease.release(force=True)[0]}:docs/c.txt") == "outside the cone"


def test_lfs_files_come_whole_from_the_one_store_or_stay_pointers(repo, large, pool_of):
    with pool_of(lfs=False).claim() as lease:
        assert (lease.path / "big.bin").stat().st_size < 200
    lease = pool_of().claim(branch="b")
    assert (lease.path / "big.bin").read_text() == "x" * 100_000
    assert git(lease.path, "status", "--porcelain") == ""
    assert len(list(repo.glob(".git/**/lfs/objects/*/*/*"))) == 1
    write(lease.path, {"big.bin": "edited"})
    git(repo, "switch", "--detach", *lease.release(force=True))
    assert (repo / "big.bin").read_text() == "edited"


def test_force_saves_the_lfs_files_of_a_repository_inside(repo, large, pool_of):
    inner = repository((lease := pool_of().claim()).path / "inner")
    git(inner, "lfs", "install", "--local")
    commit(inner, {".gitattributes": "*.bin filter=lfs -text\n", "its.bin": "only here"})
    git(repo, "switch", "--detach", lease.release(force=True)[-1])
    assert (repo / "its.bin").read_text() == "only here"


@pytest.fixture
def encrypted(repo):
    if not shutil.which("git-crypt"):
        lacking("needs git-crypt")
    git(repo, "crypt", "init")
    commit(repo, {".gitattributes": "secret filter=git-crypt diff=git-crypt\n", "secret": "first"})


@pytest.mark.slow
def test_an_idle_slot_is_replaced_once_git_crypt_is_unlocked(repo, encrypted, pool_of, tmp_path):
    git(repo, "crypt", "export-key", key := tmp_path / "key")
    git(repo, "crypt", "lock")
    pool = pool_of(size=1, health_interval="200ms")
    (slot,) = worktrees(repo)
    git(repo, "crypt", "unlock", key)
    until(lambda: slot not in worktrees(repo) or pool.stats().held)
    assert pool.claim().read_file("secret") == b"first"


@pytest.mark.slow
def test_git_crypt_files_are_plain_in_a_slot_and_encrypted_in_its_commits(repo, encrypted, pool_of):
    pool = pool_of(size=1, reuse="reset", setup="git-crypt status -e")
    with pool.claim(branch="b") as first:
        assert first.read_file("secret") == b"first"
        commit(first.path, {"secret": "second"})
        pool.wait_ready()
    assert git(repo, "cat-file", "blob", "b:secret").startswith("\0GITCRYPT")
    until(lambda: pool.stats().hot == 2)
    with pool.claim(branch="b") as second:
        assert second.path == first.path and second.read_file("secret") == b"second"
        assert second.exec("git-crypt lock").ok
    assert (repo / ".git/git-crypt/keys/default").exists()


@each_ref_format
def test_submodules_follow_need_no_remote_and_do_not_block_removal(repo, nested, pool_of, tmp_path):
    git(repo, "config", "submodule.recurse", "true")
    shutil.move(tmp_path / "deep", tmp_path / "unreachable")
    settings = (repo / ".git/config").read_text()
    pool = pool_of(size=1, reuse="reset")
    with pool.claim(branch="b") as lease:
        assert (lease.path / nested / "deep/deep.txt").read_text() == "1"
        assert git(lease.path / nested, "remote", "get-url", "origin") == str(tmp_path / "lib")
        assert git(lease.path, "status", "--porcelain") == ""
    commit(repo / nested, {"lib.txt": "not pushed"})
    git(repo, "commit", "-am", "move the submodule")
    with pool.claim() as lease:
        assert (lease.path / nested / "lib.txt").read_text() == "not pushed"
    git(repo, "rm", "-q", nested)
    commit(repo)
    with pool.claim() as lease:
        assert not (lease.path / nested).exists()
    pool.close()
    assert worktrees(repo) == [] and (repo / ".git/config").read_text() == settings


def test_work_in_a_submodule_is_held_even_if_it_is_committed(repo, nested, pool_of):
    lease = pool_of().claim(branch="b")
    git(lease.path / nested, "switch", "-c", "inner")
    inner = commit(lease.path / nested, {"lib.txt": "2"})
    git(lease.path, "commit", "-am", "move the submodule")
    write(lease.path / nested, {"deep/new": "deep work"})
    with pytest.raises(UnsavedWorkError, match=f"1 commit on no remote in {nested}/.*deep/new"):
        lease.release()
    lib, deep = lease.release(force=True)
    assert head(repo, f"{lib}^") == inner and git(repo, "show", f"{deep}:new") == "deep work"


@each_ref_format
@pytest.mark.parametrize("how", ["deinit", "rm", "tag", "vanish"])
def test_commits_of_a_submodule_that_are_out_of_sight_are_saved(repo, nested, pool_of, how):
    lease = pool_of().claim(branch="b")
    inner = commit(lease.path / nested, {"lib.txt": "2"})
    if how == "tag":
        git(lease.path / nested, "tag", "mine")
        git(lease.path / nested, "reset", "--hard", "HEAD^")
    elif how == "vanish":
        shutil.rmtree(lease.path)
    else:
        git(lease.path, *["submodule"] * (how == "deinit"), how, "--force", nested)
    assert inner in git(repo, "rev-list", *lease.release(force=True))


@each_ref_format
@pytest.mark.slow
def test_a_commit_that_a_submodule_left_behind_is_found_with_no_reflogs(
    no_reflogs, repo, nested, pool_of
):
    lease = pool_of().claim(branch="b")
    inner = commit(lease.path / nested, {"lib.txt": "2"})
    git(lease.path, "submodule", "update")
    assert inner in git(repo, "rev-list", *lease.release(force=True))


def test_a_merge_that_moves_a_submodule_leaves_no_work(repo, nested, pool_of):
    lease = pool_of().claim(branch="b")
    commit(repo / nested)
    git(repo, "commit", "-am", "move the submodule")
    git(lease.path, "merge", "main")
    assert lease.release() == []


@each_ref_format
def test_a_submodules_tag_that_is_on_no_branch_is_not_work_after_a_reset(repo, nested, pool_of):
    git(lib := repo / nested, "tag", "v1", git(lib, "commit-tree", "-m", "fix", "HEAD^{tree}"))
    pool = pool_of(size=1, reuse="reset")
    with pool.claim() as first:
        pool.wait_ready()
    until(lambda: pool.stats().hot == 2)
    again = pool.claim()
    assert again.path == first.path and again.release() == []


@each_ref_format
@pytest.mark.parametrize(
    "spoil",
    [
        'echo "exit 1" > "$(git rev-parse --git-dir)/hooks/pre-commit"',
        pytest.param("git branch theirs", marks=pytest.mark.slow),
    ],
)
def test_a_slot_whose_submodule_got_a_hook_or_a_branch_is_not_reused(repo, nested, pool_of, spoil):
    pool = pool_of(size=1, reuse="reset")
    with pool.claim() as lease:
        assert lease.exec(spoil, cwd=nested).ok
    until(lambda: lease.path not in worktrees(repo))


def test_files_in_a_submodule_that_is_not_checked_out_are_held(repo, nested, pool_of):
    lease = pool_of(submodules=False).claim()
    assert not list((lease.path / nested).iterdir())
    write(lease.path / nested, {"notes": "n"})
    assert git(repo, "show", f"{lease.release(force=True)[0]}:{nested}/notes") == "n"


def test_files_that_git_always_takes_for_changed_are_nobodys_work(repo, pool_of):
    commit(repo, {"crlf.txt": "a\r\n"})
    pool = pool_of(size=1)
    (slot,) = worktrees(repo)
    commit(repo, {"later.txt": "b\r\n"})
    tip = commit(repo, {".gitattributes": "later.txt text\n"})
    until(lambda: head(slot) == tip)
    pool.claim().release()
    pool.close()
    assert worktrees(repo) == []
