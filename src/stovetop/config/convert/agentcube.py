"""AgentCube's `CodeInterpreter` and `SandboxHotPool`, as pools of pods."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from . import kubernetes
from .draft import TODO, Draft, Table, looks_secret
from .node import Node, first
from .spelling import Value

_INTERPRETER, _HOT_POOL = "CodeInterpreter", "SandboxHotPool"
_SESSION_TIMEOUT, _MAX_SESSION = "15m", "8h"  # AgentCube's defaults
_REFERENCE = r"\$\([\w.-]+\)"


class _Hot(NamedTuple):
    least: Node
    most: Node
    idle: Node


def fits(document: Node) -> bool:
    return document.has("kind") and document["kind"].value in (_INTERPRETER, _HOT_POOL)


def convert(draft: Draft, resources: Sequence[Node]) -> None:
    interpreters: dict[tuple[str, str], Node] = {}
    hot_pools: dict[tuple[str, str], Node] = {}
    for resource in sorted(resources, key=lambda each: each["kind"].text()):
        kubernetes.leave_bookkeeping(resource)
        name, namespace = (resource["metadata"][key].text() for key in ("name", "namespace"))
        if not name:
            resource["metadata"]["name"].refuse("is missing; give the resource a name")
        found = interpreters
        if resource["kind"].text() == _HOT_POOL:
            found, name = hot_pools, resource["spec"]["templateRef"]["name"].text() or name
            namespace = _namespace_of(name, namespace, interpreters)
        if (name, namespace) in found:
            resource.refuse(f"is for the same pool as {found[name, namespace].origin}; keep one")
        found[name, namespace] = resource
    keys = list(interpreters | hot_pools)
    for key in keys:
        name, namespace = key
        is_unique = [other for other, _ in keys].count(name) == 1
        pool = draft.pool(name if is_unique or not namespace else f"{name}.{namespace}", "pod")
        nothing = Node(None, "")
        _pool(pool, interpreters.get(key, nothing), hot_pools.get(key, nothing))


def _namespace_of(name: str, own: str, interpreters: dict[tuple[str, str], Node]) -> str:
    """Return a hot pool's namespace. A resource with none may get the other's as it is applied."""
    fitting = [ns for other, ns in interpreters if other == name and not (ns and own and ns != own)]
    return fitting[0] if len(fitting) == 1 else own


def _pool(pool: Table, interpreter: Node, hot_pool: Node) -> None:
    spec, template = interpreter["spec"], interpreter["spec"]["template"]
    if not interpreter:
        pool.todo(
            "ISOLATION: convert its CodeInterpreter along with it; that has the image, the limits "
            "and any runtimeClassName"
        )
    if not template["image"]:
        pool.todo("name the image")
    pool.set("image", template["image"].text() or TODO)
    namespaces = (resource["metadata"]["namespace"] for resource in (interpreter, hot_pool))
    kubernetes.carry_namespace(pool, first(*namespaces))
    if hot_pool and not spec["hotPool"]["enabled"].flag(default=True):
        pool.note("spec.hotPool.enabled is false, but its SandboxHotPool counts")
    _sizes(pool, spec, _hot(spec["hotPool"], hot_pool["spec"]))
    _reuse(pool, spec["reuse"])
    kubernetes.carry_span(pool, "lease_expiry", spec["sessionTimeout"], _SESSION_TIMEOUT)
    kubernetes.carry_span(pool, "lease_timeout", spec["maxSessionDuration"], _MAX_SESSION)
    _template(pool, template)
    spec["ports"].leave("calls go through the API server, so a pod needs no port")
    spec["authMode"].leave("a pod serves nothing; the daemon has [tokens]")


def _is_enabled(section: Node) -> bool:
    if not (is_enabled := section["enabled"].flag()):
        section.leave(f"{section['enabled'].path} is not true")
    return is_enabled


def _hot(inline: Node, resource: Node) -> _Hot | None:
    if not _is_enabled(inline):
        inline = Node(None, "")
    if not (inline or resource):
        return None
    return _Hot(
        first(resource["minReplicas"], inline["minSize"]),
        first(resource["maxReplicas"], inline["maxSize"]),
        first(resource["idleTimeout"], inline["idleTimeout"]),
    )


def _sizes(pool: Table, spec: Node, hot: _Hot | None) -> None:
    """Set the sizes. Without a hot pool, claims are served from the warm one, so it becomes hot."""
    static = first(spec["warmPool"]["staticSize"], spec["warmPoolSize"])
    dynamic = spec["warmPool"]["dynamicSizing"]
    if hot:
        _check_bounds(hot.least, hot.most)
    if _is_enabled(dynamic):
        if spec["warmPool"]["staticSize"]:
            static.refuse("cannot go with dynamicSizing; keep one of them")
        static.leave("dynamicSizing counts instead")
        _dynamic(pool, dynamic, hot)
    elif hot:
        _between(pool, hot)
        pool.carry("warm_size", static, Node.count)
    else:
        pool.carry("size", static, Node.count, 0)
    if hot:
        kubernetes.carry_span(pool, "idle_timeout", hot.idle)


def _between(pool: Table, hot: _Hot) -> None:
    if hot.most and not hot.idle and hot.most.count() > (hot.least.count() if hot.least else 0):
        pool.set("size", "auto")  # Nothing else would ever bring a fixed size down.
        pool.carry("max_size", hot.most, Node.count)
    else:
        pool.carry("size", hot.most or hot.least, Node.count, 0)
    pool.carry("min_size", hot.least, Node.count)


def _dynamic(pool: Table, dynamic: Node, hot: _Hot | None) -> None:
    least, most = dynamic["minSize"], dynamic["maxSize"]
    _check_bounds(least, most)
    pool.set("size", "auto", dynamic["enabled"].path)
    pool.carry("min_size", hot.least if hot else least, Node.count)
    if not hot:
        pool.carry("max_size", most, Node.count)
    elif most:
        least.leave("`min_size` is a floor for hot pods, and warm ones have none")
        hottest = hot.most or hot.least
        pool.note("one policy sizes both tiers, so `max_size` is the sum of their bounds")
        pool.set("max_size", most.count() + (hottest.count() if hottest else 0))
        pool.carry("warm_size", most, Node.count)
    else:
        pool.carry("max_size", hot.most, Node.count)
        pool.carry("warm_size", least, Node.count)
        pool.todo(f"set `warm_size` to the most warm pods; there is no {most.path}")
    sizing = pool.below("sizing")
    sizing.set("policy", "seasonal", "level, daily pattern and trend, as in AgentCube")
    kubernetes.carry_span(sizing, "window", dynamic["predictionWindow"])
    sizing.carry("safety_margin", dynamic["safetyMargin"], Node.real)
    sizing.carry("scale_up_cooldown", dynamic["scaleUpCooldown"], kubernetes.duration)
    sizing.carry("scale_down_cooldown", dynamic["scaleDownCooldown"], kubernetes.duration)


def _check_bounds(least: Node, most: Node) -> None:
    if least and most and most.peek().count() < least.peek().count():
        most.refuse(f"is less than {least.path}; raise it")


def _reuse(pool: Table, reuse: Node) -> None:
    is_enabled = _is_enabled(reuse)
    pool.carry("reuse", reuse["enabled"], lambda _: "reset" if is_enabled else "never")
    if is_enabled:
        kubernetes.carry_span(pool, "reset_timeout", reuse["cleanupTimeout"])
        pool.carry("max_reuses", reuse["maxReuseCount"], Node.count)


def _template(pool: Table, template: Node) -> None:
    limits, requests = (template["resources"][part].entries() for part in ("limits", "requests"))
    resources = kubernetes.carry_resources(pool, limits, requests)
    env = _environment(pool, template["environment"])
    for key in ("labels", "annotations"):
        for name, node in template[key].entries().items():
            pool.below("pod_template", "metadata", key).set(name, node.text())
    spec = pool.below("pod_template", "spec")
    spec.carry("runtimeClassName", template["runtimeClassName"], Node.text)
    spec.carry(
        "imagePullSecrets",
        template["imagePullSecrets"],
        lambda node: [{"name": item["name"].text()} for item in node.items()],
    )
    policy = template["imagePullPolicy"].text()
    kubernetes.set_container(pool, {"imagePullPolicy": policy, "resources": resources, "env": env})
    for key in ("command", "args"):
        template[key].leave("a pod runs stovetop's shell; `preload` and `warmup` prepare Python")


def _environment(pool: Table, environment: Node) -> list[Value]:
    """Set the environment variables, and return those that Kubernetes has to work out."""
    variables: dict[str, Node] = {}
    for item in environment.items():
        if (name := item["name"].text()) in variables:
            variables.pop(name).leave("a later variable has its name")
        variables[name] = item
    derived: list[Value] = []
    for name, item in variables.items():
        if source := item["valueFrom"]:
            kinds = source.entries().items()
            derived.append({"name": name, "valueFrom": {k: _reference(v) for k, v in kinds}})
        elif looks_secret(name, value := item["value"].text()) and not re.search(_REFERENCE, value):
            pool.todo(
                f"put {name} in a Secret, and list that in `secrets`; its value is not copied"
            )
        elif "$" in value:
            derived.append({"name": name, "value": value})
        else:
            pool.below("env").set(name, value)
    return derived


def _reference(node: Node) -> Value:
    fields = node.entries().items()
    return {key: field.flag() if key == "optional" else field.text() for key, field in fields}
