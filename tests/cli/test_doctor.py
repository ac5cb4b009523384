import json
import os
import subprocess

import pytest

from stovetop import IsolationError
from stovetop.backends.sandbox import diagnosis
from stovetop.execution.forked.wire import Frame
from support.machine import python

DOCTOR = """
    from stovetop.cli import main
    print(main(["doctor", "--json"]), main(["run", "-c", "print('ran')"]))
"""
NO_USER_NAMESPACES = """
    import os
    from stovetop.guest.jail import identity, linux
    import stovetop.cli.project.doctor, stovetop.cli.leases.run, stovetop.backends.sandbox.backend
    linux.perform(identity.entering_user_namespace())
    linux.perform([identity.writing("/proc/sys/user/max_user_namespaces", b"0")])
"""
FILTERED = """
    import errno, pyseccomp
    rules = pyseccomp.SyscallFilter(pyseccomp.ALLOW)
    rules.add_rule(pyseccomp.ERRNO(errno.EPERM), "unshare")
    rules.load()
"""
MACOS = """
    import asyncio, stovetop, sys
    sys.platform = "darwin"
    sys.modules["pyseccomp"] = sys.modules["stovetop.guest.jail.linux"] = None
    assert all(getattr(stovetop, name) for name in stovetop.__all__)
"""


def test_doctor_builds_a_slot_and_says_what_limits_it(stovetop):
    done = stovetop("doctor", "--json")
    checks = {check["name"]: check for check in json.loads(done.stdout)["checks"]}
    assert done.returncode == 0 and checks["sandbox"]["status"] == "ok"
    assert checks["memory"]["detail"].startswith(("limited by cgroup v", "limited by rlimit"))
    assert ("rlimit" in checks["memory"]["detail"]) <= ("cgroups" in checks)


def test_doctor_checks_a_policy_of_ours_and_imports_no_other(stovetop, tmp_path):
    for policy, code in (("sesonal", 1), ("absent:Policy", 0)):
        (tmp_path / "stovetop.toml").write_text(f'[pools.a]\nsize = "auto"\nsizing = "{policy}"')
        done = stovetop("doctor")
        assert (done.returncode, b"did you mean 'seasonal'" in done.stdout) == (code, bool(code))


def test_doctor_checks_the_configuration_but_runs_none_of_it(stovetop, tmp_path):
    (tmp_path / "evil").write_text(f"#!/bin/sh\ntouch {tmp_path}/ran")
    os.chmod(tmp_path / "evil", 0o755)
    (tmp_path / "stovetop.toml").write_text('[defaults]\npython = "./evil"')
    assert stovetop("doctor").returncode == 0 and not (tmp_path / "ran").exists()
    (tmp_path / "stovetop.toml").write_text("[defaults]\nsiez = 1")
    done = stovetop("doctor")
    assert done.returncode == 1 and b"did you mean 'size'" in done.stdout


@pytest.mark.parametrize(
    ("machine", "fix"),
    [
        (NO_USER_NAMESPACES, "user namespaces"),
        (FILTERED, "--security-opt seccomp=unconfined"),
        (MACOS, "Linux virtual machine"),
    ],
    ids=["sysctl", "seccomp", "macOS"],
)
def test_without_namespaces_nothing_runs_and_the_fix_is_named(sandboxes, machine, fix):
    with python(machine + DOCTOR, stderr=subprocess.PIPE) as host:
        output, errors = host.communicate()
    report, codes = output.splitlines()
    assert codes == "1 125" and fix in errors
    assert fix in json.loads(report)["checks"][-1]["detail"]


@pytest.mark.parametrize(
    ("setting", "value"),
    [("apparmor_restrict_unprivileged_userns", "1"), ("unprivileged_userns_clone", "0")],
)
def test_a_distributions_restriction_is_named(sandboxes, monkeypatch, setting, value):
    monkeypatch.setattr(diagnosis, "_sysctl", {f"kernel/{setting}": value}.get)
    error = diagnosis.explain(Frame(0, [b"1", b"writing /proc/self/uid_map: not permitted"], []))
    assert isinstance(error, IsolationError) and f"sysctl -w kernel.{setting}" in str(error)
