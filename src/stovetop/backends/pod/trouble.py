"""Reading a pod's status: whether it runs, why not yet, or why it never will."""

from ...config.pod import MAIN
from .api import Object

_UNPULLABLE = ("ErrImagePull", "ImagePullBackOff", "InvalidImageName", "ErrImageNeverPull")
_UNSTARTABLE = ("CreateContainerConfigError", "CreateContainerError", "RunContainerError")


def is_running(pod: Object) -> bool:
    return "running" in _state(pod)


def fault(pod: Object) -> str | None:
    """It follows the pod's name."""
    status = pod.get("status", {})
    if status.get("reason") == "Evicted":
        return f"was evicted: {status.get('message', '').strip()}"
    for condition in status.get("conditions", ()):
        if condition["type"] == "DisruptionTarget" and condition["status"] == "True":
            return f"was evicted: {condition.get('message', '')}"
    for container in (*status.get("initContainerStatuses", ()), *_containers(pod)):
        waiting = container["state"].get("waiting", {})
        said = waiting.get("message") or waiting.get("reason")
        if waiting.get("reason") in _UNPULLABLE:
            return f"cannot get its image {container['image']}: {said}"
        if waiting.get("reason") in _UNSTARTABLE:
            return f"cannot start: {said}"
    if "deletionTimestamp" in pod["metadata"]:
        return None  # That it has stopped is no news.
    if ended := _state(pod).get("terminated"):
        if ended.get("reason") == "OOMKilled":
            return "ran out of memory; raise `memory` if it needs more"
        said = ended.get("message", "").strip()[-500:] or f"exit code {ended['exitCode']}"
        return f"has stopped: {said}" + ". The image must have /bin/sh" * ("/bin/sh" in said)
    if status.get("phase") in ("Failed", "Succeeded"):
        return f"has stopped: {status.get('message') or 'one of its init containers failed'}"
    return None


def delay(pod: Object) -> str | None:
    """What it is waiting for, if that may take long. A new node may yet come."""
    for condition in pod.get("status", {}).get("conditions", ()):
        if condition["type"] == "PodScheduled" and condition["status"] == "False":
            return f"cannot be scheduled: {condition.get('message') or condition.get('reason')}"
    return None


def _containers(pod: Object) -> list[Object]:
    return list(pod.get("status", {}).get("containerStatuses", ()))


def _state(pod: Object) -> Object:
    return next((each["state"] for each in _containers(pod) if each["name"] == MAIN), {})
