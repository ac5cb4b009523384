"""Limits on a slot's memory, processes and CPU: cgroups where they are writable, else rlimits."""

import contextlib
import errno
import fcntl
import itertools
import math
import os
import re
import secrets
import time
from pathlib import Path
from typing import NamedTuple

from ...config.sandbox import Sandbox
from ...config.units import byte_count
from ...execution import outcome
from ...execution.forked import descriptors
from ...guest.jail.watchdog import remove_cgroups

_SETTINGS = {"memory": "memory", "pids": "processes", "cpu": "cpus"}  # by controller
_PERIOD = 100_000  # microseconds
_CPU_SECONDS = 3600  # for each of `cpus`, where CPU can only be limited as a total
_MAX_SPARE = 64
_HOST_LEAF = "stovetop.host"
_OOM_KILLS, _REFUSED_FORKS = re.compile(r"oom_kill (\d+)"), re.compile(r"max (\d+)")


class Hierarchy(NamedTuple):
    folder: str  # a cgroup in which we may make others
    version: int
    controllers: frozenset[str]


def find(proc: Path = Path("/proc/self")) -> list[Hierarchy]:
    try:
        memberships = [line.split(":", 2) for line in (proc / "cgroup").read_text().splitlines()]
    except FileNotFoundError:
        return []
    own = {name: path for _, names, path in memberships for name in names.split(",")}
    found: list[Hierarchy] = []
    wanted = set(_SETTINGS)
    for line in (proc / "mountinfo").read_text(errors="replace").splitlines():
        before, _, after = line.partition(" - ")
        kind, *_, options = after.split()
        root, point = before.split()[3:5]
        names = wanted & set(options.split(",")) if kind == "cgroup" else set()
        path = own.get(min(names) if names else "")
        if not (names or kind == "cgroup2") or not path or not Path(path).is_relative_to(root):
            continue
        folder = os.path.normpath(os.path.join(point, os.path.relpath(path, root)))
        with contextlib.suppress(OSError):
            if kind == "cgroup2":
                folder, names = _delegated(Path(folder), wanted)
            if names and os.access(folder, os.W_OK):
                found.append(Hierarchy(folder, 2 if kind == "cgroup2" else 1, frozenset(names)))
                wanted -= names
    return found


def enforcers(hierarchies: list[Hierarchy]) -> dict[str, str]:
    by = {name: f"cgroup v{h.version}" for h in hierarchies for name in h.controllers}
    return {setting: by.get(name, "rlimit") for name, setting in _SETTINGS.items()}


def _delegated(own: Path, wanted: set[str]) -> tuple[str, set[str]]:
    """Return where cgroup v2 lets us make groups with controllers, and which controllers.

    Only the root may both hold processes and hand controllers down, and our own group holds us.
    """

    def words(folder: Path, name: str) -> set[str]:
        return set((folder / f"cgroup.{name}").read_text().split())

    names = wanted & words(own, "controllers")
    if not names or not (own / "cgroup.type").exists():  # The root has no type.
        return str(own), wanted & words(own, "subtree_control")
    if own.name != _HOST_LEAF and words(own, "procs") == {str(os.getpid())}:
        with contextlib.suppress(OSError):  # It is ours alone, so we can step aside into a leaf.
            (own / _HOST_LEAF).mkdir(exist_ok=True)
            (own / _HOST_LEAF / "cgroup.procs").write_text("0")
            (own / "cgroup.subtree_control").write_text(" ".join(f"+{name}" for name in names))
            return str(own), names
    # Groups beside ours will do, unless they would escape a limit that was put on us.
    capped = any(
        not path.read_text().startswith("max")
        for path in (own / "memory.max", own / "memory.high", own / "cpu.max")
        if path.exists()
    )
    movable = os.access(own.parent / "cgroup.procs", os.W_OK)
    return str(own.parent), names if movable and not capped else set()


