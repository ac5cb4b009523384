"""What tests need of the machine, and how they see its processes."""

import contextlib
import importlib.util
import os
import select
import shutil
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

REPO = Path(__file__).parents[2]
SYSTEM_PATH = "/usr/sbin:/usr/bin:/sbin:/bin"
ENGINES = set()  # children of ours, whose own come and go


def lacking(reason):
    """Skip on a newcomer's machine. CI installs everything, so there it is a failure."""
    (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


def system_program(name):
    return shutil.which(name, path="/usr/local/bin:/usr/bin:/bin") or lacking(f"needs {name}")


def need_package(name):
    """For a package of the `dev` extra that only a slot imports."""
    if not importlib.util.find_spec(name):
        lacking(f"needs {name}: make .venv/.ready")


def current_release(program):
    """The path of a program that is newer than Debian's."""
    path = REPO / ".venv/current" / program / "bin" / program
    return (
        path if path.exists() else lacking(f"needs a current {program}: make .venv/current/.ready")
    )


def python(source, *args, **options):
    """Start a host program of its own."""
    command = [sys.executable, "-u", "-c", textwrap.dedent(source), *args]
    return subprocess.Popen(command, stdout=subprocess.PIPE, text=True, **options)


def descendants(pid=None):
    found = []
    for path in Path(f"/proc/{pid or os.getpid()}/task").glob("*/children"):
        with contextlib.suppress(FileNotFoundError, ProcessLookupError):
            for child in map(int, path.read_text().split()):
                found += [] if child in ENGINES else [child, *descendants(child)]
    return found


def pids_in(namespace):
    """Those of our descendants that are in a pid namespace, as `readlink` names it."""
    found = []
    for pid in descendants():
        with contextlib.suppress(OSError):
            if os.readlink(f"/proc/{pid}/ns/pid") == namespace:
                found.append(pid)
    return found


def pids_of(lease):
    return pids_in(lease.exec(["readlink", "/proc/self/ns/pid"]).stdout.strip())


@contextlib.contextmanager
def watching(pids):
    """Yields a function that says how many of `pids` still run, waiting a while for none to."""
    fds = [os.pidfd_open(pid) for pid in pids]

    def running(patience=0):
        return sum(not select.select([fd], [], [], patience)[0] for fd in fds)

    try:
        yield running
    finally:
        for fd in fds:
            os.close(fd)


def cgroups_of(pid):
    from stovetop.backends.sandbox import cgroups

    return [
        path for place in cgroups.find() for path in Path(place.folder).glob(f"stovetop-{pid}-*")
    ]


@contextlib.contextmanager
def child_cgroups(name):
    """One below our own in each hierarchy."""
    made = []
    try:
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controllers, own = line.split(":", 2)
            if controllers:
                hierarchy = Path("/sys/fs/cgroup", controllers.removeprefix("name="))
                (group := hierarchy / own.lstrip("/") / name).mkdir()
                made.append(group)
                for file in ("cpuset.cpus", "cpuset.mems") if controllers == "cpuset" else ():
                    (group / file).write_text((group.parent / file).read_text())
        yield made
    finally:
        for group in made:
            for folder, _, _ in os.walk(group, topdown=False):
                os.rmdir(folder)
