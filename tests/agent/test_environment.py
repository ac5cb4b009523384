"""Agents, and the hooks that check their work, with the checkout's virtualenv active."""

import os
import venv
from pathlib import Path

import pytest

from support.agents import SCRIPTED, said
from support.repos import write


@pytest.mark.parametrize("command", [["its-agent"], "exec its-agent", "python -m its_agent"])
def test_an_agent_from_the_users_virtualenv_works_in_the_slots(repo, crew, monkeypatch, command):
    venv.create(mine := repo / ".venv", symlinks=True)
    write(next(mine.glob("lib/*/site-packages")), {"its_agent.py": Path(SCRIPTED[-1]).read_text()})
    scripts = {
        mine / "bin/its-agent": f"exec {mine}/bin/python -m its_agent",
        mine / "bin/its-check": f"command -v python > {repo}/checked",
        repo / ".git/hooks/pre-commit": "its-check",
    }
    for path, script in scripts.items():
        path.write_text(f"#!/bin/sh\n{script}\n")
        path.chmod(0o755)
    monkeypatch.setenv("VIRTUAL_ENV", str(mine))
    monkeypatch.setenv("PATH", f"{mine}/bin:{os.environ['PATH']}")
    daemon = crew(command=command, setup="python -m venv --without-pip .venv")
    task = daemon.done("sh('touch work'); say(subprocess.getoutput('pwd; command -v python'))")
    slot, python = said(task)[0].split()
    assert python == f"{slot}/.venv/bin/python" == (repo / "checked").read_text().strip()
