"""The dashboard in a real browser."""

import json
import re
import stat
from pathlib import Path

import pytest
from playwright.sync_api import expect

from support import repos
from support.agents import Crew, agent_pool, said
from support.browser import PHONE, status_web
from support.daemon import until

HOSTILE = "<img src=x onerror=alert(1)></td><script>alert(2)</script>&amp;"


@pytest.fixture
def page(daemon, visit):
    """As behind a proxy that adds the token, where no answer is a 401."""
    return visit(daemon.url, extra_http_headers={"Authorization": f"Bearer {daemon.token()}"})


def card(page, pool):
    return page.get_by_role("article", name=f"Pool {pool}")


def region(page, name):
    return page.get_by_role("region", name=name)


def tab_to(page, text):
    for _ in range(30):
        page.keyboard.press("Tab")
        if page.evaluate("document.activeElement.textContent") == text:
            return
    pytest.fail(f"the keyboard does not reach {text!r}")


def hold(daemon, branch, file):
    lease = daemon.http("POST", "/api/pools/app/claims", {"branch": branch}).json
    Path(lease["path"], file).touch()
    assert daemon.http("DELETE", f"/api/leases/{lease['id']}").status == 409


def test_tiers_and_leases_change_as_claims_come_and_go(daemon, page):
    leased, leases = card(page, "main").locator(".figures .leased dd"), region(page, "Leases")
    expect(leases).to_contain_text("Nothing is leased")
    lease = daemon.claim("main")
    expect(leased).to_have_text("1")
    expect(card(page, "main").locator(".figures .hot dd")).to_have_text("2")
    expect(leases).to_contain_text(lease.rpartition("/")[2])
    daemon.http("DELETE", lease)
    expect(leased).to_have_text("0")


def test_charts_have_what_happened_before_the_page_was_opened(daemon, visit):
    daemon.wait_for("auto", hot=1)
    daemon.claim("auto")
    page = visit(daemon.url, daemon.token())
    auto = card(page, "auto")
    expect(auto).to_contain_text("Hit rate100%")
    expect(auto).to_contain_text(re.compile(r"median [\d.]+ ms"))
    expect(auto).to_contain_text(re.compile(r"demand [\d.]+/sforecast [\d.]+/s"))
    assert auto.locator("path.area.hot").evaluate("path => path.getBBox().height") > 0
    assert not [d for d in auto.locator("path").all() if "NaN" in d.get_attribute("d")]
    auto.get_by_role("group").press("Home")
    expect(auto.locator(".times").first).to_contain_text(re.compile(r"at \d\d:\d\d:\d\d"))
    with page.expect_response(re.compile("window=24h")):
        page.get_by_role("button", name="24 h").click()
    expect(auto).to_contain_text("Hit rate100%")


def test_a_question_is_answered_by_keyboard_alone_and_a_key_answers_only_one(daemon, page):
    task = daemon.add("say(ask('first') + ' ' + ask('second'))", pool="coder")
    waiting = region(page, "Waiting for you")
    expect(waiting).to_contain_text("first")
    expect(page).to_have_title("(1) stovetop")
    tab_to(page, "Allow")
    daemon.claim("main")
    expect(card(page, "main").locator(".figures .leased dd")).to_have_text("1")
    page.keyboard.press("Enter")
    expect(waiting).to_contain_text("second")
    expect(waiting.get_by_role("button", name="Deny")).to_be_enabled()
    page.keyboard.press("Enter")
    tab_to(page, "Deny")
    page.keyboard.press("Space")
    expect(region(page, "Nothing waits for you")).to_contain_text(f"Deny: sent for {task}")
    assert said(daemon.settled(task)) == ["allow_once reject_once"]


def test_text_stays_text_and_fits_a_phone(daemon, visit):
    text = f"{HOSTILE}\u202e\u200f\x1b\U000e0041{'w' * 300}"
    daemon.add(f"ask({text!r})", text, pool="coder")
    hold(daemon, f"<b>{'b' * 100}", "<img src=x onerror=alert(3)>")
    page = visit(daemon.url, daemon.token(), **PHONE)
    shown = f"{HOSTILE}\\u202e\\u200f\\u001b\\U000e0041{'w' * 300}"
    expect(region(page, "Waiting for you").get_by_role("heading", level=3)).to_have_text(shown)
    expect(region(page, "Waiting for you").locator("pre")).to_contain_text(HOSTILE)
    expect(region(page, "Tasks")).to_contain_text(shown)
    expect(region(page, "Held worktrees")).to_contain_text("<img src=x onerror=alert(3)>")
    expect(region(page, "Held worktrees")).to_contain_text("<b>bbb")
    expect(card(page, "<b>odd").get_by_role("heading")).to_have_text("<b>odd</b> [red]")
    assert page.locator("main img, main script").count() == 0
    for width in (320, 360, 740, 1280):
        page.set_viewport_size({"width": width, "height": 740})
        assert page.evaluate("document.documentElement.scrollWidth") == width


