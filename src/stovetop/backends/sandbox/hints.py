"""What keeps some programs from working in a sandbox, and how that is said."""

# The leak check stops the program's threads with ptrace. When that is refused, it ends the program
# before its output is flushed. Not LSAN_OPTIONS, which would override a request for the check.
ENV = {"ASAN_OPTIONS": "detect_leaks=0"}

_NO_SHADOW = (
    "A sanitizer reserves terabytes of address space, which count against `memory` where that is "
    "an rlimit. It needs a sandbox with cgroups (see `stovetop doctor`), or a container."
)
ALWAYS = {
    b"LeakSanitizer has encountered a fatal error": (
        "LeakSanitizer needs ptrace, which a sandbox does not allow. Keep detect_leaks=0 in "
        "ASAN_OPTIONS, and build without -fsanitize=leak. To find leaks, use valgrind or a "
        "container."
    ),
    b"ReserveShadowMemoryRange failed": _NO_SHADOW,
    b"Sanitizer can not mmap the shadow memory": _NO_SHADOW,
    # The kernel lets a signal interrupt a call until the broker has taken it up.
    b"Interrupted system call": (
        "In a sandbox, a signal can interrupt `rename` and `sched_getaffinity`. Install its "
        "handler with SA_RESTART; in Python, follow it with `signal.siginterrupt(number, False)`."
    ),
}
WITH_RLIMITS = ALWAYS | {
    b"crashpad/util/linux/scoped_ptrace_attach": (
        "A process of Chromium's crashed. Each page reserves gigabytes of address space, which "
        'count against `memory` where that is an rlimit. Set it to "4GiB", or run with cgroups '
        "(see `stovetop doctor`)."
    ),
}
