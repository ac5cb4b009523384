"""The seccomp filters.

The warm parent's is an allow-list, which every slot inherits at no cost. It has to let through the
few calls that build a slot, so each guest adds a short second filter that closes those. A third,
which slots also inherit, hands a few calls to the broker.
"""

import errno
import functools
import os
import socket
import stat
from typing import Any, NamedTuple

from ...errors import IsolationError

_BUILDING = "mount setns umount2 unshare"
_ALLOWED = """
    access chdir chmod chown close close_range copy_file_range creat dup dup2 dup3 faccessat
    faccessat2 fadvise64 fallocate fchdir fchmod fchmodat fchmodat2 fchown fchownat fcntl fdatasync
    flock fstat fstatfs fsync ftruncate futimesat getcwd getdents getdents64 ioctl lchown link
    linkat lseek lstat memfd_create mkdir mkdirat mknod mknodat newfstatat open openat openat2 pipe
    pipe2 pread64 preadv preadv2 pwrite64 pwritev pwritev2 read readahead readlink readlinkat readv
    rename renameat renameat2 rmdir sendfile stat statfs statx symlink symlinkat sync_file_range
    truncate umask unlink unlinkat utime utimensat utimes write writev

    fgetxattr flistxattr fremovexattr fsetxattr getxattr lgetxattr listxattr llistxattr
    lremovexattr lsetxattr removexattr setxattr

    epoll_create epoll_create1 epoll_ctl epoll_pwait epoll_pwait2 epoll_wait eventfd eventfd2
    inotify_add_watch inotify_init inotify_init1 inotify_rm_watch poll ppoll pselect6 select
    signalfd signalfd4 timerfd_create timerfd_gettime timerfd_settime

    brk get_mempolicy madvise membarrier mincore mlock mlock2 mlockall mmap mprotect mremap msync
    munlock munlockall munmap pkey_alloc pkey_free pkey_mprotect

    arch_prctl clone execve execveat exit exit_group fork futex futex_waitv get_robust_list getcpu
    getpgid getpgrp getpid getppid getpriority getrandom getrlimit getrusage getsid gettid
    ioprio_get ioprio_set landlock_add_rule landlock_create_ruleset landlock_restrict_self
    pidfd_open prctl prlimit64 restart_syscall rseq sched_get_priority_max sched_get_priority_min
    sched_getaffinity sched_getattr sched_getparam sched_getscheduler sched_rr_get_interval
    sched_setaffinity sched_setattr sched_setparam sched_setscheduler sched_yield seccomp
    set_robust_list set_tid_address setpgid setpriority setrlimit setsid sysinfo times uname vfork
    wait4 waitid

    capget capset getegid geteuid getgid getgroups getresgid getresuid getuid setfsgid setfsuid
    setgid setgroups setregid setresgid setresuid setreuid setuid

    kill pause pidfd_send_signal rt_sigaction rt_sigpending rt_sigprocmask rt_sigqueueinfo
    rt_sigreturn rt_sigsuspend rt_sigtimedwait rt_tgsigqueueinfo sigaltstack tgkill tkill

    alarm clock_getres clock_gettime clock_nanosleep getitimer gettimeofday nanosleep setitimer
    time timer_create timer_delete timer_getoverrun timer_gettime timer_settime

    accept accept4 bind connect getpeername getsockname getsockopt listen recvfrom recvmmsg recvmsg
    sendmmsg sendmsg sendto setsockopt shutdown

    mq_getsetattr mq_notify mq_open mq_timedreceive mq_timedsend mq_unlink msgctl msgget msgrcv
    msgsnd semctl semget semop semtimedop shmat shmctl shmdt shmget
"""
# These would flush the host's disks for files that are only in memory, so they do nothing.
_IGNORED = "sync syncfs"
_NEW_NAMESPACE = (0x20000, 0x2000000, 0x4000000, 0x8000000, 0x10000000, 0x20000000, 0x40000000)
_MODE_ARGUMENT = {
    **dict.fromkeys(["chmod", "creat", "fchmod", "mknod"], 1),
    **dict.fromkeys(["fchmodat", "fchmodat2", "mknodat", "open"], 2),
    "openat": 3,
}
_RENAMES = "rename renameat renameat2"
_NEW_LISTENER = 8
_INT = 0xFFFFFFFF  # The kernel ignores the upper half of an int argument, so we must too.


