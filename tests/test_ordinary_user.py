import os
import subprocess
import sys

import pytest

from support.machine import REPO, lacking


@pytest.mark.root
@pytest.mark.timeout(900)
def test_the_sandbox_passes_its_tests_as_an_ordinary_user_too(sandboxes):
    """That user can write no cgroup, so this also tests the rlimits."""
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", "-m", "not root"]
    tests = ["tests/sandbox", "tests/test_contract.py", "tests/cli/test_doctor.py"]
    # Of the daemon, only its measuring differs without cgroups.
    tests += ["tests/server/test_limits.py", "tests/server/test_seeing.py"]
    tests += ["-k", "not daemon and not container and not pod"]
    tests += ["tests/worktree/test_work.py::test_release_leaves_no_process_or_file"]
    kept = {name: os.environ[name] for name in ("CI",) if name in os.environ}
    run = subprocess.run(
        [sys.executable, REPO / "tests/support/ordinary_user.py", *command, *tests],
        cwd=REPO,
        env={"PATH": "/usr/bin:/bin", "HOME": "/nonexistent", "USER": "ordinary", **kept},
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stdout + run.stderr
    if "SKIPPED" in run.stdout:
        lacking(run.stdout[run.stdout.index("SKIPPED") :])
