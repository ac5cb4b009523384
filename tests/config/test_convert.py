import json
import sys
import tomllib

import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

from stovetop.cli import parser
from stovetop.cli.project import init
from stovetop.config import convert, file
from stovetop.config.convert import spelling
from stovetop.config.units import byte_count, seconds
from stovetop.errors import ConfigError

BERNSTEIN = """\
goal: Ship the parser
warm_pool:
  max_slots: 4
  slot_ttl_seconds: 90.5
  roles: [api, no]
worktree_setup:
  setup_command: make deps
  copy_files: [.env]
mcp_servers:
  notes: {command: notes-mcp, args: [--port, 0], env: {MODE: quiet}}
"""
POOL = """\
[pool]
default_size = 1
default_persona = "coder"
default_floor = 0.3
reserved_for_manual = 2

[pool.routing]
docs = "writer"

[pool.shop.coder]
agent_type = "open"
size = 5
floor = 0.6
recycle_after_beads = 7
idle_ceiling_minutes = 90

[pool.shop.writer]
"""
AGENTS = """\
[[agent]]
name = "open"
binary = "tools/opencode"
intra_parallel = true
max_parallel = 6

[[agent]]
name = "claude"
binary = "claude"
model = "large"
"""
VALUES = """\
warmPool: {enabled: true, size: 6}
agent:
  image: {repository: team/agent, tag: 1.10}
  timeout: 1h30m
  defaultTimeoutSeconds: 120
  resources:
    limits: {cpu: 1500m, memory: 3G}
    requests: {cpu: 200m}
storage: {defaultSize: 4Gi, storageClass: fast}
security: {defaultCapabilities: [shell]}
"""
CONFIG_MAP = """\
apiVersion: v1
kind: ConfigMap
metadata: {name: hortator-config, namespace: crew}
data:
  warmPoolEnabled: "true"
  warmPoolSize: "3"
  defaultLimitsMemory: 768Mi
  config.yaml: |
    agent:
      image: team/agent:2
      timeout: 20m
"""
INTERPRETER = """\
apiVersion: runtime.agentcube.volcano.sh/v1alpha1
kind: CodeInterpreter
metadata: {name: calc, namespace: lab}
spec:
  warmPoolSize: 8
  sessionTimeout: 5m0s
  maxSessionDuration: 1.5h
  reuse: {enabled: true, cleanupTimeout: 1500ms, maxReuseCount: 20}
  template:
    image: team/calc:3
    runtimeClassName: kata
    imagePullPolicy: Always
    imagePullSecrets: [{name: pull}]
    labels: {team.example/tier: low}
    environment:
      - {name: MODE, value: quiet}
      - {name: DB, valueFrom: {secretKeyRef: {name: db, key: url, optional: true}}}
    resources:
      limits: {cpu: 2, memory: 1e9, example.com/gpu: 1}
"""
HOT_POOL = """\
apiVersion: extensions.agent.x-k8s.io/v1alpha1
kind: SandboxHotPool
metadata: {name: hot}
spec: {minReplicas: 2, maxReplicas: 6, idleTimeout: 2m, templateRef: {name: calc}}
"""
BARE = "kind: CodeInterpreter\nmetadata: {name: calc}\nspec:\n  template: {image: calc}\n  "
DYNAMIC = (
    "warmPool: {dynamicSizing: {enabled: true, minSize: 4, maxSize: 40, predictionWindow: 1h, "
    "safetyMargin: 1.5, scaleUpCooldown: 0s, scaleDownCooldown: 10m}}\n"
)