class Filters(NamedTuple):
    """The fields of a `JailSpec` that have these names."""

    parent_filter: str
    guest_filter: str
    broker_filter: str
    no_broker_filter: str
    syscalls: dict[str, int]


@functools.cache
def compile_filters(writable_mounts: bool, has_layers: bool) -> Filters:
    """`has_layers` means that slots start with folders, which only the broker can make movable."""
    try:
        import pyseccomp as lib
    except (ImportError, OSError, RuntimeError) as error:
        raise IsolationError(
            f"libseccomp could not be loaded ({error}). Install it: `apt-get install libseccomp2` "
            "or `dnf install libseccomp`."
        ) from None

    def equal(argument: int, value: int, mask: int = _INT) -> Any:
        return lib.Arg(argument, lib.MASKED_EQ, mask, value)

    def known(names: str) -> list[str]:
        return [name for name in names.split() if lib.resolve_syscall(lib.Arch.NATIVE, name) >= 0]

    # ENOSYS makes programs fall back, as from clone3, whose flags a filter cannot read, to clone.
    parent = lib.SyscallFilter(lib.ERRNO(errno.ENOSYS))
    for name in known(f"{_ALLOWED} {_BUILDING}"):
        parent.add_rule(lib.ALLOW, name)
    for name in known(_IGNORED):
        parent.add_rule(lib.ERRNO(0), name)
    # Not AF_VSOCK, which no namespace confines, nor the rarely used families, with their bugs.
    for family in (socket.AF_UNIX, socket.AF_INET, socket.AF_INET6):
        parent.add_rule(lib.ALLOW, "socket", equal(0, family))
    parent.add_rule(
        lib.ALLOW, "socket", equal(0, socket.AF_NETLINK), equal(2, socket.NETLINK_ROUTE)
    )
    parent.add_rule(lib.ALLOW, "socketpair", equal(0, socket.AF_UNIX))

    guest = lib.SyscallFilter(lib.ALLOW)
    refuse = lib.ERRNO(errno.EPERM)
    for name in known(_BUILDING):
        guest.add_rule(refuse, name)
    for flag in _NEW_NAMESPACE:
        guest.add_rule(refuse, "clone", equal(0, flag, flag))
    # Two ways to make the host block. Sending from a socket into our output pipe holds the pipe's
    # lock (which is why splice is not allowed either); a socket has no offset. And whoever drops
    # a lingering socket that was passed to them waits for it.
    guest.add_rule(lib.ERRNO(errno.EINVAL), "sendfile", lib.Arg(2, lib.EQ, 0))
    guest.add_rule(
        lib.ERRNO(0), "setsockopt", equal(1, socket.SOL_SOCKET), equal(2, socket.SO_LINGER)
    )
    if writable_mounts:  # On the host, a set-id file would run with its owner's rights.
        for name in known(" ".join(_MODE_ARGUMENT)):
            for bit in (stat.S_ISUID, stat.S_ISGID):
                guest.add_rule(refuse, name, equal(_MODE_ARGUMENT[name], bit, bit))
        # If the broker died, a listener of the holder's could let openat2 through.
        guest.add_rule(lib.ERRNO(errno.EBUSY), "seccomp", equal(1, _NEW_LISTENER, _NEW_LISTENER))

    broker, no_broker = lib.SyscallFilter(lib.ALLOW), lib.SyscallFilter(lib.ALLOW)
    brokered = known(f"sysinfo {_RENAMES * has_layers} {'openat2' * writable_mounts}")
    for name in brokered:
        broker.add_rule(lib.NOTIFY, name)
    # Programs count CPUs with a pid of 0. Each new thread of Java's or Rust's asks with its own id.
    broker.add_rule(lib.NOTIFY, "sched_getaffinity", equal(0, 0))
    if writable_mounts:
        no_broker.add_rule(lib.ERRNO(errno.ENOSYS), "openat2")
    numbers = {
        name: lib.resolve_syscall(lib.Arch.NATIVE, name)
        for name in (*brokered, "sched_getaffinity", "seccomp")
    }
    return Filters(_export(parent), _export(guest), _export(broker), _export(no_broker), numbers)


def _export(compiled: Any) -> str:
    read, write = os.pipe()  # A filter is at most 32 KiB.
    with open(read, "rb") as source:
        with open(write, "wb") as sink:
            compiled.export_bpf(sink)
        return source.read().hex()
