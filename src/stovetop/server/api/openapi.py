"""The OpenAPI document, made from the table of routes and the types of their messages."""

import re
from collections.abc import Mapping
from importlib.metadata import version
from typing import Any, Literal, NamedTuple, get_args

import msgspec

from ...store.tasks import State
from ..bodies import FLAGS
from ..messages import FailureAnswer

JSON = "application/json"

_TEXT = {"type": "string"}
_FLAG = {**_TEXT, "enum": list(FLAGS)}
_ID_OR_NONE = {"type": "string", "pattern": "^[0-9]{0,18}$"}
_STATES = {"type": "array", "items": {"type": "string", "enum": list(get_args(State))}}
_NULL = {"type": "null"}
_ID = {"type": "integer", "minimum": 0}
_PARAMETERS: dict[str, tuple[str, Mapping[str, object], str]] = {
    "name": ("path", _TEXT, "A pool or a role; - stands for the only pool, or `default`."),
    "id": ("path", _TEXT, "A lease, or the name of a worktree's folder."),
    "task": ("path", _TEXT, "A task's id."),
    "state": ("query", _STATES, "Only tasks in this state. It may be repeated."),
    "timeout": ("query", _TEXT, "Answer after this long, whatever its state. Default: never."),
    "path": ("query", _TEXT, "A file in the slot. A relative path starts at the workspace."),
    "after": ("query", _ID, "Start after this event. Default: replay the last 100."),
    "follow": (
        "query",
        {**_TEXT, "enum": ["true", "false"]},
        "With false, end at the newest event.",
    ),
    "now": ("query", _FLAG, "With true, end the leases without waiting."),
    "warm": ("query", _FLAG, "With true, a slot that its pool reuses goes to the warm tier."),
    "rebuild": ("query", _FLAG, "With true, roll every pool as if its template had changed."),
    "Last-Event-ID": ("header", _ID_OR_NONE, "In place of `after`, unless it is empty."),
    "Idempotency-Key": ("header", _TEXT, "As `idempotency_key` in the body."),
}
_ACCESS: dict[str, dict[str, object]] = {
    "anyone": {"security": []},
    "token": {},
    "socket": {"description": "Only on the Unix socket."},
}


class Operation(NamedTuple):
    route: str
    summary: str
    takes: Mapping[str, type] = {}  # by content type
    gives: Mapping[str, type] = {}
    status: int = 200
    options: tuple[str, ...] = ()
    access: Literal["anyone", "token", "socket"] = "token"

    @property
    def method(self) -> str:
        return self.route.split()[0]

    @property
    def path(self) -> str:
        return self.route.split()[1]


def document(operations: Mapping[str, Operation]) -> dict[str, Any]:
    used = (kind for o in operations.values() for kind in (*o.takes.values(), *o.gives.values()))
    kinds = [FailureAnswer, *dict.fromkeys(used)]
    made, components = msgspec.json.schema_components(
        kinds, ref_template="#/components/schemas/{name}"
    )
    schemas = dict(zip(kinds, made, strict=True)) | {bytes: {"format": "binary", **_TEXT}}
    for kind in {o.takes[JSON] for o in operations.values() if JSON in o.takes}:
        _allow_null(components[kind.__name__])

    def content(types: Mapping[str, type]) -> dict[str, Any]:
        by_type = {name: {"schema": schemas[kind]} for name, kind in types.items()}
        return {"content": by_type} if types else {}

    failed = {"description": "A failure; its code says which.", **content({JSON: FailureAnswer})}
    paths: dict[str, dict[str, Any]] = {}
    for name, operation in operations.items():
        parameters = (*re.findall(r"\{(\w+)\}", operation.path), *operation.options)
        done = {"description": "Done.", **content(operation.gives)}
        paths.setdefault(operation.path, {})[operation.method.lower()] = {
            "operationId": name,
            "summary": operation.summary,
            "parameters": [_parameter(name) for name in parameters],
            **({"requestBody": content(operation.takes)} if operation.takes else {}),
            "responses": {str(operation.status): done, "4XX": failed, "5XX": failed},
            **_ACCESS[operation.access],
        }
    return {
        "openapi": "3.1.0",
        "info": {"title": "stovetop", "version": version("stovetop")},
        "security": [{"token": []}],
        "paths": paths,
        "components": {
            "schemas": components,
            "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}},
        },
    }


def _allow_null(body: dict[str, Any]) -> None:
    """Let each optional key of a request be null, which stands for leaving it out."""
    for key, schema in body["properties"].items():
        if key not in body["required"] and _NULL not in schema.get("anyOf", ()):
            default = {"default": schema.pop("default")} if "default" in schema else {}
            body["properties"][key] = {"anyOf": [schema, _NULL], **default}


def _parameter(name: str) -> dict[str, object]:
    place, schema, meaning = _PARAMETERS[name]
    required = place == "path" or name == "path"
    return {
        "name": name,
        "in": place,
        "required": required,
        "schema": schema,
        "description": meaning,
    }
