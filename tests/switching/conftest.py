import pytest

from jdse.io.example import Change, make_day
from tests.estimation.tools import estimate
from tests.switching.tools import town


@pytest.fixture(scope="package")
def net():
    return town()


@pytest.fixture(scope="package")
def day(net):
    """Every kind of position moves, and a section loses its supply for a while."""
    changes = [
        Change(3, "tap", "trafo", 0, -2),
        Change(3, "tap", "trafo", 1, -2),
        Change(6, "step", "shunt", 0, 3),
        Change(9, "status", "line", 6, 0),
        Change(12, "status", "line", 6, 1),
        Change(15, "status", "switch", 0, 0),
        Change(18, "status", "switch", 0, 1),
        Change(21, "status", "switch", 1, 1),
    ]
    return make_day(net, 24, switching=changes)


@pytest.fixture(scope="package")
def found(net, day):
    return estimate(net, day.readings)[0]
