"""From a step that failed in the jail to its likely cause on this machine, and the remedy."""

import errno
import os
import re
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
    if remedy := _remedy(code, message):
        return IsolationError(f"a sandbox cannot be isolated here ({message}). {remedy}")
    return BuildError(f"a sandbox could not be built ({message})")


def kernel() -> tuple[int, ...]:
    return tuple(int(part) for part in re.findall(r"\d+", os.uname().release)[:2])


def _remedy(code: int, step: str) -> str | None:
    if kernel() < MIN_KERNEL:
        return f"It needs Linux 5.14 or later, and this is {os.uname().release}."
    if step.startswith("leaving root"):
        return "Run as an ordinary user, or give this user namespace 65,536 ids."
    if step.startswith("creating namespaces") and code in (errno.ENOSPC, errno.EUSERS):
        for kind in ("user", "mnt", "pid", "net", "ipc", "uts"):
            if _sysctl(f"user/max_{kind}_namespaces") == "0":
                return (
                    f"This machine allows no {kind} namespaces. Allow them with "
                    f"`sudo sysctl -w user.max_{kind}_namespaces=65536`."
                )
        return (
            "A limit on the number of user namespaces or others has been reached. Use a smaller "
            "pool, or raise those that `sysctl user` lists."
        )
    if step.startswith("creating namespaces") and code == errno.EINVAL:
        return "The kernel was built without them; it needs CONFIG_USER_NS and its like."
    about_isolation = re.match(r"creating namespaces|writing \S*self/|mounting|restricting", step)
    if code not in (errno.EPERM, errno.EACCES, errno.ENOSYS) or not about_isolation:
        return None
    if step.startswith("mounting /") and code == errno.EACCES:
        return None  # A folder that the user cannot read.
    if _sysctl("kernel/unprivileged_userns_clone") == "0":
        return (
            "User namespaces are turned off for ordinary users. Turn them on with "
            "`sudo sysctl -w kernel.unprivileged_userns_clone=1`."
        )
    if _sysctl("kernel/apparmor_restrict_unprivileged_userns") == "1":
        return (
            "AppArmor restricts user namespaces, as on Ubuntu 24.04 and GitHub's runners. Give "
            "your Python a profile with the rule `userns,`, or lift the restriction with "
            "`sudo sysctl -w kernel.apparmor_restrict_unprivileged_userns=0`."
        )
    options = "--security-opt seccomp=unconfined --security-opt apparmor=unconfined"
    if step.startswith("mounting proc"):
        return (
            "Parts of /proc are covered, as in a container. With Docker, add "
            "`--security-opt systempaths=unconfined`."
        )
    if re.search(r"^Seccomp:\s*2", Path("/proc/self/status").read_text(), re.MULTILINE):
        return (
            "A seccomp filter on this process forbids user namespaces, as Docker's default does. "
            f"Start the container with `{options} --security-opt systempaths=unconfined`; for a "
            "systemd service, remove RestrictNamespaces and SystemCallFilter."
        )
    return (
        "User namespaces are forbidden, most likely by a chroot or by a security module (see "
        "`dmesg`). Run outside it, or allow this program user namespaces and mounts."
    )


def _sysctl(name: str) -> str | None:
    try:
        return Path("/proc/sys", name).read_text().strip()
    except OSError:
        return None
