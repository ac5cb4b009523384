"""The operator as it is deployed: two replicas in the cluster, under their own service account."""

import functools
import json
import re

import pytest
import yaml

from stovetop.operator import crds
from support.cluster import PYTHON, operator, plain_pod
from support.cluster.operator import Resources
from support.daemon import until
from support.machine import REPO

VOLUMES = "persistentvolumeclaims"
# An agent that takes a part of its task for a script.
AGENT = {"command": ["sh", "-c", 'eval "$SCRIPT"']}


@pytest.fixture(scope="module")
def deployed(cluster):
    operator.install(cluster)
    cluster.kubectl("-n", "stovetop", "rollout", "status", "deployment/stovetop", "--timeout=90s")
    yield
    pods = cluster.list("pods", "stovetop")
    logs = [cluster.kubectl("-n", "stovetop", "logs", each["metadata"]["name"]) for each in pods]
    operator.uninstall(cluster)
    assert [each["status"]["containerStatuses"][0]["restartCount"] for each in pods] == [0, 0]
    assert not [log.stdout for log in logs if "Traceback" in log.stdout]


@pytest.fixture
def here(deployed, cluster):
    namespace = cluster.namespace(**{"stovetop.dev/enabled": "true"})
    operator.grant(cluster, namespace)
    yield Resources(cluster, namespace)
    cluster.delete("agenttasks", namespace)
    cluster.delete("warmpools", namespace)
    until(lambda: not cluster.list("pods", namespace))


def test_the_manifests_have_the_schemas_that_the_settings_give():
    written = list(yaml.safe_load_all((REPO / "deploy/crds.yaml").read_text()))
    assert written == crds.definitions(), "run `make crds`"


def test_the_example_runs(cluster, deployed):
    example = (REPO / "examples/kubernetes.yaml").read_text().replace("python:3.13-slim", PYTHON)
    cluster.kubectl("apply", "-f", "-", stdin=example)
    status = Resources(cluster, "agents").task("count")
    assert (status["phase"], json.loads(status["result"])) == ("Succeeded", {"words": 5})
    table = cluster.kubectl("-n", "agents", "get", "agenttasks").stdout
    assert re.search(r"POOL +PHASE .*EXIT.*\ncount +python +Succeeded +0 +python-", table)
    cluster.kubectl("delete", "-f", "-", stdin=example)


def test_the_service_account_has_no_rights_where_none_were_granted(cluster, deployed):
    def may(*what):
        asked = ["auth", "can-i", "--as=system:serviceaccount:stovetop:stovetop", *what]
        return not cluster.kubectl(*asked, check=False).returncode

    assert may("create", "pods", "-n", "agents")
    assert not any(may("list", each, "-n", "default") for each in ("pods", "secrets"))
    assert not may("create", "pods", "-n", "stovetop") and not may("patch", "warmpools")


def test_a_warm_pool_counts_its_pods_and_follows_its_spec(cluster, here):
    here.add_pool(size=2, warmSize=1, tasks=AGENT)
    here.pool(ready=3, available=3, allocated=0, warm=1)
    here.add_task("t", env={"SCRIPT": "sleep 1000"})
    here.pool(ready=4, available=3, allocated=1)
    table = cluster.kubectl("-n", here.namespace, "get", "warmpools").stdout
    assert re.search(r"SIZE +READY +ALLOCATED +AVAILABLE +STATUS +AGE\np +3 +4 +1 +3 +Ready", table)
    cluster.kubectl("-n", here.namespace, "wait", "--for=condition=Ready", "warmpool/p")

    def change(**spec):
        cluster.patch("warmpools", here.namespace, "p", {"spec": spec})

    change(size=1, warmSize=0)
    here.pool(available=1, allocated=1)
    change(image="localhost/absent:1")
    assert "cannot get its image" in here.pool(reason="TemplateFailed", available=1)["message"]
    change(image=PYTHON)
    here.pool(available=1, allocated=1)
    idle = cluster.list("pods", here.namespace, status="idle")
    assert [each["spec"]["containers"][0]["image"] for each in idle] == [PYTHON]
    cluster.delete("agenttasks", here.namespace, "t")
    here.pool(allocated=0)


