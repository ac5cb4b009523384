import pytest

from support import engines


@pytest.fixture
def can_soak():
    engines.require("docker")
