"""Container pools behind the daemon and the commands."""

import json
import signal

from support import images
from support.daemon import until

CONFIG = f"""
[pools.shell]
backend = "container"
image = "{images.BUSYBOX}"
size = 1
reuse = "reset"
"""


def test_resets_are_in_the_audit_log_and_the_metrics(start_daemon):
    daemon = start_daemon(CONFIG)
    for command in ("touch left", "renice 5 -p 1"):
        daemon.wait_for(why_short=None)
        assert daemon.command("run", "--", "sh", "-c", command).code == 0
    until(lambda: daemon.events(kind="reset_failed"))
    (clean,), (failed,) = daemon.events(kind="reset"), daemon.events(kind="reset_failed")
    assert clean["pool"] == "shell" and "was changed" in failed["reason"]
    daemon.wait_for(why_short=None)
    metrics = daemon.metrics()
    assert metrics["stovetop_resets_total", "clean", "shell"] == 1
    assert metrics["stovetop_resets_total", "failed", "shell"] == 1
    assert metrics["stovetop_reset_duration_seconds_count", "shell"] == 2
    assert metrics["stovetop_memory_bytes", "shell"] > 0
    assert metrics["stovetop_cpu_seconds_total", "shell"] > 0


def test_a_lease_is_released_to_the_warm_tier_and_claimed_from_it(docker, start_daemon):
    daemon = start_daemon(CONFIG.replace("size = 1", "size = 0"))
    lease = daemon.command("claim", "shell").out.strip()
    assert daemon.command("release", "--warm", lease).code == 0
    daemon.wait_for(warm=1)
    (paused,) = docker.containers()
    assert paused["State"] == "paused" and paused["Labels"]["stovetop.pool"] == "shell"
    with daemon.connect() as client, client.claim() as lease:
        assert lease.tier == "warm" and docker.inspect(lease)["Id"] == paused["Id"]
        lease.release(warm=True)
    daemon.wait_for(warm=1)


def test_down_removes_what_a_killed_daemon_left(docker, start_daemon):
    daemon = start_daemon(CONFIG.replace("size = 1", "size = 0\nwarm_size = 1"))
    daemon.wait_for(warm=1)
    daemon.stop(signal.SIGKILL)
    assert docker.states() == ["paused"]
    assert daemon.command("down").code == 0 and not docker.containers()


def test_doctor_finds_the_engine_and_starts_nothing(docker, start_daemon):
    def check(**env):
        checks = json.loads(daemon.command("doctor", "--json", **env).out)["checks"]
        return next(check for check in checks if check["name"] == "container")

    daemon = start_daemon(CONFIG.replace("size = 1", "size = 0"))
    assert check()["detail"] == f"pool 'shell': Docker at {docker.host} has {images.BUSYBOX}"
    assert check(DOCKER_HOST="unix:///nonexistent")["status"] == "failed"
    assert not docker.containers()
