"""The daemon beside bubblewrap and plain Python, in one run. docs/performance.md has the method.

python bench/daemon.py [latency] [e2b] [command] [load]
"""

import asyncio
import contextlib
import multiprocessing
import os
import socket
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from compare import ROUNDS, Row, beside, bubblewrap, kibibytes, main, ms, p99, spawn
from stovetop import AsyncClient, Client, StovetopError, connect

STOVETOP = Path(sys.executable).with_name("stovetop")
CODE = "print(1)"
CLIENTS, CLAIMS_A_MINUTE, MINUTES = 16, 6000, 2


@contextlib.contextmanager
def daemon(size: int, server: str = "") -> Iterator[tuple[Client, int, dict[str, str]]]:
    """A client of a new daemon, that daemon's pid, and the environment that leads to it."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "stovetop.toml").write_text(f"{server}[pools.default]\nsize = {size}")
        env = {
            "PATH": os.environ["PATH"],
            "STOVETOP_CONFIG": f"{folder}/stovetop.toml",
            "STOVETOP_STATE_DIR": folder,
        }
        subprocess.run([STOVETOP, "up"], env=env, check=True, capture_output=True)
        try:
            with connect(f"unix://{folder}/daemon.sock") as client:
                until_full(client)
                yield client, int(Path(folder, "daemon.pid").read_text()), env
        finally:
            subprocess.run([STOVETOP, "down", "--now"], env=env, check=True, capture_output=True)


def until_full(client: Client) -> None:
    while (pool := client.pools()[0])["hot"] < pool["size_target_effective"]:
        time.sleep(0.01)


def job(client: Client) -> tuple[float, float, str]:
    """Seconds to the claim and to the first result, and the tier."""
    started = time.perf_counter()
    with client.claim() as lease:
        claimed = time.perf_counter()
        result = lease.run_code(CODE)
        answered = time.perf_counter()
    assert result.stdout == "1\n", result
    return claimed - started, answered - started, lease.tier


async def awaited_jobs(client: Client, awaited: AsyncClient, count: int) -> list[float]:
    samples = []
    for _ in range(count):
        until_full(client)
        started = time.perf_counter()
        async with awaited.claim() as lease:
            result = await lease.run_code(CODE)
            samples.append(time.perf_counter() - started)
        assert result.stdout == "1\n", result
    return samples


def latency() -> Iterator[Row]:
    blocking: list[float] = []
    awaited: list[float] = []
    peer: list[float] = []
    bare: list[float] = []

    async def awaited_round(client: Client) -> list[float]:
        return await awaited_jobs(client, await client, 100)

    with daemon(size=20) as (client, _, _):
        for _ in range(ROUNDS):
            for _ in range(200):
                until_full(client)
                blocking.append(job(client)[1])
            awaited += asyncio.run(awaited_round(client))
            until_full(client)
            peer += [spawn(bubblewrap(), CODE) for _ in range(60)]
            bare += [spawn([], CODE) for _ in range(60)]
    for name, of, samples, target in (
        ("first result, median", statistics.median, blocking, 8),
        ("first result, p99", p99, blocking, None),
        ("first result, async, median", statistics.median, awaited, 8),
    ):
        figures = [ms(of(times)) for times in (samples, peer, bare)]
        yield beside(f"daemon: {name}", figures, of(peer) / of(samples), target)


def e2b() -> Iterator[Row]:
    from e2b_code_interpreter import Sandbox

    def timed(first: Callable[[Sandbox], object]) -> float:
        until_full(client)
        started = time.perf_counter()
        with Sandbox.create(api_url=url, sandbox_url=url, api_key=key) as sandbox:
            printed = first(sandbox)
            took = time.perf_counter() - started
        assert printed in ("1\n", ["1\n"]), printed
        return took

    code: list[float] = []
    commands: list[float] = []
    peer: list[float] = []
    bare: list[float] = []
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    with daemon(20, f'[server]\nlisten = "{address}"\n') as (client, _, env):
        url, key = f"http://{address}", Path(env["STOVETOP_STATE_DIR"], "token").read_text().strip()
        for _ in range(ROUNDS):
            code += [timed(lambda each: each.run_code(CODE).logs.stdout) for _ in range(200)]
            commands += [timed(lambda each: each.commands.run("echo 1").stdout) for _ in range(60)]
            until_full(client)
            peer += [spawn(bubblewrap(), CODE) for _ in range(60)]
            bare += [spawn([], CODE) for _ in range(60)]
    for name, of, samples, target in (
        ("create and run_code, median", statistics.median, code, 2.5),
        ("create and run_code, p99", p99, code, None),
        ("create and a command, median", statistics.median, commands, None),
    ):
        figures = [ms(of(times)) for times in (samples, peer, bare)]
        yield beside(f"E2B's SDK: {name}", figures, of(peer) / of(samples), target)


def command() -> Iterator[Row]:
    def timed(*words: str | Path, prints: bytes) -> float:
        until_full(client)
        started = time.perf_counter()
        output = subprocess.check_output(words, env=env, cwd="/", stdin=subprocess.DEVNULL)
        took = time.perf_counter() - started
        assert output == prints, output
        return took

    with daemon(size=3) as (client, _, env):
        pairs = [
            (
                timed(STOVETOP, "run", "-c", CODE, prints=b"1\n"),
                timed(sys.executable, "-c", "pass", prints=b""),
            )
            for _ in range(200)
        ]
        assert client.pools()[0]["claims"]["hot"] == len(pairs)
    ours, bare = (statistics.median(column) for column in zip(*pairs, strict=True))
    ratio = ours / bare
    name = "stovetop run -c, over python -c pass"
    yield Row(name, ms(ours), "", ms(bare), f"{ratio:.2f}x", "3.5x", ratio <= 3.5)


def steady_client(url: str, first: float) -> list[tuple[float, str]]:
    """For each claim, the seconds from when it was due until it had a lease, and its tier.

    A client that falls behind does not skip claims, and their lateness counts.
    """
    outcomes = []
    with connect(url) as client:
        for number in range(MINUTES * CLAIMS_A_MINUTE // CLIENTS):
            due = first + number * 60 * CLIENTS / CLAIMS_A_MINUTE
            time.sleep(max(0, due - time.monotonic()))
            late = time.monotonic() - due
            try:
                took, _, tier = job(client)
            except StovetopError as error:
                print(error, file=sys.stderr)
                took, tier = time.monotonic() - due - late, "failed"
            outcomes.append((late + took, tier))
    return outcomes


def idle_seconds() -> float:
    return int(Path("/proc/stat").read_text().split()[4]) / os.sysconf("SC_CLK_TCK")


def load() -> Iterator[Row]:
    def descriptors() -> int:
        """Each slot has some, so they are counted with the pool full and at rest."""
        until_full(client)
        time.sleep(0.5)
        return len(os.listdir(f"/proc/{pid}/fd"))

    with daemon(size=32) as (client, pid, env):
        url = f"unix://{env['STOVETOP_STATE_DIR']}/daemon.sock"
        before = descriptors()
        with multiprocessing.get_context("fork").Pool(CLIENTS) as clients:
            start = time.monotonic() + 1
            firsts = [(url, start + n * 60 / CLAIMS_A_MINUTE) for n in range(CLIENTS)]
            running = clients.starmap_async(steady_client, firsts, chunksize=1)
            during, idle = [], idle_seconds()
            while not running.ready():
                running.wait(1)
                during.append(kibibytes(f"/proc/{pid}/status", "VmRSS") / 1024)
            took = time.monotonic() - start
            busy = 1 - (idle_seconds() - idle) / ((took + 1) * (os.cpu_count() or 1))
            outcomes = [outcome for each in running.get() for outcome in each]
        after = descriptors()
    times, tiers = [seconds for seconds, _ in outcomes], [tier for _, tier in outcomes]
    failures, slowest = tiers.count("failed"), p99(times)
    yield Row("load: claims a minute", f"{len(outcomes) / took * 60:.0f}")
    yield Row("load: served hot", f"{tiers.count('hot') / len(tiers):.1%}")
    yield Row("load: failures", f"{failures} of {len(tiers)}", target="0", met=not failures)
    yield Row("load: claim, median", ms(statistics.median(times)))
    yield Row("load: claim, p99", ms(slowest), target="100 ms", met=slowest < 0.1)
    yield Row("load: processors busy", f"{busy:.0%}")
    quarters = (during[n * len(during) // 4 : (n + 1) * len(during) // 4] for n in range(4))
    resident = [statistics.median(part) for part in quarters]
    figure, flat = " ".join(f"{mib:.1f}" for mib in resident), resident[3] <= 1.05 * resident[1]
    yield Row("load: MiB resident, by quarter", figure, target="flat", met=flat)
    figure = f"{before} {after}"
    yield Row("load: descriptors before, after", figure, target="flat", met=after <= before)


if __name__ == "__main__":
    main(latency, e2b, command, load)
