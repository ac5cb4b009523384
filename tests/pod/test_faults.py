"""A cluster that fails, and pods that do."""

import asyncio
import contextlib
import datetime
import json
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from urllib.parse import unquote

import pytest

from stovetop import BuildError, DaemonError, LeaseEndedError, Pool, PoolTimeoutError
from stovetop.backends.pod import spec
from stovetop.backends.pod.api import Api
from stovetop.backends.pod.record import marks
from support.cluster import PYTHON, plain_pod, pod_of
from support.daemon import until

VOLUMES = "persistentvolumeclaims"


def made(requests):
    created = (each["objectRef"] for each in requests() if each["verb"] == "create")
    return sum(each["resource"] == "pods" and "subresource" not in each for each in created)


def test_idle_pods_that_are_evicted_or_deleted_are_replaced(cluster, namespace, pod):
    with Pool(pod(), size=2) as pool, cluster.auditing() as requests:
        pool.wait_ready()
        evicted, deleted = cluster.names("pods", namespace)
        route = cluster.route("pods", namespace, f"{evicted}/eviction")
        cluster.http("POST", route, {"metadata": {"name": evicted}})
        cluster.delete("pods", namespace, deleted)
        assert pod_of(pool.claim()) not in (evicted, deleted)
        until(lambda: pool.stats().hot == 2)
        assert made(requests) <= 6 and not pool.stats().build_failures


def test_a_hot_pod_that_cannot_be_used_falls_back_to_a_new_one(cluster, namespace, pod):
    with Pool(pod(), size=1) as pool:
        pool.wait_ready()
        (name,) = cluster.names("pods", namespace)
        cluster.kubectl("exec", "-n", namespace, name, "--", "sh", "-c", "kill -9 -1")
        assert pool.claim().exec("true").ok
        pool.wait_ready()
        with pool.claim() as unused:
            (name,) = cluster.names("pods", namespace, holder=unused.id)
            cluster.delete("pods", namespace, name)
            until(lambda: not cluster.kubectl("logs", "-n", namespace, name, check=False).stdout)
            assert pod_of(unused) != name


def test_an_image_that_cannot_be_pulled_is_reported_and_tried_one_pod_at_a_time(
    cluster, namespace, pod
):
    absent = pod(image="localhost/absent:1")
    with Pool(absent, size=8, max_builds=4) as pool, cluster.auditing() as requests:
        with pytest.raises(BuildError, match=r"cannot get its image localhost/absent:1: .*refused"):
            pool.wait_ready()
        until(lambda: pool.stats().build_failures >= 5)
        assert pool.stats().building <= 1 and made(requests) <= 7
    assert not cluster.list("pods", namespace)


def test_a_pod_that_cannot_be_scheduled_waits_for_a_node_and_says_so(cluster, namespace, pod):
    template = pod(pod_template={"spec": {"nodeSelector": {namespace: "yes"}}})
    with Pool(template, size=0, build_timeout="2s") as pool, pytest.raises(BuildError) as raised:
        pool.claim()
    assert "it was waiting for a pod that cannot be scheduled: 0/1 nodes" in str(raised.value)
    with Pool(template, size=1) as pool, cluster.auditing() as requests:
        with pytest.raises(PoolTimeoutError, match="cannot be scheduled"):
            pool.wait_ready(1)
        cluster.patch("nodes", None, "node", {"metadata": {"labels": {namespace: "yes"}}})
        pool.wait_ready()
        assert made(requests) == 1


def test_a_lease_goes_on_when_its_holder_kills_our_processes(pod):
    with Pool(pod(), size=0) as pool, pool.claim(env={"A": "1"}) as lease:
        with pytest.raises(DaemonError, match="the lease goes on"):
            lease.exec("echo kept >f; kill -9 -1; sleep 1000")
        assert lease.exec("cat f; echo $A").stdout == "kept\n1\n"


def test_a_pull_that_the_kubelet_will_retry_is_waited_for(cluster, namespace, pod):
    # No kubelet has this node, so the test reports in its place.
    template = pod(pod_template={"spec": {"nodeName": "absent"}})
    with Pool(template, size=1) as pool:
        (name,) = until(lambda: cluster.names("pods", namespace))

        def report(message):
            state = {"waiting": {"reason": "ErrImagePull", "message": message}}
            container = {"name": "slot", "image": template.image, "state": state}
            changes = {"status": {"containerStatuses": [container]}}
            cluster.patch("pods", namespace, f"{name}/status", changes)

        report("pull QPS exceeded")

        def waiting_for():
            with pytest.raises(PoolTimeoutError) as waited:
                pool.wait_ready(timeout=0.05)
            return str(waited.value)

        until(lambda: "pull QPS exceeded" in waiting_for())
        assert not pool.stats().build_failures
        report("not found")
        until(lambda: pool.stats().build_failures)


def test_an_exec_takes_up_a_renewed_token(cluster, namespace, pod, tmp_path):
    good = Path(cluster.kubeconfig).read_text()
    expired = json.loads(good) | {"users": [{"name": "tester", "user": {"token": "expired"}}]}
    (kubeconfig := tmp_path / "kubeconfig").write_text(json.dumps(expired))

    async def main(route):
        async with contextlib.aclosing(Api(str(kubeconfig))) as api:
            with pytest.raises(BuildError, match="does not accept the credentials"):
                await api.exec(route, "slot", ["echo", "in"])
            kubeconfig.write_text(good)
            assert await (await api.exec(route, "slot", ["echo", "in"])).read() == (0, b"in\n")

    with Pool(pod(), size=0) as pool, pool.claim() as lease:
        asyncio.run(main(cluster.route("pods", namespace, pod_of(lease))))


