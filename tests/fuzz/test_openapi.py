"""schemathesis, against a real daemon. On leaving, a Daemon fails if its log has a traceback.

Over TCP the routes that reload and stop the daemon are refused, so it outlives them.
"""

import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import settings

from support import repos
from support.agents import SCRIPTED, Crew, agent_pool
from support.daemon import LISTEN

pytestmark = pytest.mark.timeout(900)  # Each is a whole campaign.

FOR_AGENTS = "^/api/tasks|/prompt$"
# In place of the agent's own, which runs what it finds in a prompt.
TURN = """\
def take_turn(request):
    if request["params"]["prompt"][0]["text"].startswith("Task "):
        ask("Go on")
    send(id=request["id"], result={"stopReason": "cancelled" if cancelled.is_set() else "end_turn"})
"""
SETTINGS = """\
[cache]
enabled = false

[checks]
# A schema cannot say all that makes a request wrong: that a dependency or a pool is unknown, that a
# path leaves the repository, that a sandbox has no branches, or what an export's bytes must be.
positive_data_acceptance.enabled = false
# Its own list lacks 410, for a lease that has ended.
negative_data_rejection.expected-statuses = [400, 401, 403, 404, 405, 409, 410, 413, 429]

[[operations]]
include-path = "/api/tasks/import"
# GET is rightly allowed here, for a task whose id is "import".
checks.allow_header_conformance.enabled = false
"""


def fuzz(daemon, *chosen):
    is_deep, hooks = not settings.default.derandomize, Path(__file__).with_name("openapi_hooks.py")
    (home := daemon.folder / "home").mkdir()
    (home / "schemathesis.toml").write_text(SETTINGS)
    command = [
        *(sys.executable, "-m", "schemathesis.cli", "run", f"{daemon.url}/api/openapi.json"),
        *("--header", f"Authorization: Bearer {daemon.token()}", "--request-timeout=100"),
        *("--suppress-health-check=all", "--no-color", "--no-shrink", "--max-redirects=0", *chosen),
        *(
            ("--phases=coverage,fuzzing", "--max-examples=30", "--generation-database=none")
            if is_deep
            else ("--phases=fuzzing", "--max-examples=5", "--generation-deterministic")
        ),
    ]
    env = {
        "HOME": str(home),
        "SCHEMATHESIS_HOOKS": str(hooks),
        "DAEMON_ADDRESS": daemon.url.partition("//")[2],
        "DAEMON_TOKEN": daemon.token(),
    }
    done = subprocess.run(command, cwd=home, env=env, capture_output=True, text=True)
    print(done.stdout, done.stderr)
    assert done.returncode == 0


def test_the_routes_of_pools_and_leases_keep_to_the_document(start):
    """Made-up commands and paths can reach only a sandbox with no network."""
    daemon = start(f'{LISTEN}[pools.main]\nnetwork = "none"\nlease_timeout = "1m"\n')
    fuzz(daemon, "--exclude-path-regex", FOR_AGENTS)
    assert daemon.pool()["claims"]["hot"]


def test_the_routes_of_tasks_keep_to_the_document(has_git, tmp_path):
    repo = repos.repository(tmp_path / "repo", {"a.txt": "a\n"})
    pool = agent_pool(repo, "main", command=[*SCRIPTED, TURN], size=3)
    with Crew(tmp_path, f'{LISTEN}{pool}[dispatch]\ndefault_pool = "main"\n') as daemon:
        fuzz(daemon.start(), "--include-path-regex", FOR_AGENTS)
        assert daemon.requests("session/prompt")