class Result:
    def __init__(self, path, said):
        self.text, self.said = path.read_text(), said
        self.config = file.read(path)
        self.template, self.settings, _ = next(iter(self.config.pools.values()))

    def tells(self, *words):
        """Both on stderr and in the file."""
        comments = " ".join(self.text.replace("\n#", " ").split())
        return all(word in self.said and word in comments for word in words)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / ".git").mkdir()

    def run(*contents, named=(), into="stovetop.toml"):
        names = [f"in{number}" for number in range(len(contents))]
        for name, content in zip(names, contents, strict=True):
            (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        (tmp_path / into).unlink(missing_ok=True)
        init.main(parser.parse(["init", "--config", into, "--from", *names, *named]))
        return Result(tmp_path / into, capsys.readouterr().err)

    return run


def test_bernsteins_pool_becomes_worktrees(run, tmp_path):
    made = run(BERNSTEIN)
    assert (made.settings.size, seconds(made.settings.ttl)) == (4, 90.5)
    assert made.settings.roles == ["api", "no"] and made.template.repo == str(tmp_path)
    assert (made.template.setup, made.template.copy) == ("make deps", [".env"])
    assert made.template.servers()["notes"].args == ["--port", "0"]
    assert made.tells("goal") and "TODO" not in made.text + made.said


def test_bernsteins_keys_count_even_if_a_paste_lost_their_indentation(run):
    made = run("warm_pool:\nmax_slots: 7\nslot_ttl_seconds: 120\nroles:\n- api\ngoal: Tidy\n")
    assert (made.settings.size, seconds(made.settings.ttl)) == (7, 120)
    assert made.settings.roles == ["api"] and made.tells("indented", "goal")


def test_gembas_personas_become_agents_with_its_cascade_and_cap(run, tmp_path):
    made = run(POOL, AGENTS)
    coder, writer = made.config.pools.values()
    assert coder.template.command == [f"{tmp_path}/tools/opencode", "acp"]
    assert (coder.settings.size, coder.template.floor, coder.template.recycle_after) == (5, 0.6, 7)
    assert (writer.settings.size, writer.template.floor) == (1, 0.3)
    assert (seconds(coder.settings.idle_timeout), writer.template.recycle_after) == (5400, 5)
    dispatch = made.config.dispatch
    assert (dispatch.max_parallel, dispatch.reserved_for_manual) == (6, 2)
    assert (dispatch.route(None, "docs"), dispatch.route(None, "bug")) == ("writer", "coder")
    assert writer.template.command == ["TODO"] and made.tells("clamped to 4", "agent[1].model")


@pytest.mark.parametrize("named", ["pool.toml", "agents.toml"])
def test_one_of_gembas_files_finds_the_other_and_paths_keep_their_meaning(run, tmp_path, named):
    for folder in ("shop/.gemba", "shop/.git", "elsewhere"):
        (tmp_path / folder).mkdir(parents=True)
    (tmp_path / "shop/.gemba/pool.toml").write_text(POOL)
    (tmp_path / "shop/.gemba/agents.toml").write_text(AGENTS)
    made = run(named=[f"shop/.gemba/{named}"], into="elsewhere/stovetop.toml")
    assert made.template.repo == f"{tmp_path}/shop" and 'repo = "../shop"' in made.text
    assert made.template.command[0] == f"{tmp_path}/shop/tools/opencode"


def test_gembas_routes_lead_where_they_did(run):
    made = run(
        '[pool]\ndefault_persona = "dev"\nrouting = {bug = "", epic = "lead"}\n'
        "[pool.a.dev]\nsize = 2\n[pool.b.dev]\nsize = 3\nmax_concurrent = 1\n"
    )
    sizes = {name: pool.settings.size for name, pool in made.config.pools.items()}
    assert sizes == {"a-dev": 2, "b-dev": 1, "lead": 0}
    assert made.config.dispatch.route(None, "bug") == "a-dev"
    assert made.tells("choose one of a-dev, b-dev", "no agents.toml was found")


def test_hortators_values_become_pods(run):
    made = run(VALUES)
    pod, settings = made.template, made.settings
    assert (pod.image, settings.size, settings.reuse) == ("team/agent:1.10", 6, "never")
    assert (seconds(settings.timeout), seconds(settings.lease_timeout)) == (120, 5400)
    assert (pod.cpus, byte_count(pod.memory), byte_count(pod.storage)) == (1.5, 3e9, 4 * 2**30)
    assert (pod.storage_class, settings.capabilities) == ("fast", ["shell"])
    assert pod.pod_template["spec"]["containers"][0]["resources"] == {"requests": {"cpu": "200m"}}


def test_later_values_win_and_the_config_map_over_all(run):
    assert run(VALUES, "storage: {defaultSize: 9Gi}").template.storage == "9GiB"
    made = run(CONFIG_MAP, VALUES)
    pod = made.template
    assert (pod.image, pod.namespace, pod.memory) == ("team/agent:2", "crew", "768MiB")
    assert (made.settings.size, made.settings.lease_timeout, pod.cpus) == (3, "20m", 1.5)
    assert made.tells("warmPool.size: data.warmPoolSize in in0 counts instead")


@pytest.mark.parametrize(
    ("image", "written"),
    [("{}", "TODO:TODO"), ("{repository: a/b, tag: ''}", "a/b:TODO"), ("{tag: v2}", "TODO:v2")],
)
def test_an_image_that_is_left_to_the_chart_is_marked(run, image, written):
    made = run(f"agent: {{image: {image}}}")
    assert made.template.image == written and made.tells("image", "the chart")


def test_agentcubes_two_resources_become_one_pool(run):
    made = run(HOT_POOL, INTERPRETER)
    pod, settings = made.template, made.settings
    assert list(made.config.pools) == ["calc"] and pod.namespace == "lab"
    assert (settings.size, settings.min_size, settings.warm_size) == (6, 2, 8)
    spans = (settings.idle_timeout, settings.lease_expiry, settings.lease_timeout)
    assert [seconds(span) for span in (*spans, settings.reset_timeout)] == [120, 300, 5400, 1.5]
    assert (settings.reuse, settings.max_reuses) == ("reset", 20)
    assert (pod.cpus, byte_count(pod.memory), pod.env) == (2, 10**9, {"MODE": "quiet"})
    reference = {"secretKeyRef": {"name": "db", "key": "url", "optional": True}}
    slot = {"name": "slot", "imagePullPolicy": "Always"}
    slot |= {"env": [{"name": "DB", "valueFrom": reference}]}
    assert pod.pod_template == {
        "metadata": {"labels": {"team.example/tier": "low"}},
        "spec": {
            "runtimeClassName": "kata",
            "imagePullSecrets": [{"name": "pull"}],
            "containers": [slot | {"resources": {"limits": {"example.com/gpu": "1"}}}],
        },
    }
    assert "not carried over" not in made.said


def test_dynamic_sizing_becomes_the_seasonal_policy(run):
    settings = run(BARE + DYNAMIC).settings
    assert (settings.size, settings.min_size, settings.max_size) == ("auto", 4, 40)
    options = {"window": "1h", "safety_margin": 1.5}
    cooldowns = {"scale_up_cooldown": "0s", "scale_down_cooldown": "10m"}
    assert settings.sizing == {"policy": "seasonal", **options, **cooldowns}
    made = run(BARE + DYNAMIC + "  hotPool: {enabled: true, minSize: 2, maxSize: 6}")
    assert (made.settings.min_size, made.settings.max_size, made.settings.warm_size) == (2, 46, 40)
    assert made.tells("dynamicSizing.minSize")


def test_a_request_over_the_default_limit_raises_it(run):
    made = run(BARE.replace("calc}\n  ", "calc, resources: {requests: {memory: 8Gi}}}\n"))
    assert made.template.memory == "8GiB"


def test_resources_are_found_in_streams_lists_and_json(run):
    other = INTERPRETER.replace("namespace: lab", "namespace: prod")
    stream = f"---\n{INTERPRETER}---\n---\n{other}---\nkind: Service\nmetadata: {{name: web}}\n"
    listed = {"kind": "List", "items": [each for each in yaml.safe_load_all(stream) if each]}
    for content in (stream, yaml.dump(listed), json.dumps(listed, indent="\t")):
        made = run(content)
        assert list(made.config.pools) == ["calc.lab", "calc.prod"] and made.tells("Service web")


@pytest.mark.parametrize(
    "content",
    [
        "warm_pool: {max_slots: 0}",
        "warm_pool: {max_slots: 2, slot_ttl_seconds: 0}",
        "goal: Tidy up",
        "[pool]\ndefault_size = 2\n[pool.a.b]\nsize = 0",
        "[pool]\ndefault_size = 2\n[pool.a.b]\nsize = -1",
        "[pool.a.b]",
        "warmPool: {enabled: false, size: 5}",
        "warmPool: {size: 5}",
        'warmPoolEnabled: "true"\nwarmPoolSize: "0"',
        BARE,
        BARE + "warmPoolSize: 0\n  hotPool: {enabled: false, minSize: 3}",
        BARE + DYNAMIC.replace("true", "false"),
    ],
)
def test_a_pool_that_was_off_stays_off(run, content):
    assert run(content).settings.size == 0


def test_what_is_left_out_has_the_other_systems_default(run):
    worktrees, pods = run("warm_pool: {}").settings, run(BARE).settings
    assert (worktrees.size, worktrees.ttl) == (3, "5m")
    assert (pods.lease_expiry, pods.lease_timeout) == ("15m", "8h")
    assert run("warmPool: {enabled: true}").settings.size == 2


def tables(value):
    if isinstance(value, dict):
        yield value
    if isinstance(value, dict | list):
        for child in list(value.values() if isinstance(value, dict) else value):
            yield from tables(child)


@pytest.mark.parametrize("sample", [BERNSTEIN, VALUES, CONFIG_MAP, INTERPRETER, HOT_POOL])
def test_an_unknown_setting_is_told_of_wherever_it_is(tmp_path, sample):
    document = yaml.load(sample, yaml.BaseLoader)
    for table in tables(document):
        table["novelty"] = "7"
        (tmp_path / "in").write_text(json.dumps(document))
        try:
            said = convert.convert([tmp_path / "in"], tmp_path).content
        except ConfigError as error:
            said = str(error)
        assert "novelty" in said, table
        del table["novelty"]


def test_an_unknown_or_misspelt_setting_of_gembas_is_told_of(run):
    pool = POOL.replace("default_floor", "default_flor") + "colour = 1\n[server]\nport = 1"
    made = run(pool, AGENTS + '[[agent]]\nname = "spare"\nbinary = "x"')
    assert made.tells("did you mean default_floor?", "writer.colour", "server", "agent[2].binary")


@pytest.mark.parametrize(
    "contents",
    [
        [BERNSTEIN + "sandbox: {enabled: true}"],
        [POOL, AGENTS.replace("max_parallel = 6", "container = {image = 'box'}")],
        [VALUES],
        [HOT_POOL],
    ],
)
def test_isolation_that_is_lost_is_marked(run, contents):
    made = run(*contents)
    assert "# TODO: ISOLATION" in made.text and "ISOLATION" in made.said
    assert getattr(made.template, "command", ["TODO"]) == ["TODO"]


@pytest.mark.parametrize(
    "content",
    [
        VALUES + "litellm: {masterKey: hunter2}",
        BERNSTEIN.replace("MODE: quiet", "API_TOKEN: hunter2"),
        INTERPRETER.replace("MODE, value: quiet", "URL, value: 'pg://me:hunter2@db'"),
        INTERPRETER + "---\nkind: Secret\nstringData: {password: hunter2}",
    ],
)
def test_a_secret_is_neither_written_nor_printed(run, content):
    made = run(content)
    assert "hunter2" not in made.text + made.said


@given(st.text())
def test_any_text_is_read_back_as_it_was(text):
    line = f"{spelling.key(text)} = {spelling.value([text, {text: text}])}"
    assert line.isprintable() and tomllib.loads(line) == {text: [text, {text: text}]}


def test_names_and_values_stay_text(run):
    odd = '"]\n[server]\nlisten = "localhost:1"\n\x1b[2J\x7f\u2028\\'
    template = {"image": "a", "annotations": {odd: odd}, "environment": [{"name": f"{odd}_KEY"}]}
    template["environment"][0]["value"] = "x"
    spec = {"template": template, odd: 1}
    made = run(json.dumps({"kind": "CodeInterpreter", "metadata": {"name": odd}, "spec": spec}))
    assert list(made.config.pools) == [odd] and made.config.server.listen is None
    assert made.template.pod_template["metadata"]["annotations"] == {odd: odd}
    assert (made.text + made.said).replace("\n", "").isprintable()


def test_a_key_that_is_there_twice_in_an_unrelated_resource_does_no_harm(run):
    made = run(CONFIG_MAP + "---\nkind: Role\nmetadata: {name: r, labels: {a: b, a: c}}")
    assert made.settings.size == 3 and made.tells("Role r")


def test_anchors_merges_and_other_encodings_are_read(run):
    content = "base: &b {max_slots: 9, roles: [a]}\r\nwarm_pool:\r\n  <<: *b\r\n  max_slots: 2\r\n"
    settings = run(content.encode("utf-16")).settings
    assert (settings.size, settings.roles) == (2, ["a"])


BOMB = "a0: &a0 [x]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(40))
BAD = {
    "has no settings": "# nothing\n",
    "nothing that can be converted": "[pools.a]\nsize = 1",
    "max_slots: is there twice, again on line 2": "warm_pool: {max_slots: 1,\n  max_slots: 2}",
    "the key 'a' is there twice": '{"a": 1, "a": 2}',
    "aliases written out": BOMB,
    "too deep": "warm_pool: &a [*a]",
    "nested too deeply": "a: " + "[" * 700,
    "is not read": "warm_pool: !!python/object/apply:os.getcwd []",
    "helm template": "warmPool:\n  size: {{ .Values.size }}",
    "Line 1 has a no-break space": "goal:\u00a0Tidy\ncli: x",
    "Line 2 is indented with a tab": "warm_pool:\n\tmax_slots: 1",
    "Line 1 has lost its line breaks": "[pool.a.b]size = 2floor = 0.1",
    "Markdown fence": "```toml\n[pool.a.b]\n```",
    "in the kind 'AgentRuntime'": "kind: AgentRuntime",
    "is not valid TOML": "[pool]\nsize = ",
    "not UTF-8": b"goal: caf\xe9",
    "control character": "goal: \x01",
    "max_slots: cannot read '-1'": "warm_pool: {max_slots: -1}",
    "whole number": "warm_pool: {max_slots: 1.5}",
    "octal": "warm_pool: {max_slots: 010}",
    "must be a list": "warm_pool: {roles: qa}",
    "true or false": "warmPool: {enabled: maybe}",
    "with its unit": BARE + "sessionTimeout: 300",
    "thousandths of a byte": VALUES.replace("3G", "512m"),
    "a quantity": VALUES.replace("3G", "3GB"),
    "is less than": HOT_POOL.replace("maxReplicas: 6", "maxReplicas: 1"),
    "keep one of them": BARE + DYNAMIC.replace("{dyn", "{staticSize: 2, dyn"),
    "name pool.toml too": AGENTS,
    "would not load: pool 'agents': memory": VALUES.replace("3G", "1Mi"),
    "would not load: pool 'calc': sizing: window": BARE + DYNAMIC.replace("1h", "48h"),
}


@pytest.mark.parametrize("cause", BAD)
def test_bad_input_is_refused_with_its_cause_and_nothing_is_written(run, tmp_path, cause):
    with pytest.raises(ConfigError) as refusal:
        run(BAD[cause])
    assert cause in str(refusal.value) and not (tmp_path / "stovetop.toml").exists()


def test_only_yaml_needs_its_extra(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "yaml", None)
    monkeypatch.delitem(sys.modules, f"{convert.__name__}.yaml_tree", raising=False)
    monkeypatch.delattr(convert, "yaml_tree", raising=False)
    assert run(POOL).config.pools
    with pytest.raises(ConfigError, match=r"stovetop\[yaml\]"):
        run(BERNSTEIN)
