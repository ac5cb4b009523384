"""`stovetop doctor`. It builds a real slot, but runs nothing that a configuration file names."""

import argparse
import asyncio
import contextlib
import json
import os
import platform
import shutil
import sys
from collections.abc import Callable, Iterator
from typing import Any, Literal, NamedTuple

from ...backends import agent
from ...backends.sandbox import apparmor, diagnosis
from ...backends.worktree import git
from ...backends.worktree.repository import Repository
from ...config import file, sizing
from ...config.agent import Agent
from ...config.container import Container
from ...config.pod import Pod
from ...config.sandbox import Sandbox
from ...config.settings import within
from ...config.worktree import Worktree
from ...engine.pool import Pool
from ...errors import IsolationError, StovetopError
from ...sizing.sizer import Sizer

_NAMESPACES = ("user", "mnt", "pid", "net", "ipc", "uts")
_CONFINED = {"CapEff": "0" * 16, "CapBnd": "0" * 16, "NoNewPrivs": "1", "Seccomp": "2"}
_INSPECT = f"""\
import json, os
status = dict(line.split(":", 1) for line in open("/proc/self/status"))
links = {{name: os.readlink("/proc/self/ns/" + name) for name in {_NAMESPACES}}}
print(json.dumps({{**links, **{{name: status[name].strip() for name in {list(_CONFINED)}}}}}))"""
_WITH_RLIMIT = {
    "memory": "it holds for each process, and does not count shared memory",
    "processes": "it holds for the interpreter and for commands, each apart",
    "cpus": "it is an hour of CPU time for each process, not a share",
}
_GET_CGROUPS = (
    "For limits on the whole slot, run in a cgroup of your own: "
    "`systemd-run --user --scope -p Delegate=yes PROGRAM`, or `Delegate=yes` in a service."
)


class Check(NamedTuple):
    name: str
    status: Literal["ok", "warning", "failed"]
    detail: str


def main(args: argparse.Namespace) -> int:
    system = f"{platform.system()} {platform.release()}, Python {platform.python_version()}"
    checks = [Check("system", "ok", system), *_configuration(args.config), *_sandbox(args.config)]
    ok = all(check.status != "failed" for check in checks)
    if args.json:
        print(json.dumps({"ok": ok, "checks": [check._asdict() for check in checks]}))
    else:
        for check in checks:
            print(f"{check.status:8}{check.name:11}{check.detail}")
    return 0 if ok else 1


def _configuration(given: str | None) -> Iterator[Check]:
    try:
        config = file.load(given)
        for name, (_, settings, _) in config.pools.items():
            if ":" not in str(sizing.read(settings).policy):  # One of the user's is not imported.
                with within(config.path), within(f"pool {name!r}"):
                    Sizer(settings)
    except StovetopError as error:
        yield Check("config", "failed", str(error))
        return
    yield Check("config", "ok", f"{config.path or 'no file'}; pools: {', '.join(config.pools)}")
    for name, (template, _, _) in config.pools.items():
        for kind, subject, inspect in _POOL_CHECKS:
            try:
                if isinstance(template, kind):
                    yield inspect(f"pool {name!r}", template)
            except StovetopError as error:
                yield Check(subject, "failed", f"pool {name!r}: {error}")


def _engine(pool: str, template: Container) -> Check:
    from ...backends.container.backend import describe_engine

    engine, warning = asyncio.run(describe_engine(template))
    if warning:
        return Check("container", "warning", f"{pool}: {engine}. {warning}")
    return Check("container", "ok", f"{pool}: {engine}")


def _cluster(pool: str, template: Pod) -> Check:
    from ...backends.pod import rights

    if (path := template.kubeconfig) not in (None, os.environ.get("KUBECONFIG")):
        why = f"a kubeconfig can name programs to run; to check it, set KUBECONFIG={path}"
        return Check("pod", "warning", f"{pool} is not checked, since {why}")
    return Check("pod", "ok", f"{pool}: {asyncio.run(rights.inspect(template))}")


def _repository(pool: str, template: Worktree) -> Check:
    """Check the repository, without the template's `env`, which could make git run a program."""
    repo = Repository(os.fspath(template.repo), template.base, git.environment())
    return Check("worktree", "ok", f"{pool} follows {repo.base} in {repo.git.folder}")


def _agent(pool: str, template: Agent) -> Check:
    agent.check_installed()
    program = template.argv()[0]
    path = git.environment(template.env).get("PATH", os.defpath)
    if template.setup:  # What the checkout has installed, `setup` is likely to install too.
        path += f":{template.repo}/.venv/bin:{template.repo}/node_modules/.bin"
    if found := shutil.which(program, path=path):
        return Check("agent", "ok", f"{pool} starts {found}, with no sandbox")
    return Check("agent", "failed", f"{pool}: command: {program} is not found; install it")


_POOL_CHECKS: list[tuple[type, str, Callable[[str, Any], Check]]] = [
    (Worktree, "worktree", _repository),
    (Agent, "agent", _agent),
    (Container, "container", _engine),
    (Pod, "pod", _cluster),
]


def _sandbox(given: str | None) -> Iterator[Check]:
    try:
        with Pool(Sandbox(), size=0) as pool, pool.claim() as lease:
            result = lease.run_code(_INSPECT, timeout=30)
            limits = pool.stats().limits
    except StovetopError as error:
        needs_profile = isinstance(error, IsolationError) and diagnosis.is_restricted_by_apparmor()
        yield Check("sandbox", "failed", str(error) + (_profiles(given) if needs_profile else ""))
        return
    if not result.ok:
        yield Check("sandbox", "failed", f"code did not run in a slot: {result.error}")
        return
    seen = json.loads(result.stdout)
    wrong = [name for name in _NAMESPACES if seen[name] == os.readlink(f"/proc/self/ns/{name}")]
    wrong += [name for name, value in _CONFINED.items() if seen[name] != value]
    if wrong:
        yield Check("sandbox", "failed", f"a slot is not confined in: {', '.join(wrong)}")
    else:
        namespaces = ", ".join(_NAMESPACES)
        yield Check("sandbox", "ok", f"own {namespaces} namespaces; no capabilities; seccomp")
    for name, enforcer in limits.items():
        if enforcer == "rlimit":
            yield Check(name, "warning", f"limited by rlimit: {_WITH_RLIMIT[name]}")
        else:
            yield Check(name, "ok", f"limited by {enforcer}")
    if "rlimit" in limits.values():
        yield Check("cgroups", "warning", f"not writable. {_GET_CGROUPS}")


def _profiles(given: str | None) -> str:
    """Return the AppArmor profiles for our own Python, and for those that the pools name."""
    pythons = [sys.executable]
    with contextlib.suppress(StovetopError):
        for template, _, _ in file.load(given).pools.values():
            if isinstance(template, Sandbox) and template.python:
                pythons += filter(None, [shutil.which(template.python)])
    return "".join(
        f"\n\nTo let {python} make user namespaces, run this on the host:\n\n"
        + apparmor.commands(python)
        for python in dict.fromkeys(map(os.path.realpath, pythons))
    )
