"""Tables of readings, long or wide, matched to a grid."""

from jdse.io.readings.load import load_recording
from jdse.io.tables import ReadOptions

__all__ = ["ReadOptions", "load_recording"]
