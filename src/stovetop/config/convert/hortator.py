"""Hortator's Helm values or ConfigMap, as a pool of pods."""

import functools
from collections.abc import Sequence

from ..settings import within
from . import kubernetes, parsing
from .draft import TODO, Draft, Table
from .node import Node, first

_SIZE, _TIMEOUT, _STORAGE, _MEMORY = 2, "10m", "1GiB", "1GiB"  # the chart's defaults
_FLAT = ("warmPoolEnabled", "warmPoolSize")
_NESTED = "config.yaml"  # In the ConfigMap, it has some of the values as they are.
_FLAT_RESOURCES = {"cpu": "CPU", "memory": "Memory"}
_REASONS = {
    "operator": "it is for Hortator's own deployment; see `stovetop operator`",
    "watchNamespace": "the nearest is `stovetop operator --namespace`",
    "models": "give the agent its model by `env`, and its key by `secrets`",
    "health": "it is about agents at work; `health_interval` is for idle pods",
    "presidio": "stovetop redacts nothing",
    "budget": "stovetop does not limit what an agent spends",
    "storage.cleanup": "a volume goes with its pod; the nearest is a WarmPool's `tasks.retain`",
    "networkPolicies": "stovetop makes no NetworkPolicy",
    "security.networkPolicies": "stovetop makes no NetworkPolicy",
    "workerRbac": "a pod has no service-account token",
}


def is_config_map(document: Node) -> bool:
    if not document.has("kind") or document["kind"].value != "ConfigMap":
        return document.has(*_FLAT)
    name = str(document["metadata"]["name"].value)
    return document["data"].has(*_FLAT) or name.endswith("hortator-config")


def is_values(document: Node) -> bool:
    values = _chart(document)
    of_agent = ("image", "agenticImage", "resources", "timeout", "defaultTimeoutSeconds")
    return values.has("warmPool") or (values.has("agent") and values["agent"].has(*of_agent))


def is_override(document: Node) -> bool:
    """Return whether these are values that can be told for Hortator's only beside others."""
    return _chart(document).has("storage", "security", *_REASONS)


def convert(draft: Draft, values: Sequence[Node], config_map: Node | None) -> None:
    """Convert Helm values and a ConfigMap. Later values win, and the ConfigMap over them all."""
    nothing = Node(None, "")
    layers = [_chart(document) for document in reversed(values)]
    flat, namespace = config_map or nothing, nothing
    if config_map and config_map.has("kind"):
        kubernetes.leave_bookkeeping(config_map)
        flat, namespace = config_map["data"], config_map["metadata"]["namespace"]
    if nested := flat[_NESTED]:
        with within(f"{nested.origin}: {nested.path}"):
            parts = parsing.yaml(nested.value) if isinstance(nested.value, str) else [nested.value]
        if len(parts) == 1:
            layers.insert(0, nested.embed(parts[0]))
    settings = _Settings(flat, layers or [nothing])

    pool = draft.pool("agents", "pod")
    _image(pool, settings)
    kubernetes.carry_namespace(pool, namespace)
    _size(pool, settings)
    timeout = settings.get("agent.defaultTimeoutSeconds", "defaultTimeout")
    kubernetes.carry_span(pool, "timeout", timeout, _TIMEOUT, Node.seconds)
    kubernetes.carry_span(pool, "lease_timeout", settings.get("agent.timeout"))
    pool.carry("storage", settings.get("storage.defaultSize"), kubernetes.size, _STORAGE)
    pool.carry("storage_class", settings.get("storage.storageClass"), Node.text)
    pool.carry("capabilities", settings.get("security.defaultCapabilities"), Node.texts)
    limits, requests = settings.resources("limits"), settings.resources("requests")
    if not (limits["memory"] or requests["memory"]):
        pool.set("memory", _MEMORY, "the chart's default")
    kubernetes.set_container(
        pool, {"resources": kubernetes.carry_resources(pool, limits, requests)}
    )
    pool.todo("list in `secrets` the Secrets whose keys the agent needs as variables, if any")
    _protections(pool, settings)
    for layer in (flat, *layers):
        layer.leave("it is not about the warm pool")
    for path, reason in _REASONS.items():
        for node in settings.places(path):
            node.leave(reason)


