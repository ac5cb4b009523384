import contextlib
import platform
import re

import pytest

from stovetop import Pool, Sandbox
from support.machine import lacking


@pytest.fixture(autouse=True)
def _needs_sandboxes(sandboxes):
    pass


@pytest.fixture(scope="module")
def pool(sandboxes):
    with Pool(Sandbox(), size=2) as pool:
        yield pool


@pytest.fixture
def lease(pool):
    with pool.claim() as lease:
        yield lease


@pytest.fixture
def cell(lease):
    """Runs a notebook's cell that must succeed."""

    def run(code, **options):
        result = lease.run_code(code, rich=True, **options)
        assert result.ok, result.error
        return result

    run.lease = lease
    return run


@pytest.fixture
def pool_of():
    with contextlib.ExitStack() as stack:
        yield lambda size=0, **template: stack.enter_context(Pool(Sandbox(**template), size=size))


@pytest.fixture
def overlays():
    if [int(part) for part in re.findall(r"\d+", platform.release())[:2]] < [6, 6]:
        lacking("needs Linux 6.6, before which slots get copies instead of overlays")