def test_an_invalid_resource_says_what_is_wrong_and_harms_no_other(cluster, here):
    for spec, said in (
        ({"warmSize": -1}, "spec.warmSize in body should be greater than or equal to 0"),
        ({"kubeconfig": "/etc"}, "unknown field"),
    ):
        resource = {"apiVersion": "stovetop.dev/v1alpha1", "kind": "WarmPool"}
        resource |= {"metadata": {"name": "p"}, "spec": {"image": "a"} | spec}
        applying = ["-n", here.namespace, "apply", "-f", "-"]
        assert said in cluster.kubectl(*applying, stdin=json.dumps(resource), check=False).stderr
    invalid = {
        "spec: maxSize: 1 is less than minSize": {"minSize": 2, "maxSize": 1},
        "spec: idleTimeout: 'soon' is not a duration": {"idleTimeout": "soon"},
        "spec: podTemplate: spec.hostPID": {"podTemplate": {"spec": {"hostPID": True}}},
        "cannot have the operator import": {"size": "auto", "sizing": {"policy": "os:abort"}},
        "spec: tasks: command: give": {"tasks": {"command": []}},
    }
    for number, spec in enumerate(invalid.values()):
        here.add_pool(f"bad-{number}", **spec)
    here.add_pool(size="auto", minSize=1, sizing={"policy": "seasonal"}, memory="1Gi")
    for number, said in enumerate(invalid):
        assert said in here.pool(f"bad-{number}", reason="Invalid")["message"]
    here.pool(available=1)
    here.add_task("t", pool="bad-0")
    assert "'bad-0' is not accepted" in here.task("t", "Pending", reason="NoPool")["message"]


def test_a_namespace_needs_the_label_and_then_the_rights(cluster, deployed):
    there = Resources(cluster, namespace := cluster.namespace())
    there.add_pool(tasks=AGENT)
    there.add_task("t")
    assert "stovetop.dev/enabled=true" in there.pool(reason="NamespaceNotServed")["message"]
    assert there.task("t")["reason"] == "NamespaceNotServed"
    cluster.kubectl("label", "namespace", namespace, "stovetop.dev/enabled=true")
    said = there.pool(reason="BuildsFail")["message"]
    assert 'stovetop:stovetop" cannot list resource "pods"' in said
    there.add_task("later")
    assert "cannot list" in there.task("later", "Pending", reason="NoPod")["message"]
    operator.grant(cluster, namespace)
    there.task("later", "Succeeded")
    cluster.kubectl("label", "namespace", namespace, "stovetop.dev/enabled-")
    until(lambda: not cluster.list("pods", namespace))


def test_a_task_is_written_to_a_warm_pod_and_its_volume_outlives_that(cluster, here):
    script = "cp /inbox/task.json /outbox/result.json; ls -A /inbox >/memory/inbox"
    here.add_pool(storage="8MiB", capabilities=["web"], tasks=AGENT | {"retain": "8s"})
    here.pool(available=1)
    (warm,) = cluster.names("pods", here.namespace)
    told = {"prompt": "é '$(reboot)\n" * 2, "role": "qa", "model": "m", "input": {"a": [1]}}
    here.add_task("t", capabilities=["web"], env={"SCRIPT": script}, **told)
    status = here.task("t")
    wanted = {"phase": "Succeeded", "exitCode": 0, "pod": warm, "tier": "hot", "volume": warm}
    assert wanted.items() <= status.items()
    assert (told | {"name": "t", "capabilities": ["web"]}).items() <= json.loads(
        status["result"]
    ).items()

    until(lambda: cluster.names(VOLUMES, here.namespace, status="kept") == {warm})
    assert cluster.names(VOLUMES, here.namespace, task="t") == {warm}
    assert not cluster.get("pods", here.namespace, warm)
    cluster.create("pods", here.namespace, plain_pod("reader", ["cat", "/v/memory/inbox"], warm))
    logs = until(
        lambda: cluster.kubectl("-n", here.namespace, "logs", "reader", check=False).stdout
    )
    assert logs == "task.json\n"
    cluster.delete("pods", here.namespace, "reader")
    until(lambda: not cluster.get(VOLUMES, here.namespace, warm))
    until(lambda: "volumeKeptUntil" not in here.task("t"))


def test_a_task_that_cannot_be_written_to_its_pod_gets_another(cluster, here):
    here.add_pool(storage="8MiB", tasks=AGENT)
    here.pool(available=1)
    (spoilt,) = cluster.names("pods", here.namespace)
    spoil = ["sh", "-c", "mkdir /inbox/task.json && chmod 0 /inbox/task.json"]
    cluster.kubectl("-n", here.namespace, "exec", spoilt, "--", *spoil)
    here.add_task("t", env={"SCRIPT": "sleep 1000"})

    def elsewhere():
        return {here.task("t", "Running")["pod"]} - {spoilt}

    pods = until(elsewhere)
    until(lambda: cluster.names("pods", here.namespace, task="t") == pods)
    until(lambda: cluster.names(VOLUMES, here.namespace, task="t") == pods)


