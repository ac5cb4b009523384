"""Users' text stays text in the terminal too."""

import os
import pty
import re
import subprocess
from pathlib import Path

from support.daemon import COMMAND

HOSTILE = "[bold]:smile:[/nothing]\x1b]0;title\x07\x1b[2J\x9b\r\u202e\nFORGED"
SHOWN = r"[bold]:smile:[/nothing]\x1b]0;title\x07\x1b[2J\x9b\r\u202e"


def assert_plain(output):
    assert output.replace("\n", "").isprintable()
    assert not re.search("^FORGED", output, re.MULTILINE)


def test_a_tasks_text_neither_steers_the_terminal_nor_forges_a_line(daemon):
    script = f"say({HOSTILE!r}); ask({HOSTILE!r})"
    fields = {"kind": HOSTILE, "tags": [HOSTILE], "description": f"{HOSTILE}\n<<{script}>>"}
    task = daemon.run(title=HOSTILE, pool="coder", **fields)["id"]
    for command in (["list"], ["show", task], ["wait", task]):
        output = daemon.command("task", *command).out
        assert SHOWN in output
        assert_plain(output)


def test_nor_does_a_worktrees_in_status(daemon):
    lease = daemon.http("POST", "/api/pools/app/claims", {"branch": "a\u202e\x9b"}).json
    Path(lease["path"], HOSTILE.replace("/", "")).touch()
    daemon.http("DELETE", f"/api/leases/{lease['id']}")
    output = daemon.command("status").out
    assert r"a\u202e\x9b" in output and "<b>odd</b> [red]" in output and "[bold]:smile:" in output
    assert_plain(output)

    screen, terminal = pty.openpty()
    env = daemon.env | {"TERM": "xterm", "COLUMNS": "400", "LINES": "50"}
    watching = [*COMMAND, "status", "--watch"]
    with subprocess.Popen(watching, env=env, stdout=terminal) as watch, open(screen, "rb") as lines:
        os.close(terminal)
        held = next(line.decode() for line in lines if b"held " in line and b" on " in line)
        watch.terminate()
    assert r"a\u202e\x9b" in held and "[bold]:smile:" in held
    assert_plain(re.sub(r"\x1b\[\d*m|\r\n$", "", held))
