"""Run the example jobs from a warm pool and from nothing, and show the times side by side."""

import json
import time
from pathlib import Path
from typing import Any

from stovetop import Pool, Sandbox


def first_result(pool: Pool, job: dict[str, Any], started: float) -> float:
    with pool.claim() as lease:
        for path, content in job.get("files", {}).items():
            lease.write_file(path, content)
        if "code" in job:
            result = lease.run_code(job["code"], stdin=job.get("stdin"))
        else:
            result = lease.exec(job["command"], stdin=job.get("stdin"))
        assert result.ok, result.error
        return (time.perf_counter() - started) * 1000


def main() -> None:
    jobs = map(json.loads, Path(__file__).with_name("jobs.jsonl").read_text().splitlines())
    print("\nwarm: a hot slot, with pandas preloaded. cold: a new interpreter and sandbox.\n")
    print(f"{'job':16}{'warm':>10}{'cold':>10}")
    with Pool(Sandbox(preload=["pandas"]), size=2) as warm_pool:
        for job in jobs:
            warm_pool.wait_ready()
            warm = first_result(warm_pool, job, time.perf_counter())
            warm_pool.wait_ready()
            started = time.perf_counter()
            with Pool(Sandbox(), size=0) as cold_pool:
                cold = first_result(cold_pool, job, started)
            print(f"{job['id']:16}{warm:7.1f} ms{cold:7.0f} ms{cold / warm:6.0f}x")


if __name__ == "__main__":
    main()
