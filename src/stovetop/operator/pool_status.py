"""What a WarmPool's status says."""

import time
from collections import Counter

import msgspec

from ..backends.pod.api import Object
from ..backends.pod.backend import PodBackend
from ..backends.pod.replicas import Replicas
from ..backends.pod.times import stamp
from ..server.served_pool import ServedPool
from .resources import Condition, PoolStatus, respelt

Verdict = tuple[bool, str, str]  # a condition's status, reason and message


def replicas_of(pool: ServedPool | None) -> Replicas | None:
    backend = pool and pool.engine.sharing
    return backend.replicas if isinstance(backend, PodBackend) else None


def trouble_of(pool: ServedPool) -> str | None:
    activity = pool.engine.activity()
    return respelt(pool.engine.stats().last_error or "") or (activity and f"it is {activity}")


def status_of(
    pool: ServedPool | None, accepted: Verdict, was_full: bool, generation: int
) -> PoolStatus:
    replicas = replicas_of(pool)
    records = replicas.supply.ledger.records.values() if replicas else ()
    count = Counter(each.status for each in records if each.is_running and not each.fault)
    available, allocated = count["idle"] + count["warm"], count["leased"]
    verdicts = {
        "Accepted": accepted,
        "Ready": _readiness(pool, was_full) if pool and accepted[0] else accepted,
    }
    return PoolStatus(
        observed_generation=generation,
        size=pool.engine.core.tiers.size + pool.engine.core.tiers.warm_size if pool else 0,
        ready=available + allocated,
        allocated=allocated,
        available=available,
        warm=count["warm"],
        leader=replicas.election.leader if replicas else None,
        conditions=[
            Condition(kind, "True" if holds else "False", reason, message, generation)
            for kind, (holds, reason, message) in verdicts.items()
        ],
    )


def changes(status: PoolStatus, resource: Object) -> Object | None:
    """Return the status to write, or None if the resource says so already."""
    was, fields = resource.get("status", {}), msgspec.to_builtins(status)
    since = {
        (each.get("type"), each.get("status")): each.get("lastTransitionTime")
        for each in was.get("conditions", ())
    }
    for each in fields["conditions"]:
        earlier = since.get((each["type"], each["status"]))
        each["lastTransitionTime"] = earlier or stamp(time.time(), whole=True)
    return None if all(was.get(key) == fields[key] for key in fields) else fields


def _readiness(pool: ServedPool, was_full: bool) -> Verdict:
    """Return the Ready condition. Once the pool has been full, claims do not make it unready."""
    if trouble := trouble_of(pool):
        return False, "BuildsFail" if pool.engine.stats().last_error else "Waiting", trouble
    if not was_full:
        return False, "Filling", "its pods are being made"
    return True, "Ready", "it has been filled, and its builds succeed"
