"""Claims and leases over plain HTTP, as a program in any language has them."""

import base64
import contextlib
import json
import socket
from urllib.parse import quote

from support.daemon import until

CLAIMS = "/api/pools/main/claims"
SINGLE = "/api/pools/single/claims"
BYTES = {"Content_Type": "application/octet-stream"}


def test_a_lease_from_claim_to_release(shared):
    granted = shared.http("POST", CLAIMS).json
    lease = f"/api/leases/{granted['id']}"
    assert (granted["pool"], granted["token"], granted["expiry"]) == ("main", "owner", 30)
    assert shared.http("GET", lease).json == shared.http("POST", f"{lease}/renew").json == granted
    assert shared.http("GET", "/api/leases").json == {"leases": [granted]}
    assert shared.http("PUT", f"{lease}/files?path=a+b%2F%FF", b"\0\xff").status == 204
    assert shared.http("GET", f"{lease}/files?path=a%20b/%ff").body == b"\0\xff"
    assert shared.http("POST", f"{lease}/exec", {"command": "ls"}).json["stdout"] == "a b\n"
    assert shared.http("POST", f"{lease}/run_code", {"code": "6 * 7"}).json["value"] == "42"
    assert shared.http("GET", f"{lease}/files?path=no").failure == (404, "no_such_file")
    assert shared.http("GET", f"{lease}/files?path=.").failure == (409, "file_failed")
    assert [shared.http("DELETE", lease).status for _ in range(2)] == [204, 204]
    ended = shared.http("POST", f"{lease}/exec", {"command": "ls"})
    assert ended.failure == (410, "lease_ended") and "it was released" in ended.message
    assert shared.http("DELETE", "/api/leases/never").failure == (404, "unknown_lease")


def test_a_role_is_another_name_for_its_pool(shared):
    lease = shared.claim("qa")
    assert shared.http("GET", lease).json.items() >= {"pool": "main", "role": "qa"}.items()
    told = shared.http("POST", f"{lease}/exec", {"command": "echo $STOVETOP_ROLE"})
    assert told.json["stdout"] == "qa\n"
    assert "did you mean 'main'" in shared.http("POST", "/api/pools/mian/claims").message
    assert "choose a pool" in shared.http("POST", "/api/pools/-/claims").message


def test_output_streams_as_text_or_as_exact_bytes(shared):
    lease, command = shared.claim("main"), r"cat; printf '\377' >&2"
    *text, last = shared.http(
        "POST", f"{lease}/exec", {"command": command, "stdin": "é", "stream": True}
    ).lines
    assert {"stdout": "é"} in text and {"stderr": "\ufffd"} in text and last["result"]["ok"]
    head = json.dumps({"command": command, "stream": ["stdout"], "base64": True}).encode()
    *exact, _ = shared.http("POST", f"{lease}/exec", iter([head, b"\n\xfe", b"\n"]), **BYTES).lines
    assert b"".join(base64.b64decode(line["stdout"]) for line in exact) == b"\xfe\n"


def test_to_hang_up_stops_the_call_and_can_release_the_lease(shared):
    lease = shared.claim("main")
    loop = {"code": "x = 1; print(x)\nwhile True: pass", "stream": True}
    with shared.asking("POST", f"{lease}/run_code", loop) as connection:
        assert json.loads(connection.getresponse().readline()) == {"stdout": "1\n"}
    assert shared.http("POST", f"{lease}/run_code", {"code": "x"}).json["value"] == "1"
    with shared.asking("POST", f"{lease}/run_code", loop | {"release": True}) as connection:
        connection.getresponse().readline()
    until(lambda: shared.http("GET", lease).status == 410)


def test_a_lease_expires_unless_a_call_is_running(shared):
    lease = shared.claim(quote("odd/{näme} %", safe=""))
    until(lambda: shared.http("GET", lease).status == 410)
    assert "expired after 50 ms without renewal" in shared.http("GET", lease).message
    lease = shared.claim("main", expiry=0.5)
    outlasting = shared.http(
        "POST", f"{lease}/exec", {"command": "tail -f /dev/null", "timeout": 1.1}
    )
    assert outlasting.json["timed_out"]


