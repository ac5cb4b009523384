"""`stovetop.toml`, with its schedules. It is only read: no pool is started."""

import datetime
import json
import tomllib

import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from stovetop import ConfigError
from stovetop.config import file, sizing
from stovetop.config.settings import PoolSettings
from support.fuzzing import altered, damaged, share, values

SAMPLES = [
    """
    server = {listen = "127.0.0.1:0", tls_cert = "a.pem", max_body = "1MiB", drain_timeout = "1s"}
    limits = {max_slots = 9, memory = "8GiB"}
    tokens.ci = {pools = ["default"], max_leases = 2, secret_file = "secret"}
    defaults = {ttl = "1h", reuse = "reset", roles = ["r"], history = "h.db", max_output = 9}
    """,
    """
    [pools.a]
    preload = ["json"]
    env = {A = "b"}
    memory = "1GiB"
    disk = "64MiB"
    cpus = 0.5
    python = "python3"
    workspace = "w"
    mounts = ["data:/data:ro"]
    network = ["example.org:443"]
    """,
    """
    [pools.a]
    size = "auto"
    max_size = 9
    hit_rate = 0.9
    sizing.policy = "seasonal"
    [[pools.a.sizing.schedule]]
    start = "09:00"
    end = 17:00:00
    timezone = "UTC"
    min_size = 2
    days = ["mon-fri"]
    """,
    """
    pools.a = {backend = "container", image = "a/b:1", runtime = "runsc", idle_memory = "64MiB"}
    [pools.b]
    backend = "pod"
    image = "a"
    storage = "1GiB"
    secrets = ["s"]
    kubeconfig = "k"
    pod_template.metadata.labels.a = "b"
    pod_template.spec.containers = [{name = "slot", env = [{name = "A"}]}]
    """,
    """
    dispatch = {default_pool = "a", routing = {bug = "a"}, max_parallel = 3}
    [pools.a]
    backend = "agent"
    command = ["./agent", "acp"]
    repo = "r"
    base = "main"
    copy = [".env"]
    push = "origin"
    mcp_servers.git = {command = "mcp", args = ["a"], env = {A = "b"}}
    """,
]
DAYS = ["mon", "Tuesday", "WED", "thurs", "fri", "sat", "sun"]
odd = values.filter(lambda value: "null" not in json.dumps(value)) | st.sampled_from(
    [datetime.time(9), datetime.date.min, "never", "auto", "agent", "~nobody/a", "a" * 5000]
)


def as_toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{as_toml(k)} = {as_toml(v)}" for k, v in value.items()) + "}"
    if isinstance(value, list):
        return f"[{', '.join(map(as_toml, value))}]"
    if isinstance(value, str):
        value = value.encode("utf-8", "replace").decode()
    return json.dumps(value) if isinstance(value, str | bool) else str(value)


def as_file(document):
    return "".join(f"{key} = {as_toml(value)}\n" for key, value in document.items()).encode()


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("config") / "stovetop.toml"


@pytest.mark.parametrize("sample", SAMPLES, ids=range(len(SAMPLES)))
def test_the_samples_are_sound(path, sample):
    path.write_bytes(as_file(tomllib.loads(sample)))
    assert file.read(path).pools


@share(4)
@given(
    altered(st.sampled_from([tomllib.loads(each) for each in SAMPLES]), odd).map(as_file)
    | damaged(st.sampled_from(SAMPLES).map(str.encode), [b".a" * 60])
)
@example(b"[pools.a]\nenv%b = 1" % (b".a" * 1500))
@example(b"[pools.a]\nreuse%b = 1" % (b".a" * 1500))
@example(b"[pools.a]\nmax_size = 1\nmin_size = 0x%b" % (b"f" * 5000))
def test_a_damaged_file_is_read_or_is_an_error_that_names_it(path, data):
    path.write_bytes(data)
    try:
        assert file.read(path).pools
    except ConfigError as error:
        assert str(error).startswith(f"{path}: ")


minutes, days = st.integers(0, 24 * 60 - 1), st.integers(0, 6)


@share(3)
@given(minutes, st.integers(1, 24 * 60 - 1), days, days, st.integers(0, 7 * 24 * 60 - 1))
def test_a_schedule_covers_just_the_minutes_that_it_names(start, length, first, more, minute):
    def clock(minute):
        return f"{minute // 60 % 24}:{minute % 60:02}"

    table = {"start": clock(start), "end": clock(start + length), "timezone": "UTC", "min_size": 1}
    table["days"] = f"{DAYS[first]} - {DAYS[(first + more) % 7]}"
    (schedule,) = sizing.read(PoolSettings(sizing={"schedule": table})).schedules
    starts = [day * 24 * 60 + start for day in range(first, first + more + 1)]
    monday = datetime.datetime(2024, 1, 1, tzinfo=datetime.UTC).timestamp()
    is_covered = any((minute - each) % (7 * 24 * 60) < length for each in starts)
    assert schedule.covers(monday + 60 * minute, 0) == is_covered
