"""Which commit and which branch a claim gets."""

import os
import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stovetop import ConfigError, Pool, Sandbox, Worktree
from stovetop.backends.worktree.branches import _check_name
from support.daemon import until
from support.repos import branches, commit, git, head, repository, worktrees, write


def on(lease):
    return git(lease.path, "branch", "--show-current"), head(lease.path)


@pytest.mark.parametrize("size", [0, 1])
def test_a_new_branch_begins_at_the_main_branch_wherever_the_user_is(repo, pool_of, size):
    main = head(repo)
    git(repo, "switch", "-c", "elsewhere")
    commit(repo)
    with pool_of(size=size).claim(branch="team/fix-é") as lease:
        assert on(lease) == ("team/fix-é", main) and lease.branch == "team/fix-é"
        assert lease.tier == ("hot" if size else "cold")
        assert lease.path.is_absolute() and not lease.path.is_relative_to(repo)
        made = commit(lease.path, {"new": ""})
    assert not lease.path.exists() and lease.path not in worktrees(repo)
    assert head(repo, "team/fix-é") == made


def test_a_claim_may_name_no_branch_an_existing_one_or_a_start(repo, pool_of):
    first = head(repo)
    git(repo, "tag", "v1")
    git(repo, "branch", "old")
    second = commit(repo, {"a.txt": "later"})
    pool = pool_of(size=1)
    for asked, got in (
        ({}, ("", second)),
        ({"branch": "old"}, ("old", first)),
        ({"branch": "old"}, ("old", first)),
        ({"branch": "from-tag", "start": "v1"}, ("from-tag", first)),
        ({"start": "main~1"}, ("", first)),
    ):
        with pool.claim(**asked) as lease:
            assert on(lease) == got and git(lease.path, "status", "--porcelain") == ""


def test_remote_branches_are_tracked_and_many_at_once_do_not_race(repo, pool_of, tmp_path):
    git(repo, "switch", "-c", "theirs")
    theirs = commit(repo, {"theirs": ""})
    for number in range(8):
        git(repo, "branch", f"b{number}")
    git(repo, "switch", "main")
    git(tmp_path, "clone", repo, clone := tmp_path / "clone")
    pool = pool_of(repo=clone, size=4)
    names = [f"{'origin/' * (number % 2)}b{number}" for number in range(8)]
    with ThreadPoolExecutor(8) as threads:
        leases = list(threads.map(lambda name: pool.claim(branch=name), names))
    for number, lease in enumerate(leases):
        assert on(lease) == (f"b{number}", theirs)
        assert git(lease.path, "rev-parse", "--abbrev-ref", "@{u}") == f"origin/b{number}"
    assert on(pool.claim(branch="theirs", start="main")) == ("theirs", head(repo))
    for name, says in (("origin/theirs", "at another commit"), ("origin/typo", "has no branch")):
        with pytest.raises(ConfigError, match=says):
            pool.claim(branch=name)


@pytest.mark.slow
def test_twenty_claims_at_once_get_twenty_worktrees(repo, pool_of):
    pool = pool_of(size=3)
    with ThreadPoolExecutor(20) as threads:
        leases = list(threads.map(lambda n: pool.claim(branch=f"b{n}"), range(20)))
        assert len({lease.path for lease in leases}) == 20
        assert [on(lease)[0] for lease in leases] == [f"b{n}" for n in range(20)]
        list(threads.map(lambda lease: lease.release(), leases))
    pool.close()
    assert worktrees(repo) == [] and len(branches(repo)) == 21


@pytest.mark.parametrize("exists", [False, True])
def test_of_several_claims_for_one_branch_one_gets_it(repo, pool_of, exists):
    if exists:
        git(repo, "branch", "wanted")
    pools = [pool_of(size=2), pool_of(size=2)]
    with ThreadPoolExecutor(4) as threads:
        claims = [threads.submit(pool.claim, branch="wanted") for pool in pools * 2]
    refused = [claim.exception() for claim in claims if claim.exception()]
    assert len(refused) == 3 and all(isinstance(error, ConfigError) for error in refused)
    assert sum(pool.stats().leased for pool in pools) == 1


def test_a_claim_never_gets_a_stale_base(repo, pool_of):
    pool = pool_of(size=1)
    for number in range(3):
        pool.wait_ready()
        tip = commit(repo, {"a.txt": f"{number}"})
        with pool.claim(branch=f"b{number}") as lease:
            assert head(lease.path) == tip and (lease.path / "a.txt").read_text() == f"{number}"


def test_idle_slots_follow_the_base_even_when_it_is_rewritten(repo, pool_of):
    pool = pool_of(size=2)
    slots = worktrees(repo)
    git(repo, "commit", "--amend", "-m", "rewritten")
    tip = commit(repo, {"src/b.txt": None})
    until(lambda: all(head(slot) == tip for slot in slots))
    pool.close()
    assert worktrees(repo) == [] and pool.stats().held == 0


def test_the_users_checkout_is_never_touched(repo, pool_of):
    git(repo, "switch", "-c", "mine")
    write(repo, {"a.txt": "staged", "untracked": "", ".env": "A=1", ".worktreeinclude": ".env"})
    git(repo, "add", "a.txt")

    def seen():
        own = [repo / ".git" / name for name in ("HEAD", "index", "config")]
        files = [path for path in repo.rglob("*") if ".git" not in path.parts and path.is_file()]
        return {path: (path.read_bytes(), path.stat().st_mtime_ns) for path in (*own, *files)}

    before = seen()
    with pool_of(size=1, setup="touch made", reuse="reset") as pool:
        with pool.claim(branch="clean") as lease:
            commit(lease.path, {"a.txt": "theirs"})
        write((lease := pool.claim()).path, {"work": ""})
        assert lease.release(force=True)
    assert seen() == before


