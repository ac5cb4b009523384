import contextlib
from urllib.parse import urlsplit

import pytest

from support import repos
from support.agents import Crew, agent_pool
from support.browser import DESKTOP, chromium
from support.daemon import LISTEN

POOLS = """
[tokens.alice]
pools = ["main"]

[pools.main]
size = 2

[pools.auto]
size = "auto"
min_size = 1

[pools."<b>odd</b> [red]"]
size = 0
"""


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    """It must not outlast its tests: playwright keeps an event loop running in this thread."""
    with chromium(tmp_path_factory.mktemp("home")) as browser:
        yield browser


@pytest.fixture(scope="module")
def _daemon(sandboxes, has_git, tmp_path_factory):
    folder = tmp_path_factory.mktemp("dashboard")
    repo = repos.repository(folder / "repo")
    config = LISTEN + POOLS + repos.pool_config(repo, size=0) + agent_pool(repo, size=2)
    with Crew(folder, config) as daemon:
        yield daemon.start()


@pytest.fixture
def daemon(_daemon):
    yield _daemon
    for name, task in _daemon.tasks().items():
        if task["state"] in ("waiting", "running", "blocked"):
            _daemon.do("cancel", name)
    _daemon.release_all()


@pytest.fixture
def visit(browser):
    """Opens a page. None may ask another origin, break its policy or have an error of its own."""
    faults = []

    def note(message):
        # The browser also reports each answer that is no success, and some tests provoke those.
        if not (message.page.may_fail and message.text.startswith("Failed to load resource")):
            faults.append(message.text)

    def visit(url, token=None, may_fail=False, **options):
        context = stack.enter_context(browser.new_context(**(DESKTOP | options)))
        page = context.new_page()
        page.may_fail, page.asked = may_fail or bool(token), []
        page.on("console", note)
        page.on("pageerror", faults.append)
        page.on("request", lambda request: page.asked.append(request.url))
        pages.append(page)
        page.goto(url)
        if token:
            page.get_by_label("Token").fill(token)
            page.keyboard.press("Enter")
        return page

    with contextlib.ExitStack() as stack:
        pages = []
        yield visit
        assert not faults
        for page in pages:
            assert len({urlsplit(url).netloc for url in page.asked} - {""}) == 1
