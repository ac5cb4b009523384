"""What a pod and its volume are made with."""

import hashlib
import json
import re
from collections.abc import Iterator
from typing import Any

from ...config.isolated import NO_THREADS
from ...config.pod import MAIN, Pod
from ...config.settings import PoolSettings
from ...config.units import byte_count
from ...execution.streamed import HOME, ROOT, SlotSpec, extends_path, scripts, starting_env
from .api import Object

WORKSPACE, INBOX, OUTBOX = "/workspace", "/inbox", "/outbox"
_STORED = (WORKSPACE, OUTBOX, "/memory")
_TEMPORARY = (ROOT, INBOX, "/tmp", "/var/tmp")
_RUNTIMES_OWN = ("/dev/shm", "/dev/mqueue", "/dev/termination-log")
_NOBODY = 65534
_PROCESSES = 1024  # A pod cannot ask for a limit. This is the usual one of a kubelet that has any.
# What an idle pod uses. Its limits are what a busy one may.
_REQUESTS = {"cpu": "10m", "memory": 16 << 20, "ephemeral-storage": 8 << 20}


def digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:12]


def label(name: str) -> str:
    """Return the name if Kubernetes allows it, and else a likeness that is unique."""
    if re.fullmatch(r"[a-z0-9]([a-z0-9-]{0,38}[a-z0-9])?", name):
        return name
    likeness = re.sub(r"[^a-z0-9]+", "-", name.lower())[:27].strip("-")
    return f"{likeness or 'pool'}-{digest(name)}"


def slot_spec(template: Pod, settings: PoolSettings) -> SlotSpec:
    return SlotSpec(
        scratch=[*_STORED, *_TEMPORARY, *_RUNTIMES_OWN],
        env=template.env,
        preload=list(template.preload),
        warmup=template.warmup,
        max_output=byte_count(settings.max_output),
        memory=byte_count(template.memory),
        disk=byte_count(template.storage or template.disk),
        processes=_PROCESSES,
        has_network=True,
        workspace=WORKSPACE,
        is_shared=True,
        resets=settings.reuse == "reset",
    )


def pod(template: Pod, name: str, marks: Object) -> Object:
    env = {"HOME": HOME} | (NO_THREADS if template.preload or template.warmup else {})
    env |= starting_env(template.env)
    temporary = _TEMPORARY if template.storage else (*_STORED, *_TEMPORARY)
    volumes: list[Object] = [{"name": _volume_name(path), "emptyDir": {}} for path in temporary]
    mounts = [{"name": _volume_name(path), "mountPath": path} for path in temporary]
    if template.storage:
        volumes.append({"name": "storage", "persistentVolumeClaim": {"claimName": name}})
        mounts += [{"name": "storage", "mountPath": path, "subPath": path[1:]} for path in _STORED]
    limits = {
        "cpu": f"{round(template.cpus * 1000)}m",
        "memory": byte_count(template.memory),
        "ephemeral-storage": byte_count(template.disk),
    }
    container = {
        "name": MAIN,
        "image": template.image,
        "command": [_literal(word) for word in scripts.init_argv()],
        "workingDir": "/",
        "env": [{"name": k, "value": _literal(v)} for k, v in env.items()],
        "envFrom": [{"secretRef": {"name": secret}} for secret in template.secrets],
        "volumeMounts": mounts,
        "resources": {"limits": limits, "requests": _REQUESTS},
        "terminationMessagePolicy": "FallbackToLogsOnError",
        "securityContext": {
            "allowPrivilegeEscalation": False,
            "capabilities": {"drop": ["ALL"]},
            "readOnlyRootFilesystem": True,
        },
    }
    ours = {
        "containers": [container],
        "volumes": volumes,
        "restartPolicy": "Never",
        "terminationGracePeriodSeconds": 0,  # A holder's processes are killed before this counts.
        "automountServiceAccountToken": False,
        "enableServiceLinks": False,
        "securityContext": {
            "runAsNonRoot": True,
            **dict.fromkeys(("runAsUser", "runAsGroup", "fsGroup"), _NOBODY),
            "seccompProfile": {"type": "RuntimeDefault"},
        },
    }
    merged: Object = _merge({"spec": ours}, template.pod_template)
    return merged | {"metadata": _merge(merged.get("metadata"), {"name": name, **marks})}


def volume(template: Pod, name: str, marks: Object) -> Object | None:
    if not template.storage:
        return None
    wanted: Object = {"accessModes": ["ReadWriteOnce"]}
    wanted["resources"] = {"requests": {"storage": byte_count(template.storage)}}
    if template.storage_class:
        wanted["storageClassName"] = template.storage_class
    return {"metadata": {"name": name, **marks}, "spec": wanted}


def template_hash(template: Pod) -> str:
    made = [pod(template, "", {}), volume(template, "", {})]
    return digest([*made, list(template.preload), template.warmup, *path_note(template).values()])


def path_note(template: Pod) -> dict[str, str]:
    """Return the annotation for a PATH that is not in the pod's spec. Other replicas need it."""
    return {"path": template.env["PATH"]} if extends_path(template.env) else {}


def secrets(template: Pod) -> list[str]:
    """Return the names of the Secrets whose content a pod's processes get."""
    return sorted(set(_secrets_in(pod(template, "", {})["spec"])))


def _secrets_in(part: Any) -> Iterator[str]:
    for key, value in part.items() if isinstance(part, dict) else enumerate(part):
        if key in ("secretRef", "secretKeyRef", "secret") and isinstance(value, dict):
            yield str(value.get("secretName") or value.get("name"))
        elif isinstance(value, dict | list):
            yield from _secrets_in(value)


def _merge(ours: Any, theirs: Any) -> Any:
    """Merge tables by key. Lists are joined, and items that have one name are merged."""
    if isinstance(ours, dict) and isinstance(theirs, dict):
        return ours | {key: _merge(ours.get(key), value) for key, value in theirs.items()}
    if not (isinstance(ours, list) and isinstance(theirs, list)):
        return theirs
    joined = {_identity(item): item for item in ours}
    for item in theirs:
        # A variable or a volume has one source, which two merged ones would not.
        mine = joined.get(identity := _identity(item))
        joined[identity] = _merge(mine, item) if identity == MAIN else item
    return list(joined.values())


def _identity(item: Any) -> str:
    named = isinstance(item, dict) and (item.get("mountPath") or item.get("name"))
    return str(named or json.dumps(item))


def _volume_name(path: str) -> str:
    return path[1:].replace("/", "-")


def _literal(text: str) -> str:
    """Escape dollar signs, since a kubelet would expand `$(NAME)`."""
    return text.replace("$", "$$")
