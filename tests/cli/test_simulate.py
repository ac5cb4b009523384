import json

import pytest

from stovetop.config import file
from support.daemon import Daemon
from support.machine import REPO
from support.traffic import HOUR, poisson, wave

TRACE = "".join(f"{time:.3f}\n" for time in poisson(wave(4 * HOUR, 0.4), 4 * HOUR))


@pytest.fixture
def simulate(tmp_path):
    (tmp_path / "trace.csv").write_text(TRACE)
    folder = Daemon(tmp_path, PYTHONPATH=str(REPO / "tests"))
    return lambda *args, **options: folder.command(
        "simulate", "--build-time", "30s", *args, **options
    )


def test_it_ends_with_settings_that_give_the_result_it_printed(simulate, tmp_path):
    done = simulate("trace.csv", "--plot")
    table, _, settings = done.out.partition("# base_stock did best")
    assert done.code == 0 and (tmp_path / "simulation.png").read_bytes().startswith(b"\x89PNG")
    rows = {line.split()[0]: line.split() for line in table.splitlines() if "%  " in line}
    assert list(rows) == ["base_stock", "seasonal", "utilization", "fixed"]
    (tmp_path / "stovetop.toml").write_text(f"[pools.a]\nprice_per_slot_hour = 2\n#{settings}")
    again = json.loads(simulate("-", "-p", "a", "--json", stdin=TRACE.encode()).out)["policies"][0]
    assert again["hit_rate"] == pytest.approx(float(rows["base_stock"][1][:-1]) / 100, abs=5e-4)
    assert again["cost"] == pytest.approx(2 * float(rows["base_stock"][-4]), rel=0.01)


def test_a_large_trace_runs_in_workers_with_a_policy_of_ones_own(simulate):
    policy = ("--policy", "support.traffic:Constant")
    done = simulate("trace.csv", *policy, "--scale", "4", "--fail-rate", "1%", "--json")
    report = json.loads(done.out)
    own, fixed = report["policies"]
    assert report["claims"] == 4 * TRACE.count("\n")
    assert (own["policy"], own["most_size"]) == ("Constant", 5)
    assert (report["best"], report["settings"]["size"]) == ("fixed", fixed["most_size"])


def test_a_worker_that_dies_is_reported(simulate):
    done = simulate("trace.csv", "--policy", "support.traffic:Fatal", "--scale", "4")
    assert done.code == 1 and "a simulation was killed" in done.err


def test_the_settings_fit_a_pool_that_has_a_sizing_table_and_a_limit_is_named(simulate, tmp_path):
    table = """
        [pools.a.sizing]
        policy = "seasonal"
        schedule = { start = "20:00", end = "21:00", timezone = "UTC", min_size = 90 }
    """
    (path := tmp_path / "stovetop.toml").write_text(f'[pools.a]\nsize = "auto"\n{table}')
    settings = simulate("trace.csv", "-p", "a").out.partition("stovetop.toml:")[2]
    path.write_text(f"[pools.a]{settings}{table}")
    assert file.read(path).pools["a"].settings.max_size == 90
    assert '# In its `sizing`, set policy = "base_stock"' in settings
    limited = simulate("trace.csv", "--scale", "0.1", "--max-builds", "2", "--max-size", "3").out
    assert "above max_size = 3" in limited and "ran into max_builds = 2" in limited


@pytest.mark.parametrize(
    ("args", "message"),
    [
        (["absent.csv"], "absent.csv: it cannot be read: No such file"),
        (["--plot", "trace.csv"], "if it is the trace, put it first"),
        (["trace.csv", "--policy", "lsmt"], "did you mean 'lstm'"),
        (["trace.csv", "--hit-rate", "99"], "such as 0.05 or 99%"),
        (["trace.csv", "--learn", "1d"], "--learn leaves no claims"),
        (["trace.csv", "--scale", "0"], "is not a number above 0"),
    ],
)
def test_bad_input_is_refused_with_the_fix(simulate, args, message):
    done = simulate(*args)
    assert (done.code, done.out) == (2, "") and message in done.err
