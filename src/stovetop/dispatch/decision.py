"""Which waiting task goes to which member, and why each of the others waits. No I/O."""

from collections.abc import Iterable, Mapping, Sequence

from ..config.dispatch import DispatchSettings
from ..store.tasks import Task
from .facts import AgentPoolState, Decision, Wait

_NO_ROUTE = Wait(
    "no_pool", "it has no pool, and [dispatch] has neither a route for its kind nor a default_pool"
)
_HELD_BACK = Wait("manual_only", "it runs only when it is assigned by hand")


def decide(
    waiting: Iterable[Task],
    everything: Mapping[str, Task],
    running: Sequence[tuple[str, Task]],
    pools: Mapping[str, AgentPoolState],
    settings: DispatchSettings,
    now: float,
) -> Decision:
    """Decide which of the waiting tasks start.

    `running` has each task with its repository. `pools` is keyed by pool and by role.
    """
    decision = Decision()
    waits, ready, pool_names = decision.waits, [], []
    for task in waiting:
        name = task.assigned or settings.route(task.pool, task.kind)
        if not name:
            waits[task.id] = _NO_ROUTE
        elif not (pool := pools.get(name)):
            waits[task.id] = Wait("no_pool", f"there is no pool of agents named {name!r}")
        elif task.dependencies and (wait := _unmet(task, everything)):
            waits[task.id] = wait
        elif task.manual and not task.assigned:
            waits[task.id] = _HELD_BACK
        elif not pool.size and not task.assigned:
            waits[task.id] = Wait("manual_only", f"the effective size of pool {pool.name!r} is 0")
        else:
            ready.append(task)
            pool_names.append(pool.name)
    if pools:
        from .matching import Matching  # A daemon with no agents need not have numpy.

        by_name = {pool.name: pool for pool in pools.values()}
        Matching(ready, pool_names, by_name, settings, now, decision).run(running)
    return decision


def _unmet(task: Task, everything: Mapping[str, Task]) -> Wait | None:
    for name in task.dependencies:
        if (state := everything[name].state) != "done":
            how = "has failed" if state == "failed" else f"is {state}"
            return Wait("blocked_by_dependency", f"it depends on {name}, which {how}")
    return None
