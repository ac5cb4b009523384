"""What the dashboard's routes and its relay give, and to whom."""

import contextlib
import http.client
import json
import subprocess
import sys
import zipfile
from pathlib import Path
from urllib.parse import urlsplit

from support.browser import status_web
from support.daemon import Answer, until
from support.machine import REPO


def ask(link, method, target, secret=None, **headers):
    headers |= {"Authorization": f"Bearer {secret}"} if secret else {}
    with contextlib.closing(http.client.HTTPConnection(urlsplit(link).netloc)) as connection:
        connection.request(method, target, headers=headers)
        response = connection.getresponse()
        return Answer(response.status, response.headers, response.read())


def trade(link):
    return ask(link, "POST", "/dashboard/key", link.partition("#code=")[2])


def test_the_page_is_behind_the_token_and_holds_no_data(daemon):
    page = daemon.http("GET", "/", token=daemon.token("alice"))
    sign_in = ask(daemon.url, "GET", "/", Accept="text/html")
    script = ask(daemon.url, "GET", "/dashboard/main.js")
    assert (page.status, sign_in.status, script.status) == (200, 401, 200)
    assert page.headers.get_content_type() == "text/html" and page.body == sign_in.body
    for answer in (page, sign_in, script):
        policy = answer.headers["Content-Security-Policy"]
        assert "default-src 'none'" in policy and "frame-ancestors 'none'" in policy
        assert "unsafe" not in policy and "Set-Cookie" not in answer.headers
        assert answer.headers["X-Content-Type-Options"] == "nosniff"
        assert answer.headers["Referrer-Policy"] == "no-referrer"
    assert ask(daemon.url, "GET", "/dashboard/..%2Fpage.py").status == 401
    foreign = {"Accept": "text/html", "Origin": "http://127.0.0.1:1"}
    assert ask(daemon.url, "GET", "/", daemon.token(), **foreign).status == 403


def test_a_token_is_shown_only_its_own_pools_leases_and_tasks(daemon):
    alice = daemon.token("alice")
    daemon.claim("main", alice)
    daemon.claim("main")
    daemon.add(pool="coder", manual=True)
    hers, everything = (daemon.http("GET", "/api/dashboard", token=t).json for t in (alice, None))
    assert list(hers["series"]) == ["main"] and hers["lease_count"] == 1
    assert [lease["token"] for lease in hers["leases"]] == ["alice"]
    assert not (hers["tasks"] or hers["task_counts"])
    assert len(everything["leases"]) == 2 and everything["task_counts"] == {"waiting": 1}
    assert "use 5m, 1h, 24h" in daemon.http("GET", "/api/dashboard?window=year").message


def test_the_series_count_every_claim_once(daemon):
    def counted(window):
        points = daemon.http("GET", f"/api/dashboard?window={window}").json["series"]["auto"]
        return [sum(point[place] for point in points) for place in (7, 8)]

    for _ in range(8):
        daemon.claim("auto")
    claims = daemon.pool("auto")["claims"]
    until(lambda: counted("5m") == [8, claims["hot"]])
    assert counted("1h") == counted("24h") == [8, claims["hot"]]


def test_the_relay_lets_in_only_its_key_and_passes_on_only_the_pages_requests(daemon):
    with status_web(daemon) as web:
        link, code = web.link, web.link.partition("#code=")[2]
        for secret in (None, "wrong", code, daemon.token()):
            for route in ("GET /api/pools", "GET /api/dashboard", "POST /api/tasks/x/cancel"):
                assert ask(link, *route.split(), secret).failure == (403, "forbidden")
        key = trade(link).json["key"]
        assert trade(link).status == 403
        assert ask(link, "GET", "/api/pools", key).json["daemon"]["pid"] == daemon.process.pid
        assert ask(link, "GET", "/api/pools", key, Origin="http://127.0.0.1:1").status == 403
        for target in ("/api/shutdown", "/api/pools/main/claims", "/api/tasks"):
            assert ask(link, "POST", target, key).status == 404
        escape = ask(link, "POST", "/api/tasks/..%2Fshutdown%3F/cancel", key)
        assert escape.failure == (404, "unknown_task")
        assert ask(daemon.url, "GET", "/api/pools", key).status == 401
    assert web.returncode == 0


def test_the_relay_reaches_a_daemon_elsewhere_as_its_token(daemon):
    remote = {"STOVETOP_URL": daemon.url, "STOVETOP_TOKEN": daemon.token("alice")}
    with status_web(daemon, "--json", **remote) as web:
        link = json.loads(web.link)["url"]
        key = trade(link).json["key"]
        assert ask(link, "GET", "/api/dashboard", key).json["token"] == "alice"
        assert remote["STOVETOP_TOKEN"] not in link + key
    refused = daemon.command("status", "--web", **remote | {"STOVETOP_TOKEN": "wrong"})
    assert (refused.code, refused.out) == (1, "") and "does not know this token" in refused.err


def test_with_no_daemon_it_says_how_to_start_one(daemon, tmp_path):
    ran = daemon.command("status", "--web", STOVETOP_STATE_DIR=str(tmp_path))
    assert (ran.code, ran.out) == (1, "") and "stovetop up" in ran.err


def test_the_wheel_holds_the_pages_files(tmp_path):
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
    subprocess.run(build, cwd=REPO, check=True, capture_output=True)
    static = "stovetop/server/dashboard/static"
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        packed = {Path(name).name for name in wheel.namelist() if name.startswith(static)}
    assert packed == {file.name for file in (REPO / "src" / static).iterdir()}