class _Settings:
    def __init__(self, flat: Node, layers: Sequence[Node]) -> None:
        self._flat, self._layers = flat, layers

    def places(self, path: str, flat: str = "") -> list[Node]:
        """Find a setting by its path in the values and its ConfigMap key. The first wins."""
        nested = [functools.reduce(Node.__getitem__, path.split("."), top) for top in self._layers]
        return [self._flat[flat], *nested] if flat and self._flat else nested

    def get(self, path: str, flat: str = "") -> Node:
        return first(*self.places(path, flat))

    def is_on(self, path: str, flat: str = "") -> bool:
        """Look at a switch that stovetop lacks. It stays unread, so that it is reported."""
        return first(*(node.peek() for node in self.places(path, flat))).flag(default=True)

    def resources(self, part: str) -> dict[str, Node]:
        found = {
            name: [self._flat[f"default{part.title()}{flat}"]]
            for name, flat in _FLAT_RESOURCES.items()
        }
        for table in self.places(f"agent.resources.{part}"):
            for name, node in table.entries().items():
                found.setdefault(name, []).append(node)
        return {name: first(*nodes) for name, nodes in found.items()}

    def image(self, key: str, flat: str) -> tuple[Node, Node | None]:
        """Return an image's whole name, or its repository and its tag."""
        places = self.places(f"agent.{key}", flat)
        tables = [node for node in places if isinstance(node.value, dict)]
        whole = [node for node in places if node not in tables]
        for node in tables if any(whole) else ():
            node.leave("the image's whole name counts instead")
        if any(whole) or not tables:
            return first(*whole), None
        return first(*(t["repository"] for t in tables)), first(*(t["tag"] for t in tables))


def _chart(document: Node) -> Node:
    """Return the chart's values. As a dependency of another chart, it has them under its name."""
    is_nested = document.has("hortator") and isinstance(document["hortator"].value, dict)
    return document["hortator"] if is_nested else document


def _image(pool: Table, settings: _Settings) -> None:
    name, tag = settings.image("agenticImage", "agenticImage")
    if name or tag:
        for node in settings.places("agent.image", "defaultImage"):
            node.leave("a pool has one image, and warm pods ran the agentic one")
    else:
        name, tag = settings.image("image", "defaultImage")
    image = name.text() or TODO
    if tag is not None and not {":", "@"} & set(image.rpartition("/")[2]):
        image += f":{tag.text() or TODO}"
    if not name:
        pool.todo("name the agent's image; the file leaves it to the chart")
    elif image.endswith(f":{TODO}"):
        pool.todo("give the image's tag; the chart takes its appVersion, with a v in front")
    pool.set("image", image, name.path if name else "")


def _size(pool: Table, settings: _Settings) -> None:
    enabled = settings.get("warmPool.enabled", "warmPoolEnabled")
    size = settings.get("warmPool.size", "warmPoolSize")
    if enabled.flag():
        pool.carry("size", size, Node.count, _SIZE)
    else:
        count = size.count() if size else _SIZE
        pool.note(f"the warm pool is not enabled, so claims start cold; size = {count} turns it on")
        pool.set("size", 0, enabled.path)


def _protections(pool: Table, settings: _Settings) -> None:
    """Report the chart's protections, each of which is on unless it is turned off."""
    if settings.is_on("networkPolicies.enabled"):
        pool.todo(
            "ISOLATION: Hortator's NetworkPolicies do not select these pods; write one for the "
            f"label stovetop.dev/pool={pool.name}, or they can reach all that the cluster allows"
        )
    if settings.is_on("presidio.enabled", "presidioEnabled"):
        pool.note("nothing here takes Presidio's place, so personal data is not redacted")
    if settings.is_on("budget.enabled", "budgetEnabled"):
        pool.note("nothing here enforces a budget")
