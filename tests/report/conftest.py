import warnings

import pytest

import jdse
from jdse.io.example import Change, MeterFault, example_network, make_day

SCRIPT = "<script>alert(1)</script>"
MARKUP = '<b onmouseover="alert(2)">&amp; {{ 7 * 7 }} %{x}'
FRAMES, TRIP = 48, 30


def estimated(*arguments, **options):
    with warnings.catch_warnings(action="ignore", category=jdse.JdseWarning):
        return jdse.estimate(*arguments, **options)


@pytest.fixture(scope="package")
def net():
    """Line 3 is overloaded while line 0 is out. Both have names that look like markup."""
    net = example_network()
    net.line.loc[3, ["name", "max_i_ka"]] = SCRIPT, 0.15
    net.line.loc[0, "name"] = MARKUP
    net.bus.loc[6, "name"] = SCRIPT
    return net


@pytest.fixture(scope="package")
def day(net):
    faults = [
        MeterFault("stuck", ("p", "line", 1, "from"), 10),
        MeterFault("reversed", ("p", "line", 8, "from"), 20),
    ]
    switching = [Change(14, "tap", "trafo", 0, -3), Change(TRIP, "status", "line", 0, 0)]
    return make_day(net, FRAMES, faults=faults, switching=switching)


@pytest.fixture(scope="package")
def eventful(net, day):
    """It is told of the trip, but not of the tap change."""
    return estimated(net, day.readings, positions=day.positions[1:])


@pytest.fixture(scope="package")
def calm():
    """A net, and a day on it in which nothing happens."""
    net = example_network()
    return net, make_day(net, FRAMES, spikes=0)
