"""Made-up recordings with a known truth, for any pandapower network."""

from jdse.io.example.day import Day, make_day
from jdse.io.example.faults import MeterFault
from jdse.io.example.network import example_network
from jdse.io.example.operation import INTERVAL, START
from jdse.io.example.recording import BIAS_SIGMAS, Example, make_recording
from jdse.io.example.switching import Change

__all__ = [
    "BIAS_SIGMAS", "INTERVAL", "START", "Change", "Day", "Example", "MeterFault",
    "example_network", "make_day", "make_recording",
]  # fmt: skip
