"""The two CustomResourceDefinitions, from the settings' types. `make crds` writes them out."""

from collections.abc import Iterable
from typing import Any

from msgspec import inspect

from ..backends.pod.api import Kind, Object
from ..config.pod import Pod
from ..config.settings import PoolSettings
from .resources import (
    AGENT_TASKS,
    GROUP,
    NOT_FOR_RESOURCES,
    VERSION,
    WARM_POOLS,
    PoolStatus,
    TaskPolicy,
    TaskSpec,
    TaskStatus,
    camel,
)

_PLAIN = {inspect.StrType: "string", inspect.IntType: "integer", inspect.FloatType: "number"}
_ANY_TABLE = {"type": "object", "x-kubernetes-preserve-unknown-fields": True}
_READY = '.status.conditions[?(@.type=="Ready")]'


def definitions() -> list[Object]:
    pool = _table([Pod, PoolSettings], "image", left_out=NOT_FOR_RESOURCES)
    pool["properties"]["tasks"] = _table([TaskPolicy], "command")
    counts = ("size", "ready", "allocated", "available")
    pool_columns = [(name.title(), "integer", f".status.{name}") for name in counts]
    pool_columns.append(("Status", "string", f"{_READY}.reason"))
    task_columns = [
        ("Pool", "string", ".spec.pool"),
        ("Phase", "string", ".status.phase"),
        ("Reason", "string", ".status.reason"),
        ("Exit", "integer", ".status.exitCode"),
        ("Pod", "string", ".status.pod"),
    ]
    return [
        _definition(WARM_POOLS, "WarmPool", pool, PoolStatus, pool_columns),
        _definition(AGENT_TASKS, "AgentTask", _table([TaskSpec], "pool"), TaskStatus, task_columns),
    ]


def _definition(
    kind: Kind, name: str, spec: Object, status: type, columns: list[tuple[str, str, str]]
) -> Object:
    properties = {"spec": spec, "status": _table([status])}
    columns = [*columns, ("Age", "date", ".metadata.creationTimestamp")]
    version = {
        "name": VERSION,
        "served": True,
        "storage": True,
        "subresources": {"status": {}},
        "additionalPrinterColumns": [
            dict(zip(("name", "type", "jsonPath"), each, strict=True)) for each in columns
        ],
        "schema": {
            "openAPIV3Schema": {"type": "object", "required": ["spec"], "properties": properties}
        },
    }
    names = {"kind": name, "plural": kind.plural, "singular": name.lower()}
    return {
        "apiVersion": "apiextensions.k8s.io/v1",
        "kind": "CustomResourceDefinition",
        "metadata": {"name": f"{kind.plural}.{GROUP}"},
        "spec": {"group": GROUP, "scope": "Namespaced", "names": names, "versions": [version]},
    }


def _table(kinds: Iterable[type], *required: str, left_out: Iterable[str] = ()) -> Object:
    properties: Object = {}
    for kind in kinds:
        described = inspect.type_info(kind)
        assert isinstance(described, inspect.StructType)
        wanted = (field for field in described.fields if field.name not in left_out)
        properties |= {camel(field.name): _schema(field.type) for field in wanted}
    needed = {"required": list(required)} if required else {}
    return {"type": "object", **needed, "properties": properties}


def _schema(kind: inspect.Type) -> Object:
    """Return a type's schema."""
    # Kubernetes takes only a part of JSON Schema, with no reference and hardly any union.
    match kind:
        case inspect.Metadata():
            return _schema(kind.type)
        case inspect.UnionType():
            given = [each for each in kind.types if not isinstance(each, inspect.NoneType)]
            return _schema(given[0]) if len(given) == 1 else {"x-kubernetes-int-or-string": True}
        case inspect.LiteralType():
            return {"type": "string", "enum": list(kind.values)}
        case inspect.ListType():
            return {"type": "array", "items": _schema(kind.item_type)}
        case inspect.AnyType() | inspect.DictType(value_type=inspect.AnyType()):
            return dict(_ANY_TABLE)
        case inspect.DictType():
            return {"type": "object", "additionalProperties": _schema(kind.value_type)}
        case inspect.StructType():
            return _table([kind.cls])
    bounds: dict[str, Any] = {"minimum": getattr(kind, "ge", None)}
    bounds["maximum"] = getattr(kind, "le", None)
    return {"type": _PLAIN[type(kind)]} | {k: v for k, v in bounds.items() if v is not None}


if __name__ == "__main__":
    import yaml

    print("# Written by `make crds`, from the types of the settings.")
    print(yaml.safe_dump_all(definitions(), sort_keys=False, default_flow_style=None), end="")
