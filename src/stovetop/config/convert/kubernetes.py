"""What Hortator's and AgentCube's files have in common: Go's and Kubernetes' units, and pods."""

import math
import re
from collections.abc import Callable, Mapping
from decimal import Decimal

from ..pod import MAIN, Pod
from ..units import byte_count
from . import spelling
from .draft import Table
from .node import Node
from .spelling import Value

_NUMBER = r"([0-9]{1,15}(?:\.[0-9]{0,15})?|\.[0-9]{1,15})"
_NANOSECONDS = {"ns": 1, "us": 10**3, "\u00b5s": 10**3, "\u03bcs": 10**3, "ms": 10**6}
_NANOSECONDS |= {"s": 10**9, "m": 60 * 10**9, "h": 3600 * 10**9}
_SPAN = _NUMBER + f"({'|'.join(_NANOSECONDS)})"
_FACTORS = {
    **{unit: Decimal(1000) ** power for power, unit in enumerate([*"num", "", *"kMGTPE"], -3)},
    **{f"{unit}i": Decimal(1024) ** power for power, unit in enumerate("KMGTPE", 1)},
}


def duration(node: Node) -> str:
    text = str(node.value).strip().removeprefix("+")
    spans = re.findall(_SPAN, text) if re.fullmatch(f"0|(?:{_SPAN})+", text) else None
    nanoseconds = sum(
        (Decimal(count) * _NANOSECONDS[unit] for count, unit in spans or ()), Decimal()
    )
    if spans is None or nanoseconds >= 2**63:
        node.misread('a duration with its unit, such as "90s", "15m" or "1h30m"')
    node.text()
    return spelling.duration(nanoseconds / 10**9)


def carry_span(
    pool: Table,
    key: str,
    node: Node,
    default: str | None = None,
    read: Callable[[Node], str] = duration,
) -> None:
    """Carry a duration over. Only the user knows whether zero means at once or never."""
    if node and read(node) == "0s":
        pool.todo(f'{node.path} is 0; set `{key}` to a duration, or to "never"')
    else:
        pool.carry(key, node, read, default)


def size(node: Node) -> int | str:
    if 0 < (count := _quantity(node)) < 1000 and node.text().strip().endswith("m"):
        node.misread('"Mi" for mebibytes; "m" means thousandths of a byte')
    return spelling.size(math.ceil(count))


def cores(node: Node) -> float:
    return float(_quantity(node))


def carry_namespace(pool: Table, node: Node) -> None:
    pool.carry("namespace", node, Node.text)
    if not node:
        pool.todo("set `namespace`, unless the pods are to be in that of kubectl's context")


def carry_resources(
    pool: Table, limits: Mapping[str, Node], requests: Mapping[str, Node]
) -> dict[str, Value]:
    """Carry resources over. Return those that the pool has no key for, as `resources`."""
    limits = {name: node for name, node in limits.items() if node}
    requests = {name: node for name, node in requests.items() if node}
    usual = Pod(image="any")
    keys: list[tuple[str, str, Callable[[Node], Value], float]] = [
        ("cpu", "cpus", cores, usual.cpus),
        ("memory", "memory", size, byte_count(usual.memory)),
        ("ephemeral-storage", "disk", size, byte_count(usual.disk)),
    ]
    for name, key, read, default in keys:
        if name in limits:
            pool.carry(key, limits.pop(name), read)
        elif name in requests and _quantity(requests[name]) > default:
            pool.note(f"a pod has a limit on {name}, which cannot be less than its request")
            pool.carry(key, requests[name], read)
    parts = {"limits": limits, "requests": requests}
    return {
        part: {name: _as_written(node) for name, node in nodes.items()}
        for part, nodes in parts.items()
        if nodes
    }


def set_container(pool: Table, keys: Mapping[str, Value]) -> None:
    if given := {key: value for key, value in keys.items() if value}:
        container = pool.below("pod_template", "spec", "containers", is_item=True)
        for key, value in {"name": MAIN, **given}.items():
            container.set(key, value)


def leave_bookkeeping(resource: Node) -> None:
    resource["apiVersion"].text()
    resource["kind"].text()
    resource["metadata"]["name"].text()
    for key in ("metadata", "status"):
        resource[key].leave("it describes the resource, and not the pool")


def _as_written(node: Node) -> str:
    _quantity(node)
    return node.text().strip()


def _quantity(node: Node) -> Decimal:
    match = re.fullmatch(rf"\+?{_NUMBER}(?:([eE][-+]?[0-9]{{1,2}})|(\w*))", str(node.value).strip())
    if not match or (match[3] or "") not in _FACTORS:
        node.misread('a quantity such as "500m", "2" or "512Mi"')
    node.text()
    return Decimal(match[1] + (match[2] or "")) * _FACTORS[match[3] or ""]
