"""Tables of SCADA and PMU measurements and of positions, long or wide, matched to a grid."""

from jdse.io.readings.load import load_recording
from jdse.io.readings.meters import Tags, read_tags
from jdse.io.tables import ReadOptions
from jdse.io.tables.options import with_every

__all__ = ["ReadOptions", "Tags", "load_recording", "read_tags", "with_every"]
