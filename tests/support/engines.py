"""A real Docker or Podman for the tests alone, and a client for it that is not ours.

That needs root and cgroup v1. Elsewhere, TEST_DOCKER_HOST may name a Docker that is running.
"""

import contextlib
import os
import shutil
import socket
import subprocess
import tempfile
from pathlib import Path

from . import images
from .daemon import until
from .machine import ENGINES, SYSTEM_PATH, child_cgroups, descendants, lacking


def _client(host):
    from docker import APIClient  # `make test` imports this module, and lacks that package.

    return APIClient(host, version="auto")


class Engine:
    def __init__(self, host):
        self.host = host
        self.api = _client(host)

    def add_images(self):
        for name, tar in ((images.PYTHON, images.python()), (images.BUSYBOX, images.busybox())):
            self.add_image(name, tar)

    def add_image(self, name, tar, *changes):
        repository, _, tag = name.rpartition(":")
        changes = ["ENV PATH=/usr/bin:/bin", *changes]
        self.api.import_image_from_data(tar, repository, tag, changes)

    def containers(self):
        """Those that stovetop made, in any state."""
        return self.api.containers(all=True, filters={"label": "stovetop.run"})

    def states(self):
        return sorted(container["State"] for container in self.containers())

    def inspect(self, lease):
        return self.api.inspect_container(container_of(lease))

    def restart(self):
        lacking("needs a Docker of the tests' own")

    def network(self):
        lacking("needs a Docker of the tests' own")


def container_of(lease):
    return lease.exec(["uname", "-n"]).stdout.strip()


class PrivateEngine(Engine):
    def __init__(self, kind, folder, cgroups):
        self._command = [Path(__file__).with_name("engine.sh"), kind, folder, *cgroups]
        self._folder, self.cgroups = folder, cgroups
        self.host, self.api = f"unix://{folder}/engine.sock", None

    def start(self):
        with open(log := self._folder / "log", "ab") as output:
            env = {"PATH": SYSTEM_PATH, "HOME": str(self._folder)}
            self.process = subprocess.Popen(
                self._command, stdin=subprocess.PIPE, stdout=output, stderr=output, env=env
            )

        ENGINES.add(self.process.pid)

        def answers():
            assert self.process.poll() is None, log.read_text()
            with socket.socket(socket.AF_UNIX) as link:
                return link.connect_ex(f"{self._folder}/engine.sock") == 0

        until(answers)
        self.api = _client(self.host)

    def stop(self):
        """As a power cut would."""
        if self.api:
            self.api.close()
        self.process.stdin.close()

        def has_ended():
            for group in self.cgroups:  # A frozen process cannot die.
                for state in group.rglob("freezer.state"):
                    with contextlib.suppress(OSError):
                        state.write_text("THAWED")
            return self.process.poll() is not None

        until(has_ended)
        ENGINES.discard(self.process.pid)
        (self._folder / "engine.sock").unlink(missing_ok=True)

    def restart(self):
        self.stop()
        self.start()

    def network(self):
        """The path of its network namespace."""
        return f"/proc/{descendants(self.process.pid)[0]}/ns/net"


@contextlib.contextmanager
def docker():
    if not (host := os.environ.get("TEST_DOCKER_HOST")):
        with private("docker") as engine:
            yield engine
        return
    with (engine := Engine(host)).api:
        engine.add_images()
        yield engine


def require(kind):
    if os.geteuid() != 0 or not os.path.isdir("/sys/fs/cgroup/memory"):
        lacking(f"needs root and cgroup v1 to start {kind}; or, for Docker, TEST_DOCKER_HOST")
    if not shutil.which("dockerd" if kind == "docker" else kind, path=SYSTEM_PATH):
        lacking(f"needs {kind}")


@contextlib.contextmanager
def private(kind):
    require(kind)
    with contextlib.ExitStack() as stack:
        # Not under pytest's folder, whose path is too long for a socket's.
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix=f"stovetop-{kind}-")))
        engine = PrivateEngine(kind, folder, stack.enter_context(child_cgroups(folder.name)))
        stack.callback(engine.stop)
        engine.start()
        engine.add_images()
        yield engine
