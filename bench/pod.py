"""Hot pods beside cold ones, on a cluster of its own. docs/performance.md has the method.

python bench/pod.py [claims] [tasks] [calls]
"""

import contextlib
import importlib
import statistics
import sys
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from compare import CORES, ROUNDS, Row, beside, ms, p99, show
from stovetop import Pod, Pool

sys.path.append(str(Path(__file__).parents[1] / "tests"))
clusters = importlib.import_module("support.cluster")
operators = importlib.import_module("support.cluster.operator")

HOT_TURNS, COLD_TURNS, TASK_TURNS = 20, 4, 4  # in a round
BURST = 8
SETTLE = 0.5  # for the node to finish what the last turn began
IDLE = 120.0
AGENT = {"command": ["bash", "-c", "echo $EPOCHREALTIME"], "retain": 0}


def job(pool: Pool, tier: str) -> float:
    """Seconds from the claim to the first result."""
    started = time.perf_counter()
    with pool.claim() as lease:
        result = lease.exec(["echo", "1"])
        took = time.perf_counter() - started
    assert result.stdout == "1\n" and lease.tier == tier, (result, lease)
    return took


def template(cluster: Any) -> Pod:
    return Pod(image=clusters.PYTHON, namespace=cluster.namespace(), kubeconfig=cluster.kubeconfig)


def claims(cluster: Any) -> Iterator[Row]:
    samples: defaultdict[str, list[float]] = defaultdict(list)
    with Pool(pod := template(cluster), size=BURST) as hot, Pool(pod, size=0) as cold:
        turns: list[tuple[str, Callable[[], list[float]]]] = [
            *[("hot", lambda: [job(hot, "hot")])] * HOT_TURNS,
            *[("cold", lambda: [job(cold, "cold")])] * COLD_TURNS,
            ("burst", lambda: [job(hot, "hot") for _ in range(BURST)]),
        ]
        for name, turn in turns * ROUNDS:
            hot.wait_ready()
            time.sleep(SETTLE)
            samples[name] += turn()
    theirs = statistics.median(samples["cold"])
    for name, target in (("hot", 25), ("burst", None)):
        ours, worst = statistics.median(samples[name]), p99(samples[name])
        figures = [ms(ours), ms(theirs), ""]
        yield beside(f"{name}: first command, median", figures, theirs / ours, target)
        goal, met = ("100 ms", worst < 0.1) if target else ("", None)
        figures = [ms(worst), ms(p99(samples["cold"]))]
        yield Row(f"{name}: first command, p99", figures[0], figures[1], target=goal, met=met)


@contextlib.contextmanager
def operated(cluster: Any) -> Iterator[Any]:
    """A namespace that two replicas of the operator serve, from inside the cluster."""
    operators.install(cluster)
    cluster.kubectl("-n", "stovetop", "rollout", "status", "deployment/stovetop")
    namespace = cluster.namespace(**{"stovetop.dev/enabled": "true"})
    operators.grant(cluster, namespace)
    yield operators.Resources(cluster, namespace)
    cluster.delete("warmpools", namespace)
    operators.uninstall(cluster)


def task(here: Any, pool: str, tier: str) -> float:
    """Seconds from the request that creates it to its agent's first line."""
    name, started = f"t{time.time_ns()}", time.time()
    here.add_task(name, pool=pool)
    time.sleep(SETTLE)  # To ask after it meanwhile would slow it.
    status = here.task(name)
    assert (status["phase"], status["tier"]) == ("Succeeded", tier), status
    return float(status["result"]) - started


def tasks(cluster: Any) -> Iterator[Row]:
    with operated(cluster) as here:
        for label, volume in (("", {}), (" with a volume", {"storage": "64MiB"})):
            hot, cold = f"hot-{len(volume)}", f"cold-{len(volume)}"
            for name, size in ((hot, 2), (cold, 0)):
                here.add_pool(name, image=clusters.PYTHON, size=size, tasks=AGENT, **volume)
            samples: defaultdict[str, list[float]] = defaultdict(list)
            for name, tier in [(hot, "hot"), (cold, "cold")] * ROUNDS * TASK_TURNS:
                here.pool(hot, available=2, allocated=0)
                time.sleep(2 * SETTLE)
                samples[tier].append(task(here, name, tier))
            ours, theirs = (statistics.median(samples[tier]) for tier in ("hot", "cold"))
            figures = [ms(ours), ms(theirs), ""]
            yield beside(f"an AgentTask starts{label}, median", figures, theirs / ours, 5)


def calls(cluster: Any) -> Iterator[Row]:
    def rate(name: str, events: list[dict[str, Any]], per: float) -> Row:
        kinds = Counter(
            each["objectRef"].get("subresource")
            or f"{each['verb']} {each['objectRef']['resource']}"
            for each in events
        )
        parts = ", ".join(f"{kind} {count / per:.1f}" for kind, count in kinds.most_common())
        return Row(f"API calls {name}: {parts}", f"{len(events) / per:.1f}")

    def of_pods(events: list[dict[str, Any]]) -> list[dict[str, Any]]:
        return [e for e in events if e["verb"] != "list" and e["objectRef"]["resource"] == "pods"]

    with Pool(template(cluster), size=2) as pool:
        pool.wait_ready()
        with cluster.auditing() as requests:
            for _ in range(count := 10):
                job(pool, "hot")
                pool.wait_ready()
            yield rate("for a claim, its release and its refill", of_pods(requests()), count)
    with operated(cluster) as here:
        here.add_pool(image=clusters.PYTHON, size=BURST)
        here.pool(available=BURST)
        time.sleep(10 * SETTLE)
        with cluster.auditing() as requests:
            time.sleep(IDLE)
            yield rate("a minute, two idle replicas", requests(), IDLE / 60)


def main() -> None:
    parts = {part.__name__: part for part in (claims, tasks, calls)}
    if not set(chosen := sys.argv[1:] or list(parts)) <= set(parts):
        sys.exit(f"choose from: {', '.join(parts)}")
    with clusters.running() as cluster:
        version = cluster.http("GET", "/version")["gitVersion"]
        rows: list[Row] = []
        for name in chosen:
            print(f"measuring {name}...", file=sys.stderr)
            rows += parts[name](cluster)
    show(rows, ("with no pool", ""), f"Kubernetes {version}, one node, {CORES} cores")


if __name__ == "__main__":
    main()
