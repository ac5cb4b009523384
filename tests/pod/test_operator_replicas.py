"""Operators that are processes of this machine, so that they can be killed and be spoken to."""

import contextlib
import signal

import pytest

from support.cluster import operator
from support.cluster.operator import Resources
from support.daemon import LISTEN, until


@pytest.fixture(scope="module")
def installed(cluster):
    operator.install(cluster, replicas=False)


@pytest.fixture
def here(installed, cluster, namespace):
    operator.grant(cluster, namespace)
    return Resources(cluster, namespace)


@pytest.fixture
def start_operator(cluster, here, tmp_path):
    with contextlib.ExitStack() as stack:
        yield lambda name, config="": stack.enter_context(
            operator.outside(cluster, tmp_path / name, here.namespace, config)
        ).start()


def test_a_task_runs_once_and_is_finished_though_its_leader_is_killed(
    cluster, here, start_operator
):
    script = "echo started >>/outbox/result.json; mkfifo gate; cat gate"
    leader = start_operator("first")
    here.add_pool(tasks={"command": ["sh", "-c", script]})
    first = here.pool()["leader"]
    follower = start_operator("second")
    for name in ("goes-on", "is-deleted"):
        here.add_task(name)
    pod, other = (here.task(name, "Running")["pod"] for name in ("goes-on", "is-deleted"))
    inside = ["-n", here.namespace, "exec", pod, "--", "sh", "-c"]
    until(lambda: cluster.kubectl(*inside, "ls /workspace").stdout)
    leader.stop(signal.SIGKILL)
    cluster.delete("agenttasks", here.namespace, "is-deleted")
    until(lambda: here.pool()["leader"] != first)
    until(lambda: not cluster.get("pods", here.namespace, other))
    assert follower.stop() == 0
    cluster.kubectl(*inside, "echo >/workspace/gate")
    start_operator("third")
    status = here.task("goes-on")
    assert (status["phase"], status["result"], status["pod"]) == ("Succeeded", "started\n", pod)


def test_a_running_task_outlasts_a_restart_whatever_becomes_of_its_spec_and_its_pool(
    cluster, here, start_operator
):
    agent = {"command": ["sh", "-c", "mkfifo gate; cat gate"]}
    first = start_operator("first")
    for name in ("invalid", "deleted"):
        here.add_pool(name, size=0, storage="8MiB", tasks=agent)
        here.add_task(name, pool=name)
    pods = [here.task(name, "Running")["pod"] for name in ("invalid", "deleted")]
    inside = [["-n", here.namespace, "exec", pod, "--", "sh", "-c"] for pod in pods]
    until(lambda: all(cluster.kubectl(*each, "ls /workspace").stdout for each in inside))
    assert first.stop() == 0
    cluster.patch("warmpools", here.namespace, "invalid", {"spec": {"memory": "2 gigs"}})
    cluster.delete("warmpools", here.namespace, "deleted")
    cluster.patch("agenttasks", here.namespace, "invalid", {"spec": {"pool": "No Such"}})
    second = start_operator("second")
    for name, each in zip(("invalid", "deleted"), inside, strict=True):
        cluster.kubectl(*each, "echo done >/workspace/gate")
        assert here.task(name, "Succeeded")["result"] == "done\n"
    until(lambda: not second.pools())
    volumes = "persistentvolumeclaims", here.namespace
    until(lambda: cluster.names(*volumes, status="kept") == set(pods))


def test_a_warm_pool_is_claimed_from_like_any_pool(here, start_operator):
    name = f"p.{here.namespace}"
    config = f'{LISTEN}[tokens.team]\npools = ["{name}"]\n[defaults]\nenv.FROM = "defaults"\n'
    daemon = start_operator("only", config)
    assert "no pool yet" in daemon.http("POST", "/api/pools/-/claims").message
    here.add_pool()
    here.pool(available=1)
    with daemon.connect(daemon.token("team")) as client, client.claim(name) as lease:
        assert (lease.tier, lease.exec("echo $FROM").stdout) == ("hot", "defaults\n")
        here.pool(allocated=1)
    assert "follows its WarmPools" in daemon.http("POST", "/api/reload").message


def test_an_operator_that_cannot_start_says_why(cluster, here, tmp_path):
    daemon = operator.outside(cluster, tmp_path, here.namespace, "[pools.p]\n")
    for args, env, code, said in (
        ([], {"KUBECONFIG": "/absent"}, 2, "there is no kubeconfig at /absent"),
        ([], {"KUBECONFIG": cluster.user("none")}, 1, '"none" cannot list resource "warmpools"'),
        (["--config", "stovetop.toml"], {}, 2, "[pools]: an operator's pools are WarmPools"),
        (["-n", "a/b"], {}, 2, "namespace: 'a/b' is no name"),
    ):
        done = daemon.command("operator", *args, **env)
        assert done.code == code and said in done.err
