"""Containers beside `docker run --rm` and llm-sandbox. docs/performance.md has the method.

LLM_SANDBOX=PYTHON [IMAGE=NAME] python bench/container.py

PYTHON is an interpreter that has llm-sandbox. IMAGE is one with `python3` on your own Docker.
Without it, this starts a Docker as the tests do, and uses their image.
"""

import contextlib
import importlib
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path

from compare import CORES, ROUNDS, Row, beside, ms, p99, rate, show
from stovetop import Container, Lease, Pool, Result

IMAGE = "stovetop-bench"
TURNS = 8  # in a round
SETTLE = 0.3  # for the engine to finish what the last turn began
# llm-sandbox's pool runs code in this virtualenv, which it would need a network to make.
FOR_PEER = """\
RUN python3 -m venv --without-pip --system-site-packages /sandbox/.sandbox-venv
RUN [ -e /etc/passwd ] || echo root:x:0:0::/:/bin/sh >/etc/passwd
CMD ["sh"]
"""
PEER = """\
import sys, time
from llm_sandbox import SandboxSession
from llm_sandbox.pool import PoolConfig, create_pool_manager

with create_pool_manager(
    backend="docker", lang="python", image=sys.argv[1], keep_template=True,
    config=PoolConfig(min_pool_size=2, max_pool_size=2), skip_environment_setup=True,
    runtime_configs={"network_mode": "none"},
) as pool:
    for _ in sys.stdin:
        started = time.perf_counter()
        with SandboxSession(lang="python", pool=pool) as session:
            result = session.run("print(1)")
            took = time.perf_counter() - started
        assert result.stdout == "1\\n", result
        print(took, flush=True)
"""


def command(lease: Lease) -> Result:
    return lease.exec(["echo", "1"])


def code(lease: Lease) -> Result:
    return lease.run_code("print(1)")


def job(pool: Pool, work: Callable[[Lease], Result], tier: str | None = None) -> float:
    """Seconds from the claim to the first result."""
    started = time.perf_counter()
    with pool.claim() as lease:
        result = work(lease)
        took = time.perf_counter() - started
    assert result.stdout == "1\n" and tier in (None, lease.tier), (result, lease)
    return took


def docker_run() -> float:
    started = time.perf_counter()
    output = subprocess.check_output(
        ["docker", "run", "--rm", "--network", "none", IMAGE, "echo", "1"]
    )
    assert output == b"1\n", output
    return time.perf_counter() - started


def latency(peer: "subprocess.Popen[str] | None") -> Iterator[Row]:
    def llm_sandbox() -> float:
        assert peer and peer.stdin and peer.stdout
        print(file=peer.stdin, flush=True)
        return float(peer.stdout.readline())

    samples: defaultdict[str, list[float]] = defaultdict(list)
    template = Container(image=IMAGE)
    with Pool(template, size=3) as hot, Pool(template, size=0, warm_size=3) as warm:
        turns: dict[str, Callable[[], float]] = {
            "hot": lambda: job(hot, command, "hot"),
            "docker": docker_run,
            "warm": lambda: job(warm, command, "warm"),
            "code": lambda: job(hot, code, "hot"),
        }
        if peer:
            llm_sandbox()  # It fills its pool.
            turns["peer"] = llm_sandbox
        for _ in range(ROUNDS * TURNS):
            for name, turn in turns.items():
                hot.wait_ready()
                warm.wait_ready()
                time.sleep(SETTLE)
                samples[name].append(turn())
    for name, target in (("hot", 50), ("warm", 8)):
        for label, of, goal in (("median", statistics.median, target), ("p99", p99, None)):
            ours, theirs = of(samples[name]), of(samples["docker"])
            figures = [ms(ours), ms(theirs), ""]
            yield beside(f"{name}: first command, {label}", figures, theirs / ours, goal)
    ours = statistics.median(samples["code"])
    if peer:
        theirs = statistics.median(samples["peer"])
        yield beside("hot: first code, median", [ms(ours), "", ms(theirs)], theirs / ours, 30)
    else:
        yield Row("hot: first code, median", ms(ours), other_peer="not installed")


def throughput() -> Iterator[Row]:
    rounds = []
    with Pool(Container(image=IMAGE), size=CORES, reuse="reset") as pool:

        def ours(work: Callable[[Lease], Result]) -> float:
            pool.wait_ready()
            return rate(lambda: job(pool, work), 2 * CORES, 150 * CORES, pool.wait_ready)

        for _ in range(ROUNDS):
            peer = rate(docker_run, 2 * CORES, 10 * CORES, lambda: None)
            rounds.append((ours(command), ours(code), peer))
    *medians, peer = (statistics.median(column) for column in zip(*rounds, strict=True))
    for name, median, target in zip(("commands", "code"), medians, (8, None), strict=True):
        figures = [f"{median:.1f}/s", f"{peer:.1f}/s", ""]
        yield beside(f"with reuse: sustained {name}", figures, median / peer, target)


def prepare(stack: contextlib.ExitStack) -> None:
    if not (base := os.environ.get("IMAGE")):
        sys.path.append(str(Path(__file__).parents[1] / "tests"))
        engines = importlib.import_module("support.engines")
        os.environ["DOCKER_HOST"] = stack.enter_context(engines.private("docker")).host
        base = engines.images.PYTHON
    steps = f"FROM {base}\n{FOR_PEER}"
    build, env = ["docker", "build", "--quiet", "--tag", IMAGE, "-"], {"DOCKER_BUILDKIT": "0"}
    subprocess.run(build, input=steps.encode(), env=os.environ | env, check=True, stdout=2)


def main() -> None:
    with contextlib.ExitStack() as stack:
        home = stack.enter_context(tempfile.TemporaryDirectory())
        os.environ["STOVETOP_STATE_DIR"] = f"{home}/state"
        prepare(stack)
        version = ["docker", "version", "--format", "{{.Server.Version}}"]
        caption = f"Docker {subprocess.check_output(version, text=True).strip()}, {CORES} cores"
        if python := os.environ.get("LLM_SANDBOX"):
            env = {"HOME": home, "DOCKER_HOST": os.environ.get("DOCKER_HOST", "")}
            pipe = subprocess.PIPE
            with subprocess.Popen(
                [python, "-c", PEER, IMAGE], stdin=pipe, stdout=pipe, env=env, text=True
            ) as peer:
                rows = list(latency(peer))
        else:
            rows = list(latency(None))
        rows += throughput()
    show(rows, ("docker run --rm", "llm-sandbox"), caption)


if __name__ == "__main__":
    main()
