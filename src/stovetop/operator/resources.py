"""What a WarmPool and an AgentTask say. Their keys are those of the settings, in camelCase."""

import contextlib
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Literal, NamedTuple, Self

import msgspec

from ..backends.pod.api import Kind, Object
from ..config import file, sizing
from ..config.file import PoolConfig
from ..config.pod import Pod
from ..config.settings import (
    Count,
    Duration,
    PoolSettings,
    Settings,
    check_env,
    check_word,
    within,
)
from ..errors import ConfigError
from ..server.messages import MAX_NAME

GROUP, VERSION = "stovetop.dev", "v1alpha1"
WARM_POOLS, AGENT_TASKS = Kind("warmpools", GROUP, VERSION), Kind("agenttasks", GROUP, VERSION)
# They would reach beyond the resource's namespace.
NOT_FOR_RESOURCES = ("namespace", "kubeconfig", "context", "history", "roles")

_MAX_SPEC = 1 << 20

Phase = Literal["Pending", "Running", "Succeeded", "Failed", "TimedOut"]
FINISHED = ("Succeeded", "Failed", "TimedOut")


class TaskPolicy(Settings, frozen=True, kw_only=True):
    """A WarmPool's `tasks`. docs/operator.md explains each of these, and of the rest."""

    command: Sequence[str] = ()
    roles: Sequence[str] | None = None
    models: Sequence[str] | None = None
    max_timeout: Duration = "1h"
    max_depth: Count = 5
    retain: Duration = "1h"

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.command:
            raise ConfigError("command: give the agent's program and its arguments, as a list")
        for word in self.command:
            check_word(word, "command: a word")


class TaskSpec(Settings, frozen=True, kw_only=True):
    pool: str = ""
    prompt: str = ""
    role: str | None = None
    model: str | None = None
    input: Mapping[str, Any] = {}
    env: Mapping[str, str] = {}
    capabilities: Sequence[str] | None = None
    parent: str | None = None
    timeout: float | str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_env(self.env)
        check_word(self.role or "", "role")
        if len(self.role or "") > MAX_NAME:
            raise ConfigError(f"role: at most {MAX_NAME} characters")
        for key in ("pool", "parent"):
            if (name := getattr(self, key)) is not None and not re.fullmatch(r"[a-z0-9.-]+", name):
                raise ConfigError(f"{key}: {name[:100]!r} is no name of a resource")

    @classmethod
    def of(cls, task: Object) -> Self:
        with in_camel_case():
            if len(msgspec.json.encode(task["spec"])) > _MAX_SPEC:
                raise ConfigError("it is over 1 MiB, which leaves no room for its status")
            return cls.from_keys(task["spec"])


class Condition(msgspec.Struct, rename="camel"):
    type: str
    status: Literal["True", "False"]
    reason: str
    message: str
    observed_generation: int = 0
    last_transition_time: str = ""


class PoolStatus(msgspec.Struct, rename="camel"):
    observed_generation: int
    size: int
    ready: int
    allocated: int
    available: int
    warm: int
    leader: str | None
    conditions: list[Condition]


class TaskStatus(msgspec.Struct, rename="camel", frozen=True):
    phase: Phase | None = None
    reason: str | None = None
    message: str | None = None
    capabilities: list[str] | None = None
    depth: int | None = None
    pool: str | None = None
    pod: str | None = None
    lease: str | None = None
    tier: str | None = None
    start_time: str | None = None
    deadline: str | None = None
    completion_time: str | None = None
    exit_code: int | None = None
    result: str | None = None
    volume: str | None = None
    retain: str | None = None
    volume_kept_until: str | None = None

    @classmethod
    def of(cls, task: Object) -> Self:
        return msgspec.convert(task.get("status", {}), cls)


class WarmPool(NamedTuple):
    config: PoolConfig
    policy: TaskPolicy | None

    @classmethod
    def of(cls, resource: Object, defaults: Mapping[str, Any]) -> Self:
        keys = {snake(key): value for key, value in resource.get("spec", {}).items()}
        tasks = keys.pop("tasks", None)
        with in_camel_case():
            for key in keys.keys() & NOT_FOR_RESOURCES:
                raise ConfigError(f"{key}: a WarmPool cannot set this")
            if "sizing" in keys:
                keys["sizing"] = _in_snake_case(keys["sizing"])
            keys |= {"backend": Pod.backend, "namespace": resource["metadata"]["namespace"]}
            config = file.read_pool(dict(defaults), keys, "/")
            if "sizing" in keys and ":" in str(sizing.read(config.settings).policy):
                raise ConfigError("sizing: policy: a WarmPool cannot have the operator import one")
            with within("tasks"):
                policy = None if tasks is None else TaskPolicy.from_keys(_in_snake_case(tasks))
        return cls(config, policy)


def camel(name: str) -> str:
    return re.sub(r"_([a-z])", lambda found: found[1].upper(), name)


def snake(name: str) -> str:
    return re.sub(r"[A-Z]", lambda found: f"_{found[0].lower()}", name)


@contextlib.contextmanager
def in_camel_case() -> Iterator[None]:
    """Have an error name keys as a resource spells them."""
    try:
        yield
    except ConfigError as error:
        raise ConfigError(respelt(f"spec: {error}")) from None


def respelt(message: str) -> str:
    keys = (*PoolSettings.__struct_fields__, *Pod.__struct_fields__, *TaskPolicy.__struct_fields__)
    return re.sub(rf"\b({'|'.join(keys)})\b", lambda found: camel(found[0]), message)


def _in_snake_case(value: Any) -> Any:
    if isinstance(value, dict):
        return {snake(key): _in_snake_case(item) for key, item in value.items()}
    return [_in_snake_case(item) for item in value] if isinstance(value, list) else value
