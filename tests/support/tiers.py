"""A pytest plugin that splits the tests into two tiers and groups them for pytest-xdist.

`--tier fast` is `make test` and `--tier slow` is `make test-all`. Without the option, both run. A
test is slow if it uses one of SLOW_FIXTURES, is in one of SLOW_PATHS, or is marked `slow`.
"""

import fcntl
from pathlib import Path

import pytest

TESTS = Path(__file__).parents[1]
SLOW_FIXTURES = {
    *("browser", "can_soak", "cluster", "current_git", "current_python"),
    *("docker", "has_torch", "podman", "redis"),
}
# The fast tier does not import these, so they may import packages that `make test` leaves out.
SLOW_PATHS = [
    "agent",
    "cli/test_simulate.py",
    "container",
    "dashboard",
    "dispatch",
    "fuzz",
    "pod",
    "sdk",
    "server/test_mcp.py",
    "simulate",
    "soak",
    "test_langchain.py",
    "test_ordinary_user.py",
    "test_surface.py",
    "worktree/test_mcp.py",
]
# A worker takes a whole group, so it alone starts the group's cluster or engines. Their tests
# restart them and count what is in them, which two workers could not do at once.
GROUP_OF_FIXTURE = {"cluster": "cluster", "docker": "engines", "podman": "engines"}
# These groups start first, so that a run does not end with one worker busy and the others idle.
LONGEST_GROUPS = [
    "cluster",
    "engines",
    "soak/test_campaign.py",
    "test_ordinary_user.py",
    "agent/test_faults.py",
    "agent/test_members.py",
    "contract-agent",
    "contract-worktree",
    "worktree/test_commands.py",
    "worktree/test_daemon.py",
    "contract-sandbox",
    "worktree/test_claims.py",
    "worktree/test_repositories.py",
    "worktree/test_work.py",
]


def pytest_addoption(parser):
    parser.addoption("--tier", choices=["fast", "slow"], help="run only the tests of this tier")


def pytest_ignore_collect(collection_path, config):
    if config.getoption("tier") == "fast" and _is_slow_path(collection_path):
        return True
    return None


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_collection_modifyitems(config, items):
    """Mark the tests before `-m` and xdist read the marks, and sort them after pytest has."""
    for item in items:
        if _is_slow_path(item.path) or _fixtures(item) & SLOW_FIXTURES:
            item.add_marker("slow")
        if not item.get_closest_marker("xdist_group"):
            item.add_marker(pytest.mark.xdist_group(_default_group(item)))
    if tier := config.getoption("tier"):
        config.hook.pytest_deselected(items=[item for item in items if _tier(item) != tier])
        items[:] = [item for item in items if _tier(item) == tier]
    result = yield
    if hasattr(config, "workerinput"):
        items.sort(key=_start_order)
    return result


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_runtest_protocol(item):
    """Run a test that is marked `alone` while the other workers wait between two tests."""
    if not hasattr(item.config, "workerinput"):
        return (yield)
    shared = Path(item.config.getoption("basetemp")).parent
    mode = fcntl.LOCK_EX if item.get_closest_marker("alone") else fcntl.LOCK_SH
    with open(shared / "queue.lock", "w") as queue, open(shared / "run.lock", "w") as running:
        # flock lets new shared locks overtake an exclusive one that waits. The queue stops that.
        fcntl.flock(queue, fcntl.LOCK_EX)
        fcntl.flock(running, mode)
        fcntl.flock(queue, fcntl.LOCK_UN)
        try:
            return (yield)
        finally:
            fcntl.flock(running, fcntl.LOCK_UN)  # Closing would not do it if the test has forked.


@pytest.fixture(autouse=True)
def _slow_fixtures_are_declared(request):
    """Fail a test that got a slow fixture by name, which collection had no way to see."""
    yield
    for name in SLOW_FIXTURES.intersection(request.fixturenames) - _fixtures(request.node):
        pytest.fail(f'mark this test or its parameter with uses("{name}")', pytrace=False)


def _is_slow_path(path):
    return any(path.is_relative_to(TESTS / slow) for slow in SLOW_PATHS)


def _fixtures(item):
    declared = (name for mark in item.iter_markers("uses") for name in mark.args)
    return {*item.fixturenames, *declared}


def _tier(item):
    return "slow" if item.get_closest_marker("slow") else "fast"


def _default_group(item):
    """A module's tests stay together, since they may share the module's pools and daemons."""
    used = _fixtures(item)
    shared = (group for fixture, group in GROUP_OF_FIXTURE.items() if fixture in used)
    return next(shared, item.path.relative_to(TESTS).as_posix())


def _start_order(item):
    group = item.get_closest_marker("xdist_group").args[0]
    return LONGEST_GROUPS.index(group) if group in LONGEST_GROUPS else len(LONGEST_GROUPS)