def test_each_way_that_a_task_can_end_is_in_its_status(cluster, here):
    here.add_task("early", env={"SCRIPT": "wc -c </inbox/task.json"}, prompt="x" * 500_000)
    here.task("early", "Pending", reason="NoPool")
    here.add_pool(size=0, tasks=AGENT, maxOutput=100)
    here.add_task("fails", env={"SCRIPT": "echo out; echo why >&2; sleep 1000 & exit 3"})
    here.add_task("slow", env={"SCRIPT": "echo so far; sleep 1000"}, timeout="2s")
    here.add_task("at-once", env={"SCRIPT": "/bin/sleep 1000", "PATH": "/own"}, timeout=0)
    here.add_task("lost", env={"SCRIPT": "touch began; sleep 1000"})
    here.add_task("long", env={"SCRIPT": "yes | head -c 100000 >/outbox/result.json"})
    pod = here.task("lost", "Running")["pod"]
    began = ["-n", here.namespace, "exec", pod, "--", "ls", "/workspace"]
    until(lambda: cluster.kubectl(*began, check=False).stdout)
    cluster.delete("pods", here.namespace, pod)

    def ending(name):
        status = here.task(name)
        return [status.get(key) for key in ("phase", "reason", "exitCode", "result", "message")]

    assert int(here.task("early", tier="cold")["result"]) > 500_000
    assert ending("fails") == ["Failed", "AgentFailed", 3, "out\n", "why"]
    assert ending("slow") == ["TimedOut", "DeadlineExceeded", None, "so far\n", None]
    assert ending("at-once")[0] == "TimedOut"
    assert ending("lost") == ["Failed", "PodLost", None, None, "its pod was deleted"]
    assert ending("long")[3] == "y\n" * 16384 + "\n[cut at 32 KiB]"
    until(lambda: not cluster.list("pods", here.namespace))


def test_a_task_that_exceeds_its_parent_or_the_policy_uses_no_pod(cluster, here):
    policy = AGENT | {"models": ["small"], "maxTimeout": "1m", "maxDepth": 1}
    here.add_pool(capabilities=["shell", "web"], tasks=policy)
    here.add_task("parent", capabilities=["shell"], model="small")
    here.task("parent")
    here.add_task("child", parent="parent", model="small")
    assert here.task("child", "Succeeded")["capabilities"] == ["shell"]
    wider = {"spec": {"capabilities": ["shell", "web"]}}
    cluster.patch("agenttasks", here.namespace, "parent", wider)
    idle = functools.partial(cluster.names, "pods", here.namespace, status="idle")
    until(lambda: len(pods := cluster.names("pods", here.namespace)) == 1 and pods == idle())
    refused = [
        ("ExceedsParent", "asks for web", {"parent": "parent", "capabilities": ["web"]}),
        ("NoParent", "'absent' is not in its namespace", {"parent": "absent"}),
        ("NoParent", "'t0' was not admitted", {"parent": "t0"}),
        ("PolicyViolation", "2 ancestors", {"parent": "child"}),
        ("PolicyViolation", "capability 'gpu'", {"capabilities": ["gpu"]}),
        ("PolicyViolation", "the model 'large'", {"model": "large"}),
        ("PolicyViolation", "tasks.maxTimeout", {"timeout": "never"}),
        ("Invalid", "'soon' is not a duration", {"timeout": "soon"}),
        ("Invalid", "role: at most 256", {"role": "r" * 300}),
        ("Invalid", "over 1 MiB", {"prompt": "x" * (1 << 20)}),
        ("Invalid", "pool: 'My_Pool' is no name", {"pool": "My_Pool"}),
        ("Invalid", "parent: '../x' is no name", {"parent": "../x"}),
    ]
    with cluster.auditing() as requests:
        for number, (reason, said, spec) in enumerate(refused):
            here.add_task(f"t{number}", **{"model": "small"} | spec)
            status = here.task(f"t{number}", "Failed")
            assert status["reason"] == reason and said in status["message"]
        changed = (each["objectRef"] for each in requests() if each["verb"] in ("patch", "create"))
        assert not [each for each in changed if each["resource"] == "pods"]


def test_a_task_that_waits_is_judged_by_what_it_and_its_pool_say_when_it_starts(cluster, here):
    nowhere = {"spec": {"nodeSelector": {here.namespace: "yes"}}}
    here.add_pool(size=0, capabilities=["shell", "web"], podTemplate=nowhere, tasks=AGENT)
    for name in ("narrowed", "unchanged"):
        here.add_task(name, capabilities=["shell", "web"], env={"SCRIPT": "echo old"})
        until(lambda name=name: "scheduled" in here.task(name, "Pending").get("message", ""))
    here.add_task("a", pool="later", parent="b")
    here.add_task("b", pool="later", parent="a")
    here.add_pool("later", size=0)
    assert here.task("a")["reason"] == here.task("b")["reason"] == "NoParent"

    narrower = {"capabilities": ["shell"]}
    edit = narrower | {"env": {"SCRIPT": "echo new"}}
    cluster.patch("agenttasks", here.namespace, "narrowed", {"spec": edit})
    cluster.patch("warmpools", here.namespace, "p", {"spec": narrower})
    here.pool(reason="Waiting")
    cluster.patch("nodes", None, "node", {"metadata": {"labels": {here.namespace: "yes"}}})
    assert (narrower | {"result": "new\n"}).items() <= here.task("narrowed").items()
    assert here.task("unchanged")["reason"] == "PolicyViolation"
