import pytest

from jdse.tuning import tune
from tests.tuning.jobs import SMALL


@pytest.fixture(scope="session")
def tuned():
    return tune("ieee14", **SMALL)
