"""The host program's limit on open files, which a large pool outgrows."""

import resource


def make_room_beyond(fd: int) -> None:
    """Raise the soft limit if `fd` is near it. A small pool leaves it be."""
    if fd > resource.getrlimit(resource.RLIMIT_NOFILE)[0] // 2:
        raise_limit()


def raise_limit() -> bool:
    """Raise the soft limit a step towards the hard one. Return False if it is there already."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if soft < hard:
        resource.setrlimit(resource.RLIMIT_NOFILE, (min(hard, 4 * soft), hard))
    return soft < hard


def slot_limit() -> int:
    """Return the limit for a slot's processes.

    Linux lets a process send a descriptor only while its user has fewer in transit than that
    process may open. Slots can share our user, so their limit must stay well below ours.
    """
    return min(8192, resource.getrlimit(resource.RLIMIT_NOFILE)[1] // 2)
