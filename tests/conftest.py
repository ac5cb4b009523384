import functools
import os

import pytest
from hypothesis import HealthCheck, settings

from stovetop import IsolationError, Pool, Sandbox
from support.machine import lacking

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


def pytest_runtest_setup(item):
    if item.get_closest_marker("root") and os.geteuid() != 0:
        lacking("needs root")


@pytest.fixture(autouse=True)
def own_settings(monkeypatch):
    for name in ("STOVETOP_CONFIG", "STOVETOP_STATE_DIR"):
        monkeypatch.delenv(name, raising=False)


@functools.cache
def _why_no_sandbox():
    try:
        with Pool(Sandbox(), size=0) as pool, pool.claim():
            return None
    except IsolationError as error:
        return str(error)


@pytest.fixture(scope="session")
def sandboxes():
    if reason := _why_no_sandbox():
        lacking(reason)
