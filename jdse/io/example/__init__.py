"""Made-up recordings with a known truth, for any pandapower network."""

from jdse.io.example.day import BIAS_SIGMAS, Day, Example, make_day, make_recording
from jdse.io.example.files import example_network
from jdse.io.example.metering import MeterFault
from jdse.io.example.operation import INTERVAL, START, Change

__all__ = [
    "BIAS_SIGMAS", "INTERVAL", "START", "Change", "Day", "Example", "MeterFault",
    "example_network", "make_day", "make_recording",
]  # fmt: skip
