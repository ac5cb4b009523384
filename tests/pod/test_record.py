"""What is made of the states that kubelets and runtimes of other versions report."""

import pytest

from stovetop.backends.pod.record import Record

FAILED = 'rpc error: code = Unknown desc = failed to pull and unpack image "a.test/timeout:1": '
BACKING_OFF = 'Back-off pulling image "a.test/timeout:1"'


def record(**state):
    container = {"name": "slot", "image": "a.test/timeout:1", "state": state}
    return Record({"metadata": {"name": "a"}, "status": {"containerStatuses": [container]}})


@pytest.mark.parametrize(
    ("reason", "message", "will_pass"),
    [
        ("ErrImagePull", "pull QPS exceeded", True),
        ("ErrImagePull", FAILED + "429 Too Many Requests - Server message: toomanyrequests", True),
        ("ErrImagePull", FAILED + "503 Service Unavailable", True),
        ("ErrImagePull", FAILED + "net/http: TLS handshake timeout", True),
        ("ImagePullBackOff", BACKING_OFF, True),
        ("ImagePullBackOff", BACKING_OFF + ": ErrImagePull: pull QPS exceeded", True),
        ("ImagePullBackOff", BACKING_OFF + ": ErrImagePull: a.test/timeout:1: not found", False),
        ("ErrImagePull", FAILED + "a.test/timeout:1: not found", False),
        ("ErrImagePull", FAILED + "pull access denied", False),
        ("InvalidImageName", "invalid reference format", False),
    ],
)
def test_a_pull_is_waited_for_only_if_another_try_may_work(reason, message, will_pass):
    found = record(waiting={"reason": reason, "message": message})
    assert (found.fault is None) == will_pass
    assert message in (found.fault or found.delay)


@pytest.mark.parametrize("reason", ["OOMKilled", "Error"])
def test_a_container_that_was_killed_whole_names_memory_and_the_kubelets_setting(reason):
    fault = record(terminated={"reason": reason, "exitCode": 137}).fault
    assert "ran out of memory" in fault and "singleProcessOOMKill" in fault
