"""Several daemons that serve one pool, with only the cluster between them."""

import json
import signal
import socket
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from stovetop import LeaseEndedError, connect
from support.cluster import PYTHON, pod_of
from support.daemon import until
from support.relay import Relay
from support.uploads import LARGE


def run(daemon, lease, command):
    return daemon.http("POST", f"{lease}/exec", {"command": command}).json["stdout"].strip()


def evaluate(daemon, lease, code, **more):
    return daemon.http("POST", f"{lease}/run_code", {"code": code, **more}).json


def race(daemons, claims):
    """The pod of each claim, and what its holder found there."""

    def job(number):
        with daemons[number % 2].connect() as client, client.claim() as lease:
            return lease.exec(f"uname -n; echo {number} >>seen; cat seen").stdout.split()

    with ThreadPoolExecutor(12) as threads:
        found = list(threads.map(job, range(claims)))
    assert [seen for _, *seen in found] == [[str(number)] for number in range(claims)]
    return [name for name, *_ in found]


@pytest.mark.timeout(600)
def test_two_replicas_racing_200_claims_give_no_pod_twice(cluster, namespace, replicas):
    both = replicas(2, size=8, max_builds=6)
    with cluster.auditing() as requests:
        assert len(set(race(both, 200))) == 200
        calls = Counter((each["verb"], each["responseStatus"]["code"]) for each in requests())
    assert calls["patch", 422], "no two claims ever went for one pod"
    assert calls["list", 200] < 30  # A collector makes a few each minute.
    assert [sum(daemon.pool()["claims"].values()) for daemon in both] == [100, 100]


def test_replicas_racing_for_pods_that_are_reset_never_share_one(replicas):
    assert len(set(race(replicas(2, size=4, reuse="reset", max_leases=2), 60))) < 30


def test_a_lease_works_through_any_replica_and_outlives_the_one_that_granted_it(
    cluster, namespace, replicas
):
    first, second = replicas(2, size=1, image=PYTHON)
    asked = {"env": {"KEY": "hunter2"}, "role": "qa", "idempotency_key": "k"}
    lease = first.claim(**asked)
    assert run(second, lease, "echo $KEY $STOVETOP_ROLE | cat >f; cat f") == "hunter2 qa"
    assert evaluate(first, lease, "import os; x = [os.environ['KEY']]")["ok"]
    assert evaluate(second, lease, "x.append(2); print(x)")["stdout"] == "['hunter2', 2]\n"
    assert evaluate(second, lease, "while True: pass", timeout=0.05)["timed_out"]
    assert evaluate(first, lease, "print(len(x))")["stdout"] == "2\n"
    assert second.claim(**asked) == lease
    assert "hunter2" not in json.dumps(cluster.list("pods", namespace))

    first.stop(signal.SIGKILL)
    assert evaluate(second, lease, "x")["value"] == "['hunter2', 2]"
    assert run(first.start(), lease, "cat f") == "hunter2 qa"
    assert evaluate(first, lease, "x")["value"] == "['hunter2', 2]"
    name = run(first, lease, "uname -n")
    assert first.http("DELETE", lease).status == 204 and not cluster.get("pods", namespace, name)
    ended = until(lambda: (answer := second.http("GET", lease)).status == 410 and answer)
    assert "it was released" in ended.message
    until(lambda: first.events(kind="destroy", slot=name))
    assert first.stop() == 0 and "it was released" in first.start().http("GET", lease).message


def test_a_replica_that_dies_during_an_upload_leaves_the_old_file_and_no_other(replicas):
    first, second = replicas(2, size=1)
    lease = first.claim()
    assert run(first, lease, "echo old >f; ls -A") == "f"
    with first.asking("PUT", f"{lease}/files?path=f", bytes(LARGE), Content_Length=str(2 * LARGE)):
        until(lambda: run(second, lease, "ls -A") != "f")
        first.stop(signal.SIGKILL)
    until(lambda: run(second, lease, "ls -A; cat f") == "f\nold")


def test_a_client_of_both_goes_on_when_the_one_that_granted_its_lease_stops(replicas):
    first, second = replicas(2, size=1)
    with connect(first.url, second.url, token="t") as client, client.claim() as lease:
        lease.write_file("f", "kept")
        assert first.stop() == 0
        assert lease.read_file("f") == b"kept"
    assert second.http("GET", "/api/leases").json["leases"] == []


