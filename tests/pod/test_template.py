"""What a pod is made with, and what a user is told when it cannot be made."""

import json
import re
from pathlib import Path

import pytest

from stovetop import BuildError, ConfigError, Pod, Pool
from stovetop.backends.pod import spec
from support.cluster import PYTHON, pod_of
from support.daemon import Daemon, until


def test_a_pod_meets_the_restricted_profile_and_has_no_token(cluster, namespace, pod):
    with Pool(pod(env={"A": "$(HOME) $$"}), size=0) as pool, pool.claim() as lease:
        status = dict(re.findall(r"(\w+):\s+(\S+)", lease.exec("cat /proc/self/status").stdout))
        wanted = {"Uid": "65534", "CapBnd": "0" * 16, "NoNewPrivs": "1", "Seccomp": "2"}
        assert wanted.items() <= status.items()
        assert not lease.exec("ls /var/run/secrets").ok and not lease.exec("touch /new").ok
        assert lease.exec("pwd; touch /inbox/a /outbox/a /memory/a").stdout == "/workspace\n"
        made = cluster.get("pods", namespace, pod_of(lease))
        assert {kind for each in made["spec"]["volumes"] for kind in each} == {"name", "emptyDir"}
        assert made["spec"]["securityContext"]["runAsNonRoot"]
        assert lease.exec('echo "$A"').stdout == "$(HOME) $$\n"
        assert {"name": "A", "value": "$$(HOME) $$$$"} in made["spec"]["containers"][0]["env"]
    assert not cluster.list("pods", namespace) and not cluster.list("leases", namespace)


def test_a_pod_template_is_merged_over_the_pools_own(cluster, namespace, pod):
    runtime = {"apiVersion": "node.k8s.io/v1", "kind": "RuntimeClass", "handler": "runc"}
    cluster.apply(runtime | {"metadata": {"name": "other"}})
    secret = {"metadata": {"name": "keys"}, "stringData": {"KEY": "k"}}
    cluster.create("secrets", namespace, secret)
    toleration = {"key": "agents", "operator": "Exists"}
    slot = {"name": "slot", "resources": {"requests": {"cpu": "50m"}}}
    slot["volumeMounts"] = [{"name": "keys", "mountPath": "/keys"}]
    spec = {"runtimeClassName": "other", "tolerations": [toleration], "containers": [slot]}
    spec["volumes"] = [{"name": "keys", "secret": {"secretName": "keys"}}]
    given = {"metadata": {"labels": {"team": "a"}}, "spec": spec}
    template = pod(pod_template=given, secrets=["keys"], memory="64Mi")
    with Pool(template, size=0) as pool, pool.claim() as lease:
        assert lease.exec("cat /keys/KEY; echo $KEY").stdout == "kk\n"
        made = cluster.get("pods", namespace, pod_of(lease))
    resources = made["spec"]["containers"][0]["resources"]
    assert (resources["requests"]["cpu"], resources["limits"]["memory"]) == ("50m", "67108864")
    assert made["spec"]["runtimeClassName"] == "other" and made["metadata"]["labels"]["team"] == "a"
    assert toleration in made["spec"]["tolerations"]


def test_each_pod_has_a_volume_that_is_labelled_like_it_and_goes_with_it(cluster, namespace, pod):
    volumes = "persistentvolumeclaims"
    with Pool(pod(storage="64MiB"), size=1) as pool:
        pool.wait_ready()
        (name,) = cluster.names(volumes, namespace, status="idle")
        with pool.claim() as lease:
            assert pod_of(lease) == name
            mounts = lease.exec("cat /proc/self/mountinfo").stdout
            for folder in ("workspace", "outbox", "memory"):
                assert re.search(rf"hostpath_pv/\S+/{folder} /{folder} ", mounts)
            held = {"status": "leased", "holder": lease.id}
            assert cluster.names("pods", namespace, **held) == {name}
            until(lambda: cluster.names(volumes, namespace, **held) == {name})
        until(lambda: not cluster.get(volumes, namespace, name))
    until(lambda: not cluster.list(volumes, namespace))


def test_a_warm_pod_runs_with_nothing_connected_to_it(cluster, namespace, pod):
    with Pool(pod(), size=0, warm_size=1) as pool:
        pool.wait_ready()
        (name,) = cluster.names("pods", namespace, status="warm")
        listing = ["exec", "-n", namespace, name, "--", "sh", "-c", "echo /proc/[0-9]*"]
        until(lambda: len(cluster.kubectl(*listing).stdout.split()) == 2)
        with pool.claim() as lease:
            assert (lease.tier, pod_of(lease)) == ("warm", name)


def test_a_pod_is_used_once_unless_it_is_reset(pod):
    places = "/workspace /outbox /memory /inbox /tmp /dev/shm ~"
    with Pool(pod(), size=1) as pool:
        assert len({pod_of(pool.claim()) for _ in range(2)}) == 2
    with Pool(pod(image=PYTHON, storage="64MiB", warmup="x = 1"), size=1, reuse="reset") as pool:
        pool.wait_ready()
        with pool.claim() as first:
            name = pod_of(first)
            left = f"for p in {places}; do touch $p/left; done; echo left >/dev/termination-log"
            assert first.exec(f"{left}; setsid sleep 1000 &").stderr == ""
            assert first.run_code("x += 1; x").value == "2"
        with pool.claim() as second:
            assert pod_of(second) == name and second.run_code("x").value == "1"
            assert second.exec(f"find {places} -name left; cat /dev/termination-log").stdout == ""
            assert "sleep" not in second.exec("cat /proc/[0-9]*/comm").stdout


