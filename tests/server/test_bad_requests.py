import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from stovetop.server.messages import ClaimBody, CodeBody, CommandBody

CLAIMS = "/api/pools/main/claims"


@pytest.mark.parametrize(
    ("body", "status", "says"),
    [
        (b"{", 400, "not JSON at character 1"),
        (b"\xff\xfe\xfd", 400, "not UTF-8"),
        (b"[]", 400, "must be a JSON object"),
        (b"[" * 500_000, 400, "nested too deeply"),
        (b'{"timeout": ' + b"9" * 5000 + b"}", 400, "too long a number"),
        (b'{"timeout": NaN}', 400, "not a duration"),
        ({"nedes": []}, 400, "did you mean 'needs'"),
        ({"env": {"A": {"B": {}}}}, 400, "Expected `str`, got `object`"),
        ({"env": {"A": "\ud800"}}, 400, "the value of A is not valid Unicode"),
        ({"needs": ["x"] * 65}, 400, "length <= 64"),
        ({"expiry": 0}, 400, "expiry: must be more than 0"),
        (b" " * 2_000_000, 413, "larger than 1 MiB"),
        ([b" " * 100_000] * 20, 413, "larger than 1 MiB"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_claim_is_a_4xx_that_says_why(shared, body, status, says):
    answer = shared.http("POST", CLAIMS, body)
    assert answer.status == status and says in answer.message
    assert shared.pool("main")["leased"] == 0


@pytest.mark.parametrize(
    ("route", "body"),
    [
        ("run_code", {}),
        ("run_code", {"code": 1}),
        ("run_code", {"code": "1", "timeuot": 1}),
        ("run_code", {"code": "1", "timeout": "soon"}),
        ("exec", {"command": []}),
    ],
)
@pytest.mark.parametrize(("release", "status"), [(True, 410), (False, 200), ("no", 200)])
def test_a_call_that_is_refused_still_releases_if_it_asked_to(shared, route, body, release, status):
    lease = shared.claim("main")
    assert shared.http("POST", f"{lease}/{route}", body | {"release": release}).status == 400
    assert shared.http("GET", lease).status == status


def test_what_is_too_large_is_refused_before_it_is_sent_and_spoils_nothing(shared):
    lease = shared.claim("main")
    shared.http("PUT", f"{lease}/files?path=f", b"kept")
    for method, route, limit in (
        ("PUT", "files?path=f", "max_upload"),
        ("POST", "exec", "max_body"),
    ):
        answer = shared.http(method, f"{lease}/{route}", Content_Length=str(10**12))
        assert answer.failure == (413, "too_large") and limit in answer.message
    assert shared.http("PUT", f"{lease}/files?path=g", [bytes(2**20)] * 4).status == 413
    assert shared.http("GET", f"{lease}/files?path=f").body == b"kept"
    for query in ("", "?path=%00"):
        assert shared.http("GET", f"{lease}/files{query}").status == 400


def test_a_wrong_route_or_method_says_so(shared):
    assert shared.http("GET", "/api/pool").failure == (404, "unknown_route")
    assert shared.http("GET", CLAIMS).headers["Allow"] == "POST"
    for query in ("after=-1", "after=" + "9" * 30, "after=%C2%B2", "follow=maybe"):
        assert shared.http("GET", f"/api/events?{query}").status == 400


def test_a_flag_that_is_neither_true_nor_false_is_refused_and_nothing_is_done(shared):
    lease = shared.claim("main")
    for route in (
        "POST /api/shutdown?now=please",
        "POST /api/reload?rebuild=1&rebuild=0",
        f"DELETE {lease}?warm=y",
    ):
        assert "write true or false" in shared.http(*route.split()).message
    assert shared.http("GET", lease).status == shared.http("GET", "/healthz").status == 200
    assert shared.http("DELETE", f"{lease}?warm=False").status == 204


texts = st.text(st.sampled_from("a1 =/\0é\udcff\ud800"), max_size=4)
values = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | texts,
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(texts, inner, max_size=2),
    max_leaves=3,
)


@pytest.mark.parametrize(
    ("route", "kind", "given_keys"),
    [
        (None, ClaimBody, {"timeout": 60}),
        ("run_code", CodeBody, {"code": "1"}),
        ("exec", CommandBody, {"command": "true"}),
    ],
)
@settings(max_examples=60, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(data=st.data())
def test_no_body_is_a_fault_of_the_daemons(shared, route, kind, given_keys, data):
    keys = st.sampled_from(kind.__struct_fields__)
    body = given_keys | data.draw(st.dictionaries(keys, values, min_size=1, max_size=2))
    lease = shared.claim("main", idempotency_key="fuzzed")
    answer = shared.http("POST", f"{lease}/{route}" if route else CLAIMS, body)
    assert answer.status < 500 or answer.failure[1] == "timed_out"