def test_a_lease_expires_only_if_no_replica_has_seen_it_used(replicas):
    first, second = replicas(2, size=2)  # A cold claim could take longer than the first expiry.
    lease, witness = first.claim(expiry=1.5), second.claim(expiry=2.5)
    while first.http("GET", witness).status == 200:
        assert run(second, lease, "sleep 0.1; echo alive") == "alive"
    ended = until(lambda: (answer := first.http("GET", lease)).status == 410 and answer)
    assert "it expired" in ended.message


def test_a_replica_whose_watch_has_gone_silent_ends_no_lease_that_is_in_use(
    cluster, replicas, tmp_path
):
    (healthy,) = replicas(1, size=2)  # A cold claim could take longer than the first expiry.
    listener = socket.create_server(("127.0.0.1", 0))
    through = Path(cluster.kubeconfig).read_text()
    through = through.replace(f':{cluster.port}"', f':{listener.getsockname()[1]}"')
    (kubeconfig := tmp_path / "kubeconfig").write_text(through)
    with Relay(listener, ("127.0.0.1", cluster.port)) as relay:
        (cut_off,) = replicas(1, size=2, kubeconfig=str(kubeconfig))
        lease, witness = healthy.claim(expiry=1.5), healthy.claim(expiry=4)
        assert cut_off.http("GET", lease).status == 200
        relay.hang()
        while healthy.http("GET", witness).status == 200:
            assert run(healthy, lease, "sleep 0.1; echo alive") == "alive"
        relay.recover()
        until(
            lambda: run(healthy, lease, "true") == "" and cut_off.http("GET", witness).status > 400
        )
        assert run(cut_off, lease, "echo alive") == "alive"
        cut_off.stop()


def test_a_changed_expiry_is_recorded_and_reaches_every_replica(cluster, namespace, replicas):
    first, second = replicas(2, size=1)
    lease = first.claim(expiry="never")
    second.http("POST", f"{lease}/renew", {"expiry": 1.5})
    until(lambda: first.http("GET", lease).json["expiry"] == 1.5)
    assert run(first, lease, "sleep 3; echo alive") == "alive"
    first.http("POST", f"{lease}/renew", {"expiry": 3600})
    until(lambda: second.http("GET", lease).json["expiry"] == 3600)
    (pod,) = cluster.list("pods", namespace, status="leased")
    assert float(pod["metadata"]["annotations"]["stovetop.dev/until"]) > time.time() + 3600


def test_code_through_one_replica_is_not_harmed_by_what_becomes_of_anothers(replicas):
    both = replicas(2, size=1, image=PYTHON)
    lease = both[0].claim()
    evaluate(both[0], lease, "import os; x = 1; os.mkfifo('gate')")
    for busy, waiting in (both, both[::-1]):
        blocked = {"code": "print(flush=True); open('gate').read()", "stream": True}
        with busy.asking("POST", f"{lease}/run_code", blocked) as call:
            (answer := call.getresponse()).readline()
            assert evaluate(waiting, lease, "x = 2", timeout=0.05)["timed_out"]
            run(waiting, lease, "echo >gate")
            assert json.loads(answer.read().splitlines()[-1])["result"]["ok"]
        result = evaluate(waiting, lease, "x")
        assert (result["value"], result["stderr"]) == ("1", "")
    endless = {"code": "print(flush=True)\nwhile True: pass", "stream": True}
    with both[0].asking("POST", f"{lease}/run_code", endless) as call, call.getresponse() as answer:
        answer.readline()
        both[0].stop(signal.SIGKILL)
    assert evaluate(both[1], lease, "x", timeout=30)["value"] == "1"
    evaluate(both[1], lease, "if not os.fork(): os.setsid(); open('gate')")
    run(both[1], lease, f"kill -9 {evaluate(both[1], lease, 'os.getpid()')['value']}")
    assert until(lambda: evaluate(both[1], lease, "'x' in dir()", timeout=30)["value"]) == "False"


def test_a_claim_that_the_server_refuses_says_why_and_costs_no_pod(cluster, namespace, replicas):
    (daemon,) = replicas(1, size=1)
    idle = cluster.names("pods", namespace)
    refused = daemon.http("POST", "/api/pools/p/claims", {"env": {"N" * 300_000: ""}})
    assert "metadata.annotations: Too long" in refused.message
    assert idle <= cluster.names("pods", namespace, status="idle")


def test_a_replica_that_is_stopping_does_not_deny_a_lease_of_anothers(replicas):
    staying, stopping = replicas(2, size=1)
    call = {"command": "echo; sleep 1000", "stream": True}
    with stopping.asking("POST", f"{stopping.claim()}/exec", call) as link, link.getresponse():
        stopping.process.terminate()
        until(lambda: stopping.overview()["draining"])
        assert stopping.http("GET", staying.claim()).failure == (503, "unavailable")


