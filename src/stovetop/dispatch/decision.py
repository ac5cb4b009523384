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
    pool_states: Mapping[str, AgentPoolState],
    settings: DispatchSettings,
    now: float,
) -> Decision:
    """`running` has each task with its repository. `pool_states` is keyed by pool and by role."""
    decision = Decision()
    waits, ready, places = decision.waits, [], []
    for task in waiting:
        name = task.assigned or settings.route(task.pool, task.kind)
        if not name:
            waits[task.id] = _NO_ROUTE
        elif not (pool_state := pool_states.get(name)):
            waits[task.id] = Wait("no_pool", f"there is no longer a pool of agents named {name!r}")
        elif task.dependencies and (wait := _unmet(task, everything)):
            waits[task.id] = wait
        elif task.manual and not task.assigned:
            waits[task.id] = _HELD_BACK
        elif not pool_state.size and not task.assigned:
            waits[task.id] = Wait(
                "manual_only", f"the effective size of pool {pool_state.name!r} is 0"
            )
        else:
            ready.append(task)
            places.append(pool_state.name)
    if pool_states:
        from .matching import Matching  # A daemon with no agents need not have numpy.

        pools = {pool_state.name: pool_state for pool_state in pool_states.values()}
        Matching(ready, places, pools, settings, now, decision).run(running)
    return decision


def _unmet(task: Task, everything: Mapping[str, Task]) -> Wait | None:
    for name in task.dependencies:
        if (state := everything[name].state) != "done":
            how = "has failed" if state == "failed" else f"is {state}"
            return Wait("blocked_by_dependency", f"it depends on {name}, which {how}")
    return None
