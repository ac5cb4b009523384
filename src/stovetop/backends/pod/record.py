"""What a pod's labels, annotations and status say. Replicas of other versions read them too.

idle ---> leased ---> ended        `reserved` is idle but for one claim that waits for it.
 | ^        |                      Any status can become `ended`, after which the pod is
 v |        v                      deleted. `epoch` counts its leases, so that a replica which
warm     resetting ---> idle       missed one cannot take the pod for the one that it knew.
"""

import contextlib
import functools
import json
import math
import re
from collections.abc import Iterator
from typing import Literal

import msgspec

from ...config.pod import MAIN
from ...store.holders import Holder
from .api import Object

PREFIX = "stovetop.dev/"
LABELS = ("pool", "template", "status", "holder", "task")  # All else is an annotation.
POOL, HOLDER = f"{PREFIX}pool", f"{PREFIX}holder"
_UNPULLABLE = ("InvalidImageName", "ErrImageNeverPull")
_PULL_FAILED = ("ErrImagePull", "ImagePullBackOff", "RegistryUnavailable")  # It will try again.
# The kubelet's or the registry's limit, or an outage. An older kubelet's back-off does not give
# its cause, but the failure that came before it did.
_PASSING = re.compile(
    r"QPS exceeded|too ?many ?requests|rate (limit|exceeded)|time(d )?out\b|deadline exceeded"
    r"|connection reset|\bEOF\b|unavailable|bad gateway|internal server error"
    r"|^Back-off pulling image$",
    re.IGNORECASE,
)
_UNSTARTABLE = ("CreateContainerConfigError", "CreateContainerError", "RunContainerError")
_KILLED = 137
_OUT_OF_MEMORY = (
    "; raise `memory` if it needs more. From 1.28 on cgroup v2, Kubernetes then kills every "
    "process in it, unless the kubelet has `singleProcessOOMKill`"
)

Status = Literal["reserved", "idle", "warm", "leased", "resetting", "ended"]


def note(found: Object, name: str) -> str:
    """Return one of our labels or annotations, or an empty string."""
    marks = found["metadata"].get("labels" if name in LABELS else "annotations") or {}
    return str(marks.get(PREFIX + name, ""))


def seconds_in(found: Object, name: str) -> float:
    try:
        return float(note(found, name))
    except ValueError:
        return math.inf


def marks(**notes: str) -> Object:
    """Return the notes as an object's labels and annotations."""
    return {
        "labels": {PREFIX + name: text for name, text in notes.items() if name in LABELS},
        "annotations": {PREFIX + name: text for name, text in notes.items() if name not in LABELS},
    }


def patch(provided: dict[str, str], changes: dict[str, str]) -> list[Object]:
    """Return a JSON patch that makes every change, or none if any of `provided` no longer holds."""

    def step(op: str, name: str, value: str) -> Object:
        place = "labels" if name in LABELS else "annotations"
        key = (PREFIX + name).replace("/", "~1")
        return {"op": op, "path": f"/metadata/{place}/{key}", "value": value}

    tests = [step("test", *pair) for pair in provided.items()]
    return tests + [step("add", *pair) for pair in changes.items()]


def show_time(when: float) -> str:
    return "" if when == math.inf else f"{when:.3f}"


def show_holder(holder: Holder) -> str:
    """Encode a holder without the values of its environment variables, which may be secrets."""
    request = holder.request and holder.request | {"env": dict.fromkeys(holder.request["env"], "")}
    return json.dumps(msgspec.to_builtins(msgspec.structs.replace(holder, request=request)))


class Record:
    def __init__(self, pod: Object, is_gone: bool = False) -> None:
        self.pod = pod
        self.name: str = pod["metadata"]["name"]
        self.template = note(pod, "template")
        self.status = note(pod, "status")
        self.epoch = note(pod, "epoch")
        self.lease = note(pod, "holder")
        self.until = seconds_in(pod, "until")  # when it is nobody's any more, by the server's clock
        self.is_deleted = is_gone or "deletionTimestamp" in pod["metadata"]
        self.is_running = "running" in _state(pod)
        self.fault = _fault(pod) or ("was deleted" if self.is_deleted else None)

    @functools.cached_property
    def holder(self) -> Holder | None:
        """The holder, if it has a lease that any replica can serve."""
        if self.status == "leased" and not self.fault:
            with contextlib.suppress(ValueError):
                holder = msgspec.convert(json.loads(note(self.pod, "lease")), Holder)
                return holder if holder.terms else None
        return None

    @property
    def has_volume(self) -> bool:
        claims = (each.get("persistentVolumeClaim") for each in self.pod["spec"]["volumes"])
        return any(claim and claim["claimName"] == self.name for claim in claims)

    @property
    def delay(self) -> str | None:
        """What it is waiting for, if that may take long. A new node may yet come."""
        for condition in self.pod.get("status", {}).get("conditions", ()):
            if condition["type"] == "PodScheduled" and condition["status"] == "False":
                return f"cannot be scheduled: {condition.get('message') or condition.get('reason')}"
        for image, reason, said in _waiting(self.pod):
            if reason in _PULL_FAILED:
                return f"has yet to get its image {image}, which the kubelet will retry: {said}"
        return None


def _fault(pod: Object) -> str | None:
    """Say why the pod will never run, or runs no more, in words that follow its name."""
    status = pod.get("status", {})
    if status.get("reason") == "Evicted":
        return f"was evicted: {status.get('message', '').strip()}"
    for condition in status.get("conditions", ()):
        if condition["type"] == "DisruptionTarget" and condition["status"] == "True":
            return f"was evicted: {condition.get('message', '')}"
    for image, reason, said in _waiting(pod):
        # A name or a URL could have any word in it.
        is_passing = _PASSING.search(re.sub(r' ?"[^"]*"', "", said).replace(image, ""))
        if reason in _UNPULLABLE or (reason in _PULL_FAILED and not is_passing):
            return f"cannot get its image {image}: {said}"
        if reason in _UNSTARTABLE:
            return f"cannot start: {said}"
    if "deletionTimestamp" in pod["metadata"]:
        return None  # That it has stopped is no news.
    if ended := _state(pod).get("terminated"):
        if ended.get("reason") == "OOMKilled":
            return f"ran out of memory{_OUT_OF_MEMORY}"
        if ended["exitCode"] == _KILLED:  # A runtime can miss that it was for lack of memory.
            return f"was killed, and most likely ran out of memory{_OUT_OF_MEMORY}"
        said = ended.get("message", "").strip()[-500:] or f"exit code {ended['exitCode']}"
        return f"has stopped: {said}" + ". The image must have /bin/sh" * ("/bin/sh" in said)
    if status.get("phase") in ("Failed", "Succeeded"):
        return f"has stopped: {status.get('message') or 'one of its init containers failed'}"
    return None


def _waiting(pod: Object) -> Iterator[tuple[str, str, str]]:
    """Yield the image, the reason and the kubelet's words for each container that waits."""
    for container in (*pod.get("status", {}).get("initContainerStatuses", ()), *_containers(pod)):
        if reason := (waiting := container["state"].get("waiting", {})).get("reason"):
            yield container["image"], reason, waiting.get("message") or reason


def _containers(pod: Object) -> list[Object]:
    return list(pod.get("status", {}).get("containerStatuses", ()))


def _state(pod: Object) -> Object:
    return next((each["state"] for each in _containers(pod) if each["name"] == MAIN), {})
