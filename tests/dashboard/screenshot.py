"""Retake docs/dashboard.png: PYTHONPATH=tests .venv/bin/python tests/dashboard/screenshot.py"""

import itertools
import math
import random
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from support import repos
from support.agents import Crew, agent_pool
from support.browser import chromium, status_web
from support.machine import REPO

POOLS = """
[pools.python]
size = "auto"
min_size = 2
max_builds = 8
[pools.tools]
size = 3
warm_size = 4
"""


def load(daemon, seconds):
    """Two waves of claims, each held for a moment."""

    def job(pool):
        with client.claim(pool) as lease:
            lease.run_code(f"import time; time.sleep({random.uniform(0.2, 1)})")

    end = time.monotonic() + seconds
    with daemon.connect() as client, ThreadPoolExecutor(64) as threads:
        for pool in itertools.cycle(["python"] * 3 + ["tools"]):
            if (left := end - time.monotonic()) < 0:
                break
            threads.submit(job, pool)
            time.sleep(random.expovariate(12 + 8 * math.cos(4 * math.pi * left / seconds)))


def main(folder):
    repo = repos.repository(folder / "repo")
    with Crew(folder, POOLS + agent_pool(repo, size=2)) as daemon, chromium(folder) as browser:
        daemon.start().add("ask('Run the migration')", "Add an index on orders", pool="coder")
        with status_web(daemon) as web, ThreadPoolExecutor() as background:
            page = browser.new_page(viewport={"width": 1280, "height": 740})
            page.goto(web.link)
            background.submit(load, daemon, 130)
            time.sleep(122)
            page.screenshot(path=REPO / "docs/dashboard.png")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
