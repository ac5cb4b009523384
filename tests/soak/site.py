"""All that a campaign runs on, made for it alone: a disk, a Docker, a repository and a daemon."""

import contextlib
import os
import subprocess
import tempfile
from collections import Counter
from pathlib import Path

from stovetop.guest.jail import linux
from support import engines, repos
from support.daemon import Daemon, until
from support.machine import child_cgroups, descendants

from . import census, disk, pools

_JOIN = 'while [ "$1" != -- ]; do echo $$ >"$1/cgroup.procs"; shift; done; shift; exec setsid "$@"'


class Site:
    def __init__(self, folder, groups, engine):
        self.groups, self.engine, self.disk = groups, engine, folder / "disk"
        files = {f"src/{number}.txt": "x" * 100 for number in range(8)}
        self.repo = repos.repository(folder / "repo", files | {".gitignore": "soak-mark\nbuilt\n"})
        self.versions = Counter()
        self.daemon = Daemon(
            folder,
            self.config(),
            state=self.disk / "state",
            DOCKER_HOST=engine.host,
            TMPDIR=str(folder),  # Killed as it saves work, it leaves a copy of an index.
            PYTHONWARNINGS="always::ResourceWarning",
        )
        self.daemon.launcher = launcher(groups)

    def config(self, **options):
        return pools.config(self.repo, self.versions, **options)

    def things(self):
        """Those that a daemon which has stopped must not have added to."""
        both = (self.groups, self.engine.cgroups)
        docker = descendants(self.engine.process.pid)[0]
        return {
            "processes": sum(map(census.processes, both), Counter()),
            "mounts": census.mounts(os.getpid()) + census.mounts(docker),
            "cgroups": sum(map(census.cgroups, both), Counter()),
            "containers": census.containers(self.engine),
            "stuck": self.files(),
        }

    def things_of_the_daemon(self):
        """Those that must be as few at each rest as at the first."""
        pid = self.daemon.process.pid
        return {"descriptors": census.descriptors(pid), "processes": census.offspring(pid)}

    def files(self):
        """Those that stand for a slot."""
        folders = [self.daemon.state / x for x in ("slots", "worktrees", "trash", "containers")]
        folders.append(self.repo / ".git/worktrees")
        return Counter(str(path) for folder in folders for path in folder.glob("*"))


@contextlib.contextmanager
def prepared():
    """It takes this process into a mount namespace of its own, so call it before any thread."""
    linux.unshare(linux.NEWNS)
    subprocess.run(["mount", "--make-rprivate", "/"], check=True)
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="stovetop-soak-")))
        _forget_the_user(folder)
        engine = stack.enter_context(engines.private("docker"))
        _run_a_container(engine)
        stack.enter_context(disk.mounted(folder / "disk"))
        groups = stack.enter_context(emptied_cgroups(folder.name))
        for group in (*groups, *engine.cgroups):
            # Else the daemon and all its slots together would get the time of one client.
            if (shares := group / "cpu.shares").exists():
                shares.write_text("4096")
        yield Site(folder, groups, engine)


@contextlib.contextmanager
def emptied_cgroups(name):
    with child_cgroups(name) as groups:
        try:
            yield groups
        finally:
            until(lambda: not [census.kill(pid, groups) for pid in census.members(groups)])


def launcher(groups):
    """What goes before a command, to run it in those cgroups and out of Ctrl-C's reach."""
    return "sh", "-c", _JOIN, "sh", *groups, "--"


def _forget_the_user(folder):
    for name in [name for name in os.environ if name.startswith(("STOVETOP_", "GIT_", "DOCKER_"))]:
        del os.environ[name]
    (settings := folder / "gitconfig").write_text(repos.SETTINGS + "[gc]\nauto = 0\n")
    os.environ.update(
        GIT_CONFIG_GLOBAL=str(settings), GIT_CONFIG_NOSYSTEM="1", DOCKER_CONFIG=str(folder)
    )


def _run_a_container(engine):
    """Docker makes some cgroups and mounts for its first, and keeps them."""
    api = engine.api
    settings = api.create_host_config(network_mode="none")
    api.start(made := api.create_container(pools.images.BUSYBOX, "true", host_config=settings))
    api.wait(made)
    api.remove_container(made)