def test_a_pod_with_a_volume_that_no_reset_empties_is_not_reused(pod, caplog):
    slot = {"name": "slot", "volumeMounts": [{"name": "cache", "mountPath": "/cache"}]}
    spec = {"containers": [slot], "volumes": [{"name": "cache", "emptyDir": {}}]}
    with Pool(pod(pod_template={"spec": spec}), size=1, reuse="reset") as pool:
        with pool.claim() as lease:
            assert lease.exec("touch /cache/left").ok
        assert pool.claim().exec("ls /cache").stdout == ""
    assert "a holder could change /cache; none is reused" in caplog.text


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        ({"image": ""}, "image: a pod needs one"),
        ({"namespace": "My Team"}, "namespace: 'My Team' is no name"),
        ({"secrets": ["../x"]}, "secrets: '../x' is no name"),
        ({"storage": "lots"}, "storage: 'lots' is not a size"),
        ({"storage_class": "fast"}, "storage_class: needs a size"),
        ({"pod_template": {"tolerations": []}}, "pod_template: unknown key 'tolerations'"),
        ({"pod_template": {"spec": {"hostPID": True}}}, "spec.hostPID: a slot needs namespaces"),
        ({"pod_template": {"spec": {"containers": [{}]}}}, r"`name` - at `\$.spec.containers\[0"),
        ({"pod_template": {"spec": {"containers": [{"name": "main"}]}}}, "name it 'slot'"),
        ({"pod_template": {"spec": {"containers": [{"name": "slot", "args": []}]}}}, "sets `args`"),
    ],
)
def test_a_bad_setting_is_refused_by_name(keys, said):
    with pytest.raises(ConfigError, match=said):
        Pod(**{"image": "python"} | keys)


def test_path_in_an_env_extends_the_images(pod):
    template = pod(image=PYTHON, env={"PATH": "/pool:$PATH"})
    assert spec.template_hash(template) != spec.template_hash(pod(image=PYTHON))
    with Pool(template, size=0) as pool, pool.claim() as lease:
        assert lease.run_code("import os; os.environ['PATH']").value == "'/pool:/usr/bin:/bin'"
        result = lease.exec("echo $PATH", env={"PATH": "$PATH:/call"})
        assert result.stdout == "/pool:/usr/bin:/bin:/call\n"


def _failure(template):
    with Pool(template, size=0) as pool, pytest.raises((BuildError, ConfigError)) as raised:
        pool.claim()
    return str(raised.value)


def test_a_bad_kubeconfig_says_what_is_wrong_and_shows_no_secret(cluster, pod, tmp_path):
    good, path = Path(cluster.kubeconfig).read_text(), tmp_path / "config"

    def changed(part, **keys):
        content = json.loads(good)
        content[f"{part}s"][0][part] = keys
        return json.dumps(content)

    server = f"https://127.0.0.1:{cluster.port}"
    assert f"there is no kubeconfig at {path}" in _failure(pod(kubeconfig=path))
    assert "with name nowhere" in _failure(pod(context="nowhere"))
    for text, said in {
        "users:\n- token: hunter2\n  a: b: c": "is not valid YAML at line 3",
        "": "must have `clusters`, `users`, `contexts`",
        changed("cluster", insecure=False): "needs a `server`",
        changed("cluster", server=server): "is not trusted by the kubeconfig",
        changed("user", token="hunter2"): "does not accept the credentials of the kubeconfig",
        changed("user", **{"client-certificate": "absent"}): f"{tmp_path}/absent",
    }.items():
        path.write_text(text)
        assert said in (error := _failure(pod(kubeconfig=path))) and "hunter2" not in error


def test_a_missing_right_or_an_invalid_pod_says_what_is_wrong(cluster, namespace, pod):
    assert 'namespaces "absent" not found' in _failure(pod(namespace="absent"))
    invalid = pod(pod_template={"spec": {"tolerations": [{"operator": "Maybe"}]}}, storage="8MiB")
    assert "spec.tolerations[0].operator: " in _failure(invalid)
    until(lambda: not cluster.list("persistentvolumeclaims", namespace))
    assert 'secret "absent" not found' in _failure(pod(secrets=["absent"]))

    limited = pod(kubeconfig=cluster.user("limited"))
    assert 'a right is missing: pods is forbidden: User "limited" cannot list' in _failure(limited)
    role = ["create", "role", "most", "--verb=*", "--resource=pods,leases"]
    cluster.kubectl("-n", namespace, *role)
    cluster.kubectl("-n", namespace, "create", "rolebinding", "b", "--role=most", "--user=limited")
    assert "lacks the right to use pods/exec" in _failure(limited)
    assert not cluster.list("pods", namespace)


def test_doctor_names_each_right_that_a_pool_lacks(cluster, namespace, toml, tmp_path):
    def check(trusted, **keys):
        report = Daemon(tmp_path, toml(**keys)).command("doctor", "--json", KUBECONFIG=trusted)
        return next(each for each in json.loads(report.out)["checks"] if each["name"] == "pod")

    assert "is not checked" in check("/another")["detail"]
    assert (fine := check(cluster.kubeconfig))["status"] == "ok" and "Kubernetes v1." in fine[
        "detail"
    ]
    lacking = check(nobody := cluster.user("nobody"), kubeconfig=nobody, secrets=["keys"])
    assert lacking["status"] == "failed" and "persistentvolumeclaims" not in lacking["detail"]
    assert "pods/exec (get, create)" in lacking["detail"] and "secrets (list" in lacking["detail"]
