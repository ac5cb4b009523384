"""What exists on the campaign's behalf. All that a daemon starts stays within its cgroups."""

import contextlib
import os
import re
import signal
from collections import Counter
from pathlib import Path

from stovetop.backends.processes import descendants


def members(groups):
    """The processes in those cgroups and below. A zombie is in none."""
    (top,) = (group for group in groups if group.is_relative_to("/sys/fs/cgroup/pids"))
    found = set()
    for folder, _, _ in os.walk(top):
        with contextlib.suppress(OSError):
            found.update(map(int, Path(folder, "cgroup.procs").read_text().split()))
    return found


def kill(pid, groups):
    """Only if it is in those cgroups even once a pidfd stands for it. Says whether it was."""
    with (
        contextlib.suppress(ProcessLookupError, FileNotFoundError),
        contextlib.ExitStack() as stack,
    ):
        stack.callback(os.close, fd := os.pidfd_open(pid))
        if f"/{groups[0].name}" in Path(f"/proc/{pid}/cgroup").read_text():
            signal.pidfd_send_signal(fd, signal.SIGKILL)
            return True
    return False


def command_of(pid):
    with contextlib.suppress(OSError):
        return Path(f"/proc/{pid}/cmdline").read_text(errors="replace").replace("\0", " ")
    return ""


def processes(groups):
    return Counter(f"{pid}: {command_of(pid)[-200:]}" for pid in members(groups))


def cgroups(groups):
    return Counter(folder for group in groups for folder, _, _ in os.walk(group))


def mounts(pid):
    """In the mount namespace of that process."""
    lines = Path(f"/proc/{pid}/mountinfo").read_text().splitlines()
    return Counter(line.split()[4] for line in lines)


def containers(engine):
    return Counter(f"{each['Names']} is {each['State']}" for each in engine.containers())


def descriptors(pid):
    """By kind, since a socket that was opened anew has another number."""
    found = Counter()
    for link in Path(f"/proc/{pid}/fd").iterdir():
        with contextlib.suppress(FileNotFoundError):
            found[re.sub(r"\d*\]|[0-9a-f]{8,}|\d+", "", os.readlink(link))] += 1
    return found


def offspring(pid):
    """By their commands' ends, and with zombies."""
    return Counter(re.sub(r"\d+", "", command_of(each))[-80:] for each in descendants(pid))


def complaints(log):
    """The last line of each traceback, and each warning of Python's or error of asyncio's."""
    text = log.read_text(errors="replace")
    ends = re.findall(r"^Traceback .*\n(?: .*\n)*(.*)", text, re.MULTILINE)
    return ends + re.findall(r"\w+Warning: .*|Task was destroyed.*|Unclosed .*", text)
