"""No work is ever lost."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest

from stovetop import LeaseEndedError, PoolClosedError, StovetopError, UnsavedWorkError
from support.daemon import until
from support.machine import python, watching
from support.repos import commit, each_ref_format, git, head, repository, worktrees, write

MINE = "my work\n"


def untracked(path):
    write(path, {"new/deep/file": MINE})


def edited(path):
    write(path, {"a.txt": MINE})


def only_staged(path):
    edited(path)
    git(path, "add", "a.txt")
    write(path, {"a.txt": "a\n"})


def file_for_folder(path):
    shutil.rmtree(path / "src")
    write(path, {"src": MINE})


def hidden_by(flag):
    return lambda path: (git(path, "update-index", flag, "a.txt"), edited(path))


def hidden_by_settings(path):
    git(path, "config", "status.showUntrackedFiles", "no")
    untracked(path)


def detached(path):
    git(path, "switch", "--detach")
    commit(path, {"a.txt": MINE})


def left_behind(path):
    detached(path)
    git(path, "switch", "b")


def left_by_a_rebase(path):
    detached(path)
    git(path, "rebase", "main", "b")


def left_by_a_real_rebase(path):
    commit(path, {"on-b": ""})
    detached(path)
    git(path, "rebase", "--force-rebase", "main", "b")


def tagged_after_a_pull(path):
    git(path, "clone", path, "deps/lib")
    commit(path)
    commit(inner := path / "deps/lib", {"file": MINE})
    git(inner, "pull", "--rebase")
    git(inner, "tag", "v2")


def rebasing(path):
    commit(path)
    edited(path)
    git(path, "rebase", "--autostash", "--exec", "false", "main", check=False)


def conflicted(path):
    git(path, "switch", "-c", "other")
    commit(path, {"a.txt": "theirs\n"})
    git(path, "switch", "b")
    commit(path, {"a.txt": "ours\n"})
    git(path, "merge", "other", check=False)
    edited(path)


def picking(path):
    edited(path)
    git(path, "commit", "-am", "picked")
    git(path, "cherry-pick", "HEAD", check=False)
    git(path, "update-ref", "refs/worktree/mine", "HEAD")
    git(path, "update-ref", "refs/heads/b", git(path, "commit-tree", "-m", "other", "HEAD^{tree}"))


def stashed_by_a_merge(path):
    git(path, "switch", "-c", "other")
    commit(path, {"theirs": ""})
    git(path, "switch", "b")
    edited(path)
    git(path, "merge", "--autostash", "--no-ff", "--no-commit", "other")


def own_repository(path):
    repository(path / "inner", {"file": MINE})


def repository_in(folder):
    def make(path):
        (inner := path / folder).mkdir(parents=True, exist_ok=True)
        git(inner, "init")
        git(inner, "switch", "-c", "side")
        commit(inner, {"file": MINE})
        git(inner, "switch", "--orphan", "empty")

    return make


def shallow_clone(path):
    commit(path)
    git(path, "clone", "--depth=1", f"file://{path}", "inner")
    commit(path / "inner", {"file": MINE})
    commit(path / "inner", {"file": None})


def own_worktree(path):
    git(path, "worktree", "add", "--detach", "deps/agent")
    untracked(path / "deps/agent")


def vanished(path):
    detached(path)
    shutil.rmtree(path)


def vanished_but_staged(path):
    only_staged(path)
    shutil.rmtree(path)


WORK = {
    "untracked": (untracked, r"1 untracked file \(new/deep/file\)"),
    "edited": (edited, r"1 uncommitted file \(a.txt\)"),
    "only staged": (only_staged, "1 uncommitted file"),
    "file for folder": (file_for_folder, "1 uncommitted file.*1 untracked file"),
    "assume-unchanged": (hidden_by("--assume-unchanged"), "a.txt"),
    "skip-worktree": (hidden_by("--skip-worktree"), "a.txt"),
    "hidden by settings": (hidden_by_settings, "1 untracked file"),
    "detached": (detached, "1 commit on no branch"),
    "left behind": (left_behind, "1 commit on no branch"),
    "left by a rebase": (left_by_a_rebase, "1 commit on no branch"),
    "left by a real rebase": (left_by_a_real_rebase, "commits? on no branch"),
    "tagged after a pull": (tagged_after_a_pull, "1 commit on no remote"),
    "rebasing": (rebasing, "a rebase in progress"),
    "conflicted": (conflicted, "a merge in progress"),
    "picking": (picking, "a cherry-pick in progress; 1 commit on no branch"),
    "stashed by a merge": (stashed_by_a_merge, "a merge in progress"),
    "own repository": (own_repository, "inner/"),
    "repository in a tracked folder": (repository_in("src"), "1 commit on no remote in src/"),
    "repository in an ignored folder": (repository_in("deps/lib"), "no remote in deps/lib/"),
    "shallow clone": (shallow_clone, "2 commits on no remote in inner/"),
    "own worktree": (own_worktree, "deps/agent/new/deep/file"),
    "vanished": (vanished, "its folder is gone, and git has 1 commit"),
    "vanished but staged": (vanished_but_staged, "its folder is gone, and git has 1 uncommitted"),
}


def is_saved(repo):
    git(repo, "reflog", "expire", "--expire=all", "--all")
    git(repo, "gc", "--prune=now")
    commits = git(repo, "rev-list", "--glob=refs/stovetop/saved").split()
    return commits and git(repo, "grep", MINE.strip(), *commits, check=False)


@each_ref_format
@pytest.mark.parametrize(("make", "says"), WORK.values(), ids=WORK)
def test_work_is_held_and_force_saves_it(repo, pool_of, make, says):
    pool = pool_of(reuse="reset")
    make((lease := pool.claim(branch="b")).path)
    for _ in range(2):
        with pytest.raises(UnsavedWorkError, match=f"{lease.path} is held: .*{says}"):
            lease.release()
        assert (pool.stats().held, pool.stats().leased) == (1, 0)
    assert lease.release(force=True)
    assert not lease.path.exists() and pool.stats().held == 0 and is_saved(repo)
    assert worktrees(repo) == [] and git(repo, "fsck", "--no-dangling") == ""


@each_ref_format
def test_what_is_safe_elsewhere_or_ignored_is_not_held(repo, pool_of):
    lease = pool_of().claim(branch="b")
    commit(lease.path, {"a.txt": "first"})
    git(lease.path, "commit", "--amend", "-m", "amended")
    commit(repo, {"src/b.txt": "moved on"})
    git(lease.path, "rebase", "main")
    git(lease.path, "switch", "--detach")
    commit(lease.path)
    git(lease.path, "switch", "-c", "named-later")
    git(lease.path, "commit", "--amend", "--allow-empty", "-m", "amended too")
    edited(lease.path)
    git(lease.path, "stash")
    write(lease.path, {"deps/built": "", ".env": ""})
    assert lease.release(force=True) == [] and not lease.path.exists()
    assert git(repo, "show", "stash:a.txt") == MINE.strip()


@each_ref_format
@pytest.mark.parametrize("make", [left_behind, left_by_a_rebase, left_by_a_real_rebase])
def test_commits_left_behind_are_found_where_git_keeps_no_reflog(no_reflogs, repo, pool_of, make):
    git(repo, "branch", "b")
    make((lease := pool_of().claim(branch="b")).path)
    assert lease.release(force=True) and is_saved(repo)


@each_ref_format
def test_what_a_rebase_replaced_is_not_work_where_git_keeps_no_reflog(no_reflogs, repo, pool_of):
    git(repo, "branch", "b")
    commit((lease := pool_of().claim(branch="b")).path, {"on-b": ""})
    for name in ("first", "second"):
        commit(repo, {name: ""})
        git(lease.path, "rebase", "main")
    assert lease.release() == []


@each_ref_format
def test_repositories_that_tools_fetch_or_setup_makes_are_not_work(repo, pool_of, tmp_path):
    lib = repository(tmp_path / "lib")
    git(lib, "switch", "--detach")
    commit(lib, {"only": "in the tag"})
    git(lib, "tag", "v1")
    git(lib, "switch", "main")
    lease = pool_of(setup="git init made && git -C made commit --allow-empty -m made").claim()
    git(lease.path, "clone", "--branch=v1", lib, "deps/tag")
    git(lease.path, "clone", "--branch=v1", "--depth=1", f"file://{lib}", "deps/shallow")
    git(lease.path, "clone", lib, "deps/later")
    git(lease.path / "deps/later", "checkout", "v1")
    git(lease.path, "fetch", f"file://{lib}", "v1")
    git(lease.path, "checkout", "FETCH_HEAD")
    git(lease.path, "checkout", "-")
    write(lease.path, {"deps/tag/only": "patched", "deps/not-one/.git": ""})
    assert lease.release() == []


def test_a_file_that_git_will_not_store_is_not_dropped_by_force(pool_of):
    write((lease := pool_of().claim()).path, {".GIT/file": MINE})
    with pytest.raises(UnsavedWorkError, match="will not store"):
        lease.release(force=True)


def test_a_held_slot_is_released_once_its_work_is_committed(repo, pool_of, caplog):
    with pool_of().claim(branch="b") as lease:
        edited(lease.path)
    assert f"{lease.path} is held" in caplog.text
    with pytest.raises(LeaseEndedError):
        lease.exec("true")
    git(lease.path, "commit", "-am", "done")
    assert lease.release() == [] and worktrees(repo) == []


def test_held_slots_do_not_starve_the_pool(pool_of):
    pool = pool_of(size=1, max_leases=1)
    for _ in range(3):
        pool.wait_ready()
        with pool.claim(timeout=0) as lease:
            edited(lease.path)
    assert pool.stats().held == 3


def test_if_the_work_cannot_be_saved_nothing_is_removed(repo, pool_of):
    edited((lease := pool_of().claim()).path)
    git(repo, "update-ref", "refs/stovetop", "HEAD")  # Nothing can be made below it.
    with pytest.raises(UnsavedWorkError, match="could not be saved"):
        lease.release(force=True)
    assert git(lease.path, "status", "--porcelain") == " M a.txt"


@pytest.mark.parametrize("damage", ["index", "repository"])
def test_what_git_cannot_read_is_held_even_by_force(repo, pool_of, damage):
    edited((lease := pool_of().claim()).path)
    if damage == "index":
        write(repo, {f".git/worktrees/{lease.path.name}/index": "nonsense" * 10})
    else:
        shutil.move(repo, repo.with_name("moved"))
    with pytest.raises(UnsavedWorkError, match="cannot read"):
        lease.release(force=True)
    assert (lease.path / "a.txt").read_text() == MINE


def test_an_idle_slot_that_was_edited_by_hand_is_held_and_replaced(repo, pool_of):
    pool = pool_of(size=1, health_interval="50ms")
    (slot,) = worktrees(repo)
    write(slot, {"src/b.txt": MINE})
    until(lambda: pool.stats().held)
    assert pool.claim().path != slot and (slot / "src/b.txt").read_text() == MINE


def test_an_edit_to_an_idle_slot_survives_a_move_of_the_base(repo, pool_of):
    pool = pool_of(size=1)
    (slot,) = worktrees(repo)
    write(slot, {"src/b.txt": MINE})
    commit(repo, {"src/b.txt": "theirs"})
    assert pool.claim().read_file("src/b.txt") == b"theirs"
    assert (slot / "src/b.txt").read_text() == MINE


def test_a_pool_whose_slots_keep_changing_stops_building_ahead(repo, pool_of):
    pool = pool_of(size=5, health_interval="20ms")

    def spoil():
        for slot in (repo / ".git/worktrees").glob("*/gitdir"):
            Path(slot.read_text().strip()).with_name(os.urandom(4).hex()).touch()
        return pool.stats().last_error

    assert "changed while idle" in until(spoil)
    assert pool.claim().path.exists()


def test_a_worktree_that_the_user_moved_is_theirs(repo, pool_of, tmp_path):
    edited((lease := pool_of().claim(branch="b")).path)
    git(repo, "worktree", "move", lease.path, tmp_path / "kept")
    lease.release()
    assert git(tmp_path / "kept", "status", "--porcelain") == " M a.txt"


@pytest.mark.parametrize("ending", ["close", "lease_timeout"])
def test_a_clean_slot_is_not_taken_from_a_process_that_is_in_it(repo, pool_of, ending):
    pool = pool_of(lease_timeout="never" if ending == "close" else "1s")
    lease = pool.claim(branch="b")
    with subprocess.Popen(["cat"], stdin=subprocess.PIPE, cwd=lease.path / "src"):
        if ending == "close":
            pool.close()
        until(lambda: pool.stats().held)
        assert worktrees(repo) == [lease.path]
    if ending == "close":
        with pytest.raises(PoolClosedError, match=f"stovetop release {lease.path}"):
            lease.release()


def test_a_killed_programs_slots_are_cleared_up_and_its_commits_kept(repo, pool_of):
    program = """
        import sys, stovetop
        pool = stovetop.Pool(stovetop.Worktree(repo=sys.argv[1]), size=1)
        clean, committed = pool.claim(branch="clean"), pool.claim()
        committed.exec("git commit --allow-empty -m unmerged")
        pool.wait_ready()
        print(committed.path, clean.exec("setsid sleep 1000 >&- 2>&- & echo $!").stdout.strip())
        sys.stdin.read()
    """
    with python(program, repo, stdin=subprocess.PIPE) as host:
        path, pid = host.stdout.readline().split()
        with pool_of() as neighbour:
            neighbour.claim().release()
        assert len(worktrees(repo)) == 3, "those of a living program are left be"
        with watching([int(pid)]) as running:
            host.kill()
            assert running(patience=30) == 0
    with pool_of() as pool:
        pool.claim().release()
    assert worktrees(repo) == [Path(path)] and pool.stats().held == 1
    assert git(path, "log", "-1", "--format=%s") == "unmerged"


def test_a_program_that_ends_without_closing_its_pool_leaves_only_work(repo):
    program = """
        import sys, stovetop
        pool = stovetop.Pool(stovetop.Worktree(repo=sys.argv[1], setup="touch made"), size=1)
        clean, used = pool.claim(), pool.claim()
        used.write_file("work", "")
        print(used.path)
    """
    with python(program, repo, stderr=subprocess.PIPE) as host:
        path, warnings = host.communicate()
    assert worktrees(repo) == [Path(path.strip())]
    assert "is held" in warnings and warnings.count("\n") == 1


def test_release_leaves_no_process_or_file(repo, pool_of, state):
    pool = pool_of()
    lease = pool.claim(branch="b")
    pid = lease.exec("(setsid sh -c 'echo $$; exec sleep 1000 >&- 2>&-' &) | head -1").stdout
    write(lease.path, {"deps/locked/file": ""})
    (lease.path / "deps/locked").chmod(0o500)
    with watching([int(pid)]) as running:
        lease.release()
        assert running() == 0
    git(repo, "branch", "--delete", "b")
    until(lambda: not list(state.glob("*/*")))


def test_a_lease_keeps_its_folder_when_its_processes_are_killed(pool_of):
    lease = pool_of().claim(branch="b")
    edited(lease.path)
    with pytest.raises(StovetopError, match="The lease goes on"):
        lease.run_code("import os, signal\nos.kill(os.getppid(), signal.SIGTERM); signal.pause()")
    assert lease.read_file("a.txt") == MINE.encode() and head(lease.path)
