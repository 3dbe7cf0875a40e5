import pytest

from jdse.io.example import example_network, make_recording
from tests.estimation.tools import FRAMES, estimate, sound_recording


@pytest.fixture(scope="package")
def net():
    return example_network()


@pytest.fixture(scope="package")
def faulty(net):
    """With spikes, missing readings, a biased meter and a load that drops."""
    return make_recording(net, FRAMES)


@pytest.fixture(scope="package")
def sound(net):
    return sound_recording(net)


@pytest.fixture(scope="package")
def filtered(net, faulty):
    return estimate(net, faulty.readings)[0]
