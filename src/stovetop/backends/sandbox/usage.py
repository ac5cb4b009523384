"""The memory and processor time that a template's processes use. This blocks."""

from .. import Usage, processes
from ..processes import children, cpu, descendants


def measure(watchdog: int, slots_memory: int | None) -> Usage:
    """`slots_memory` is what their cgroups count, if they have any. That includes their files."""
    parent = children(watchdog)
    anchor = [child for pid in parent for child in children(pid)[:1]]
    everyone = [watchdog, *descendants(watchdog)]
    if slots_memory is None:
        # Inits share the anchor's memory. Orphans are their children, and do count.
        inits = {child for pid in anchor for child in children(pid)}
        memory = sum(processes.memory(pid) for pid in everyone if pid not in inits)
    else:
        memory = slots_memory + sum(map(processes.memory, (watchdog, *parent, *anchor)))
    return Usage(memory, sum(map(cpu, everyone)))