@pytest.mark.parametrize(
    ("asked", "says"),
    [
        *(({"branch": name}, "cannot be a branch") for name in ("", "a b", "-f", "@{-1}", "a\nb")),
        ({"branch": "x" * 300}, "cannot be a branch"),
        ({"branch": "main"}, "'main' is checked out at .*/repo"),
        ({"branch": "main/x"}, "beside 'main'"),
        ({"branch": "main", "start": "HEAD"}, "exists already"),
        ({"branch": "new", "start": "--all"}, "is no commit"),
    ],
)
def test_a_bad_claim_gets_one_line_and_leaves_nothing(repo, pool_of, asked, says):
    pool = pool_of()
    with pytest.raises(ConfigError, match=says) as refused:
        pool.claim(**asked)
    assert "\n" not in str(refused.value)
    assert (worktrees(repo), branches(repo), pool.stats().build_time) == ([], ["main"], None)


def test_a_branch_that_is_being_rebased_elsewhere_is_refused_and_costs_no_slot(repo, pool_of):
    git(repo, "switch", "-c", "busy")
    commit(repo)
    git(repo, "rebase", "--exec", "false", "main", check=False)
    pool = pool_of(size=1)
    (slot,) = worktrees(repo)
    with pytest.raises(ConfigError, match=r"already checked out|already used by"):
        pool.claim(branch="busy")
    assert pool.claim().path == slot and head(slot) == head(repo, "main")


@settings(max_examples=150)
@given(st.lists(st.sampled_from([*"a./@{-*~ \\é", ".lock", "HEAD"]), max_size=5).map("".join))
def test_a_name_is_refused_just_when_git_would_refuse_it(name):
    asked = ["git", "check-ref-format", f"refs/heads/{name}"]
    is_good = not subprocess.run(asked).returncode and name[0] != "-" and name not in ("HEAD", "@")
    try:
        _check_name(name)
    except ConfigError:
        assert not is_good
    else:
        assert is_good


def test_what_is_no_repository_or_has_no_commit_gets_one_line(repo, tmp_path, state):
    (tmp_path / "plain").mkdir()
    git(tmp_path, "init", "empty")
    for keys, says in (
        ({"repo": tmp_path / "absent"}, "is not a folder"),
        ({"repo": tmp_path / "plain"}, "is not a git repository"),
        ({"repo": repo / "src"}, f"a folder in one; name that: {repo}"),
        ({"repo": tmp_path / "empty"}, "has no commit yet"),
        ({"repo": repo, "base": "absent"}, "base: 'absent' is no commit"),
    ):
        with pytest.raises(ConfigError, match=says) as refused:
            Pool(Worktree(**keys))
        assert "\n" not in str(refused.value)
    assert not state.exists()


def test_a_sandbox_has_no_branch(sandboxes):
    with Pool(Sandbox(), size=0) as pool:
        with pytest.raises(ConfigError, match="only a worktree"):
            pool.claim(branch="a")
        with pool.claim() as lease:
            assert not hasattr(lease, "path")


@pytest.mark.parametrize("how", ["folder", "content", "link", "registration", "by git"])
def test_an_idle_slot_that_is_empty_or_unregistered_is_never_handed_out(repo, pool_of, how):
    pool = pool_of(size=1)
    (slot,) = worktrees(repo)
    {
        "folder": lambda: shutil.rmtree(slot),
        "content": lambda: shutil.rmtree(slot / "src"),
        "link": (slot / ".git").unlink,
        "registration": lambda: shutil.rmtree(repo / ".git/worktrees"),
        "by git": lambda: git(repo, "worktree", "remove", slot),
    }[how]()
    with pool.claim(branch="b") as lease:
        assert lease.path != slot and (lease.path / "src/b.txt").exists()
        assert git(lease.path, "rev-parse", "--show-toplevel") == str(lease.path)


def test_two_clones_never_share_a_slot(repo, pool_of, tmp_path):
    git(tmp_path, "clone", repo, clone := tmp_path / "other/repo")
    commit(clone)
    pools = {repo: pool_of(size=1), clone: pool_of(repo=clone, size=1)}
    for each, pool in pools.items():
        lease = pool.claim(branch="same")
        assert lease.path in worktrees(each) and head(lease.path) == head(each)
    write(lease.path, {"work": ""})
    pools[clone].close()
    assert [pool.stats().held for pool in pools.values()] == [0, 1]


def test_variables_and_hooks_that_would_mislead_git_do_not(repo, pool_of, tmp_path, monkeypatch):
    other = repository(tmp_path / "other")
    for name in ("post-checkout", "reference-transaction"):
        write(repo, {f".git/hooks/{name}": "#!/bin/sh\nexit 1"})
        os.chmod(repo / ".git/hooks" / name, 0o755)
    with monkeypatch.context() as patch:
        patch.setenv("GIT_DIR", str(other / ".git"))
        patch.setenv("GIT_INDEX_FILE", str(other / ".git/index"))
        with pool_of().claim(branch="b") as lease:
            assert lease.exec("git branch --show-current").stdout == "b\n"
    assert (branches(repo), branches(other)) == (["b", "main"], ["main"])
