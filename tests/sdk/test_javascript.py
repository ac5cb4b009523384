import os
import shutil
import subprocess
from pathlib import Path

from support.daemon import e2b_env
from support.machine import REPO, lacking

MODULES = REPO / ".venv/e2b/node_modules"


def test_the_javascript_sdks_work_too(daemon, tmp_path):
    if not (shutil.which("node") and MODULES.exists()):
        lacking("needs Node 20 and `make .venv/e2b/.ready`")
    (tmp_path / "node_modules").symlink_to(MODULES)
    script = shutil.copy(Path(__file__).with_name("javascript.mjs"), tmp_path)
    env = {"PATH": os.environ["PATH"], "HOME": str(tmp_path), **e2b_env(daemon.url, daemon.token())}
    run = subprocess.run(["node", script], env=env, capture_output=True, text=True)
    assert (run.returncode, run.stdout) == (0, "done\n"), run.stderr
    assert not daemon.http("GET", "/api/leases").json["leases"]
