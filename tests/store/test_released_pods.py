"""A lease that a released version recorded on a pod is served by every later one."""

import json
from pathlib import Path

from stovetop import Pod
from stovetop.backends.pod import spec
from stovetop.backends.pod.handle import Standing
from stovetop.backends.pod.record import Record, show_holder
from stovetop.engine.live_lease import Request
from stovetop.store.holders import Terms


def test_a_leased_pod_is_read_whole():
    pod = json.loads((Path(__file__).parent / "released/pod-1.json").read_text())
    record = Record(pod)
    assert Standing.of(record) == ("leased", "1", record.holder.id) and record.until == 1798106440
    assert record.holder.terms == Terms("ci", 30, "k")
    assert Request.of(record.holder) == Request({"KEY": ""}, "qa", needs=("shell",))
    assert show_holder(record.holder) == pod["metadata"]["annotations"]["stovetop.dev/lease"]


def test_a_template_keeps_its_label_so_that_an_upgrade_replaces_no_idle_pod():
    assert spec.template_hash(Pod(image="example.org/app:1", preload=["json"])) == "2fb31d30be63"
