"""From a step that failed in the jail to its likely causes on this machine, and their remedies."""

import errno
import os
import re
from collections.abc import Iterator
from pathlib import Path

from ...errors import BuildError, IsolationError
from ...execution.forked.wire import Frame
from ...execution.outcome import number

MIN_KERNEL = (5, 14)  # for mount_setattr, and for a count of processes per user namespace


def explain(failure: Frame) -> BuildError:
    code, message = number(failure.fields[0]), failure.fields[1].decode("utf-8", "replace").strip()
    if code == 0:
        if "ModuleNotFoundError" in message:
            message += (
                "\nA sandbox imports only from its interpreter's own folders and its workspace. "
                "Install the module there or set `python`; for an editable install, add its "
                "source folder to `mounts`."
            )
        return BuildError(message)
    if remedies := list(_remedies(code, message)):
        said = "\n- ".join(["Each of these stands in the way:"] * (len(remedies) > 1) + remedies)
        return IsolationError(f"a sandbox cannot be isolated here ({message}). {said}")
    return BuildError(f"a sandbox could not be built ({message})")


def kernel() -> tuple[int, ...]:
    return tuple(int(part) for part in re.findall(r"\d+", os.uname().release)[:2])


def is_restricted_by_apparmor() -> bool:
    return _sysctl("kernel/apparmor_restrict_unprivileged_userns") == "1"


def _remedies(code: int, step: str) -> Iterator[str]:
    """Yield every remedy that applies, since to mend one cause would only bring up the next."""
    is_creating = step.startswith("creating namespaces")
    is_refused = (
        code in (errno.EPERM, errno.EACCES, errno.ENOSYS)
        and re.match(r"creating namespaces|writing \S*self/|mounting|restricting", step)
        and not (step.startswith("mounting /") and code == errno.EACCES)  # an unreadable folder
    )
    if kernel() < MIN_KERNEL:
        yield f"It needs Linux 5.14 or later, and this is {os.uname().release}."
    elif step.startswith("leaving root"):
        yield "Run as an ordinary user, or give this user namespace 65,536 ids."
    elif is_creating and code == errno.EINVAL:
        yield "The kernel was built without them; it needs CONFIG_USER_NS and its like."
    elif is_creating and code in (errno.ENOSPC, errno.EUSERS):
        if not _forbidden_kinds():
            yield (
                "A limit on the number of user namespaces or others has been reached. Use a "
                "smaller pool, or raise those that `sysctl user` lists."
            )
            return  # Until then they could be made, so nothing else is in the way.
    elif not is_refused:
        return
    elif not any(_obstacles(step)):
        yield (
            "User namespaces are forbidden, most likely by a chroot or by a security module (see "
            "`dmesg`). Run outside it, or allow this program user namespaces and mounts."
        )
    yield from _obstacles(step)


def _obstacles(step: str) -> Iterator[str]:
    """Yield a remedy for each restriction that this machine is seen to have."""
    for kind in _forbidden_kinds():
        yield (
            f"This machine allows no {kind} namespaces. Allow them with "
            f"`sudo sysctl -w user.max_{kind}_namespaces=65536`."
        )
    if _sysctl("kernel/unprivileged_userns_clone") == "0":
        yield (
            "User namespaces are turned off for ordinary users. Turn them on with "
            "`sudo sysctl -w kernel.unprivileged_userns_clone=1`."
        )
    if is_restricted_by_apparmor():
        yield (
            "AppArmor restricts user namespaces, as on Ubuntu 24.04 and GitHub's runners. On the "
            "host, load the profile that `stovetop doctor` prints for your Python, or lift the "
            "restriction with `sudo sysctl -w kernel.apparmor_restrict_unprivileged_userns=0`."
        )
    if re.search(r"(?m)^Seccomp:\s*2", _own("status")):
        yield (
            "A seccomp filter on this process may forbid user namespaces, as Docker's default "
            "does. Start the container with `--security-opt seccomp=unconfined --security-opt "
            "apparmor=unconfined --security-opt systempaths=unconfined`; for a systemd service, "
            "remove RestrictNamespaces and SystemCallFilter."
        )
    if confined := re.match(r"(docker-default|containers-default|cri-containerd)", _label()):
        yield (
            f"The AppArmor profile {confined[0]} forbids mounts. Start the container with "
            "`--security-opt apparmor=unconfined`."
        )
    # The kernel makes an exception of this one mount, whose folder is always empty.
    is_covered = re.search(r"(?m)^(\S+ ){4}/proc/(?!sys/fs/binfmt_misc)", _own("mountinfo"))
    if is_covered or step.startswith("mounting proc"):
        yield (
            "Parts of /proc are covered, as in a container. With Docker, add "
            "`--security-opt systempaths=unconfined`; with Podman, `--security-opt unmask=ALL`."
        )


def _forbidden_kinds() -> list[str]:
    kinds = ("user", "mnt", "pid", "net", "ipc", "uts")
    return [kind for kind in kinds if _sysctl(f"user/max_{kind}_namespaces") == "0"]


def _label() -> str:
    return _own("attr/apparmor/current") or _own("attr/current")


def _own(name: str) -> str:
    return _read(Path("/proc/self", name)) or ""


def _sysctl(name: str) -> str | None:
    return _read(Path("/proc/sys", name))


def _read(path: Path) -> str | None:
    try:
        return path.read_text(errors="replace").strip()
    except OSError:
        return None