def test_an_upload_that_stalls_does_not_keep_its_lease(shared):
    lease = shared.claim("main", expiry=0.3)
    with shared.asking("PUT", f"{lease}/files?path=f", b"half", Content_Length="8") as connection:
        assert connection.getresponse().status == 410


def test_an_upload_that_is_cut_off_or_refused_leaves_the_old_file(shared):
    route, mib = f"{shared.claim('main')}/files?path=f", bytes(1 << 20)
    shared.http("PUT", route, b"old")
    for body in (b"half", 2 * mib):
        with shared.asking("PUT", route, body, Content_Length=str(3 << 20)) as connection:
            connection.sock.shutdown(socket.SHUT_WR)
            assert b" 204 " not in connection.sock.recv(100)
    assert shared.http("PUT", route, iter([mib] * 4)).failure == (413, "too_large")
    assert shared.http("GET", route).body == b"old"


def test_a_client_that_stops_reading_does_not_keep_its_lease_past_the_timeout(shared):
    lease = shared.claim("main", expiry="never")
    assert shared.http("POST", f"{lease}/renew", {"expiry": 0.3}).json["expiry"] == 0.3
    with shared.asking("POST", f"{lease}/exec", {"command": "yes", "stream": True, "timeout": 0.2}):
        until(lambda: shared.http("GET", lease).status == 410)


def test_the_same_key_gives_the_same_lease(shared):
    first = shared.claim("main", idempotency_key="k", env={"A": "1"})
    again = shared.http("POST", CLAIMS, {"env": {"A": "1"}}, Idempotency_Key="k")
    assert first.endswith(again.json["id"]) and shared.pool("main")["leased"] == 1
    assert shared.http("POST", CLAIMS, Idempotency_Key="k").failure == (409, "key_reused")
    assert shared.claim("main", shared.token("bob"), idempotency_key="k", env={"A": "1"}) != first
    shared.http("DELETE", first)
    assert shared.claim("main", idempotency_key="k") != first


def test_a_repeat_of_a_waiting_claim_shares_its_outcome_or_takes_its_place(shared):
    holder, body = shared.claim("single"), {"idempotency_key": "k"}
    with contextlib.ExitStack() as stack:
        first = stack.enter_context(shared.asking("POST", SINGLE, body))
        shared.wait_for("single", waiting=1)
        repeats = [stack.enter_context(shared.asking("POST", SINGLE, body)) for _ in range(2)]
        first.close()
        shared.http("DELETE", holder)
        ids = {json.load(repeat.getresponse())["id"] for repeat in repeats}
    assert len(ids) == shared.pool("single")["leased"] == 1


def test_a_full_queue_answers_at_once_and_those_who_leave_it_leak_nothing(shared):
    holder = shared.claim("single")
    late = shared.http("POST", SINGLE, {"timeout": 0})
    assert late.failure == (503, "timed_out") and "max_leases=1" in late.message
    with contextlib.ExitStack() as stack:
        for _ in range(3):
            stack.enter_context(shared.asking("POST", SINGLE))
        shared.wait_for("single", waiting=3)
        assert shared.http("POST", SINGLE).failure == (429, "busy")
        assert shared.http("POST", CLAIMS).status == 201, "each pool has its own queue"
    shared.wait_for("single", waiting=0)
    shared.http("DELETE", holder)
    assert shared.pool("single")["leased"] == 0


def test_a_refused_claim_uses_no_slot_and_says_why(shared):
    alice = shared.token("alice")
    for _ in range(2):
        last = shared.claim("main", alice, needs=["shell"])
    before = {name: pool["claims"] for name, pool in shared.pools().items()}
    for pool, token, body, failure, says in (
        ("main", None, {"needs": ["gpu", "shell"]}, (403, "refused"), "needs 'gpu', and the pool"),
        ("odd%2F{n%C3%A4me}%20%25", alice, {}, (403, "refused"), "its pools are: main, single"),
        ("single", alice, {}, (429, "too_many_leases"), "max_leases of 2"),
    ):
        refusal = shared.http("POST", f"/api/pools/{pool}/claims", body, token)
        assert refusal.failure == failure and says in refusal.message
        assert shared.events(kind="refuse")[-1]["reason"] == refusal.message
    assert {name: pool["claims"] for name, pool in shared.pools().items()} == before
    shared.http("DELETE", last, token=alice)
    shared.claim("single", alice)