class Group:
    """One slot's cgroup, in each hierarchy."""

    def __init__(self, places: list[Hierarchy], template: Sandbox) -> None:
        self.places = places
        # A process joins by writing 0 here. In v1, `tasks` spares it a system-wide lock.
        self.doors = [f"{p.folder}/{'tasks' if p.version == 1 else 'cgroup.procs'}" for p in places]
        self._template = template
        self._memory = byte_count(template.memory)
        self._oom_kills = self._refused_forks = 0

    def create(self) -> None:
        memory, quota = self._memory, round(self._template.cpus * _PERIOD)
        for place in self.places:
            os.mkdir(place.folder)
        self._set("memory", "memory.limit_in_bytes", "memory.max", memory)
        self._set("pids", "pids.max", "pids.max", self._template.processes + 2)  # and two guests
        with contextlib.suppress(FileNotFoundError):  # Swap is not always accounted.
            self._set("memory", "memory.memsw.limit_in_bytes", None, memory)
            self._set("memory", None, "memory.swap.max", 0)
        try:
            self._set("cpu", "cpu.cfs_quota_us", "cpu.max", quota)
        except OSError as error:
            if error.errno != errno.EINVAL:  # v1 refuses a quota above one that already binds us.
                raise

    def limits_hit(self, said: str) -> str:
        """Say which limits the slot has hit since this was last asked, beyond what is `said`."""
        notes = []
        oom_kills, refused_forks = self._counters()
        if oom_kills > self._oom_kills:
            notes.append(outcome.out_of_memory(self._memory))
        if refused_forks > self._refused_forks and "`processes`" not in said:
            notes.append(
                f"The slot reached its limit of {self._template.processes} processes and threads. "
                "Raise `processes` if it needs more."
            )
        self._oom_kills, self._refused_forks = oom_kills, refused_forks
        return "\n".join(notes)

    def is_as_new(self) -> bool:
        """Return whether this empty group holds nothing that its next slot could notice."""
        used = int(self._get("memory", "memory.usage_in_bytes", "memory.current") or 0)
        return used < self._memory // 64 and self._counters() == (0, 0)

    def memory(self) -> int | None:
        """Return the bytes in use, less the cached files that the kernel can take back."""
        used = self._get("memory", "memory.usage_in_bytes", "memory.current")
        figures = self._get("memory", "memory.stat", "memory.stat")
        prefix = "total_" if "\ntotal_" in figures else ""
        cached = re.findall(rf"^{prefix}(?:in)?active_file (\d+)", figures, re.MULTILINE)
        return max(0, int(used) - sum(map(int, cached))) if used else None

    def _counters(self) -> tuple[int, int]:
        oom = _OOM_KILLS.search(self._get("memory", "memory.oom_control", "memory.events"))
        forks = _REFUSED_FORKS.search(self._get("pids", "pids.events", "pids.events"))
        return int(oom[1]) if oom else 0, int(forks[1]) if forks else 0

    def _path(self, controller: str, v1: str | None, v2: str | None) -> str | None:
        for place in self.places:
            if controller in place.controllers and (name := v1 if place.version == 1 else v2):
                return f"{place.folder}/{name}"
        return None

    def _set(self, controller: str, v1: str | None, v2: str | None, value: int) -> None:
        if path := self._path(controller, v1, v2):
            with open(path, "r+b", buffering=0) as file:
                file.write(b"%d" % value)

    def _get(self, controller: str, v1: str, v2: str) -> str:
        if path := self._path(controller, v1, v2):
            # The watchdog removes every group once the warm parent has died.
            with contextlib.suppress(OSError), open(path, "rb", buffering=0) as file:
                return file.read(4096).decode()
        return ""


class Tree:
    """A template's cgroup in each hierarchy, and its slots' groups below."""

    def __init__(self, hierarchies: list[Hierarchy], template: Sandbox) -> None:
        self._hierarchies = hierarchies
        self._template = template
        self._name = f"stovetop-{os.getpid()}-{secrets.token_hex(4)}"
        self.folders = [f"{hierarchy.folder}/{self._name}" for hierarchy in hierarchies]
        self._locks: list[int] = []
        self._spare: list[Group] = []
        self._numbers = itertools.count()

    def rlimits(self) -> dict[str, int]:
        """Return the rlimits that every slot has, and those that replace a missing controller."""
        by = enforcers(self._hierarchies)
        # A core limit of 1 is the kernel's sign not to run the host's crash handler either.
        limits = {"CORE": 1, "NOFILE": descriptors.slot_limit(), "SIGPENDING": 1024}
        if by["memory"] == "rlimit":
            # Not AS: Node, Go and Java reserve far more address space than they use.
            limits["DATA"] = byte_count(self._template.memory)
        if by["processes"] == "rlimit":
            limits["NPROC"] = self._template.processes + 1
        if by["cpus"] == "rlimit":
            limits["CPU"] = math.ceil(self._template.cpus * _CPU_SECONDS)
        return limits

    def create(self) -> None:
        for hierarchy, folder in zip(self._hierarchies, self.folders, strict=True):
            _sweep(hierarchy.folder)
            os.mkdir(folder)
            self._locks.append(os.open(folder, os.O_RDONLY))
            fcntl.flock(self._locks[-1], fcntl.LOCK_SH | fcntl.LOCK_NB)
            if hierarchy.version == 2:
                names = " ".join(f"+{name}" for name in hierarchy.controllers)
                Path(folder, "cgroup.subtree_control").write_text(names)

    def take(self) -> Group:
        if self._spare:
            return self._spare.pop()
        group = self._group(f"{self._name}/{next(self._numbers)}")
        try:
            group.create()
        except OSError:
            remove_cgroups([place.folder for place in group.places])
            raise
        return group

    def give_back(self, group: Group) -> None:
        """Take back an empty group. The kernel is slow to make one, and slower to free it."""
        if self._locks and len(self._spare) < _MAX_SPARE and group.is_as_new():
            self._spare.append(group)
        else:
            remove_cgroups([place.folder for place in group.places])

    def memory(self) -> int | None:
        """Return the bytes in all the groups, if there is a memory controller."""
        return self._group(self._name).memory()

    def remove(self) -> None:
        remove_cgroups(self.folders)
        while self._locks:
            os.close(self._locks.pop())

    def _group(self, name: str) -> Group:
        places = [h._replace(folder=f"{h.folder}/{name}") for h in self._hierarchies]
        return Group(places, self._template)


def _sweep(folder: str) -> None:
    """Remove the trees of programs that were killed together with their watchdogs."""
    for name in os.listdir(folder):
        if match := re.fullmatch(r"stovetop-(\d+)-[0-9a-f]{8}", name):
            with contextlib.suppress(OSError):
                fd = os.open(f"{folder}/{name}", os.O_RDONLY)
                try:
                    # A new one is not yet locked, and a killed program's pid may be in use again.
                    has_died = not os.path.exists(f"/proc/{match[1]}")
                    if has_died or time.time() - os.fstat(fd).st_ctime > 60:
                        fcntl.flock(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
                        remove_cgroups([f"{folder}/{name}"])
                finally:
                    os.close(fd)
