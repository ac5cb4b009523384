"""A task's way to an idle agent and to a fresh one, and one decision over a long queue.

REPO=PATH_OR_URL python bench/agent.py [handover] [decision]; docs/performance.md has the method.
"""

import json
import os
import random
import statistics
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

from compare import CORES, ROUNDS, Row, beside, ms, show
from daemon import STOVETOP
from stovetop.cli import daemons
from stovetop.config.dispatch import DispatchSettings
from stovetop.dispatch.decision import decide
from stovetop.dispatch.facts import EMPTY, AgentPoolState, Member
from stovetop.store.tasks import Task
from stovetop.transport.waits import finish
from worktree import Bench

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from support import opencode

TURNS = 2  # in a round
TASKS, MEMBERS, TAGS, FILES = 10_000, 50, 100, 5000


class Handover(Bench):
    def add_by_http(self, pool: str) -> str:
        return str(self.ask("POST", "/api/tasks", {"title": "Say hello.", "pool": pool})["id"])

    def add_by_command(self, pool: str) -> str:
        return self.run(STOVETOP, "task", "add", "Say hello.", "--pool", pool)

    def ask(self, *request: Any) -> Any:
        return finish(daemons.own(self.env["STOVETOP_STATE_DIR"]).ask(*request))

    def sample(self, name: str, add: Callable[[str], str], pool: str, tap: IO[str]) -> None:
        started = time.time()
        task = add(pool)
        next(line for line in tap if f"Task {task}:" in line)
        self.samples[f"{name} {pool}"].append(time.time() - started)
        assert self.ask("GET", f"/api/tasks/{task}/wait")["state"] == "done"
        seen = json.loads((self.folder / "model.jsonl").read_text().splitlines()[-1])
        assert task in seen["text"]
        self.samples[f"{name} {pool} model"].append(seen["time"] - started)
        self.settle(self.until_idle)

    def until_idle(self) -> None:
        while self.ask("GET", "/api/pools/idle")["hot"] < 1:
            time.sleep(0.01)
        time.sleep(1)  # The agent goes on with its own books after a turn.

    def measure(self) -> None:
        os.mkfifo(pipe := self.folder / "tap")
        with opencode.running(self.folder) as agent, open(os.open(pipe, os.O_RDWR)) as tap:
            command = ["sh", "-c", 'tee "$0" | "$@"', str(pipe), *agent]
            (self.folder / "stovetop.toml").write_text(
                f'[defaults]\nbackend = "agent"\nrepo = "repo"\ncommand = {json.dumps(command)}\n'
                'size = 1\n[pools.idle]\n[pools.fresh]\nreuse = "never"\n'
            )
            self.run(STOVETOP, "up")
            try:
                self.sample("first", self.add_by_http, "idle", tap)
                for _ in range(ROUNDS * TURNS):
                    for name, add in (("http", self.add_by_http), ("command", self.add_by_command)):
                        for pool in ("idle", "fresh"):
                            self.sample(name, add, pool, tap)
            finally:
                self.run(STOVETOP, "down")


def handover() -> Iterator[Row]:
    source = os.environ.get("REPO")
    source = os.path.abspath(source) if source and os.path.exists(source) else source
    with tempfile.TemporaryDirectory() as small:
        for repo in filter(None, (str(Path(__file__).parents[1]), source)):
            bench = Handover(Path(tempfile.mkdtemp(dir=small)))
            files = bench.make_repository(repo)
            bench.measure()
            for measure, name, target in (
                ("over HTTP, to the agent", "http {}", 20),
                ("by the command, to the agent", "command {}", 20),
                ("over HTTP, to its model", "http {} model", None),
            ):
                idle, fresh = (
                    statistics.median(bench.samples[name.format(pool)])
                    for pool in ("idle", "fresh")
                )
                figures = [ms(idle), ms(fresh), ""]
                yield beside(f"{files:,} files: {measure}", figures, fresh / idle, target)


def decision() -> Iterator[Row]:
    rng, now = random.Random(0), time.time()

    def topic() -> tuple[list[str], list[str]]:
        tags = [f"tag{number}" for number in rng.sample(range(TAGS), 3)]
        return tags, [f"src/{n % 50}/{n}.py" for n in rng.sample(range(FILES), 2)]

    def member(number: int) -> Member:
        context = EMPTY
        for _ in range(20):
            context = context.after(*topic())
        return Member(f"m{number}", context, rng.uniform(0, 0.8), number)

    tasks = {}
    for name in map(str, range(TASKS)):
        since, (tags, files) = now - rng.uniform(0, 3600), topic()
        task = tasks[name] = Task(id=name, title="", token="", created_at=0, waiting_since=since)
        task.tags, task.files, task.priority = tags, files, rng.randrange(5)
    idle, settings = list(map(member, range(MEMBERS))), DispatchSettings(default_pool="p")
    for what, floor, starts in (("all get a task", 0.5, MEMBERS), ("all under the floor", 1.0, 0)):
        pools, samples = {"p": AgentPoolState("p", "repo", MEMBERS, floor, idle=idle)}, []
        for _ in range(ROUNDS * 10):
            started = time.perf_counter()
            made = decide(tasks.values(), tasks, (), pools, settings, now)
            samples.append(time.perf_counter() - started)
            assert (len(made.starts), len(made.waits)) == (starts, TASKS - starts)
        took = statistics.median(samples)
        measure = f"{TASKS:,} tasks, {MEMBERS} idle members: {what}"
        yield Row(measure, ms(took), target="100 ms", met=took < 0.1)


def main() -> None:
    parts = {part.__name__: part for part in (decision, handover)}
    if not set(chosen := sys.argv[1:] or list(parts)) <= set(parts):
        sys.exit(f"choose from: {', '.join(parts)}")
    if "handover" in chosen and not opencode.program():
        sys.exit("the agent is missing: make .venv/opencode/.ready")
    rows: list[Row] = []
    for name in chosen:
        print(f"measuring {name}...", file=sys.stderr)
        rows += parts[name]()
    show(rows, ("a fresh agent", ""), f"OpenCode, {CORES} cores; medians")


if __name__ == "__main__":
    main()
