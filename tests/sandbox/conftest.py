import contextlib
import sys

import pytest

from stovetop import Pool, Sandbox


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


@pytest.fixture(
    scope="module", params=["ours", pytest.param("3.14", marks=pytest.mark.uses("current_python"))]
)
def interpreter(request):
    """The path of each interpreter that a template is tried with."""
    if request.param == "ours":
        return sys.executable
    return str(request.getfixturevalue("current_python"))


@pytest.fixture
def pool_of():
    with contextlib.ExitStack() as stack:
        yield lambda size=0, **template: stack.enter_context(Pool(Sandbox(**template), size=size))
