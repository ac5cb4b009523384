"""What `doctor` says of a pod template's cluster. It makes nothing there."""

import asyncio
import contextlib

from ...config.pod import Pod
from ...errors import BuildError
from . import spec
from .api import LEASES, Api
from .backend import api_of

_ALL = ("get", "list", "watch", "create", "patch", "delete")
_REVIEWS = "/apis/authorization.k8s.io/v1/selfsubjectaccessreviews"


async def inspect(template: Pod) -> str:
    needed: dict[str, tuple[str, ...]] = {"pods": _ALL, "pods/exec": ("get", "create")}
    needed["leases"] = _ALL
    if template.storage:
        needed["persistentvolumeclaims"] = ("get", "list", "create", "patch", "delete")
    if spec.secrets(template):
        needed["secrets"] = ("list", "watch")
    async with contextlib.aclosing(api_of(template)) as api:
        known = await api.connect()
        version = (await api.call("GET", "/version"))["gitVersion"]
        namespace, lacking = template.namespace or known.namespace, []
        for resource, verbs in needed.items():
            allowed = await asyncio.gather(*(_may(api, namespace, resource, v) for v in verbs))
            if refused := [verb for verb, may in zip(verbs, allowed, strict=True) if not may]:
                lacking.append(f"{resource} ({', '.join(refused)})")
    if lacking:
        raise BuildError(f"in namespace {namespace}, rights are missing: {', '.join(lacking)}")
    return f"Kubernetes {version} at {known.server} allows it in namespace {namespace}"


async def _may(api: Api, namespace: str, path: str, verb: str) -> bool:
    resource, _, part = path.partition("/")
    asked = {"namespace": namespace, "verb": verb, "resource": resource, "subresource": part}
    asked["group"] = LEASES.group if resource == LEASES.plural else ""
    review = await api.call("POST", _REVIEWS, {"spec": {"resourceAttributes": asked}})
    return bool(review["status"]["allowed"])