def test_it_is_light_or_dark_as_the_system_is(page):
    def brightness(name):
        colour = page.evaluate(f"getComputedStyle(document.body).{name}")
        return sum(map(int, re.findall(r"\d+", colour))) / 3

    assert brightness("color") < 60 and brightness("backgroundColor") > 220
    page.emulate_media(color_scheme="dark")
    assert brightness("color") > 220 and brightness("backgroundColor") < 60


def test_a_wrong_token_is_told_and_a_limited_one_sees_only_its_own(daemon, visit):
    alice = daemon.token("alice")
    own, other = (daemon.claim("main", token).rpartition("/")[2] for token in (alice, None))
    page = visit(daemon.url, "wrong")
    expect(page.locator("form")).to_contain_text("does not know that token")
    page.get_by_label("Token").fill(alice)
    page.keyboard.press("Enter")
    expect(region(page, "Leases")).to_contain_text(own)
    page.reload()
    expect(region(page, "Pools").get_by_role("heading", level=3)).to_have_text(["main"])
    assert other not in page.content()
    assert alice not in str([page.url, page.asked, page.context.storage_state()])
    page.context.set_offline(True)
    expect(page.get_by_role("alert")).to_have_text(re.compile(r"keeps trying\.\s*$"))
    page.get_by_role("button", name="Sign out").click()
    expect(region(page, "Leases")).to_be_hidden()
    page.context.set_offline(False)
    expect(page.get_by_label("Token")).to_have_value("")
    assert own not in page.content() and not page.evaluate("sessionStorage.length")


def test_a_long_queue_is_filtered_and_typing_survives_a_refresh(start_daemon, visit):
    daemon = start_daemon("[pools.none]\nsize = 0")
    issues = ({"id": f"bd-{n}", "title": f"Job {n}.", "status": "open"} for n in range(600))
    export = "\n".join(map(json.dumps, issues)).encode()
    assert daemon.http("POST", "/api/tasks/import", export).json["added"] == 600
    with status_web(daemon) as web:
        page = visit(web.link)
        tasks = region(page, "Tasks")
        expect(tasks).to_contain_text("10 of 600; the first 500")
        tasks.get_by_role("button", name="Show more").click()
        expect(tasks.locator("tbody tr")).to_have_count(110)
        tasks.get_by_label("Filter").press_sequentially("job 32")
        daemon.http("POST", "/api/tasks/bd-0/cancel")
        expect(tasks).to_contain_text("Queue 599")
        page.keyboard.type("1.")
        expect(tasks.locator("tbody tr")).to_have_text([re.compile("Job 321")])
        tasks.get_by_label("Filter").clear()
        tasks.get_by_role("button", name="Cancelled 1").click()
        expect(tasks.locator("tbody tr")).to_have_text([re.compile("Job 0")])
        page.close()


def test_it_says_why_a_pool_is_short_and_outlasts_a_restart(start, has_git, tmp_path, visit):
    broken = repos.pool_config(repos.repository(tmp_path / "repo"), size=1, setup="exit 7")
    daemon = start(f"[limits]\nmax_slots = 3\n[pools.main]\nsize = 5\n{broken}")
    with status_web(daemon) as web:
        page = visit(web.link, may_fail=True)
        expect(card(page, "main")).to_contain_text("clamped from 5 to 2 by max_slots = 3")
        expect(card(page, "app")).to_contain_text("builds are failing")
        daemon.stop()
        expect(page.get_by_role("alert")).to_contain_text("Start it with `stovetop up`")
        expect(card(page, "main")).to_be_visible()
        daemon.start()
        expect(page.get_by_role("banner")).to_contain_text("Live")
        expect(page.get_by_role("alert", include_hidden=True)).to_be_empty()


def test_the_browser_is_given_no_secret_and_retries_a_push(has_git, tmp_path, visit):
    repo, opener = repos.repository(tmp_path / "repo"), tmp_path / "opener"
    opener.write_text('#!/bin/sh\necho "$@" > opening; mv opening opened\n')
    opener.chmod(0o755)
    with Crew(tmp_path, agent_pool(repo, push="origin")) as daemon:
        task = daemon.start().add("sh('touch new')", pool="coder")
        with status_web(daemon, BROWSER=str(opener)):
            until((tmp_path / "opened").exists)
            url = (tmp_path / "opened").read_text().strip()
            file = Path(url.removeprefix("file://"))
            assert stat.S_IMODE(file.parent.stat().st_mode) == 0o700
            page = visit(url)
            expect(region(page, "Waiting for you")).to_contain_text("could not be pushed")
            assert re.fullmatch(r"http://127.0.0.1:\d+/", page.url)
            repos.git(repo, "remote", "add", "origin", repos.repository(tmp_path / "origin"))
            page.get_by_role("button", name="Retry").click()
            expect(region(page, "Tasks")).to_contain_text("Done 1")
            page.close()
        assert daemon.task(task)["state"] == "done" and not file.exists()


def test_a_link_works_in_one_browser_only(daemon, visit):
    with status_web(daemon) as web:
        page = visit(web.link, may_fail=True)
        expect(card(page, "main")).to_be_visible()
        page.goto("about:blank")
        page.goto(web.link)
        expect(card(page, "main")).to_be_visible()
        expect(visit(web.link, may_fail=True).locator("main")).to_contain_text("has not been used")
