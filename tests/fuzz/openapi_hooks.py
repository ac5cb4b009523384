"""Loaded by schemathesis, in its own process. They lead its requests past the 404s."""

import http.client
import json
import os
import zlib

import schemathesis
from schemathesis.core.failures import AcceptedNegativeData

ADDRESS, TOKEN = os.environ["DAEMON_ADDRESS"], os.environ["DAEMON_TOKEN"]
EXPORT = b'{"id": "bd-1", "title": "imported", "status": "deferred"}\n'
# In place of made-up text, which would seldom get past the first check.
SOUND = {"timeout": "30s", "expiry": "1m", "within": "1m", "pool": "main", "path": "real"}


def ask(method, target, **body):
    connection = http.client.HTTPConnection(ADDRESS)
    connection.request(method, target, json.dumps(body), {"Authorization": f"Bearer {TOKEN}"})
    answer = json.loads(connection.getresponse().read() or b"{}")
    connection.close()
    assert "error" not in answer, answer
    return answer


def lease():
    """The same one, until a request ends it."""
    if held := ask("GET", "/api/leases")["leases"]:
        return held[0]["id"]
    name = ask("POST", "/api/pools/main/claims")["id"]
    ask("PUT", f"/api/leases/{name}/files?path=real")
    return name


def task(action):
    """A new one, in a state in which `action` makes sense."""
    name = ask("POST", "/api/tasks", title="real", manual=action != "answer")["id"]
    if action == "answer":
        ask("GET", f"/api/tasks/{name}/wait")
    elif action in ("retry", "wait"):
        ask("POST", f"/api/tasks/{name}/cancel")
    return name


def sound(keys):
    if not isinstance(keys, dict):
        return keys
    return {k: SOUND.get(k, v) if isinstance(v, str) else v for k, v in keys.items()}


@schemathesis.deserializer("application/x-ndjson")
def last_line(context, response):
    return json.loads(response.content.splitlines()[-1])


@schemathesis.hook
def before_load_schema(context, raw_schema):
    """OpenAPI 3.1 has no rule for events. Our schema is of their data, and it wants the whole's."""
    (events,) = raw_schema["paths"]["/api/events"]["get"]["responses"]["200"]["content"].values()
    data = {"contentMediaType": "application/json", "contentSchema": events["schema"]}
    events["schema"] = {"properties": {"data": data}, "required": ["id", "data"]}


@schemathesis.hook
def before_call(context, case, kwargs):
    given, action = case.path_parameters or {}, case.path.rpartition("/")[2]
    dice = zlib.crc32(ascii((given, case.query, case.body)).encode())
    # One in five keeps its made-up name. A wait for a task must always be one that ends.
    if dice % 5 or action == "wait":
        real = {"name": lambda: "main", "id": lease, "task": lambda: task(action)}
        case.path_parameters = {key: real[key]() for key in given}
    if dice % 2:
        case.query, case.body = sound(case.query), sound(case.body)
        if action == "import" and isinstance(case.body, bytes):
            case.body = EXPORT
    if action == "events" and (case.query or {}).get("follow", "true") in ("true", True, None, []):
        case.query = {**(case.query or {}), "follow": "false"}  # Or it would never end.


@schemathesis.hook
def after_call(context, case, response):
    """Slots and members are few."""
    if case.path.endswith("/claims") and response.status_code == 201:
        ask("DELETE", f"/api/leases/{response.json()['id']}")
    if case.path.startswith("/api/tasks") and case.method != "GET":
        for each in ask("GET", "/api/tasks?state=waiting&state=running&state=blocked")["tasks"]:
            ask("POST", f"/api/tasks/{each['id']}/cancel")


@schemathesis.hook
def filter_failure(context, failure, case, response):
    if case.path.endswith("/claims") and response.status_code == 503:
        # A claim may set itself a time-out that no slot can meet. That is the one 5xx that is due.
        return response.json()["error"]["code"] != "timed_out"
    if isinstance(failure, AcceptedNegativeData):
        # A browser that reconnects repeats its `after`, and the header takes the place of that.
        is_unread = "`after`" in failure.message and "Last-Event-ID" in (case.headers or {})
        # Its only flaw was in a value that `before_call` has replaced.
        return not is_unread and "positive test case" not in failure.message
    return True
