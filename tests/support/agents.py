"""A daemon whose pools have the scripted agent, and short ways to give it tasks."""

import json
import sys
from pathlib import Path

from support import repos
from support.daemon import Daemon, until

SCRIPTED = [sys.executable, "-I", "-S", str(Path(__file__).with_name("scripted_agent.py"))]


def agent_pool(repo, name="coder", **keys):
    return repos.pool_config(repo, name, **{"backend": "agent", "command": SCRIPTED, **keys})


class Crew(Daemon):
    def __init__(self, folder, config):
        self.agent_log = folder / "agents.jsonl"
        super().__init__(folder, config, AGENT_LOG=str(self.agent_log))

    def add(self, script="", title="a task", token=None, **fields):
        """`script` is what the agent is to do."""
        body = {"title": title, "description": f"<<{script}>>", **fields}
        answer = self.http("POST", "/api/tasks", body, token)
        assert answer.status == 201, answer.body
        return answer.json["id"]

    def task(self, name):
        return self.http("GET", f"/api/tasks/{name}").json

    def tasks(self):
        return {task["id"]: task for task in self.http("GET", "/api/tasks").json["tasks"]}

    def do(self, action, name, **body):
        return self.http("POST", f"/api/tasks/{name}/{action}", body)

    def settled(self, name):
        """Once it has ended, or is blocked."""
        assert self.http("GET", f"/api/tasks/{name}/wait?timeout=60").status == 200
        return self.task(name)

    def run(self, script="", **fields):
        return self.settled(self.add(script, **fields))

    def done(self, script="", **fields):
        task = self.run(script, **fields)
        assert task["state"] == "done", task["reason"]
        return task

    def reaches(self, name, outcome):
        return until(lambda: (task := self.task(name))["outcome"] == outcome and task)

    def requests(self, method):
        """Those that agents have been sent."""
        lines = self.agent_log.read_text().split("\n")[:-1] if self.agent_log.exists() else []
        return [each for each in map(json.loads, lines) if each["method"] == method]

    def prompts(self, name):
        found = self.requests("session/prompt")
        return [each for each in found if each["prompt"][0]["text"].startswith(f"Task {name}:")]

    def prompted(self, name):
        """Its latest prompt, once there is one."""
        return until(lambda: self.prompts(name))[-1]

    def open(self, gate):
        (self.folder / gate).touch()

    def members(self, pool="coder"):
        return self.pool(pool)["members"]

    def held(self):
        return [each for each in self.overview()["worktrees"] if each["state"] == "held"]


def said(task, kind="agent"):
    return [entry["text"] for entry in task["transcript"] if entry["kind"] == kind]