def test_a_pod_that_runs_out_of_memory_fails_its_command_or_ends_its_lease(pod):
    with Pool(pod(image=PYTHON, memory="64MiB"), size=0) as pool, pool.claim() as lease:
        assert lease.exec("cat /sys/fs/cgroup/memory/memory.limit_in_bytes").stdout == "67108864\n"
        with contextlib.suppress(LeaseEndedError):
            assert "memory" in lease.run_code("x = b'x' * (200 << 20)").error


def test_pods_and_leases_outlast_a_restart_of_the_api_server(cluster, namespace, replicas):
    first, second = replicas(2, size=2, image=PYTHON)
    with first.connect() as client, client.claim() as lease:
        lease.run_code("x = 42")
        brief = first.claim()
        first.wait_for(hot=2)
        pods = cluster.names("pods", namespace)
        # Only now, since the refill above may take longer than this expiry.
        assert first.http("POST", f"{brief}/renew", {"expiry": 3}).status == 200
        until(lambda: second.http("GET", brief).json["expiry"] == 3)
        cluster.stop_api()
        try:
            until(lambda: "cannot be reached" in (second.pool()["why_short"] or ""))
            with pytest.raises(BuildError, match=r"the API server at \S+ cannot be reached"):
                client.claim()
        finally:
            cluster.start_api()
        assert first.http("POST", f"{brief}/renew", {"expiry": 60}).status == 200
        assert lease.run_code("x").value == "42"
        for daemon in (first, second):
            daemon.wait_for(hot=2, building=0, why_short=None)
        assert cluster.names("pods", namespace) == pods
        assert second.http("DELETE", second.claim()).status == 204


def test_a_server_that_answers_429_is_left_alone_for_as_long_as_it_asks(cluster, namespace, pod):
    cluster.stop_api()
    cluster.start_api("--enable-priority-and-fairness=false --max-mutating-requests-inflight=1")
    try:
        with Pool(pod(), size=0) as pool, cluster.auditing() as requests:
            with ThreadPoolExecutor() as threads:
                assert len(set(threads.map(lambda _: pod_of(pool.claim()), range(4)))) == 4
            assert not pool.stats().build_failures
            seen = requests()
    finally:
        cluster.stop_api()
        cluster.start_api()
    times = [datetime.datetime.fromisoformat(each["requestReceivedTimestamp"]) for each in seen]
    codes = [each["responseStatus"]["code"] for each in seen]
    refused = times[codes.index(429)]
    assert not [when for when in times if 0.5 < (when - refused).total_seconds() < 1]


def test_a_watch_that_has_expired_is_begun_again_from_a_list(cluster, namespace, pod, monkeypatch):
    watch, expired = Api.watch, []

    def from_long_ago(api, kind, namespace, since, **selectors):
        if kind.plural == "pods" and not expired:
            expired.append(since := "1")
        return watch(api, kind, namespace, since, **selectors)

    monkeypatch.setattr(Api, "watch", from_long_ago)
    cluster.stop_api()
    cluster.start_api()  # It knows no event from before its start.
    with cluster.auditing() as requests, Pool(pod(), size=1) as pool:
        pool.wait_ready()
        asked = [each["verb"] for each in requests() if "/pool=" in unquote(each["requestURI"])]
        assert asked[:3] == ["list", "watch", "list"] and not pool.stats().build_failures


def test_orphans_are_collected_and_nothing_else_is(cluster, namespace, pod):
    def leave(name, template="dead", volume_only=False, **notes):
        own = marks(pool="other", template=template, epoch="0", **notes)
        stored = pod(storage="8MiB")
        cluster.create(VOLUMES, namespace, spec.volume(stored, name, own))
        if not volume_only:
            cluster.create("pods", namespace, spec.pod(stored, name, own))

    def mandate(template, age):
        renewed = datetime.datetime.fromtimestamp(time.time() - age, datetime.UTC)
        about = {"name": template, **marks(pool="other", template=template)}
        held = {"renewTime": renewed.strftime("%Y-%m-%dT%H:%M:%S.%fZ")}
        cluster.create("leases", namespace, {"metadata": about, "spec": held})

    shared = '{"id": "a", "tier": "hot", "claimed_at": 0, "terms": {"token": "t", "expiry": 1}}'
    soon, past = str(time.time() + 600), str(time.time() - 600)
    mandate("dead", 600), mandate("live", 0)
    leave("idle", status="idle")
    leave("expired", "live", status="leased", lease=shared, until=past)
    leave("loose", volume_only=True, status="idle")
    leave("lapsed", volume_only=True, status="kept", until=past)
    leave("led", "live", status="idle")
    leave("in-use", status="leased", lease=shared, until=soon)
    leave("kept", volume_only=True, status="kept", until=soon)
    leave("retained", status="ended", retain="600")
    cluster.create("pods", namespace, plain_pod("stranger", ["true"]))
    with Pool(pod(), size=0):
        until(lambda: cluster.names("pods", namespace) == {"led", "in-use", "stranger"})
        until(lambda: cluster.names(VOLUMES, namespace) == {"led", "in-use", "kept", "retained"})
        until(lambda: "dead" not in cluster.names("leases", namespace))
    assert cluster.names("leases", namespace) == {"live"}
