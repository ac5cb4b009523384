"""What no SDK sends."""

import gzip
import json
import struct

import pytest

from support.daemon import until

START = "/process.Process/Start"
STREAM = {"Content_Type": "application/connect+json"}
JSON = {"Content_Type": "application/json"}
GZIP = {"Content_Encoding": "gzip"}
FORM = {"Content_Type": "multipart/form-data; boundary=b"}
CHARSET = b'Content-Disposition: form-data; name="_charset_"'


def frame(message, flags=0):
    text = json.dumps(message).encode()
    return struct.pack(">BI", flags, len(text)) + text


@pytest.fixture
def ask(daemon, sandbox):
    own = {
        "X_API_Key": daemon.token(),
        "E2b_Sandbox_Id": sandbox.sandbox_id,
        "X_Access_Token": sandbox._envd_access_token,
    }

    def ask(route, body=None, **headers):
        sent = {name: value for name, value in (own | headers).items() if value is not None}
        with daemon.asking(*route.split(), body, tcp=True, **sent) as connection:
            response = connection.getresponse()
            return response.status, response.read().decode(errors="replace")

    return ask


@pytest.mark.parametrize(
    ("route", "body", "headers", "status", "words"),
    [
        ("POST /execute", {"code": "1"}, {"X_Access_Token": None}, 401, "X-Access-Token"),
        ("GET /files?path=/etc/hosts", None, {"X_Access_Token": "é"}, 401, "X-Access-Token"),
        ("GET /files?path=x&signature=%ff", None, {}, 401, "signature"),
        ("POST /process.Process/List", {}, JSON | {"X_Access_Token": ""}, 401, "unauthenticated"),
        ("GET /contexts", None, {"E2b_Sandbox_Id": "0" * 32}, 502, "was not found"),
        ("GET /contexts", None, {"E2b_Sandbox_Id": None}, 401, "names no sandbox"),
        ("GET /v2/sandboxes", None, {"X_API_Key": None}, 401, "Bearer"),
        ("GET /v2/sandboxes", None, {"Origin": "http://example.org"}, 403, "another origin"),
        ("GET /health", None, {"E2b_Sandbox_Port": "8000"}, 501, "port"),
        ("GET /index.html", None, {}, 501, "port"),
        ("GET /v2/sandboxes?limit=-1", None, {}, 400, "limit"),
        ("GET /v2/sandboxes?startedAfter=soon", None, {}, 400, "startedAfter"),
        ("POST /sandboxes", "[", {}, 400, "cannot be read"),
        ("POST /sandboxes", {"templateID": "base", "timeout": -1}, {}, 400, "timeout"),
        (
            "POST /sandboxes",
            {"templateID": "base", "envVars": {"a=": ""}},
            {},
            400,
            "a name cannot",
        ),
        ("POST /execute", {"code": 1}, {}, 400, "code"),
        ("GET /files?path=a%00", None, {}, 400, "NUL"),
        ("POST /files", b"x", {}, 400, "name the file"),
        ("POST /files?path=x", b"plain", GZIP, 400, "not gzip"),
        ("POST /files?path=x", gzip.compress(b"x" * 99, mtime=0)[:-9], GZIP, 400, "cut short"),
        ("POST /files?path=x", gzip.compress(bytes(9 << 20), mtime=0), GZIP, 413, "max_upload"),
        ("POST /files", b"--b\r\n\r\nx", FORM, 400, "name the file"),
        ("POST /files", b"nothing", FORM, 400, "malformed"),
        ("POST /files", b"--b\r\n%s\r\n\r\n%s" % (CHARSET, b"x" * 50), FORM, 400, "malformed"),
        ("POST /process.Process/List", b"", {"Content_Type": "application/proto"}, 501, "JSON"),
        (f"POST {START}", b"", STREAM, 200, "no message"),
        (f"POST {START}", frame({})[:-1], STREAM, 200, "middle of a frame"),
        (f"POST {START}", frame({})[:5], STREAM, 200, "middle of a frame"),
        (f"POST {START}", frame({}, flags=1), STREAM, 200, "compressed"),
        (f"POST {START}", b"\0\xff\xff\xff\xff", STREAM, 200, "max_body"),
        (f"POST {START}", frame({"process": {"cmd": "absent"}}), STREAM, 200, "command not found"),
        (f"POST {START}", b"", STREAM | {"Connect_Timeout_Ms": "soon"}, 200, "Connect-Timeout"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_request_is_told_why(ask, sandbox, route, body, headers, status, words):
    got, text = ask(route, body, **headers)
    assert got == status and words in text, text
    assert sandbox.is_running()


@pytest.mark.parametrize("size", [100, 3 << 20])
def test_an_upload_that_is_cut_short_leaves_the_old_file(ask, sandbox, size):
    sandbox.files.write("f", "old")
    start = b'--b\r\nContent-Disposition: form-data; name="file"; filename="f"\r\n'
    for body, headers in (
        (gzip.compress(bytes(size))[:-4], GZIP),
        (start + b"\r\n" + bytes(size), FORM),
        (start + b"\r\n" + bytes(size) + b"\r\n", FORM),
        (start + b"Content-Length: %d\r\n\r\n" % (size + 9) + bytes(size), FORM),
    ):
        assert ask("POST /files?path=f", body, **headers)[0] == 400
        assert sandbox.files.read("f") == "old"


def test_a_command_can_be_found_by_its_tag_and_asked_to_end(ask, daemon, sandbox):
    script = "trap 'touch ended; exit' TERM; touch ready; sleep 1000 & wait"
    start = frame({"process": {"cmd": "sh", "args": ["-c", script]}, "tag": "t"})
    own = {"E2b_Sandbox_Id": sandbox.sandbox_id, "X_Access_Token": sandbox._envd_access_token}
    with daemon.asking("POST", START, start, tcp=True, **own, **STREAM):
        until(lambda: sandbox.files.exists("ready"))
    signal = {"process": {"tag": "t"}, "signal": "SIGNAL_SIGTERM"}
    assert ask("POST /process.Process/SendSignal", signal, **JSON) == (200, "{}")
    until(lambda: sandbox.files.exists("ended"))
