"""What the host tells the jail to build, and the places and ids that both agree on."""

from __future__ import annotations

from typing import NamedTuple

WORKSPACE = "/workspace"
HOME = "/home/user"
WRITABLE = {
    "workspace": WORKSPACE,
    "home": HOME,
    "tmp": "/tmp",
    "var": "/var/tmp",
    "shm": "/dev/shm",
}
PARTS = "/.stovetop"  # what a slot's folders are put together from
MEMINFO = f"{PARTS}/meminfo"  # what covers /proc/meminfo
USER_ID = 1000  # inside a slot
PACKAGES = "/.packages"  # for what cannot be installed beside the interpreter
# With a list for `network`:
PROXY = ("127.0.0.1", 3128)
HOME_PACKAGES = f"{HOME}/.packages"  # in place of PACKAGES, and for npm too

# What slots run as on the host when stovetop runs as root. Debian and systemd assign it to no
# one, unlike `nobody`, whose other processes could signal ours.
UNPRIVILEGED_ID = 65530


class Bind(NamedTuple):
    source: str  # empty, to hide `target` behind an empty folder
    target: str
    writable: bool = False


class JailSpec(NamedTuple):
    binds: list[Bind]
    links: dict[str, str]
    files: dict[str, str]  # written as Latin-1, which carries any bytes through JSON
    copies: list[str]  # of the host's files
    workspace: str | None
    virtualenv: list[list[str]]  # binds that slots may write to, each with its other paths
    virtualenv_is_in_workspace: bool  # If so, the first path of each is its place there.
    private_network: bool
    proxied: bool
    preload: list[str]
    warmup: str
    thread_variables: list[str]  # 1 while warming, and then `cpus`
    memory: int  # and `cpus`, as programs are told
    cpus: int
    disk: int
    max_processes: int
    rlimits: dict[str, int]
    cgroups: list[str]  # folders to remove if the host program cannot
    parent_filter: str  # BPF, in hex
    guest_filter: str
    broker_filter: str
    no_broker_filter: str  # in place of that, where there can be no listener
    syscalls: dict[str, int]  # the numbers of those that the broker makes or answers


def is_within(path: str, folder: str) -> bool:
    return (path + "/").startswith(folder.rstrip("/") + "/")
