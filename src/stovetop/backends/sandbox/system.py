"""What a sandbox sees of the host's system: its programs, and parts of /etc, /dev and /sys."""

import contextlib
import glob
import os
from typing import NamedTuple

from ...guest.jail.spec import HOME, MEMINFO, USER_ID, Bind, is_within
from . import conffiles

_PROGRAMS = ["/usr", "/bin", "/sbin", "/lib", "/lib32", "/lib64", "/libx32", "/nix/store"]
# Debian's scripts generate these from what is in /usr, and files there link to them.
_GENERATED = [f"/var/lib/{name}" for name in ("aspell", "ghc", "ghostscript", "texmf")]
_DEVICES = [f"/dev/{name}" for name in ("null", "zero", "full", "random", "urandom", "tty")]
# /etc holds credentials, not all of them closed to other users. These come along whatever they
# hold, and other files only if they are as their package shipped them.
_ETC = """
    alternatives ca-certificates crypto-policies debian_version fonts java* ld-musl-*.path
    ld.so.cache localtime mime.types os-release papersize pki/ca-trust pki/tls/cert.pem
    pki/tls/certs pki/tls/openssl.cnf protocols R services ssl/cert.pem ssl/certs ssl/openssl.cnf
    texmf/web2c/texmf.cnf timezone
""".split()  # noqa: SIM905
_LINKS = {
    "/dev/fd": "/proc/self/fd",
    "/dev/stdin": "/proc/self/fd/0",
    "/dev/stdout": "/proc/self/fd/1",
    "/dev/stderr": "/proc/self/fd/2",
    "/dev/ptmx": "pts/ptmx",
    "/etc/mtab": "/proc/self/mounts",
}
_HOSTS = "127.0.0.1 localhost sandbox\n::1 localhost\n"
_FILES = {
    "/etc/passwd": f"user:x:{USER_ID}:{USER_ID}::{HOME}:/bin/sh\nnobody:x:65534:65534::/:/bin/sh\n",
    "/etc/group": f"user:x:{USER_ID}:\nnogroup:x:65534:\n",
    "/etc/hosts": _HOSTS,
    "/etc/hostname": "sandbox\n",
    "/etc/nsswitch.conf": "passwd: files\ngroup: files\nhosts: files dns\n",
}
_CPUS = "/sys/devices/system/cpu"
_CACHE_FILES = "coherency_line_size level number_of_sets size type ways_of_associativity"


class System(NamedTuple):
    """The fields of a `JailSpec` that have these names."""

    binds: list[Bind]
    links: dict[str, str]
    files: dict[str, str]
    copies: list[str]


def describe(networked: bool, memory: int, cpus: int) -> System:
    """List what to show. Files are copied, since every mount adds to the cost of every slot."""
    files = {**_FILES, MEMINFO: _meminfo(memory), **_cpu_files(cpus)}
    binds = [Bind(path, path) for path in _DEVICES if os.path.exists(path)]
    links, copies = dict(_LINKS), []
    for path in (*_PROGRAMS, *_GENERATED):
        if os.path.islink(path):
            links[path] = os.readlink(path)
        elif os.path.isdir(path):
            binds.append(Bind(path, path))
    for name in [*_ETC, "resolv.conf"] if networked else _ETC:
        for path in glob.glob(f"/etc/{name}"):
            if os.path.isdir(path):
                binds.append(Bind(path, path))
            else:
                copies.append(path)
    if networked:
        files["/etc/hosts"] = f"{_read('/etc/hosts')}\n{_HOSTS}"
    taken = {*files, *links, *copies}
    mounted = [bind.target for bind in binds if is_within(bind.target, "/etc")]
    shipped, shipped_links = conffiles.as_shipped("/", [*taken, *mounted])
    return System(binds, links | shipped_links, files, copies + shipped)


def _meminfo(memory: int) -> str:
    """Return a /proc/meminfo with the host's fields, in which all of the slot's memory is free."""
    lines = []
    for name, _, *unit in map(str.split, _read("/proc/meminfo").splitlines()):
        is_all = name in ("MemTotal:", "MemFree:", "MemAvailable:", "CommitLimit:")
        lines.append(" ".join([f"{name:<15} {memory // 1024 * is_all:>8}", *unit]))
    return "\n".join(lines) + "\n"


def _cpu_files(count: int) -> dict[str, str]:
    """Describe a machine with `count` cores of the host's kind. Nothing else of /sys is shown."""
    every = f"0-{count - 1}" if count > 1 else "0"
    # A process can run on any of the host's, so arrays by CPU number must have room for those.
    files = {name: _read(f"{_CPUS}/{name}").strip() for name in ("possible", "kernel_max")}
    files |= {"online": every, "present": every}
    caches = {
        f"cache/{os.path.basename(index)}/{name}": _read(f"{index}/{name}").strip()
        for index in glob.glob(f"{_CPUS}/cpu0/cache/index*")
        for name in _CACHE_FILES.split()
    }
    for cpu in range(count):
        own = {**caches, "topology/core_id": str(cpu), "topology/physical_package_id": "0"}
        for name in ("thread_siblings", "core_cpus"):
            own |= {f"topology/{name}": _mask(1 << cpu), f"topology/{name}_list": str(cpu)}
        for name in ("core_siblings", "package_cpus"):
            own |= {f"topology/{name}": _mask((1 << count) - 1), f"topology/{name}_list": every}
        for index in {os.path.dirname(name) for name in caches}:
            own |= {
                f"{index}/shared_cpu_map": _mask(1 << cpu),
                f"{index}/shared_cpu_list": str(cpu),
            }
        files |= {f"cpu{cpu}/{name}": text for name, text in own.items()}
    return {f"{_CPUS}/{name}": f"{text}\n" for name, text in files.items() if text}


def _mask(bits: int) -> str:
    """Write a CPU mask as the kernel does, in groups of 32 bits."""
    return bits.to_bytes((bits.bit_length() + 31) // 32 * 4).hex(",", 4)


def _read(path: str) -> str:
    with contextlib.suppress(OSError), open(path, encoding="latin-1", newline="") as file:
        return file.read()
    return ""
