"""Each count of the campaign's rises when its fault is planted."""

import ast
import os
import subprocess
import sys
from collections import Counter, defaultdict

import pytest

from soak import census, disk, faults, holder, ledger, report, site
from soak.ledger import Claim, Span
from stovetop import Container, Pool, Sandbox, Worktree
from support import images, repos
from support.daemon import until


def visit(lease, number, is_isolated=True):
    seen = lease.run_code(f"{holder.PROBE}\nvisit({number}, {is_isolated}, True)")
    slot, traces = ast.literal_eval(seen.value)
    return Claim(number, "sandbox", slot=slot, traces=traces)


def test_a_holder_sees_every_kind_of_trace_in_a_slot_that_was_not_cleaned(sandboxes):
    with Pool(Sandbox(), size=0) as pool, pool.claim(env={"SOAK_1": "1"}) as lease:
        first = visit(lease, 1)
        lease.write_file("work-1-0", "")
        second = visit(lease, 2)
        with pool.claim() as another:
            assert visit(another, 3).slot != first.slot == second.slot
    assert not ledger.state_seen([first]) and ledger.state_seen([second])
    assert {what for what, _ in second.traces} == {"file", "mark", "variable", "env", "process"}


def test_holds_that_overlap_a_changed_mark_and_a_repeated_lease_are_each_given_twice():
    def held(number, since, until, **more):
        return Claim(number, "sandbox", slot="s", since=since, until=until, **more)

    assert not ledger.given_twice([held(1, 1, 2, mark="1"), held(2, 3, 4), held(3, 5, 0)])
    assert len(ledger.given_twice([held(1, 1, 9), held(2, 3, 4), held(3, 5, 0)])) == 2
    assert ledger.given_twice([held(1, 1, 2, mark="2")])
    assert ledger.given_twice([held(1, 1, 2, lease="a"), held(2, 3, 4, lease="a")])


def test_work_is_lost_unless_a_branch_or_a_saved_ref_has_it(has_git, tmp_path):
    repo = repos.repository(tmp_path / "repo")
    with Pool(Worktree(repo=repo), size=0) as pool:
        lease = pool.claim(branch="b")
        repos.commit(lease.path, {"committed": "committed"})
        repos.write(lease.path, {"saved": "saved", "changed": "chang", "dropped": "dropped"})
        (lease.path / "dropped").unlink()
        lease.release(force=True)
    claim = Claim(1, "worktree", pieces=["committed", "saved", "changed", "dropped"])
    assert [x.partition(",")[0] for x in ledger.work_lost([claim], repo)] == ["changed", "dropped"]


@pytest.mark.parametrize(
    ("pool", "asked", "refusal", "outcome"),
    [
        ("sandbox", 9.5, "", ledger.DOWN),
        ("sandbox", 11.5, "", ledger.FAILED),
        ("worktree", 20, "the disk is full", ledger.FULL),
        ("worktree", 20, "`setup` exited with code 2", ledger.FAILED),
        ("worktree", 22, "the disk is full", ledger.FAILED),
        ("sandbox", 20, "the disk is full", ledger.FAILED),
    ],
)
def test_a_refusal_is_excused_only_by_what_it_overlaps(pool, asked, refusal, outcome):
    claim = Claim(1, pool, asked, asked + 1, refusal)
    assert ledger.outcome(claim, [Span(10, 11)], [Span(20, 21)]) == outcome


def test_any_count_a_fault_that_never_struck_or_two_failures_in_ten_thousand_is_a_miss():
    def misses(failed=0, struck=faults.DECK, **found):
        claims = [Claim(1, "sandbox", 0, 1, lease="a")] * (10_000 - failed)
        claims += [Claim(2, "sandbox", 0, 1, "no")] * failed
        return report.show(claims, defaultdict(list, found), Counter(struck), [], [], [])

    assert not misses(failed=1) and misses(failed=2) and misses(struck={"reload": 1})
    assert all(misses(**{row: ["one"]}) for row in report.MUST_BE_NONE)


def test_an_orphan_and_a_cgroup_are_counted_and_only_a_member_is_killed(can_soak):
    with site.emptied_cgroups(f"stovetop-planted-{os.getpid()}") as groups:
        before = census.cgroups(groups)
        assert not census.processes(groups)
        subprocess.run([*site.launcher(groups), "sh", "-c", "sleep 1000 &"], check=True)
        (orphan,) = census.members(groups)
        (groups[0] / "left").mkdir()
        assert list(census.cgroups(groups) - before) == [str(groups[0] / "left")]
        with subprocess.Popen(["cat"], stdin=subprocess.PIPE) as stranger:
            assert any("cat" in each for each in census.offspring(os.getpid()))
            assert not census.kill(stranger.pid, groups) and census.kill(orphan, groups)
        assert stranger.returncode == 0
        until(lambda: not census.processes(groups))


@pytest.mark.root
def test_a_mount_and_a_descriptor_are_counted_and_the_disk_fills(tmp_path):
    mounts, descriptors = census.mounts(os.getpid()), census.descriptors(os.getpid())
    with disk.mounted(folder := tmp_path / "disk"), open(folder / "file", "wb", 0) as file:
        assert (census.mounts(os.getpid()) - mounts)[str(folder)] == 1
        assert any(x.endswith("disk/file") for x in census.descriptors(os.getpid()) - descriptors)
        disk.fill(folder, with_inodes=True)
        for write in (lambda: file.write(b"x"), (folder / "new").mkdir):
            with pytest.raises(OSError, match="No space"):
                write()
        disk.free(folder)
        assert file.write(b"x")


def test_a_container_is_counted(docker):
    before = census.containers(docker)
    with Pool(Container(image=images.BUSYBOX), size=0) as pool, pool.claim():
        assert (census.containers(docker) - before).total() == 1


def test_a_traceback_and_an_unclosed_file_in_the_log_are_counted(tmp_path):
    with open(log := tmp_path / "log", "w") as file:
        program = "open('/dev/null'); {}['key']"
        subprocess.run([sys.executable, "-Walways", "-c", program], stderr=file)
    said = [each.partition(":")[0] for each in census.complaints(log)]
    assert {"KeyError", "ResourceWarning"} == set(said)
