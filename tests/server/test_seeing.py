"""Metrics, the audit log, and the API's own description."""

import json
import re

import openapi_spec_validator

from stovetop.transport.failures import CODES
from support.daemon import document, until
from support.machine import REPO


def test_metrics_follow_what_happens(start):
    daemon = start("[pools.main]\nsize = 2\nprice_per_slot_hour = 0.5")
    daemon.wait_for("main", hot=2)
    before = daemon.metrics()
    lease = daemon.claim("main")
    work = "x = bytearray(64 << 20); import time\nwhile time.process_time() < 0.2: pass"
    assert daemon.http("POST", f"{lease}/run_code", {"code": work}).json["ok"]
    daemon.http("POST", "/api/pools/main/claims", {"needs": ["gpu"]})
    daemon.wait_for("main", hot=2)
    during = daemon.metrics()
    daemon.http("DELETE", lease)
    after = daemon.metrics()

    def rise(name, *labels, to=after):
        key = (f"stovetop_{name}", *labels)
        return to[key] - before.get(key, 0)

    assert during["stovetop_slots", "main", "leased"] == 1
    assert during["stovetop_utilization_ratio", "main"] == 1 / 3
    assert during["stovetop_cost_per_hour", "main"] == 1.5
    assert 60 << 20 < rise("memory_bytes", "main", to=during) < 100 << 20
    assert rise("cpu_seconds_total", "main") >= rise("cpu_seconds_total", "main", to=during) > 0.1
    assert (
        rise("claims_total", "main", "hot") == rise("claim_failures_total", "refused", "main") == 1
    )
    for histogram in ("build", "cleanup"):
        assert rise(f"{histogram}_duration_seconds_count", "main") >= 1
    assert rise("claim_duration_seconds_count", "main", "hot") == 1
    until(lambda: rise("cost_total", "main", to=daemon.metrics()) > 0)

    served = set(re.findall(r"# TYPE (stovetop_\w+)", daemon.http("GET", "/metrics").body.decode()))
    assert served == set(re.findall(r"`(stovetop_\w+)`", (REPO / "docs/daemon.md").read_text()))


def test_events_stream_as_they_happen_and_resume_without_a_gap(shared):
    def until_kind(stream, kind, **wanted):
        events = (json.loads(line[6:]) for line in stream if line.startswith(b"data: "))
        return next(e for e in events if (wanted | {"kind": kind}).items() <= e.items())

    with shared.asking("GET", "/api/events") as connection:
        stream = connection.getresponse()
        lease = shared.claim("qa")
        claim = until_kind(stream, "claim", lease=lease.rpartition("/")[2])
    assert claim.items() >= {"pool": "main", "role": "qa", "token": "owner"}.items()
    shared.http("DELETE", lease)
    with shared.asking("GET", "/api/events", Last_Event_ID=str(claim["id"])) as connection:
        stream = connection.getresponse()
        for kind in ("release", "destroy"):
            assert until_kind(stream, kind, slot=claim["slot"])["reason"] == "it was released"
    ids = [event["id"] for event in shared.events()]
    assert ids == sorted(set(ids))


def test_the_openapi_document_is_valid_and_the_manual_agrees_with_it(shared):
    """Every answer in these tests is also checked against it; see support.daemon."""
    served = shared.http("GET", "/api/openapi.json").json
    openapi_spec_validator.validate(served)
    assert served == document()
    page = (REPO / "docs/http.md").read_text()
    routes = {
        f"{method.upper()} {path}" for path, each in served["paths"].items() for method in each
    }
    assert routes == set(re.findall(r"^\| `([A-Z]+ /\S*)` \|", page, re.MULTILINE))
    for code, (status, _) in CODES.items():
        assert re.search(rf"^\| [\d, ]*{status}[\d, ]* \|.*`{code}`", page, re.MULTILINE), code
