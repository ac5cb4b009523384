"""Removing a namespace's pods, volumes and mandates that no replica looks after any more."""

import asyncio
import functools
import logging
import math
import time
from collections.abc import Callable

from ...errors import StovetopError
from .api import LEASES, PODS, VOLUMES, Api, Kind, Object
from .election import TERM
from .ledger import dispose_of_volume
from .record import POOL, Record, note, seconds_in
from .times import time_of

log = logging.getLogger("stovetop")

GRACE = 120.0  # Replicas that are all restarted at once find their pods again.
_INTERVAL = 60.0
_Orphans = dict[tuple[Kind, str], str]  # the resourceVersion of each, by its name


async def collect(api: Api, namespace: str, recovered_at: Callable[[], float]) -> None:
    """Remove orphans until cancelled.

    An orphan must remain one for a term, since its owner may just have been cut off.

    `recovered_at` gives the monotonic time at which the last outage ended.
    """
    look = functools.partial(_orphans, api, namespace, recovered_at)
    while True:
        try:
            if suspects := await look():
                await asyncio.sleep(TERM)
                for orphan, version in (await look()).items():
                    if orphan in suspects:
                        await _remove(api, namespace, *orphan, version)
        except StovetopError as error:
            log.info("orphans could not be collected: %s", error)
        await asyncio.sleep(_INTERVAL)


async def _remove(api: Api, namespace: str, kind: Kind, name: str, version: str) -> None:
    if kind is not VOLUMES:
        await api.delete(route := kind.route(namespace, name), resourceVersion=version)
    if kind is VOLUMES or (kind is PODS and not await api.find(route)):
        await dispose_of_volume(api, namespace, name)


async def _orphans(api: Api, namespace: str, recovered_at: Callable[[], float]) -> _Orphans:
    # In this order, whatever is listed had its owner made before the owners are listed.
    volumes, pods, mandates = [
        (await api.list(kind, namespace, labelSelector=POOL))["items"]
        for kind in (VOLUMES, PODS, LEASES)
    ]
    now, names = api.now(), {pod["metadata"]["name"] for pod in pods}
    lapsed = [each for each in mandates if time_of(each["spec"].get("renewTime")) + GRACE < now]
    led = {_owner(each) for each in mandates if each not in lapsed}

    def is_orphan(pod: Record) -> bool:
        if pod.status == "ended" or pod.fault:
            return not pod.is_deleted
        if pod.holder and pod.holder.terms:  # After an outage, it has its expiry to be renewed in.
            heard_for = time.monotonic() - recovered_at()
            return pod.until + GRACE < now and heard_for > (pod.holder.terms.expiry or math.inf)
        return pod.until + GRACE < now or _owner(pod.pod) not in led

    def is_loose(volume: Object) -> bool:
        until = seconds_in(volume, "until") if note(volume, "status") == "kept" else -math.inf
        return volume["metadata"]["name"] not in names and until <= now

    found = {
        PODS: [pod for pod in pods if is_orphan(Record(pod))],
        VOLUMES: filter(is_loose, volumes),
        LEASES: lapsed,
    }
    return {
        (kind, each["metadata"]["name"]): each["metadata"]["resourceVersion"]
        for kind, objects in found.items()
        for each in objects
    }


def _owner(found: Object) -> tuple[str, str]:
    return note(found, "pool"), note(found, "template")
