"""The alert rules and the systemd unit in `deploy/`."""

import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import yaml

from stovetop.cli.parser import parse
from stovetop.config.server import ServerSettings
from stovetop.config.units import seconds
from stovetop.transport.failures import CODES
from support.machine import REPO, lacking, system_program

ALERTS = REPO / "deploy/alerts.yaml"
RULES = {rule["alert"]: rule for rule in yaml.safe_load(ALERTS.read_text())["groups"][0]["rules"]}
CLAIMS = 'stovetop_claims_total{tier="%s"}'
FAILURES = 'stovetop_claim_failures_total{code="%s"}'
RESETS = 'stovetop_resets_total{outcome="%s"}'
OUTCOMES = 'stovetop_task_outcomes_total{outcome="%s"}'
QUICK = 'stovetop_claim_duration_seconds_bucket{tier="hot",le="0.1"}'
DECLARED = "stovetop_size_target_declared"
# For each alert: series that set it off, and then changes of which each is enough to quiet it.
# "4+1" starts at 4, and rises by 1 each minute.
CASES = {
    "StovetopDown": [{"up": "0+0"}, {"up": "1+0"}],
    "StovetopClaimsFailing": [
        {FAILURES % "timed_out": "0+2", CLAIMS % "hot": "0+100"},
        {CLAIMS % "hot": "0+1000"},
        {FAILURES % "timed_out": "2+0", FAILURES % "refused": "0+50"},
    ],
    "StovetopBuildsFailing": [
        {"stovetop_build_failures_total": "0+2", "stovetop_build_duration_seconds_count": "9+0"},
        {"stovetop_build_duration_seconds_count": "9+1"},
        {"stovetop_build_failures_total": "2+0"},
    ],
    "StovetopClaimsWaiting": [
        {"stovetop_claims_waiting": "1+0"},
        {"stovetop_claims_waiting": "0+0"},
    ],
    "StovetopHitRateLow": [
        {CLAIMS % "hot": "0+8", CLAIMS % "cold": "0+2", DECLARED: "3+0"},
        {CLAIMS % "warm": "0+20"},
        {CLAIMS % "hot": "0+0"},
        {DECLARED: "0+0"},
    ],
    "StovetopColdStartsFrequent": [
        {"stovetop_cold_starts_total": "0+11", DECLARED: "3+0"},
        {"stovetop_cold_starts_total": "0+9"},
        {DECLARED: "0+0"},
    ],
    "StovetopHitsSlow": [
        {QUICK: "0+98", 'stovetop_claim_duration_seconds_count{tier="hot"}': "0+100"},
        {QUICK: "0+100"},
    ],
    "StovetopPoolClamped": [
        {DECLARED: "5+0", "stovetop_size_target_effective": "3+0"},
        {DECLARED: "3+0"},
    ],
    "StovetopResetsFailing": [
        {RESETS % "failed": "0+2", RESETS % "clean": "0+1"},
        {RESETS % "clean": "0+3"},
    ],
    "StovetopWorktreesHeld": [
        {'stovetop_slots{state="held"}': "1+0", 'stovetop_slots{state="hot"}': "1+0"},
        {'stovetop_slots{state="held"}': "0+0"},
    ],
    "StovetopTasksBlocked": [
        {'stovetop_tasks{state="blocked"}': "1+0", 'stovetop_tasks{state="running"}': "1+0"},
        {'stovetop_tasks{state="blocked"}': "0+0"},
    ],
    "StovetopTasksFailing": [{OUTCOMES % "failed": "0+1"}, {OUTCOMES % "done": "0+1"}],
    "StovetopDescriptorsRunningOut": [
        {"process_open_fds": "900+0", "process_max_fds": "1024+0"},
        {"process_max_fds": "4096+0"},
    ],
}


def promtool(*args):
    program = shutil.which("promtool") or lacking("needs promtool, which comes with Prometheus")
    ran = subprocess.run([program, *args], capture_output=True, text=True)
    assert ran.returncode == 0, ran.stdout + ran.stderr


def scenario(alert, series, fires):
    def labelled(name):
        metric, _, own = name.rstrip("}").partition("{")
        return f'{metric}{{job="stovetop",instance="host",pool="main",{own}}}'

    firing = f'count(ALERTS{{alertname="{alert}",alertstate="firing",pool="main"}})'
    samples = [{"labels": "{}", "value": 1}] * fires
    return {
        "interval": "1m",
        "input_series": [{"series": labelled(s), "values": f"{v}x70"} for s, v in series.items()],
        "promql_expr_test": [{"expr": firing, "eval_time": "70m", "exp_samples": samples}],
    }


def test_each_alert_fires_for_its_trouble_and_is_quiet_without(tmp_path):
    assert CASES.keys() == RULES.keys()
    tests = []
    for alert, (trouble, *cures) in CASES.items():
        tests += [scenario(alert, trouble, True)]
        tests += [scenario(alert, trouble | cure, False) for cure in cures]
    (file := tmp_path / "tests.yaml").write_text(
        json.dumps({"rule_files": [str(ALERTS)], "tests": tests})
    )
    promtool("check", "rules", "--lint-fatal", ALERTS)
    promtool("test", "rules", file)


def test_the_alerts_name_only_what_the_daemon_exports(daemon):
    daemon.http("POST", "/api/pools/main/claims", {"needs": ["gpu"]})
    daemon.wait_for("main", why_short=None)
    daemon.claim("main")
    daemon.done(pool="coder")
    daemon.run("raise ValueError", pool="coder")
    exported = daemon.metrics(daemon.token())
    expressions = " ".join(rule["expr"] for rule in RULES.values())
    named = re.findall(r'((?:stovetop|process)_\w+)(?:{\s*(?!job)(\w+)=~?"(.*?)")?', expressions)
    for name, label, values in named:
        series = [labels for each, *labels in exported if each == name]
        assert series, name
        possible = CODES if label == "code" else {value for labels in series for value in labels}
        assert not label or set(values.split("|")) <= set(possible), name


def test_systemd_accepts_the_unit_and_it_leaves_time_to_drain(tmp_path):
    unit = (REPO / "deploy/stovetop.service").read_text()
    keys = dict(re.findall(r"^(\w+)=(.*)", unit, re.MULTILINE))
    program, *arguments = keys["ExecStart"].split()
    assert parse(arguments).subcommand == "serve"
    assert seconds(keys["TimeoutStopSec"]) > 2 * seconds(ServerSettings().drain_timeout)
    installed = Path(sys.executable).with_name("stovetop")
    (file := tmp_path / "stovetop.service").write_text(unit.replace(program, str(installed)))
    verify = [system_program("systemd-analyze"), "verify", file]
    ran = subprocess.run(verify, capture_output=True, text=True)
    assert ran.returncode == 0 and "stovetop" not in ran.stdout + ran.stderr, ran.stderr
