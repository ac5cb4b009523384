import json
import os
import re
import subprocess
import sys

import pytest

from stovetop import IsolationError
from stovetop.backends.sandbox import diagnosis
from stovetop.execution.forked.wire import Frame
from support.machine import python

RESTRICTION = "kernel/apparmor_restrict_unprivileged_userns"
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


def test_every_remedy_that_applies_is_named(sandboxes, monkeypatch):
    """As in a container of Docker's on Ubuntu 24.04."""
    own = {"status": "Seccomp:\t2", "attr/current": "docker-default (enforce)"}
    own["mountinfo"] = "70 60 0:5 /bus /proc/bus ro,relatime - proc proc rw"
    monkeypatch.setattr(diagnosis, "_own", lambda name: own.get(name, ""))
    monkeypatch.setattr(diagnosis, "_sysctl", {RESTRICTION: "1"}.get)
    error = diagnosis.explain(Frame(0, [b"1", b"creating namespaces: not permitted"], []))
    remedies = str(error).split("\n- ")[1:]
    fixes = ["userns=0", "seccomp=unconfined", "apparmor=unconfined", "systempaths=unconfined"]
    assert all(fix in remedy for fix, remedy in zip(fixes, remedies, strict=True))


def test_doctor_prints_commands_that_load_a_profile_for_each_python(sandboxes, tmp_path):
    (other := tmp_path / 'my "py*thon"').touch(0o755)
    (tmp_path / "link").symlink_to(other)
    (tmp_path / "stovetop.toml").write_text('[defaults]\npython = "./link"')
    restricted = f"""
    from stovetop.backends.sandbox import diagnosis
    diagnosis._sysctl = {{"{RESTRICTION}": "1"}}.get
    from stovetop.cli import main
    main(["doctor"])
    """
    with python(FILTERED + restricted, cwd=tmp_path) as host:
        output = host.communicate()[0]
    ours, theirs = re.findall(r"(?ms)^sudo tee .*?^sudo .*?$", output)
    for commands, path in (
        (ours, os.path.realpath(sys.executable)),
        (theirs, rf"{tmp_path}/my \x22py\x2athon\x22"),
    ):
        showing = 'sudo() { echo "$@"; cat; } >&2\n'
        run = ["sh", "-c", showing + commands]
        shown = subprocess.run(run, input="", text=True, capture_output=True).stderr
        first, *profile, last = shown.splitlines()
        assert (
            first.startswith("tee /etc/apparmor.d/") and last == f"apparmor_parser -r {first[4:]}"
        )
        assert profile[0] == "abi <abi/4.0>," and profile[-2:] == ["  userns,", "}"]
        assert profile[-3].endswith(f' "{path}" flags=(unconfined) {{')