def test_a_pod_is_not_reset_if_another_replica_has_served_its_lease(cluster, namespace, replicas):
    first, second = replicas(2, size=1, reuse="reset")
    name = run(second, lease := first.claim(), "uname -n")
    first.http("DELETE", lease)
    until(lambda: not cluster.get("pods", namespace, name))


def test_the_leader_sizes_the_pool_from_the_claims_that_all_replicas_get(
    cluster, namespace, replicas
):
    leader, follower = replicas(2, size="auto", max_size=6)
    for lease in [follower.claim() for _ in range(4)]:
        follower.http("DELETE", lease)
    pool = until(lambda: (pool := leader.pool())["sizing"]["forecast"] > 0 and pool)
    assert pool["sizing"]["target"] > 1 and not any(pool["claims"].values())
    follower.http("POST", "/api/pools/p/expect", {"count": 6})
    until(lambda: leader.pool()["sizing"]["expected"] == 6)
    follower.wait_for(hot=6)


def test_a_leader_that_is_killed_in_a_refill_is_followed_without_too_many_pods(
    cluster, namespace, replicas, toml
):
    leader, follower = replicas(2, size=1)
    assert follower.reload(toml(size=6)).status == 204
    with cluster.auditing() as requests:
        # One pod at a time, so that the refill is not over before the kill.
        assert leader.reload(toml(size=6, max_builds=1)).status == 204
        until(lambda: len(cluster.list("pods", namespace)) > 1, longest_pause=0.005)
        leader.stop(signal.SIGKILL)
        assert len(cluster.list("pods", namespace)) < 6
        assert run(follower, follower.claim(), "echo served") == "served"
        follower.wait_for(hot=6, building=0)
        assert not [each for each in requests() if each["verb"] == "delete"]
    assert len(cluster.list("pods", namespace, status="idle")) == 6


def test_idle_pods_stay_until_the_last_replica_stops(cluster, namespace, replicas):
    first, second = replicas(2, size=2)
    idle = cluster.names("pods", namespace)
    assert first.stop() == 0 and cluster.names("pods", namespace) == idle
    lease = second.claim()
    second.wait_for(hot=2)
    assert second.stop() == 0
    (left,) = cluster.names("pods", namespace)
    assert run(first.start(), lease, "uname -n") == left


def test_a_changed_template_or_secret_rolls_the_pods_without_emptying_the_pool(
    cluster, namespace, replicas, toml
):
    cluster.create("secrets", namespace, {"metadata": {"name": "s"}, "stringData": {"KEY": "1"}})
    keys = {"size": 2, "secrets": ["s"]}
    both = replicas(2, **keys)

    def count_running(pods):
        return sum(each["status"]["phase"] == "Running" for each in pods)

    def rolled(change):
        # The leader's own count may not yet include the claim that the other replica last served.
        until(lambda: count_running(cluster.list("pods", namespace, status="idle")) >= 2)
        old = cluster.names("pods", namespace, status="idle")

        def is_done():
            pods = cluster.list("pods", namespace, status="idle")
            assert count_running(pods) >= 2
            return len(pods) == 2 and not old & {each["metadata"]["name"] for each in pods}

        with ThreadPoolExecutor() as threads:
            changing = threads.submit(change)
            until(is_done, longest_pause=0.005)  # Each look checks that the pool is not short.
            changing.result()
        return run(both[1], both[1].claim(), "echo $KEY; python3 -c 'print(2)'").split()

    rotation = {"stringData": {"KEY": "2"}}
    assert rolled(lambda: cluster.patch("secrets", namespace, "s", rotation)) == ["2"]
    both[0].wait_for(hot=2)
    assert rolled(lambda: [each.reload(toml(**keys, image=PYTHON)) for each in both]) == ["2", "2"]
    both[0].wait_for(hot=2)
    assert rolled(lambda: both[1].http("POST", "/api/reload?rebuild=true")) == ["2", "2"]
    assert both[0].pool()["leased"] == 3


def test_a_pod_that_is_deleted_under_a_lease_ends_it_on_every_replica(cluster, namespace, replicas):
    first, second = replicas(2, size=1, storage="8MiB")
    with first.connect() as client, client.claim() as lease:
        name = pod_of(lease)
        with pytest.raises(LeaseEndedError, match="its pod was deleted"):
            lease.exec(
                "echo; sleep 1000", on_stdout=lambda _: cluster.delete("pods", namespace, name)
            )
        until(lambda: second.http("GET", f"/api/leases/{lease.id}").status == 410)
        until(lambda: not cluster.get("persistentvolumeclaims", namespace, name))
        assert client.claim().exec("true").ok
